"""`CoxTimeVaryingFitter`: lifelines' arguments and attributes over recurx's fit."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from recurx._core.threads import parallel
from recurx._data.sample import as_names
from recurx._errors import DataError, first_few
from recurx._inference.intervals import critical_value
from recurx._inference.penalties import ElasticNet
from recurx.compat.lifelines._display import Page, StatisticalResult, surprise
from recurx.compat.lifelines._estimate import estimate
from recurx.compat.lifelines._periods import Covariates, FitRows

_MAKETABLES_COLUMNS = {
    "coef": "b",
    "se(coef)": "se",
    "coef lower 95%": "ci95l",
    "coef upper 95%": "ci95u",
    "exp(coef)": "hr",
    "exp(coef) lower 95%": "hr_ci95l",
    "exp(coef) upper 95%": "hr_ci95u",
}


class CoxTimeVaryingFitter:
    """Cox's model on (start, stop] rows, ``h(t | x) = h0(t) exp((x(t) - mean)'beta)``.

    Ties are handled by Efron's method.

    Args:
        alpha: One minus the level of the confidence intervals.
        penalizer: The penalty per row on the standardized coefficients: a number, or one for each.
        l1_ratio: The lasso's share of the penalty; the rest is a ridge.
        strata: A column, or a list of columns, whose combinations get a baseline each.

    Attributes:
        params_: The coefficients.
        standard_errors_: Their standard errors.
        variance_matrix_: Their covariance; robust if the fit is.
        confidence_intervals_: Their lower and upper limits.
        log_likelihood_: The log partial likelihood, less any penalty.
        event_observed: Per row, whether it ends in an event.
        weights: Per row, its weight.
    """

    def __init__(
        self, alpha: float = 0.05, penalizer: Any = 0.0, l1_ratio: float = 0.0, strata: Any = None
    ) -> None:
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1; got {alpha!r}.")
        self.alpha, self.penalizer, self.l1_ratio = alpha, penalizer, l1_ratio
        self.strata = _unwrapped(strata)
        self.label = None

    def fit(
        self,
        df: pd.DataFrame,
        event_col: Any,
        start_col: Any = "start",
        stop_col: Any = "stop",
        weights_col: Any = None,
        id_col: Any = None,
        show_progress: bool = False,
        robust: bool = False,
        strata: Any = None,
        initial_point: Any = None,
        formula: Any = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        n_threads: int | None = None,
    ) -> Self:
        """Fit the model, and return the fitter.

        Args:
            df: One row per period at risk.
            event_col: The column that is not 0 where a period ends in an event.
            start_col: The column of the periods' starts.
            stop_col: The column of their stops.
            weights_col: A column of positive weights.
            id_col: The column that names the subject.
            show_progress: Whether to print the likelihood at each step.
            robust: Whether to use the sandwich variance, clustered on ``id_col``.
            strata: Replaces the strata given at construction.
            initial_point: Starting values for the standardized coefficients.
            formula: The covariates; by default every column that has no other role.
            fit_options: ``max_steps`` limits the Newton steps. ``step_size``, ``precision`` and
                ``r_precision`` are accepted and change nothing.
            n_threads: By default every available core. The result does not depend on it.
        """
        began = datetime.now(UTC)
        strata = self.strata if strata is None else _unwrapped(strata)
        with parallel(n_threads):
            periods = FitRows.read(
                df, event_col, start_col, stop_col, weights_col, id_col, as_names(strata)
            )
            regressors = Covariates(formula, periods.covariates, bool(np.any(self.penalizer)))
            names = regressors.names
            fit = estimate(
                periods,
                regressors.matrix(periods.covariates),
                list(names),
                ElasticNet.read(self.penalizer, self.l1_ratio, len(df), len(names)),
                robust=robust,
                initial_point=initial_point,
                options=fit_options or {},
                show_progress=show_progress,
            )

        self.event_col, self.start_col, self.stop_col = event_col, start_col, stop_col
        self.weights_col, self.id_col, self.strata = weights_col, id_col, strata
        self.robust, self.formula, self.regressors = robust, formula, regressors
        self.start_stop_and_events, self.event_observed = periods.times, periods.times["event"]
        weight = 1.0 if periods.weight is None else periods.weight
        self.weights = pd.Series(weight, periods.times.index, name="__weights", copy=True)
        self._n_examples, self._n_unique = len(df), periods.n_subjects
        self._time_fit_was_called = f"{began:%Y-%m-%d %H:%M:%S} UTC"
        self._norm_mean, self._norm_std = pd.Series(fit.mean, names), pd.Series(fit.sd, names)

        self.params_ = pd.Series(fit.params, names)
        self.variance_matrix_ = pd.DataFrame(fit.cov, names)
        with np.errstate(invalid="ignore"):
            self.standard_errors_ = pd.Series(np.sqrt(fit.cov.diagonal()), names, name="se")
        width = self._half_widths()
        self.confidence_intervals_ = pd.DataFrame(
            {
                f"{self._level} lower-bound": self.params_ - width,
                f"{self._level} upper-bound": self.params_ + width,
            }
        )
        self.log_likelihood_ = fit.log_likelihood
        self._log_likelihood_null, self._baseline = fit.null_log_likelihood, fit.baseline
        for stale in ("baseline_cumulative_hazard_", "baseline_survival_"):
            vars(self).pop(stale, None)
        return self

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """The same as `fit`."""
        return self.fit(*args, **kwargs)

    @cached_property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """Breslow's estimate at the covariates' means, by event time; a column per stratum."""
        return self._baseline.cumulative()

    @cached_property
    def baseline_survival_(self) -> pd.DataFrame:
        """The exponential of minus `baseline_cumulative_hazard_`."""
        survival: Any = np.exp(-self.baseline_cumulative_hazard_)
        if self._baseline.strata is None:
            survival.columns = ["baseline survival"]
        return survival

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The exponentials of the coefficients."""
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(self.params_), name="exp(coef)")

    @property
    def AIC_partial_(self) -> float:
        """Akaike's criterion on the partial likelihood."""
        return 2 * (len(self.params_) - self.log_likelihood_)

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficients with their errors, limits and Wald tests."""
        coef, se, level = self.params_, self.standard_errors_, self._level
        lower, upper = coef - self._half_widths(), coef + self._half_widths()
        z = (coef / se).where(coef != 0, 0.0)
        p = 2 * ndtr(-z.abs())
        with np.errstate(over="ignore"):
            return pd.DataFrame(
                {
                    "coef": coef,
                    "exp(coef)": self.hazard_ratios_,
                    "se(coef)": se,
                    f"coef lower {level}": lower,
                    f"coef upper {level}": upper,
                    f"exp(coef) lower {level}": np.exp(lower),
                    f"exp(coef) upper {level}": np.exp(upper),
                    "cmp to": 0.0,
                    "z": z,
                    "p": p,
                    "-log2(p)": surprise(p),
                }
            )

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """Test the fit against no covariates. Robust or not, it takes events to be independent."""
        statistic, df = 2 * (self.log_likelihood_ - self._log_likelihood_null), len(self.params_)
        return StatisticalResult(statistic, df, chdtrc(df, max(statistic, 0.0)) if df else np.nan)

    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """``(x - mean)'beta`` for each row of a frame, or of an array in the order of `params_`.

        As in lifelines, the answer is indexed by position.
        """
        if isinstance(X, pd.Series):
            X = X.to_frame().T.infer_objects()
        if isinstance(X, pd.DataFrame):
            x = self.regressors.matrix(X)
        else:
            x = np.array(X, np.float64, ndmin=2)
            if x.shape[1:] != self.params_.shape or not np.isfinite(x).all():
                raise DataError(
                    f"X needs a column of finite numbers for each of "
                    f"{first_few(self.params_.index, 20)}; its shape is {x.shape}."
                )
        x -= self._norm_mean.to_numpy()
        return pd.Series(x @ self.params_.to_numpy())

    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """The exponential of `predict_log_partial_hazard`."""
        return pd.Series(np.exp(self.predict_log_partial_hazard(X)))

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """Print the counts, the table and the likelihood ratio test.

        Args:
            decimals: The digits after the point.
            style: ``"ascii"``, ``"html"`` or ``"latex"``.
            columns: The columns of `summary` to show.
            **kwargs: Further lines for the heading.
        """
        table, test = self.summary, self.log_likelihood_ratio_test()
        options = {
            "event col": f"'{self.event_col}'",
            "weights col": None if self.weights_col is None else f"'{self.weights_col}'",
            "penalizer": self.penalizer if np.any(self.penalizer) else None,
            "strata": self.strata,
            "robust variance": self.robust or None,
        }
        above = {
            **{name: value for name, value in options.items() if value is not None},
            "number of subjects": self._n_unique,
            "number of periods": self._n_examples,
            "number of events": self.event_observed.sum(),
            "partial log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
            "time fit was run": self._time_fit_was_called,
            **kwargs,
        }
        below = {
            "Partial AIC": f"{self.AIC_partial_:.{decimals}f}",
            test.test_name: f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom} df",
            "-log2(p) of ll-ratio test": f"{surprise(test.p_value):.{decimals}f}",
        }
        if columns is not None:
            table = table.loc[:, table.columns.isin(columns)]
        Page(repr(self), above, table, below, decimals).show(style)

    def plot(self, columns: Any = None, ax: Any = None, **errorbar_kwargs: Any) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Args:
            columns: The coefficients to show, from the top; by default all, by size.
            ax: The axes; by default the current ones.
            **errorbar_kwargs: Passed to ``errorbar``.
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        shown = self.params_.sort_values() if columns is None else self.params_[columns][::-1]
        style = {"fmt": "s", "markerfacecolor": "white", "capsize": 3}
        if not {"c", "color"} & set(errorbar_kwargs):
            style["color"] = "black"
        rows, widths = np.arange(len(shown)), self._half_widths()[shown.index]
        ax.errorbar(shown.to_numpy(), rows, xerr=widths.to_numpy(), **style | errorbar_kwargs)
        ax.axvline(0, color="grey", linestyle="--", linewidth=1)
        ax.set_yticks(rows, list(shown.index))
        ax.set_xlabel(f"log(HR) ({self._level} CI)")
        return ax

    def __repr__(self) -> str:
        name = f"recurx.{type(self).__name__}"
        if not hasattr(self, "params_"):
            return f"<{name}>"
        return (
            f"<{name}: fitted with {self._n_examples} periods, {self._n_unique} subjects, "
            f"{self.event_observed.sum()} events>"
        )

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def _half_widths(self) -> pd.Series:
        return self.standard_errors_ * (critical_value(self.alpha) if self.alpha < 1 else 0.0)

    # The maketables package knows lifelines by its module, and other models by these attributes.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.summary.rename(columns=_MAKETABLES_COLUMNS)
        return table.assign(t=table["z"])

    def __maketables_stat__(self, key: str) -> object:
        test = self.log_likelihood_ratio_test()
        stats = {
            "N": self._n_examples,
            "events": int(self.weights[self.event_observed.to_numpy()].sum()),
            "ll": self.log_likelihood_,
            "aic": self.AIC_partial_,
            "llr": test.test_statistic,
            "llr_df": test.degrees_freedom,
            "llr_p": test.p_value,
            "llr_log2p": surprise(test.p_value),
            "se_type": "robust" if self.robust else "model-based",
        }
        return stats.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.event_col)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "events", "ll"]


def _unwrapped(strata: Any) -> Any:
    return strata[0] if isinstance(strata, list) and len(strata) == 1 else strata
