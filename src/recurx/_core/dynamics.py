"""Paths of the joint dynamic model: its law as arrays, and the driver of the simulator.

The processes are numbered 0 to Q - 1 for the event types, Q for the marker and Q + 1 for health. A
model without a marker, or without health, has one state that is never left.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from recurx._core import paths as kernel
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Array, Floats, Ints

_PATHS_PER_TASK = 256
_RECORDS_PER_CALL = 1 << 14


class Law(NamedTuple):
    """The intensities. Every array is C-contiguous, and flags are uint8."""

    shape: Floats
    """(Q,): a type without knots has the cumulative baseline ``(rate * age) ** shape``."""
    rate: Floats
    """(Q,): for a type with knots, the hazard past the last."""
    bounds: Ints
    """(Q + 1,): type q's cumulative baseline joins ``knots`` and ``hazards`` from bound q on."""
    knots: Floats
    hazards: Floats
    youngest: Floats
    """(Q,): with `oldest`, the effective ages at which the baseline is known."""
    oldest: Floats
    resets: Array
    """(Q, Q + 1): whether a type's age restarts at each type of event, and at a change of state."""
    features: Floats
    """(counts, d): the function of a count that enters the linear predictors, from 0 up."""
    count_effect: Floats
    """(Q + 2, Q, d)"""
    marker_effect: Floats
    """(Q + 2, marker states)"""
    health_effect: Floats
    """(Q + 2, health states)"""
    marker_rates: Floats
    """The generator, with zeros on the diagonal."""
    health_rates: Floats
    absorbing: Array
    """(health states,)"""


class Paths(NamedTuple):
    """Where some paths stand. `advance` overwrites all but `speed` and `offset`."""

    time: Floats
    age: Floats
    """(n, Q)"""
    speed: Floats
    """(n, Q): the derivative of the effective age."""
    counts: Ints
    """(n, Q)"""
    marker: Ints
    health: Ints
    offset: Floats
    """(n, Q + 2): the covariates' part of each linear predictor."""
    steps: Ints
    """The events and changes of state simulated so far."""
    outside: Array
    """Whether some age has left the range in which its baseline is known."""

    @classmethod
    def fresh(cls, time: Floats, marker: Ints, health: Ints, offset: Floats) -> "Paths":
        """Paths without a past, at age zero."""
        n, shape = len(time), (len(time), offset.shape[1] - 2)
        past = np.zeros(shape), np.ones(shape), np.zeros(shape, np.int64)
        flags = np.zeros(n, np.int64), np.zeros(n, np.uint8)
        return cls(time.copy(), *past, marker.copy(), health.copy(), offset, *flags)

    def take(self, rows: Ints) -> "Paths":
        return Paths._make(array.take(rows, axis=0) for array in self)


class Explosion(Exception):
    """A path passed the limit on its steps, or an intensity overflowed."""

    def __init__(self, path: int) -> None:
        self.path = path


def advance(
    law: Law,
    paths: Paths,
    until: Floats,
    rng: np.random.Generator,
    max_events: int,
    *,
    record: bool = False,
) -> tuple[Floats, Ints]:
    """Move the paths on to ``until`` or to absorption, exactly, in O(Q) a step.

    ``law.features`` must reach ``max_events`` past the counts that the paths began with. With
    ``record``, returns each step's time and its (path, process, marker after, health after).
    """
    seeds = rng.integers(2**63, size=len(until) // _PATHS_PER_TASK + 1)

    def task(begin: int, end: int) -> tuple[list[Floats], list[Ints]]:
        generator = np.random.PCG64(seeds[begin // _PATHS_PER_TASK])
        fixed = (
            law,
            paths,
            until,
            generator,
            max_events,
            TIME_TOLERANCE,
            np.empty(len(law.rate) + 2),
        )
        times, records = [np.empty(0)], [np.empty((0, 4), np.int64)]
        while begin < end:
            time = np.empty(_RECORDS_PER_CALL) if record else None
            rows = np.empty((_RECORDS_PER_CALL, 4), np.int64) if record else None
            begin, used, exploded = kernel.advance(*fixed, time, rows, begin, end)
            if exploded:
                raise Explosion(begin)
            if time is not None and rows is not None:
                times.append(time[:used].copy())
                records.append(rows[:used].copy())
        return times, records

    times, records = zip(*run_chunks(task, len(until), _PATHS_PER_TASK), strict=True)
    return np.concatenate([*chain(*times)]), np.concatenate([*chain(*records)])
