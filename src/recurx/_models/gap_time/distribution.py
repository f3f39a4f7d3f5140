"""The distribution of the errors: a Kaplan-Meier curve of the residuals, with the gaps' weights.

A rounded gap ends uniformly over its unit, which covers many steps of a fine grid.
"""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints

#: A variance costs a pass over the gaps. Beyond this many points of the curve it is interpolated.
MAX_KNOTS = 256
#: Log times this close are one time.
_TIE = 1e-12
#: The width, in log time, of the steps over which rounded gaps are spread.
_STEP = 5e-4


@dataclass(frozen=True)
class Curve:
    """Step k holds from ``residual[k]`` on. Step 0 starts at minus infinity."""

    residual: Floats
    events: Floats
    at_risk: Floats
    survival: Floats
    step: Ints
    """Per gap, the step in which it ends: the last of them, if it is rounded."""
    first: Ints | None = None
    """Per rounded gap, the first of its steps."""

    @classmethod
    def of(
        cls, residual: Floats, events: Floats, ended: Floats, step: Ints, first: Ints | None = None
    ) -> "Curve":
        """From each step's weight of events, and of gaps that end either way."""
        at_risk = np.cumsum(ended[::-1])[::-1]
        survival = np.cumprod(1 - events / np.where(at_risk > 0, at_risk, np.inf), dtype=np.float64)
        return cls(np.append(-np.inf, residual), events, at_risk, survival, step, first)

    def per_gap(self, values: Floats) -> Floats:
        """Each gap's mean of the values of its steps."""
        if self.first is None:
            return values[self.step]
        time = np.exp(self.residual)
        area = np.cumsum(values * np.diff(time, prepend=0.0))
        return (area[self.step] - area[self.first - 1]) / (time[self.step] - time[self.first - 1])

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
    half: Floats | None = None
    """Per rounded gap, half its unit as a share of its length."""

    def curve(self, beta: Floats) -> Curve:
        """The survival function of the log gap at the covariates ``centre``."""
        residual = self.rows.residuals(self.root @ beta)
        if self.half is not None:
            return self._spread_curve(residual + self.rows.spread**2 / 2, self.half)
        order = np.argsort(residual)
        ranked = residual[order]
        opens = np.diff(ranked, prepend=-np.inf) > _TIE
        step = np.empty_like(order)
        step[order] = np.cumsum(opens)
        n_steps = int(opens.sum()) + 1
        events = group_sums(step, n_steps, self.weight * self.rows.event)
        return Curve.of(ranked[opens], events, group_sums(step, n_steps, self.weight), step)

    def _spread_curve(self, middle: Floats, half: Floats) -> Curve:
        width = max(_STEP, float(np.ptp(middle)) / 1e6)
        # Step k gathers the ends within half a width of k widths, and step 1 all earlier ones.
        last = np.round((middle + np.log1p(half)) / width).astype(np.int64)
        first = np.round((middle + np.log(np.maximum(1 - half, 1e-3))) / width).astype(np.int64)
        lowest = first.min() - 1
        first, last = first - lowest, last - lowest
        n_steps = int(last.max()) + 1
        residual = (lowest + np.arange(1, n_steps)) * width
        time = np.append(0.0, np.exp(residual))
        per_time = 1 / (time[last] - time[first - 1])

        def spread(weight: Floats) -> Floats:
            # Summed from the top, the large densities of short gaps leave no error in long ones.
            density = weight * per_time
            change = group_sums(last, n_steps, density) - group_sums(first - 1, n_steps, density)
            return np.maximum(np.cumsum(change[::-1])[::-1], 0.0) * np.diff(time, prepend=0.0)

        events = spread(self.weight * self.rows.event)
        return Curve.of(
            residual, events, events + spread(self.weight * ~self.rows.event), last, first
        )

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
        event, steps = self.rows.event, np.arange(len(left))
        ended = event * curve.per_gap(per_event) - curve.per_gap(expected)
        cluster = self.cluster[self.rows.subject]
        along, across = np.empty((len(knots), len(factor))), np.empty(len(knots))
        for j, knot in enumerate(knots):
            terms = np.where(curve.step <= knot, ended, -expected[knot])
            if curve.first is not None:
                cut = np.flatnonzero((curve.first <= knot) & (knot < curve.step))
                part = replace(curve, step=curve.step[cut], first=curve.first[cut])
                terms[cut] = event[cut] * part.per_gap(per_event * (steps <= knot))
                terms[cut] -= part.per_gap(np.minimum(expected, expected[knot]))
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
