"""Curves against time, with bands: mean functions, baselines, predictions and survivor curves."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.frames import column_names, read_columns
from recurx._data.messages import per_unit
from recurx._data.queries import read_times
from recurx._data.sample import Outline
from recurx._data.strata import Strata
from recurx._errors import DataError, check_option
from recurx._inference.curve import LiveCurve
from recurx._inference.fitted import FittedModel
from recurx._inference.result import Fit, fitted_model
from recurx._models.gap_time.result import GapTimeResult
from recurx._models.joint.part_results import RecurrentResult
from recurx._models.joint.result import JointResult
from recurx._models.mean_function import MeanFunction
from recurx._models.survival import SurvivalFunction
from recurx._rates.group_curves import GroupCurves
from recurx._rates.means import Means
from recurx._rates.parametric_means import ParametricMeans
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.curves import VaryingMeans
from recurx.plotting._at_risk import add_at_risk
from recurx.plotting._canvas import MAX_CURVES, Axes, Canvas, brief, describe, with_unit
from recurx.plotting._kinds import draws

Where = Mapping[str, object] | None

_MAX_TIMES, _GAP_TIMES = 500, 100
#: For curves in which each time costs a pass over the data.
_COSTLY_TIMES, _LARGE_COSTLY_TIMES, _LARGE = 50, 12, 50_000
_SURVIVALS = {
    "terminal": "Probability of being alive",
    "first": "Probability of no event",
    "first_or_terminal": "Probability of being alive with no event",
}
_AXES = {"total": "Time", "gap": "Gap time", "effective age": "Effective age"}


@draws(MeanFunction, usual=True)
def mean_function(
    curves: MeanFunction,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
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
        at_risk: Whether to put the numbers at risk under the axis; by default on a new figure.
        ax: The axes to draw on; by default those of a new figure.
    """
    drawn = _draw(curves, curves.at, "Mean number of events", times, where, alpha, label, ax)
    return _with_at_risk(drawn, curves, where, label, ax is None if at_risk is None else at_risk)


