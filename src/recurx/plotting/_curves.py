"""Curves against time, with bands: mean functions, baselines, predictions and survivor curves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._data.frames import column_names, read_columns
from recurx._data.messages import per_unit
from recurx._errors import DataError
from recurx._inference.result import Fit, fitted_model
from recurx._models.gap_time.result import GapTimeResult
from recurx._models.joint.part_results import RecurrentResult
from recurx._models.joint.result import JointResult
from recurx._models.mean_function import MeanFunction
from recurx._models.survival import SurvivalFunction
from recurx._rates.group_curves import GroupCurves
from recurx._rates.parametric_means import ParametricMeans
from recurx._rates.result import RatesResult
from recurx.plotting._at_risk import add_at_risk
from recurx.plotting._canvas import MAX_CURVES, Axes, Canvas, brief, describe, with_unit
from recurx.plotting._kinds import draws
from recurx.plotting._labels import Labels, own_words
from recurx.plotting._strata import (
    MAX_TIMES,
    Where,
    chosen_strata,
    draw_strata,
    given_times,
    joined,
    outline_of,
    stratum_label,
)

_GAP_TIMES = 100
_SURVIVALS = {
    "terminal": "Probability of being alive",
    "first": "Probability of no event",
    "first_or_terminal": "Probability of being alive with no event",
}


@draws(MeanFunction, usual=True)
def mean_function(
    curves: MeanFunction,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    labels: Labels = None,
    at_risk: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean number of events by time, for each group and event type.

    Args:
        curves: A result of `recurx.mean_function`.
        times: Where to read the curves. By default at every event time, or if those are many on an
            even grid. Each curve is drawn only over its own group's follow-up.
        where: The curves to draw, as ``{"site": ["A", "B"], "trt": 1}``. At most eight are drawn.
        alpha: The level of the pointwise bands.
        label: Text to lead each entry of the legend, for laying plots over each other.
        labels: Your own words for the columns, as ``{"trt": "Drug"}``. ``""`` leaves a name out.
        at_risk: Whether to put the numbers at risk under the axis; by default on a new figure.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve and a band for each group and event type.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> curves = rx.mean_function(data, by="trt")
        >>> ax = rx.plotting.mean_function(curves, labels={"trt": "Drug"})
        >>> ax.get_legend_handles_labels()[1]
        ['Drug = 0', 'Drug = 1']
    """
    name = "Mean number of events"
    return _draw_groups(curves, name, times, where, alpha, label, labels, at_risk, ax)


