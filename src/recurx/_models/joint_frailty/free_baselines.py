"""The two baselines under a frailty of unspecified law, whose mean is 1 in each stratum.

The events' is c F, where c is the intercept of the regression of q. Death's is c times Breslow's
estimate with q exp(-alpha'X) for the frailty, since that has the mean c.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import column_sums
from recurx._core.risk_sets import ratio
from recurx._core.spell_sums import SpellSums
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.parts import Parts, Whole
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import Training
from recurx._inference.pointwise import PointwiseCurve
from recurx._models.joint_frailty.parts import part_positions
from recurx._rates.equation import spaced_event_times
from recurx._rates.means import Means
from recurx._rates.rate import Rate


def free_baseline(fit: Training, part: int) -> Means:
    equation = fit.equation
    sample = (equation.samples.events, equation.samples.deaths)[part]
    params, curve = (
        fit.params[part_positions(equation.names, part)],
        LiveCurve(partial(_curve, fit, part)),
    )
    times = spaced_event_times(sample)
    return Means(Rate.of(equation.designs[part]), params, curve, len(sample.strata), False, times)


def _curve(fit: Training, part: int, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
    equation, own = fit.equation, part_positions(fit.equation.names, part)
    point = equation(fit.params)
    level, (death, hazards) = point.of_events.baseline_jump, point.of_death
    if part:
        grid = equation.samples.deaths.index("events")[0]
        jump = level[grid.stratum] * hazards.baseline_jump
        slope = -level[grid.stratum, None] * death.drift(hazards)
    else:
        grid = equation.shape.grid
        jump = level[grid.stratum] * equation.shape.jump()
        slope = -jump[:, None] * point.of_events.at_risk.values[grid.stratum]
    process: Any = _BaselineMoves(fit, point, part, grid, jump, np.ones(len(jump)))
    influence = None if fit.influence is None else fit.influence.whole.take(own, axis=1)
    curve = PointwiseCurve(process, jump, slope)
    return grid, Whole(curve.with_variance(fit.robust_cov[np.ix_(own, own)], influence))


@dataclass(frozen=True)
class _BaselineMoves:
    """How each cluster moves an integral against a baseline, at its part's coefficients."""

    fit: Any
    point: Any
    part: int
    grid: Grid
    jump: Floats
    integrand: Floats

    @property
    def n_clusters(self) -> int:
        return self.fit.equation.counts.clusters

    def weighted(self, integrand: Floats) -> "_BaselineMoves":
        return replace(self, integrand=self.integrand * integrand)

    def by_cluster(self) -> Floats:
        equation, grid, rates = self.fit.equation, self.grid, self.point.of_events
        counts, shape, grouping = equation.regression, equation.shape, equation.samples.grouping
        total = group_sums(grid.stratum, grid.n_strata, self.integrand * self.jump)
        share = ratio(total, counts.cell_events)[counts.sets.enter]
        # These are the integral's derivatives in each subject's log q, and in its log weight.
        by_total = share * counts.spell_events
        direct, by_hazard = by_total - share * rates.expected, np.zeros(len(shape.grid))
        through_alpha = 0.0
        if self.part:
            death, hazards = self.point.of_death
            process = death.process(hazards, grid, *grouping)
            process = process.weighted(self.integrand * rates.baseline_jump[grid.stratum])
            lost = death.sets.integrals(process.increments, by_tree=process.by_tree)[:, 0]
            lost = lost * hazards.risk
            direct, by_total = direct + process.by_spell(), by_total - lost
            by_alpha = column_sums(counts.x, lost) - total @ rates.at_risk.values
            through_alpha = self.fit.influence.whole[:, : len(by_alpha)] @ by_alpha
        else:
            by_hazard += self.integrand * grid.cumulate(self.jump)
            by_hazard -= grid.cumulate(self.integrand * self.jump)
        by_hazard += shape.later.sums(None, by_total).values[:, 0]
        direct += SpellSums(len(direct), shape.moves(by_hazard[:, None])).by_spell()[:, 0]
        return group_sums(grouping[0], grouping[1], direct) + through_alpha
