"""The variance of a curve whose means are estimated apart from the risk set.

A visit pulls the curve over a whole window, so the clusters' squares are no prefix sum. Each time
asked for costs one pass over the visits instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._inference.curve import Curve, Process
from recurx._inference.pointwise import check_passes
from recurx._rates.two_part.averages import Average, Nodes
from recurx._rates.visits.quadrature import strata_of


class Pull(NamedTuple):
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
    pulls: tuple[Pull, ...] = ()

    def weighted(self, integrand: Floats) -> "AveragedProcess":
        pulls = tuple(pull._replace(slope=pull.slope * integrand) for pull in self.pulls)
        plain = super().weighted(integrand)
        return replace(self, event_term=plain.event_term, increments=plain.increments, pulls=pulls)

    def by_spell(self) -> Floats:
        out = super().by_spell()
        for pull in self.pulls:
            pull.average.add_to_spells(out[:, None], pull.by_row()[:, None])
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
        for pull in self.pulls:
            sample, spell = pull.average.nodes.sample, pull.average.spell
            for each in pull.average.fitted:
                stratum, n_strata = strata_of(sample, spell), len(sample.strata)
                slope = group_sums(stratum, n_strata, each.slope, weight=pull.by_row())
                yield sample.by_cluster(each.influence), slope


def averaged_process(nodes: Nodes, factor: Floats, pulls: list[Pull]) -> AveragedProcess:
    """The process of the integral of ``factor`` dN/Y, and of the means that a curve uses."""
    sample, sets, inverse = nodes.sample, nodes.sets, ratio(1.0, nodes.at_risk)
    event_term = (factor * inverse)[sets.event_cell]
    if (event_weight := sample.event_weight) is not None:
        event_term *= event_weight
    weight = np.ones(sets.n_spells) if sample.weight is None else sample.weight
    return AveragedProcess(
        nodes.grid,
        sets,
        sample.cluster,
        len(sample.clusters),
        event_term,
        weight[:, None],
        (factor * nodes.events * inverse**2)[:, None],
        pulls=tuple(pulls),
    )


@dataclass(frozen=True)
class AveragedCurve(Curve):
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

    def _tables(self, cells: Ints) -> tuple[list[Floats], Ints]:
        grid, p = self.grid, len(self.cov)
        asked, back = np.unique(cells, return_inverse=True)
        back = np.where(cells < 0, -1, back)
        begun, node_stratum = asked >= 0, grid.stratum
        value = grid.cumulate(self.jump)[asked]
        slope = grid.cumulate(self.jump_slope)[asked]
        direct, cross = np.zeros(len(asked)), np.zeros((len(asked), p))
        if self.influence is None:
            return [value, slope, direct + np.nan, cross], back
        # One pass serves one cell of each stratum.
        stratum = np.where(begun, node_stratum[asked], -1)
        turn = np.arange(len(asked)) - stratum.searchsorted(stratum)
        n_passes = int(turn[begun].max(initial=-1)) + 1
        check_passes(n_passes, self.process.n_clusters)
        for each in range(n_passes):
            now = np.flatnonzero(begun & (turn == each))
            last = np.full(len(grid.bounds) - 1, -1)
            last[stratum[now]] = asked[now]
            so_far = (np.arange(len(grid)) <= last[node_stratum]).astype(np.float64)
            squares, products = self._at_the_end(self.process.weighted(so_far), self.influence)
            direct[now], cross[now] = squares[stratum[now]], products[stratum[now]]
        return [value, slope, direct, cross], back
