"""Paths of the joint dynamic model: its law as arrays, and the driver of the simulator.

The processes are numbered 0 to Q - 1 for the event types, Q for the marker and Q + 1 for health. A
model without a marker, or without health, has one state that is never left.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recurx._core import paths as kernel
from recurx._core.threads import checkpoint, run_chunks, thread_count
from recurx._core.types import TIME_TOLERANCE, Array, Floats, Ints

_PATHS_PER_STREAM, _STREAMS_PER_TASK = 256, 256
_STEPS_PER_CALL = 1 << 16
_AGE_BINS = 2048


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
    """Tables that spare the simulator most of its searches."""

    marker_exit: Floats
    health_exit: Floats
    bin_scale: Floats
    """(Q, 2), for ages and for hazards: a bin is the root of this times the distance covered."""
    knots: Ints
    """(Q, 2, bins + 1): the position of the last knot before each bin, or else of the first."""
    hazards: Floats
    """(Q, bins, 2): bounds on the cumulative baseline in each bin of age."""

    @classmethod
    def of(cls, law: Law) -> "_Guide":
        n, edges = len(law.rate), np.arange(_AGE_BINS)
        scale, hazards = np.zeros((n, 2)), np.zeros((n, _AGE_BINS, 2))
        knots = np.zeros((n, 2, _AGE_BINS + 1), np.int64)
        for kind, (begin, end) in enumerate(pairwise(law.bounds)):
            if end == begin:
                continue
            for axis, values in enumerate((law.knots, law.hazards)):
                distance = values[begin:end] - values[begin]
                scale[kind, axis] = _AGE_BINS**2 / distance[-1] if distance[-1] > 1e-300 else 0.0
                before = np.sqrt(distance * scale[kind, axis]).searchsorted(edges) - 1
                knots[kind, axis] = np.append(begin + before.clip(0), end - 1)
            hazards[kind, :, 0] = law.hazards[knots[kind, 0, :-1]]
            hazards[kind, :, 1] = law.hazards[np.minimum(knots[kind, 0, 1:] + 1, end - 1)]
        return cls(law.marker_rates.sum(1), law.health_rates.sum(1), scale, knots, hazards)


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
    """Move the paths on to ``until`` or to absorption, exactly.

    ``law.features`` must reach ``max_events`` past the counts that the paths began with. With
    ``record``, returns each step's time and its (path, process, marker after, health after).
    """
    seeds = rng.integers(2**63, size=len(until) // _PATHS_PER_STREAM + 1)
    fixed = law, _Guide.of(law), paths, until, max_events, TIME_TOLERANCE

    def task(begin: int, end: int) -> tuple[Floats, Ints, int]:
        streams, exploded = _streams(seeds, begin, end, len(until)), -1
        scratch = np.zeros(kernel.scratch_size(*law.count_effect.shape[1:]))
        times, records = [np.empty(0)], [np.empty((0, 4), np.int64)]
        while (streams[:, 0] < streams[:, 1]).any():
            checkpoint()
            time = np.empty(_STEPS_PER_CALL) if record else None
            rows = np.empty((_STEPS_PER_CALL, 4), np.int64) if record else None
            used, path = kernel.advance(*fixed, scratch, streams, _STEPS_PER_CALL, time, rows)
            exploded = exploded if path < 0 else path
            if time is not None and rows is not None:
                times.append(time[:used].copy())
                records.append(rows[:used].copy())
        time, rows = np.concatenate(times), np.concatenate(records)
        order = rows[:, 0].astype(np.uint16).argsort(kind="stable")
        return time[order], rows.take(order, axis=0), exploded

    # No path depends on how the streams are shared out. A task's paths differ in their low 16 bits.
    share = min(1 << (len(seeds) // thread_count() - 1).bit_length(), _STREAMS_PER_TASK)
    times, records, exploded = zip(*run_chunks(task, len(seeds), share), strict=True)
    if max(exploded) >= 0:
        raise Explosion(next(path for path in exploded if path >= 0))
    return np.concatenate(times), np.concatenate(records)


def _streams(seeds: Ints, begin: int, end: int, n_paths: int) -> Ints:
    """For the seeds ``begin:end``, rows laid out as ``rx_stream`` in ``simd/paths.h``."""
    rows = []
    for k in range(begin, end):
        own, first = np.random.PCG64(seeds[k]).state["state"], k * _PATHS_PER_STREAM
        words = (word for name in ("state", "inc") for word in divmod(own[name], 1 << 64)[::-1])
        rows.append([first, min(first + _PATHS_PER_STREAM, n_paths), *words])
    return np.array(rows, np.uint64).view(np.int64)
