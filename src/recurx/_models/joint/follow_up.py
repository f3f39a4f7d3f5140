"""The follow-up that the joint model can use: from entry to exit, absorption or a missing value."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import concatenate, is_absent, unusable
from recurx._data.event_data import EventData, study_of
from recurx._data.messages import counted, name_ids, tally
from recurx._data.ordering import after, order_by, same_time, take
from recurx._data.selection import select_sample
from recurx._data.spells import Column, Spells, held_by_subject
from recurx._errors import DataError, DataWarning, check_option, warn
from recurx._models.joint.states import Space


class ClosedSpells(NamedTuple):
    """Spells, and after each subject's last a closing row of no length with its final values."""

    subject: Ints
    """A position in the data's ids."""
    start: Floats
    stop: Floats
    source: Ints
    """A position in the columns."""


class PooledEvents(NamedTuple):
    """The events of all types, sorted by subject and time."""

    subject: Ints
    time: Floats
    kind: Ints
    size: Floats

    def take(self, which: Array) -> "PooledEvents":
        return PooledEvents._make(array[which] for array in self)


@dataclass(frozen=True)
class FollowUp:
    rows: ClosedSpells
    events: PooledEvents
    columns: dict[str, Column]
    fixed: dict[str, Column]
    """The other columns, by position in the data's ids."""
    spaces: dict[str, Space]
    states: dict[str, Array]
    """By role, the state at each position in the columns."""
    dropped: dict[str, int]


def read_follow_up(
    data: EventData,
    names: Sequence[str],
    spaces: Mapping[str, Space],
    cluster: str | None,
    weights: str | None,
    missing: str,
    after_absorption: str,
) -> FollowUp:
    """Read the rows once, for all event types together."""
    check_option("after_absorption", after_absorption, ("raise", "drop"))
    names = [*dict.fromkeys([*names, *(space.column for space in spaces.values())])]
    one_type = data.select(data.event_types[0]) if len(data.event_types) > 1 else data
    try:
        spells = select_sample(
            study_of(one_type), names, cluster=cluster, weights=weights, missing=missing
        ).spells
    except DataError:
        if missing == "raise":
            _check_starting_states(data, spaces)
        raise
    used = [*names, *filter(None, (cluster, weights))]
    # Types built from a table of changes share their covariates, so only their exits can differ.
    typed = study_of(data).spells(used if study_of(data).changes is None else [], missing=missing)
    _check_shared_follow_up(typed)

    dropped = data.dropped
    subject, events = _in_data(data, spells), _pooled_events(data, typed)
    gap = np.full(data.n_subjects, np.inf)
    if spells.dropped != dropped:
        gap = _first_gap(one_type, used)
    kept = np.flatnonzero(spells.start < gap[subject])
    if not len(kept):
        raise DataError("Every subject has a missing value at entry.")
    fixed = held_by_subject(spells.columns, spells.subject)
    place = None if len(spells.ids) == data.n_subjects else spells.ids.get_indexer(data.ids)
    moving = {space.column for space in spaces.values()} | (spells.columns.keys() - fixed.keys())
    fixed = {name: take(column, place) for name, column in fixed.items()}
    del one_type, typed
    rows, columns = _closed(data, spells, subject, kept, moving)
    del spells, subject, kept
    if n_gaps := np.isfinite(gap).sum():
        events = events.take(~after(events.time, gap[events.subject]))
        absent = data.n_subjects - len(firsts(rows.subject))
        tally(dropped, "subjects with missing values", absent)
        tally(dropped, "follow-ups after a missing value", n_gaps - absent)
        tally(dropped, "events with missing values", max(data.n_events - events.size.sum(), 0))

    ids_of = data.ids.take
    settled = {
        role: space.settled(columns[space.column], lambda bad: ids_of(rows.subject[bad]))
        for role, space in spaces.items()
    }
    spaces = {role: space for role, (space, _) in settled.items()}
    states = {role: state.astype(np.int32) for role, (_, state) in settled.items()}
    del settled
    absorbed = np.full(data.n_subjects, np.inf)
    if "health" in spaces:
        inside = np.flatnonzero(spaces["health"].absorbs[states["health"]])
        entered = inside[firsts(rows.subject[inside])]
        absorbed[rows.subject[entered]] = rows.start[entered]
        late = after(events.time, absorbed[events.subject])
        found = _after_absorption(data, absorbed, rows, states) | {"events": events.subject[late]}
        _refuse_or_count(data, found, after_absorption, dropped)
        keep = rows.start < absorbed[rows.subject]
        keep[entered], rows.stop[entered] = True, rows.start[entered]
        rows, events = ClosedSpells._make(array[keep] for array in rows), events.take(~late)
    unseen = _states_after_exit(data, rows, spaces)
    tally(dropped, "states recorded after exit", np.isinf(np.minimum(absorbed, gap))[unseen].sum())
    return FollowUp(rows, events, columns, fixed, dict(spaces), states, dropped)


