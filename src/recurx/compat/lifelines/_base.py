"""What lifelines' two Cox fitters share: the fit, the tables, partial hazards and the picture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from recurx._core.matrices import linear_predictor
from recurx._core.types import Floats
from recurx._errors import DataError, first_few
from recurx._inference.elastic_net import ElasticNet
from recurx._inference.intervals import critical_value
from recurx.compat.lifelines._display import Page, StatisticalResult, surprise
from recurx.compat.lifelines._estimate import CoxEstimate, estimate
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


class CoxFitter(ABC):
    """A subclass reads its kind of frame, and lays out the rows and the baseline."""

    event_col: Any
    weights_col: Any
    robust: bool

    def __init__(
        self, alpha: float = 0.05, penalizer: Any = 0.0, l1_ratio: float = 0.0, strata: Any = None
    ) -> None:
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1; got {alpha!r}.")
        self.alpha, self.penalizer, self.l1_ratio = alpha, penalizer, l1_ratio
        self.strata = _unwrapped(strata)
        self.label: str | None = None

    @abstractmethod
    def fit(self, df: pd.DataFrame, *args: Any, **kwargs: Any) -> Self: ...

    @property
    @abstractmethod
    def baseline_cumulative_hazard_(self) -> pd.DataFrame: ...

    @abstractmethod
    def _heading(self) -> dict[str, object]:
        """The lines above the printed table; those that hold None are left out."""

    @abstractmethod
    def _counts(self) -> tuple[float, float]:
        """The observations and the events, for maketables."""

    def _footing(self) -> dict[str, float]:
        return {"Partial AIC": self.AIC_partial_}

    def _strata_for(self, strata: Any) -> Any:
        return self.strata if strata is None else _unwrapped(strata)

    def _fit_rows(
        self,
        rows: FitRows,
        formula: Any,
        check: Callable[[list[Floats], pd.Index], None],
        *,
        robust: bool,
        initial_point: Any,
        options: Mapping[str, Any] | None,
        show_progress: bool,
    ) -> CoxEstimate:
        """Fit, and set the shared attributes."""
        began = datetime.now(UTC)
        regressors = Covariates(formula, rows.covariates, bool(np.any(self.penalizer)))
        names, columns, n = regressors.names, regressors.columns(rows.covariates), len(rows.times)
        check(columns, names)
        fit = estimate(
            rows,
            columns,
            list(names),
            ElasticNet.read(self.penalizer, self.l1_ratio, n, len(names)),
            robust=robust,
            initial_point=initial_point,
            options=options or {},
            show_progress=show_progress,
        )
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

        self.formula, self.regressors, self._n_examples = formula, regressors, n
        self._time_fit_was_called = f"{began:%Y-%m-%d %H:%M:%S} UTC"
        self._norm_mean, self._norm_std = pd.Series(fit.mean, names), pd.Series(fit.sd, names)
        self.params_ = pd.Series(fit.params, names)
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
        return fit

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """The same as `fit`.

        Returns:
            The fitter itself.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit_right_censoring(rows, "stop", "event", formula="x2")
            >>> cox.params_.round(2).to_dict()
            {'x2': 0.27}
        """
        return self.fit(*args, **kwargs)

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
        """Test the fit against no covariates. Robust or not, it takes events to be independent.

        Returns:
            An object with ``test_statistic`` and ``p_value``.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> round(float(cox.log_likelihood_ratio_test().test_statistic), 1)
            7.2
        """
        statistic, df = 2 * (self.log_likelihood_ - self._log_likelihood_null), len(self.params_)
        return StatisticalResult(statistic, df, chdtrc(df, max(statistic, 0.0)) if df else np.nan)

    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """``(x - mean)'beta`` for each row of a frame, or of an array in the order of `params_`.

        It is NaN where a covariate is missing.

        Returns:
            A Series with a value for each row.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_log_partial_hazard(rows.head(2)).round(2).tolist()
            [0.06, -0.16]
        """
        X = as_frame(X)
        if isinstance(X, pd.DataFrame):
            x = self.regressors.matrix(X, allow_missing=True)
        else:
            x = np.array(X, np.float64, ndmin=2, order="C")
            if x.shape[1:] != self.params_.shape or np.isinf(x).any():
                raise DataError(
                    f"X needs a column of finite numbers for each of "
                    f"{first_few(self.params_.index, 20)}; its shape is {x.shape}."
                )
        x -= self._norm_mean.to_numpy()
        return pd.Series(linear_predictor(x, self.params_.to_numpy(copy=True)), self._labels(X))

    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """The exponential of `predict_log_partial_hazard`.

        Returns:
            A Series with a value for each row.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_partial_hazard(rows.head(2)).round(2).tolist()
            [1.07, 0.85]
        """
        return pd.Series(np.exp(self.predict_log_partial_hazard(X)))

    def _labels(self, X: Any) -> pd.Index | None:
        """The index of the predictions for ``X``; None for positions."""
        return None

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """Print the counts, the table and the likelihood ratio test.

        Args:
            decimals: The digits after the point.
            style: ``"ascii"``, ``"html"`` or ``"latex"``.
            columns: The columns of `summary` to show.
            **kwargs: Further lines for the heading.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.print_summary()  # doctest: +ELLIPSIS
            <lifelines.CoxPHFitter: ...
        """
        table, test = self.summary, self.log_likelihood_ratio_test()
        above = {
            **{name: value for name, value in self._heading().items() if value is not None},
            "partial log-likelihood": f"{self.log_likelihood_:.{decimals}f}",
            "time fit was run": self._time_fit_was_called,
            **kwargs,
        }
        below = {
            **{name: f"{value:.{decimals}f}" for name, value in self._footing().items()},
            test.test_name: f"{test.test_statistic:.{decimals}f} on {test.degrees_freedom} df",
            "-log2(p) of ll-ratio test": f"{surprise(test.p_value):.{decimals}f}",
        }
        if columns is not None:
            table = table.loc[:, table.columns.isin(columns)]
        Page(repr(self), above, table, below, decimals).show(style)

    def _draw(self, columns: Any, ratios: bool, ax: Any, given: Mapping[str, Any]) -> Any:
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        shown = self.params_.sort_values() if columns is None else self.params_[columns][::-1]
        style = {"fmt": "s", "markerfacecolor": "white", "capsize": 3}
        if not {"c", "color"} & set(given):
            style["color"] = "black"
        rows, centre = np.arange(len(shown)), shown.to_numpy()
        widths = self._half_widths()[shown.index].to_numpy()
        if ratios:
            centre = np.exp(centre)
            widths = centre * np.abs(np.expm1([-widths, widths]))
        ax.errorbar(centre, rows, xerr=widths, **{**style, **given})
        ax.axvline(int(ratios), color="grey", linestyle="--", linewidth=1)
        ax.set_yticks(rows, list(shown.index))
        ax.set_xlabel(f"{'HR' if ratios else 'log(HR)'} ({self._level} CI)")
        return ax

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def _is_robust(self) -> bool:
        return self.robust

    def _half_widths(self) -> pd.Series:
        return self.standard_errors_ * (critical_value(self.alpha) if self.alpha < 1 else 0.0)

    # The maketables package knows lifelines by its module, and other models by these attributes.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.summary.rename(columns=_MAKETABLES_COLUMNS)
        return table.assign(t=table["z"])

    def __maketables_stat__(self, key: str) -> object:
        test = self.log_likelihood_ratio_test()
        observations, events = self._counts()
        stats = {
            "N": int(observations),
            "events": int(events),
            "ll": self.log_likelihood_,
            "aic": self.AIC_partial_,
            "llr": test.test_statistic,
            "llr_df": test.degrees_freedom,
            "llr_p": test.p_value,
            "llr_log2p": surprise(test.p_value),
            "se_type": "robust" if self._is_robust else "model-based",
        }
        return stats.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.event_col)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "events", "ll"]


def as_frame(X: Any) -> Any:
    """A Series is one row."""
    return X.to_frame().T.infer_objects() if isinstance(X, pd.Series) else X


def quoted(column: Any) -> str | None:
    return None if column is None else f"'{column}'"


def _unwrapped(strata: Any) -> Any:
    return strata[0] if isinstance(strata, list) and len(strata) == 1 else strata
