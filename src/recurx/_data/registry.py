"""Checking a table of events, and any of changes and visits, against a cohort."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from recurx._core.types import Bools, Ints
from recurx._data.cohort import Cohort, read_cohort, warn_of_false_dates
from recurx._data.columns import as_numbers, unusable
from recurx._data.cutting import Uncut
from recurx._data.encoding import as_text
from recurx._data.episodes import EpisodeOptions, find_pauses, with_pauses
from recurx._data.frames import Table
from recurx._data.messages import counted, name_ids, show, tally
from recurx._data.ordering import after, opens_time, take
from recurx._data.records import Records, find_subjects, read_values
from recurx._data.roles import IdName, id_columns, incomplete_rows, read_increments, type_codes
from recurx._data.study import Study
from recurx._data.subjects import Subjects
from recurx._data.suspects import (
    warn_of_another_scale,
    warn_of_copies,
    warn_of_the_last_day,
    warn_of_unread_columns,
)
from recurx._data.times import Clock, Times, read_times
from recurx._errors import DataError, DataWarning, NoRowsError, check_option, warn


class Agreement(NamedTuple):
    """What the tables of one partition cannot tell of the data."""

    times: Sequence[Times]
    """Witnesses for the `Clock`."""
    types: Callable[[tuple[object, ...]], tuple[object, ...]]
    """From the event types found here, those of all partitions."""


def read_registry(
    subjects: Any,
    events: Any,
    *,
    id: IdName,
    time: str,
    entry: str | None,
    exit: str | Mapping[Any, str] | None,
    study_end: Any,
    death: str | None,
    periods: Any,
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
    agreement: Agreement | None = None,
) -> Study:
    """The work of `EventData.from_events`; with an ``agreement``, on one partition."""
    options = {"outside": outside, "missing": missing, "zero_length": zero_length}
    for option, value in options.items():
        check_option(option, value, ("raise", "drop"))
    if terminal is None and terminal_value is not None:
        raise ValueError("terminal_value needs terminal=, the column that holds it.")
    if terminal is not None and death is not None:
        raise ValueError("Give death=, the time of death, or terminal=, death at exit; not both.")
    if isinstance(exit, Mapping) and (event_type is None or not exit):
        raise ValueError("A dict for exit needs event_type=, and a column for each type.")
    listed = Subjects(
        subjects,
        id=id,
        entry=entry,
        exit=exit,
        origin=origin,
        death=death,
        study_end=study_end,
        periods=periods,
    )
    people, keys_and_time = listed.table, (*id_columns(id), time)
    frames = {"events": events, "changes": changes, "visits": visits}
    tables = {
        role: Table(frame, f"the {role} table", snapshot=False, index=keys_and_time)
        for role, frame in frames.items()
        if frame is not None or role == "events"
    }
    times = {role: read_times(table, time) for role, table in tables.items()}
    every = [*listed.times(), *times.values()]
    lasts = None if episodes.column is None else read_times(tables["events"], episodes.column)
    if lasts is not None and episodes.end is not None:
        every.append(lasts)
    clock = Clock(every, listed.origin, unit, agreement.times if agreement else ())
    dropped: dict[str, int] = {}
    status = None if terminal is None else (terminal, terminal_value)

    def usable(role: str, position: Ints) -> tuple[Ints, Ints]:
        """A table's complete lines of subjects who are followed, and every line's subject."""
        table = tables[role]
        keys = find_subjects(table, id, listed.listed)
        gaps = {time: unusable(times[role].values)}
        if role == "events" and event_type is not None:
            gaps[event_type] = unusable(table.column(event_type))
        if role == "events" and increment is not None:
            gaps[increment] = read_increments(table, increment, keys)[1]
        if role == "events" and lasts is not None:
            gaps[lasts.name] = unusable(lasts.values)
        subject = take(position, keys.values)
        keep = subject >= 0
        complete = table.n_rows
        if (incomplete := incomplete_rows(table, keys, gaps, missing)) is not None:
            tally(dropped, f"{role} with missing values", incomplete.sum())
            keep, complete = keep & ~incomplete, complete - int(incomplete.sum())
        line = np.flatnonzero(keep)
        tally(dropped, f"{role} of dropped subjects", complete - len(line))
        return line, subject

    try:
        cohort = read_cohort(listed, clock, status, missing, zero_length, dropped)
    except NoRowsError as error:
        if agreement is None:
            raise
        # Other partitions may have subjects, so this one's records are still checked and counted.
        if (spells := listed.periods) is not None and not len(listed.line):
            incomplete_rows(spells.table, spells.keys, {}, missing)
            tally(dropped, "periods with missing values", spells.table.n_rows)
        for role in tables:
            usable(role, np.array([-1]))
        raise NoRowsError(str(error), dropped) from None
    warn_of_false_dates(listed, cohort, clock, every)
    warn_of_unread_columns(tables["events"], {*keys_and_time, event_type, increment}, increment)
    last = np.max(cohort.exits, axis=0)

    def read(role: str) -> Records:
        table, (line, subject) = tables[role], usable(role, cohort.position)
        scaled = clock.scale(times[role], take(cohort.line, subject))
        records = Records(table, time, line, take(subject, line), take(scaled, line))
        if clock.counts_from_a_date(times[role]):
            warn_of_another_scale(records, cohort.entry, last, clock.unit)
        if role == "events" and listed.ends_on_dates() and times[role].has_hours():
            warn_of_the_last_day(records, last, clock.day, cohort.ids)
        if cohort.study_end is not None:
            late = after(records.time, take(cohort.study_end, records.subject))
            tally(dropped, f"{role} after study_end", late.sum())
            records = records.take(np.flatnonzero(~late))
        return records.snapped([cohort.entry, *cohort.exits], cohort.holes)

    found = read("events").sorted(len(cohort.ids))
    kind, types = _read_types(found, event_type, exit, agreement)
    counts = _within_follow_up(found, kind, cohort, death is not None, outside, dropped)
    pauses = None
    if episodes.wanted:
        # An episode that began before entry is no event of the study, but it delays the entry.
        resumes = episodes.resumes(found, lasts, clock, cohort.line, cohort.ids)
        apart = kind if episodes.scope == "same_type" else None
        pauses, within = find_pauses(found, resumes, len(cohort.ids), apart, len(types))
        episodes.report(found, counts & within, cohort.ids, dropped)
        counts &= ~within
    found, kind, opens = _counted_events(found, kind, counts)
    warn_of_copies(found, opens, keys_and_time, {event_type, increment})
    steps = seen = None
    values = {
        role: [name for name in table.names if name not in keys_and_time]
        for role, table in tables.items()
    }
    if "changes" in tables:
        steps = read_values(read("changes"), values["changes"], found, cohort.ids, fold=None)
    if "visits" in tables:
        _check_visit_names(values["visits"], values.get("changes", []), people.names)
        fold = [
            name for name in values["visits"] if name in values["events"] and name != event_type
        ]
        seen = read_values(read("visits"), values["visits"], found, cohort.ids, fold=fold)
    if event_type is not None and event_type in [*people.names, *values.get("changes", [])]:
        raise DataError(
            f"Column {event_type!r} names both the event type and a covariate: rename one."
        )
    size = None if increment is None else as_numbers(found.column(increment), increment)
    bounds = [each.name for each in listed.columns()]
    uncut = Uncut(cohort, people, steps, len(types), found.subject, found.time, kind, size)
    study = Study(
        ids=cohort.ids,
        rows=uncut if len(types) > 1 and steps and agreement is None else uncut.cut(),
        id_name=id,
        type_name=event_type,
        event_types=types,
        death=cohort.death,
        roles=tuple(filter(None, (*id_columns(id), *bounds, event_type, terminal))),
        unit=clock.unit,
        dropped=dropped,
        outcomes=(*(name for name in bounds if name != entry), terminal),
        visits=seen,
        changes=steps,
        event_columns=tuple(tables["events"].names),
    )
    return study if pauses is None else with_pauses(study, pauses)


def _read_types(
    events: Records,
    event_type: str | None,
    exit: str | Mapping[Any, str] | None,
    agreement: Agreement | None,
) -> tuple[Ints | None, tuple[object, ...]]:
    """The events' types, and the types' labels."""
    kind: Ints | None = None
    types: tuple[object, ...] = ()
    if event_type is not None:
        kind, types = type_codes(events.column(event_type), event_type)
        if isinstance(exit, Mapping):
            labels = tuple(map(as_text, exit))
            if strangers := [each for each in types if each not in labels]:
                raise DataError(
                    f"Column {event_type!r} holds types that exit= gives no column for: "
                    f"{show(strangers)}."
                )
        else:
            labels = types if agreement is None else agreement.types(types)
        if not labels:
            raise DataError(f"There are no events, so column {event_type!r} names no event type.")
        if labels != types:
            kind, types = np.array([labels.index(each) for each in types], np.int64)[kind], labels
    return kind, types


def _within_follow_up(
    events: Records,
    kind: Ints | None,
    cohort: Cohort,
    dated_deaths: bool,
    outside: str,
    dropped: dict[str, int],
) -> Bools:
    """Which events fall in ``(entry, exit]``. The rest are refused, or counted as dropped."""
    entry = take(cohort.entry, events.subject)
    if len(cohort.exits) == 1:
        end = take(cohort.exits[0], events.subject)
    else:
        end = np.array(cohort.exits)[kind, events.subject]
    inside = after(events.time, entry) & ~after(events.time, end)
    in_hole = np.zeros(len(inside), np.bool_)
    if cohort.holes is not None:
        in_hole = inside & cohort.holes.cover(events.subject, events.time)
        inside &= ~in_hole
    if not inside.all():
        late = ~inside & ~in_hole & (events.time > entry)
        dead = np.zeros(len(late), np.bool_)
        if dated_deaths:
            dead = after(events.time, take(cohort.death, events.subject))
        cases: dict[str, Bools] = {
            "before entry": ~inside & (events.time < entry),
            "at entry": ~inside & (events.time == entry),
            "after exit": late & ~dead,
            "after death": late & dead,
            "between periods": in_hole,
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


def _counted_events(
    events: Records, kind: Ints | None, keep: Bools
) -> tuple[Records, Ints | None, Bools]:
    """The events kept, their types, and which is the first of its subject and time.

    A subject's times are made equal where they differ by rounding.
    """
    if not keep.all():
        kept = np.flatnonzero(keep)
        events, kind = events.take(kept), take(kind, kept)
    opens = opens_time(events.subject, events.time)
    if not opens.all():
        events = replace(events, time=events.time[opens][np.cumsum(opens) - 1])
    return events, kind, opens


def _check_visit_names(visits: list[str], changes: list[str], subjects: list[str]) -> None:
    if both := [name for name in visits if name in changes]:
        raise DataError(f"Both changes= and visits= have the column {show(both)}: rename one.")
    if both := [name for name in visits if name in subjects]:
        warn(
            f"Both the subjects table and visits= have the column {show(both)}. Only the visits "
            "are used: add the subjects' values as visits at entry, or rename them.",
            DataWarning,
        )
