"""The additive rates equation where the means come from visits: Lyu's (2018) equation 3.5,

    U = sum over events of (Z - m[Z]) - [integral of Y {m[Z Z'] - m[Z] m[Z]'} dt] beta.

Each mean and each entry of the covariance comes from one block: the risk set for covariates that
are known (section 3.3.2), a kernel for those seen at the same visits, and a product of kernels for
two that are not (section 3.3.3). A block centres its products at its own means. The published form
takes each mean from the block that owns it, and so depends on where the covariates' zero is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.matrices import combine_rows, cross_products, scale_rows
from recurx._core.risk_sets import ratio
from recurx._core.sums import add_by_group
from recurx._core.types import Floats
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, solve_linear
from recurx._rates.additive import AdditivePoint
from recurx._rates.two_part.averages import CovariateBlock, Exact
from recurx._rates.two_part.curve import AveragedCurve, Sensitivity, averaged_process
from recurx._rates.two_part.equation import TwoPartEquation


@dataclass(frozen=True)
class BlockEquation(TwoPartEquation):
    published: bool = False

    def __call__(self, beta: Floats) -> AdditivePoint:
        at_zero, information, _ = self._linear
        return AdditivePoint(at_zero - information @ beta, information, beta=beta)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[AdditivePoint]:
        return solve_linear(self, self._linear[2], self.names)

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Floats]:
        """U(0), the bracket of the equation, and its diagonal before centring."""
        nodes, blocks, _ = self.layout
        between, observed = cross_products(self._mean, nodes.exposure, -nodes.events)
        observed += cross_products(self._at_events, None, nodes.event_weight)[1]
        information, size = np.zeros(between.shape), np.zeros(len(between))
        for block, mean, exposure in zip(blocks, self._block_means, self._exposures, strict=True):
            moments, place = cross_products(block.rows.x, exposure)[0], np.ix_(*[block.columns] * 2)
            own = between[place] if self.published else cross_products(mean, nodes.exposure)[0]
            information[place] += block.mask * (moments - own)
            size[block.columns] += block.own * moments.diagonal()
        return observed, information, size

    def score_residuals(self, beta: Floats) -> Floats:
        """Per spell, the derivative of U in its log weight: through dN, Y and the means."""
        nodes, blocks, _ = self.layout
        sets, weight = nodes.sets, nodes.event_weight
        scores = np.zeros((sets.n_spells, len(beta)))
        centred = self._mean.take(sets.event_cell, axis=0)
        np.subtract(self._at_events, centred, out=centred)
        add_by_group(scores, sets.event_spell, centred, weight=weight, ordered=True)
        del centred
        for block, mean, exposure in zip(blocks, self._block_means, self._exposures, strict=True):
            step = (len(block.columns) + 1) // 2  # halves, for the memory's sake
            for some in (slice(j, j + step) for j in range(0, len(block.columns), step)):
                found = self._block_scores(block, some, mean, exposure, beta)
                scores[:, block.columns[some]] += found
        if self.published:
            # Y dt m[Z] m[Z]'beta: the first factor was dealt with block by block.
            weighted = self._mean * nodes.exposure[:, None]
            for average, excess, mean, _ in self._sensitivities(beta):
                by_row = average.spread(weighted) * excess[:, None]
                average.add_influence(scores, by_row - average.spread(weighted * mean[:, None]))
            scores += nodes.over_spells(self._mean * (self._mean @ beta)[:, None])
        return scores

    def curve(self, beta: Floats) -> Curve:
        nodes = self.layout.nodes
        slope = -self._mean * nodes.width[:, None]
        process = averaged_process(nodes, 1.0, self._sensitivities(beta))
        jump = ratio(nodes.events, nodes.at_risk) + slope @ beta
        return AveragedCurve(process, jump, slope, nodes.width)

    def _block_scores(
        self, block: CovariateBlock, some: slice, means: Floats, exposure: Floats, beta: Floats
    ) -> Floats:
        """The derivative of ``-m[Z] dN - cov(Z, excess) Y dt``, for some of the block's columns.

        A row moves a mean by its share of its distance from it.
        """
        nodes, average, z = self.layout.nodes, block.average, block.rows.x[:, some]
        coefficients = (block.mask * beta[block.columns])[some].T
        mean, own = means[:, some], block.own[some]
        excess = block.rows.x @ coefficients
        product, y_dt = z * excess, nodes.exposure
        # A subject moves both Y and the means. For exact means, what m[Z excess] adds to one it
        # takes from the other.
        cov = np.zeros(mean.shape) if isinstance(average, Exact) else average.means(product)
        by_row = product
        by_row *= -exposure[:, None]
        if self.published:
            by_mean = np.outer(y_dt * (self._mean @ beta) - nodes.events, own)
        else:
            by_mean = means @ coefficients
            cov -= mean * by_mean
            combine_rows(by_mean, y_dt, -nodes.events, np.broadcast_to(1.0 * own, mean.shape))
            excess *= average.spread(scale_rows(mean, y_dt))
            by_row += excess
        del excess
        by_row += average.spread(by_mean) * z
        by_mean *= mean
        combine_rows(by_mean, None, -y_dt, cov)
        by_row -= average.spread(by_mean)
        scores = -nodes.over_spells(cov)
        average.add_influence(scores, by_row)
        return scores

    def _sensitivities(self, beta: Floats) -> list[Sensitivity]:
        """How the mean of beta'Z enters the baseline, block by block."""
        sensitivities = []
        for block, mean in zip(self.layout.blocks, self._block_means, strict=True):
            if block.own.any():
                own, slope = beta[block.columns] * block.own, -self.layout.nodes.width
                sensitivities.append(
                    Sensitivity(block.average, block.rows.x @ own, mean @ own, slope)
                )
        return sensitivities

    @property
    def _at_events(self) -> Floats:
        assert self.layout.at_events is not None
        return self.layout.at_events.x

    @cached_property
    def _block_means(self) -> list[Floats]:
        return [block.average.means(block.rows.x) for block in self.layout.blocks]

    @cached_property
    def _exposures(self) -> list[Floats]:
        return [block.average.spread(self.layout.nodes.exposure) for block in self.layout.blocks]

    @cached_property
    def _mean(self) -> Floats:
        """(nodes, p): each column's mean, from the block that owns it."""
        out = np.empty((len(self.layout.nodes.grid), self._at_events.shape[1]))
        for block, mean in zip(self.layout.blocks, self._block_means, strict=True):
            for j in np.flatnonzero(block.own):
                out[:, block.columns[j]] = mean[:, j]
        return out
