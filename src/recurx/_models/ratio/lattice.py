"""The times at which rounded events can be recorded.

A subject's expected pairs at one time are a product of two masses, so a margin's whole measure must
lie where its events can. The points are the event times themselves, with the gaps filled, since
calendar months, or days written as years to three decimals, are not evenly spaced.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from recurx._core.types import TIME_TOLERANCE, Bools, Floats, Ints
from recurx._errors import DataError, check_numbers

Resolution = float | str | None

#: A lattice of more points than this is as good as continuous.
MAX_POINTS = 200_000
#: Within this share of a unit, a difference is the noise of floating point, single precision too.
_NOISE = 1e-3
#: With so many events at a typical event's time, hardly a point is empty.
_CROWD = 5
#: The share of the events, and of the gaps between them, that must fit.
_MOST = 0.8


@dataclass(frozen=True)
class Lattice:
    points: Floats
    """Increasing, and reaching beyond follow-up at both ends."""
    unit: float
    noise: float
    """A time this close to a point is that point."""

    def nearest(self, times: Floats) -> Ints:
        return ((self.points[1:] + self.points[:-1]) / 2).searchsorted(times)

    def holds(self, times: Floats) -> Bools:
        return np.abs(self.points[self.nearest(times)] - times) <= self.noise

    def snap(self, times: Floats) -> Floats:
        """The times without their noise."""
        point = self.points[self.nearest(times)]
        return np.where(np.abs(point - times) <= self.noise, point, times)

    def snap_lags(self, lags: Floats) -> Floats:
        """Differences of times without their noise."""
        whole = np.rint(lags / self.unit) * self.unit
        return np.where(np.abs(whole - lags) <= self.noise, whole, lags)

    def widths(self, times: Floats) -> Floats:
        """The length of time that each stands for: 0 between the points."""
        width = np.diff(self.points, prepend=self.points[0])
        return width[self.nearest(times)] * self.holds(times)


def find_lattices(
    events: Sequence[Floats], span: tuple[float, float], resolution: Resolution
) -> list[Lattice | None]:
    """Each margin's lattice. They share one, unless one margin is plainly the coarser."""
    if resolution is None:
        return [None] * len(events)
    if resolution != "auto":
        if isinstance(resolution, str):
            raise ValueError(f'resolution must be "auto", a number or None; got {resolution!r}.')
        check_numbers("positive", resolution=resolution)
        return [_declared(np.concatenate(events), span, float(resolution))] * len(events)
    if not any(map(_has_ties, events)):
        return [None] * len(events)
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
    times, count, noise = _distinct(events)
    if len(times) < 2:
        return None
    if (typical := _typical(count)) < _CROWD:
        gaps = np.diff(times)
        unit = float(gaps.sum() / np.rint(gaps / gaps.min()).sum())
        exact = (np.abs(gaps / unit - np.rint(gaps / unit)) < _NOISE).all()
        return _through(times, unit, span, noise) if exact else None
    # Rare times may be strays, such as events moved to an exit or past another of the same day.
    for least in (max(typical / 20, 2), 2):
        anchors = times[count >= least]
        if len(gaps := np.diff(anchors)) == 0:
            continue
        unit = float(np.quantile(gaps, 0.5, method="lower"))
        unit = float(gaps[np.abs(gaps / unit - 1) < 0.4].mean())
        if (np.abs(gaps / unit - np.maximum(np.rint(gaps / unit), 1)) < 0.3).mean() < _MOST:
            continue
        lattice = _through(anchors, unit, span, noise)
        if lattice and not lattice.holds(times).all():
            lattice = _through(_with_rare(lattice, anchors, times), unit, span, noise)
        if lattice and count[lattice.holds(times)].sum() >= _MOST * count.sum():
            return lattice
    return None


def _with_rare(lattice: Lattice, anchors: Floats, times: Floats) -> Floats:
    """The anchors, and for each point that was only filled in, the nearest time if one is near."""
    place = lattice.nearest(times)
    distance = np.abs(lattice.points[place] - times)
    near = (distance < 0.15 * lattice.unit) & ~np.isin(place, lattice.nearest(anchors))
    order = np.flatnonzero(near)[np.argsort(distance[near], kind="stable")]
    rare = times[order[np.unique(place[order], return_index=True)[1]]]
    return np.union1d(anchors, rare) if len(rare) and not _is_even(lattice) else anchors


def _is_even(lattice: Lattice) -> bool:
    return bool((np.abs(np.diff(lattice.points) / lattice.unit - 1) < _NOISE).mean() >= _MOST)


def _through(
    anchors: Floats, unit: float, span: tuple[float, float], noise: float
) -> Lattice | None:
    """The lattice with these points, and others about a unit apart between and beyond them."""
    if span[1] - span[0] > MAX_POINTS * unit:
        return None
    place = np.append(0, np.maximum(np.rint(np.diff(anchors) / unit), 1).cumsum())
    slack = 2 * TIME_TOLERANCE * max(map(abs, span))
    if len(anchors) > 1:
        step = float((anchors[-1] - anchors[0]) / place[-1])
        even = anchors[0] + step * place
        if (error := float(np.abs(even - anchors).max())) < _NOISE * step:
            unit = step
            if error > slack / 4:
                anchors, noise = even, noise + 4 * error
    before = np.arange(ceil((anchors[0] - span[0]) / unit) + 2, 0, -1)
    beyond = np.arange(1, ceil((span[1] - anchors[-1]) / unit) + 3)
    inner = np.interp(np.arange(place[-1] + 1), place, anchors)
    points = np.concatenate([anchors[0] - unit * before, inner, anchors[-1] + unit * beyond])
    return Lattice(points, unit, 2 * (noise + slack))


def _declared(events: Floats, span: tuple[float, float], unit: float) -> Lattice | None:
    times, count, _ = _distinct(events)
    steps = (times - times[count.argmax()]) / unit
    near = np.abs(steps - np.rint(steps)) < 0.15
    if count[near].sum() < _MOST * count.sum():
        raise DataError(
            f"resolution is {unit:g}, but only {count[near].sum() / count.sum():.0%} of the events "
            "are whole units apart. Give the unit that the event times are rounded to."
        )
    order = np.flatnonzero(near)[np.argsort(-count[near], kind="stable")]
    anchors = times[order[np.unique(np.rint(steps[order]), return_index=True)[1]]]
    return _through(anchors, unit, span, _distinct(events)[2])
