"""The estimating equation of E dN(t) = g(gamma'Z(t)) dt + h(beta'X(t)) dmu0(t).

With m[.] a mean over those at risk and Dbar = m[h D] / m[h], Lyu's (2018) equation 4.5 is

    U = sum over events of (D - Dbar) - integral of Y {m[g D] - Dbar m[g]} dt.

Kernel-smoothed means make it equation 4.9, and without an additive part it is the proportional
rates model's. Spreading dmu0 and dt back over the rows gives each an expected count, and then

    U = sum over events of D - sum over rows of expected * D.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recurx._core.matrices import column_sums, combine_rows, cross_products, inner, scale_rows
from recurx._core.risk_sets import RiskSums, ratio
from recurx._core.sums import add_by_group
from recurx._core.types import Floats
from recurx._errors import AliasedError
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, check_identified, invert, solve
from recurx._inference.process import Process
from recurx._rates.additive import AdditivePoint
from recurx._rates.two_part.averages import DesignRows, Exact
from recurx._rates.two_part.curve import AveragedCurve, Sensitivity, averaged_process
from recurx._rates.two_part.equation import TwoPartEquation
from recurx._rates.two_part.parts import RateParts, rate_parts

_NO_ROOT = (
    "the search ends where the additive and the multiplicative part stand in for each other, short "
    "of a root. The data may be too few to tell the two apart; fit all the terms in one part."
)


@dataclass(frozen=True)
class _Expectations:
    rows: RateParts
    events: RateParts
    level: Floats
    """Per node, m[h]."""
    mean: Floats
    """Per node, Dbar."""
    excess: Floats
    """Per node, m[g] / m[h]."""
    gain: Floats
    """Per node, Y dmu0: equation 4.4."""
    baseline: Floats
    """Per row, its share of `gain`."""
    expected: Floats
    by_tree: bool


def _leading(x: Floats, weight: Floats, k: int) -> Floats:
    """The first ``k`` columns of ``x' diag(weight) x``."""
    if 0 < 4 * k < x.shape[1]:
        return inner(x, scale_rows(x[:, :k], weight))
    return cross_products(x, weight)[0][:, :k] if k else np.empty((x.shape[1], 0))


