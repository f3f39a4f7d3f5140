"""Results whose mean also moves between events, and so may fall: E dN = g dt + h dmu0."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.queries import check_size, read_times
from recurx._errors import DataError
from recurx._inference.fitted import Training
from recurx._inference.intervals import critical_value, interval_columns
from recurx._inference.pipeline import refit
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._rates.additive import AdditiveEquation
from recurx._rates.means import Means
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.aalen import cumulative_coefficients
from recurx._storage.values import stored

_BAND_TIMES = 51


@stored("additive_result")
class AdditiveResult(RatesResult):
    """A fitted model with an additive part, whose coefficients are rate differences.

    Its curves are exact at any time, and count only the time in which someone in the stratum is at
    risk. They may fall, and their intervals are symmetric.
    """

    def baseline(
        self, times: Any = None, *, monotone: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum.

        By default it is given wherever it jumps or bends, or with covariates seen at visits at 51
        times across follow-up. ``monotone`` gives its largest value so far, with that value's
        interval.

        Returns:
            A row for each event type, stratum and ``time``, with ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.additive_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline([1, 2])["estimate"].round(2).tolist()
            [0.91, 1.67]
        """
        with parallel(self._model.n_threads):
            return self._table(*self._means.baseline(times, monotone), alpha)

    def cumulative_coefficients(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Aalen's model on the fit's terms: each rate difference is free in time, and cumulated.

        The table is by ``term`` and ``time``, by default 51 across follow-up, with robust errors. A
        constant effect is a straight line. Each stratum and event type is fitted apart.

        Returns:
            That table, with ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.additive_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.cumulative_coefficients([1, 2])["estimate"].round(2).tolist()
            [-0.33, -0.29]
        """
        equation = self._model.trained().equation
        if not isinstance(equation, AdditiveEquation):
            raise DataError(
                "Aalen's model needs an additive_rates fit whose covariates are known at all times."
            )
        if times is None:
            times = np.linspace(self._outline.first.min(), self._outline.last.max(), _BAND_TIMES)
        times = read_times(times)
        with parallel(self._model.n_threads):
            estimate, variance = cumulative_coefficients(equation.sample, equation.design, times)
        term, stratum, at = np.indices(estimate.shape).reshape(3, -1)
        columns = interval_columns(estimate.ravel(), variance.ravel(), alpha, log=False)
        names = np.array(self._model.names, object)
        return self._strata.table(stratum, {"term": names[term], "time": times[at], **columns})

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

        Returns:
            The rows of `baseline`, with both pairs of limits.

        Examples:
            >>> fit = rx.additive_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline_bands([1, 2], n_boot=20, seed=0).columns.tolist()
            ['time', 'estimate', 'se', 'lower', 'upper', 'band_lower', 'band_upper']
        """
        critical_value(alpha)
        fit = replace(self._model.trained(), influence=None, model_cov=None)
        if times is None:
            times = np.linspace(self._outline.first.min(), self._outline.last.max(), _BAND_TIMES)
        times = read_times(times)
        stratum, at, estimate, _ = Means.of(fit).baseline(times, monotone)
        check_size(len(at) * n_boot, "The bootstrap's baselines")
        draws = bootstrap(
            partial(_redrawn_baseline, fit, times, monotone),
            fit.equation.counts.clusters,
            n_boot,
            seed=seed,
            executor=executor,
            progress=progress,
        )
        se = draws.std(axis=0, ddof=1)
        distance = np.divide(abs(draws - estimate), se, out=np.zeros_like(draws), where=se > 0)
        furthest = distance.reshape(len(draws), len(self._strata), -1).max(axis=2, initial=0)
        width = np.quantile(furthest, 1 - alpha, axis=0).repeat(len(times)) * se
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        columns = {"time": at, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
        columns |= {"band_lower": estimate - width, "band_upper": estimate + width}
        return self._strata.table(stratum, columns)


def _redrawn_baseline(
    fit: Training, times: Floats, monotone: bool, copies: Floats
) -> Floats | None:
    if (found := refit(fit.equation, fit.params, fit.options, copies)) is None:
        return None
    drawn = replace(fit, equation=found[0], params=found[1].params)
    return Means.of(drawn).baseline(times, monotone)[2]
