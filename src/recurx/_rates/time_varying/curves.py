"""The mean number of events under effects that change with time.

Each value of z has a curve of its own, so its variance is a sum over clusters of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import exp_risk
from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.groups import dense_codes
from recurx._data.parts import Parts, Whole
from recurx._data.queries import check_size
from recurx._data.sample import Sample, warn_of_lone_strata
from recurx._data.time_terms import TimeTerms
from recurx._errors import DataError, DataWarning, called_function, warn
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import Training
from recurx._inference.process import Process
from recurx._inference.table import Cumulative, CurveSums, CurveTable
from recurx._rates.rate import Rate
from recurx._rates.time_varying.additive import VaryingAdditive, cell_integrals
from recurx._rates.time_varying.equation import Expectation, at_times, event_sums
from recurx._rates.time_varying.proportional import VaryingLikelihood, VaryingRates
from recurx._storage.values import stored

N_TIMES = 51
#: With so few values of z, a `Process` gives the variances at every event time at once.
_FEW_VALUES = 4
#: The times that share a pass over the data.
_AT_ONCE = 4


@stored("cell_means")
@dataclass(frozen=True)
class CellMeans:
    """Per cell of a grid, the events over S0, S0 itself, and the mean of (x, z)."""

    times: Floats
    stratum: Ints
    n_strata: int
    slack: float
    jump: Floats
    total: Floats
    mean: Floats

    @classmethod
    def of(cls, grid: Grid, jump: Floats, total: Floats, mean: Floats) -> "CellMeans":
        return cls(grid.times, grid.stratum, grid.n_strata, grid.slack, jump, total, mean)

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "CellMeans":
        """Kernels read these arrays, so their types and shapes must be right."""
        cells = cls(**state)
        vectors = cells.times, cells.stratum, cells.jump, cells.total, cells.mean[:, 0]
        if not (
            {each.shape for each in vectors} == {(len(cells.times),)}
            and np.isfinite([*cells.times, cells.slack]).all()
            and 0 <= cells.stratum.min() <= cells.stratum.max() < cells.n_strata
        ):
            raise ValueError("a curve's arrays do not fit together")
        return cells

    @cached_property
    def grid(self) -> Grid:
        return Grid([self.times], [self.stratum], self.n_strata, self.slack)

    def through(self, also: Knots) -> "CellMeans":
        """With the cells, which are intervals of time, cut at some more times."""
        times, strata = [self.times, also.time], [self.stratum, also.stratum]
        own, grid = self.grid, Grid(times, strata, self.n_strata, self.slack)
        cell = own.at_or_after(grid.times, grid.stratum)
        inside, ends = (
            cell < own.bounds[grid.stratum + 1],
            own.after(grid.times, grid.stratum) > cell,
        )
        cell = cell.clip(max=len(own) - 1)
        return self.of(grid, self.jump[cell] * ends, self.total[cell] * inside, self.mean[cell])


@dataclass(frozen=True)
class LiveCells:
    """A fit with its data. It is saved as `CellMeans`."""

    fit: Training

    @cached_property
    def rates(self) -> VaryingRates:
        return self.fit.equation.fitted_rates(self.fit.params)

    def cells(self) -> CellMeans:
        grid, equation = self.fit.equation.indexed[0], self.fit.equation
        if isinstance(equation, VaryingAdditive):
            return CellMeans.of(grid, equation.event_jump, *equation.at_risk[:2])
        return CellMeans.of(grid, self.rates.jump, self.rates.total, self.rates.mean)

    __stored__ = cells

    def whole_curve(self, z: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        """The proportional model's curve at every event time, where z has few values."""
        fit, cells, equation = self.fit, self.cells(), self.fit.equation
        sample, design, levels = equation.sample, equation.design, equation.levels
        ((_, expected),) = self.rates.expectation.products()
        risk = exp_risk(
            design.matrix, fit.params[: len(design.names)], design.offset, sample.weight
        )
        factor, jump, slope = _proportional_jumps(cells, equation.timed, fit.params, z)
        (grid, sets), share = equation.indexed, ratio(factor, cells.total)
        weight = 1.0 if sample.event_weight is None else sample.event_weight
        process = Process(
            grid,
            sets,
            sample.cluster,
            len(sample.clusters),
            share[sets.event_cell] * weight,
            risk[:, None] * (levels.level[:, None] == np.arange(len(levels.values))),
            np.ascontiguousarray((expected.reshape(-1, len(grid)) * share).T),
            self.rates.expectation.by_tree or share.max() > 1e6 * share.min(),
        )
        curve = Curve(process, jump, slope)
        return grid, Whole(curve.with_variance(fit.robust_cov, self.influence))

    @cached_property
    def influence(self) -> Floats | None:
        if self.fit.influence is None:
            return None
        warn_of_lone_strata(self.fit.equation.sample)
        return self.fit.influence.whole