@dataclass(frozen=True)
class MixedEquation(TwoPartEquation):
    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[AdditivePoint]:
        """A term must vary over the time at risk, and a multiplicative one at the events too."""
        nodes, (block,), _ = self.layout
        x, mean = block.rows.x, block.average.means(block.rows.x)
        for weight, k in ((nodes.exposure, 0), (nodes.events, self.rate.n_additive)):
            moments = cross_products(x, block.average.spread(weight))[0][k:, k:]
            information = moments - cross_products(mean, weight)[0][k:, k:]
            try:
                check_identified(information, moments.diagonal(), self.names[k:])
            except AliasedError as error:
                raise AliasedError(str(error), (k + j for j in error.positions)) from None
        found = solve(self, start, scale=float(nodes.events.sum()), max_iter=max_iter, tol=tol)
        if found.n_iter and not found.converged and _folds(found.point.slope, self.rate.n_additive):
            found = replace(found, reason=_NO_ROOT)
        return replace(found, point=replace(found.point, beta=found.params))

    def __call__(self, theta: Floats) -> AdditivePoint | None:
        with np.errstate(all="ignore"):
            if (state := self._expectations(theta)) is None:
                return None
            nodes, (block,), _ = self.layout
            rows, k = state.rows, self.rate.n_additive
            slope, expected = cross_products(rows.d, state.baseline * rows.h, state.expected)
            slope -= cross_products(state.mean, state.gain * state.level)[0]
            slope[:, :k] = _leading(rows.d, self._exposure * rows.h, k)
            slope[:, :k] -= _leading(state.mean, nodes.exposure * state.level, k)
            slope -= self._bend(self._event_rows, state.events, self._event_weight)
            slope += self._bend(block.rows, rows, state.expected)
            score = column_sums(state.events.d, self._event_weight) - expected
        if not (np.isfinite(slope).all() and np.isfinite(score).all()):
            return None
        return AdditivePoint(score * self.balance, slope * self.balance[:, None], beta=theta)

    def score_residuals(self, theta: Floats) -> Floats:
        """Per spell, the derivative of U in its log weight."""
        state = self._expectations(theta)
        assert state is not None
        nodes, (block,), at_events = self.layout
        average, sets, (g, h, d, *_), mean = block.average, nodes.sets, state.rows, state.mean
        by_row = average.spread(mean * state.gain[:, None], by_tree=state.by_tree)
        combine_rows(by_row, np.ascontiguousarray(h), -state.expected, d)
        scores = np.zeros((sets.n_spells, len(theta)))
        if g.any():
            combine_rows(by_row, None, g, average.spread(mean * nodes.exposure[:, None]))
            # A subject moves both Y and the means. For exact means the two effects cancel.
            if not isinstance(average, Exact):
                cov = average.means(d * g[:, None]) - mean * (state.excess * state.level)[:, None]
                by_row += average.spread(cov * nodes.exposure[:, None])
                scores -= nodes.over_spells(cov)
        average.add_influence(scores, by_row)
        if at_events is None:
            combine_rows(scores, None, self._event_weight, d)
        else:
            add_by_group(scores, sets.event_spell, state.events.d, weight=self._event_weight)
        weight = nodes.event_weight
        add_by_group(
            scores, sets.event_spell, mean, weight=weight, source=sets.event_cell, sign=-1.0
        )
        scores *= self.balance
        return scores

    def score_units(self, theta: Floats) -> Floats:
        """Factors that undo the solver's scaling of U, and the centring of X."""
        factors = 1 / self.balance
        if k := self.rate.n_additive:
            factors[:k] *= self.rate.baseline_effects(theta).factor
        return factors

    def martingale_residuals(self, theta: Floats) -> Floats:
        """Per spell, events less expected events, where the rows are the spells."""
        if self.layout.at_events is not None:
            return super().martingale_residuals(theta)
        state = self._expectations(theta)
        assert state is not None
        return self._event_weight - state.expected

    def curve(self, theta: Floats) -> Curve:
        state = self._expectations(theta)
        assert state is not None
        nodes, (block,), at_events = self.layout
        jump, k, (g, h, *_) = ratio(state.gain, nodes.at_risk), self.rate.n_additive, state.rows
        slope = -state.mean * jump[:, None]
        slope[:, :k] = -state.mean[:, :k] * nodes.width[:, None]
        if at_events is None:
            at_risk = RiskSums(state.level * nodes.at_risk, state.mean, state.by_tree)
            loading, increments = np.column_stack([h, g]), np.column_stack([jump, nodes.width])
            process = Process.of_residuals(
                nodes.sample, nodes.grid, nodes.sets, at_risk, loading, increments
            )
            return Curve(process, jump, slope, nodes.width)
        inverse = ratio(1.0, state.level)
        sensitivities = [
            Sensitivity(block.average, h, state.level, -jump * inverse),
            Sensitivity(block.average, g, state.excess * state.level, -nodes.width * inverse),
        ]
        process = averaged_process(nodes, state.level, sensitivities[: 1 + g.any()])
        return AveragedCurve(process, jump, slope, nodes.width)

    def _expectations(self, theta: Floats) -> _Expectations | None:
        nodes, (block,), at_events = self.layout
        rows = rate_parts(self.rate, block.rows, theta)
        events = rows if at_events is None else rate_parts(self.rate, at_events, theta)
        if not all(((each.h > 1e-150) & (each.h < 1e150)).all() for each in (rows, events)):
            return None
        level, mean, by_tree = block.average.tilted(rows.h, rows.d)
        excess = ratio(block.average.means(rows.g[:, None])[:, 0], level)
        gain = ratio(nodes.events, level) - nodes.exposure * excess
        baseline = block.average.spread(gain, by_tree=by_tree)
        expected = baseline * rows.h + self._exposure * rows.g
        return _Expectations(rows, events, level, mean, excess, gain, baseline, expected, by_tree)

    def _bend(self, rows: DesignRows, terms: RateParts, weight: Floats) -> Floats:
        """The sum of ``weight * dD/dtheta``."""
        k, x = self.rate.n_additive, rows.x
        out = np.zeros((x.shape[1], x.shape[1]))
        if 0 < k < len(out):
            out[:k, k:] = -_leading(terms.d, weight, k)[k:].T
        for curvature, part in ((terms.g_curvature, slice(k)), (terms.h_curvature, slice(k, None))):
            if curvature.any():
                out[part, part] = cross_products(x, weight * curvature)[0][part, part]
        return out

    @property
    def _event_rows(self) -> DesignRows:
        at_events = self.layout.at_events
        return self.layout.blocks[0].rows if at_events is None else at_events

    @cached_property
    def _event_weight(self) -> Floats:
        nodes, _, at_events = self.layout
        weight = nodes.event_weight
        if at_events is None:
            return nodes.sets.events_by_spell(weight)
        return np.ones(len(at_events.x)) if weight is None else weight

    @cached_property
    def _exposure(self) -> Floats:
        return self.layout.blocks[0].average.spread(self.layout.nodes.exposure)

    @cached_property
    def balance(self) -> Floats:
        """Factors that free the solver's measure of U from the unit of time."""
        if self.laid_out is not None:
            return np.ones(len(self.laid_out.blocks[0].columns))
        nodes = self.layout.nodes
        additive = np.arange(len(self.rate.centre)) < self.rate.n_additive
        return np.where(additive, nodes.exposure.sum() / nodes.events.sum(), 1.0)


def _folds(slope: Floats, k: int) -> bool:
    """Whether the slope is singular across the two parts: U then turns back before it is zero."""
    if not 0 < k < len(slope):
        return False
    shared = invert(slope[:k, :k]) @ slope[:k, k:] @ invert(slope[k:, k:]) @ slope[k:, :k]
    return bool(np.isfinite(shared).all() and np.abs(1 - np.linalg.eigvals(shared)).min() < 1e-3)
