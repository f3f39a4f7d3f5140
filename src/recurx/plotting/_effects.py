"""Effects as curves: standardised means, and a variable's effect against a reference value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.queries import read_times
from recurx._inference.result import Result, fitted_model
from recurx._rates.result import RatesResult
from recurx.plotting._canvas import Axes, Canvas, describe, with_unit
from recurx.plotting._kinds import draws
from recurx.plotting._labels import Labels, own_words, scale_label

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
    labels: Labels = None,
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
        labels: Your own words for the columns, as ``{"trt": "Drug"}``.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve and a band for each setting.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.marginal_means(data, "trt")
        >>> ax = rx.plotting.averages(fit, {"trt": [0, 1]}, times=[1, 2], compare="ratio")
        >>> ax.get_ylabel()
        'Ratio of standardised means'
    """
    span, notes = fitted_model(fit).outline, []
    assert span is not None
    if times is None:
        n = _LARGE_TIMES if fit.nobs > _LARGE else _TIMES
        times, notes = np.linspace(span.first.min(), span.last.min(), n), [f"read at {n} times"]
    if not len(times := np.unique(read_times(times))):
        raise ValueError("times is empty.")
    table = fit.predict_average(settings, times, compare=compare, alpha=alpha)
    x = list(table).index("time")
    canvas = _bands(ax, table, x, label, own_words(labels, list(table)[:x]), alpha)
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
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable's effect against a reference value; as a ratio, where the model has ratios.

    The options are those of `Result.dose_response`; ``label`` and ``labels`` are as in `averages`.

    Returns:
        The axes, with the effect, its band and a ring at the reference.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(300, seed=0))
        >>> fit = rx.proportional_rates(data, "ns(x2, df=3)")
        >>> ax = rx.plotting.dose_response(fit, "x2", reference=0, labels={"x2": "Dose"})
        >>> ax.get_xlabel()
        'Dose'
    """
    model = fitted_model(fit)
    table = fit.dose_response(variable, values, reference=reference, newdata=newdata, alpha=alpha)
    words = own_words(labels, list(table)[:-4])
    canvas = _bands(ax, table, table.shape[1] - 5, label, words, alpha)
    ratio = model.report.ratio is not None
    canvas.reference(y=float(ratio))
    at = reference if pd.api.types.is_numeric_dtype(table.iloc[:, -5]) else canvas.text(reference)
    canvas.ax.plot([at], [float(ratio)], "o", color="black", markerfacecolor="white", markersize=5)
    if ratio:
        canvas.log_scale("y")
    canvas.notes.append(f"against {describe({variable: reference}, words=words)}")
    canvas.note_failure(fit)
    name = scale_label(model).replace("Coefficient", "Difference in the linear predictor")
    return canvas.finish(words.get(variable, variable), name)


def _bands(
    ax: Axes | None,
    table: pd.DataFrame,
    x: int,
    label: str | None,
    words: Mapping[str, str],
    alpha: float,
) -> Canvas:
    """Against the column at ``x``, a curve for each combination of the columns before it."""
    keys, canvas = list(table)[:x], Canvas(ax)
    curves = [own for _, own in table.groupby(keys, sort=False)] if keys else [table]
    for own in curves[: canvas.first_curves(len(curves), "ask for fewer")]:
        name = describe({key: own[key].iloc[0] for key in keys}, label, words)
        if pd.api.types.is_numeric_dtype(own.iloc[:, x]):
            own = own.sort_values(own.columns[x])
            canvas.band(own.iloc[:, x].to_numpy(np.float64), own, name)
        else:
            levels = [canvas.text(each) for each in own.iloc[:, x]]
            colour = canvas.curve(levels, own["estimate"].to_numpy(), name, ls="", marker="s")
            canvas.ax.vlines(levels, own["lower"], own["upper"], color=colour)
    canvas.note_level(alpha, table)
    return canvas
