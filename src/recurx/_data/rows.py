"""The checked at-risk rows that both constructors produce, and their merging into spells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Bools, Floats, Ints
from recurx._data.frames import Table
from recurx._data.ordering import group_offsets, locate, opens_time, take
from recurx._data.spells import Column


@dataclass(frozen=True)
class EventRows:
    """Events sorted by row and time, one entry for each. Sizes and counts are None if all are 1."""

    row: Ints
    time: Floats
    size: Floats | None = None
    count: Floats | None = None

    @classmethod
    def merging_ties(cls, row: Ints, time: Floats, size: Floats | None) -> "EventRows":
        """From sorted single events, of which several may share a row and time."""
        opens = opens_time(row, time)
        if opens.all():
            return cls(row, time, size)
        first = np.flatnonzero(opens)
        count = np.diff(first, append=len(row)).astype(np.float64)
        size = count if size is None else np.add.reduceat(size, first)
        return cls(row[first], time[first], size, count)

    def within(self, keep: Bools) -> "EventRows":
        """The events of the rows kept, numbered by those rows."""
        kept = np.flatnonzero(keep[self.row])
        row = (np.cumsum(keep) - 1)[self.row[kept]]
        return EventRows(row, self.time[kept], take(self.size, kept), take(self.count, kept))

    def total(self) -> int:
        """How many events there are."""
        return len(self.row) if self.count is None else int(self.count.sum())


class Source(Protocol):
    """Some covariates, which can be read for every row."""

    @property
    def names(self) -> Sequence[str]: ...

    def per_row(self, name: str) -> Column: ...

    def take(self, rows: Ints) -> "Source": ...


@dataclass(frozen=True)
class TableSource:
    """Covariates found in one line of a table for each row; `lines` is None where they match."""

    table: Table
    names: Sequence[str]
    lines: Ints | None

    def per_row(self, name: str) -> Column:
        return take(self.table.column(name), self.lines)

    def take(self, rows: Ints) -> "TableSource":
        return replace(self, lines=rows if self.lines is None else self.lines[rows])


@dataclass(frozen=True)
class SubjectSource:
    """Covariates found in one line of a table for each subject."""

    table: Table
    lines: Ints
    subject: Ints
    """Per row, a position in `lines`."""

    @property
    def names(self) -> list[str]:
        return self.table.names

    def per_subject(self, name: str, subjects: Ints | None = None) -> Column:
        return take(self.table.column(name), take(self.lines, subjects))

    def per_row(self, name: str) -> Column:
        return take(self.per_subject(name), self.subject)

    def take(self, rows: Ints) -> "SubjectSource":
        return replace(self, subject=take(self.subject, rows))


@dataclass(frozen=True)
class Rows:
    """Intervals ``(start, stop]`` sorted by subject, event type and start."""

    offsets: Ints
    """Each subject's first row, then the number of rows. A subject may have none."""
    start: Floats
    stop: Floats
    opens: Bools
    """Whether a row is not back-to-back with the one before, in one subject and type."""
    kind: Ints | None
    """The event type's position."""
    events: EventRows
    sources: tuple[Source, ...]

    def subject(self) -> Ints:
        """Per row, the subject's position. A source's own array is shared, where it has that."""
        for source in self.sources:
            if isinstance(source, SubjectSource) and len(source.lines) == len(self.offsets) - 1:
                return source.subject
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def per_row(self, name: str) -> Column | None:
        """A covariate's value in every row; None if no source has it."""
        return next((each.per_row(name) for each in self.sources if name in each.names), None)

    def per_subject(self, names: Sequence[str]) -> dict[str, Column]:
        """Those of the covariates that are held by subject. One without rows gets another's."""
        found, left = dict[str, Column](), list(names)
        for source in self.sources if len(self.start) else ():
            if isinstance(source, SubjectSource):
                subjects = take(source.subject, self.offsets[:-1].clip(max=len(self.start) - 1))
                own = [name for name in left if name in source.names]
                found |= {name: source.per_subject(name, subjects) for name in own}
            left = [name for name in left if name not in source.names]
        return found

    def of_type(self, kind: int) -> "Rows":
        """The rows of one event type, which becomes the only one."""
        rows = self._only(np.asarray(self.kind == kind))
        return replace(rows, kind=np.zeros(len(rows.start), np.int64))

    def of_subjects(self, keep: Bools) -> "Rows":
        """The rows of some subjects, who become the only ones."""
        rows = self._only(keep[self.subject()])
        return replace(rows, offsets=rows.offsets[np.append(keep, True)])

    def _only(self, keep: Bools) -> "Rows":
        rows = np.flatnonzero(keep)
        return Rows(
            group_offsets(self.subject()[rows], len(self.offsets) - 1),
            self.start[rows],
            self.stop[rows],
            self.opens[rows],
            take(self.kind, rows),
            self.events.within(keep),
            tuple(source.take(rows) for source in self.sources),
        )

    def spell_starts(self, columns: Sequence[Column]) -> Ints | None:
        """The first row of each run of back-to-back rows that agree in ``columns``.

        None when no two rows merge.
        """
        arrays: list[Array] = [getattr(column, "codes", column) for column in columns]
        opens = self.opens.copy()

        def mark(begin: int, end: int) -> None:
            begin = max(begin, 1)
            marks = opens[begin:end]
            for values in arrays:
                marks |= values[begin:end] != values[begin - 1 : end - 1]

        run_chunks(mark, len(opens))
        return None if opens.all() else np.flatnonzero(opens)

    def merged(self, first: Ints | None) -> tuple[Ints, Floats, Floats, EventRows]:
        """The subjects, starts, stops and events of the spells that begin at the rows ``first``."""
        if first is None:
            return self.subject(), self.start, self.stop, self.events
        last = np.append(first[1:], len(self.start))
        last -= 1
        events = replace(self.events, row=locate(first, self.events.row))
        return locate(self.offsets, first), take(self.start, first), take(self.stop, last), events
