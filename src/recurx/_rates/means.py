"""The fitted means of a rates model: its baseline, moved to any covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.grid import Grid, Knots
from recurx._core.types import Floats, Ints
from recurx._data.messages import per_unit
from recurx._data.parts import Parts
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Sample, warn_of_lone_strata
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import FittedModel, Training
from recurx._inference.pipeline import Estimate
from recurx._inference.table import Cumulative, CurveTable
from recurx._rates.coarse_times import (
    caution_if_exits_are_coarse,
    caution_if_past_is_coarse,
    share_unseen,
)
from recurx._rates.equation import RatesEquation
from recurx._rates.rate import Effects, Rate
from recurx._storage.values import stored

AMONG_SURVIVORS = "Death is treated as censoring: these are rates among survivors."
DEATH_COMPETES = (
    "Death is treated as censoring: hazards are among survivors, and 1 - survival overstates the "
    'share who have the event. outcome="first_or_terminal" counts death too.'
)
STAYS_ALIVE = (
    "predict gives the count for someone who stays alive; marginal_means gives the count that "
    "subjects really have."
)


@stored("means")
@dataclass(frozen=True)
class Means:
    rate: Rate
    params: Floats
    source: LiveCurve | CurveTable
    n_strata: int
    drifts: bool = False
    default_times: Floats | None = None

    @classmethod
    def of(cls, fit: Training[RatesEquation]) -> "Means":
        equation = fit.equation
        source = LiveCurve(partial(_baseline, fit), equation.knots if equation.drifts else None)
        n_strata, times = len(equation.sample.outline.strata), equation.default_times()
        return cls(equation.rate, fit.params, source, n_strata, equation.drifts, times)

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "Means":
        means = cls(**state)
        table, rate, p = means.source, means.rate, len(means.params)
        if not (
            isinstance(table, CurveTable)
            and (table.grid.n_strata, table.thirds is not None) == (means.n_strata, means.drifts)
            and (means.params.shape, rate.centre.shape) == ((len(table.cov),), (len(rate.names),))
            and 0 <= rate.n_additive <= len(rate.names) <= p
        ):
            raise ValueError("a curve does not match its model")
        return means

    @property
    def strata(self) -> Ints:
        return np.arange(self.n_strata, dtype=np.int64)

    def times(self, times: Any) -> Floats | None:
        """The times of a table. None stands for every cell."""
        return self.default_times if times is None else read_times(times)

    def through(self, times: Floats | None) -> Any:
        """The fitted curve, exact at these times. It is a `Curve` while the fit has its data."""
        if times is None or not self.drifts:
            return self.source.through(None)
        check_size(self.n_strata * len(times) * 5, "The table")
        return self.source.through(Knots.everywhere(times, self.n_strata))

    def baseline(self, times: Any, monotone: bool = False) -> tuple[Ints, Floats, Floats, Floats]:
        """mu0 in every stratum: the strata, the times, the estimate and its variance."""
        times, effects = self.times(times), self.rate.baseline_effects(self.params)
        curve = self.through(times)
        stratum, at, cells = curve.points(self.strata, times)
        if monotone:
            cells = _highest_so_far(curve, effects)[cells]
        return stratum, at, *self.at(curve, cells, effects, None)

    def at(
        self, curve: Cumulative, cells: Ints, effects: Effects, row: Ints | None
    ) -> tuple[Floats, Floats]:
        """The means under ``effects[row]``, and their variances. None stands for the only row."""

        def rows(part: Floats) -> Floats:
            shape = len(cells), *part.shape[1:]
            return np.broadcast_to(part, shape) if row is None else part[row]

        drift = (rows(effects.excess), rows(effects.excess_slope)) if self.drifts else None
        return curve.at(cells, rows(effects.factor), rows(effects.log_factor_slope), drift)

    def along(self, curve: Curve, effects: Effects, row: Ints) -> Curve:
        """The mean under ``effects[row[cell]]``. It stands still where ``row`` is -1."""
        factor = effects.factor[row] * (row >= 0)
        moved = curve.weighted(factor, effects.log_factor_slope[row] * factor[:, None])
        if curve.width is None:
            return moved
        width = curve.width * (row >= 0)
        jump_slope = moved.jump_slope + effects.excess_slope[row] * width[:, None]
        return replace(moved, jump=moved.jump + effects.excess[row] * width, jump_slope=jump_slope)

    def baseline_curve(self, times: Floats) -> Curve:
        """mu0 as a curve with its data."""
        curve, effects = self.through(times), self.rate.baseline_effects(self.params)
        return self.along(curve, effects, np.zeros(len(curve.jump), np.int64))


def rates_model(
    found: Estimate[Any],
    title: str,
    facts: Mapping[str, object] | None = None,
    notes: Sequence[str | None] = (),
    *,
    ratio: str | None = None,
    death_censors: bool = True,
    means: Any = None,
    **details: Any,
) -> FittedModel:
    """The fitted model of a `RatesEquation`. One on partitions outlives them, as if saved."""
    means, counts = means or Means.of(found.training), found.equation.counts
    sample = found.equation.sample
    if means.rate.n_additive and (unit := sample.outline.unit):
        facts = {**(facts or {}), "additive terms": per_unit("rate differences", unit)}
    if death_censors and counts.deaths:
        notes = [*notes, AMONG_SURVIVORS, None if sample.outline.conditional else STAYS_ALIVE]
        details["share_dying"] = counts.deaths / counts.subjects
    if isinstance(sample, Sample) and found.solution.converged:
        _caution_of_coarse_times(found, sample, means.rate)
    model = found.model(title, facts, notes, ratio=ratio, curves=means, **details)
    if isinstance(sample, Sample):
        return model
    if isinstance(means.source, LiveCurve):
        means = replace(means, source=means.source.table())
    return replace(model, curves=means, training=None, partitioned=True)


def _caution_of_coarse_times(found: Estimate[Any], sample: Sample, rate: Rate) -> None:
    params, se = found.solution.params, np.sqrt(np.abs(found.variance.cov.diagonal()))
    p, k = len(rate.names), rate.n_additive
    if sample.conditional:
        caution_if_past_is_coarse(sample, params[:p], se[:p], rate.names)
    elif k:
        caution_if_exits_are_coarse(share_unseen(sample, "changes"), params[:k], se[:k])


def _baseline(fit: Training[RatesEquation], also: Knots | None) -> tuple[Grid, Parts[Curve]]:
    grid, curves = fit.equation.baseline(fit.params, also)
    if fit.influence is not None and fit.model_cov is None:
        warn_of_lone_strata(fit.equation.sample)
    return grid, curves.map(Curve.with_variance, fit.robust_cov, fit.influence, fit.model_cov)


def _highest_so_far(curve: Cumulative, effects: Effects) -> Ints:
    """Per cell, and last for cell -1, where in its stratum the mean has been highest until then."""
    value, elapsed, exact = curve.levels()
    mean = effects.factor * value + (0.0 if elapsed is None else effects.excess * elapsed)
    values = np.where(exact, mean, -np.inf)
    record = values >= pd.Series(values).groupby(curve.grid.stratum).cummax().to_numpy()
    return np.append(np.maximum.accumulate(np.where(record, np.arange(len(values)), 0)), -1)
