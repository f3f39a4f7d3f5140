"""The double integrals of Chen's (2019) equation 2.3 over tiles, with their influence.

The observed measure is dN1(s) dN2(t), and the expected one Y1 dmu1(s) Y2 dmu2(t).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from recurx._core import double_sums
from recurx._core.double_sums import Events, HalfPlane
from recurx._core.sums import add_by_group, group_sums
from recurx._core.threads import run, thread_count
from recurx._core.types import Floats
from recurx._derived.ratio.boxes import Boxes
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.pairs import Group, Pairs
from recurx._derived.ratio.points import Measures
from recurx._derived.ratio.tiles import Tile

INTEGRATION_TOL = 1e-7


class Share(NamedTuple):
    """What one half plane of one tile adds for one group."""

    group: Group
    totals: list[tuple[Floats, Floats]]
    """For each two loadings, the rectangles' weights and their integrals, (rectangles, q)."""
    gradients: list[Gradient]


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

    @cached_property
    def n_tied(self) -> float:
        """The pairs of events at one time."""
        slack = self.pairs.slack
        return float(self.observed(self.pairs.plane._replace(d0=-slack, d1=slack)).sum())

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
                for gradient, part in zip(gradients, share.gradients, strict=True):
                    gradient.add(part)
        return pairs.less_first_stage(scores, gradients)

    def _events(self, tile: Tile) -> tuple[Events, Events]:
        s, t = self.pairs.events
        return s._replace(low=tile.s0, high=tile.s1), t._replace(low=tile.t0, high=tile.t1)

    def _expected_moments(self, tile: Tile) -> Floats:
        """Zeros for a box, which needs no sweep."""
        n_patterns = self.pairs.n_patterns
        total = np.zeros((n_patterns, tile.order, tile.order))
        for group, (half, sign) in product(self.pairs.groups, [] if tile.is_box else tile.cuts):
            measures = Measures(self.pairs, group, tile, half.shift, self.tolerance)
            for parts, weight in self.pairs.products(group):
                s, t = measures.points(parts)
                total += sign * double_sums.moments(
                    s.axis, t.axis, half, tile.order, group.pattern, weight, n_patterns
                )
        return total

    def _share(self, tile: Tile, group: Group, half: HalfPlane, coef: Floats) -> Share:
        pairs, totals = self.pairs, []
        measures = Measures(pairs, group, tile, half.shift, self.tolerance)
        gradients = [Gradient(pairs.margins[j], measures.cells[j], coef.shape[2]) for j in (0, 1)]
        for parts, weight in pairs.products(group):
            points = s, t = measures.points(parts)
            # Only the baselines' masses are estimated; those of dt are not.
            by_mass = [None if parts[j] else points[j].table(gradients[j]) for j in (0, 1)]
            integral = double_sums.totals(
                s.axis, t.axis, half, coef, group.pattern, weight, by_mass
            )
            totals.append((weight, integral))
            for j, (gradient, table) in enumerate(zip(gradients, by_mass, strict=True)):
                gradient.beta += pairs.by_beta(group, slice(None), parts, integral, j)
                if table is not None:
                    points[j].add_to(gradient, table)
        return Share(group, totals, gradients)
