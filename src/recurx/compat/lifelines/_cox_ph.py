"""`CoxPHFitter`: lifelines' arguments and attributes over recurx's fit."""

from collections.abc import Iterable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from recurx._core.matrices import linear_predictor
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.messages import show
from recurx._data.queries import check_size
from recurx._data.sample import as_names
from recurx._errors import DataError, DataWarning, check_option, warn
from recurx.compat.lifelines import _residuals
from recurx.compat.lifelines._assumptions import Trends
from recurx.compat.lifelines._base import CoxFitter, as_frame, quoted
from recurx.compat.lifelines._concordance import harrell
from recurx.compat.lifelines._curves import SubjectCurves
from recurx.compat.lifelines._errors import assumption_error, stat_error
from recurx.compat.lifelines._periods import FitRows, require_columns, require_events
from recurx.compat.lifelines._screening import warn_of_low_variance, warn_of_sampling_weights


class CoxPHFitter(CoxFitter):
    """Cox's model on one row a subject, ``h(t | x) = h0(t) exp((x - mean)'beta)``.

    Ties are handled by Efron's method, and the baseline is Breslow's.

    Args:
        baseline_estimation_method: ``"breslow"``. Spline and piecewise baselines are refused.
        penalizer: The penalty per row on the standardized coefficients: a number, or one for each.
        strata: A column, or a list of columns, whose combinations get a baseline each.
        l1_ratio: The lasso's share of the penalty; the rest is a ridge.
        n_baseline_knots: Belongs to the spline baseline, and changes nothing.
        knots: Likewise.
        breakpoints: Belongs to the piecewise baseline, and changes nothing.
        alpha: One minus the level of the confidence intervals.
        label: A name for the printed model.

    Attributes:
        params_: The coefficients.
        standard_errors_: Their standard errors; robust if the fit is.
        variance_matrix_: Their model-based covariance, even if the fit is robust.
        confidence_intervals_: Their lower and upper limits.
        log_likelihood_: The log partial likelihood, less any penalty.

    Examples:
        >>> import pandas as pd
        >>> from recurx.compat.lifelines import CoxPHFitter
        >>> frame = pd.DataFrame({"T": [1, 2, 3, 4], "E": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
        >>> CoxPHFitter().fit(frame, "T", "E").params_.round(2).tolist()
        [0.94]
    """

    def __init__(
        self,
        baseline_estimation_method: str = "breslow",
        penalizer: Any = 0.0,
        strata: Any = None,
        l1_ratio: float = 0.0,
        n_baseline_knots: int | None = None,
        knots: Any = None,
        breakpoints: Any = None,
        *,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        if not 0 <= l1_ratio <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1; got {l1_ratio!r}.")
        _check_baseline(baseline_estimation_method)
        super().__init__(alpha, penalizer, l1_ratio, strata)
        self.baseline_estimation_method, self.label = baseline_estimation_method, label
        self.n_baseline_knots, self.knots, self.breakpoints = n_baseline_knots, knots, breakpoints

    def fit(
        self,
        df: pd.DataFrame,
        duration_col: Any = None,
        event_col: Any = None,
        show_progress: bool = False,
        initial_point: Any = None,
        strata: Any = None,
        weights_col: Any = None,
        cluster_col: Any = None,
        robust: bool = False,
        batch_mode: bool | None = None,
        timeline: Any = None,
        formula: Any = None,
        entry_col: Any = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        n_threads: int | None = None,
    ) -> Self:
        """Fit the model, and return the fitter.

        Args:
            df: One row per subject.
            duration_col: The column of the times of the event or of censoring.
            event_col: The column that is not 0 for an event; by default nobody is censored.
            show_progress: Whether to print the likelihood at each step.
            initial_point: Starting values for the standardized coefficients.
            strata: Replaces the strata given at construction.
            weights_col: A column of positive weights.
            cluster_col: The column that groups dependent rows, for robust standard errors.
            robust: Whether to use the sandwich variance.
            batch_mode: Accepted, and changes nothing.
            timeline: The times of predicted curves; by default the distinct durations.
            formula: The covariates; by default every column that has no other role.
            entry_col: The column of the times of late entry.
            fit_options: ``max_steps`` limits the Newton steps. ``step_size``, ``precision`` and
                ``r_precision`` are accepted and change nothing.
            n_threads: By default every available core. The result does not depend on it.

        Returns:
            The fitter itself.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.params_.round(2).to_dict()
            {'x2': 0.27}
        """
        _check_baseline(self.baseline_estimation_method)
        if duration_col is None:
            raise TypeError("duration_col must name the column of durations.")
        strata, sandwich = self._strata_for(strata), robust or cluster_col is not None
        with parallel(n_threads):
            rows = FitRows.read_durations(
                df, duration_col, event_col, entry_col, weights_col, cluster_col, as_names(strata)
            )
            require_events(rows.timeline.event_spell, event_col)
            if not sandwich:
                warn_of_sampling_weights(rows.weight)
            fit = self._fit_rows(
                rows,
                formula,
                warn_of_low_variance,
                robust=sandwich,
                initial_point=initial_point,
                options=fit_options,
                show_progress=show_progress,
            )

        self.duration_col, self.event_col, self.entry_col = duration_col, event_col, entry_col
        self.weights_col, self.cluster_col = weights_col, cluster_col
        self.strata, self.robust = strata, robust
        self.params_.name = "coef"
        self.variance_matrix_ = pd.DataFrame(fit.model_cov, self.params_.index, self.params_.index)
        self._rows = rows.times.assign(weight=1.0 if rows.weight is None else rows.weight.copy())
        self._stratum, self._log_hazard = rows.timeline.stratum, fit.log_hazard
        if timeline is not None:
            self.timeline = timeline
        return self

    # The rows of the fit, sorted by stratum, duration and event.

    @cached_property
    def durations(self) -> pd.Series:
        """Per row, its duration."""
        return self._sorted["stop"].rename(self.duration_col)

    @cached_property
    def event_observed(self) -> pd.Series:
        """Per row, whether it ends in an event."""
        return self._sorted["event"].rename("E" if self.event_col is None else self.event_col)

    @cached_property
    def weights(self) -> pd.Series:
        """Per row, its weight."""
        name = "weights" if self.weights_col is None else self.weights_col
        return self._sorted["weight"].rename(name)

    @cached_property
    def entries(self) -> pd.Series | None:
        """Per row, its time of entry; None without ``entry_col``."""
        return None if self.entry_col is None else self._sorted["start"].rename(self.entry_col)

    @cached_property
    def _sorted(self) -> pd.DataFrame:
        return self._rows.iloc[_order(self._rows, self._stratum)]

    @cached_property
    def timeline(self) -> Any:
        """The times of predicted curves, where no others are asked for."""
        return self.baseline_cumulative_hazard_.index

    @cached_property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """Breslow's estimate at the covariates' means, by duration; a column per stratum."""
        at_events, times = self._baseline.cumulative(), np.unique(self._rows["stop"].to_numpy())
        check_size(len(times) * at_events.shape[1], "The baseline at every time in every stratum")
        table = at_events.reindex(times, method="ffill", fill_value=0.0)
        if self._baseline.strata is None:
            table.columns = ["baseline cumulative hazard"]
        return table

    @cached_property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`."""
        table = self.baseline_cumulative_hazard_
        columns = ["baseline hazard"] if self._baseline.strata is None else table.columns
        return pd.DataFrame(np.diff(table, axis=0, prepend=0), table.index, columns)

    @cached_property
    def concordance_index_(self) -> float:
        """Harrell's C of the fitted rows, within strata. It ignores weights and late entry."""
        return harrell(self._rows, self._log_hazard, self._stratum)

    def predict_cumulative_hazard(
        self, X: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The cumulative hazard by time, with a column for each row of ``X``.

        Args:
            X: The covariates, and any strata.
            times: By default `timeline`.
            conditional_after: Per row, a time that it has survived. ``times`` count from there.

        Returns:
            A frame indexed by time.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_cumulative_hazard(rows, times=[100, 200]).shape
            (2, 200)
        """
        curves, labels = self._curves(X, conditional_after)
        times = self._times(times)
        return pd.DataFrame(curves.cumulative_hazard(times).T, times, labels, copy=False)

    def predict_survival_function(
        self, X: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """The exponential of minus `predict_cumulative_hazard`.

        Returns:
            A frame indexed by time, with a column for each row of ``X``.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_survival_function(rows, times=[100, 200]).shape
            (2, 200)
        """
        return pd.DataFrame(np.exp(-self.predict_cumulative_hazard(X, times, conditional_after)))

    def predict_percentile(self, X: Any, p: float = 0.5, conditional_after: Any = None) -> Any:
        """The first time of `timeline` at which survival is at most ``p``, or infinity.

        Returns:
            A Series, or for a single row a number.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_percentile(rows.head(2), p=0.75).round().tolist()
            [196.0, 270.0]
        """
        if not 0 <= p <= 1:
            raise ValueError(f"p must be between 0 and 1; got {p!r}.")
        curves, labels = self._curves(X, conditional_after)
        found = curves.percentile(np.sort(self._times()), p)
        return pd.Series(found, labels, name=float(p)).squeeze()

    def predict_median(self, X: Any, conditional_after: Any = None) -> Any:
        """`predict_percentile` at one half.

        Returns:
            A Series, or for a single row a number.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_median(rows.head(2)).round().tolist()
            [568.0, 756.0]
        """
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any, conditional_after: Any = None) -> pd.Series:
        """The area under the survival curve, from the first time of `timeline` to the last.

        Returns:
            A Series with a value for each row.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.predict_expectation(rows.head(2)).round().tolist()
            [1027.0, 1271.0]
        """
        curves, labels = self._curves(X, conditional_after)
        return pd.Series(curves.expectation(np.sort(self._times())), labels)

    def compute_residuals(self, training_dataframe: pd.DataFrame, kind: str) -> pd.DataFrame:
        """Residuals, in the order of `durations`. Schoenfeld's are given for events only.

        Args:
            training_dataframe: The frame that was fitted.
            kind: ``"martingale"``, ``"deviance"``, ``"schoenfeld"``, ``"scaled_schoenfeld"``,
                ``"score"``, or ``"delta_beta"``: about what a row adds to the coefficients.

        Returns:
            A frame with the index of the rows.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.compute_residuals(rows, "score").shape
            (200, 1)
        """
        check_option("kind", kind, _residuals.KINDS)
        rows, x = self._read(training_dataframe)
        require_events(rows.timeline.event_spell, self.event_col)
        equation, beta = rows.likelihood(x)[1], self.params_.to_numpy(copy=True)
        order = _order(rows.times, rows.timeline.stratum)
        if kind in ("martingale", "deviance"):
            residuals = _residuals.martingale if kind == "martingale" else _residuals.deviance
            table = rows.times[["stop", "event"]].assign(**{kind: residuals(equation, beta)})
            return table.set_axis([self.duration_col, self.event_col, kind], axis=1).iloc[order]
        if kind in ("score", "delta_beta"):
            values = equation.score_residuals(_residuals.rates_at(equation, beta))
        else:
            values = _residuals.schoenfeld(equation, x, beta)
            order = order[rows.times["event"].to_numpy()[order]]
        if kind == "delta_beta":
            values = values @ self.variance_matrix_.to_numpy()
        elif kind == "scaled_schoenfeld":
            values = values @ (len(order) * self.variance_matrix_.to_numpy())
        return pd.DataFrame(values[order], rows.times.index[order], self.params_.index)

    def check_assumptions(
        self,
        training_df: pd.DataFrame,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 15,
        columns: Any = None,
        raise_on_fail: bool = False,
    ) -> list[list[Any]]:
        """Test each term for an effect that changes with time, and print what is found.

        Args:
            training_df: The frame that was fitted, or some of its rows, with a unique index.
            advice: Whether to say what can be done about a term that fails.
            show_plots: Whether to draw each term's scaled Schoenfeld residuals.
            p_value_threshold: A term fails if a p-value, rounded to two decimals, is at most this.
            plot_n_bootstraps: Accepted, and changes nothing.
            columns: The terms to judge; by default all.
            raise_on_fail: Whether a term that fails is an error.

        Returns:
            For each term that was drawn, its two matplotlib axes.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> axes = cox.check_assumptions(rows)  # doctest: +ELLIPSIS
            Proportional hazard...
        """
        if not training_df.index.is_unique:
            raise IndexError("The index of training_df must be unique; use reset_index(drop=True).")
        terms = as_names(columns) or list(self.params_.index)
        if unknown := [term for term in terms if term not in self.params_.index]:
            raise KeyError(
                f"columns names {show(unknown)}; the terms are {show(self.params_.index)}."
            )
        residuals = self.compute_residuals(training_df, "scaled_schoenfeld")
        rows = self._read(training_df)[0]
        table = rows.times.assign(weight=1.0 if rows.weight is None else rows.weight)
        table = table.iloc[_order(table, rows.timeline.stratum)]
        trends = Trends.of(residuals, table, self.standard_errors_)
        axes = [trends.draw(term) for term in terms if show_plots]
        if (failed := trends.report(terms, p_value_threshold, advice)) and raise_on_fail:
            raise assumption_error(f"The hazards are not proportional in {show(failed)}.")
        return axes

    def compute_followup_hazard_ratios(
        self, training_df: pd.DataFrame, followup_times: Iterable[float]
    ) -> pd.DataFrame:
        """The hazard ratios of this model with follow-up cut at each time.

        Returns:
            A frame with a row for each time.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.compute_followup_hazard_ratios(rows, [200, 400]).shape
            (2, 1)
        """
        rows, ratios = self._read(training_df)[0].times, {}
        event = "__event" if self.event_col is None else self.event_col
        for time in sorted(followup_times):
            if not time <= rows["stop"].max():
                raise DataError(f"The follow-up time {time!r} is past the longest duration.")
            frame = training_df.copy()
            frame[event] = (rows["event"] & (rows["stop"] <= time)).to_numpy()
            frame[self.duration_col] = np.minimum(rows["stop"].to_numpy(), time)
            model = copy(self).fit(
                frame[rows["start"].to_numpy() < time],
                self.duration_col,
                event,
                weights_col=self.weights_col,
                cluster_col=self.cluster_col,
                robust=self.robust,
                formula=self.formula,
                entry_col=self.entry_col,
            )
            ratios[time] = model.hazard_ratios_
        return pd.DataFrame(ratios).T

    def score(self, df: pd.DataFrame, scoring_method: str = "log_likelihood") -> float:
        """How well the fit predicts a frame; higher is better.

        Args:
            df: Rows with the columns of the fit.
            scoring_method: ``"log_likelihood"``, the log partial likelihood per row, or
                ``"concordance_index"``, Harrell's C over all pairs, whatever their strata.

        Returns:
            That figure.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> round(float(cox.score(rows, "concordance_index")), 2)
            0.56
        """
        check_option("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        (rows, x), beta = self._read(df), self.params_.to_numpy(copy=True)
        if scoring_method == "concordance_index":
            return harrell(rows.times, linear_predictor(x, beta), None)
        if not len(rows.timeline.event_spell):
            return 0.0
        if (point := rows.likelihood(x)[1](beta)) is None:
            raise DataError(_residuals.OVERFLOW)
        return point.objective / len(x)

    def plot(
        self,
        columns: Any = None,
        hazard_ratios: bool = False,
        ax: Any = None,
        **errorbar_kwargs: Any,
    ) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Args:
            columns: The coefficients to show, from the top; by default all, by size.
            hazard_ratios: Whether to draw their exponentials.
            ax: The axes; by default the current ones.
            **errorbar_kwargs: Passed to ``errorbar``.

        Returns:
            The matplotlib axes.

        Examples:
            >>> from recurx.compat.lifelines import CoxPHFitter
            >>> rows = rx.simulate.registry(200, seed=0).drop_duplicates("id")
            >>> cox = CoxPHFitter().fit(rows, "stop", "event", formula="x2")
            >>> cox.plot().get_xlabel()
            'log(HR) (95% CI)'
        """
        return self._draw(columns, hazard_ratios, ax, errorbar_kwargs)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _ABSENT:
            raise _Unsupported(f"{name} is not supported: {_ABSENT[name]}.")
        advice = "" if "params_" in vars(self) else " Must call `fit` first."
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.{advice}")

    def __repr__(self) -> str:
        name = f"lifelines.{type(self).__name__}"
        if not hasattr(self, "params_"):
            return f"<{name}>"
        label, (total, events) = f'"{self.label}",' if self.label else "", self._counts()
        return (
            f"<{name}:{label} fitted with {total:g} total observations, "
            f"{total - events:g} right-censored observations>"
        )

    @property
    def _is_robust(self) -> bool:
        return self.robust or self.cluster_col is not None

    def _heading(self) -> dict[str, object]:
        penalised, (total, events) = np.any(self.penalizer), self._counts()
        return {
            "duration col": quoted(self.duration_col),
            "event col": quoted(self.event_col),
            "weights col": quoted(self.weights_col),
            "entry col": quoted(self.entry_col),
            "cluster col": quoted(self.cluster_col),
            "penalizer": self.penalizer if penalised else None,
            "l1 ratio": self.l1_ratio if penalised else None,
            "robust variance": self._is_robust or None,
            "strata": self.strata,
            "baseline estimation": self.baseline_estimation_method,
            "number of observations": f"{total:g}",
            "number of events observed": f"{events:g}",
        }

    def _footing(self) -> dict[str, float]:
        return {"Concordance": self.concordance_index_, **super()._footing()}

    def _counts(self) -> tuple[float, float]:
        weight = self._rows["weight"]
        return weight.sum(), weight[self._rows["event"].to_numpy()].sum()

    def _labels(self, X: Any) -> pd.Index | None:
        if not isinstance(X, pd.DataFrame):
            return None
        if not X.index.is_unique:
            warn(
                "DataFrame Index is not unique, so predictions are indexed by position.",
                DataWarning,
            )
            return None
        return X.index.rename([None] * X.index.nlevels if X.index.nlevels > 1 else None)

    def _read(self, df: pd.DataFrame) -> tuple[FitRows, Floats]:
        """The rows of a frame like the fitted one, and their centred design."""
        columns = self.duration_col, self.event_col, self.entry_col, self.weights_col
        rows = FitRows.read_durations(df, *columns, None, as_names(self.strata))
        if not len(df):
            raise DataError("The frame has no rows.")
        x = self.regressors.matrix(rows.covariates)
        x -= self._norm_mean.to_numpy()
        return rows, x

    def _times(self, times: Any = None) -> Floats:
        return np.array(self.timeline if times is None else times, np.float64).ravel()

    def _curves(self, X: Any, conditional_after: Any) -> tuple[SubjectCurves, pd.Index]:
        hazard, survived = self.predict_partial_hazard(X := as_frame(X)), None
        if conditional_after is not None:
            survived = np.asarray(conditional_after, np.float64).ravel()
            if len(survived) != len(hazard):
                raise DataError(
                    f"conditional_after needs a time for each of {len(hazard)} rows; "
                    f"got {len(survived)}."
                )
        stratum = np.zeros(len(hazard), np.int64)
        if (known := self._baseline.strata) is not None:
            stratum = _find_strata(X, as_names(self.strata), known)
        table = self.baseline_cumulative_hazard_
        knots, baseline = table.index.to_numpy(), table.to_numpy()
        return SubjectCurves(knots, baseline, stratum, hazard.to_numpy(), survived), hazard.index


class _Unsupported(NotImplementedError, AttributeError):
    """A part of lifelines' class that is absent here, so that ``hasattr`` says so too."""


_RIGHT_ONLY = "the partial likelihood needs right censoring"
_PLOT_CURVES = "plot predict_survival_function of the rows to compare"
_ABSENT = {
    "fit_left_censoring": _RIGHT_ONLY,
    "fit_interval_censoring": _RIGHT_ONLY,
    "predict_hazard": "Breslow's baseline has only jumps; use predict_cumulative_hazard",
    "AIC_": "a partial likelihood has AIC_partial_",
    "plot_partial_effects_on_outcome": _PLOT_CURVES,
    "plot_covariate_groups": _PLOT_CURVES,
}


def _check_baseline(method: str) -> None:
    if method in ("spline", "piecewise"):
        raise NotImplementedError(
            f"baseline_estimation_method={method!r} is not supported; only 'breslow' is."
        )
    check_option("baseline_estimation_method", method, ("breslow",))


def _order(rows: pd.DataFrame, stratum: Ints | None) -> Ints:
    return np.lexsort([rows["event"], rows["stop"], *([] if stratum is None else [stratum])])


def _find_strata(X: Any, names: list[Any], known: pd.Index) -> Ints:
    if not isinstance(X, pd.DataFrame):
        raise TypeError(f"X must be a DataFrame that holds the strata {show(names)}.")
    require_columns(X, names)
    labels = pd.MultiIndex.from_frame(X[names]) if len(names) > 1 else pd.Index(X[names[0]])
    stratum = known.get_indexer(labels)
    if (stratum < 0).any():
        unseen = show(labels[stratum < 0].unique().to_flat_index())
        raise stat_error(f"The stratum {unseen} was not found in the rows that were fitted.")
    return stratum
