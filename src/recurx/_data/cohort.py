"""Each subject's follow-up, from its entry, exit, death and periods and the end of the study."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import unusable
from recurx._data.messages import STUDY_END, counted, name_ids, tally
from recurx._data.ordering import after, take
from recurx._data.pauses import Pauses
from recurx._data.roles import incomplete_rows, read_status
from recurx._data.subjects import Subjects
from recurx._data.suspects import (
    check_open_ends,
    placeholders,
    warn_of_early_starts,
    warn_of_placeholders,
)
from recurx._data.times import Clock, Times
from recurx._errors import DataError, NoRowsError


@dataclass(frozen=True)
class Cohort:
    """The subjects in use, sorted by id, and what is needed to read tables that refer to them."""

    ids: pd.Index
    line: Ints
    entry: Floats
    exits: list[Floats]
    """One for all event types, or one for each."""
    death: Floats | None
    study_end: Floats | None
    holes: Pauses | None
    """The time between periods of enrolment."""
    position: Ints
    """Per listed id, its position in `ids`, or -1."""


def read_cohort(
    subjects: Subjects,
    clock: Clock,
    status: tuple[str, Any] | None,
    missing: str,
    zero_length: str,
    dropped: dict[str, int],
) -> Cohort:
    """Follow-up ends at the first of exit, death and the study's end. ``status`` is `terminal`."""
    line, listed = subjects.line, subjects.listed
    keep, dies = _complete(subjects, clock, status, missing, dropped)

    def scaled(times: Times | None, absent: float) -> Floats:
        if times is None:
            return np.full(len(line), absent)
        values = np.broadcast_to(clock.scale(times), subjects.table.n_rows)[line]
        return np.where(np.isfinite(values), values, absent)

    def refuse(bad: Bools, one: str, many: str, what: str, advice: str = "") -> None:
        if (bad := bad & keep).any():
            where = name_ids(listed[bad])
            raise DataError(f"{counted(bad.sum(), one, many)} {what}: {where}.{advice}")

    entry, closes = scaled(subjects.begin, 0.0), scaled(subjects.study_end, np.inf)
    exits = [scaled(end, np.inf) for end in subjects.ends] or [scaled(None, np.inf)]
    death = scaled(subjects.death, np.inf)
    start_name = "0" if subjects.begin is None else repr(subjects.begin.name)
    last, enrolled = reduce(np.maximum, exits), None
    if subjects.periods is not None and len(line):
        ends_anyway = np.isfinite(last) | np.isfinite(np.minimum(death, closes))
        if dies is not None:  # a death at exit needs its date
            ends_anyway &= ~dies | np.isfinite(last)
        enrolled = subjects.periods.check(
            clock, line, keep, ends_anyway, missing, zero_length, dropped
        )
        last = np.where(np.isfinite(last), last, enrolled.last())
        if subjects.begin is None and not subjects.from_zero:
            entry, start_name = enrolled.first(), repr(subjects.periods.begin.name)
    for end, exit in zip(subjects.ends, exits, strict=False):
        what = f"before entry ({end.name!r} < {start_name})"
        refuse(after(entry, exit), "subject leaves", "subjects leave", what)
    if subjects.death is not None:
        what = f"before entry ({subjects.death.name!r} < {start_name})"
        refuse(after(entry, death), "subject dies", "subjects die", what)
    if dies is not None:
        death = np.where(dies, last, np.inf)
    if enrolled is not None:
        enrolled = enrolled.since(entry, dropped)
        entry = enrolled.first()
    if subjects.study_end is not None:
        late = keep & np.isfinite(entry) & ~after(closes, entry)
        tally(dropped, "subjects who enter at or after study_end", late.sum())
        keep = keep & ~late
    limit = np.fmin(death, closes)
    if enrolled is not None:
        enrolled = enrolled.until(np.minimum(limit, reduce(np.maximum, exits)), dropped)
        limit = np.minimum(limit, enrolled.last())
    exits = [np.minimum(exit, limit) for exit in exits]

    lasting = [keep & after(exit, entry) for exit in exits]
    if zero_length == "raise":
        has, advice = (
            ("subject has", "subjects have"),
            ' Pass zero_length="drop" to leave them out.',
        )
        refuse(np.isnan(limit), *has, "no time in any of the periods", advice)
        for times, ends in [(subjects.death, death), *zip(subjects.ends, exits, strict=False)]:
            if times is not None:
                what = f"follow-up of zero length ({times.name!r} = {start_name})"
                refuse(~after(ends, entry), *has, what, advice)
    if len(exits) > 1:
        tally(dropped, "zero-length rows", sum((keep & ~each).sum() for each in lasting))
    followed = reduce(np.logical_or, lasting)
    tally(dropped, "subjects without follow-up", (keep & ~followed).sum())
    if not followed.any():
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in dropped.items())
        raise NoRowsError(
            "The subjects table has no rows" + (f" left ({reasons})." if dropped else "."), dropped
        )

    used = np.flatnonzero(followed)
    entry, death, closes, *exits = (each[used] for each in (entry, death, closes, *exits))
    recorded = dies is not None or subjects.death is not None
    position = np.where(followed, np.cumsum(followed) - 1, -1)
    return Cohort(
        ids=listed if followed.all() else listed[used],
        line=line[used],
        entry=entry,
        exits=exits,
        death=_observed(death, reduce(np.maximum, exits), closes, dropped) if recorded else None,
        study_end=None if subjects.study_end is None else closes,
        holes=None if enrolled is None else enrolled.holes(position),
        position=position,
    )


