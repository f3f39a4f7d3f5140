"""The times at which rounded events can be recorded.

A subject's expected pairs at one time are a product of two masses, so a margin's whole measure must
lie where its events can. The points are the event times themselves, with the gaps filled, since
calendar months, or days written as years to three decimals, are not evenly spaced.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from recurx._core.grid import Grid
from recurx._core.types import TIME_TOLERANCE, Bools, Floats, Ints
from recurx._data.resolution import find_resolution
from recurx._errors import DataError, check_numbers

Resolution = float | str | None

#: A lattice of more points than this is as good as continuous.
MAX_POINTS = 200_000
#: Within this share of a unit, a difference is the noise of floating point, single precision too.
_NOISE = 1e-3
#: With so many events at a typical event's time, hardly a point is empty.
_CROWD = 5
#: The share of the events that must lie on a lattice.
_MOST = 0.8


@dataclass(frozen=True)
class Lattice:
    points: Floats
    """Increasing, and reaching beyond follow-up at both ends."""
    unit: float
    noise: float
    """A time this close to a point is that point."""

    def nearest(self, times: Floats) -> Ints:
        borders = self._borders
        if len(times) <= len(borders):
            return borders.times.searchsorted(times)
        return borders.at_or_after(np.ascontiguousarray(times))

    @cached_property
    def _borders(self) -> Grid:
        return Grid([(self.points[1:] + self.points[:-1]) / 2], [None])

    def holds(self, times: Floats) -> Bools:
        return np.abs(self.points[self.nearest(times)] - times) <= self.noise

    def snap(self, times: Floats) -> Floats:
        """The times without their noise."""
        point = self.points[self.nearest(times)]
        return np.where(np.abs(point - times) <= self.noise, point, times)

    def threshold(self, values: Floats, *, lags: bool) -> Floats:
        """Times, or differences of times, that were computed to fall on the lattice, put there."""
        whole = (
            np.rint(values / self.unit) * self.unit if lags else self.points[self.nearest(values)]
        )
        return np.where(np.abs(whole - values) <= self.noise + 1e-7 * self.unit, whole, values)

    def widths(self, times: Floats) -> Floats:
        """The length of time that each stands for: 0 between the points."""
        width = np.diff(self.points, prepend=self.points[0])
        return width[self.nearest(times)] * self.holds(times)


def find_lattices(
    events: Sequence[Floats], span: tuple[float, float], resolution: Resolution
) -> list[Lattice | None]:
    """Each margin's lattice. They share one, unless one margin is plainly the coarser."""
    if resolution is None or (resolution == "auto" and not any(map(_has_ties, events))):
        return [None] * len(events)
    if resolution != "auto":
        if isinstance(resolution, str):
            raise ValueError(f'resolution must be "auto", a number or None; got {resolution!r}.')
        check_numbers("positive", resolution=resolution)
        if (declared := _with_unit(np.concatenate(events), float(resolution), span)) is None:
            raise DataError(
                f"resolution is {resolution:g}, but the event times are not whole such units "
                f"apart, or follow-up holds more than {MAX_POINTS:,} of them."
            )
        return [declared] * len(events)
    shared = _find(np.concatenate(events), span)
    own = [_find(each, span) if len(events) > 1 and is_crowded(each) else None for each in events]
    found = [
        each if each and (shared is None or abs(each.unit / shared.unit - 1) > 0.25) else shared
        for each in own
    ]
    return [
        each if each and each.holds(times).mean() >= _MOST else None
        for each, times in zip(found, events, strict=True)
    ]


def is_crowded(times: Floats) -> bool:
    """Whether most events share their time with several others."""
    return _has_ties(times) and _typical(_distinct(times)[1]) >= _CROWD