@stored("varying_means")
@dataclass(frozen=True)
class VaryingMeans:
    """What a fit with time-varying terms predicts from."""

    rate: Rate
    """Of x, the covariates whose effects are constant."""
    timed: TimeTerms
    params: Floats
    source: LiveCells | CellMeans
    n_strata: int
    values: Floats
    curves: list[Any]
    """Some values of z, centred, and the curve of each with its variance at every event time."""

    @classmethod
    def of(cls, fit: Training) -> "VaryingMeans":
        equation, source = fit.equation, LiveCells(fit)
        rate, values = Rate.of(equation.design), equation.z[:0]
        if not isinstance(equation, VaryingLikelihood):
            rate = replace(rate, n_additive=len(rate.names), symmetric=True)
        elif len(equation.levels.values) <= _FEW_VALUES and not equation.levels.smooth.any():
            values, zero = equation.levels.values, -equation.timed.centre
            if (np.ptp(values, axis=0) >= np.abs(zero)).all():
                values = np.unique(np.vstack([values, zero]), axis=0)
        curves = [LiveCurve(partial(source.whole_curve, z)) for z in values]
        n_strata = len(equation.sample.strata)
        return cls(rate, equation.timed, fit.params, source, n_strata, values, curves)

    @property
    def cells(self) -> CellMeans:
        return self.source.cells() if isinstance(self.source, LiveCells) else self.source

    def unavailable(self, *_: Any) -> NoReturn:
        """What reads the one baseline of a model with constant effects ends here."""
        raise DataError(f"{called_function()} is not available for a fit with time_varying.")

    times = through = baseline_curve = unavailable

    def curve(self, z: Floats, times: Floats | None) -> Cumulative:
        """The mean where x is at its centre, exact at ``times``."""
        z = z - self.timed.centre
        for known, curve in zip(self.values, self.curves, strict=True):
            if (known == z).all():
                return curve.through(None)
        at = self.timed.spaced(N_TIMES) if times is None else times
        at = Grid([at], [None]).times
        check_size(self.n_strata * len(at) * (2 * len(self.params) + 5), "The table")
        live = self.source if isinstance(self.source, LiveCells) else None
        cells = self.cells
        knots, elapsed = Knots.everywhere(at, self.n_strata), None
        if self.rate.is_positive:
            factor, jump, slope = _proportional_jumps(cells, self.timed, self.params, z)
        else:
            cells = cells.through(knots)
            integrals = cell_integrals(self.timed, cells.grid, cells.total > 0)[:, 0]
            slope = at_times(self.timed, _from_mean(cells, z), integrals)
            factor, jump = np.ones(len(slope)), cells.jump + slope @ self.params
            elapsed = _read(cells.grid, integrals[:, 0], knots)
        value, slope = _read(cells.grid, jump, knots), _read(cells.grid, slope, knots)
        direct, cross = np.full(len(value), np.nan), np.zeros(slope.shape)
        cov = np.zeros((len(self.params),) * 2) if live is None else live.fit.robust_cov
        if live is None:
            warn(
                "A loaded fit with time_varying has no standard errors for this curve, since they "
                "need the data. Call this on the original fit, or fit the model again.",
                DataWarning,
            )
        elif live.influence is not None:
            direct, cross = _variance_sums(live, knots, at, ratio(factor, cells.total))
        bounds = np.arange(self.n_strata + 1) * len(at)
        return CurveTable(
            knots.time, bounds, 0.0, cov, CurveSums(value, slope, direct, cross, elapsed)
        )


