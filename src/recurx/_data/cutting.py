"""A cohort's follow-up cut into rows, with its events placed in them."""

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
from recurx._data.records import Records, StepSource
from recurx._data.rows import EventRows, Rows, SubjectSource
from recurx._data.visits import Visits
from recurx._errors import DataError

MAX_ROWS = 2**30


def cut_rows(
    cohort: Cohort,
    people: Table,
    changes: Visits | None,
    events: Records,
    event_kind: Ints | None,
    n_types: int,
    size: Floats | None,
) -> Rows:
    """One row for each subject and event type, cut again at every change and hole within it."""
    n, width = len(cohort.ids), max(n_types, 1)
    if (n_rows := width * (n + (len(changes.time) if changes else 0))) > MAX_ROWS:
        raise DataError(
            f"Following {n:,} subjects for {width:,} event types takes {n_rows:,} rows; the limit "
            f"is {MAX_ROWS:,}. Group the types, or check the column given as event_type=."
        )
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
    run_chunks(partial(cut_at_changes, *follow_up, times, first, offsets, *columns), n, CHUNK // 4)

    owner = events.subject if event_kind is None else events.subject * width + event_kind
    row, time = search_groups(offsets, stop, owner, events.time), events.time
    if width > 1:
        order = order_by(events.subject, n, row.astype(np.float64))  # stable, so still by time
        row, time, size = take(row, order), take(time, order), take(size, order)
    fixed = SubjectSource(people, cohort.line, subject)
    sources = (fixed,) if changes is None else (StepSource(changes, fixed, latest), fixed)
    rows = Rows(
        np.ascontiguousarray(offsets[::width]),
        start,
        stop,
        opens,
        kind if n_types else None,
        EventRows.merging_ties(row, time, size),
        sources,
    )
    return rows if cohort.holes is None else cut_out(rows, cohort.holes)
