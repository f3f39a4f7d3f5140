"""The equation of E dN(t) = dmu0(t) + theta'W(t) dt, which is linear in theta:

theta = [sum of the integrals of Y (W - Wbar)(W - Wbar)' dt]^-1 sum over events of (W - Wbar).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import cross_products, linear_predictor
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.spell_sums import Differences, Gathered
from recurx._core.types import Bools, Floats
from recurx._data.queries import check_size
from recurx._data.time_terms import TimeTerms
from recurx._inference.equation import Evaluation
from recurx._inference.newton import Solution, solve_linear
from recurx._rates.time_varying.equation import (
    Expectation,
    VaryingEquation,
    at_times,
    columns_of,
)
from recurx._rates.time_varying.quadrature import product_integrals


def cell_integrals(timed: TimeTerms, grid: Grid, occupied: Bools) -> Floats:
    """(cells, k, k): the integral of B B' over each cell in which someone is at risk."""
    k, own = 1 + len(timed.spread), np.flatnonzero(occupied)
    check_size(len(grid) * k * k, "The integrals of the functions of time")
    out = np.zeros((len(grid), k, k))
    if len(own):
        out[own] = product_integrals(timed.basis, grid.times[own - 1], grid.times[own])
    return out


@dataclass(frozen=True, kw_only=True)
class LinearPoint(Evaluation):
    params: Floats


@dataclass(frozen=True)
class VaryingAdditive(VaryingEquation[LinearPoint]):
    also: Knots | None = None
    """Further times for the grid, at which a curve is wanted."""

    @cached_property
    def indexed(self) -> tuple[Grid, RiskIndex]:
        return self.sample.index("both", self.also)

    @cached_property
    def at_risk(self) -> RiskSums:
        """Per cell, S0 and the mean of (x, z)."""
        sets, weight = self.indexed[1], self.sample.weight
        x, z = (sets.sums(weight, each, means=True) for each in (self.design.matrix, self.z))
        return RiskSums(x.total, np.hstack([x.values, z.values]), x.by_tree)

    @cached_property
    def event_jump(self) -> Floats:
        return ratio(self.cell_events, self.at_risk.total)

    @cached_property
    def integrals(self) -> Floats:
        return cell_integrals(self.timed, self.indexed[0], self.at_risk.total > 0)

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Floats]:
        """U(0), the first bracket, and its diagonal before centring."""
        sets, (total, mean, _) = self.indexed[1], self.at_risk
        moments = self.moments(lambda a, b: self._weight * sets.integrals(self.integrals[:, a, b]))
        source, function = columns_of(self.timed, len(self.design.names))
        between = np.empty_like(moments)
        for a, b in np.ndindex(self.integrals.shape[1:]):
            rows, columns = function == a, function == b
            own = cross_products(mean, total * self.integrals[:, a, b])[0]
            between[np.ix_(rows, columns)] = own[np.ix_(source[rows], source[columns])]
        expected = self.cell_events @ at_times(self.timed, mean, self.basis)
        return self.totals(self.observed) - expected, moments - between, moments.diagonal()

    def __call__(self, params: Floats) -> LinearPoint:
        at_zero, information, _ = self._linear
        return LinearPoint(at_zero - information @ params, information, params=params)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[LinearPoint]:
        return solve_linear(self, self._linear[2], self.names)

    def model_cov(self, point: LinearPoint) -> Floats:
        raise ValueError('With time_varying, additive_rates has no variance="model".')

    def expectation(self, params: Floats) -> Expectation:
        products = [(load, values[:, 0].copy()) for load, values in self._expected(params)]
        return Expectation(self.indexed[1], lambda: products, self.at_risk.by_tree)

    def residuals(self, params: Floats) -> Floats:
        residuals, sets = self.observed.copy(), self.indexed[1]
        for load, values in self._expected(params):
            residuals -= load[:, None] * sets.integrals(values, by_tree=self.at_risk.by_tree)
        return residuals

    def at_events(self, point: LinearPoint) -> tuple[Floats, Floats]:
        return self.residuals(point.params), at_times(self.timed, self.at_risk.values, self.basis)

    def mean_terms(self, point: LinearPoint) -> tuple[int, Iterator[Gathered | Differences]]:
        sets, (_, mean, by_tree) = self.indexed[1], self.at_risk
        terms = (
            sets.integral_term(at_times(self.timed, mean, values), None, load, by_tree=by_tree)
            for load, values in self._expected(point.params)
        )
        return (1 + self.basis.shape[1]) * sets.n_cells, terms

    @cached_property
    def _weight(self) -> Floats:
        return np.ones(len(self.z)) if self.sample.weight is None else self.sample.weight

    def _expected(self, params: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The integral of B against a spell's expected events in a cell: a sum of load * row."""
        p, mean = len(self.design.names), self.at_risk.values
        loadings = self.timed.loadings(params[p:])
        average = np.column_stack([mean[:, :p] @ params[:p], mean[:, p:] @ loadings])
        drift = np.einsum("gab,gb->ga", self.integrals, average)
        yield self._weight, self.basis * self.event_jump[:, None] - drift
        excess = linear_predictor(self.design.matrix, params[:p])
        yield self._weight * excess, self.integrals[:, 0]
        for b, column in enumerate(loadings.T, 1):
            yield self._weight * self.z.dot(column), self.integrals[:, b]
