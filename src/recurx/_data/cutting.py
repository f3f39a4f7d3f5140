"""A cohort's follow-up cut into rows, with its events placed in them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from recurx._core.intervals import cut_at_changes, span_changes
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import TIME_TOLERANCE, Floats, Ints
from recurx._data.cohort import Cohort
from recurx._data.frames import Table
from recurx._data.ordering import group_offsets, order_by, search_groups, take
from recurx._data.pauses import cut_out
from recurx._data.records import StepSource
from recurx._data.rows import EventRows, Rows, SubjectSource
from recurx._data.visits import Visits
from recurx._errors import DataError

MAX_ROWS = 2**30


@dataclass(frozen=True)
class Uncut:
    """What rows are made from. They repeat every change for each type, and may never be needed."""

    cohort: Cohort
    people: Table
    changes: Visits | None
    n_types: int
    subject: Ints
    """Per event, like the next three."""
    time: Floats
    kind: Ints | None
    size: Floats | None

    def __post_init__(self) -> None:
        n, width = len(self.cohort.ids), max(self.n_types, 1)
        if (n_rows := width * (n + (len(self.changes.time) if self.changes else 0))) > MAX_ROWS:
            raise DataError(
                f"Following {n:,} subjects for {width:,} event types takes {n_rows:,} rows; the "
                f"limit is {MAX_ROWS:,}. Group the types, or check the column given as event_type=."
            )

    @property
    def names(self) -> list[str]:
        return [*(self.changes.columns if self.changes else ()), *self.people.names]

    def of_type(self, kind: int) -> Rows:
        """The rows of one event type, which becomes the only one."""
        exits, own = self.cohort.exits, np.flatnonzero(self.kind == kind)
        cohort = replace(self.cohort, exits=[exits[kind if len(exits) > 1 else 0]])
        events = take(self.subject, own), take(self.time, own), None, take(self.size, own)
        return Uncut(cohort, self.people, self.changes, 1, *events).cut()

    def cut(self) -> Rows:
        """One row for each subject and event type, cut again at every change and hole within it."""
        cohort, changes, size = self.cohort, self.changes, self.size
        n, width = len(cohort.ids), max(self.n_types, 1)
        exit = np.broadcast_to(np.transpose(cohort.exits), (n, width))
        if changes is None:
            bounds, times = np.zeros(n + 1, np.int64), np.empty(0)
        else:
            bounds, times = group_offsets(changes.subject, n), changes.time
        # A process is one subject's follow-up for one type, numbered subject * width + type.
        first, offsets = np.empty((n, width), np.int64), np.zeros(n * width + 1, np.int64)
        spans = first, offsets[1:].reshape(n, width)
        follow_up = cohort.entry, exit
        run_chunks(partial(span_changes, *follow_up, bounds, times, TIME_TOLERANCE, *spans), n)
        total = np.cumsum(offsets, out=offsets)[-1]
        start, stop, opens = np.empty(total), np.empty(total), np.empty(total, np.bool_)
        subject, kind, latest = (np.empty(total, np.int64) for _ in range(3))
        columns: Any = start, stop, opens.view(np.uint8), subject, kind, latest
        run_chunks(
            partial(cut_at_changes, *follow_up, times, first, offsets, *columns), n, CHUNK // 4
        )

        owner = self.subject if self.kind is None else self.subject * width + self.kind
        row, time = search_groups(offsets, stop, owner, self.time), self.time
        if width > 1:
            order = order_by(self.subject, n, row.astype(np.float64))  # stable, so still by time
            row, time, size = take(row, order), take(time, order), take(size, order)
        fixed = SubjectSource(self.people, cohort.line, subject)
        sources = (fixed,) if changes is None else (StepSource(changes, fixed, latest), fixed)
        rows = Rows(
            np.ascontiguousarray(offsets[::width]),
            start,
            stop,
            opens,
            kind if self.n_types else None,
            EventRows.merging_ties(row, time, size),
            sources,
        )
        return rows if cohort.holes is None else cut_out(rows, cohort.holes)
