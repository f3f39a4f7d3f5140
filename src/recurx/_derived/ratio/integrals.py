"""The double integrals of Chen's (2019) equation 2.3 over tiles, with their influence.

The observed measure is dN1(s) dN2(t), and the expected one Y1 dmu1(s) Y2 dmu2(t). Jumps are summed
exactly. On continuous times the drift of an additive margin is taken at the midpoints of short
steps, which is exact for a form that is constant on the tile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np

from recurx._core import double_sums
from recurx._core.double_sums import Axis, Events, HalfPlane
from recurx._core.sums import add_by_group, group_sums
from recurx._core.threads import run, run_chunks, thread_count
from recurx._core.types import Floats, Ints
from recurx._derived.ratio.boxes import Boxes
from recurx._derived.ratio.margins import FittedMargin, Gradient
from recurx._derived.ratio.pairs import Group, Pairs
from recurx._derived.ratio.tiles import Tile

INTEGRATION_TOL = 1e-7
#: Gauss's two points, as fractions of a step from its middle.
_GAUSS = np.array([-0.5, 0.5]) / np.sqrt(3)


class Points(NamedTuple):
    """A stratum's measure on one side of a tile, as masses at points."""

    axes: list[Axis]
    """One per loading."""
    cells: slice
    cell: Ints | None = None
    """Per point, its place in `cells`; None where the points are those cells' times."""
    width: Floats | None = None
    """Per point, the length of time that it stands for; 0 at a jump."""

    def add_to(self, gradient: Gradient, by_mass: Floats) -> None:
        """From derivatives in the baseline's masses to those in its jumps and its drift."""
        rows = gradient.rows(self.cells)
        if self.cell is None or self.width is None or gradient.drift is None:
            gradient.jump[rows] += by_mass
        else:
            is_jump = (self.width == 0).astype(np.float64)
            add_by_group(gradient.jump[rows], self.cell, by_mass, weight=is_jump)
            add_by_group(gradient.drift[rows], self.cell, by_mass, weight=self.width)


class Share(NamedTuple):
    """What one half plane of one tile adds for one group."""

    group: Group
    totals: list[tuple[Floats, Floats]]
    """For each two loadings, the rectangles' weights and their integrals, (rectangles, q)."""
    points: list[Points]
    by_mass: list[Floats]
    by_beta: list[Floats]


