"""The estimating equation of the additive rates model, E dN(t) = dmu0(t) + beta'Z(t) dt.

Lyu's (2018) equation 3.1 is linear in beta, which gives equation 3.2:

    beta = [sum of the integrals of Y (Z - Zbar)(Z - Zbar)' dt]^-1 sum over events of (Z - Zbar).

Zbar is constant on each cell of the grid, so the integrals are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import cross_products, linear_predictor
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sparse import Matrix
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.sums import add_by_group
from recurx._core.types import Floats
from recurx._data.parts import Parts, cached_total
from recurx._data.sample import Block, Cells, Sample
from recurx._inference.curve import Curve
from recurx._inference.equation import Evaluation, S
from recurx._inference.newton import Solution, invert, solve_linear
from recurx._inference.process import Process
from recurx._rates.cell_sums import CellSums, plain_sums
from recurx._rates.equation import RatesEquation
from recurx._rates.rate import Rate


def cell_widths(grid: Grid, at_risk: Floats) -> Floats:
    """The length of each cell, and 0 where nobody is at risk."""
    width = np.zeros(len(grid))
    np.subtract(grid.times[1:], grid.times[:-1], out=width[1:], where=at_risk[1:] > 0)
    return width


@dataclass(frozen=True)
class AdditiveCells:
    """A block on a grid that holds the changes: cell g is (times[g - 1], times[g]]."""

    sample: Sample
    x: Matrix
    grid: Grid
    sets: RiskIndex
    at_risk: RiskSums
    """Per cell, S0 and Zbar of all blocks."""
    event_jump: Floats
    """Per cell, the weighted events over S0."""
    width: Floats
    """Per cell, its length; 0 where nobody is at risk."""

    @classmethod
    def of(cls, block: Block, sums: CellSums) -> "AdditiveCells":
        total = sums.at_risk.total
        derived = sums.at_risk, ratio(sums.events, total), cell_widths(block.grid, total)
        return cls(block.sample, block.x, block.grid, block.sets, *derived)

    @cached_property
    def spell_events(self) -> Floats:
        return self.sets.events_by_spell(self.sample.event_weight)

    @cached_property
    def exposure(self) -> Floats:
        """Per spell, its weight times its length."""
        length = self.sample.timeline.stop - self.sample.timeline.start
        return length if self.sample.weight is None else length * self.sample.weight

    def moments(self) -> tuple[Floats, Floats]:
        """The integral of Y Z Z' dt, and the sum of Z over the events."""
        return cross_products(self.x, self.exposure, self.spell_events)

    def baseline_jump(self, beta: Floats) -> Floats:
        """Per cell, the gain of the mean where `x` is 0: Chen's (2019) equation 3.5."""
        return self.event_jump - linear_predictor(self.at_risk.values, beta) * self.width

    def martingale_residuals(self, beta: Floats) -> Floats:
        """Per spell, its weight times the integral of dM."""
        return self._residuals(self.baseline_jump(beta), linear_predictor(self.x, beta))

    def scores(self, beta: Floats) -> SpellSums:
        """Per spell, its weight times the integral of (Z - Zbar) dM: xi in Chen's theorem 3.1."""
        sets, (_, mean, by_tree), weight = self.sets, self.at_risk, self.sample.weight
        jump, excess = self.baseline_jump(beta), linear_predictor(self.x, beta)
        loading = excess if weight is None else excess * weight
        terms = (
            Gathered(self.x, self._residuals(jump, excess)),
            sets.event_term(mean, self.sample.event_weight),
            sets.integral_term(mean, jump, weight, by_tree=by_tree),
            sets.integral_term(mean, self.width, loading, by_tree=by_tree),
        )
        return SpellSums(sets.n_spells, terms)

    def cluster_scores(self, beta: Floats) -> Floats:
        return self.scores(beta).by_group(*self.sample.grouping)

    def poisson_meat(self) -> Floats:
        """The variance of U if the events are Poisson (Lin and Ying 1994)."""
        centred = -self.at_risk.values[self.sets.event_cell]
        events = np.arange(len(centred), dtype=np.int64)
        add_by_group(centred, events, self.x, source=self.sets.event_spell, ordered=True)
        return cross_products(centred, self.sample.event_weight)[0]

    def curve(self, beta: Floats) -> Curve:
        """The baseline: Chen's equation 3.8."""
        jump, width = self.baseline_jump(beta), self.width
        loading = np.column_stack([np.ones(self.sets.n_spells), linear_predictor(self.x, beta)])
        process = Process.of_residuals(
            self.sample, self.grid, self.sets, self.at_risk, loading, np.column_stack([jump, width])
        )
        return Curve(process, jump, -self.at_risk.values * width[:, None], width)

    def _residuals(self, jump: Floats, excess: Floats) -> Floats:
        expected = self.sets.integrals(jump, by_tree=self.at_risk.by_tree)
        if self.sample.weight is not None:
            expected *= self.sample.weight
        return self.spell_events - expected - excess * self.exposure