def firsts(subject: Ints) -> Ints:
    """Where each subject's run begins."""
    return np.flatnonzero(np.append(len(subject) > 0, subject[1:] != subject[:-1]))


def _in_data(data: EventData, spells: Spells) -> Ints:
    """Per spell, its subject's position in the data."""
    if len(spells.ids) == data.n_subjects:
        return spells.subject
    return data.ids.get_indexer(spells.ids).astype(np.int64)[spells.subject]


def _check_starting_states(data: EventData, spaces: Mapping[str, Space]) -> None:
    rows = study_of(data).unmerged([space.column for space in spaces.values()])
    first = firsts(rows.subject)
    for name, column in rows.columns.items():
        if len(bad := rows.subject[first[is_absent(column)[first]]]):
            raise DataError(
                f"{counted(len(bad), 'subject has', 'subjects have')} no starting state in column "
                f"{name!r}: {name_ids(data.ids[bad])}. Give it in the subjects table or a change "
                'at entry, or pass missing="drop" to leave them out.'
            ) from None


def _check_shared_follow_up(spells: Spells) -> None:
    """Every type's count is a covariate of the others, so all must be observed together."""
    if spells.event_type is None or (n_types := len(spells.event_types)) < 2:
        return
    number = np.bincount(
        spells.subject * n_types + spells.event_type, minlength=len(spells.ids) * n_types
    ).reshape(-1, n_types)
    bad = np.flatnonzero((number != number[:, :1]).any(axis=1))
    if not len(bad):
        rows = np.flatnonzero(spells.event_type > 0)
        twin = rows - number[spells.subject[rows], 0]
        differs = np.zeros(len(rows), np.bool_)
        for times in (spells.start, spells.stop):
            differs |= ~same_time(times[rows], times[twin])
        for column in spells.columns.values():
            differs |= np.asarray(column[rows] != column[twin])
        bad = spells.subject[rows[differs]]
    if len(bad):
        raise DataError(
            "The joint model needs every event type to have the same follow-up and covariates, but "
            f"they differ for {name_ids(spells.ids[bad])}. Use one exit, or data.select one type."
        )


def _first_gap(data: EventData, names: Sequence[str]) -> Floats:
    """Per subject, when a value first goes missing. The history is unknown from then on."""
    rows = study_of(data).unmerged([name for name in names if name != study_of(data).id_name])
    time = np.full(data.n_subjects, np.inf)
    for column in rows.columns.values():
        if (gap := unusable(column)) is not None:
            np.minimum.at(time, rows.subject[gap], rows.start[gap])
    return time


