"""Simulated data as a registry would record them: on rounded times, and at visits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData, study_of
from recurx._data.ordering import group_offsets, opens_time, order_by, same_time, take
from recurx._data.queries import check_size
from recurx._data.rows import EventRows, Rows
from recurx._data.sample import Names, as_names
from recurx._data.spells import Column
from recurx._data.study import Study
from recurx._data.visits import Visits
from recurx._errors import check_numbers
from recurx.simulate._draws import Seed, poisson_events

#: From a frame of ``time`` and the covariates to a number for each of its rows.
OfCovariates = Callable[[pd.DataFrame], Any]


def round_times(data: Any, resolution: float) -> EventData:
    """Record each time as the end of the day, week or month that it falls in.

    Entries go to the start of their unit. Every event is kept, so a subject may have several at
    one time. Of a unit's changes or visits, the last value of each column is kept.

    Args:
        data: An `EventData`, or whatever a generator returns.
        resolution: The unit, on the scale of the data: ``7`` for weeks if times are in days, or
            ``1 / 12`` for months if they are in years.

    Returns:
        The data with rounded times.

    Examples:
        >>> weeks = rx.simulate.round_times(rx.simulate.registry(20, seed=0), 7)
        >>> bool((weeks.to_frame()["stop"] % 7 == 0).all())
        True
    """
    check_numbers("positive", resolution=resolution)
    study = _study_of(data)

    def up(times: Floats) -> Floats:
        return _units_up(times, resolution) * resolution

    rows = _rounded_rows(study.rows, up)
    events = rows.subject()[rows.events.row], rows.events.time

    def rounded(records: Visits | None) -> Visits | None:
        if records is None:
            return None
        return _one_record_a_time(records.subject, up(records.time), records.columns, events)

    return EventData(
        replace(
            study,
            rows=rows,
            death=None if study.death is None else up(study.death),
            visits=rounded(study.visits),
            changes=rounded(study.changes),
        )
    )


def observe_at_visits(
    data: Any,
    covariates: Names | Mapping[str, OfCovariates],
    *,
    every: float | None = None,
    rate: float | OfCovariates | None = None,
    seed: Seed = None,
) -> EventData:
    """Make some covariates known only at visits and at events.

    With several event types, visits are made while the first is followed.

    Args:
        data: An `EventData` without visits, or whatever a generator returns.
        covariates: Columns of the data. Or, by name, functions that give the values seen from a
            frame of ``time`` and the covariates, with a row for each visit.
        every: The time between scheduled visits, of which the first is at entry.
        rate: In place of a schedule, the rate of visits at random times: a number, or a function
            of a frame of the covariates.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        The same subjects and events, with the visits.

    Examples:
        >>> exact = rx.simulate.registry(20, n_covariates=2, seed=0)
        >>> "x2" in rx.simulate.observe_at_visits(exact, ["x2"], every=90, seed=0).columns
        True
    """
    study = _study_of(data)
    if study.visits is not None:
        raise ValueError("These data have visits already, so their covariates are not known.")
    if (every is None) == (rate is None):
        raise ValueError("Pass either every=, for a schedule, or rate=, for random visits.")
    if not (names := list(covariates) if isinstance(covariates, Mapping) else as_names(covariates)):
        raise ValueError("covariates must name at least one column.")
    rows, subject = study.rows, study.rows.subject()
    followed = np.arange(len(subject))
    if rows.kind is not None:
        followed = np.flatnonzero(rows.kind == rows.kind[rows.offsets[subject]])
    if every is None:
        row, time = _random_visits(study, followed, rate, np.random.default_rng(seed))
    else:
        row, time = _scheduled_visits(rows, followed, every)
    row, time = np.append(row, rows.events.row), np.append(time, rows.events.time)

    columns: dict[str, Column]
    if isinstance(covariates, Mapping):
        frame = _covariates_of(study, row).assign(time=time)
        columns = {name: _evaluated(covariates[name], frame, name) for name in names}
    else:
        columns = {name: take(each, row) for name, each in study.unmerged(names).columns.items()}
    events = subject[rows.events.row], rows.events.time
    return EventData(replace(study, visits=_one_record_a_time(subject[row], time, columns, events)))


def _study_of(data: Any) -> Study:
    if isinstance(data, pd.DataFrame):
        data = EventData.from_intervals(data)
    elif isinstance(data, Mapping):
        data = EventData.from_events(**data, event_type="type")
    return study_of(data)


def _units_up(times: Floats, unit: float) -> Floats:
    """The ceiling of times over a unit. A time within rounding error of a whole unit stays."""
    nearest = np.rint(times / unit)
    with np.errstate(invalid="ignore"):  # the living die at infinity
        return np.where(same_time(times, nearest * unit), nearest, np.ceil(times / unit))


def _rounded_rows(rows: Rows, up: Callable[[Floats], Floats]) -> Rows:
    """Rows that lose their length are left out, and their events go to the row before."""
    subject, stop = rows.subject(), up(rows.stop)
    first = np.diff(subject, prepend=-1) != 0
    if rows.kind is not None:
        first |= np.diff(rows.kind, prepend=-1) != 0
    before = np.where(first, -np.inf, np.roll(stop, 1))
    start = np.maximum(0.0 - up(-rows.start), before)
    has_length, events = stop > start, rows.events
    kept, time = np.flatnonzero(has_length), up(events.time)
    row: Ints = (np.cumsum(has_length) - has_length)[events.row] - (time <= start[events.row])
    begins = np.flatnonzero(opens_time(row, time))
    size, count = (
        np.add.reduceat(np.ones(len(row)) if each is None else each, begins)
        if len(begins) < len(row)
        else each
        for each in (events.size, events.count)
    )
    return replace(
        rows,
        offsets=group_offsets(subject[kept], len(rows.offsets) - 1),
        start=start[kept],
        stop=stop[kept],
        opens=(start > before)[kept],
        kind=take(rows.kind, kept),
        events=EventRows(row[begins], time[begins], size, count),
        sources=tuple(source.take(kept) for source in rows.sources),
    )


def _scheduled_visits(rows: Rows, followed: Ints, every: float) -> tuple[Ints, Floats]:
    """Each visit's row and time."""
    check_numbers("positive", every=every)
    first = rows.offsets[rows.subject()[followed]]
    entry = rows.start[first]
    made, last = (-_units_up(entry - t[followed], every) for t in (rows.start, rows.stop))
    made -= followed == first
    check_size(8 * int((last - made).sum()), "The schedule of visits")
    count = (last - made).astype(np.int64)
    own = np.repeat(np.arange(len(followed)), count)
    number = np.arange(len(own)) + (last + 1 - np.cumsum(count))[own]
    time, stop = entry[own] + number * every, rows.stop[followed[own]]
    return followed[own], np.where(same_time(time, stop), stop, time)


