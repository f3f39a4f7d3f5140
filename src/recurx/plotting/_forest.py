"""Forest plots: of a fit's coefficients, and of one effect in subgroups."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.anatomy import design_columns
from recurx._data.encoders import AfterIntercept
from recurx._data.sample import Names, as_names
from recurx._derived.subgroups import Subgroups, effect_scale
from recurx._errors import DataError, check_option
from recurx._inference.result import Result, fitted_model
from recurx.plotting._canvas import COLOURS, GREY, Axes, Canvas
from recurx.plotting._kinds import draws
from recurx.plotting._labels import column_label, reference_label, scale_label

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
    labels: Mapping[str, str] | None = None,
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
    """
    model, table = fitted_model(fit), fit.conf_int(alpha).assign(estimate=fit.params)
    columns, words = {each.name: each for each in design_columns(model.encoder)}, labels or {}
    named = dict.fromkeys([*(n for each in columns.values() for n in each.variables), *model.names])
    for name in words:
        check_option("A key of labels", name, list(named))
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
        column = columns.get(name)
        reference = column and reference_label(column, words)
        if reference and reference != previous:
            references.append(len(rows))
            rows.append(reference)
        previous = reference
        place.append(len(rows))
        rows.append(words.get(name) or (column_label(column, words) if column else name))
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


@draws(Subgroups, usual=True)
def subgroups(
    found: Subgroups,
    /,
    *,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The effect in each subgroup, with its counts and the tests of interaction.

    Args:
        found: A result of `recurx.subgroups`.
        labels: Your own words for the columns and the term, as ``{"sex": "Sex"}``.
        alpha: The level of the intervals.
        ax: The axes to draw on; by default those of a new figure.
    """
    table, (scale, ratio), words = found.to_frame(alpha), effect_scale(found), labels or {}
    for name in words:
        check_option("A key of labels", name, [found.term, *found.tests])
    rows, place, heads = list[str](), list[int](), dict[int, float]()
    for by, own in table.groupby("by", sort=False):
        if by in found.tests:
            heads[len(rows)] = found.tests[by].pvalue
            rows.append(words.get(by, by))
        for row in own.itertuples():
            place.append(len(rows))
            rows.append(f"{row.level}  ({row.events:,} / {row.subjects:,})")
    canvas = _draw_rows(ax, rows, place, table[_FIGURES], ratio)
    canvas.ax.axvline(table["estimate"].iloc[0], color=COLOURS[0], linestyle=":", linewidth=0.8)
    ticks = canvas.ax.get_yticklabels()
    for y, p in heads.items():
        ticks[y].set_fontweight("bold")
        _write(canvas, y, "interaction p " + ("< 0.001" if p < 0.001 else f"= {p:.3f}"))
    canvas.notes.append("events / subjects")
    canvas.note_level(alpha, table, "intervals")
    term = words.get(found.term) or re.sub(r"\[T\.(.*?)\]", r": \1", found.term)
    return canvas.finish(f"{scale.capitalize()} for {term}", "")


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
    decimals = _decimals(exact)
    for y, figures in zip(place, exact.T, strict=True):
        value, low, high = (f"{x:.{decimals}f}" if abs(x) < 1e6 else f"{x:.1e}" for x in figures)
        _write(canvas, y, value + ("" if np.isnan(figures[1]) else f" ({low}, {high})"))
    return canvas


def _decimals(figures: Floats) -> int:
    """Enough to show two digits of the narrowest interval's width, or of the least estimate."""
    with np.errstate(invalid="ignore"):
        size = np.where(np.isnan(figures[1]), np.abs(figures[0]), figures[2] - figures[1])
    return min(1 - int(np.floor(np.log10(size[size > 0].min(initial=0.5)))), 10)


def _write(canvas: Canvas, y: int, text: str) -> None:
    ax = canvas.ax
    ax.text(1.02, y, text, transform=ax.get_yaxis_transform(), va="center", size="small")
