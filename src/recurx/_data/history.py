"""Spells cut at their events, for models that condition on a subject's past."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.ordering import after, group_offsets, search_groups, take
from recurx._data.spells import Spells
from recurx._errors import caution

#: Events that happened during follow-up, and that the data do not hold.
_UNCOUNTED = ("with missing values", "in zero-length rows", "between periods")


@dataclass(frozen=True)
class History:
    """Spells, and what had happened to their subject and event type when each began."""

    spells: Spells
    prior_events: Ints
    """Per spell, N(t-), capped at ``up_to``."""
    last_event: Floats
    """Per spell, the time of the last event at or before its start, or else of first entry."""


def split_at_events(
    spells: Spells, *, up_to: int | None = None, whole: Spells | None = None
) -> History:
    """Cut each spell at its events, but only while fewer than ``up_to`` have happened.

    Where ``spells`` leave some follow-up out, the past is read from the ``whole`` of it.
    """
    n, owner, time = len(spells.start), spells.event_spell, spells.event_time
    running, earlier = _running_count(spells), group_offsets(owner, n)[:-1]
    if whole is None:
        prior, last_event = _past(spells, _first_of_process(spells), earlier)
    else:
        prior, last_event = _past(whole, *_find_in(whole, spells))
    # Per event: N(t) less the running count.
    shift = take(prior - running[earlier], owner)

    cuts = after(take(spells.stop, owner), time)
    if up_to is not None:
        cuts &= running[:-1] + shift < up_to
    cut = np.flatnonzero(cuts)
    event_spell = owner + np.cumsum(cuts) - cuts
    parent = np.repeat(np.arange(n), np.bincount(owner[cut], minlength=n) + 1)
    ended = event_spell[cut]
    start, stop = take(spells.start, parent), take(spells.stop, parent)
    prior, last_event = take(prior, parent), take(last_event, parent)
    stop[ended] = start[ended + 1] = last_event[ended + 1] = time[cut]
    prior[ended + 1] = running[cut + 1] + shift[cut]
    terminal = take(spells.terminal, parent)
    if terminal is not None:
        terminal[ended] = False

    pieces = replace(
        spells,
        subject=take(spells.subject, parent),
        start=start,
        stop=stop,
        columns={name: take(column, parent) for name, column in spells.columns.items()},
        event_spell=event_spell,
        event_type=take(spells.event_type, parent),
        terminal=terminal,
    )
    return History(pieces, prior if up_to is None else np.minimum(prior, up_to), last_event)


def caution_of_lost_events(dropped: Mapping[str, int]) -> None:
    """For a fit that conditions on the past, given what was left out when the data were built."""
    if reasons := [why for why in _UNCOUNTED if f"events {why}" in dropped]:
        caution(
            f"Earlier events are undercounted: events {' and '.join(reasons)} were left out when "
            "the data were built. Later time of those subjects has too low a count, and too long "
            "a gap. Mend those records, or end the subjects' follow-up at them."
        )


def _running_count(spells: Spells) -> Ints:
    """How many events precede each entry of the events, and then how many there are."""
    running = np.arange(len(spells.event_time) + 1)
    if spells.event_count is not None:
        running[1:] = np.cumsum(spells.event_count)
    return running


def _process(spells: Spells, subject: Ints) -> Ints:
    """Per spell, a number for its subject and event type, in ascending order."""
    if spells.event_type is None:
        return subject
    return (
        subject * (len(spells.event_types) or int(spells.event_type.max()) + 1) + spells.event_type
    )


def _first_of_process(spells: Spells) -> Ints:
    """Per spell, the first spell of its subject and event type."""
    opens = np.diff(_process(spells, spells.subject), prepend=-1) > 0
    return np.flatnonzero(opens)[np.cumsum(opens) - 1]


def _find_in(whole: Spells, spells: Spells) -> tuple[Ints, Ints]:
    """Per spell, in ``whole``: its process's first spell, and the first event after its start."""
    known = _process(whole, whole.subject)
    process = _process(spells, whole.ids.get_indexer(spells.ids).astype(np.int64)[spells.subject])
    offsets = group_offsets(known[whole.event_spell], int(known[-1]) + 1)
    following = search_groups(offsets, whole.event_time, process, spells.start)
    inside = np.flatnonzero(following < offsets[process + 1])
    following[inside] += ~after(whole.event_time[following[inside]], spells.start[inside])
    return known.searchsorted(process), following


def _past(spells: Spells, head: Ints, following: Ints) -> tuple[Ints, Floats]:
    """The count, and the last time, of the events from spell ``head`` to event ``following``."""
    base = group_offsets(spells.event_spell, len(spells.start))[head]
    running, last_event = _running_count(spells), spells.start[head]
    has_past = np.flatnonzero(following > base)
    last_event[has_past] = spells.event_time[following[has_past] - 1]
    return running[following] - running[base], last_event