def _random_visits(
    study: Study, followed: Ints, rate: Any, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Each visit's row and time."""
    if not callable(rate):
        check_numbers("positive", rate=rate)
    elif ((rate := _evaluated(rate, _covariates_of(study, followed), "rate")) < 0).any():
        raise ValueError("rate must not be negative.")
    start = study.rows.start[followed]
    length = study.rows.stop[followed] - start
    own, place = poisson_events(rng, rate * length, "rate and the follow-up")
    return followed[own], start[own] + place * length[own]


def _covariates_of(study: Study, rows: Ints) -> pd.DataFrame:
    columns = study.unmerged([name for name in study.names() if name not in study.roles]).columns
    return pd.DataFrame(
        {name: take(column, rows) for name, column in columns.items()}, pd.RangeIndex(len(rows))
    )


def _evaluated(function: OfCovariates, frame: pd.DataFrame, name: str) -> Floats:
    values = np.asarray(function(frame), dtype=np.float64) if callable(function) else None
    if values is None or values.shape != (len(frame),) or not np.isfinite(values).all():
        raise ValueError(f"{name!r} needs a function that gives a finite number for each row.")
    return values


def _one_record_a_time(
    subject: Ints, time: Floats, columns: Mapping[str, Column], events: tuple[Ints, Floats]
) -> Visits:
    """Sort records, and keep each column's last value at each time of a subject."""
    n = len(subject)
    subject, time = np.append(subject, events[0]), np.append(time, events[1])
    order = order_by(subject, int(subject.max(initial=0)) + 1, time)
    begins = np.flatnonzero(opens_time(subject[order], time[order]))

    def last(usable: Any) -> Ints:
        return np.maximum.reduceat(np.where(usable[order], order, -1), begins)

    is_record = np.arange(len(order)) < n
    source, at_event = last(is_record), last(~is_record) >= 0
    seen, values = source >= 0, {}
    for name, column in columns.items():
        given = last(np.append(pd.notna(column), np.zeros(len(order) - n, np.bool_)))
        values[name] = take(column, np.where(given < 0, source, given)[seen])
    return Visits(subject[source[seen]], time[source[seen]], values, at_event[seen])
