"""The partial likelihood of E dN(t) = exp(beta'x + z'u(t)) dmu0(t), with u linear in f(t).

U = sum over events of {W(t) - S1(t)/S0(t)}, with Breslow's ties.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products, exp_risk, weighted_log_sum
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.spell_sums import Differences, Gathered
from recurx._core.types import Bools, Floats, Ints
from recurx._errors import DataError
from recurx._inference.newton import Gradient, check_identified
from recurx._rates.time_varying.equation import Expectation, VaryingEquation, at_times
from recurx._rates.time_varying.separation import find_levels, nodes

#: The largest size of z'u at which the model counts as defined, and the most loads to keep.
_LARGEST, _KEPT = 200.0, 24


class ByLevel(NamedTuple):
    sets: RiskIndex
    """On one copy of the grid for each level."""
    level: Ints
    values: Floats
    smooth: Bools
    """The columns of z that are interpolated."""
    z: Floats
    """Those columns."""


class VaryingRates(NamedTuple):
    total: Floats
    """Per cell, S0."""
    mean: Floats
    """Per cell, the mean of (x, z), if it was asked for."""
    jump: Floats
    expectation: Expectation
    n_products: int


@dataclass(frozen=True)
class VaryingPoint:
    objective: float
    score: Floats
    slope: Floats
    size: Floats
    """The diagonal of the information before the means are taken off."""
    rates: VaryingRates
    residuals: Floats


@dataclass(frozen=True)
class VaryingLikelihood(VaryingEquation[VaryingPoint]):
    @property
    def indexed(self) -> tuple[Grid, RiskIndex]:
        return self.sample.index("events")

    @cached_property
    def levels(self) -> ByLevel:
        sets = self.indexed[1]
        level, values, smooth = find_levels(self.z, sets.n_cells, len(self.names) + 1)
        if len(values) > 1:
            shift = level * sets.n_cells
            events = sets.event_spell, sets.event_cell + shift[sets.event_spell]
            sets = RiskIndex(
                len(values) * sets.n_cells, sets.enter + shift, sets.leave + shift, *events
            )
        return ByLevel(sets, level, values, smooth, self.z.compress(smooth, axis=1))

    @np.errstate(all="ignore")
    def rates(self, params: Floats, *, means: bool = True) -> VaryingRates | None:
        """None where some rate is too far from the others to be summed."""
        if (products := self._products(params)) is None:
            return None
        sets, n_cells = self.levels.sets, len(self.basis)
        x, p = self.design.matrix, len(self.design.names)
        total, mean = np.zeros(n_cells), np.zeros((n_cells, (p + self.z.shape[1]) * means))
        by_tree, n_products, kept = False, 0, []
        for load, factor in products():
            sums = sets.sums(load, self.z if means else None)
            total += (sums.total.reshape(factor.shape) * factor).sum(axis=0)
            parts = [(mean[:, p:], sums), (mean[:, :p], sets.sums(load, x))] if means else []
            for out, part in parts:
                out += np.einsum("lg,lgj->gj", factor, part.values.reshape(*factor.shape, -1))
            by_tree, n_products = by_tree or sums.by_tree, n_products + 1
            kept += [(load, factor)] * (n_products <= _KEPT)
        mean *= ratio(1.0, total)[:, None]
        jump = ratio(self.cell_events, total)

        def expected() -> Iterator[tuple[Floats, Floats]]:
            for load, factor in kept if n_products <= _KEPT else products():
                yield load, (factor * jump).ravel()

        return VaryingRates(total, mean, jump, Expectation(sets, expected, by_tree), n_products)

    def fitted_rates(self, params: Floats) -> VaryingRates:
        if (rates := self.rates(params)) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return rates

    @np.errstate(all="ignore")
    def __call__(self, params: Floats) -> VaryingPoint | None:
        if (rates := self.rates(params)) is None:
            return None
        basis, r = self.basis, self.basis.shape[1]
        first, second = np.triu_indices(r)
        expected = rates.expectation.integrals(basis[:, first] * basis[:, second])
        moments = self.moments(lambda a, b: expected[:, (first == a) & (second == b)].ravel())
        mean = at_times(self.timed, rates.mean, basis)
        information = moments - cross_products(mean, self.cell_events)[0]
        objective, residuals = self._objective(params, rates), self.observed - expected[:, :r]
        if not (np.isfinite(objective) and np.isfinite(information).all()):
            return None
        score, size = self.totals(residuals), moments.diagonal()
        return VaryingPoint(objective, score, information, size, rates, residuals)

    def cheap_gradient(self) -> Gradient | None:
        return self._gradient if self.has_many_scores else None

    def check(self, point: VaryingPoint) -> None:
        check_identified(point.slope, point.size, self.names)

    def residuals(self, params: Floats) -> Floats:
        return self.observed - self.fitted_rates(params).expectation.integrals(self.basis)

    def at_events(self, point: VaryingPoint) -> tuple[Floats, Floats]:
        return point.residuals, at_times(self.timed, point.rates.mean, self.basis)

    def mean_terms(self, point: VaryingPoint) -> tuple[int, Iterator[Gathered | Differences]]:
        sets, products, by_tree = expectation = point.rates.expectation

        def terms() -> Iterator[Gathered | Differences]:
            mean = expectation.repeated(self.at_events(point)[1])
            for load, values in products():
                yield sets.integral_term(mean, values, load, by_tree=by_tree)

        return point.rates.n_products * (sets.n_spells if by_tree else sets.n_cells), terms()

    @cached_property
    def _event_totals(self) -> tuple[Floats, float]:
        """W and the offset, summed over the events."""
        offset = self.design.offset
        total = 0.0 if offset is None else float(offset @ self.observed[:, 0])
        return self.totals(self.observed), total

    def _objective(self, params: Floats, rates: VaryingRates) -> float:
        at_events = float(self._event_totals[0] @ params + self._event_totals[1])
        return at_events - weighted_log_sum(rates.total, self.cell_events)

    def _gradient(self, params: Floats) -> tuple[float, Floats] | None:
        if (rates := self.rates(params, means=False)) is None:
            return None
        expected = self.totals(rates.expectation.integrals(self.basis))
        return self._objective(params, rates), self._event_totals[0] - expected

    def _products(self, params: Floats) -> Callable[[], Iterator[tuple[Floats, Floats]]] | None:
        """A spell's weighted rate ratio in a cell is the sum of ``load * factor[level, cell]``."""
        design, levels, p = self.design, self.levels, len(self.design.names)
        risk = exp_risk(design.matrix, params[:p], design.offset, self.sample.weight)
        u = self.basis[:, 1:] @ self.timed.loadings(params[p:]).T
        if not (risk.max() < 1e100 and np.abs(u).max(axis=0) @ self._extent < _LARGEST):
            return None
        factor = np.exp(levels.values @ u.T)

        def products() -> Iterator[tuple[Floats, Floats]]:
            if not levels.smooth.any():
                yield risk, factor
                return
            for node, share in nodes(u[:, levels.smooth], levels.z):
                yield exp_risk(levels.z, node, None, risk), factor * share

        return products

    @cached_property
    def _extent(self) -> Floats:
        return np.array([np.abs(column).max() for column in self.z.T])