def _from_mean(cells: CellMeans, z: Floats) -> Floats:
    return np.append(np.zeros(cells.mean.shape[1] - len(z)), z) - cells.mean


def _proportional_jumps(
    cells: CellMeans, timed: TimeTerms, params: Floats, z: Floats
) -> tuple[Floats, Floats, Floats]:
    """Per cell exp(z'u), the jump of the mean, and the jump's derivative."""
    basis = timed.basis(cells.times)
    exponent = basis[:, 1:] @ (z @ timed.loadings(params[len(params) - len(timed.names) :]))
    if np.abs(exponent).max() > 300:
        raise DataError(
            "A covariate of time_varying is too far from its values in the data. The baseline is "
            "at zero, so centre the covariates or use predict."
        )
    jump = (factor := np.exp(exponent)) * cells.jump
    return factor, jump, at_times(timed, _from_mean(cells, z), basis) * jump[:, None]


def _read(grid: Grid, jumps: Floats, knots: Knots) -> Floats:
    """The sum of a stratum's jumps up to each time."""
    following = grid.after(*knots)
    found = grid.cumulate(jumps)[following - 1]
    found[following == grid.bounds[knots.stratum]] = 0.0
    return found


def _variance_sums(
    live: LiveCells, knots: Knots, times: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """By stratum and time, the sums over clusters of A^2 and A * influence; A = sum share dM."""
    equation, n_strata = live.fit.equation, len(live.fit.equation.sample.strata)
    expectation: Expectation
    if isinstance(equation, VaryingAdditive):
        equation = replace(equation, also=knots)
        expectation = equation.expectation(live.fit.params)
    else:
        expectation = live.rates.expectation
    (grid, sets), sample = equation.indexed, equation.sample
    add, cluster, stratum = cluster_strata(sample)
    direct = np.empty((n_strata, len(times)))
    cross = np.empty((*direct.shape, len(live.fit.params)))
    for first in range(0, len(times), _AT_ONCE):
        integrand = np.column_stack([share * until(grid, t) for t in times[first:][:_AT_ONCE]])
        moved = add(event_sums(sample, sets, integrand) - expectation.integrals(integrand))
        for k, own in enumerate(np.ascontiguousarray(moved.T), first):
            direct[:, k] = group_sums(stratum, n_strata, own**2)
            cross[:, k] = group_sums(stratum, n_strata, live.influence, weight=own, source=cluster)
    return direct.ravel(), cross.reshape(direct.size, -1)


def until(grid: Grid, time: float) -> Floats:
    """Per cell, 1 if it is at or before the time, and otherwise 0."""
    ends = grid.after(*Knots.everywhere(np.array([time]), grid.n_strata))
    return (np.arange(len(grid)) < ends.repeat(np.diff(grid.bounds))).astype(np.float64)


def cluster_strata(sample: Sample) -> tuple[Callable[[Floats], Floats], Ints, Ints]:
    """What sums spells by cluster and stratum, and the cluster and the stratum of each sum."""
    n_strata, stratum = len(sample.strata), sample.timeline.stratum
    unit, keys = dense_codes(sample.cluster * n_strata + (0 if stratum is None else stratum))
    return partial(group_sums, unit, len(keys)), keys // n_strata, keys % n_strata
