"""Tables of (id, time, values...) that refer to a table of subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from recurx._core.intervals import snap
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Bools, Floats, Ints
from recurx._data.columns import concatenate, is_absent, is_text
from recurx._data.frames import Table
from recurx._data.messages import counted, name_ids
from recurx._data.ordering import (
    group_offsets,
    match_times,
    opens_time,
    order_by,
    take,
)
from recurx._data.pauses import Pauses
from recurx._data.roles import IdName, Keys, read_ids
from recurx._data.rows import SubjectSource
from recurx._data.spells import Column
from recurx._data.text_ids import match_text
from recurx._data.visits import Visits
from recurx._errors import DataError


def find_subjects(table: Table, name: IdName, ids: pd.Index) -> Keys:
    """Each line's position in ``ids``, which must hold every id that the table gives."""
    if not isinstance(name, tuple):
        raw = table.raw(name)
        if (subject := match_text(raw, ids)) is not None:
            return Keys(name, subject, ids)
        if ids.inferred_type == "bytes":  # a few binary keys may pass for text by chance
            found = _positions(ids, pd.Index(raw))
            if (found >= 0).all():
                return Keys(name, found, ids)
    keys = read_ids(table, name)
    if keys.labels is None:
        subject = _positions(ids, pd.Index(keys.values, copy=False))
    else:
        subject = np.append(_positions(ids, keys.labels), -1)[keys.values]
    unknown = subject < 0 if keys.absent is None else (subject < 0) & ~keys.absent
    if unknown.any():
        strangers = keys.ids(unknown)
        clash = any(
            is_text(strangers.get_level_values(j)) != is_text(ids.get_level_values(j))
            for j in range(ids.nlevels)
        )
        raise DataError(
            f"Column {name!r} of {table.place} names subjects that are not in the subjects table, "
            f"in {counted(unknown.sum(), 'row')}: {name_ids(strangers)}."
            + (" The ids are text in one table and numbers in the other." if clash else "")
        )
    return Keys(name, subject, ids, keys.absent)


def _positions(ids: pd.Index, wanted: pd.Index) -> Ints:
    if ids.dtype != wanted.dtype:
        # Comparing as objects keeps pandas from going through floats.
        ids, wanted = ids.astype(object), wanted.astype(object)
    return ids.get_indexer(wanted).astype(np.int64, copy=False)


@dataclass(frozen=True)
class Records:
    """Some lines of a table, with their subjects and times."""

    table: Table
    time_name: str
    line: Ints
    subject: Ints
    time: Floats

    def take(self, rows: Ints) -> "Records":
        arrays = (take(each, rows) for each in (self.line, self.subject, self.time))
        return Records(self.table, self.time_name, *arrays)

    def sorted(self, n_subjects: int) -> "Records":
        return self.take(order_by(self.subject, n_subjects, self.time))

    def column(self, name: str) -> Column:
        return take(self.table.column(name), self.line)

    def snapped(self, borders: Sequence[Floats], holes: Pauses | None) -> "Records":
        """With any time within rounding of one of its subject's ``borders`` or holes set to it."""
        time = self.time.copy()
        for border in borders:
            run_chunks(partial(snap, time, self.subject, border, TIME_TOLERANCE), len(time))
        if holes is not None and len(holes.begin):
            for edges in (holes.begin, holes.end):
                edge = match_times(holes.offsets, edges, self.subject, time)
                time = np.where(edge < 0, time, edges[edge])
        return replace(self, time=time)


