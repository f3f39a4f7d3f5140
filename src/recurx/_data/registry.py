"""Checking a table of subjects and a table of events, and cutting follow-up into rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import as_numbers, unusable
from recurx._data.episodes import EpisodeOptions, find_pauses, with_pauses
from recurx._data.frames import Table
from recurx._data.messages import counted, name_ids, show, tally
from recurx._data.ordering import (
    after,
    group_offsets,
    match_times,
    opens_time,
    order_by,
    search_groups,
    take,
)
from recurx._data.records import Records, StepSource, find_subjects, read_values
from recurx._data.roles import (
    incomplete_rows,
    read_ids,
    read_increments,
    read_status,
    type_codes,
)
from recurx._data.rows import Events, Rows, Source, TableSource
from recurx._data.study import Study
from recurx._data.times import Clock, Times, read_origin, read_times
from recurx._data.visits import Visits
from recurx._errors import DataError, DataWarning, check_option, warn

MAX_ROWS = 2**30


@dataclass(frozen=True)
class _Cohort:
    """The subjects in use, sorted by id, and what is needed to read tables that refer to them."""

    ids: pd.Index
    line: Ints
    entry: Floats
    exits: list[Floats]
    """One for all event types, or one for each."""
    death: Floats | None
    listed: pd.Index
    """Every id of the subjects table, those of dropped subjects too."""
    position: Ints
    """Per listed id, its position in `ids`, or -1."""


def read_registry(
    subjects: Any,
    events: Any,
    *,
    id: str,
    time: str,
    entry: str | None,
    exit: str | Mapping[Any, str],
    origin: Any,
    unit: str | None,
    event_type: str | None,
    terminal: str | None,
    terminal_value: Any,
    increment: str | None,
    changes: Any,
    visits: Any,
    episodes: EpisodeOptions,
    outside: str,
    missing: str,
    zero_length: str,
) -> Study:
    """The work of `EventData.from_events`."""
    options = {"outside": outside, "missing": missing, "zero_length": zero_length}
    for option, value in options.items():
        check_option(option, value, ("raise", "drop"))
    if terminal is None and terminal_value is not None:
        raise ValueError("terminal_value needs terminal=, the column that holds it.")
    if isinstance(exit, Mapping) and (event_type is None or not exit):
        raise ValueError("A dict for exit needs event_type=, and a column for each type.")
    people = Table(subjects, "the subjects table")
    frames = {"events": events, "changes": changes, "visits": visits}
    tables = {
        role: Table(frame, f"the {role} table", snapshot=False)
        for role, frame in frames.items()
        if frame is not None or role == "events"
    }
    exit_names = list(exit.values()) if isinstance(exit, Mapping) else [exit]
    begin = None if entry is None else read_times(people, entry)
    ends = [read_times(people, name) for name in exit_names]
    times = {role: read_times(table, time) for role, table in tables.items()}
    every = [*([begin] if begin else []), *ends, *times.values()]
    lasts = None if episodes.column is None else read_times(tables["events"], episodes.column)
    if lasts is not None and episodes.end is not None:
        every.append(lasts)
    clock = Clock(every, read_origin(people, origin), unit)
    dropped: dict[str, int] = {}
    status = None if terminal is None else (terminal, terminal_value)
    cohort = _read_cohort(people, id, begin, ends, clock, status, options, dropped)

    def read(role: str, noun: str) -> Records:
        table = tables[role]
        keys = find_subjects(table, id, cohort.listed)
        gaps = {time: unusable(times[role].values)}
        if role == "events" and event_type is not None:
            gaps[event_type] = unusable(table.column(event_type))
        if role == "events" and increment is not None:
            gaps[increment] = read_increments(table, increment, keys)[1]
        if role == "events" and lasts is not None:
            gaps[lasts.name] = unusable(lasts.values)
        subject = take(cohort.position, keys.values)
        keep = subject >= 0
        complete = table.n_rows
        if (incomplete := incomplete_rows(table, keys, gaps, missing)) is not None:
            tally(dropped, f"{noun} with missing values", incomplete.sum())
            keep, complete = keep & ~incomplete, complete - int(incomplete.sum())
        line = np.flatnonzero(keep)
        tally(dropped, f"{noun} of dropped subjects", complete - len(line))
        scaled = clock.scale(times[role], take(cohort.line, subject))
        records = Records(table, time, line, take(subject, line), take(scaled, line))
        return records.snapped([cohort.entry, *cohort.exits])

    found = read("events", "events").sorted(len(cohort.ids))
    kind, types = _read_types(found, event_type, exit)
    counts = _within_follow_up(found, kind, cohort, outside, dropped)
    pauses = None
    if episodes.wanted:
        # An episode that began before entry is no event of the study, but it delays the entry.
        resumes = episodes.resumes(found, lasts, clock, cohort.line, cohort.ids)
        apart = kind if episodes.scope == "same_type" else None
        pauses, within = find_pauses(found, resumes, len(cohort.ids), apart, len(types))
        episodes.report(found, counts & within, cohort.ids, dropped)
        counts &= ~within
    found, kind = _counted_events(found, kind, counts)
    steps = seen = None
    values = {
        role: [name for name in table.names if name not in (id, time)]
        for role, table in tables.items()
    }
    if "changes" in tables:
        steps = read_values(
            read("changes", "changes"), values["changes"], found, cohort.ids, fold=None
        )
    if "visits" in tables:
        _check_visit_names(values["visits"], values.get("changes", []), people.names)
        fold = [
            name for name in values["visits"] if name in values["events"] and name != event_type
        ]
        seen = read_values(read("visits", "visits"), values["visits"], found, cohort.ids, fold=fold)
    if event_type is not None and event_type in [*people.names, *values.get("changes", [])]:
        raise DataError(
            f"Column {event_type!r} names both the event type and a covariate: rename one."
        )
    size = None if increment is None else as_numbers(found.column(increment), increment)
    study = Study(
        ids=cohort.ids,
        rows=_cut_rows(cohort, people, steps, found, kind, len(types), size),
        id_name=id,
        type_name=event_type,
        event_types=types,
        death=cohort.death,
        roles=tuple(filter(None, (id, entry, *exit_names, event_type, terminal))),
        unit=clock.unit,
        dropped=dropped,
        visits=seen,
        changes=steps,
        event_columns=tuple(tables["events"].names),
    )
    return study if pauses is None else with_pauses(study, pauses)


def _read_cohort(
    table: Table,
    id: str,
    begin: Times | None,
    ends: list[Times],
    clock: Clock,
    status: tuple[str, Any] | None,
    options: dict[str, str],
    dropped: dict[str, int],
) -> _Cohort:
    keys = read_ids(table, id)
    gaps = clock.origin_gaps()
    gaps |= {each.name: unusable(each.values) for each in (begin, *ends) if each is not None}
    dies = None
    if status is not None:
        dies, gaps[status[0]] = read_status(table, *status, "terminal_value")
    incomplete = incomplete_rows(table, keys, gaps, options["missing"])
    line = np.arange(table.n_rows) if keys.absent is None else np.flatnonzero(~keys.absent)
    line = line[np.argsort(keys.values[line])]
    listed = keys.ids(line)
    ordered = keys.values[line]
    if (repeated := ordered[1:] == ordered[:-1]).any():
        raise DataError(
            f"The subjects table must have one row for each subject, but column {id!r} repeats "
            f"{name_ids(listed[1:][repeated])}. For gaps in follow-up, use from_intervals."
        )
    keep = np.ones(len(line), np.bool_)
    if incomplete is not None:
        tally(dropped, "subjects with missing values", incomplete.sum())
        keep = ~incomplete[line]
    entry = np.zeros(len(line)) if begin is None else clock.scale(begin)[line]
    entry[~keep] = np.nan
    exits = [np.where(keep, clock.scale(end)[line], np.nan) for end in ends]
    start_name = "0" if begin is None else repr(begin.name)
    followed = np.zeros(len(line), np.bool_)
    for end, exit in zip(ends, exits, strict=True):
        if (bad := after(entry, exit)).any():
            raise DataError(
                f"{counted(bad.sum(), 'subject leaves', 'subjects leave')} before entry "
                f"({end.name!r} < {start_name}): {name_ids(listed[bad])}."
            )
        positive = after(exit, entry)
        if options["zero_length"] == "raise" and (bad := keep & ~positive).any():
            raise DataError(
                f"{counted(bad.sum(), 'subject has', 'subjects have')} follow-up of zero length "
                f"({end.name!r} = {start_name}): {name_ids(listed[bad])}. "
                'Pass zero_length="drop" to leave them out.'
            )
        if len(ends) > 1:
            tally(dropped, "zero-length rows", (keep & ~positive).sum())
        followed |= positive
    tally(dropped, "subjects without follow-up", (keep & ~followed).sum())
    if not followed.any():
        raise DataError("The subjects table has no rows" + (" left." if dropped else "."))
    used = np.flatnonzero(followed)
    exits = [exit[used] for exit in exits]
    death = None if dies is None else np.where(dies[line[used]], np.max(exits, axis=0), np.inf)
    position = np.where(followed, np.cumsum(followed) - 1, -1)
    ids = listed if followed.all() else listed[used]
    return _Cohort(ids, line[used], entry[used], exits, death, listed, position)


def _read_types(
    events: Records, event_type: str | None, exit: str | Mapping[Any, str]
) -> tuple[Ints | None, tuple[object, ...]]:
    """The events' types, and the types' labels."""
    kind: Ints | None = None
    types: tuple[object, ...] = ()
    if event_type is not None:
        kind, types = type_codes(events.column(event_type), event_type)
        if isinstance(exit, Mapping):
            if strangers := [each for each in types if each not in exit]:
                raise DataError(
                    f"Column {event_type!r} holds types that exit= gives no column for: "
                    f"{show(strangers)}."
                )
            labels = tuple(exit)
            kind, types = np.array([labels.index(each) for each in types], np.int64)[kind], labels
        elif not types:
            raise DataError(f"There are no events, so column {event_type!r} names no event type.")
    return kind, types


def _within_follow_up(
    events: Records, kind: Ints | None, cohort: _Cohort, outside: str, dropped: dict[str, int]
) -> Bools:
    """Which events fall in ``(entry, exit]``. The rest are refused, or counted as dropped."""
    entry = take(cohort.entry, events.subject)
    if len(cohort.exits) == 1:
        end = take(cohort.exits[0], events.subject)
    else:
        end = np.array(cohort.exits)[kind, events.subject]
    inside = after(events.time, entry) & ~after(events.time, end)
    if not inside.all():
        cases: dict[str, Bools] = {
            "before entry": ~inside & (events.time < entry),
            "at entry": ~inside & (events.time == entry),
            "after exit": ~inside & (events.time > entry),
        }
        for where, bad in cases.items():
            tally(dropped, f"events {where}", bad.sum())
        if outside == "raise":
            parts = [
                f"{bad.sum():,} {where} ({name_ids(cohort.ids[events.subject[bad]])})"
                for where, bad in cases.items()
                if bad.any()
            ]
            raise DataError(
                f"{counted((~inside).sum(), 'event falls', 'events fall')} outside follow-up, "
                f"(entry, exit], by column {events.time_name!r}: {'; '.join(parts)}. "
                'Pass outside="drop" to leave them out.'
            )
    return inside


def _counted_events(events: Records, kind: Ints | None, keep: Bools) -> tuple[Records, Ints | None]:
    """The events kept, with a subject's times made equal where they differ by rounding."""
    if not keep.all():
        kept = np.flatnonzero(keep)
        events, kind = events.take(kept), take(kind, kept)
    opens = opens_time(events.subject, events.time)
    if not opens.all():
        events = replace(events, time=events.time[opens][np.cumsum(opens) - 1])
    return events, kind


def _check_visit_names(visits: list[str], changes: list[str], subjects: list[str]) -> None:
    if both := [name for name in visits if name in changes]:
        raise DataError(f"Both changes= and visits= have the column {show(both)}: rename one.")
    if both := [name for name in visits if name in subjects]:
        warn(
            f"Both the subjects table and visits= have the column {show(both)}. Only the visits "
            "are used: add the subjects' values as visits at entry, or rename them.",
            DataWarning,
        )


def _cut_rows(
    cohort: _Cohort,
    people: Table,
    changes: Visits | None,
    events: Records,
    event_kind: Ints | None,
    n_types: int,
    size: Floats | None,
) -> Rows:
    """One row for each subject and event type, cut again at every change within it."""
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
    return Rows(
        np.ascontiguousarray(offsets[::width]),
        start,
        stop,
        opens,
        kind if n_types else None,
        Events.merging_ties(row, time, size),
        sources,
    )
