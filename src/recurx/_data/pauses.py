"""Stretches out of the risk set: episodes, and the holes between periods of enrolment."""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.types import Bools, Floats, Ints
from recurx._data.ordering import after, group_offsets, search_groups, take
from recurx._data.rows import Rows
from recurx._errors import DataError


@dataclass(frozen=True)
class Pauses:
    """Disjoint stretches ``(begin, end]`` out of the risk set, sorted by group and time."""

    width: int
    """Groups for each subject: 1, or one for each event type."""
    offsets: Ints
    begin: Floats
    end: Floats

    def cover(self, group: Ints, time: Floats) -> Bools:
        """Which times fall within a pause of their group."""
        place = search_groups(self.offsets, self.end, group, time)
        begin = take(np.append(self.begin, np.inf), place)
        return (place < self.offsets[group + 1]) & after(time, begin)


def cut_out(rows: Rows, pauses: Pauses) -> Rows:
    """The parts of the rows that no pause covers. No event may lie within a pause."""
    subject = rows.subject()
    group = (
        subject if pauses.width == 1 or rows.kind is None else subject * pauses.width + rows.kind
    )
    low = search_groups(pauses.offsets, pauses.end, group, rows.start)
    count = search_groups(pauses.offsets, pauses.begin, group, rows.stop) - low + 1
    # A row that meets k pauses has k + 1 pieces, of which the outer two may be empty.
    parent, ends = np.repeat(np.arange(len(count)), count), np.cumsum(count)
    following = np.arange(len(parent)) + take(low - ends + count, parent)
    start = np.maximum(take(np.append(0.0, pauses.end), following), take(rows.start, parent))
    stop = take(np.append(pauses.begin, 0.0), following)
    start[ends - count], stop[ends - 1] = rows.start, rows.stop
    kept = np.flatnonzero(after(stop, start))
    if not len(kept):
        raise DataError("Episodes cover all the follow-up, so no subject is ever at risk.")
    parent, start, stop = parent[kept], start[kept], stop[kept]
    run = take(np.cumsum(rows.opens), parent)
    opens = np.append(True, (run[1:] != run[:-1]) | after(start[1:], stop[:-1]))
    pieces = group_offsets(parent, len(count))
    return Rows(
        pieces[rows.offsets],
        start,
        stop,
        opens,
        take(rows.kind, parent),
        replace(rows.events, row=search_groups(pieces, stop, rows.events.row, rows.events.time)),
        tuple(source.take(parent) for source in rows.sources),
    )