def read_values(
    records: Records,
    names: Sequence[str],
    events: Records,
    ids: pd.Index,
    *,
    fold: Sequence[str] | None,
) -> Visits:
    """Sort the records, with one for each subject and time. ``events`` are sorted already.

    With ``fold``, these are visits, and those columns of the events table join them. Without, they
    are changes, of which two may share a time if they set different columns.
    """
    place = records.table.place
    offsets = group_offsets(events.subject, len(ids))
    event = match_times(offsets, events.time, records.subject, records.time)
    time = records.time.copy()
    time[event >= 0] = events.time[event[event >= 0]]
    order = order_by(records.subject, len(ids), time)
    records, at_event = replace(records, time=time).take(order), event[order] >= 0
    visits = Visits(
        records.subject, records.time, {name: records.column(name) for name in names}, at_event
    )
    del records, event, time, order
    for name, column in visits.columns.items():
        if isinstance(column, np.ndarray) and (infinite := np.isinf(column)).any():
            raise DataError(
                f"Column {name!r} of {place} is infinite in {counted(infinite.sum(), 'row')}: "
                f"{name_ids(ids[visits.subject[infinite]])}."
            )
    opens = opens_time(visits.subject, visits.time)
    if not opens.all():
        repeats = ~opens
        if fold is None:
            repeats = np.zeros(len(opens), np.bool_)
            for column in visits.columns.values():
                given = np.flatnonzero(~is_absent(column))
                repeats[given[1:]] |= np.diff(np.cumsum(opens)[given]) == 0
        if repeats.any():
            raise DataError(
                f"{counted(repeats.sum(), 'row')} of {place} repeat the id and time of another: "
                f"{name_ids(ids[visits.subject[repeats]])}. Keep one record for each; if "
                "the table has a row for each test, pivot it to a column for each."
            )
        visits = _one_per_time(visits, ids)
    return _with_event_values(visits, events, fold, ids) if fold else visits


def _with_event_values(
    visits: Visits, events: Records, names: Sequence[str], ids: pd.Index
) -> Visits:
    measured = np.any([~is_absent(events.column(name)) for name in names], axis=0)
    events = events.take(np.flatnonzero(measured))
    subject, time = np.append(visits.subject, events.subject), np.append(visits.time, events.time)
    order = order_by(subject, len(ids), time)
    columns = {}
    for name, column in visits.columns.items():
        extra = events.column(name) if name in names else np.full(len(events.time), np.nan)
        if isinstance(extra, np.ndarray) and (infinite := np.isinf(extra)).any():
            where = name_ids(ids[events.subject[infinite]])
            raise DataError(f"Column {name!r} of {events.table.place} is infinite: {where}.")
        columns[name] = take(concatenate([column, extra], name), order)
    at_event = np.append(visits.at_event, np.ones(len(events.time), np.bool_))[order]
    subject = take(subject, order)
    joined = Visits(subject, take(time, order), columns, at_event)
    del events, time, order
    return _one_per_time(joined, ids)


def _one_per_time(visits: Visits, ids: pd.Index) -> Visits:
    """Join sorted records of one subject and time, which must agree wherever both give a value."""
    if (opens := opens_time(visits.subject, visits.time)).all():
        return visits
    first, slot = np.flatnonzero(opens), np.cumsum(opens) - 1
    columns = {}
    for name, column in visits.columns.items():
        given, pick = np.flatnonzero(~is_absent(column)), first.copy()
        pick[slot[given]] = given
        values = getattr(column, "codes", column)
        if len(clash := given[values[given] != values[pick[slot[given]]]]):
            raise DataError(
                f"Column {name!r} has two values at the time of one event, in the events or visits "
                f"table: {name_ids(ids[visits.subject[clash]])}."
            )
        columns[name] = take(column, pick)
    return Visits(visits.subject[first], visits.time[first], columns, visits.at_event[first])


@dataclass(frozen=True)
class StepSource:
    """Covariates that hold the last value given in `changes`, or else the subject's own."""

    changes: Visits
    initial: SubjectSource
    latest: Ints
    """Per row, the last record at or before its start; another subject's, or -1, if none."""

    @property
    def names(self) -> list[str]:
        return list(self.changes.columns)

    def per_row(self, name: str) -> Column:
        column = self.changes.columns[name]
        n = len(column)
        last_given = np.maximum.accumulate(np.where(is_absent(column), -1, np.arange(n)))
        pick, subject = take(np.append(-1, last_given), self.latest + 1), self.initial.subject
        changed: Bools = take(np.append(-1, self.changes.subject), pick + 1) == subject
        if changed.all():
            return take(column, pick)
        if name in self.initial.names:
            before, place = self.initial.per_subject(name), n + subject
        else:
            before, place = np.array([np.nan]), np.full(1, n)
        if not changed.any():
            return take(before, np.broadcast_to(place - n, changed.shape))
        return take(concatenate([column, before], name), np.where(changed, pick, place))

    def take(self, rows: Ints) -> "StepSource":
        return replace(self, initial=self.initial.take(rows), latest=self.latest[rows])
