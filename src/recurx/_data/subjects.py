"""The subjects table: who is listed, and which columns bound their follow-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recurx._data.frames import Table
from recurx._data.messages import name_ids
from recurx._data.periods import Periods
from recurx._data.records import find_subjects
from recurx._data.roles import IdName, id_columns, read_ids
from recurx._data.suspects import NEVER
from recurx._data.times import Times, read_instant, read_origin, read_times
from recurx._errors import DataError, DataWarning, warn


class Subjects:
    """The ids in order, and the times of entry, exit and death as they were given."""

    def __init__(
        self,
        frame: Any,
        *,
        id: IdName,
        entry: str | None,
        exit: str | Mapping[Any, str] | None,
        origin: Any,
        death: str | None,
        study_end: Any,
        periods: Any,
    ) -> None:
        if exit is None and study_end is None and periods is None:
            raise ValueError("exit=None needs study_end= or periods=, to end follow-up.")
        self.table = table = Table(frame, "the subjects table", index=id_columns(id))
        self.keys = keys = read_ids(table, id)
        line = np.arange(table.n_rows) if keys.absent is None else np.flatnonzero(~keys.absent)
        #: The table's lines in the order of their ids, and those ids.
        self.line = line[np.argsort(keys.values[line])]
        self.listed = keys.ids(self.line)
        ordered = keys.values[self.line]
        if (repeated := ordered[1:] == ordered[:-1]).any():
            raise DataError(
                f"The subjects table must have one row for each subject, but column {id!r} "
                f"repeats {name_ids(self.listed[1:][repeated])}. For several spells of "
                "follow-up, use periods= or from_intervals."
            )
        #: Whether follow-up begins no earlier than time 0, for want of a named entry.
        self.from_zero = entry is None
        exits = list(exit.values()) if isinstance(exit, Mapping) else [exit] if exit else []
        self.periods = None
        if periods is not None:
            self.periods = self._read_periods(periods, id, entry, exit)
            if (entry := entry or "entry") not in table.names:
                entry = None
            exits = [name for name in exits if name in table.names or isinstance(exit, Mapping)]
        elif study_end is not None and exit == "exit" and exit not in table.names:
            exits = []
            warn(
                "The subjects table has no column 'exit', so all who live are followed until "
                "study_end. Name the column with exit=, or pass exit=None if there is none.",
                DataWarning,
            )
        self.begin = None if entry is None else read_times(table, entry)
        self.ends = [read_times(table, name) for name in exits]
        self.death = None if death is None else _read_deaths(table, death)
        self.study_end = None if study_end is None else read_instant(study_end, "study_end")
        named = origin if isinstance(origin, str) else None
        self.origin: Times | None
        if self.periods and named == self.periods.begin.name and named not in table.names:
            self.origin = self.periods.first_entries(self.line, table.n_rows)
        else:
            self.origin = read_origin(table, origin)
        if entry is None and named != "entry" and "entry" in table.names:
            _warn_of_unused_entry(table)
        elif entry is None and periods is None and self.origin and named in table.names:
            _warn_of_an_origin_in_the_past(self.origin)

    def _read_periods(self, frame: Any, id: IdName, entry: str | None, exit: Any) -> Periods:
        table = Table(frame, "the periods table", snapshot=False, index=id_columns(id))

        def column(given: Any, default: str) -> Times:
            # A name that only the subjects have is theirs, and the periods keep the usual one.
            theirs = given in self.table.names and given not in table.names
            return read_times(table, given if isinstance(given, str) and not theirs else default)

        keys = find_subjects(table, id, self.listed)
        return Periods(table, keys, column(entry, "entry"), column(exit, "exit"))

    def columns(self) -> Sequence[Times]:
        """The times that are columns of this table."""
        return [each for each in (self.begin, *self.ends, self.death) if each is not None]

    def ends_on_dates(self) -> bool:
        """Whether an exit, the deaths or the study's end are dates without a time of day."""
        ends = (*self.ends, self.death, self.study_end, self.periods.end if self.periods else None)
        return any(end and end.kind == "dates" and not end.has_hours() for end in ends)

    def times(self) -> Sequence[Times]:
        """Every time that bounds follow-up."""
        periods = () if self.periods is None else (self.periods.begin, self.periods.end)
        return [*self.columns(), *periods, *([self.study_end] if self.study_end else [])]


def _read_deaths(table: Table, name: str) -> Times:
    raw = table.raw(name)
    flags = raw.dtype.kind == "b"
    if not flags:
        times = read_times(table, name)
        if times.kind == "dates":
            return replace(times, values=np.where(times.values < NEVER, times.values, np.nan))
        given = times.values[~np.isnan(times.values)]
        binary = times.kind == "numbers" and np.isin(given, (0, 1)).all()
        flags = binary and (len(given) > 10 or (len(given) == len(raw) and not given.all()))
        if not flags and len(given) == len(raw) and np.sum(given == 0) > 1 + len(given) / 4:
            warn(
                f"Column {name!r} is never missing and often 0, which is read as death at time 0. "
                "If 0 means alive, make it missing.",
                DataWarning,
            )
    if flags:
        raise DataError(
            f"Column {name!r} says whether subjects died, but death= asks when. Pass it as "
            "terminal=, for death at exit."
        )
    return times


def _warn_of_unused_entry(table: Table) -> None:
    raw = table.raw("entry")
    if not isinstance(raw, np.ndarray) or raw.any():
        warn(
            "The subjects table has a column 'entry', but everyone is at risk from time 0. Pass "
            'entry="entry" if follow-up begins there, or else rename the column.',
            DataWarning,
        )


def _warn_of_an_origin_in_the_past(origin: Times) -> None:
    """Times that count from an index date, with birth before it: entry is at 0, not at birth."""
    if origin.kind == "numbers" and (origin.values < 0).any() and not (origin.values >= 0).any():
        warn(
            f"Without entry=, everyone is at risk from the origin, {origin.name!r}, which is "
            "before the tables' time 0. If follow-up begins at that 0, pass a column of zeros as "
            "entry=. If it begins at the origin, pass that column.",
            DataWarning,
        )
