"""The first stage, as the second sees it. Only this module looks inside the marginal fits.

Either model gives a spell the measure ``loadings[0] dA(t) + loadings[1] dt``, where A is its
stratum's baseline. A proportional margin has the one loading g(beta'Z), and A only jumps. An
additive margin has 1 and beta'Z, and A also drifts between its jumps (Chen 2019, equation 3.5).
On rounded times, dt and that drift are masses at the points where events are recorded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from recurx._core import rectangles
from recurx._core.grid import Grid
from recurx._core.matrices import combine_rows, linear_predictor, scale_rows
from recurx._core.risk_sets import RiskSets, RiskSums, ratio
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size
from recurx._data.sample import Sample
from recurx._errors import DataError, first_few
from recurx._inference.newton import check_identified, invert, solve
from recurx._inference.variance import Variance
from recurx._models.additive.result import AdditiveResult
from recurx._models.proportional.result import ProportionalResult
from recurx._derived.ratio.lattice import Lattice
from recurx._derived.ratio.recording import in_whole_units
from recurx._rates.additive import Additive
from recurx._rates.efron import Ties
from recurx._rates.partial_likelihood import Equation, Rates


class Gradient:
    """The derivatives of q sums in the parts of a margin's measure, as they are added up."""

    def __init__(self, margin: "Margin", cells: slice, q: int) -> None:
        #: The window outside which they are zero.
        self.cells = cells
        #: `jump` and `drift` below a row of zeros, so that they can become prefix sums in place.
        self.tables = [np.zeros((cells.stop - cells.start + 1, q)) for _ in margin.loadings]
        self.jump = self.tables[0][1:]
        self.drift = None if margin.drift is None else self.tables[1][1:]
        #: Through the loadings, in beta.
        self.beta = np.zeros((margin.loading_slope.shape[1], q))

    def rows(self, cells: slice) -> slice:
        """Where some cells are in `jump` and `drift`."""
        return slice(cells.start - self.cells.start, cells.stop - self.cells.start)