def _has_ties(times: Floats) -> bool:
    """A few thousand events on any lattice have ties, so continuous times need no full sort."""
    return bool((_distinct(times[:: len(times) // 10_000 + 1])[1] > 1).any())


def _distinct(times: Floats) -> tuple[Floats, Ints, float]:
    """The distinct times, their counts, and how far apart the copies of one lie."""
    times = np.sort(times)
    close = 1e-10 * (times[-1] - times[0]) + TIME_TOLERANCE * np.abs(times[[0, -1]]).max()
    first = np.flatnonzero(np.diff(times, prepend=-np.inf) > close)
    count = np.diff(first, append=len(times))
    return times[first + count // 2], count, float((times[first + count - 1] - times[first]).max())


def _typical(count: Ints) -> int:
    """The median, over events, of the number at the event's time."""
    count = np.sort(count)
    return int(count[count.cumsum().searchsorted(count.sum() / 2)])


def _find(events: Floats, span: tuple[float, float]) -> Lattice | None:
    times, count, _ = _distinct(events)
    if len(times) < 2:
        return None
    # Rare times may be strays, such as events that were moved back to an exit.
    common = count > _typical(count) / 10
    unit = find_resolution(np.repeat(times[common], count[common]))
    if unit is None and _typical(count) >= _CROWD and common.sum() > 1:
        unit = float(np.quantile(np.diff(times[common]), 0.5, method="lower"))
    if unit is not None and (lattice := _with_unit(events, unit, span)):
        return lattice
    # Even where ties are too few to show a unit, the pairs at lag 0 need one.
    gaps = np.diff(times)
    unit = float(gaps.sum() / np.rint(gaps / gaps.min()).sum())
    exact = (np.abs(gaps / unit - np.rint(gaps / unit)) < _NOISE).all()
    return _with_unit(events, unit, span) if exact else None


def _with_unit(events: Floats, unit: float, span: tuple[float, float]) -> Lattice | None:
    """Near each multiple of the unit the commonest time, or failing that a point filled in."""
    if span[1] - span[0] > MAX_POINTS * unit:
        return None
    times, count, noise = _distinct(events)
    steps = (times - times[count.argmax()]) / unit
    miss = np.abs(steps - np.rint(steps))
    # A lone time may be near a point by chance: the tied ones show how large the noise is.
    near = miss < 1e-6 + 10 * miss[(miss < _NOISE) & (count > 1)].max(initial=0)
    if count[near].sum() < _MOST * count.sum():
        steps -= np.angle(count @ np.exp(2j * np.pi * steps)) / (2 * np.pi)
        near = np.abs(steps - np.rint(steps)) < 0.25
    if count[near].sum() < _MOST * count.sum():
        return None
    order = np.flatnonzero(near)[np.argsort(-count[near], kind="stable")]
    place, first = np.unique(np.rint(steps[order]), return_index=True)
    anchors, count, place = times[order[first]], count[order[first]], place - place[0]

    slack = 2 * TIME_TOLERANCE * max(map(abs, span))
    if len(anchors) > 1:
        step = float((anchors[-1] - anchors[0]) / place[-1])
        even = anchors[0] + step * place
        if (error := float(np.abs(even - anchors).max())) < _NOISE * step:
            unit = step
            if error > slack / 4:
                anchors, noise = even, noise + 4 * error
    # An empty point between two crowded ones, such as a Sunday, is no time of recording.
    closed = (np.minimum(count[1:], count[:-1]) >= 2 * _CROWD) & (np.diff(place) <= 3)
    place = np.append(0, np.where(closed, 1, np.diff(place)).cumsum())
    before = np.arange(ceil((anchors[0] - span[0]) / unit) + 2, 0, -1)
    beyond = np.arange(1, ceil((span[1] - anchors[-1]) / unit) + 3)
    inner = np.interp(np.arange(place[-1] + 1), place, anchors)
    points = np.concatenate([anchors[0] - unit * before, inner, anchors[-1] + unit * beyond])
    return Lattice(points, unit, 2 * (noise + slack))