@dataclass(frozen=True, kw_only=True)
class AdditivePoint(Evaluation):
    beta: Floats


@dataclass(frozen=True)
class AdditiveEquation(RatesEquation[S, AdditivePoint]):
    """Give it a centred design."""

    drifts: ClassVar[bool] = True

    def on(
        self, cells: Cells, also: Knots | None = None
    ) -> tuple[Grid, CellSums, Parts[AdditiveCells]]:
        grid, blocks = self.sample.lay_out(self.design, cells, also)
        sums = blocks.total(plain_sums)
        return grid, sums, blocks.map(AdditiveCells.of, sums)

    def shed(self) -> None:
        if isinstance(self.sample, Sample) and self.sample.shed():
            vars(self).pop("_linear", None)

    def widths(self, grid: Grid, at_risk: Floats) -> Floats:
        """Per cell, the mass of dt; 0 where nobody is at risk."""
        return cell_widths(grid, at_risk)

    @cached_total
    def _linear(self) -> tuple[Floats, Floats, Floats, Parts[AdditiveCells]]:
        """U(0), the first bracket of equation 3.2, its diagonal before centring, and the cells."""
        grid, sums, cells = self.on("changes")
        total, mean, _ = sums.at_risk
        moments, at_events = cells.total(AdditiveCells.moments)
        between, mean_at_events = cross_products(
            mean, total * self.widths(grid, total), sums.events
        )
        return at_events - mean_at_events, moments - between, moments.diagonal(), cells

    def __call__(self, beta: Floats) -> AdditivePoint:
        at_zero, information, *_ = self._linear
        return AdditivePoint(at_zero - information @ beta, information, beta=beta)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[AdditivePoint]:
        return solve_linear(self, self._linear[2], self.names)

    def scores(self, point: AdditivePoint) -> Parts[Floats]:
        return self._linear[3].map(AdditiveCells.cluster_scores, point.beta)

    def meat(self, point: AdditivePoint) -> Floats | None:
        if not self.has_many_scores:
            return None
        return self._linear[3].whole.scores(point.beta).squares(*self.sample.whole.grouping)

    def model_cov(self, point: AdditivePoint) -> Floats:
        bread = invert(point.slope)
        return bread @ self._linear[3].total(AdditiveCells.poisson_meat) @ bread

    @property
    def rate(self) -> Rate:
        return replace(Rate.of(self.design, len(self.names)), symmetric=True)

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        grid, _, cells = self.on("both", also)
        return grid, cells.map(AdditiveCells.curve, params)

    def martingale_residuals(self, params: Floats) -> Floats:
        return self._linear[3].whole.martingale_residuals(params)

    def score_residuals(self, params: Floats) -> Floats:
        return self._linear[3].whole.scores(params).by_spell()
