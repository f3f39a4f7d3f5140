"""The (s, t) plane in tiles, on each of which a form is a polynomial to a stated tolerance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander, chebvander2d

from recurx._core.double_sums import HalfPlane
from recurx._core.types import Floats
from recurx._errors import ConvergenceWarning, caution

#: The orders tried on a tile before it is split. Order 1 is a constant.
ORDERS = (1, 4, 8, 12, 16)
MAX_TILES = 2000
#: An interval of fewer slacks than this is one point, which holds the ties there.
_THIN = 32


class TimePairs(NamedTuple):
    s: Floats
    t: Floats
    lag: Floats

    @classmethod
    def of(cls, s: Floats, t: Floats) -> "TimePairs":
        return cls(s, t, np.abs(t - s))

    @classmethod
    def on_line(cls, s: Floats, difference: Floats | float, slack: float) -> "TimePairs":
        """Points near ``s`` whose computed t - s is ``difference``, or where floating point cannot
        hold that, is always on the same side of it."""
        unit = 2.0 ** np.ceil(np.log2(slack))
        s = np.round(s / unit) * unit
        t = s + difference
        short = np.abs(t - s) < np.abs(difference)
        t = np.where(short, np.nextafter(t, np.copysign(inf, difference)), t)
        return cls(s, t, np.abs(difference) + 0 * s)

    @classmethod
    def spread(cls, box: tuple[float, float, float, float]) -> "TimePairs":
        """Some points all over a box."""
        s0, s1, t0, t1 = box
        s, t = np.repeat(1 + chebpts1(8), 7) / 2, np.tile(1 + chebpts1(7), 8) / 2
        return cls.of(s0 + (s1 - s0) * s, t0 + (t1 - t0) * t)

    @classmethod
    def joined(cls, parts: Sequence["TimePairs"]) -> "TimePairs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Tile(NamedTuple):
    """The pairs with s in (s0, s1], t in (t0, t1] and t - s in (d0, d1]."""

    s0: float
    s1: float
    t0: float
    t1: float
    d0: float = -inf
    d1: float = inf
    order: int = 1

    @property
    def cuts(self) -> list[tuple[HalfPlane, float]]:
        """The band as a sum of half planes, each with a sign."""
        if self.d1 == inf:
            return [(HalfPlane(self.d0), 1.0)]
        if self.d0 == -inf:
            return [(HalfPlane(self.d1, above=False), 1.0)]
        return [(HalfPlane(self.d0), 1.0), (HalfPlane(self.d1), -1.0)]

    @property
    def is_box(self) -> bool:
        """Whether the form is constant on it and the band cuts nothing off."""
        return self.order == 1 and self.d0 == -inf and self.d1 == inf

    @property
    def area(self) -> float:
        """An upper bound."""
        width, height = self.s1 - self.s0, self.t1 - self.t0
        return min(width * height, min(width, height) * (self.d1 - self.d0))

    def within(self, other: "Tile", slack: float) -> "Tile | None":
        """The part that lies in ``other``, in a box no larger than it needs; None if empty."""
        s0, t0, d0 = map(max, self[0:6:2], other[0:6:2])
        s1, t1, d1 = map(min, self[1:6:2], other[1:6:2])
        if s0 >= s1 or t0 >= t1 or d0 >= d1 or t1 - s0 <= d0 or t0 - s1 >= d1:
            return None
        s0, s1 = max(s0, t0 - d1 - slack), min(s1, t1 - d0 + slack)
        t0, t1 = max(t0, s0 + d0 - slack), min(t1, s1 + d1 + slack)
        d0, d1 = (d0 if d0 > t0 - s1 else -inf), (d1 if d1 < t1 - s0 else inf)
        return Tile(s0, s1, t0, t1, d0, d1, self.order)

    def split(self, slack: float) -> Iterator["Tile"]:
        """Halve the box's long sides."""
        longest = max(self.s1 - self.s0, self.t1 - self.t0)
        s_edges, t_edges = (
            (low, (low + high) / 2, high) if high - low > longest / 2 else (low, high)
            for low, high in (self[0:2], self[2:4])
        )
        for s, t in product(pairwise(s_edges), pairwise(t_edges)):
            if part := self._replace(order=ORDERS[2]).within(Tile(*s, *t), slack):
                yield part


