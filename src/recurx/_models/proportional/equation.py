"""The estimating equation of the proportional rates model, E dN(t) = g(beta'Z(t)) dmu0(t).

With Z* = Z g'/g, which is Z under the exp link, Cai and Schaubel's (2004) equation 5 is

    U(beta) = sum over events of {Z* - E(t)},    E = S1/S0,

where S0 and S1 sum g and g Z* over the risk set. Zhong and Cook's (2019) equation 9 is the same
with strata by the number of earlier events.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import (
    centre_columns,
    combine_rows,
    cross_products,
    exp_risk,
    linear_predictor,
    scale_rows,
    weighted_log_sum,
)
from recurx._core.risk_sets import RiskSets, RiskSums, ratio
from recurx._core.sums import add_by_group
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._inference.curve import Process
from recurx._models.links import LINKS, Link
from recurx._models.proportional.efron import EfronTerms, Ties


@dataclass(frozen=True)
class Origin:
    """What was taken off the covariates and the offset. Under the exp link the baseline absorbs it,
    and it keeps a covariate far from zero from overflowing or cancelling."""

    x: Floats
    offset: float

    @classmethod
    def subtract(cls, x: Floats, offset: Floats | None) -> "Origin":
        """Centre ``x`` in place."""
        return cls(centre_columns(x), 0.0 if offset is None else float(offset.mean()))


@dataclass(frozen=True)
class Fitted:
    """The model at some coefficients."""

    objective: float
    """The log partial likelihood."""
    score: Floats
    information: Floats
    """The sum of V(t) dN(t): equation 8."""
    derivative: Floats
    """-dU/dbeta. It differs from `information` only under links other than exp."""
    size: Floats
    """The diagonal of `information` before E E' is taken off."""
    rates: "Rates"

    @property
    def slope(self) -> Floats:
        """What the solver steps by: the derivative, where that leads uphill."""
        if (
            self.derivative is self.information
            or np.linalg.eigvalsh(self.derivative).min(initial=1) > 0
        ):
            return self.derivative
        return self.information


@dataclass(frozen=True)
class Rates:
    """The fitted rates, spell by spell and cell by cell."""

    risk: Floats
    """Per spell, its weight times g."""
    z: Floats
    """Per spell, Z*."""
    curvature: Floats | None
    """Per spell, (log g)''; None under the exp link."""
    event_log_risk: float
    """The sum over events of log g."""
    at_risk: RiskSums
    """Per cell, S0 and E."""
    baseline_jump: Floats
    expected: Floats
    """Per spell, the integral of its risk against the baseline."""
    efron: EfronTerms | None