def _complete(
    subjects: Subjects,
    clock: Clock,
    status: tuple[str, Any] | None,
    missing: str,
    dropped: dict[str, int],
) -> tuple[Bools, Bools | None]:
    """Per listed subject, whether it has all that it needs, and whether it dies at exit."""
    table, keys, line = subjects.table, subjects.keys, subjects.line
    # An origin taken from the periods is missing only for want of a period, which is told later.
    own_origin = subjects.origin is not None and subjects.origin.name in table.names
    gaps = clock.origin_gaps() if own_origin else {}
    if subjects.begin is not None:
        gaps[subjects.begin.name] = unusable(subjects.begin.values)
    dies = None
    if status is not None:
        dies, gaps[status[0]] = read_status(table, *status, "terminal_value")
    for end in subjects.ends if subjects.periods is None else ():
        if (gap := unusable(end.values)) is None:
            continue
        if subjects.death is not None:
            gap &= ~np.isfinite(subjects.death.values)
        alive = gap if dies is None else gap & ~dies
        if subjects.study_end is None:
            check_open_ends(table, keys, end.name, alive, missing, STUDY_END)
        else:
            gap = gap & ~alive
        gaps[end.name] = gap if gap.any() else None
    if dies is not None and not subjects.ends and subjects.periods is None:
        raise ValueError(
            "terminal= marks death at exit, so it needs exit=. For a date, use death=."
        )
    keep = np.ones(len(line), np.bool_)
    if (incomplete := incomplete_rows(table, keys, gaps, missing)) is not None:
        tally(dropped, "subjects with missing values", incomplete.sum())
        keep = ~incomplete[line]
    return keep, take(dies, line)


def _observed(death: Floats, exit: Floats, study_end: Floats, dropped: dict[str, int]) -> Floats:
    """The deaths that end follow-up. One who dies later left the study alive."""
    dead = np.isfinite(death)
    later, closed = dead & after(death, exit), dead & after(death, study_end)
    tally(dropped, "deaths after exit", (later & ~closed).sum())
    tally(dropped, "deaths after study_end", closed.sum())
    return np.where(dead & ~later, exit, np.inf)


def warn_of_false_dates(
    subjects: Subjects, cohort: Cohort, clock: Clock, others: Sequence[Times]
) -> None:
    """Warn of entries and exits that are placeholders, where nothing else ends follow-up first."""
    periods = subjects.periods
    ends = [(end, subjects.keys) for end in subjects.ends]
    begin = subjects.begin or subjects.origin
    if begin is not None and begin.name in subjects.table.names:
        warn_of_early_starts(begin, subjects.keys)
    if periods is not None:
        warn_of_early_starts(periods.begin, periods.keys)
        ends.append((periods.end, periods.keys))
    for end, keys in ends:
        if (rows := placeholders(end, [*others, *filter(None, [subjects.origin])])) is not None:
            exit = np.full(subjects.table.n_rows, np.nan)
            exit[cohort.line] = reduce(np.maximum, cohort.exits)
            line = None if keys is subjects.keys else take(subjects.line, keys.values)
            rows &= take(exit, line) >= clock.scale(end, line)
            warn_of_placeholders(end, keys, rows, STUDY_END)
