"""Checking a frame of counting-process rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from recurx._core import intervals as kernel
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Array, Bools, Floats, Ints
from recurx._data.columns import unusable
from recurx._data.frames import Table
from recurx._data.groups import dense_codes
from recurx._data.messages import LAST_STOP, counted, name_ids, tally, unknown_column
from recurx._data.ordering import after, group_offsets, match_times, order_by, take
from recurx._data.roles import (
    IdName,
    Keys,
    id_columns,
    incomplete_rows,
    read_ids,
    read_increments,
    read_status,
    type_codes,
)
from recurx._data.rows import EventRows, Rows, TableSource
from recurx._data.study import Study
from recurx._data.suspects import (
    check_open_ends,
    placeholders,
    warn_of_early_starts,
    warn_of_placeholders,
)
from recurx._data.times import Clock, Times, read_origin, read_times
from recurx._errors import DataError, NoRowsError, check_option

_ONE_TIME = (
    "If a row has one time only, give from_events the rows that end follow-up as its subjects, and "
    "the others as its events."
)


@dataclass
class _Lines:
    """The lines of the frame still in use, in their present order."""

    keys: Keys
    start: Floats
    stop: Floats
    event: Bools
    dies: Bools | None
    size: Floats | None
    kind: Ints | None = None
    position: Ints | None = None

    def take(self, rows: Ints) -> "_Lines":
        arrays = [take(getattr(self, each.name), rows) for each in fields(self)[1:]]
        taken = _Lines(self.keys.take(rows), *arrays)
        if self.position is None:
            taken.position = rows
        return taken

    def scan(self) -> tuple[Array, int]:
        """Each line's flags, and their union."""
        flags = np.empty(len(self.start), np.uint8)
        given = (self.keys.values, self.kind, self.start, self.stop, TIME_TOLERANCE, flags)
        return flags, reduce(
            or_, run_chunks(lambda a, b: kernel.scan_rows(*given, a, b), len(flags))
        )

    def name(self, rows: Bools) -> str:
        return name_ids(self.keys.ids(rows))

    def tally(self, dropped: dict[str, int], rows: Bools, reason: str) -> None:
        tally(dropped, f"events {reason}", self.event[rows].sum())
        tally(dropped, f"deaths {reason}", self.dies is not None and self.dies[rows].sum())


def read_intervals(
    frame: Any,
    *,
    id: IdName,
    start: str,
    stop: str,
    event: str,
    event_value: Any,
    event_type: str | None,
    terminal: str | None,
    terminal_value: Any,
    increment: str | None,
    origin: Any,
    unit: str | None,
    missing: str,
    zero_length: str,
    elsewhere: Sequence[Times] = (),
) -> Study:
    """The work of `EventData.from_intervals`. ``elsewhere`` is for the `Clock` of a partition."""
    check_option("missing", missing, ("raise", "drop"))
    check_option("zero_length", zero_length, ("raise", "drop", "merge"))
    if terminal is None and terminal_value is not None:
        raise ValueError("terminal_value needs terminal=, the column that holds it.")
    table = Table(frame, index=(*id_columns(id), start, stop))
    keys = read_ids(table, id)
    if start is None or (start not in table.names and stop in table.names):
        raise DataError(f"{unknown_column(start, table.names, table.place)} {_ONE_TIME}")
    times = read_times(table, start), read_times(table, stop)
    clock = Clock(times, read_origin(table, origin), unit, elsewhere)
    begins, ends = map(clock.scale, times)
    gaps = clock.origin_gaps() | {start: unusable(begins), stop: unusable(ends)}
    is_event, gaps[event] = read_status(table, event, event_value, "event_value")
    lines = _Lines(keys, begins, ends, is_event, None, None)
    if terminal is not None:
        lines.dies, gaps[terminal] = read_status(table, terminal, terminal_value, "terminal_value")
    if increment is not None:
        lines.size, gap = read_increments(table, increment, keys, is_event)
        gaps[increment] = gaps.get(increment) if gap is None else gap
    if event_type is not None:
        gaps[event_type] = unusable(table.column(event_type))

    warn_of_early_starts(times[0], keys)
    if (unended := placeholders(times[1], times)) is not None:
        warn_of_placeholders(times[1], keys, unended, LAST_STOP)
    if (unended := gaps[stop]) is not None:
        latest = pd.Series(begins).groupby(keys.values).transform("max").to_numpy()
        check_open_ends(table, keys, stop, unended & (begins == latest), missing, LAST_STOP)

    dropped: dict[str, int] = {}
    if (incomplete := incomplete_rows(table, keys, gaps, missing)) is not None:
        tally(dropped, "rows with missing values", incomplete.sum())
        lines.tally(dropped, incomplete, "with missing values")
        lines = lines.take(np.flatnonzero(~incomplete))
        named = keys.values if keys.absent is None else keys.values[~keys.absent]
        tally(dropped, "subjects with missing values", _n_lost(named, lines.keys.values))
    types: tuple[object, ...] = ()
    if event_type is not None:
        lines.kind, types = type_codes(take(table.column(event_type), lines.position), event_type)

    lines, flags, instants = _put_in_order(lines, (start, stop), zero_length, len(types), dropped)
    first = np.flatnonzero((flags & np.uint8(kernel.NEW_SUBJECT)).view(np.bool_))
    offsets = np.append(first, len(flags))
    row = np.flatnonzero(lines.event)
    events = EventRows(row, take(lines.stop, row), take(lines.size, row))
    if instants is not None:
        events = _merge_instants(lines, instants, events, len(types))
    rows = Rows(
        offsets,
        lines.start,
        lines.stop,
        (flags & np.uint8(kernel.NEW_RUN)) != 0,
        lines.kind,
        events,
        (TableSource(table, table.names, lines.position),),
    )
    return Study(
        ids=lines.keys.ids(first),
        rows=rows,
        id_name=id,
        type_name=event_type,
        event_types=types,
        death=_deaths(lines, rows, terminal),
        roles=tuple(
            filter(None, (*id_columns(id), start, stop, event, event_type, terminal, increment))
        ),
        outcomes=(stop, event, terminal, increment),
        stop_name=stop,
        unit=clock.unit,
        dropped=dropped,
    )