@dataclass(frozen=True)
class Equation:
    sets: RiskSets
    x: Floats
    offset: Floats | None
    weight: Floats | None
    event_weight: Floats | None
    link: Link = LINKS["exp"]
    ties: Ties | None = None
    """The tied events, for Efron's method; None for Breslow's."""

    @cached_property
    def cell_events(self) -> Floats:
        return self.sets.events_by_cell(self.event_weight)

    @cached_property
    def spell_events(self) -> Floats:
        return self.sets.events_by_spell(self.event_weight)

    @cached_property
    def _event_sums(self) -> tuple[Floats, float]:
        """The covariates and the offset, summed over the events."""
        offset = 0.0 if self.offset is None else float(np.sum(self.spell_events * self.offset))
        return cross_products(self.x, None, self.spell_events)[1], offset

    def rates(self, beta: Floats) -> Rates | None:
        """Equation 6 at ``beta``; None if some spell's rate is not positive and finite."""
        if self.link == LINKS["exp"]:
            risk, z, curvature = exp_risk(self.x, beta, self.offset, self.weight), self.x, None
            event_log_risk = float(self._event_sums[0] @ beta) + self._event_sums[1]
        else:
            g, first, second = self.link._at(linear_predictor(self.x, beta, self.offset))
            if self.weight is not None:
                g[self.weight == 0] = 1.0
            if not ((g > 0).all() and np.isfinite(first + second).all()):
                return None
            first /= g
            risk = g if self.weight is None else g * self.weight
            z, curvature = scale_rows(self.x, first), second / g - first**2
            event_log_risk = weighted_log_sum(g, self.spell_events)
        if not risk.max() < 1e150:
            return None
        at_risk = self.sets.sums(risk, z, means=True)
        jump = ratio(self.cell_events, at_risk.total)
        efron = None if self.ties is None else self.ties.terms(risk, z, at_risk, self.cell_events)
        if efron is not None:
            efron.adjust(jump, at_risk.values)
        expected = self.sets.integrals(jump, careful=at_risk.careful)
        if efron is not None:
            expected -= efron.spared_exposure(len(risk))
        expected *= risk
        return Rates(risk, z, curvature, event_log_risk, at_risk, jump, expected, efron)

    def __call__(self, beta: Floats) -> Fitted | None:
        with np.errstate(all="ignore"):
            rates = self.rates(beta)
            return None if rates is None else self.fitted(rates)

    def fitted(self, rates: Rates) -> Fitted | None:
        """U and its derivative. The sum of S3/S0 dN is Z*' diag(expected) Z*, one product."""
        objective = rates.event_log_risk - weighted_log_sum(rates.at_risk.total, self.cell_events)
        residual = self.spell_events - rates.expected
        spread, score = cross_products(rates.z, rates.expected, residual)
        information = spread - cross_products(rates.at_risk.values, self.cell_events)[0]
        if rates.efron is not None:
            objective += rates.efron.objective
            information -= rates.efron.lost_information()
        derivative = information
        if rates.curvature is not None:
            derivative = information - cross_products(self.x, rates.curvature * residual)[0]
        if not (np.isfinite(objective) and np.isfinite(derivative).all()):
            return None
        return Fitted(objective, score, information, derivative, spread.diagonal(), rates)

    def score_residuals(self, rates: Rates) -> Floats:
        """Per spell, the integral of {Z* - E} dM: equation 7."""
        sets, mean, careful = self.sets, rates.at_risk.values, rates.at_risk.careful
        if rates.efron is None:
            scores = sets.integrals(mean, rates.baseline_jump, careful=careful)
        else:
            scores = sets.integrals(self.drift(rates), careful=careful)
            rates.efron.spare_drift(scores, mean)
        combine_rows(scores, rates.risk, self.spell_events - rates.expected, rates.z)
        add_by_group(
            scores,
            sets.event_spell,
            mean,
            weight=self.event_weight,
            source=sets.event_cell,
            sign=-1.0,
            ordered=True,
        )
        return scores

    def drift(self, rates: Rates) -> Floats:
        """Per cell, E dmu0, which is minus the derivative of the baseline's jump in beta."""
        drift = scale_rows(rates.at_risk.values, rates.baseline_jump)
        if rates.efron is not None:
            rates.efron.add_drift(drift)
        return drift

    def process(self, rates: Rates, grid: Grid, cluster: Ints, n_clusters: int) -> Process:
        """The integral of dM/S0: the first term of equation 10."""
        inverse = ratio(1.0, rates.at_risk.total)
        event_term = take(inverse, self.sets.event_cell)
        if self.event_weight is not None:
            event_term *= self.event_weight
        increments = rates.baseline_jump * inverse
        if rates.efron is not None:
            rates.efron.adjust_process(event_term, increments, rates.risk, inverse)
        return Process(
            grid,
            self.sets,
            cluster,
            n_clusters,
            event_term,
            rates.risk[:, None],
            increments[:, None],
            rates.at_risk.careful,
        )

    def reindexed(self, sets: RiskSets) -> "Equation":
        """The same equation on another grid. Efron's method needs the grid of event times."""
        return replace(self, sets=sets)
