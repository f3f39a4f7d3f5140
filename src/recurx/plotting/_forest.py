"""Forest plots: of a fit's coefficients, and of one effect in subgroups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.anatomy import DesignColumn, design_columns
from recurx._data.encoders import AfterIntercept
from recurx._data.sample import Names, as_names
from recurx._derived.subgroups import Subgroups, effect_scale
from recurx._errors import DataError, check_option
from recurx._inference.result import Result, fitted_model
from recurx._models.joint_frailty.parts import PARTS, JointFrailtyResult
from recurx.plotting._canvas import COLOURS, GREY, Axes, Canvas
from recurx.plotting._kinds import draws
from recurx.plotting._labels import (
    Labels,
    column_label,
    own_words,
    reference_label,
    scale_label,
    term_label,
    term_names,
)

_MAX_TERMS = 60
#: Limits beyond this, on the log scale, belong to a coefficient that is heading for infinity.
_FAR = 30.0
_FIGURES = ["estimate", "lower", "upper"]


@draws(Result, usual=True)
def forest(
    fit: Result,
    /,
    terms: Names = None,
    *,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient with its interval; as a ratio on a log scale, where the model has ratios.

    A factor's levels follow a row for its reference level.

    Args:
        fit: Any fitted regression.
        terms: The coefficients, or terms of the formula, to show and their order. By default all.
        labels: Your own words for variables or for whole coefficients, as ``{"trt": "Drug"}``.
        alpha: The level of the intervals.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a row for each coefficient and its figures at the right.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt")
        >>> ax = rx.plotting.forest(fit, labels={"trt": "Drug"})
        >>> ax.get_yticklabels()[0].get_text()
        'Drug'
    """
    model, table = fitted_model(fit), fit.conf_int(alpha).assign(estimate=fit.params)
    columns = _columns(fit)
    variables = [name for column, _ in columns.values() for name in column.variables]
    words = own_words(labels, [*variables, *model.names])
    if terms is not None:
        known = {name: [j] for j, name in enumerate(table.index)} | dict(model.terms)
        for term in as_names(terms):
            check_option("terms", term, list(known))
        table = table.iloc[[j for term in as_names(terms) for j in known[term]]]
    elif isinstance(model.encoder, AfterIntercept) and len(table) > 1:
        table = table.iloc[1:]  # a rate, among ratios
    if not (n_terms := len(table)):
        raise DataError("There are no coefficients to draw.")
    table, ratio = table.head(_MAX_TERMS)[_FIGURES], model.report.ratio is not None

    rows, place, references, previous = list[str](), list[int](), list[int](), None
    for name in table.index:
        column, part = columns.get(name, (None, ""))
        if reference := column and reference_label(column, words):
            reference += part
        if reference and reference != previous:
            references.append(len(rows))
            rows.append(reference)
        previous = reference
        place.append(len(rows))
        rows.append(words.get(name) or (column_label(column, words) + part if column else name))
    with np.errstate(over="ignore"):
        canvas = _draw_rows(ax, rows, place, np.exp(table) if ratio else table, ratio)
    for y in references:
        canvas.ax.plot(float(ratio), y, "s", color=GREY, markerfacecolor="white", markersize=5)
        _write(canvas, y, "reference")
    canvas.note_level(alpha, table, "intervals")
    if n_terms > len(table):
        canvas.notes.append(f"the first {len(table)} of {n_terms:,} terms (choose with terms=)")
    canvas.note_failure(fit)
    return canvas.finish(scale_label(model), "")


def _columns(fit: Result) -> dict[str, tuple[DesignColumn, str]]:
    """By coefficient, its column of the design and the words for its part of the model."""
    if isinstance(fit, JointFrailtyResult):
        return {
            f"{name}[{part}]": (column, f" ({part})")
            for part in PARTS
            for name, (column, _) in _columns(getattr(fit, part)).items()
        }
    return {each.name: (each, "") for each in design_columns(fitted_model(fit).encoder)}


@draws(Subgroups, usual=True)
def subgroups(
    found: Subgroups,
    /,
    *,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The effect in each subgroup, with its counts and the tests of interaction.

    Args:
        found: A result of `recurx.subgroups`.
        labels: Your own words for the columns and the term, as ``{"sex": "Sex"}``.
        alpha: The level of the intervals.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a row for each subgroup and its figures at the right.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(300, seed=0))
        >>> found = rx.subgroups(rx.proportional_rates(data, "x2"), "x2", by="x1")
        >>> ax = rx.plotting.subgroups(found, labels={"x2": "dose"})
        >>> ax.get_xlabel()
        'Rate ratio for dose'
    """
    table, (scale, ratio) = found.to_frame(alpha), effect_scale(found)
    words = own_words(labels, [*term_names(found.term), *found.tests])
    rows, place, heads = list[str](), list[int](), dict[int, float]()
    for by, own in table.groupby("by", sort=False):
        if by in found.tests:
            heads[len(rows)] = found.tests[by].pvalue
            rows.append(words.get(by, by))
        for row in own.itertuples():
            place.append(len(rows))
            rows.append(f"{row.level.removesuffix('.0')}  ({row.events:,} / {row.subjects:,})")
    canvas = _draw_rows(ax, rows, place, table[_FIGURES], ratio)
    canvas.ax.axvline(table["estimate"].iloc[0], color=COLOURS[0], linestyle=":", linewidth=0.8)
    ticks = canvas.ax.get_yticklabels()
    for y, p in heads.items():
        ticks[y].set_fontweight("bold")
        _write(canvas, y, "interaction p " + ("< 0.001" if p < 0.001 else f"= {p:.3f}"))
    canvas.notes.append("events / subjects")
    canvas.note_level(alpha, table, "intervals")
    return canvas.finish(f"{scale.capitalize()} for {term_label(found.term, words)}", "")


def _draw_rows(
    ax: Axes | None, rows: Sequence[str], place: Sequence[int], table: pd.DataFrame, ratio: bool
) -> Canvas:
    """Label the rows, and put an estimate with its interval at each ``place`` among them."""
    exact = table.to_numpy().T
    estimate, lower, upper = exact.clip(np.exp(-_FAR), np.exp(_FAR)) if ratio else exact
    canvas = Canvas(ax, height=1.3 + 0.27 * len(rows))
    ax = canvas.ax
    ax.hlines(place, lower, upper, color=COLOURS[0])
    ax.plot(estimate, place, "s", color=COLOURS[0], markersize=5)
    canvas.reference(x=float(ratio))
    if ratio:
        canvas.log_scale()
    ax.set_yticks(range(len(rows)), [canvas.text(name) for name in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    for y, figures in zip(place, exact.T, strict=True):
        decimals = _decimals(figures, ratio)
        value, low, high = (f"{x:.{decimals}f}" if abs(x) < 1e6 else f"{x:.1e}" for x in figures)
        _write(canvas, y, value + ("" if np.isnan(figures[1]) else f" ({low}, {high})"))
    return canvas


def _decimals(figures: Floats, ratio: bool) -> int:
    """Two, or enough for five steps of the last digit across the interval, and to show a ratio."""
    estimate, lower, upper = figures.tolist()
    sizes = [abs(estimate) / 10 if np.isnan(lower) else (upper - lower) / 5, estimate * ratio]
    step = min([0.01, *(size for size in sizes if size > 0)])
    return min(int(np.ceil(-np.log10(step))), 10)


def _write(canvas: Canvas, y: int, text: str) -> None:
    ax = canvas.ax
    ax.text(1.02, y, text, transform=ax.get_yaxis_transform(), va="center", size="small")
