"""The distribution of the errors: a Kaplan-Meier curve of the residuals, with the gaps' weights."""

from dataclasses import dataclass

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints

#: A variance costs a pass over the gaps. Beyond this many points of the curve it is interpolated.
MAX_KNOTS = 256
#: Log times this close are one time.
_TIE = 1e-12


@dataclass(frozen=True)
class Curve:
    """Step k holds from ``residual[k]`` on. Step 0 starts at minus infinity."""

    residual: Floats
    events: Floats
    at_risk: Floats
    survival: Floats
    step: Ints
    """Per gap."""

    def step_at(self, residual: Floats) -> Ints:
        return np.searchsorted(self.residual, residual + _TIE, "right") - 1

    def quantile(self, probability: Floats) -> Floats:
        """The first residual by which the probability is reached; NaN if it never is."""
        step = np.searchsorted(-self.survival, probability - 1 - _TIE)
        return np.append(self.residual, np.nan)[np.where(np.isnan(probability), -1, step)]


@dataclass(frozen=True)
class Residuals:
    """The gaps of a fit, whose covariates are ``centre + rows.z @ root``."""

    rows: RankRows
    weight: Floats
    cluster: Ints
    """Per subject."""
    centre: Floats
    root: Floats

    def curve(self, beta: Floats) -> Curve:
        """The survival function of the log gap at the covariates ``centre``."""
        residual = self.rows.residuals(self.root @ beta)
        order = np.argsort(residual)
        ranked = residual[order]
        opens = np.diff(ranked, prepend=-np.inf) > _TIE
        step = np.empty_like(order)
        step[order] = np.cumsum(opens)
        n_steps = int(opens.sum()) + 1
        events = group_sums(step, n_steps, self.weight * self.rows.event)
        at_risk = np.cumsum(group_sums(step, n_steps, self.weight)[::-1])[::-1]
        survival = np.cumprod(1 - events / np.where(at_risk > 0, at_risk, np.inf), dtype=np.float64)
        return Curve(np.append(-np.inf, ranked[opens]), events, at_risk, survival, step)

    def variance(
        self, curve: Curve, beta: Floats, influence: Floats, x: Floats, row: Ints, at: Floats
    ) -> Floats:
        """The variance of the survival at the residuals ``at``, for the centred ``x[row]``.

        A cluster moves the curve directly and through the coefficients. The curve is a step
        function of those, so its slope is a central difference over one standard error.
        """
        basis, factor = np.linalg.qr(influence)
        step = curve.step_at(at)
        knots = np.unique(step)
        if len(knots) > MAX_KNOTS:
            knots = knots[np.linspace(0, len(knots) - 1, MAX_KNOTS).astype(np.int64)]
        left = curve.at_risk - curve.events
        per_event = 1 / np.where(left > 0, left, np.inf)
        expected = np.cumsum(per_event * curve.events / np.where(left > 0, curve.at_risk, 1.0))
        ended = self.rows.event * per_event[curve.step] - expected[curve.step]
        cluster = self.cluster[self.rows.subject]
        along, across = np.empty((len(knots), len(factor))), np.empty(len(knots))
        for j, knot in enumerate(knots):
            terms = np.where(curve.step <= knot, ended, -expected[knot])
            direct = -curve.survival[knot] * group_sums(
                cluster, len(basis), terms, weight=self.weight
            )
            along[j] = direct @ basis
            across[j] = direct @ direct - along[j] @ along[j]
        variance = np.interp(step, knots, across)
        for j, move in enumerate(factor):
            total = np.interp(step, knots, along[:, j])
            for sign in (1, -1):
                moved = self.curve(beta + sign * move)
                total += sign / 2 * moved.survival[moved.step_at(at - sign * (x @ move)[row])]
            variance += total**2
        return np.maximum(variance, 0.0)
