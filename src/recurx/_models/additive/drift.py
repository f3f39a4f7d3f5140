"""Results whose mean also moves between events: E dN = g dt + h dmu0."""

from abc import abstractmethod
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import cross_products
from recurx._core.threads import parallel
from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.frames import read_columns
from recurx._data.queries import check_size, curve_points, read_times
from recurx._errors import DataError
from recurx._inference.curve import Curve, Process
from recurx._inference.intervals import critical_value, interval_columns
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.variance import Variance
from recurx._rates.result import RatesResult

_RATE_STEPS = 2000
_BAND_TIMES = 51


class Effects(NamedTuple):
    """For some rows of covariates, g and h with the derivatives of g and log h in theta."""

    excess: Floats
    excess_slope: Floats
    factor: Floats
    log_factor_slope: Floats


class DriftResult(RatesResult):
    """A fitted model that may have an additive part.

    Its curves are exact at any time, and count only the time in which someone in the stratum is at
    risk. With an additive part they may fall, and their intervals are symmetric.
    """

    _positive = False
    _extra_times: Floats | None = None

    @abstractmethod
    def _curve_parts(self) -> tuple[type[Curve], Process, Floats, Floats, Floats]:
        """The fitted curve's kind, process, jumps and their slope, and the cells' widths.

        Its grid holds the events and `_extra_times`.
        """

    @abstractmethod
    def _effects(self, x: Floats, offset: Floats) -> Effects:
        """What turns the fitted curve into the mean of each row of the design."""

    @abstractmethod
    def _baseline_effects(self) -> Effects:
        """What turns the fitted curve into mu0."""

    @abstractmethod
    def _refit(self) -> bool:
        """Estimate the coefficients anew, since `_sample` has changed; False if that fails."""

    def _times(self, times: Any) -> Any:
        """The times of a table. None stands for every cell."""
        return times

    def _whole_cells(self, width: Floats) -> Bools | bool:
        """The cells at which the sum of the jumps is the curve's value."""
        return True

    def baseline(
        self, times: Any = None, *, monotone: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum.

        By default it is given wherever it jumps or bends, or with covariates seen at visits at 51
        times across follow-up. ``monotone`` gives its largest value so far, with that value's
        interval.
        """
        times, strata = self._times(times), self._sample.strata
        fit = self._through(times)
        with parallel(self._n_threads):
            every = np.arange(len(strata), dtype=np.int64)
            stratum, at, cells = curve_points(fit._curve, every, times)
            if monotone:
                cells = fit._highest_so_far()[cells]
            estimate, variance = fit._baseline(stratum, at, cells)
        columns = interval_columns(estimate, variance, alpha, log=self._positive)
        return strata.table(stratum, {"time": at, **columns})

    def baseline_bands(
        self,
        times: Any = None,
        *,
        monotone: bool = False,
        alpha: float = 0.05,
        n_boot: int = N_BOOT,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The baseline mean with bands from a bootstrap of clusters; by default at 51 times.

        ``lower`` and ``upper`` are pointwise percentiles. ``band_lower`` and ``band_upper`` hold
        the whole curve of a stratum, at these times, with probability ``1 - alpha``.
        """
        critical_value(alpha)
        line, strata = self._sample.timeline, self._sample.strata
        if times is None:
            times = np.linspace(line.start.min(), line.stop.max(), _BAND_TIMES)
        times = read_times(times)
        table = self._without_variance().baseline(times, monotone=monotone)
        check_size(len(table) * n_boot, "The bootstrap's baselines")
        refit = partial(self._redrawn_baseline, times, monotone)
        draws = bootstrap(
            refit,
            len(self._sample.clusters),
            n_boot,
            seed=seed,
            executor=executor,
            progress=progress,
        )
        estimate, se = table["estimate"].to_numpy(), draws.std(axis=0, ddof=1)
        distance = np.divide(abs(draws - estimate), se, out=np.zeros_like(draws), where=se > 0)
        furthest = distance.reshape(len(draws), len(strata), -1).max(axis=2, initial=0)
        width = np.quantile(furthest, 1 - alpha, axis=0).repeat(len(times)) * se
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return table.assign(
            se=se,
            lower=lower,
            upper=upper,
            band_lower=estimate - width,
            band_upper=estimate + width,
        )

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row`` of ``newdata``.

        Where ``newdata`` has no column for the event type or a stratifying variable, each of its
        values gets a prediction.
        """
        times = self._times(times)
        return RatesResult.predict(self._through(times), newdata, times, alpha=alpha)

    def predict_path(
        self, path: Any, times: Any = None, *, time: str = "time", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean number of events for one subject whose covariates change.

        Each row of ``path`` holds after its ``time``, and counting starts at the first of those.
        """
        times, changes = self._times(times), as_numbers(read_columns(path, [time])[0][time], time)
        fit = self._through(changes if times is None else np.append(changes, read_times(times)))
        return RatesResult.predict_path(fit, path, times, time=time, alpha=alpha)

    def baseline_cov(self, times: Any) -> pd.DataFrame:
        """The covariance of the baseline means, in the order of ``baseline(times)``."""
        return RatesResult.baseline_cov(self._through(times), times)

    def baseline_rate(
        self,
        times: Any = None,
        *,
        bandwidth: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The baseline rate under an Epanechnikov kernel of half-width ``bandwidth``.

        The drift between events enters in steps of at most 1/2000 of follow-up.
        """
        timeline = self._sample.timeline
        fit = self._through(np.linspace(timeline.start.min(), timeline.stop.max(), _RATE_STEPS + 1))
        return RatesResult.baseline_rate(
            fit, times, bandwidth=bandwidth, alpha=alpha, progress=progress
        )

    def _resample(
        self, n_boot: int, seed: Seed, executor: Executor | None, progress: bool | None
    ) -> None:
        """Take the coefficients' covariance from a bootstrap of clusters."""
        n = len(self._sample.clusters)
        draws = bootstrap(
            self._redrawn_params, n, n_boot, seed=seed, executor=executor, progress=progress
        )
        self._variance = self._variance.resampled(draws, n_boot)

    def _redrawn(self, copies: Floats) -> "DriftResult | None":
        fit = self._without_variance()
        fit._sample, fit._n_threads = self._sample.resampled(copies), 1
        try:
            fit._sample.check_events()
            return fit if fit._refit() else None
        except DataError:
            return None

    def _redrawn_params(self, copies: Floats) -> Floats | None:
        return None if (fit := self._redrawn(copies)) is None else fit._params

    def _redrawn_baseline(self, times: Floats, monotone: bool, copies: Floats) -> Floats | None:
        if (fit := self._redrawn(copies)) is None:
            return None
        return fit.baseline(times, monotone=monotone)["estimate"].to_numpy()

    def _copy(self) -> "DriftResult":
        fit = copy(self)
        vars(fit).pop("_curve_and_width", None)
        return fit

    def _without_variance(self) -> "DriftResult":
        fit = self._copy()
        fit._variance = Variance.none(len(self._names))
        return fit

    def _through(self, times: Any) -> "DriftResult":
        """This fit with ``times`` on the grid of its curves."""
        if times is None:
            return self
        fit = self._copy()
        fit._extra_times = read_times(times)
        check_size(len(self._sample.strata) * len(fit._extra_times) * 5, "The table")
        return fit

    @cached_property
    def _curve_and_width(self) -> tuple[Curve, Floats]:
        kind, process, jump, slope, width = self._curve_parts()
        influence = self._variance.influence
        if influence is not None:
            self._sample.warn_of_lone_strata()
        cov = self._variance.cov if influence is None else cross_products(influence)[0]
        return kind(process, jump, slope, cov, influence), width

    @property
    def _curve(self) -> Curve:
        return self._curve_and_width[0]

    def _highest_so_far(self) -> Ints:
        """Per cell, and last for cell -1, where in its stratum mu0 has been highest until then."""
        curve, whole = self._baseline_curve(), self._whole_cells(self._curve_and_width[1])
        values = np.where(whole, curve.grid.cumulate(curve.jump), -np.inf)
        record = values >= pd.Series(values).groupby(curve.grid.stratum).cummax().to_numpy()
        return np.append(np.maximum.accumulate(np.where(record, np.arange(len(values)), 0)), -1)

    def _baseline_curve(self) -> Curve:
        return self._along(self._baseline_effects(), np.zeros(len(self._curve.jump), np.int64))

    def _baseline(self, stratum: Ints, times: Floats, cells: Ints) -> tuple[Floats, Floats]:
        return self._at(self._baseline_effects(), np.zeros_like(cells), cells)

    def _mean(
        self, x: Floats, offset: Floats, row: Ints, stratum: Ints, times: Floats, cells: Ints
    ) -> tuple[Floats, Floats]:
        return self._at(self._effects(x, offset), row, cells)

    def _path(self, x: Floats, offset: Floats, row: Ints) -> Curve:
        return self._along(self._effects(x, offset), row)

    def _at(self, effects: Effects, row: Ints, cells: Ints) -> tuple[Floats, Floats]:
        curve, width = self._curve_and_width
        excess, excess_slope, factor, log_slope = (part[row] for part in effects)
        elapsed = np.append(curve.grid.cumulate(width), 0.0)[cells]
        shift_slope = excess_slope * (elapsed / factor)[:, None]
        estimate, variance = curve.at(cells, factor, log_slope, shift_slope)
        return estimate + excess * elapsed, variance

    def _along(self, effects: Effects, row: Ints) -> Curve:
        curve, width = self._curve_and_width
        excess, excess_slope, factor, log_slope = (part[row] for part in effects)
        factor, width = factor * (row >= 0), width * (row >= 0)
        curve = curve.weighted(factor, log_slope * factor[:, None])
        return replace(
            curve,
            jump=curve.jump + excess * width,
            jump_slope=curve.jump_slope + excess_slope * width[:, None],
        )