def _closed(
    data: EventData, spells: Spells, subject: Ints, kept: Ints, names: Iterable[str]
) -> tuple[ClosedSpells, dict[str, Column]]:
    """The spells kept, and after each subject's last a copy that takes the changes at its stop."""
    ends = np.diff(subject[kept], append=-1) != 0
    spell = np.repeat(kept, 1 + ends)
    closing = np.flatnonzero(ends) + np.arange(1, ends.sum() + 1)
    subject, start, stop = (take(each, spell) for each in (subject, spells.start, spells.stop))
    start[closing] = stop[closing]
    columns = {name: take(spells.columns[name], spell) for name in names}
    if (changes := study_of(data).changes) is not None:
        row = np.full(data.n_subjects, -1)
        row[subject[closing]] = closing
        final = np.flatnonzero(
            changes.time == np.where(row < 0, np.nan, stop[row])[changes.subject]
        )
        for name in columns.keys() & changes.columns.keys():
            given = final[~is_absent(take(changes.columns[name], final))]
            if len(given):
                pick = np.arange(len(spell))
                pick[row[changes.subject[given]]] = len(spell) + np.arange(len(given))
                parts = [columns[name], take(changes.columns[name], given)]
                columns[name] = take(concatenate(parts, name), pick)
    return ClosedSpells(subject, start, stop, np.arange(len(spell))), columns


def _pooled_events(data: EventData, spells: Spells) -> PooledEvents:
    owner, n = _in_data(data, spells)[spells.event_spell], len(spells.event_time)
    kind = np.zeros(n, np.int64)
    if spells.event_type is not None:
        kind = spells.event_type[spells.event_spell]
    size = np.ones(n) if spells.event_size is None else spells.event_size
    if (bad := (size % 1 != 0) | (size < 1)).any():
        raise DataError(
            "The joint model counts events, but some increments are not positive whole numbers: "
            f"{name_ids(data.ids[owner[bad]])}. Build the data without increment=."
        )
    if (size != (1 if spells.event_count is None else spells.event_count)).any():
        warn("The joint model reads an increment of k as k events at one time.", DataWarning)
    order = order_by(owner, data.n_subjects, spells.event_time)
    return PooledEvents(owner, spells.event_time, kind, size).take(order)


def _after_absorption(
    data: EventData, absorbed: Floats, rows: ClosedSpells, states: Mapping[str, Array]
) -> dict[str, Ints]:
    """Those who enter absorbed, and the subjects of the changes after absorption."""
    since, first = absorbed[rows.subject], firsts(rows.subject)
    if (changes := study_of(data).changes) is not None:
        changed = changes.subject[after(changes.time, absorbed[changes.subject])]
    else:
        moved = np.any([np.diff(state, prepend=0) != 0 for state in states.values()], axis=0)
        changed = rows.subject[moved & (rows.start > since)]
    return {"entries": rows.subject[first[rows.start[first] == since[first]]], "changes": changed}


def _refuse_or_count(
    data: EventData, found: Mapping[str, Ints], after_absorption: str, dropped: dict[str, int]
) -> None:
    parts = [f"{what} of {name_ids(data.ids[who])}" for what, who in found.items() if len(who)]
    if parts and after_absorption == "raise":
        raise DataError(
            f"Some records come after absorption: {'; '.join(parts)}. "
            'Pass after_absorption="drop" to leave them out.'
        )
    for what, who in found.items():
        tally(dropped, f"{what} after absorption", len(who))


def _states_after_exit(data: EventData, rows: ClosedSpells, spaces: Mapping[str, Space]) -> Ints:
    """The subjects of the records that give a state after their last row."""
    if (changes := study_of(data).changes) is None:
        return np.empty(0, np.int64)
    end = np.zeros(data.n_subjects)
    closing = rows.start == rows.stop
    end[rows.subject[closing]] = rows.stop[closing]
    given = np.zeros(len(changes.time), np.bool_)
    for name in changes.columns.keys() & {space.column for space in spaces.values()}:
        given |= ~is_absent(changes.columns[name])
    return changes.subject[given & (changes.time > end[changes.subject])]
