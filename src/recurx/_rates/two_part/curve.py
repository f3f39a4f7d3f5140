"""The variance of a curve whose means are estimated apart from the risk set.

A visit moves the curve over a whole window, so the clusters' squares are no prefix sum. Each time
asked for costs one pass over the visits instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recurx._core.risk_sets import RiskSums, ratio
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._inference.curve import Curve
from recurx._inference.pointwise import PointwiseCurve, check_passes
from recurx._inference.process import Process
from recurx._rates.two_part.averages import Average, Nodes, strata_of


class Sensitivity(NamedTuple):
    """A curve's jumps change by ``slope`` times any change in ``mean``, the mean of ``values``."""

    average: Average
    values: Floats
    mean: Floats
    slope: Floats

    def by_row(self) -> Floats:
        """The derivative of the curve's end in each row's log weight."""
        shares = self.average.spread(np.column_stack([self.slope, self.slope * self.mean]))
        return shares[:, 0] * self.values - shares[:, 1]


@dataclass(frozen=True)
class AveragedProcess(Process):
    sensitivities: tuple[Sensitivity, ...] = ()

    def weighted(self, integrand: Floats) -> "AveragedProcess":
        sensitivities = tuple(
            one._replace(slope=one.slope * integrand) for one in self.sensitivities
        )
        plain = super().weighted(integrand)
        return replace(
            self,
            event_term=plain.event_term,
            increments=plain.increments,
            sensitivities=sensitivities,
        )

    def by_spell(self) -> Floats:
        out = super().by_spell()
        for one in self.sensitivities:
            one.average.add_to_spells(out[:, None], one.by_row()[:, None])
        return out

    def by_cluster(self) -> Floats:
        out = super().by_cluster()
        for influence, slope in self.through_weights():
            out += influence @ slope.sum(axis=0)
        return out

    def through_weights(self) -> Iterator[tuple[Floats, Floats]]:
        """Per model of the visits, the clusters' influence on it and the strata's slopes in it.

        `by_spell` leaves this out, since a spell moves the curves of all strata this way.
        """
        for one in self.sensitivities:
            sample, spell = one.average.nodes.sample, one.average.spell
            for each in one.average.fitted:
                stratum, n_strata = strata_of(sample, spell), len(sample.strata)
                slope = group_sums(stratum, n_strata, each.slope, weight=one.by_row())
                yield sample.by_cluster(each.influence), slope


def averaged_process(
    nodes: Nodes, level: Floats | float, sensitivities: list[Sensitivity]
) -> Process:
    """The process of the integral of dN / (Y ``level``), and of the means that a curve uses."""
    at_risk = RiskSums(nodes.at_risk * level, np.empty((len(nodes.grid), 0)), False)
    rate = ratio(nodes.events, nodes.at_risk)[:, None]
    plain = Process.of_residuals(nodes.sample, nodes.grid, nodes.sets, at_risk, None, rate)
    return AveragedProcess(**vars(plain), sensitivities=tuple(sensitivities))


class AveragedCurve(PointwiseCurve):
    """A curve on the nodes of a quadrature. One pass over the visits serves all the strata."""

    def levels(self) -> tuple[Floats, Floats | None, Bools | bool]:
        """At a Gauss point the sum so far is no integral."""
        return *super().levels()[:2], np.equal(self.width, 0)  # type: ignore[arg-type]

    def totals(self, integrand: Floats) -> tuple[Floats, Floats]:
        return Curve.totals(self, integrand)

    def _at_the_end(self, process: Process, influence: Floats) -> tuple[Floats, Floats]:
        assert isinstance(process, AveragedProcess)
        if not (parts := list(process.through_weights())):
            return super()._at_the_end(process, influence)
        of_visits, slope = map(np.hstack, zip(*parts, strict=True))
        both, p = np.hstack([influence, of_visits]), influence.shape[1]
        squares, cross = super()._at_the_end(process, both)
        added = slope @ (of_visits.T @ both)
        squares += ((2 * cross + added)[:, p:] * slope).sum(axis=1)
        return squares, (cross + added)[:, :p]

    def _passes(self, cells: Ints, influence: Floats) -> tuple[Floats, Floats]:
        direct, cross = np.zeros(len(cells)), np.zeros((len(cells), influence.shape[1]))
        grid, stratum = self.grid, self.grid.stratum[cells]
        turn = np.arange(len(cells)) - stratum.searchsorted(stratum)
        check_passes(n_passes := int(turn.max(initial=-1)) + 1, self.process.n_clusters)
        for each in range(n_passes):
            now, last = np.flatnonzero(turn == each), np.full(grid.n_strata, -1)
            last[stratum[now]] = cells[now]
            so_far = (np.arange(len(grid)) <= last[grid.stratum]).astype(np.float64)
            squares, products = self._at_the_end(self.process.weighted(so_far), influence)
            direct[now], cross[now] = squares[stratum[now]], products[stratum[now]]
        return direct, cross
