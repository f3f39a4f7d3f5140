"""The partial likelihood of E dN(t) = g(beta'Z(t)) dmu0(t), on one block of spells.

With Z* = Z g'/g, which is Z under the exp link, Cai and Schaubel's (2004) equation 5 is

    U(beta) = sum over events of {Z* - E(t)},    E = S1/S0,

where S0 and S1 sum g and g Z* over the risk set. Zhong and Cook's (2019) equation 9 is the same
with strata by the number of earlier events. Given S0 and S1, every sum is one over blocks.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from recurx._core.efron import EfronTerms, Ties, presence
from recurx._core.grid import Grid
from recurx._core.matrices import (
    column_sums,
    cross_products,
    exp_risk,
    linear_predictor,
    scale_rows,
    weighted_log_sum,
)
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio, risk_set_information
from recurx._core.sparse import Matrix, as_dense
from recurx._core.sparse_means import SparseMeans
from recurx._core.spell_sums import Differences, Gathered, SpellSums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._data.sample import Block
from recurx._inference.process import Process
from recurx._rates.cell_sums import CellSums
from recurx._rates.links import EXP, Link

R = TypeVar("R")


class Risks(NamedTuple):
    """What the coefficients make of each spell."""

    risk: Floats
    """Its weight times g."""
    z: Matrix
    """Z*."""
    curvature: Floats | None
    """(log g)''; None under the exp link."""
    event_log_risk: float
    """The sum over events of log g."""


class Rates(NamedTuple):
    """The `Risks`, and the rates that they give cell by cell."""

    risk: Floats
    z: Matrix
    curvature: Floats | None
    event_log_risk: float
    at_risk: RiskSums
    """Per cell, S0 and E."""
    baseline_jump: Floats
    expected: Floats
    """Per spell, the integral of its risk against the baseline."""
    efron: EfronTerms | None


class Derivatives(NamedTuple):
    objective: float
    """The log partial likelihood."""
    score: Floats
    information: Floats
    """The sum of V(t) dN(t): equation 8."""
    derivative: Floats
    """-dU/dbeta. It differs from `information` only under links other than exp."""
    size: Floats
    """The diagonal of `information` before E E' is taken off."""


