"""Spells cut at their events, for models that condition on a subject's past."""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.ordering import after, take
from recurx._data.spells import Spells


@dataclass(frozen=True)
class History:
    """Spells, and what had happened to their subject and event type when each began."""

    spells: Spells
    prior_events: Ints
    """Per spell, N(t-), capped at ``up_to``."""
    last_event: Floats
    """Per spell, the time of the last event at or before its start, or else of first entry."""


def split_at_events(spells: Spells, *, up_to: int | None = None) -> History:
    """Cut each spell at its events, but only while fewer than ``up_to`` have happened."""
    n, owner, time = len(spells.start), spells.event_spell, spells.event_time
    opens = np.ones(n, np.bool_)
    opens[1:] = spells.subject[1:] != spells.subject[:-1]
    if spells.event_type is not None:
        opens[1:] |= spells.event_type[1:] != spells.event_type[:-1]
    # Per spell: its process's first spell, and how many event entries precede either.
    head = np.flatnonzero(opens)[np.cumsum(opens) - 1]
    per_spell = np.bincount(owner, minlength=n)
    earlier = np.cumsum(per_spell) - per_spell
    base = earlier[head]
    running = np.arange(len(time) + 1)
    if spells.event_count is not None:
        running[1:] = np.cumsum(spells.event_count)

    cuts = after(take(spells.stop, owner), time)
    if up_to is not None:
        cuts &= running[:-1] - running[base][owner] < up_to
    cut = np.flatnonzero(cuts)
    event_spell = owner + np.cumsum(cuts) - cuts
    parent = np.repeat(np.arange(n), np.bincount(owner[cut], minlength=n) + 1)
    ended = event_spell[cut]
    start, stop, seen = take(spells.start, parent), take(spells.stop, parent), take(earlier, parent)
    stop[ended] = start[ended + 1] = time[cut]
    seen[ended + 1] = cut + 1
    terminal = take(spells.terminal, parent)
    if terminal is not None:
        terminal[ended] = False

    base = take(base, parent)
    prior = running[seen] - running[base]
    last_event = take(spells.start[head], parent)
    has_past = np.flatnonzero(seen > base)
    last_event[has_past] = time[seen[has_past] - 1]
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
