"""Paths of penalised fits, their cross-validation, and calibration."""

import numpy as np

from recurx._errors import DataError
from recurx._models.penalized.result import PenalizedResult
from recurx._rates.calibration import Calibration
from recurx.plotting._canvas import GREY, Axes, Canvas
from recurx.plotting._kinds import draws

_NAMED = 6


@draws(PenalizedResult, usual=True)
def coefficient_path(fit: PenalizedResult, /, *, ax: Axes | None = None) -> Axes:
    """Each coefficient against the penalty. The six largest at the chosen penalty are named.

    Returns:
        The axes, with a dashed line at the chosen penalty.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(300, seed=0))
        >>> fit = rx.penalized_rates(data, "x1 + x2 + x3", penalties=[0.1, 0.01], seed=0)
        >>> ax = rx.plotting.coefficient_path(fit)
        >>> ax.get_xlabel()
        'Penalty'
    """
    canvas, path = Canvas(ax), fit.path.loc[:, fit.path.any()]
    named = fit.params[path.columns].abs().nlargest(_NAMED).index
    if len(rest := path.columns.difference(named)):
        canvas.ax.plot(path.index, path[rest].to_numpy(), color=GREY, linewidth=0.5)
    for name in named:
        canvas.curve(path.index.to_numpy(), path[name].to_numpy(), name)
    return _over_penalties(canvas, fit, "Coefficient")


@draws(PenalizedResult)
def penalty_search(fit: PenalizedResult, /, *, ax: Axes | None = None) -> Axes:
    """The cross-validated deviance at each penalty, with one standard error either side.

    Returns:
        The axes, with a dashed line at the chosen penalty.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(300, seed=0))
        >>> fit = rx.penalized_rates(data, "x1 + x2 + x3", penalties=[0.1, 0.01], seed=0)
        >>> ax = rx.plotting.penalty_search(fit)
        >>> ax.get_ylabel()
        'Cross-validated deviance per subject'
    """
    if fit.cv is None:
        raise DataError("This fit was not cross-validated; refit it with folds=5.")
    canvas = Canvas(ax)
    canvas.ax.errorbar(fit.cv.index, fit.cv["deviance"], fit.cv["se"], fmt=".", ecolor=GREY)
    return _over_penalties(canvas, fit, "Cross-validated deviance per subject")


def _over_penalties(canvas: Canvas, fit: PenalizedResult, label: str) -> Axes:
    canvas.ax.axvline(fit.penalty, color=GREY, linestyle="--", label=f"used: {fit.penalty:.3g}")
    if fit.path.index.min() > 0:
        canvas.ax.set_xscale("log")
    return canvas.finish("Penalty", label)


@draws(Calibration, usual=True)
def calibration(check: Calibration, /, *, ax: Axes | None = None) -> Axes:
    """Observed against expected events per subject, in each group of risk, with intervals.

    Returns:
        The axes, with a point for each group and the line of agreement.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt")
        >>> ax = rx.plotting.calibration(fit.calibration(1.5, groups=2))
        >>> ax.get_xlabel()
        'Expected events per subject by 1.5'
    """
    canvas, table = Canvas(ax), check.table
    expected, observed = (table[name] / table["subjects"] for name in ("expected", "observed"))
    bars = np.abs([expected * table[end] - observed for end in ("lower", "upper")])
    canvas.ax.errorbar(expected, observed, bars, fmt="o")
    canvas.ax.axline((0, 0), slope=1, color=GREY, linestyle="--")
    return canvas.finish(f"Expected events per subject by {check.horizon:g}", "Observed")
