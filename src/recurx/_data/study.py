"""Everything an `EventData` holds, and the spells that models read from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import unusable
from recurx._data.cutting import Uncut
from recurx._data.messages import counted, name_ids, tally, unknown_column
from recurx._data.ordering import after, take
from recurx._data.roles import IdName, id_columns
from recurx._data.rows import Rows
from recurx._data.spells import Column, SpellColumns, Spells, SubjectColumn
from recurx._data.visits import Visits
from recurx._errors import DataError, NoRowsError, check_option

_BEFORE_A_CHANGE = (
    "A column of changes= has no value before a subject's first record. If it has a known one "
    "until then, such as 0 before a diagnosis, put that in a column of the same name in subjects."
)


class _CutOnDemand:
    """A field that may be given as `Uncut`, and is cut when it is first read."""

    def __get__(self, study: "Study | None", owner: type) -> Rows:
        if study is None:
            raise AttributeError  # which tells `dataclass` that there is no default
        if isinstance(held := vars(study)["rows"], Uncut):
            held = vars(study)["rows"] = held.cut()
        return held

    def __set__(self, study: "Study", rows: Rows | Uncut) -> None:
        vars(study)["rows"] = rows


@dataclass(frozen=True, kw_only=True)
class Study:
    """The checked contents of a data set."""

    ids: pd.Index
    rows: _CutOnDemand = _CutOnDemand()
    id_name: IdName
    type_name: str | None
    event_types: tuple[object, ...]
    death: Floats | None
    """Per subject, the time of death or infinity; None when the data record no deaths."""
    roles: tuple[str, ...]
    """The columns that gave the ids, times and status."""
    unit: str | None
    dropped: dict[str, int]
    visits: Visits | None = None
    changes: Visits | None = None
    event_columns: tuple[str, ...] = ()
    """Columns of the events table that are no covariates."""
    selected: bool = False
    """Whether other event types were set aside."""
    paused: str | None = None
    """What episodes took out of follow-up, in words; None when the data have none."""
    outcomes: tuple[str | None, ...] = ()
    """The columns that say when and how a row or a follow-up ended."""
    stop_name: str | None = None
    """The one of them that holds each row's own stop."""
    unpaused: "Study | None" = None
    """The data before episodes were taken out: a subject in one is still at risk of death."""

    def names(self) -> list[str]:
        """Every column that a model may name."""
        names = [*id_columns(self.id_name), *([] if self.type_name is None else [self.type_name])]
        sources = (uncut,) if (uncut := self._uncut) else self.rows.sources
        names += [name for source in sources for name in source.names]
        return list(dict.fromkeys([*names, *(self.visits.columns if self.visits else ())]))

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def n_events(self) -> int:
        return len(uncut.time) if (uncut := self._uncut) else self.rows.events.total()

    @property
    def _uncut(self) -> Uncut | None:
        return held if isinstance(held := vars(self)["rows"], Uncut) else None

    def of_type(self, event_type: object) -> "Study":
        """The rows of one event type, with all the subjects, visits and deaths."""
        rows = (self._uncut or self.rows).of_type(self.event_types.index(event_type))
        if not len(rows.start):
            raise DataError(f"No subject is at risk of event type {event_type!r}.")
        unpaused = self.unpaused and self.unpaused.of_type(event_type)
        return replace(self, rows=rows, event_types=(event_type,), selected=True, unpaused=unpaused)

    def spells(self, columns: Sequence[str], missing: str = "raise") -> Spells:
        """Merge the rows over which ``columns`` are constant."""
        check_option("missing", missing, ("raise", "drop"))
        ids, dropped, uncut = self.ids, dict(self.dropped), None if columns else self._uncut
        rows = replace(uncut, changes=None).cut() if uncut else self.rows
        keys = (self.id_name, self.type_name)
        elsewhere = (*keys, *(self.visits.columns if self.visits else ()))
        fixed = rows.per_subject([name for name in columns if name not in elsewhere])
        fixed = {name: column for name, column in fixed.items() if unusable(column) is None}
        values = {name: self._per_row(name) for name in columns if name not in (*keys, *fixed)}
        first = rows.spell_starts(list(values.values()))
        subject, start, stop, events = rows.merged(first)
        kind = take(rows.kind, first)
        values = {name: take(column, first) for name, column in values.items()}
        gaps = {name: gap for name in values if (gap := unusable(values[name])) is not None}
        if gaps:
            n_rows = len(rows.start)
            length = np.ones(n_rows, np.int64) if first is None else np.diff(first, append=n_rows)
            if missing == "raise":
                name, gap = next(iter(gaps.items()))
                others = f" So is {', '.join(map(repr, list(gaps)[1:]))}." if len(gaps) > 1 else ""
                steps = self.changes is not None and name in self.changes.columns
                way = f"{_BEFORE_A_CHANGE} Otherwise pass" if steps else "Pass"
                raise DataError(
                    f"Column {name!r} is missing or infinite in "
                    f"{counted(length[gap].sum(), 'row')}: {name_ids(ids[subject[gap]])}.{others} "
                    f'{way} missing="drop" to leave such rows out.'
                )
            keep = ~np.any(list(gaps.values()), axis=0)
            kept, before = np.flatnonzero(keep), (events.total(), _n_distinct(subject))
            subject, start, stop, kind = (take(each, kept) for each in (subject, start, stop, kind))
            values = {name: take(column, kept) for name, column in values.items()}
            events = events.within(keep)
            tally(dropped, "rows with missing values", length[~keep].sum())
            tally(dropped, "events with missing values", before[0] - events.total())
            tally(dropped, "subjects with missing values", before[1] - _n_distinct(subject))
            if not len(kept):
                raise NoRowsError(f"No row is complete in {', '.join(map(repr, gaps))}.", dropped)
        terminal = self.dies_at(subject, stop)
        may_lack_rows = gaps or kind is not None or self.paused or self.selected
        if may_lack_rows and _n_distinct(subject) < len(ids):
            opens = np.diff(subject, prepend=-1) > 0
            fixed = {name: take(column, subject[opens]) for name, column in fixed.items()}
            ids, subject = ids[subject[opens]], np.cumsum(opens) - 1
        if not isinstance(self.id_name, tuple) and self.id_name in columns:
            values[self.id_name] = _labels_at(ids, subject)
        if self.type_name is not None and self.type_name in columns:
            values[self.type_name] = pd.Categorical.from_codes(kind, list(self.event_types))
        held = values | {name: SubjectColumn(column, subject) for name, column in fixed.items()}
        return Spells(
            ids=ids,
            subject=subject,
            start=start,
            stop=stop,
            columns=SpellColumns({name: held[name] for name in columns}),
            event_spell=events.row,
            event_time=events.time,
            event_size=events.size,
            event_count=events.count,
            event_types=self.event_types,
            event_type=kind,
            terminal=terminal,
            dropped=dropped,
        )

    def unmerged(self, columns: Sequence[str]) -> Spells:
        """The rows as they stand, missing values and all: not for models."""
        rows, subject = self.rows, self.rows.subject()
        values = {name: self._per_row(name) for name in columns}
        return Spells(
            self.ids,
            subject,
            rows.start,
            rows.stop,
            values,
            rows.events.row,
            rows.events.time,
            rows.events.size,
            event_type=rows.kind,
            terminal=self.dies_at(subject, rows.stop),
        )

    def dies_at(self, subject: Ints, stop: Floats) -> Bools | None:
        """Whether each subject dies at the stop given; None when the data record no deaths."""
        return None if self.death is None else ~after(take(self.death, subject), stop)

    def _per_row(self, name: str) -> Column:
        if self.visits is not None and name in self.visits.columns:
            raise DataError(
                f"Column {name!r} is known only at visits, and cannot be used here, where its "
                "value is needed at all times. To carry each value forward, pass it in changes=."
            )
        column = self.rows.per_row(name)
        if column is not None:
            return column
        if name in self.event_columns:
            raise DataError(
                f"Column {name!r} is in the events table, so it has no value between events. "
                "Covariates belong in subjects, changes= or visits=."
            )
        raise unknown_column(name, self.names())


def _n_distinct(ascending: Ints) -> int:
    return int(np.count_nonzero(ascending[1:] != ascending[:-1])) + bool(len(ascending))


def _labels_at(ids: pd.Index, subject: Ints) -> Column:
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iuf":
        return take(ids.to_numpy(), subject)
    return pd.Categorical.from_codes(subject, ids, validate=False)