@draws(SurvivalFunction, usual=True)
def survival_function(
    curves: SurvivalFunction,
    /,
    *,
    times: Any = None,
    where: Where = None,
    alpha: float = 0.05,
    label: str | None = None,
    at_risk: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group. The options are those of `mean_function`."""
    name = _SURVIVALS[fitted_model(curves).details["outcome"]]
    drawn = _draw(curves, curves.at, name, times, where, alpha, label, ax)
    return _with_at_risk(drawn, curves, where, label, ax is None if at_risk is None else at_risk)


def _with_at_risk(
    ax: Axes, curves: GroupCurves, where: Where, label: str | None, wanted: bool
) -> Axes:
    if wanted:
        strata = _outline(curves).strata
        chosen = chosen_strata(strata, where)[:MAX_CURVES]
        names = [stratum_label(strata, s, label) for s in chosen]
        if len(columns := strata.labels.values()) > 1:  # the legend has the columns' names
            names = [_joined(label, *(brief(each[s]) for each in columns)) for s in chosen]
        add_at_risk(ax, curves, list(zip(chosen, names, strict=True)))
    return ax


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

    The options are those of `mean_function`.
    """
    fit = fit.recurrent if isinstance(fit, JointResult) else fit
    return _draw(fit, fit.baseline, f"Baseline {_quantity(fit)}", times, where, alpha, label, ax)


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
    """
    outline = _outline(fit)
    first, last = outline.first.min(), outline.last.max()
    width = (last - first) / 10 if bandwidth is None else bandwidth
    read = partial(fit.baseline_rate, bandwidth=width, progress=progress)
    name = per_unit("Baseline rate", outline.unit)
    if bandwidth is None and isinstance(fitted_model(fit).curves, ParametricMeans):
        times = np.linspace(first, last, _MAX_TIMES + 1)[1:] if times is None else times
        return _draw(fit, fit.baseline_rate, name, times, where, alpha, label, ax)
    times = np.linspace(first, last, 50) if times is None else times
    return _draw(fit, read, name, times, where, alpha, label, ax, notes=[f"bandwidth {width:.4g}"])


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

    The options are those of `mean_function`.
    """
    strata = _outline(fit).strata.labels
    rows = _first_rows(newdata, [*_variables(fit), *strata], strata)
    read, name = partial(fit.predict, rows.frame), f"Predicted {_quantity(fit)}"
    return _draw(fit, read, name, times, where, alpha, label, ax, rows.labels, rows.notes)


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

    The options are those of `mean_function`.
    """
    fit = fit.recurrent if isinstance(fit, JointResult) else fit
    return _draw(fit, fit.survivor, "Baseline survivor function", times, where, alpha, label, ax)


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

    Without ``newdata`` every covariate is zero. The options are those of `mean_function`.
    """
    read: Callable[..., pd.DataFrame] = fit.baseline
    labels, notes = [""], ["every covariate at zero"]
    if newdata is not None:
        frame, labels, notes = _first_rows(newdata, _variables(fit))
        read = partial(fit.predict, frame)

    def curves(at: Any) -> list[pd.DataFrame]:
        table = read(at, alpha=alpha)
        return [own for _, own in table.groupby(np.arange(len(table)) * len(labels) // len(table))]

    tables = curves(None if times is None else _given(times))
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
        canvas.band(own["time"].to_numpy(), own, _joined(label, name), drawstyle=style)
    canvas.notes += notes
    canvas.note_level(alpha, tables[0])
    if thinned:
        canvas.notes.append(f"read at up to {max(map(len, tables))} times")
    canvas.note_failure(fit)
    return canvas.finish(with_unit("Gap time", _outline(fit).unit), "Probability of a longer gap")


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


def _outline(fit: Fit) -> Outline:
    outline = fitted_model(fit).outline
    assert outline is not None
    return outline


def _variables(fit: Fit) -> list[str]:
    encoder = fitted_model(fit).encoder
    return [] if encoder is None else list(encoder.variables)


def _quantity(fit: Fit) -> str:
    """A model that conditions on earlier events has no mean counts."""
    outline = _outline(fit)
    if outline.clock == "effective age" or "outcome" in fitted_model(fit).details:
        return "cumulative hazard"
    return "cumulative rate" if outline.conditional else "mean"


def _jumps(model: FittedModel) -> tuple[Floats, bool]:
    """The times at which a fit's curves may jump or bend, and whether they are level between."""
    if "jump_times" in model.details:
        return model.details["jump_times"], model.details["steps"]
    if isinstance(model.curves, VaryingMeans):
        return model.curves.cells.times, model.curves.rate.is_positive
    source = model.curves.source if isinstance(model.curves, Means) else model.curves
    if isinstance(source, LiveCurve):
        level = source.knots is None
        return (source.knots() if source.knots else source.through(None).grid).times, level
    return source.times, source.thirds is None


def _most_times(model: FittedModel) -> int:
    costly = isinstance(model.curves, Means) and model.curves.default_times is not None
    if not (costly or (isinstance(model.curves, VaryingMeans) and not model.curves.curves)):
        return _MAX_TIMES
    return _LARGE_COSTLY_TIMES if model.report.n_subjects > _LARGE else _COSTLY_TIMES


def _draw(
    fit: Fit,
    read: Callable[..., pd.DataFrame],
    name: str,
    times: Any,
    where: Where,
    alpha: float,
    label: str | None,
    ax: Axes | None,
    rows: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Axes:
    """Draw ``read(times)``: a block of times for each stratum, or for each of some named rows."""
    model, span = fitted_model(fit), _outline(fit)
    strata, chosen = span.strata, chosen_strata(span.strata, where)
    first, last, thinned = span.first[chosen].min(), span.last[chosen].max(), False
    if times is not None:
        at, steps = _given(times), False
    else:
        (jumps, steps), limit = _jumps(model), _most_times(model)
        at, grid = pd.unique(jumps), np.linspace(first, last, limit)
        if thinned := len(at) > limit:
            at, steps = grid, False
        elif steps:
            at = np.unique(np.concatenate([at, span.first[chosen], span.last[chosen]]))
        else:  # a curve that moves between events, and may jump at them
            at = np.unique(np.concatenate([grid, at, at - 1e-6 * (last - first)]))
    table = read(at, alpha=alpha)
    heads = table.iloc[:: len(at), : list(table).index("time")]
    stratum = np.zeros(len(heads), np.int64)
    if strata.labels:
        keys = pd.MultiIndex.from_frame(heads.iloc[:, -len(strata.labels) :])
        stratum = pd.MultiIndex.from_arrays(list(strata.labels.values())).get_indexer(keys)
    if not len(blocks := np.flatnonzero(np.isin(stratum, chosen))):
        raise DataError("No row of newdata is in the strata that where= chooses.")

    canvas = Canvas(ax)
    canvas.notes += notes
    for block in blocks[: canvas.first_curves(len(blocks), "choose with where=")]:
        own, s = table.iloc[block * len(at) : (block + 1) * len(at)], stratum[block]
        own = own[(span.first[s] <= at) & (at <= span.last[s])]
        lead = _joined(label, rows[heads.iloc[block, 0]] if rows else None)
        style = "steps-post" if steps else "default"
        canvas.band(own["time"].to_numpy(), own, stratum_label(strata, s, lead), drawstyle=style)
    canvas.note_level(alpha, table)
    if thinned:
        canvas.notes.append(f"read at {len(at)} times")
    canvas.note_failure(fit)
    return canvas.finish(with_unit(_AXES[span.clock], span.unit), name)


def chosen_strata(strata: Strata, where: Where) -> np.ndarray:
    """The positions of the strata that have the values asked for."""
    kept = np.ones(len(strata), np.bool_)
    for name, values in (where or {}).items():
        if not strata.labels:
            raise ValueError("where chooses among strata, groups or event types; there are none.")
        check_option("A key of where", name, list(strata.labels))
        kept &= strata.labels[name].isin(values if pd.api.types.is_list_like(values) else [values])
    if not kept.any():
        raise DataError(f"No curve has {describe(where or {})}.")
    return np.flatnonzero(kept)


def stratum_label(strata: Strata, stratum: int, lead: str | None = None) -> str:
    return describe({name: labels[stratum] for name, labels in strata.labels.items()}, lead)


def _given(times: Any) -> Floats:
    if not len(at := np.unique(read_times(times))):
        raise ValueError("times is empty.")
    return at


def _joined(*parts: str | None) -> str:
    return ", ".join(filter(None, parts))
