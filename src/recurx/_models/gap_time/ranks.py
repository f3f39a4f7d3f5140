"""The rank estimating functions of Lyu (2018, chapter 2).

With the residuals ``e = log(gap) - beta'Z``, the weights ``w = 1 / m`` and the smoothed indicator
``Phi_ab = Phi((e_b - e_a) / r_ab)``, equation 2.7 and its log-rank form are

    Gehan:     U = sum_a delta_a w_a sum_b w_b (Z_a - Z_b) Phi_ab
    log-rank:  U = sum_a delta_a w_a sum_b w_b (Z_a - Z_b) Phi_ab / sum_b w_b Phi_ab

The solver gets -U, since it climbs. The sums work on transformed covariates; coefficients, scores
and slopes here are in the user's units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from recurx._core.gehan import contrast, with_ones
from recurx._core.gehan_exact import ExactSums
from recurx._core.gehan_fast import FastSums, GridTooLarge
from recurx._core.types import Floats
from recurx._inference.equation import Evaluation
from recurx._models.gap_time.smoothing import Smoothing
from recurx._models.gap_time.ties import TieSample


@dataclass(frozen=True)
class RankEvaluation(Evaluation):
    shares: Callable[[], Floats] = field(kw_only=True)
    """Computes U's derivative in each subject's log weight, on the transformed covariates."""


@dataclass(frozen=True)
class RankFunction:
    """``U(beta) = target``. The target is zero but for Parzen's perturbation."""

    sums: ExactSums | FastSums
    scale: Smoothing
    weight: Floats
    """Per gap; they sum to about 1."""
    rank_weight: str
    target: Floats
    ties: TieSample | None = None

    @property
    def root(self) -> Floats:
        """The centred covariates are ``sums.rows.z @ root``."""
        return self.scale.root

    def __call__(self, beta: Floats) -> RankEvaluation | None:
        point = self._evaluate(beta)
        if self.ties is None or point is None:
            return point
        weight = self.weight[self.ties.gaps] * self.ties.factor
        exact = replace(self, sums=self.ties.exact, weight=weight)._evaluate(beta)
        fast = replace(self, sums=self.ties.fast, weight=weight)._evaluate(beta)
        if exact is None or fast is None:
            return None
        score, slope = exact.score - fast.score, exact.slope - fast.slope
        objective = point.objective
        if objective is not None:
            objective += (exact.objective or 0.0) - (fast.objective or 0.0)
        return RankEvaluation(
            point.score + score, point.slope + slope, objective, shares=point.shares
        )

    def _evaluate(self, beta: Floats) -> RankEvaluation | None:
        if self.rank_weight == "gehan":
            return self.gehan(self.weight * self.sums.rows.event, beta)
        try:
            return self._logrank(self.root @ beta)
        except GridTooLarge:
            return None

    def narrowed(self, factor: float) -> "RankFunction":
        """The equation with every bandwidth multiplied by a factor."""
        return replace(self, sums=replace(self.sums, scale=self.sums.scale * factor), ties=None)

    def gehan(self, event_weight: Floats, beta: Floats) -> RankEvaluation | None:
        """Equations 2.7 and 2.8, with any weights in place of ``delta w``."""
        try:
            sums = self.sums.gehan(self.root @ beta, self.weight, event_weight)
        except GridTooLarge:
            return None
        objective = float(self.target @ beta) - sums.objective
        return self._point(sums.gradient, sums.slope, objective, sums.shares)

    def logrank_weights(self, beta: Floats) -> Floats:
        """``delta w / S0``, with which Gehan's function is the log-rank function at ``beta``."""
        at_risk = self.sums.transform(self.root @ beta, self.weight[:, None])[0][:, 0]
        return _ratio(self.weight * self.sums.rows.event, at_risk)

    def _logrank(self, beta: Floats) -> RankEvaluation:
        rows = self.sums.rows
        z = rows.z[rows.subject]
        above, near = self.sums.transform(beta, self.weight[:, None] * with_ones(z))
        jump = _ratio(self.weight * rows.event, above[:, 0])
        mean = _ratio(above[:, 1:], above[:, :1])
        own = (self.weight * rows.event)[:, None] * (z - mean)
        # The slope is the sum of jump_a w_b (mean_a - z_b) (z_a - z_b)' phi / r. Its term in
        # z_b z_b' and the subjects' shares are both sums over a, so one more transform gives them.
        jumps = jump[:, None] * with_ones(mean)
        later, near_jumps = self.sums.transform(beta, jumps)
        slope = jumps[:, 1:].T @ contrast(z, near) - near[:, 1:].T @ (jump[:, None] * z)
        slope += z.T @ ((self.weight * near_jumps[:, 0])[:, None] * z)

        def shares() -> Floats:
            expected = contrast(z, jumps.sum(axis=0) - later)
            return rows.by_subject(own - self.weight[:, None] * expected)

        return self._point(own.sum(axis=0), slope, None, shares)

    def unsmoothed_logrank(self, beta: Floats) -> Floats:
        """The score of equation 2.5 (Chang 2004), a step function."""
        rows = self.sums.rows
        descending = -rows.residuals(self.root @ beta)
        order = np.argsort(descending)
        ranked, weight, z = descending[order], self.weight[order], rows.z[rows.subject[order]]
        last_tie = np.searchsorted(ranked, ranked + 1e-12, "right") - 1
        at_risk = np.cumsum(weight[:, None] * with_ones(z), axis=0)[last_tie]
        value = (weight * rows.event[order]) @ (z - _ratio(at_risk[:, 1:], at_risk[:, :1]))
        return self.target - value @ self.root

    def _point(
        self, value: Floats, slope: Floats, objective: float | None, shares: Callable[[], Floats]
    ) -> RankEvaluation:
        root = self.root
        return RankEvaluation(
            self.target - value @ root, root.T @ slope @ root, objective, shares=shares
        )


def _ratio(top: Floats, at_risk: Floats) -> Floats:
    """Nothing is at risk only around gaps of weight zero, whose terms are zero."""
    return top / np.where(at_risk > 0, at_risk, np.inf)
