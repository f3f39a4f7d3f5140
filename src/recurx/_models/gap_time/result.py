"""A fitted gap-time model: its predicted distributions, quantiles and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.frames import read_columns
from recurx._data.queries import check_size, read_times
from recurx._errors import check_option
from recurx._inference.intervals import critical_value
from recurx._inference.result import Result
from recurx._models.gap_time.distribution import (
    ResidualDistribution,
    SavedDistribution,
    survival_variance,
)
from recurx._storage.values import stored


@stored("gap_time_result")
class GapTimeResult(Result):
    """A fitted gap-time AFT model. ``exp(params)`` are ratios of gap times."""

    @property
    def method(self) -> str:
        """The sums that were used, ``"exact"`` or ``"fast"``."""
        return self._model.details["method"]

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The probability that a gap outlasts each time, with every covariate at zero.

        Returns:
            A frame of ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.gap_time_aft(rx.simulate.gap_times(100, seed=1), "z1")
            >>> fit.baseline([0.25, 0.5])["estimate"].round(2).tolist()
            [0.7, 0.5]
        """
        x = -self._errors.centre[None, :]
        return self._survival(x, x @ self._model.params, times, alpha).drop(columns="row")

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The probability that a gap outlasts each time, for each ``row`` of ``newdata``.

        By default the times are up to 100 of those at which each row's curve falls. The curve stays
        level past the largest residual.

        Returns:
            A frame of ``row``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.gap_time_aft(rx.simulate.gap_times(100, seed=1), "z1")
            >>> fit.predict({"z1": [0, 1]}, [0.5])["estimate"].round(2).tolist()
            [0.5, 0.68]
        """
        return self._survival(*self._encode(newdata), times, alpha)

    def predict_quantiles(
        self, newdata: Any, quantiles: Any = 0.5, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The times by which these shares of gaps have ended, for each ``row`` of ``newdata``.

        The limits are the quantiles at the limits of the share, and ``se`` follows from their
        ratio. A quantile or limit that the curve does not reach is NaN.

        Returns:
            A frame of ``row``, ``quantile``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.gap_time_aft(rx.simulate.gap_times(100, seed=1), "z1")
            >>> fit.predict_quantiles({"z1": [0, 1]})["estimate"].round(2).tolist()
            [0.46, 0.83]
        """
        shares = np.array(quantiles, dtype=np.float64, ndmin=1)
        if shares.ndim > 1 or not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"quantiles must be between 0 and 1, such as 0.5; got {quantiles!r}.")
        x, shift = self._encode(newdata)
        row, share = _cross(len(x), shares)
        at, z = self._errors.curve.quantile(share), critical_value(alpha)
        width = z * self._standard_error(x, row, at)
        low, high = (
            self._errors.curve.quantile(share - width),
            self._errors.curve.quantile(share + width),
        )
        low[np.isnan(at)] = np.nan
        estimate, lower, upper = np.exp(np.array([at, low, high]) + shift[row])
        se = estimate * (high - low) / (2 * z)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame({"row": row, "quantile": share, **columns})

    def residuals(self, kind: str = "log_time") -> pd.DataFrame:
        """One row per gap used, indexed by id: its ``residual``, ``event`` and ``weight``.

        ``"log_time"`` is the log gap less the linear predictor. ``"cox_snell"`` is the cumulative
        hazard there, a censored unit exponential under the model. The weights sum to 1.

        Returns:
            A frame of those three columns.

        Examples:
            >>> fit = rx.gap_time_aft(rx.simulate.gap_times(100, seed=1), "z1")
            >>> round(float(fit.residuals()["weight"].sum()), 6)
            1.0
        """
        check_option("kind", kind, ("log_time", "cox_snell"))
        equation, errors = self._model.trained().equation, self._model.curves
        rows = equation.function.sums.rows
        if kind == "log_time":
            values = rows.residuals(equation.function.root @ self._model.params)
            values -= errors.centre @ self._model.params
        else:
            values = errors.table.per_gap(np.cumsum(errors.table.hazard))
        columns = {"residual": values, "event": rows.event, "weight": equation.weight}
        return pd.DataFrame(columns, equation.sample.spells.ids[rows.subject], copy=True)

    @property
    def _errors(self) -> ResidualDistribution | SavedDistribution:
        return self._model.curves

    def _encode(self, newdata: Any) -> tuple[Floats, Floats]:
        """The centred covariates, and how far they and any offset shift the log gap."""
        encoder = self._model.encoder
        assert encoder is not None
        x, offset = encoder.encode(*read_columns(newdata, encoder.variables))
        x = x - self._errors.centre
        return x, x @ self._model.params + (0.0 if offset is None else offset)

    def _survival(self, x: Floats, shift: Floats, times: Any, alpha: float) -> pd.DataFrame:
        z = critical_value(alpha)
        if times is None:
            row, at = _cross(len(x), self._errors.default_residuals)
            time = np.exp(at + shift[row])
        else:
            row, time = _cross(len(x), read_times(times))
            with np.errstate(divide="ignore"):
                at = np.log(np.maximum(time, 0.0)) - shift[row]
        estimate, se = self._errors.curve.at(at), self._standard_error(x, row, at)
        # On the log(-log) scale the limits stay between 0 and 1.
        inside = np.where((estimate > 0) & (estimate < 1), estimate, 0.5)
        with np.errstate(over="ignore"):
            power = np.exp(-z * se / (inside * np.log(inside)))
        lower, upper = (np.where(np.isnan(se), np.nan, estimate**k) for k in (power, 1 / power))
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame({"row": row, "time": time, **columns})

    def _standard_error(self, x: Floats, row: Ints, at: Floats) -> Floats:
        errors = self._errors
        if errors.moves is None or not len(at):
            return np.full(len(at), np.nan)
        return np.sqrt(survival_variance(errors, x, row, at))


def _cross(n_rows: int, values: Floats) -> tuple[Ints, Floats]:
    check_size(6 * n_rows * len(values), "The table")
    return np.repeat(np.arange(n_rows), len(values)), np.tile(values, n_rows)