class Rule(NamedTuple):
    """Points in a tile, and the map ``left @ right`` from values there to coefficients.

    On a cut tile the map is ill-conditioned. Applied one factor at a time, its rounding errors fall
    on polynomials that vanish in the tile; multiplied out, they would not.
    """

    nodes: TimePairs
    left: Floats
    right: Floats

    def coefficients(self, values: Floats) -> Floats:
        """(order^2, k), from values of shape (nodes, k)."""
        return self.left @ (self.right @ values)

    def weights(self, moments: Floats) -> Floats:
        """(k, nodes): the masses at the nodes that have the moments, of shape (k, order^2)."""
        return (moments @ self.left) @ self.right


@dataclass(frozen=True)
class Tiling:
    tiles: list[Tile]
    slack: float
    exact: dict[str, Floats]
    """For s, t and (under "lag") t - s, the values at which ties may matter."""
    lag_only: bool
    """Whether the form depends on time through the lag alone, which takes fewer nodes."""
    error: float = 0.0
    """The relative error of the polynomials, averaged over the plane."""

    @classmethod
    def plain(cls, plane: Tile, slack: float) -> "Tiling":
        """One tile, for a form that does not depend on time."""
        return cls(
            [plane], slack, {name: np.empty(0) for name in TimePairs._fields}, lag_only=False
        )

    def warn_if_coarse(self, tolerance: float) -> None:
        """Say so where a tolerance was not met."""
        if not self.error <= 10 * tolerance:
            caution(
                f"The integrals reached a relative error of {self.error:.1g}, not {tolerance:g}: "
                "the integrand is not smooth between breaks in s, t and lag. See the option "
                "breaks.",
                ConvergenceWarning,
            )

    def rule(self, tile: Tile) -> Rule:
        x, y, *factors = _unit_rule(tile.order, *_unit_shape(tile), self.lag_only)
        return Rule(self._place(tile, x, y), *factors)

    def refined(self, values: Callable[[TimePairs], Floats], tolerance: float) -> "Tiling":
        """Raise orders and split tiles until polynomials match ``values``, which has a row per
        point and a column per function, at other points than their nodes."""
        done: list[tuple[Tile, float]] = []
        waiting, size = self.tiles, None
        whole = sum(tile.area for tile in waiting)
        while waiting:
            rules = [self.rule(tile) for tile in waiting]
            checks = [_unit_checks(tile.order, *_unit_shape(tile)) for tile in waiting]
            points = [rule.nodes for rule in rules]
            points += [self._place(tile, *at[:2]) for tile, at in zip(waiting, checks, strict=True)]
            parts = np.split(
                values(TimePairs.joined(points)), np.cumsum([len(p.s) for p in points])
            )
            known, truth = parts[: len(rules)], parts[len(rules) : -1]
            # A line has no area, but with tied times it holds pairs.
            shares = np.array([1e-3 if self.is_thin(at) else at.area / whole for at in waiting])
            if size is None:
                size = np.maximum(shares @ [np.abs(part).mean(axis=0) for part in truth], 1e-300)
            failed: list[tuple[Tile, float]] = []
            for j, tile in enumerate(waiting):
                fitted = checks[j][2] @ rules[j].coefficients(known[j])
                scale = np.maximum(size, np.abs(truth[j]).mean(axis=0) * shares[j])
                error = float((np.abs(fitted - truth[j]).mean(axis=0) / scale).max()) * shares[j]
                # Small tiles may err by more, as they must along a line where the form is rough.
                allowed = tolerance * max(shares[j], np.sqrt(shares[j]) / 8)
                (failed if error > allowed else done).append((tile, error))
            waiting = [part for tile, _ in failed for part in self._finer(tile)]
            if len(done) + len(waiting) > max(MAX_TILES, len(done) + len(failed)):
                done, waiting = done + failed, []
        total = sum(error for _, error in done)
        return Tiling([tile for tile, _ in done], self.slack, self.exact, self.lag_only, total)

    def within(self, window: Tile) -> list[Tile]:
        return [part for tile in self.tiles if (part := tile.within(window, self.slack))]

    def is_thin(self, tile: Tile) -> bool:
        return min(tile.s1 - tile.s0, tile.t1 - tile.t0, tile.d1 - tile.d0) < _THIN * self.slack

    def _finer(self, tile: Tile) -> list[Tile]:
        if tile.order < ORDERS[-1]:
            return [tile._replace(order=ORDERS[ORDERS.index(tile.order) + 1])]
        return list(tile.split(self.slack))

    def _place(self, tile: Tile, x: Floats, y: Floats) -> TimePairs:
        """From the unit square to the tile. A point on a break is put exactly there."""
        s = (tile.s0 + tile.s1) / 2 + (tile.s1 - tile.s0) / 2 * x
        t = (tile.t0 + tile.t1) / 2 + (tile.t1 - tile.t0) / 2 * y
        if not self.is_thin(tile):
            return TimePairs.of(s, t)

        def line(name: str, low: float, high: float) -> float | None:
            near = (at for at in self.exact[name] if max(high - at, at - low) < _THIN * self.slack)
            return next(near, None)

        band = max(tile.d0, tile.t0 - tile.s1), min(tile.d1, tile.t1 - tile.s0)
        at_s, at_t, at_lag = line("s", *tile[0:2]), line("t", *tile[2:4]), line("lag", *band)
        times = TimePairs.of(s, t) if at_lag is None else TimePairs.on_line(s, at_lag, self.slack)
        for values, at in ((times.s, at_s), (times.t, at_t)):
            values[:] = values if at is None else at
        return times


