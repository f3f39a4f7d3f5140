"""The result of `rate_ratio`."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.columns import as_numbers
from recurx._data.frames import column_names, read_columns
from recurx._data.queries import check_size, read_times
from recurx._derived.ratio.forms import Form, LinkedFormula
from recurx._derived.ratio.nodes import Weight
from recurx._derived.ratio.small_sample import reciprocal_limits, redrawn, studentised_limits
from recurx._derived.ratio.supremum import GRID, N_DRAWS, SupremumTest, supremum_test
from recurx._derived.ratio.tiles import TimePairs
from recurx._errors import DataError, DataWarning, check_option, first_few, warn
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import critical_value, interval_columns
from recurx._inference.pipeline import influence_at
from recurx._inference.progress import fitting
from recurx._inference.resampling import Seed, bootstrap
from recurx._inference.result import Result
from recurx._storage.values import stored


def form_of(model: FittedModel) -> Form:
    """The fitted form: a formula, which is the model's encoder, or the user's function."""
    return model.encoder if isinstance(model.encoder, LinkedFormula) else model.details["function"]


@stored("rate_ratio_result")
class RateRatioResult(Result):
    """A fitted rate ratio. Its `influence` includes that through both margins."""

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        self._form = form_of(model)
        if len(self._form.names) != len(model.params):
            raise ValueError("the form does not match the estimates")

    def predict(
        self,
        newdata: Any = None,
        *,
        s: Any = None,
        t: Any = None,
        alpha: float = 0.05,
        interval: str = "wald",
    ) -> pd.DataFrame:
        """rho with its standard error and interval, which the log link keeps positive.

        Args:
            newdata: Rows of the covariates, and of ``s`` and ``t`` or just ``lag`` as the form
                needs. A form without variables needs none.
            s: Times to cross with ``t`` and with the rows of ``newdata``.
            t: Times of the second margin.
            alpha: The level of the intervals.
            interval: ``"wald"``, on the scale of the link; or ``"small_sample"``, a wider and
                skewed interval for a few hundred subjects, which needs the data.

        Returns:
            ``row``, the times, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> data = rx.simulate.piecewise_pair(100, frailty_variance=(1.0, 0.5), seed=0)
            >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
            >>> fit = rx.rate_ratio(a, b, "1 + lag")
            >>> fit.predict({"lag": [0, 1]})["estimate"].round(2).tolist()
            [1.54, 1.36]
        """
        check_option("interval", interval, ("wald", "small_sample"))
        model, (keys, columns) = self._model, self._points(newdata, s, t)
        with np.errstate(all="ignore"):
            rho, gradient = self._form.at(columns, len(keys["row"]))(model.params)
        if len(bad := np.flatnonzero(~np.isfinite(rho))):
            raise DataError(f"The form is not finite in rows {first_few(keys['row'][bad])}.")
        if (rho < -1e-9).any():
            warn(f"The fitted rho is negative here, down to {rho.min():.3g}.", DataWarning)
        log, df = isinstance(self._form, LinkedFormula) and self._form.log, model.variance.df
        limits = interval_columns(rho, model.variance_of(gradient), alpha, log=log, df=df)
        if interval == "small_sample":
            influence, most = self._robust_influence(), df or model.report.n_clusters - 1
            limits |= reciprocal_limits(rho, limits["se"], gradient, influence, alpha, most)
        return pd.DataFrame(keys | limits)

    def goodness_of_fit(
        self,
        *,
        grid: Any = GRID,
        weight: Weight | None = None,
        n_draws: int = N_DRAWS,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> SupremumTest:
        """Test the form by the supremum of its cumulative residuals (Chen 2019, equation 2.4).

        Args:
            grid: A number of equally spaced times, or the times; a tuple gives s and t their own.
            weight: A function W(s, t) of arrays; by default 1.
            n_draws: The number of multiplier draws.
            seed: Their seed.
            progress: Whether to show a bar; by default only in a terminal or a notebook.

        Returns:
            A `SupremumTest`, with its ``statistic`` and ``pvalue``.

        Examples:
            >>> data = rx.simulate.piecewise_pair(100, frailty_variance=(1.0, 0.5), seed=0)
            >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
            >>> round(rx.rate_ratio(a, b).goodness_of_fit(grid=5, seed=0).statistic, 1)
            11.4
        """
        fit = self._model.trained()
        sums, integrands = fit.equation.sums, fit.equation.integrands(fit.params)
        with parallel(self._model.n_threads), fitting(progress):
            influence = self._robust_influence()
            fitted = sums.integrals, sums.tiling, replace(integrands, weight=weight), influence
            return supremum_test("Goodness of fit", *fitted, grid, n_draws, seed, progress)

    def bootstrap_conf_int(
        self,
        alpha: float = 0.05,
        *,
        n_boot: int = 999,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Studentised bootstrap intervals for the coefficients, for samples of a few hundred.

        Each replicate draws clusters, and fits both margins and the ratio again.

        Returns:
            A row for each term, with ``lower`` and ``upper``.

        Examples:
            >>> data = rx.simulate.piecewise_pair(100, frailty_variance=(1.0, 0.5), seed=0)
            >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
            >>> rx.rate_ratio(a, b).bootstrap_conf_int(0.2, n_boot=9, seed=0).shape
            (1, 2)
        """
        critical_value(alpha)
        fit = replace(self._model.trained(), influence=None)
        with parallel(self._model.n_threads):
            se = np.linalg.norm(self._robust_influence(), axis=0)
            draws = bootstrap(
                partial(redrawn, fit),
                fit.equation.counts.clusters,
                n_boot,
                seed=seed,
                executor=executor,
                progress=progress,
            )
        lower, upper = studentised_limits(fit.params, se, draws, alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._model.names)

    def _robust_influence(self) -> Floats:
        if not self.converged:
            raise DataError("The rate ratio did not converge, so there is no fit to assess.")
        if (fit := self._model.trained()).influence is None:
            return influence_at(fit.equation, fit.params)
        return fit.influence.whole

    def _points(self, newdata: Any, s: Any, t: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The table's first columns, and the form's variables, at each point asked for."""
        variables = self._form.variables
        present = [] if newdata is None else column_names(newdata)
        crossing = {name: read_times(v) for name, v in (("s", s), ("t", t)) if v is not None}
        if twice := [name for name in crossing if name in present]:
            raise ValueError(f"{twice[0]} is given both as an option and in newdata.")
        wanted = [name for name in TimePairs._fields if name in present]
        wanted += [name for name in variables if name not in TimePairs._fields]
        columns, n_rows = ({}, 1) if newdata is None else read_columns(newdata, wanted)
        shape = n_rows, *map(len, crossing.values())
        check_size(int(np.prod(shape, dtype=float)) * (8 + len(self._form.names)), "The prediction")
        row, *places = np.indices(shape).reshape(len(shape), -1)
        columns = {name: column[row] for name, column in columns.items()}
        times = {
            name: as_numbers(columns[name], name) for name in TimePairs._fields if name in columns
        }
        times |= {name: crossing[name][at] for name, at in zip(crossing, places, strict=True)}
        if "s" in times and "t" in times:
            lag = np.abs(times["t"] - times["s"])
            if not np.allclose(times.setdefault("lag", lag), lag):
                raise DataError("Column 'lag' of newdata is not |s - t|; leave it out.")
        if "lag" in times and (times["lag"] < 0).any():
            raise DataError("Column 'lag' of newdata is negative; the lag is |s - t|.")
        columns |= times
        if absent := [name for name in variables if name not in columns]:
            raise DataError(f"The form needs {first_few(map(repr, absent))}; give it in newdata.")
        for name, (low, high) in getattr(self._form, "support", {}).items():
            reach = (high - low) / 2 * (1 + 1e-9)
            if name in variables and (abs(times[name] - (low + high) / 2) > reach).any():
                raise DataError(f"A spline is defined only for {name} in [{low:.3g}, {high:.6g}].")
        return {"row": row} | times, columns
