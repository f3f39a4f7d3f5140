"""Effects as curves: standardised means, and a variable's effect against a reference value."""

from typing import Any

import numpy as np
import pandas as pd

from recurx._data.queries import read_times
from recurx._inference.result import Result, fitted_model
from recurx._rates.result import RatesResult
from recurx.plotting._canvas import Axes, Canvas, brief, describe, with_unit
from recurx.plotting._kinds import draws
from recurx.plotting._labels import scale_label

#: Each time costs a pass over the data.
_TIMES, _LARGE_TIMES, _LARGE = 50, 12, 50_000


@draws(RatesResult)
def averages(
    fit: RatesResult,
    /,
    settings: Any = None,
    *,
    times: Any = None,
    compare: str | None = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The standardised mean under each setting, or its difference from or ratio to the first.

    Args:
        fit: A rates, frailty or marginal fit, with its data.
        settings: As for ``predict_average``, such as ``{"trt": [0, 1]}``.
        times: Where to read the curves; by default across the follow-up that all strata have.
        compare: ``"difference"`` or ``"ratio"``.
        alpha: The level of the pointwise bands.
        label: Text to lead each entry of the legend.
        ax: The axes to draw on; by default those of a new figure.
    """
    span, notes = fitted_model(fit).outline, []
    assert span is not None
    if times is None:
        n = _LARGE_TIMES if fit.nobs > _LARGE else _TIMES
        times, notes = np.linspace(span.first.min(), span.last.min(), n), [f"read at {n} times"]
    if not len(times := np.unique(read_times(times))):
        raise ValueError("times is empty.")
    table = fit.predict_average(settings, times, compare=compare, alpha=alpha)
    canvas = _bands(ax, table, list(table).index("time"), label, alpha)
    canvas.notes += notes
    name = "Standardised mean number of events"
    if compare:
        canvas.reference(y=float(compare == "ratio"))
        canvas.notes.append("against the first setting")
        name = f"{compare.capitalize()} of standardised means"
    canvas.note_failure(fit)
    return canvas.finish(with_unit("Time", span.unit), name)


@draws(Result)
def dose_response(
    fit: Result,
    /,
    variable: str,
    values: Any = None,
    *,
    reference: Any,
    newdata: Any = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable's effect against a reference value; as a ratio, where the model has ratios.

    The options are those of `Result.dose_response`, and ``label`` leads each entry of the legend.
    """
    model = fitted_model(fit)
    table = fit.dose_response(variable, values, reference=reference, newdata=newdata, alpha=alpha)
    canvas = _bands(ax, table, table.shape[1] - 5, label, alpha)
    ratio = model.report.ratio is not None
    canvas.reference(y=float(ratio))
    at = reference if pd.api.types.is_numeric_dtype(table.iloc[:, -5]) else canvas.text(reference)
    canvas.ax.plot([at], [float(ratio)], "o", color="black", markerfacecolor="white", markersize=5)
    if ratio:
        canvas.log_scale("y")
    canvas.notes.append(f"against {variable} = {brief(reference)}")
    canvas.note_failure(fit)
    name = scale_label(model).replace("Coefficient", "Difference in the linear predictor")
    return canvas.finish(variable, name)


def _bands(ax: Axes | None, table: pd.DataFrame, x: int, label: str | None, alpha: float) -> Canvas:
    """Against the column at ``x``, a curve for each combination of the columns before it."""
    keys, canvas = list(table)[:x], Canvas(ax)
    curves = [own for _, own in table.groupby(keys, sort=False)] if keys else [table]
    for own in curves[: canvas.first_curves(len(curves), "ask for fewer")]:
        name = describe({key: own[key].iloc[0] for key in keys}, label)
        if pd.api.types.is_numeric_dtype(own.iloc[:, x]):
            own = own.sort_values(own.columns[x])
            canvas.band(own.iloc[:, x].to_numpy(np.float64), own, name)
        else:
            levels = [canvas.text(each) for each in own.iloc[:, x]]
            colour = canvas.curve(levels, own["estimate"].to_numpy(), name, ls="", marker="s")
            canvas.ax.vlines(levels, own["lower"], own["upper"], color=colour)
    canvas.note_level(alpha, table)
    return canvas