@dataclass(frozen=True)
class Margin:
    kind: str
    sample: Sample
    grid: Grid
    sets: RiskSets
    at_risk: RiskSums
    jump: Floats
    """Per cell, the baseline's jump at its time."""
    drift: Floats | None
    """Per cell, the baseline's slope since the cell before; None if it only jumps."""
    loadings: list[Floats]
    """Per spell, without its weight."""
    loading_slope: Floats
    """(spells, p): the derivative of the last loading in beta."""
    beta_influence: Floats
    """(clusters, p)"""
    refit: Callable[[Floats], "Margin | None"]
    """The margin fitted to so many copies of each cluster; None if that fails."""
    width: Floats | None = None
    """Per cell, the mass of dt at its time, for an additive margin on rounded times."""

    def cells_between(self, low: float, high: float, stratum: int | None = None) -> slice:
        """The cells that jump in (low, high], and the one that drifts across ``high``. With
        several strata and none named, all cells."""
        bounds = self.grid.bounds
        if stratum is None and len(bounds) > 2:
            return slice(0, len(self.grid))
        begin, end = bounds[stratum or 0 :][:2]
        first, last = begin + self.grid.times[begin:end].searchsorted([low, high], "right")
        return slice(int(first), int(last if self.drift is None else min(last + 1, end)))

    def influence(self, gradient: Gradient) -> Floats:
        """(clusters, q): how each cluster moves the sums through beta and the baseline.

        These are the terms h A^-1 xi and g of Chen's theorems 3.3 and 4.3. The baseline moves by
        dM/S0 at fixed beta (equations 3.8 and 4.6). The gradient is overwritten.
        """
        cells, by_jump, by_drift = gradient.cells, gradient.jump, gradient.drift
        inverse, mean = ratio(1.0, self.at_risk.total[cells]), self.at_risk.values[cells]
        jump = self.jump[cells]
        last = jump if self.width is None else self.width[cells]
        through_beta = scale_rows(mean, last).T @ by_jump if by_drift is None else mean.T @ by_drift
        out = self.beta_influence.dot(gradient.beta - through_beta)
        zeros = np.broadcast_to(np.zeros(by_jump.shape[1]), by_jump.shape)
        for table in gradient.tables:
            combine_rows(table[1:], inverse, None, zeros)
        cell, cluster, size = self._events_in(cells)
        add_by_group(out, cluster, by_jump, weight=size, source=cell)
        weights: list[Floats | None] = [jump, last]
        if self.drift is not None and by_drift is not None:
            combine_rows(by_jump, jump, self.drift[cells], by_drift)
            weights = [None, None]
        elif self.width is not None:
            gradient.tables[1][1:] = by_jump
        spells = self.sets.enter, self.sets.leave, self.sample.cluster
        parts = zip(gradient.tables, self._weighted_loadings, weights, strict=False)
        for table, loading, weight in parts:
            running_sums(table[1:], np.array([0, len(jump)], np.int64), weight, in_place=True)
            rectangles.subtract_spells(*spells, loading, cells.start, table, out)
        return out

    def imbalance(self) -> float:
        """How many times the largest rate's running total exceeds the expected counts."""
        rate, stratum = self.loadings[0], self.sample.timeline.stratum
        if rate.max() <= 100 * rate.min():
            return 1.0
        total = group_sums(self.grid.stratum, len(self.sample.strata), self.jump)
        expected = rate * self.sets.integrals(self.jump, careful=self.at_risk.careful)
        return float((rate * total[0 if stratum is None else stratum]).max() / expected.max())

    def _events_in(self, cells: slice) -> tuple[Ints, Ints, Floats | None]:
        """Each event's place in ``cells``, its cluster and its weight."""
        cell, size = self.sets.event_cell, self.sample.event_weight
        if cells == slice(0, len(self.grid)):
            return cell, self._event_cluster, size
        if cells.stop - cells.start < len(self.grid) // 2:
            order, in_order = self._events_in_order
            kept = order[slice(*in_order.searchsorted([cells.start, cells.stop]))]
        else:
            kept = np.flatnonzero((cells.start <= cell) & (cell < cells.stop))
        size = None if size is None else size.take(kept)
        return cell.take(kept) - cells.start, self._event_cluster.take(kept), size

    @cached_property
    def _event_cluster(self) -> Ints:
        return self.sample.cluster.take(self.sets.event_spell)

    @cached_property
    def _events_in_order(self) -> tuple[Ints, Ints]:
        """The events by cell, and their cells, which pays where many short windows follow."""
        order = np.argsort(self.sets.event_cell, kind="stable")
        return order, self.sets.event_cell.take(order)

    @cached_property
    def _weighted_loadings(self) -> list[Floats]:
        weight = self.sample.weight
        return self.loadings if weight is None else [weight * each for each in self.loadings]


@dataclass(frozen=True)
class RoundedAdditive(Additive):
    """The additive model with dt on a lattice: a spell is at risk for the points that it holds."""

    lattice: Lattice

    @cached_property
    def width(self) -> Floats:
        return self.lattice.widths(self.grid.times) * (self.at_risk.total > 0)

    @cached_property
    def exposure(self) -> Floats:
        length = self.sets.integrals(self.width)
        return length if self.sample.weight is None else length * self.sample.weight


def read_sample(fit: object, name: str) -> Sample:
    """The sample of a fit, or the reason why the fit cannot be a margin."""
    if type(fit) not in (ProportionalResult, AdditiveResult):
        problem = DataError if hasattr(fit, "params") else TypeError
        raise problem(
            f"{name} is not supported as a margin: it must come from proportional_rates or "
            f"additive_rates, with covariates known at all times; got {type(fit).__name__}."
        )
    assert isinstance(fit, ProportionalResult | AdditiveResult)
    sample = fit._sample
    if len(types := sample.spells.event_types) > 1:
        raise DataError(
            f"{name} is not supported as a margin: it has several event types "
            f"({first_few(types)}). Fit each on data.select(type)."
        )
    if sample.data is None:
        raise DataError(
            f"{name} is not supported as a margin: with event_strata or timescale='gap' its rate "
            "depends on past events, and a rate ratio compares with marginal rates."
        )
    if not fit.converged:
        raise DataError(f"{name} is not supported as a margin: it did not converge.")
    return sample


