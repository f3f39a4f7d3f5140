"""`CoxTimeVaryingFitter`: lifelines' arguments and attributes over recurx's fit."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._data.sample import as_names
from recurx.compat.lifelines._base import CoxFitter, quoted
from recurx.compat.lifelines._periods import FitRows
from recurx.compat.lifelines._screening import warn_of_low_variance


class CoxTimeVaryingFitter(CoxFitter):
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

    Examples:
        >>> from recurx.compat.lifelines import CoxTimeVaryingFitter
        >>> rows = rx.simulate.registry(200, seed=0)
        >>> cox = CoxTimeVaryingFitter().fit(rows, "event", formula="x2")
        >>> cox.hazard_ratios_.round(2).to_dict()
        {'x2': 1.27}
    """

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

        Returns:
            The fitter itself.

        Examples:
            >>> from recurx.compat.lifelines import CoxTimeVaryingFitter
            >>> rows = rx.simulate.registry(200, seed=0)
            >>> cox = CoxTimeVaryingFitter().fit(rows, "event", formula="x2")
            >>> cox.params_.round(2).to_dict()
            {'x2': 0.24}
        """
        strata = self._strata_for(strata)
        with parallel(n_threads):
            periods = FitRows.read(
                df, event_col, start_col, stop_col, weights_col, id_col, as_names(strata)
            )
            fit = self._fit_rows(
                periods,
                formula,
                partial(warn_of_low_variance, event=periods.times["event"].to_numpy()),
                robust=robust,
                initial_point=initial_point,
                options=fit_options,
                show_progress=show_progress,
            )

        self.event_col, self.start_col, self.stop_col = event_col, start_col, stop_col
        self.weights_col, self.id_col, self.strata = weights_col, id_col, strata
        self.robust, self._n_unique = robust, periods.n_subjects
        self.start_stop_and_events, self.event_observed = periods.times, periods.times["event"]
        weight = 1.0 if periods.weight is None else periods.weight
        self.weights = pd.Series(weight, periods.times.index, name="__weights", copy=True)
        self.variance_matrix_ = pd.DataFrame(fit.cov, self.params_.index)
        return self

    @cached_property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """Breslow's estimate at the covariates' means, by event time; a column per stratum."""
        return self._baseline.cumulative()

    def plot(self, columns: Any = None, ax: Any = None, **errorbar_kwargs: Any) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Args:
            columns: The coefficients to show, from the top; by default all, by size.
            ax: The axes; by default the current ones.
            **errorbar_kwargs: Passed to ``errorbar``.

        Returns:
            The matplotlib axes.

        Examples:
            >>> from recurx.compat.lifelines import CoxTimeVaryingFitter
            >>> rows = rx.simulate.registry(200, seed=0)
            >>> cox = CoxTimeVaryingFitter().fit(rows, "event", formula="x2")
            >>> cox.plot().get_xlabel()
            'log(HR) (95% CI)'
        """
        return self._draw(columns, False, ax, errorbar_kwargs)

    def __repr__(self) -> str:
        name = f"lifelines.{type(self).__name__}"
        if not hasattr(self, "params_"):
            return f"<{name}>"
        return (
            f"<{name}: fitted with {self._n_examples} periods, {self._n_unique} subjects, "
            f"{self.event_observed.sum()} events>"
        )

    def _heading(self) -> dict[str, object]:
        return {
            "event col": quoted(self.event_col),
            "weights col": quoted(self.weights_col),
            "penalizer": self.penalizer if np.any(self.penalizer) else None,
            "strata": self.strata,
            "robust variance": self.robust or None,
            "number of subjects": self._n_unique,
            "number of periods": self._n_examples,
            "number of events": self.event_observed.sum(),
        }

    def _counts(self) -> tuple[float, float]:
        return self._n_examples, self.weights[self.event_observed.to_numpy()].sum()
