"""The result of a rates model with time-varying terms."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size, read_times
from recurx._errors import DataError, check_option, first_few
from recurx._inference.intervals import ChiSquareTest, chi_square_test
from recurx._rates.rate import Effects
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.curves import N_TIMES, VaryingMeans
from recurx._storage.values import stored


def constant_part(covariate: str, names: list[str]) -> list[int]:
    """The position of a covariate's own coefficient among the formula's, if it has one."""
    factors = sorted(covariate.split(":"))
    return [j for j, name in enumerate(names) if sorted(name.split(":")) == factors]


@stored("time_varying_result")
class TimeVaryingResult(RatesResult):
    """A rates model fitted with ``time_varying``, whose terms come last in `params`."""

    def _scored(self, data: Any, **options: Any) -> Any:
        raise ValueError("With time_varying effects, a subject has no one risk score to check.")

    @property
    def llf(self) -> float:
        """The log partial likelihood of a proportional model."""
        if "llf" not in self._model.details:
            raise AttributeError("An additive model has no likelihood.")
        return self._model.details["llf"]

    def effects_over_time(
        self, times: Any = None, *, scale: str = "ratio", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of one unit of each covariate of ``time_varying``, by ``term`` and ``time``.

        It is the covariate's coefficient in the formula, if it has one, plus its terms in t.

        Args:
            times: By default 51, from the first event to the last.
            scale: In a proportional model ``"ratio"`` gives rate ratios and ``"link"`` their logs.
                An additive model gives rate differences.
            alpha: The level of the pointwise intervals.

        Returns:
            A frame of ``term``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> data = rx.simulate.terminal_trial(200, seed=0)
            >>> fit = rx.proportional_rates(data, "trt", time_varying="trt:I(t > 1)")
            >>> fit.effects_over_time([0.5, 2])["estimate"].round(2).tolist()
            [0.68, 0.78]
        """
        check_option("scale", scale, ("ratio", "link"))
        timed, fixed = self._varying.timed, self._varying.rate.names
        times = timed.spaced(N_TIMES) if times is None else read_times(times)
        check_size(len(times) * (len(self._model.names) + 6 * len(timed.covariates)), "The table")
        functions, tables = timed.basis(times)[:, 1 + timed.function], []
        for k, name in enumerate(timed.covariates):
            weights = np.zeros((len(times), len(self._model.names)))
            weights[:, constant_part(name, fixed)] = 1.0
            weights[:, len(fixed) :] = functions * (timed.covariate == k)
            table = self.contrast(weights, scale=scale, alpha=alpha)
            tables.append(pd.DataFrame({"term": name, "time": times, **table}))
        return pd.concat(tables, ignore_index=True)

    def test_constancy(self, term: str | None = None) -> ChiSquareTest:
        """Wald's test that an effect is the same at all times; by default, that every one is.

        Args:
            term: A covariate of ``time_varying``. A factor stands for all its levels.

        Returns:
            The ``statistic``, its ``df`` and the ``pvalue``.

        Examples:
            >>> data = rx.simulate.terminal_trial(200, seed=0)
            >>> fit = rx.proportional_rates(data, "trt", time_varying="trt:I(t > 1)")
            >>> round(fit.test_constancy().pvalue, 2)
            0.59
        """
        model, timed = self._model, self._varying.timed
        first, rows = len(model.names) - len(timed.names), []
        for k, name in enumerate(timed.covariates):
            own = np.flatnonzero(timed.covariate == k)
            if not len(own) or not (term in (None, name) or name.partition("[")[0] == term):
                continue
            # The combinations of the functions that differ between events must all vanish.
            spread = timed.spread[np.ix_(timed.function[own], timed.function[own])]
            size = np.sqrt(spread.diagonal())
            units = np.where(size > 0, size, 1.0)
            values, vectors = np.linalg.eigh(spread / np.outer(units, units))
            rows.append(np.zeros((np.count_nonzero(values > 1e-12), len(model.names))))
            rows[-1][:, first + own] = vectors.T[values > 1e-12] * size
        if not rows:
            raise DataError(
                f"{term!r} has no term in time_varying ({first_few(timed.covariates, 20)})."
            )
        matrix, variance = np.vstack(rows), model.variance
        cov = matrix @ variance.cov @ matrix.T
        return chi_square_test("Constancy over time", matrix @ model.params, cov, variance.df)

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean of each stratum where every covariate is zero. See `predict`.

        Returns:
            A row for each event type, stratum and ``time``, with ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> data = rx.simulate.terminal_trial(200, seed=0)
            >>> fit = rx.proportional_rates(data, "trt", time_varying="trt:I(t > 1)")
            >>> fit.baseline([1, 2])["estimate"].round(2).tolist()
            [0.96, 1.69]
        """
        means, strata = self._varying, np.arange(len(self._strata), dtype=np.int64)
        effects = means.rate.baseline_effects(means.params)
        effects = Effects(*(part.repeat(len(strata), axis=0) for part in effects))
        z = np.zeros((len(strata), len(means.timed.centre)))
        return self._table(*self._predicted(effects, z, strata, times), alpha)

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row`` of ``newdata``.

        Errors are robust. In a proportional model whose covariates in ``time_varying`` have at
        most four combinations of values, those are predicted at every event time by default.
        Otherwise the default is 51 times, each distinct combination costs passes over the data,
        and a loaded fit gives estimates without errors.

        Returns:
            A frame of ``row``, any event type and stratum, ``time``, ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1", time_varying="x1:I(t > 365)")
            >>> fit.predict({"x1": [0, 1]}, [730])["estimate"].round(2).tolist()
            [1.37, 0.93]
        """
        rows, offset, row, stratum = self._covariates(newdata)
        means = self._varying
        z, x = np.hsplit(rows, [len(means.timed.centre)])
        effects = means.rate.effects(x, offset, means.params)
        pair, at, estimate, variance = self._predicted(effects, z, stratum, times)
        return self._table(stratum[pair], at, estimate, variance, alpha, row[pair])

    @property
    def _varying(self) -> VaryingMeans:
        return self._model.curves

    def _effects(self, newdata: Any) -> NoReturn:
        self._varying.unavailable()

    def _predicted(
        self, effects: Effects, z: Floats, stratum: Ints, times: Any
    ) -> tuple[Ints, Floats, Floats, Floats]:
        """For each row of covariates and time: the row, the time, the mean and its variance."""
        means, times = self._varying, None if times is None else read_times(times)
        distinct, which = np.unique(z, axis=0, return_inverse=True)
        parts = [(np.arange(0), *np.empty((3, 0)))]
        with parallel(self._model.n_threads):
            for k, values in enumerate(distinct if times is None or len(times) else []):
                curve, own = means.curve(values, times), np.flatnonzero(which.ravel() == k)
                pair, at, cells = curve.points(stratum[own], times)
                check_size(len(pair) * len(means.params), "The prediction's gradient")
                excess, excess_slope, factor, slope = (part[own[pair]] for part in effects)
                drift = None if means.rate.is_positive else (excess, excess_slope)
                parts.append((own[pair], at, *curve.at(cells, factor, slope, drift)))
        pair, at, estimate, variance = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(pair, kind="stable")
        return pair[order], at[order], estimate[order], variance[order]
