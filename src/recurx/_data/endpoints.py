"""Outcomes that happen once, as data with one event at the end of each process.

Each subject is derived from its own rows alone, so a partition can be derived by itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.columns import is_absent
from recurx._data.messages import name_ids
from recurx._data.ordering import after, group_offsets, order_by, take
from recurx._data.rows import EventRows, Rows
from recurx._data.study import Study
from recurx._errors import DataError, caution, check_count, check_option

#: The name of an endpoint, or the numbers of some events.
Endpoint: TypeAlias = str | tuple[int, ...]

ENDPOINTS = {
    "terminal": "death",
    "first": "the first event",
    "first_or_terminal": "the first event or death",
}


def read_endpoint(outcome: Any) -> Endpoint:
    """The option ``outcome``, checked."""
    if not pd.api.types.is_list_like(outcome):
        check_option("outcome, unless it is a list of event numbers,", outcome, ENDPOINTS)
        return outcome
    numbers = list(outcome)
    for number in numbers:
        check_count("An event number in outcome", number, 1)
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"outcome must list event numbers, each once; got {numbers}.")
    return tuple(sorted(map(int, numbers)))


def endpoint_types(types: tuple[object, ...], outcome: Endpoint | None) -> tuple[object, ...]:
    """The event types of the derived data. Each event number of each type is one."""
    if outcome is None:
        return types
    if isinstance(outcome, str):
        return ()
    return tuple(f"{label} {k}" for label in types for k in outcome) if types[1:] else outcome


def to_endpoint(study: Study, outcome: Endpoint, columns: Sequence[str]) -> Study:
    """Follow-up until the outcome, which is its only event. ``columns`` are those to be read."""
    if study.unpaused and outcome in ("terminal", "first_or_terminal"):
        study = study.unpaused
    types, name = endpoint_types(study.event_types, outcome), None
    rows, death = study.rows, study.death
    if not isinstance(outcome, str):
        name = study.type_name if study.event_types[1:] else "event_number"
        rows = _by_event_number(rows, max(len(study.event_types), 1), outcome)
    else:
        end = np.full(len(study.ids), np.inf)
        if outcome != "first":
            if death is None:
                raise DataError(
                    f"outcome={outcome!r} needs deaths, and these data record none. Build them "
                    'with terminal= or death=, or pass outcome="first".'
                )
            end, death = death.copy(), None
        if outcome != "terminal":
            np.minimum.at(end, rows.subject()[rows.events.row], rows.events.time)
        if study.event_types[1:]:
            rows = _across_types(study, rows, columns, warn=outcome != "terminal")
        every = np.arange(len(rows.start))
        rows = _ended(rows, every, end[rows.subject()], None)
    return replace(study, rows=rows, event_types=types, type_name=name, death=death, unpaused=None)


def _ended(rows: Rows, source: Ints, end: Floats, kind: Ints | None) -> Rows:
    """The rows ``source``, each up to its ``end``, which is an event if it falls in the row."""
    kept = np.flatnonzero(after(end, rows.start[source]))
    source, end = source[kept], end[kept]
    stop = rows.stop[source]
    last = np.flatnonzero(~after(end, stop))
    stop[last] = end[last]
    return Rows(
        group_offsets(rows.subject()[source], len(rows.offsets) - 1),
        rows.start[source],
        stop,
        rows.opens[source],
        take(kind, kept),
        EventRows(last, end[last]),
        tuple(each.take(source) for each in rows.sources),
    )


def _by_event_number(rows: Rows, n_types: int, numbers: tuple[int, ...]) -> Rows:
    """A copy of each process for each number k, from its entry to its k-th event."""
    events, width = rows.events, len(numbers)
    own = np.zeros(len(rows.start), np.int64) if rows.kind is None else rows.kind
    process = rows.subject() * n_types + own
    owner, n = process[events.row], (len(rows.offsets) - 1) * n_types
    count = np.ones(len(owner)) if events.count is None else events.count
    so_far = pd.Series(count).groupby(owner).cumsum().to_numpy()
    end = np.full((n, width), np.inf)
    for j, k in enumerate(numbers):
        reaches = (so_far >= k) & (so_far - count < k)
        end[owner[reaches], j] = events.time[reaches]
    copies = (process[:, None] * width + np.arange(width)).ravel()
    order = np.argsort(copies, kind="stable")
    copies = copies[order]
    return _ended(rows, order // width, end.ravel()[copies], copies % (n_types * width))


def _across_types(study: Study, rows: Rows, columns: Sequence[str], *, warn: bool) -> Rows:
    """The time in which a subject is followed for any event type, once."""
    subject, n = rows.subject(), len(rows.offsets) - 1
    order = order_by(subject, n, rows.start)
    start, stop = rows.start[order], rows.stop[order]
    reach = pd.Series(stop).groupby(subject).cummax().to_numpy()
    enters = np.diff(subject, prepend=-1) > 0
    covered = np.where(enters, start, np.roll(reach, 1))
    overlaps = np.flatnonzero(after(covered, start))
    holder = np.maximum.accumulate(np.where(stop == reach, np.arange(len(stop)), 0))[overlaps - 1]
    for name, column in replace(study, rows=rows).unmerged(columns).columns.items():
        one, other = take(column, order[overlaps]), take(column, order[holder])
        if (differs := (one != other) & ~(is_absent(one) & is_absent(other))).any():
            raise DataError(
                f"Column {name!r} differs between a subject's event types at one time: "
                f"{name_ids(study.ids[subject[overlaps[differs]]])}. This outcome is one for all "
                "the types; choose one type with data.select()."
            )
    begin = np.maximum(start, covered)
    kept = np.flatnonzero(after(stop, begin))
    if warn and not study.paused:
        unseen = 1 - (stop - start).sum() / len(study.event_types) / (stop - begin)[kept].sum()
        if unseen > 0.01:
            caution(
                "The event types are not followed over the same time, so a first event of any type "
                "may go unseen. Choose one type with data.select()."
            )
    return Rows(
        group_offsets(subject[kept], n),
        begin[kept],
        stop[kept],
        (enters | after(start, covered))[kept],
        None,
        EventRows(np.empty(0, np.int64), np.empty(0)),
        tuple(each.take(order[kept]) for each in rows.sources),
    )