@dataclass(frozen=True)
class LikelihoodPoint(Generic[R]):
    """The `Derivatives` at some coefficients, with the rates behind them."""

    objective: float
    score: Floats
    information: Floats
    derivative: Floats
    size: Floats
    rates: R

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
class PartialLikelihood:
    sets: RiskIndex
    x: Matrix
    offset: Floats | None
    weight: Floats | None
    event_weight: Floats | None
    link: Link = EXP
    ties: Ties | None = None
    """The tied events, for Efron's method; None for Breslow's."""
    alone: bool = False
    """Whether the risk sets' sums are always those of these spells alone."""

    @classmethod
    def of(
        cls, block: Block, link: Link = EXP, tie_counts: Floats | None = None, alone: bool = False
    ) -> "PartialLikelihood":
        """Breslow's, or with the total of `count_ties` on the grid of event times, Efron's."""
        sample, sets = block.sample, block.sets
        tied = None
        if tie_counts is not None:
            tied = Ties.find(sets, sample.event_weight, sample.copies, tie_counts)
        weights = sample.weight, sample.event_weight
        return cls(sets, block.x, block.offset, *weights, link, tied, alone)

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
        return column_sums(self.x, self.spell_events), offset

    def __call__(self, beta: Floats) -> LikelihoodPoint[Rates] | None:
        """The likelihood where this block is all the data."""
        if (rates := self.rates(beta)) is None or (found := self.derivatives(rates)) is None:
            return None
        return LikelihoodPoint(*found, rates)

    def gradient(self, beta: Floats) -> tuple[float, Floats] | None:
        """Breslow's objective and U where this block is all the data. They need no S1."""
        if (risks := self.risks(beta)) is None:
            return None
        rates = self.rates_given(risks, CellSums(self.sets.sums(risks.risk), self.cell_events))
        objective = rates.event_log_risk - weighted_log_sum(rates.at_risk.total, self.cell_events)
        return objective, self._event_sums[0] - column_sums(risks.z, rates.expected)

    def rates(self, beta: Floats) -> Rates | None:
        """The rates where this block is all the data."""
        risks = self.risks(beta)
        return None if risks is None else self.rates_given(risks, self.cell_sums(risks))

    @np.errstate(all="ignore")
    def risks(self, beta: Floats) -> Risks | None:
        """None if some spell's rate is not positive and finite."""
        if self.link == EXP:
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
            z, curvature = scale_rows(as_dense(self.x), first), second / g - first**2
            event_log_risk = weighted_log_sum(g, self.spell_events)
        return Risks(risk, z, curvature, event_log_risk) if risk.max() < 1e150 else None

    def cell_sums(self, risks: Risks) -> CellSums:
        tied = None if self.ties is None else self.ties.sums(risks.risk, risks.z)
        return CellSums(self.sets.sums(risks.risk, risks.z, means=True), self.cell_events, tied)

    @np.errstate(all="ignore")
    def rates_given(self, risks: Risks, sums: CellSums) -> Rates:
        """Equation 6, from the sums over all blocks."""
        risk, at_risk, efron = risks.risk, sums.at_risk, None
        jump = ratio(sums.events, at_risk.total)
        if self.ties is not None and sums.tied is not None:
            efron = self.ties.terms_given(sums.tied, at_risk, sums.events, self.cell_events)
            if not self.alone:  # other blocks read the same sums
                at_risk = at_risk._replace(values=at_risk.values.copy())
            efron.adjust(jump, at_risk.values)
        expected = self.sets.integrals(jump, by_tree=at_risk.by_tree)
        if efron is not None:
            efron.spare(expected)
        expected *= risk
        return Rates(*risks, at_risk, jump, expected, efron)

    @np.errstate(all="ignore")
    def derivatives(self, rates: Rates) -> Derivatives | None:
        """U and its derivative."""
        objective = rates.event_log_risk - weighted_log_sum(rates.at_risk.total, self.cell_events)
        residual = self.spell_events - rates.expected
        means = self._sparse_means(rates)
        squares = None if means is None else means.squares
        information, size, score = risk_set_information(
            rates.z, rates.expected, rates.at_risk, self.cell_events, residual, squares
        )
        if rates.efron is not None:
            objective += rates.efron.objective
            information -= rates.efron.lost_information()
        derivative = information
        if rates.curvature is not None:
            derivative = information - cross_products(self.x, rates.curvature * residual)[0]
        if not (np.isfinite(objective) and np.isfinite(derivative).all()):
            return None
        return Derivatives(objective, score, information, derivative, size)

    def scores(self, rates: Rates) -> SpellSums:
        """Per spell, the integral of {Z* - E} dM: equation 7."""
        sets, mean, by_tree = self.sets, rates.at_risk.values, rates.at_risk.by_tree
        terms: list[Gathered | Differences] = [
            Gathered(rates.z, self.spell_events - rates.expected),
            sets.event_term(mean, self.event_weight),
        ]
        if rates.efron is None:
            terms += [sets.integral_term(mean, rates.baseline_jump, rates.risk, by_tree=by_tree)]
        else:
            terms += [sets.integral_term(self.drift(rates), None, rates.risk, by_tree=by_tree)]
            terms += [rates.efron.spared_drift(mean, rates.risk)]
        means = self._sparse_means(rates)
        transposed = None if means is None else partial(means.with_integrals, rates.baseline_jump)
        return SpellSums(sets.n_spells, terms, transposed)

    def _sparse_means(self, rates: Rates) -> SparseMeans | None:
        alone = self.alone and rates.efron is None
        return SparseMeans.of(self.sets, rates.risk, rates.z, rates.at_risk) if alone else None

    def score_residuals(self, rates: Rates) -> Floats:
        return self.scores(rates).by_spell()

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
            rates.at_risk.by_tree,
        )


def count_ties(block: Block) -> Floats:
    """Per cell, the spells with an event."""
    sample, sets = block.sample, block.sets
    return sets.events_by_cell(presence(sets, sample.event_weight, sample.copies))
