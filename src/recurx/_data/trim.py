"""Spells with some follow-up left out."""

from dataclasses import replace

import numpy as np

from recurx._core.types import Floats
from recurx._data.messages import tally
from recurx._data.ordering import after, take
from recurx._data.spells import Spells
from recurx._errors import NoRowsError, check_numbers


def until(spells: Spells, tau: float | None) -> Spells:
    """Leave out the events and the exposure after ``tau``."""
    if tau is None:
        return spells
    check_numbers("any", tau=tau)
    return narrowed(spells, spells.start, np.minimum(spells.stop, tau), "after tau")


def narrowed(spells: Spells, start: Floats, stop: Floats, why: str) -> Spells:
    """Each spell within its ``(start, stop]``. What is lost is counted under ``why``."""
    keep, owner, time = after(stop, start), spells.event_spell, spells.event_time
    inside = keep[owner] & after(time, start[owner]) & ~after(time, stop[owner])
    rows, events = np.flatnonzero(keep), np.flatnonzero(inside)
    subject = spells.subject[rows]
    opens = np.diff(subject, prepend=-1) > 0
    dropped, count = dict(spells.dropped), spells.event_count
    tally(dropped, f"events {why}", (~inside if count is None else count[~inside]).sum())
    tally(dropped, f"subjects {why}", len(spells.ids) - opens.sum())
    if not len(rows):
        raise NoRowsError(f"No follow-up is left without that {why}.", dropped)
    terminal = None if spells.terminal is None else spells.terminal & ~after(spells.stop, stop)
    return replace(
        spells,
        ids=spells.ids[subject[opens]],
        subject=np.cumsum(opens) - 1,
        start=start[rows],
        stop=stop[rows],
        columns={name: take(column, rows) for name, column in spells.columns.items()},
        event_spell=(np.cumsum(keep) - 1)[owner[events]],
        event_time=time[events],
        event_size=take(spells.event_size, events),
        event_count=take(count, events),
        event_type=take(spells.event_type, rows),
        terminal=take(terminal, rows),
        dropped=dropped,
    )
