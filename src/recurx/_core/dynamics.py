"""Paths of the joint dynamic model: its law as arrays, and the driver of the simulator.

The processes are numbered 0 to Q - 1 for the event types, Q for the marker and Q + 1 for health. A
model without a marker, or without health, has one state that is never left.
"""

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from recurx._core import paths as kernel
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Array, Floats, Ints

_PATHS_PER_TASK = 256
_RECORDS_PER_CALL = 1 << 14
_AGE_BINS = 1024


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


class _Guide(NamedTuple):
    """Tables that spare the simulator most of its exponentials and searches."""

    marker_ratio: Floats
    health_ratio: Floats
    bins_per_age: Floats
    """(Q,): each type's ages are cut into equal bins, from its first knot to its last."""
    knots: Ints
    """(Q, bins, 2): the positions of two knots that enclose the bin."""
    hazards: Floats
    """(Q, bins, 2): the cumulative baseline at those."""

    @classmethod
    def of(cls, law: Law) -> "_Guide":
        density, shape = np.zeros(len(law.rate)), (len(law.rate), _AGE_BINS, 2)
        knots, hazards = np.zeros(shape, np.int64), np.zeros(shape)
        for kind, (begin, end) in enumerate(pairwise(law.bounds)):
            if end > begin:
                ages = law.knots[begin:end] - law.knots[begin]
                density[kind] = _AGE_BINS / ages[-1] if ages[-1] > 0 else 0.0
                edges = (ages * density[kind]).searchsorted(np.arange(_AGE_BINS + 1))
                edges[-1] = len(ages)
                around = np.column_stack([edges[:-1] - 1, edges[1:]])
                knots[kind] = begin + around.clip(0, len(ages) - 1)
                hazards[kind] = law.hazards[knots[kind]]
        with np.errstate(over="ignore"):
            ratios = np.exp(law.marker_effect), np.exp(law.health_effect)
        return cls(*ratios, density, knots, hazards)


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
    guide = _Guide.of(law)

    def task(begin: int, end: int) -> tuple[list[Floats], list[Ints]]:
        generator = np.random.PCG64(seeds[begin // _PATHS_PER_TASK])
        scratch = np.empty((2, len(law.rate) + 2))
        fixed = law, guide, paths, until, generator, max_events, TIME_TOLERANCE, scratch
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