@dataclass(frozen=True)
class Integrals:
    pairs: Pairs
    tolerance: float

    def moments(self, tiles: Sequence[Tile]) -> list[tuple[Floats, Floats]]:
        """Per tile, the observed and expected integrals of the basis: (patterns, order^2) each."""
        pairs = self.pairs

        def integrate(task: tuple[Tile, bool]) -> Floats:
            tile, expected = task
            return self._expected_moments(tile) if expected else self.observed(tile)

        if not all(tile.is_box for tile in tiles):
            for group in pairs.groups:
                _ = group.ends  # sorted here, once, before the threads ask for them
        found = run(integrate, list(product(tiles, (True, False))))
        found = [each.reshape(pairs.n_patterns, -1) for each in found]
        for boxes in Boxes.among(pairs, tiles):
            boxes.add_expected(found[::2])
        return list(zip(found[1::2], found[::2], strict=True))

    def observed(self, tile: Tile) -> Floats:
        """(patterns, order, order): the sums of the basis over the event pairs in a tile."""
        pairs, own = self.pairs, (*self._events(tile), (tile.d0, tile.d1), tile.order)
        return double_sums.pair_moments(*own, pairs.pattern, pairs.weight, pairs.n_patterns)

    def scores(
        self, tiles: Sequence[Tile], observed: Sequence[Floats], expected: Sequence[Floats]
    ) -> Floats:
        """(clusters, q): the derivative in each cluster's log weight of the integral of one
        polynomial against the observed measure less that of another against the expected.

        It is W_k of Chen's theorems 3.4 and 4.4: the cluster's own term, and what it adds through
        each margin. The coefficients, one array per tile, have the shape (patterns, m, q, m).
        """
        pairs, q = self.pairs, observed[0].shape[2]
        own = np.zeros((len(pairs.weight), q))
        for tile, coef in zip(tiles, observed, strict=True):
            band = tile.d0, tile.d1
            double_sums.add_pair_totals(own, *self._events(tile), band, coef, pairs.pattern)
        scores = group_sums(pairs.cluster, len(pairs.clusters), own, weight=pairs.weight)
        boxes = np.array([tile[:4] for tile in tiles])
        gradients = [
            Gradient(margin, margin.cells_between(boxes[:, j].min(), boxes[:, j + 1].max()), q)
            for j, margin in zip((0, 2), pairs.margins, strict=True)
        ]
        for batch in Boxes.among(pairs, tiles):
            batch.add_derivatives(expected, scores, gradients)
        tasks = [
            (tile, group, half, coef if sign > 0 else -coef)
            for tile, coef in zip(tiles, expected, strict=True)
            if not tile.is_box
            for group in pairs.groups
            for half, sign in tile.cuts
        ]
        for begin in range(0, len(tasks), thread_count()):
            for share in run(lambda task: self._share(*task), tasks[begin:][: thread_count()]):
                for weight, integral in share.totals:
                    add_by_group(scores, share.group.cluster, integral, weight=weight, sign=-1.0)
                for j, gradient in enumerate(gradients):
                    share.points[j].add_to(gradient, share.by_mass[j])
                    gradient.beta += share.by_beta[j]
        return pairs.less_first_stage(scores, gradients)

    def _events(self, tile: Tile) -> tuple[Events, Events]:
        s, t = self.pairs.events
        return s._replace(low=tile.s0, high=tile.s1), t._replace(low=tile.t0, high=tile.t1)

    def _expected_moments(self, tile: Tile) -> Floats:
        """Zeros for a box, which needs no sweep."""
        n_patterns = self.pairs.n_patterns
        total = np.zeros((n_patterns, tile.order, tile.order))
        for group, (half, sign) in product(self.pairs.groups, [] if tile.is_box else tile.cuts):
            s, t = self._points(tile, group, half.shift)
            for (j, k), weight in self.pairs.products(group):
                total += sign * double_sums.moments(
                    s.axes[j], t.axes[k], half, tile.order, group.pattern, weight, n_patterns
                )
        return total

    def _share(self, tile: Tile, group: Group, half: HalfPlane, coef: Floats) -> Share:
        points, q = self._points(tile, group, half.shift), coef.shape[2]
        totals = []
        by_mass = [np.zeros((len(each.axes[0].time), q)) for each in points]
        by_beta = [np.zeros((margin.design.shape[1], q)) for margin in self.pairs.margins]
        for parts, weight in self.pairs.products(group):
            axes = points[0].axes[parts[0]], points[1].axes[parts[1]]
            # Only the baselines' masses are estimated; those of dt are not.
            wanted = None if parts[0] else by_mass[0], None if parts[1] else by_mass[1]
            integral = double_sums.totals(*axes, half, coef, group.pattern, weight, wanted)
            totals.append((weight, integral))
            for side, total in enumerate(by_beta):
                total += self.pairs.by_beta(group, slice(None), parts, integral, side)
        return Share(group, totals, points, by_mass, by_beta)

    def _points(self, tile: Tile, group: Group, shift: float) -> list[Points]:
        margins, sides = self.pairs.margins, (tile[0:2], tile[2:4])
        cells = [margins[j].cells_between(*sides[j], group.strata[j]) for j in (0, 1)]
        knots = [margins[j].grid.times[cells[j]] for j in (0, 1)]
        if any(margin.drift is not None for margin in margins):
            knots = [self._knots(tile, j, knots[j], group.ends[j].time) for j in (0, 1)]
            # The line must pass through corners of the steps, and no step may hide a jump.
            if shift > -inf:
                shared = np.sort(np.concatenate([knots[0] + shift, knots[1]]), kind="stable")
                knots = [shared - shift, shared]
        # Where both drift, half of a step in s comes before the middle of the same step in t.
        staggered = shift > -inf and margins[1].drift is not None
        return [
            _masses(margins[j], cells[j], sides[j], group.ends[j], knots[j], staggered and j == 0)
            for j in (0, 1)
        ]

    def _knots(self, tile: Tile, side: int, times: Floats, ends: Floats) -> Floats:
        """Where steps end. The midpoint rule errs by the square of their length."""
        low, high = tile[2 * side : 2 * side + 2]
        first, last = self.pairs.box[2 * side : 2 * side + 2]
        share = max((high - low) / (last - first), 1 / 16)
        n_steps = int((tile.order - 1) * share / (4 * np.sqrt(self.tolerance))) + 1
        ends = ends[slice(*ends.searchsorted([low, high]))]
        knots = np.concatenate([times, ends, np.linspace(low, high, n_steps + 1)])
        return np.sort(knots, kind="stable")


def _masses(
    margin: FittedMargin,
    cells: slice,
    side: tuple[float, ...],
    ends: double_sums.Ends,
    knots: Floats,
    staggered: bool,
) -> Points:
    times, jump = margin.grid.times[cells], margin.jump[cells]
    if margin.drift is None:
        masses = [jump] if margin.width is None else [jump, margin.width[cells]]
        return Points([Axis(times, each, ends, *side) for each in masses], cells)
    knots = np.clip(knots, side[0], min(side[1], times[-1]) if len(times) else side[0])
    width = np.diff(knots)
    kept = np.flatnonzero(width > 4 * np.spacing(np.abs(knots[[0, -1]]).max()))
    width = width[kept]
    middle = knots[kept] + width / 2
    if staggered:
        middle, width = (middle[:, None] + width[:, None] * _GAUSS).ravel(), np.repeat(width / 2, 2)
    # Each cell holds its steps and then its jump, so the points need no sorting.
    jumps = (jump != 0) & (times <= side[1])
    passed = run_chunks(lambda a, b: middle.searchsorted(times[a:b], "right"), len(times))
    count = np.diff(np.concatenate(passed), prepend=0) + jumps
    cell, at = np.repeat(np.arange(len(times), dtype=np.int64), count), count.cumsum()[jumps] - 1
    is_step = np.ones(len(cell), np.bool_)
    is_step[at] = False
    time, steps, width = np.empty(len(cell)), width, np.zeros(len(cell))
    time[is_step], time[at], width[is_step] = middle, times[jumps], steps
    mass = margin.drift[cells].take(cell)
    mass *= width
    mass[at] = jump[jumps]
    return Points([Axis(time, each, ends, *side) for each in (mass, width)], cells, cell, width)