def _unit_shape(tile: Tile) -> tuple[float, float, float]:
    """On the square [-1, 1]^2 the band is ``low < (1 - a) y - a x <= high``: a, low and high."""
    width, height = tile.s1 - tile.s0, tile.t1 - tile.t0
    centre, reach = (tile.t0 - tile.s0 + tile.t1 - tile.s1) / 2, (width + height) / 2
    # Rounding lets tiles of one shape share their rule.
    low, high = (round(min(max((edge - centre) / reach, -1.0), 1.0), 10) for edge in tile[4:6])
    return min(max(round(width / (width + height), 10), 1e-15), 1 - 1e-15), low, high


def _unit_points(n: int, a: float, low: float, high: float, along: int) -> tuple[Floats, Floats]:
    """Chebyshev points: of the square if the band covers it, else on n lines of equal lag."""
    if (low, high, along) == (-1, 1, n):
        return np.repeat(chebpts1(n), n), np.tile(chebpts1(n), n)
    if a > 0.5:  # swap the axes, so as never to divide by a short side
        y, x = _unit_points(n, 1 - a, -high, -low, along)
        return x[::-1], y[::-1]
    lag = (low + high) / 2 + (high - low) / 2 * chebpts1(n)[:, None]
    first, last = np.maximum((a - 1 - lag) / a, -1), np.minimum((1 - a - lag) / a, 1)
    x = (first + last) / 2 + (last - first) / 2 * chebpts1(along)
    return x.ravel(), ((lag + a * x) / (1 - a)).ravel()


@lru_cache(maxsize=256)
def _unit_rule(
    m: int, a: float, low: float, high: float, lag_only: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Least squares inside the band, so that a form is never evaluated beyond a break."""
    n = m if m == 1 or (low, high) == (-1, 1) else m + 4
    x, y = _unit_points(n, a, low, high, n)
    u, size, v = np.linalg.svd(chebvander2d(x, y, [m - 1, m - 1]), full_matrices=False)
    kept = size > 1e-12 * size[0]
    left, right = v[kept].T / size[kept], u[:, kept].T
    if lag_only and m > 1 and high - low > 1e-9:
        lag = (2 * ((1 - a) * y - a * x) - low - high) / (high - low)
        right = right @ (chebvander(lag, m - 1) @ np.linalg.inv(chebvander(chebpts1(m), m - 1)))
        x, y = _unit_points(m, a, low, high, 1)
    return x, y, left, right


@lru_cache(maxsize=256)
def _unit_checks(m: int, a: float, low: float, high: float) -> tuple[Floats, Floats, Floats]:
    n = max(m + 3, 8)
    x, y = _unit_points(n, a, low, high, n)
    return x, y, np.asarray(chebvander2d(x, y, [m - 1, m - 1]), np.float64)


def tiles_between(plane: Tile, edges: dict[str, list[float]], slack: float) -> list[Tile]:
    """The plane cut at some values of s, of t and of t - s."""
    s, t, d = (pairwise([-inf, *sorted(set(edges[name])), inf]) for name in TimePairs._fields)
    windows = (Tile(*each[0], *each[1], *each[2]) for each in product(s, t, d))
    return [tile for window in windows if (tile := plane.within(window, slack))]
