"""A cohort's follow-up cut into rows, with its events placed in them."""

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.cohort import Cohort
from recurx._data.frames import Table
from recurx._data.ordering import after, group_offsets, match_times, order_by, search_groups, take
from recurx._data.pauses import cut_out
from recurx._data.records import Records, StepSource
from recurx._data.rows import Events, Rows, Source, TableSource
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
    # A process is one subject's follow-up for one type, numbered subject * width + type.
    end = np.broadcast_to(np.transpose(cohort.exits), (n, width)).ravel()
    entry = np.repeat(cohort.entry, width)
    process = np.flatnonzero(after(end, entry))
    subject, kind = np.divmod(process, width)
    start, stop, opens = entry[process], end[process], np.ones(len(process), np.bool_)
    lengths = np.zeros(n * width, np.int64)
    lengths[process] = 1
    if changes is not None:
        # The changes within a process are consecutive records, so nothing needs sorting.
        records = group_offsets(changes.subject, n), changes.time, subject
        latest = search_groups(*records, start) - (match_times(*records, start) < 0)
        lengths[process] = number = np.maximum(search_groups(*records, stop) - latest, 1)
        ends = np.cumsum(number)
        first = ends - number
        subject, kind, latest = (each.repeat(number) for each in (subject, kind, latest - first))
        latest += np.arange(len(latest))
        cuts = take(np.append(changes.time, np.nan), latest)
        cuts[first] = start
        start, exits, stop = cuts, stop, np.roll(cuts, -1)
        stop[ends - 1] = exits
        opens = np.zeros(len(start), np.bool_)
        opens[first] = True
    offsets = np.append(0, np.cumsum(lengths))

    owner = events.subject if event_kind is None else events.subject * width + event_kind
    row, time = search_groups(offsets, stop, owner, events.time), events.time
    if width > 1:
        order = order_by(row, len(start), time)
        row, time, size = row[order], time[order], take(size, order)
    sources: tuple[Source, ...] = (TableSource(people, people.names, take(cohort.line, subject)),)
    if changes is not None:
        initial = TableSource(people, people.names, cohort.line)
        sources = (StepSource(changes, initial, subject, latest), *sources)
    rows = Rows(
        np.ascontiguousarray(offsets[::width]),
        start,
        stop,
        opens,
        kind if n_types else None,
        Events.merging_ties(row, time, size),
        sources,
    )
    return rows if cohort.holes is None else cut_out(rows, cohort.holes)
