"""Results whose mean also moves between events: E dN = g dt + h dmu0."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products
from recurx._core.risk_sets import RiskSets
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.frames import read_columns
from recurx._inference.curve import Curve, Process
from recurx._inference.intervals import interval_columns
from recurx._models.queries import check_size, curve_points, read_times
from recurx._models.rates_result import RatesResult

_RATE_STEPS = 2000


class Effects(NamedTuple):
    """For some rows of covariates, g and h with the derivatives of g and log h in theta."""

    excess: Floats
    excess_slope: Floats
    factor: Floats
    log_factor_slope: Floats


class DriftResult(RatesResult):
    """A fitted model with an additive part.

    Its curves are exact at any time. They count only the time in which someone in the stratum is
    at risk, they may fall, and their intervals are symmetric.
    """

    _positive = False
    _extra_times: Floats | None = None

    @abstractmethod
    def _curve_on(self, grid: Grid, sets: RiskSets) -> tuple[Process, Floats, Floats, Floats]:
        """On a grid: the fitted curve's process, jumps and their slope, and the cells' widths."""

    @abstractmethod
    def _effects(self, x: Floats) -> Effects:
        """What turns the fitted curve into the mean of each row of the design."""

    def baseline(
        self, times: Any = None, *, monotone: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum; by default wherever it jumps or bends.

        ``monotone`` gives its largest value so far, with the interval of that value.
        """
        fit, strata = self._through(times), self._sample.strata
        with parallel(self._n_threads):
            every = np.arange(len(strata), dtype=np.int64)
            stratum, at, cells = curve_points(fit._curve, every, times)
            if monotone:
                curve = fit._baseline_curve()
                cells = highest_so_far(curve.grid.cumulate(curve.jump), curve.grid.bounds)[cells]
            columns = interval_columns(*fit._baseline(stratum, at, cells), alpha, log=False)
        return strata.table(stratum, {"time": at, **columns})

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row`` of ``newdata``.

        Where ``newdata`` has no column for the event type or a stratifying variable, each of its
        values gets a prediction.
        """
        return RatesResult.predict(self._through(times), newdata, times, alpha=alpha)

    def predict_path(
        self, path: Any, times: Any = None, *, time: str = "time", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean number of events for one subject whose covariates change.

        Each row of ``path`` holds after its ``time``, and counting starts at the first of those.
        """
        changes = as_numbers(read_columns(path, [time])[0][time], time)
        fit = self._through(changes if times is None else np.append(changes, read_times(times)))
        return RatesResult.predict_path(fit, path, times, time=time, alpha=alpha)

    def baseline_cov(self, times: Any) -> pd.DataFrame:
        """The covariance of the baseline means, in the order of ``baseline(times)``."""
        return RatesResult.baseline_cov(self._through(times), times)

    def baseline_rate(
        self, times: Any = None, *, bandwidth: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The baseline rate under an Epanechnikov kernel of half-width ``bandwidth``.

        The drift between events enters in steps of at most 1/2000 of follow-up.
        """
        timeline = self._sample.timeline
        fit = self._through(np.linspace(timeline.start.min(), timeline.stop.max(), _RATE_STEPS + 1))
        return RatesResult.baseline_rate(fit, times, bandwidth=bandwidth, alpha=alpha)

    def _through(self, times: Any) -> "DriftResult":
        """This fit with ``times`` on the grid of its curves."""
        if times is None:
            return self
        fit = copy(self)
        fit._extra_times = read_times(times)
        check_size(len(self._sample.strata) * len(fit._extra_times) * 5, "The table")
        vars(fit).pop("_curve_and_width", None)
        return fit

    @cached_property
    def _curve_and_width(self) -> tuple[Curve, Floats]:
        *parts, width = self._curve_on(
            *self._sample.timeline.between_changes(split_at_events=True, also=self._extra_times)
        )
        influence = self._variance.influence
        if influence is not None:
            self._sample.warn_of_lone_strata()
        cov = self._variance.cov if influence is None else cross_products(influence)[0]
        return Curve(*parts, cov, influence), width  # type: ignore[call-arg, arg-type]

    @property
    def _curve(self) -> Curve:
        return self._curve_and_width[0]

    def _baseline_curve(self) -> Curve:
        zero = np.zeros((1, len(self._names)))
        return self._path(zero, np.zeros(1), np.zeros(len(self._curve.jump), dtype=np.int64))

    def _baseline(self, stratum: Ints, times: Floats, cells: Ints) -> tuple[Floats, Floats]:
        zero = np.zeros((1, len(self._names)))
        return self._mean(zero, np.zeros(1), np.zeros_like(cells), stratum, times, cells)

    def _mean(
        self, x: Floats, offset: Floats, row: Ints, stratum: Ints, times: Floats, cells: Ints
    ) -> tuple[Floats, Floats]:
        curve, width = self._curve_and_width
        excess, excess_slope, factor, log_slope = (part[row] for part in self._effects(x))
        elapsed = np.append(curve.grid.cumulate(width), 0.0)[cells]
        shift_slope = excess_slope * (elapsed / factor)[:, None]
        estimate, variance = curve.at(cells, factor, log_slope, shift_slope)
        return estimate + excess * elapsed, variance

    def _path(self, x: Floats, offset: Floats, row: Ints) -> Curve:
        curve, width = self._curve_and_width
        excess, excess_slope, factor, log_slope = (part[row] for part in self._effects(x))
        factor, width = factor * (row >= 0), width * (row >= 0)
        curve = curve.weighted(factor, log_slope * factor[:, None])
        return replace(
            curve,
            jump=curve.jump + excess * width,
            jump_slope=curve.jump_slope + excess_slope * width[:, None],
        )


def highest_so_far(values: Floats, bounds: Ints) -> Ints:
    """Per cell, and last for cell -1, where in its stratum ``values`` has been highest until then.

    Each stratum's values start at zero.
    """
    stratum = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    record = values >= pd.Series(values).groupby(stratum).cummax().to_numpy()
    return np.append(np.maximum.accumulate(np.where(record, np.arange(len(values)), 0)), -1)