def read_margin(fit: object, lattice: Lattice | None) -> Margin:
    """The margin of a fit that `read_sample` accepts."""
    assert isinstance(fit, ProportionalResult | AdditiveResult)
    sample = fit._sample if lattice is None else in_whole_units(fit._sample, lattice)
    if isinstance(fit, AdditiveResult):
        if lattice is not None and len(fit._params):
            check_size(20 * len(lattice.points) * len(sample.strata), "The units, in each stratum,")
            index = sample.timeline.between_changes(split_at_events=True, also=lattice.points)
            return _solved(RoundedAdditive(sample, fit._x, *index, lattice))
        cells = Additive(sample, fit._x, *sample.timeline.between_changes(split_at_events=True))
        return _additive(cells, fit._params, fit._information, fit._variance.influence)
    grid, sets = sample.timeline.at_event_times()
    equation = fit._equation.reindexed(sets)
    if sample is fit._sample:
        return _proportional(sample, grid, equation, fit._params, fit._variance.influence)
    once = np.ones(len(sample.clusters))
    if (margin := _refit_proportional(sample, grid, equation, fit._params, once)) is None:
        raise DataError(
            "A margin does not converge on the units of time that are wholly at risk. "
            "Pass resolution=None to use them all."
        )
    return margin


def _proportional(
    sample: Sample, grid: Grid, equation: Equation, beta: Floats, influence: Floats | None
) -> Margin:
    """Efron's method gives beta and its influence; the baseline is Breslow's (equation 4.3)."""
    breslow = equation if equation.ties is None else replace(equation, ties=None)
    rates: Rates | None = breslow.rates(beta)
    if influence is None and (point := equation(beta)) is not None:
        scores = sample.by_cluster(equation.score_residuals(point.rates))
        influence = Variance.sandwich(point.derivative, scores).influence
    if rates is None or influence is None:
        raise DataError("A margin's rates are not positive and finite at its coefficients.")
    rate = rates.risk if sample.weight is None else ratio(rates.risk, sample.weight)
    return Margin(
        "proportional",
        sample,
        grid,
        equation.sets,
        rates.at_risk,
        rates.baseline_jump,
        None,
        [rate],
        scale_rows(rates.z, rate),
        influence,
        partial(_refit_proportional, sample, grid, equation, beta),
    )


def _refit_proportional(
    sample: Sample, grid: Grid, equation: Equation, start: Floats, copies: Floats
) -> Margin | None:
    drawn, ties = sample.resampled(copies), equation.ties
    if ties is not None:
        ties = Ties.find(equation.sets, drawn.event_weight, copies[sample.cluster])
    equation = replace(equation, weight=drawn.weight, event_weight=drawn.event_weight, ties=ties)
    if (first := equation(start)) is None:
        return None
    check_identified(first.information, first.size, [""] * len(start))
    solution = solve(equation, start, scale=float(equation.cell_events.sum()), first=first)
    if not solution.converged:
        return None
    return _proportional(drawn, grid, equation, solution.params, None)


def _additive(
    cells: Additive, beta: Floats, information: Floats, influence: Floats | None
) -> Margin:
    if influence is None:
        influence = cells.sample.by_cluster(cells.score_residuals(beta)) @ invert(information).T
    excess = [linear_predictor(cells.x, beta)] if len(beta) else []
    rounded = isinstance(cells, RoundedAdditive)
    return Margin(
        "additive",
        cells.sample,
        cells.grid,
        cells.sets,
        cells.at_risk,
        cells.baseline_jump(beta) if rounded else cells.event_jump,
        -linear_predictor(cells.at_risk.values, beta) if excess and not rounded else None,
        [np.ones(len(cells.x)), *excess],
        cells.x,
        influence,
        partial(_refit_additive, cells),
        cells.width if rounded else None,
    )


def _refit_additive(cells: Additive, copies: Floats) -> Margin:
    return _solved(replace(cells, sample=cells.sample.resampled(copies)))


def _solved(cells: Additive) -> Margin:
    return _additive(cells, *cells.solve([""] * cells.x.shape[1]), None)
