"""The visits of a sample: which spell each falls in, and the design at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import as_numbers, is_absent
from recurx._data.design import Design
from recurx._data.event_data import EventData, is_partitioned, study_of
from recurx._data.formula import Formula
from recurx._data.messages import counted, name_ids, unknown_column
from recurx._data.ordering import after, group_offsets, search_groups, take
from recurx._data.sample import Names, Sample
from recurx._data.spells import Column, Spells
from recurx._data.trim import narrowed
from recurx._data.visits import Visits
from recurx._errors import DataError


def ranges(low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, j) with ``low[i] <= j < high[i]``."""
    counts = np.maximum(high - low, 0)
    owner = np.repeat(np.arange(len(low), dtype=np.int64), counts)
    return owner, np.arange(len(owner)) + np.repeat(low - counts.cumsum() + counts, counts)


class VisitValues(NamedTuple):
    """Points of follow-up, with the values of the visits' columns there."""

    spell: Ints
    columns: dict[str, Column]


@dataclass(frozen=True)
class VisitRecords:
    """The columns of the visits table that a formula uses."""

    visits: Visits
    ids: pd.Index
    names: list[str]

    @classmethod
    def used_by(cls, formula: Formula, data: EventData) -> "VisitRecords | None":
        visits = None if is_partitioned(data) else study_of(data).visits
        names = [name for name in formula.variables if visits and name in visits.columns]
        return cls(visits, data.ids, names) if visits and names else None

    @cached_property
    def given(self) -> dict[str, Bools]:
        """Per column, the records that have a value."""
        given = {name: ~is_absent(self.visits.columns[name]) for name in self.names}
        for name in self.names:
            if not given[name].any():
                raise DataError(f"Column {name!r} of visits has no values.")
        return given

    def regular(self, column: str | None) -> Bools:
        """The records for the smoother: those that ``column`` marks, or not at events."""
        if column is None:
            return ~self.visits.at_event
        if column not in self.visits.columns:
            raise unknown_column(column, self.visits.columns, "visits")
        marks = as_numbers(self.visits.columns[column], column)
        if (odd := (marks != 0) & (marks != 1) & ~np.isnan(marks)).any():
            where = name_ids(self.ids[self.visits.subject[odd]])
            raise DataError(f"Column {column!r} must be 0/1 or boolean to mark visits: {where}.")
        return marks == 1

    def usable(self, column: str | None) -> Bools:
        """The regular records that hold some value."""
        return self.regular(column) & np.any(list(self.given.values()), axis=0)

    def subject(self, spells: Spells) -> Ints:
        """Per spell, its subject among the data's."""
        if len(spells.ids) == len(self.ids):
            return spells.subject
        return self.ids.get_indexer(spells.ids).astype(np.int64)[spells.subject]

    def first_after(self, subject: Ints, time: Floats) -> Ints:
        """The subject's first record later than ``time``, or the end of its records."""
        place = search_groups(self._offsets, self.visits.time, subject, time)
        same = (place < self._offsets[subject + 1]) & ~after(take(self.visits.time, place), time)
        return place + same

    def last(self, name: str, subject: Ints, time: Floats) -> Ints:
        """The subject's last record of a column by ``time``; -1 where it has none."""
        record = self._last_given(name, self.first_after(subject, time))
        return np.where(record < self._offsets[subject], -1, record)

    def within(self, spells: Spells, *, at_entry: bool) -> tuple[Ints, Ints]:
        """Pairs of a spell and a record in its ``(start, stop]``, or if asked at an entry."""
        subject = self.subject(spells)
        low = self.first_after(subject, spells.start)
        if at_entry:
            enters = np.ones(len(subject), np.bool_)
            enters[1:] = (np.diff(subject) != 0) | after(spells.start[1:], spells.stop[:-1])
            if spells.event_type is not None:
                enters[1:] |= np.diff(spells.event_type) != 0
            earliest = search_groups(self._offsets, self.visits.time, subject, spells.start)
            low = np.where(enters, earliest, low)
        return ranges(low, self.first_after(subject, spells.stop))

    def at(self, spells: Spells, spell: Ints, time: Floats, how: str) -> VisitValues:
        """The values at some times, ``"measured"`` then, by ``"carry_forward"`` or ``"linear"``."""
        subject = self.subject(spells)[spell]
        following, times, columns = self.first_after(subject, time), self.visits.time, {}
        for name in self.names:
            last = self._last_given(name, following)
            lacking = last < self._offsets[subject]
            if how == "measured":
                self._check_measured(name, subject, lacking | after(time, take(times, last)))
            elif lacking.any():
                raise DataError(
                    f"Column {name!r} has no value to carry to time {time[lacking][0]:.6g}: "
                    f'{name_ids(self.ids[subject[lacking]])}. Pass missing="drop" to start '
                    "follow-up at each subject's first value."
                )
            columns[name] = take(self.visits.columns[name], last)
            if how == "linear":
                values, nearest = self._numbers(name), self._next_given(name, following)
                nearest = np.where(nearest < self._offsets[subject + 1], nearest, last)
                span = np.where(nearest > last, times[nearest] - times[last], 1.0)
                rise = (values[nearest] - values[last]) * (time - times[last]) / span
                columns[name] = values[last] + rise
        return VisitValues(spell, columns)

    def filled(self, spell: Ints, record: Ints | None) -> VisitValues:
        """The values of some records. Those that they lack, or all, are stand-ins never to be read.

        The stand-ins are other records' values, so that any term can be computed on them.
        """
        columns = {}
        for name, given in self.given.items():
            pick = np.zeros(len(spell), np.int64) if record is None else record
            if record is None or not given.all():
                lacking = np.arange(len(spell)) if record is None else np.flatnonzero(~given[pick])
                pick = pick.copy()
                pick[lacking] = np.resize(np.flatnonzero(given), len(lacking))
            columns[name] = take(self.visits.columns[name], pick)
        return VisitValues(spell, columns)

    def from_first_values(self, spells: Spells, missing: str, alternative: str) -> Spells:
        """The spells, once every column has had a value."""
        subject, start = self.subject(spells), spells.start
        for name in self.names:
            first = self._next_given(name, self._offsets[subject])
            seen = np.where(
                first < self._offsets[subject + 1], take(self.visits.time, first), np.inf
            )
            late = after(seen, start)
            if late.any() and missing == "raise":
                raise DataError(
                    f"Column {name!r} has no value yet when follow-up starts: "
                    f'{name_ids(self.ids[subject[late]])}. Pass missing="drop" to start theirs at '
                    f"the first value{alternative}."
                )
            start = np.where(late, np.minimum(seen, spells.stop), start)
        if (start == spells.start).all():
            return spells
        return narrowed(spells, start, spells.stop, "before a first value")

    def _check_measured(self, name: str, subject: Ints, lacking: Bools) -> None:
        if lacking.any():
            raise DataError(
                f"Column {name!r} has no value at {counted(lacking.sum(), 'event')}: "
                f"{name_ids(self.ids[subject[lacking]])}. "
                'Pass at_events="carry_forward" to use the last value before each, or '
                'missing="drop" to leave out such events and any follow-up before values begin.'
            )

    def _numbers(self, name: str) -> Floats:
        if isinstance(column := self.visits.columns[name], pd.Categorical):
            raise DataError(f'Column {name!r} holds labels; between_visits="linear" needs numbers.')
        return as_numbers(column, name)

    def _last_given(self, name: str, before: Ints) -> Ints:
        if (given := self.given[name]).all():
            return before - 1
        return np.append(-1, np.flatnonzero(given))[np.append(0, given.cumsum())[before]]

    def _next_given(self, name: str, since: Ints) -> Ints:
        given = self.given[name]
        return np.append(np.flatnonzero(given), len(given))[np.append(0, given.cumsum())[since]]

    @cached_property
    def _offsets(self) -> Ints:
        return group_offsets(self.visits.subject, len(self.ids))


def design_at(
    sample: Sample, formula: Formula, by_type: Names | bool, points: Sequence[VisitValues]
) -> tuple[Design, list[slice]]:
    """One design for several sets of points, and the rows of each."""
    spells, spell = sample.spells, np.concatenate([each.spell for each in points])
    columns = {name: _joined([each.columns[name] for each in points]) for name in points[0].columns}
    for name in formula.variables:
        if name not in columns:
            columns[name] = take(spells.columns[name], spell)
    rows = replace(
        spells,
        subject=take(spells.subject, spell),
        columns=columns,
        event_type=take(spells.event_type, spell),
    )
    design = replace(sample, spells=rows, cluster=spell).design(formula, by_type)
    ends = np.cumsum([0, *(len(each.spell) for each in points)])
    return design, [slice(*pair) for pair in pairwise(ends)]


def _joined(parts: list[Column]) -> Column:
    if isinstance(first := parts[0], pd.Categorical):
        codes = np.concatenate([getattr(part, "codes", part) for part in parts])
        return pd.Categorical.from_codes(codes, dtype=first.dtype)
    return np.concatenate(parts)