def _n_lost(before: Ints, kept: Ints) -> int:
    return len(dense_codes(before)[1]) - len(dense_codes(kept)[1])


def _put_in_order(
    lines: _Lines, names: tuple[str, str], zero_length: str, n_types: int, dropped: dict[str, int]
) -> tuple[_Lines, Array, _Lines | None]:
    """Sort and check the lines; return them, their flags, and the zero-length ones to merge."""
    flags, seen = lines.scan()
    start, stop = names
    instants = None
    if seen & kernel.REVERSED:
        bad = flags & kernel.REVERSED != 0
        ends = "interval ends before it starts", "intervals end before they start"
        raise DataError(f"{counted(bad.sum(), *ends)} ({stop!r} < {start!r}): {lines.name(bad)}.")
    if seen & kernel.EMPTY:
        empty = flags & kernel.EMPTY != 0
        if zero_length == "raise":
            raise DataError(
                f"{counted(empty.sum(), 'interval has', 'intervals have')} zero length "
                f"({stop!r} = {start!r}), with {counted(lines.event[empty].sum(), 'event')}: "
                f'{lines.name(empty)}. Pass zero_length="drop" to leave them out, or '
                'zero_length="merge" to count their events and deaths at the end of the row before.'
            )
        tally(dropped, "zero-length rows", empty.sum())
        if zero_length == "merge":
            marked = lines.event if lines.dies is None else lines.event | lines.dies
            instants = lines.take(np.flatnonzero(empty & marked))
        else:
            lines.tally(dropped, empty, "in zero-length rows")
        before, lines = lines.keys.values, lines.take(np.flatnonzero(~empty))
        tally(dropped, "subjects without follow-up", _n_lost(before, lines.keys.values))
        flags, seen = lines.scan()
    if not len(flags):
        raise NoRowsError("The frame has no rows" + (" left." if dropped else "."), dropped)
    if seen & kernel.UNSORTED:
        lines = lines.take(
            order_by(*_processes(lines.keys.values, lines.kind, n_types), lines.start)
        )
        flags, seen = lines.scan()
    if seen & kernel.OVERLAP:
        bad = flags & kernel.OVERLAP != 0
        hint = " If they belong to different event types, name that column with event_type=."
        raise DataError(
            f"{counted(bad.sum(), 'interval overlaps or repeats', 'intervals overlap or repeat')} "
            f"an earlier one of the same subject (columns {start!r} and {stop!r}): "
            f"{lines.name(bad)}.{'' if n_types else hint}"
        )
    if seen & kernel.NEAR:
        near = np.flatnonzero(flags & kernel.NEAR)
        lines.start = lines.start.copy()
        lines.start[near] = lines.stop[near - 1]
    return lines, flags, instants


def _processes(key: Ints, kind: Ints | None, n_types: int) -> tuple[Ints, int]:
    """Number the pairs of subject and event type in order; also return a bound on the numbers."""
    codes, distinct = dense_codes(key)
    if kind is not None:
        codes, distinct = dense_codes(codes * n_types + kind)
    return codes, len(distinct)


def _merge_instants(lines: _Lines, instants: _Lines, events: EventRows, n_types: int) -> EventRows:
    """Move the events and deaths of zero-length lines to the lines that end at their times."""
    n = len(lines.start)
    kind = None if lines.kind is None else np.append(lines.kind, np.asarray(instants.kind))
    process, bound = _processes(np.append(lines.keys.values, instants.keys.values), kind, n_types)
    host = match_times(group_offsets(process[:n], bound), lines.stop, process[n:], instants.stop)
    if (host < 0).any():
        raise DataError(
            f"{counted((host < 0).sum(), 'zero-length row')} with an event or death cannot be "
            f"merged, since no interval of the subject ends then: {instants.name(host < 0)}. "
            'Remove them, or pass zero_length="drop".'
        )
    if lines.dies is not None:
        lines.dies[host[instants.dies]] = True
    row, size = np.append(events.row, host[instants.event]), events.size
    order = np.argsort(row, kind="stable")
    if size is not None and instants.size is not None:
        size = np.append(size, instants.size[instants.event])[order]
    return EventRows.merging_ties(row[order], lines.stop[row[order]], size)


def _deaths(lines: _Lines, rows: Rows, name: str | None) -> Floats | None:
    """Each subject's time of death, which ends the rows of every event type."""
    if lines.dies is None:
        return None
    subject = rows.subject()
    death = np.full(len(rows.offsets) - 1, np.inf)
    np.minimum.at(death, subject[lines.dies], lines.stop[lines.dies])
    if (late := after(lines.stop, death[subject])).any():
        raise DataError(
            f"{counted(late.sum(), 'row comes', 'rows come')} after the subject's death: "
            f"{lines.name(late)}. Column {name!r} must mark only the row that ends in death."
        )
    return death