@draws(SurvivalFunction, usual=True)
def survival_function(
    curves: SurvivalFunction,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    labels: Labels = None,
    at_risk: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group. The options are those of `mean_function`.

    Returns:
        The axes, with a curve and a band for each group.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> ax = rx.plotting.survival_function(rx.survival_function(data, by="trt"))
        >>> ax.get_ylabel()
        'Probability of being alive'
    """
    name = _SURVIVALS[fitted_model(curves).details["outcome"]]
    return _draw_groups(curves, name, times, where, alpha, label, labels, at_risk, ax)


def _draw_groups(
    curves: GroupCurves,
    name: str,
    times: Any,
    where: Where,
    alpha: float,
    label: str | None,
    labels: Labels,
    at_risk: bool | None,
    ax: Axes | None,
) -> Axes:
    strata = outline_of(curves).strata
    words = own_words(labels, strata.labels)
    drawn = draw_strata(curves, curves.at, name, times, where, alpha, label, ax, words=words)
    if ax is None if at_risk is None else at_risk:
        chosen = chosen_strata(strata, where)[:MAX_CURVES]
        names = [stratum_label(strata, s, label, words) for s in chosen]
        if len(columns := strata.labels.values()) > 1:  # the legend has the columns' names
            names = [joined(label, *(brief(each[s]) for each in columns)) for s in chosen]
        add_at_risk(drawn, curves, list(zip(chosen, names, strict=True)))
    return drawn


@draws(RatesResult, JointResult, RecurrentResult)
def baseline(
    fit: RatesResult | JointResult | RecurrentResult,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each stratum's baseline mean, or a joint model's cumulative hazards by effective age.

    The options that it shares with `mean_function` mean the same.

    Returns:
        The axes, with a curve and a band for each stratum.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt")
        >>> ax = rx.plotting.baseline(fit)
        >>> ax.get_ylabel()
        'Baseline mean'
    """
    fit = fit.recurrent if isinstance(fit, JointResult) else fit
    return draw_strata(
        fit, fit.baseline, f"Baseline {_quantity(fit)}", times, where, alpha, label, ax
    )


@draws(RatesResult)
def baseline_rate(
    fit: RatesResult,
    /,
    *,
    bandwidth: float | None = None,
    progress: bool | None = None,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The smoothed baseline rate. ``bandwidth`` is by default a tenth of follow-up.

    A parametric rate is drawn as it is, unless ``bandwidth`` is given.
    Each time costs a pass over the data, so ``progress`` may show a bar. The other options are
    those of `mean_function`.

    Returns:
        The axes, with a curve and a band for each stratum.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt")
        >>> ax = rx.plotting.baseline_rate(fit, bandwidth=0.5)
        >>> ax.get_ylabel()
        'Baseline rate'
    """
    outline = outline_of(fit)
    first, last = outline.first.min(), outline.last.max()
    width = (last - first) / 10 if bandwidth is None else bandwidth
    read = partial(fit.baseline_rate, bandwidth=width, progress=progress)
    name = per_unit("Baseline rate", outline.unit)
    if bandwidth is None and isinstance(fitted_model(fit).curves, ParametricMeans):
        times = np.linspace(first, last, MAX_TIMES + 1)[1:] if times is None else times
        return draw_strata(fit, fit.baseline_rate, name, times, where, alpha, label, ax)
    times = np.linspace(first, last, 50) if times is None else times
    return draw_strata(
        fit, read, name, times, where, alpha, label, ax, notes=[f"bandwidth {width:.4g}"]
    )


@draws(RatesResult)
def predictions(
    fit: RatesResult,
    /,
    newdata: Any,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predicted mean number of events for each row of ``newdata``.

    The options that it shares with `mean_function` mean the same.

    Returns:
        The axes, with a curve and a band for each row and stratum.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.marginal_means(data, "trt")
        >>> ax = rx.plotting.predictions(fit, {"trt": [0, 1]})
        >>> ax.get_legend_handles_labels()[1]
        ['trt = 0', 'trt = 1']
    """
    strata = outline_of(fit).strata.labels
    rows = _first_rows(newdata, [*_variables(fit), *strata], strata)
    read, name = partial(fit.predict, rows.frame), f"Predicted {_quantity(fit)}"
    return draw_strata(fit, read, name, times, where, alpha, label, ax, rows.labels, rows.notes)


@draws(JointResult, RecurrentResult)
def survivor(
    fit: JointResult | RecurrentResult,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A joint model's baseline survivor function of each event type, by effective age.

    The options that it shares with `mean_function` mean the same.

    Returns:
        The axes, with a curve and a band for each event type.

    Examples:
        >>> tables = rx.simulate.joint_cohort(100, seed=1)
        >>> data = rx.EventData.from_events(**tables, event_type="type")
        >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
        >>> ax = rx.plotting.survivor(fit)
        >>> ax.get_xlabel()
        'Effective age'
    """
    fit = fit.recurrent if isinstance(fit, JointResult) else fit
    return draw_strata(
        fit, fit.survivor, "Baseline survivor function", times, where, alpha, label, ax
    )


@draws(GapTimeResult)
def gap_distribution(
    fit: GapTimeResult,
    /,
    newdata: Any = None,
    *,
    times: Any = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability that a gap outlasts each time, for each row of ``newdata``.

    Without ``newdata`` every covariate is zero. The other options are as in `mean_function`.

    Returns:
        The axes, with a curve and a band for each row.

    Examples:
        >>> fit = rx.gap_time_aft(rx.simulate.gap_times(100, seed=1), "z1")
        >>> ax = rx.plotting.gap_distribution(fit, {"z1": [0, 1]})
        >>> ax.get_ylabel()
        'Probability of a longer gap'
    """
    read: Callable[..., pd.DataFrame] = fit.baseline
    labels, notes = [""], ["every covariate at zero"]
    if newdata is not None:
        frame, labels, notes = _first_rows(newdata, _variables(fit))
        read = partial(fit.predict, frame)

    def curves(at: Any) -> list[pd.DataFrame]:
        table = read(at, alpha=alpha)
        return [own for _, own in table.groupby(np.arange(len(table)) * len(labels) // len(table))]

    tables = curves(None if times is None else given_times(times))
    # By default the fit gives only some of many falls, and they are sparse in the tail.
    thinned = times is None and len(tables[0]) >= _GAP_TIMES
    if times is None:
        even = np.linspace(0, max(own["time"].max() for own in tables), 50 if thinned else 1)
        tables = [
            pd.concat([more[more["time"] < own["time"].max()], own]).sort_values("time")
            for own, more in zip(tables, curves(even), strict=True)
        ]
    canvas, style = Canvas(ax), "steps-post" if times is None and not thinned else "default"
    for name, own in zip(labels, tables, strict=True):
        canvas.band(own["time"].to_numpy(), own, joined(label, name), drawstyle=style)
    canvas.notes += notes
    canvas.note_level(alpha, tables[0])
    if thinned:
        canvas.notes.append(f"read at up to {max(map(len, tables))} times")
    canvas.note_failure(fit)
    return canvas.finish(with_unit("Gap time", outline_of(fit).unit), "Probability of a longer gap")


class _LabelledRows(NamedTuple):
    frame: pd.DataFrame
    labels: list[str]
    notes: list[str]


def _first_rows(newdata: Any, names: Sequence[str], unlabelled: Any = ()) -> _LabelledRows:
    """As many rows as there are colours, each named by the values that set it apart."""
    given = column_names(newdata)
    columns, n_rows = read_columns(newdata, [name for name in names if name in given])
    if not n_rows:
        raise DataError("newdata has no rows to draw.")
    n = min(n_rows, MAX_CURVES)
    frame = pd.DataFrame({name: column[:n] for name, column in columns.items()}, range(n))
    shown = [name for name in frame if name not in unlabelled]
    varying = [name for name in shown if frame[name].nunique() > 1]
    labels = [describe({name: frame[name][j] for name in varying}) for j in range(n)]
    notes = [describe({name: frame[name][0] for name in shown if name not in varying})]
    return _LabelledRows(
        frame, labels, notes + [f"the first {n} of {n_rows:,} rows"] * (n < n_rows)
    )


def _variables(fit: Fit) -> list[str]:
    encoder = fitted_model(fit).encoder
    return [] if encoder is None else list(encoder.variables)


def _quantity(fit: Fit) -> str:
    """A model that conditions on earlier events has no mean counts."""
    outline = outline_of(fit)
    if outline.clock == "effective age" or "outcome" in fitted_model(fit).details:
        return "cumulative hazard"
    return "cumulative rate" if outline.conditional else "mean"
