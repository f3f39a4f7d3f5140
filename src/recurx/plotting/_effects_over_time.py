"""Effects that change with time."""

from typing import Any

import pandas as pd

from recurx._errors import check_option
from recurx._inference.result import Result, fitted_model
from recurx._rates.additive_result import AdditiveResult
from recurx._rates.time_varying.result import TimeVaryingResult
from recurx.plotting._canvas import Axes, Canvas, describe, with_unit
from recurx.plotting._kinds import draws
from recurx.plotting._labels import Labels, own_words, term_label, term_names

_POINTS = 500


@draws(TimeVaryingResult, usual=True)
def effects_over_time(
    fit: TimeVaryingResult,
    /,
    term: str | None = None,
    *,
    times: Any = None,
    alpha: float = 0.05,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """The rate ratio or rate difference of the covariates of ``time_varying``, against time.

    Args:
        fit: A rates model fitted with ``time_varying``.
        term: One covariate; by default all.
        times: By default from the first event to the last.
        alpha: The level of the bands.
        labels: Your own words for the covariates, as ``{"trt": "Drug"}``.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve and a band for each covariate.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt", time_varying="trt:t")
        >>> ax = rx.plotting.effects_over_time(fit)
        >>> ax.get_ylabel()
        'Rate ratio'
    """
    model = fitted_model(fit)
    times = model.curves.timed.spaced(_POINTS) if times is None else times
    table, canvas = fit.effects_over_time(times, alpha=alpha), Canvas(ax)
    _draw(canvas, table, term, labels, alpha)
    canvas.note_failure(fit)
    if model.report.ratio is None:
        canvas.reference(y=0.0)
        return canvas.finish(_time_axis(fit), "Rate difference")
    canvas.reference(y=1.0)
    canvas.log_scale("y")
    return canvas.finish(_time_axis(fit), "Rate ratio")


@draws(AdditiveResult)
def cumulative_coefficients(
    fit: AdditiveResult,
    /,
    term: str | None = None,
    *,
    times: Any = None,
    alpha: float = 0.05,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Aalen's cumulative coefficients. The slope of a curve is the rate difference at that time.

    Args:
        fit: A result of `recurx.additive_rates`.
        term: One coefficient; by default all.
        times: By default 51 across follow-up.
        alpha: The level of the bands.
        labels: Your own words for the covariates, as ``{"trt": "Drug"}``.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve and a band for each coefficient.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.additive_rates(data, "trt")
        >>> ax = rx.plotting.cumulative_coefficients(fit)
        >>> ax.get_ylabel()
        'Cumulative difference in events'
    """
    table, canvas = fit.cumulative_coefficients(times, alpha=alpha), Canvas(ax)
    _draw(canvas, table, term, labels, alpha)
    canvas.reference(y=0.0)
    return canvas.finish(_time_axis(fit), "Cumulative difference in events")


def _draw(
    canvas: Canvas, table: pd.DataFrame, term: str | None, labels: Labels, alpha: float
) -> None:
    """A band for each term and stratum."""
    if term is not None:
        check_option("term", term, list(table["term"].unique()))
        table = table[table["term"] == term]
    strata = list(table.columns[: list(table.columns).index("term")])
    names = [name for each in table["term"].unique() for name in term_names(each)]
    words = own_words(labels, [*names, *strata])
    curves = list(table.groupby(["term", *strata], sort=False, observed=True))
    for (name, *values), own in curves[: canvas.first_curves(len(curves), "choose with term=")]:
        label = describe(dict(zip(strata, values, strict=True)), term_label(name, words), words)
        own = own.sort_values("time")
        canvas.band(own["time"].to_numpy(), own, label)
    canvas.note_level(alpha, table)


def _time_axis(fit: Result) -> str:
    outline = fitted_model(fit).outline
    assert outline is not None
    return with_unit(
        "Time since the last event" if outline.clock == "gap" else "Time", outline.unit
    )
