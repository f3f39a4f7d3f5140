"""Plots, drawn with matplotlib: the extra ``recurx[plot]``.

Each function takes ``ax``, by default that of a new figure, and returns it. Whatever a plot thins,
samples or leaves out is said above its top right corner. ``thing.plot("name", ...)`` calls the
function of that name.
"""

from recurx.plotting._checks import cumulative_residuals, residual_process
from recurx.plotting._curves import (
    baseline,
    baseline_rate,
    gap_distribution,
    mean_function,
    predictions,
    survival_function,
    survivor,
)
from recurx.plotting._effects import averages, dose_response
from recurx.plotting._effects_over_time import cumulative_coefficients, effects_over_time
from recurx.plotting._forecast import forecast
from recurx.plotting._forest import forest, subgroups
from recurx.plotting._histories import histories
from recurx.plotting._omitted import omitted_covariate
from recurx.plotting._pairs import event_pairs
from recurx.plotting._prediction import calibration, coefficient_path, penalty_search
from recurx.plotting._ratio import empirical_ratio, ratio_by_lag, ratio_surface
from recurx.plotting._visits import covariate_means, cross_validation

__all__ = [
    "averages",
    "baseline",
    "baseline_rate",
    "calibration",
    "coefficient_path",
    "covariate_means",
    "cross_validation",
    "cumulative_coefficients",
    "cumulative_residuals",
    "dose_response",
    "effects_over_time",
    "empirical_ratio",
    "event_pairs",
    "forecast",
    "forest",
    "gap_distribution",
    "histories",
    "mean_function",
    "omitted_covariate",
    "penalty_search",
    "predictions",
    "ratio_by_lag",
    "ratio_surface",
    "residual_process",
    "subgroups",
    "survival_function",
    "survivor",
]
