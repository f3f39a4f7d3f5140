"""Covariates seen at visits: their smoothed means, and the choice of the bandwidth."""

import numpy as np

from recurx._core.smoothing import GroupedTimes, window_sums
from recurx._errors import DataError, check_count, check_option
from recurx._inference.resampling import Seed
from recurx._inference.result import fitted_model
from recurx._rates.two_part.result import TwoPartResult
from recurx._rates.visits.smoothed import Smoothed
from recurx.plotting._canvas import GREY, Axes, Canvas, with_unit
from recurx.plotting._kinds import draws
from recurx.plotting._strata import Where, chosen_strata, stratum_label

_N_TIMES = 300


@draws(TwoPartResult)
def covariate_means(
    fit: TwoPartResult,
    /,
    term: str | None = None,
    *,
    where: Where = None,
    n_visits: int = 2000,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The smoothed mean of a term among those at risk, over the regular visits behind it.

    It has the fit's kernel, bandwidth, weights and boundary rule (Lyu 2018, equation 3.5).

    Args:
        fit: A fit with ``between_visits="smooth"``.
        term: A coefficient's name; by default the first that is smoothed.
        where: The strata to draw, as ``{"site": ["A", "B"]}``. At most eight are drawn.
        n_visits: The most visits to show as points. The mean uses them all.
        seed: For that sample.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve for each stratum over its visits.

    Examples:
        >>> fit = rx.additive_rates(rx.simulate.additive_visits(200, seed=0), "z")
        >>> ax = rx.plotting.covariate_means(fit)
        >>> ax.get_ylabel()
        'z'
    """
    equation = fitted_model(fit).trained().equation
    source, sample = equation.source, equation.sample
    if not isinstance(source, Smoothed):
        raise DataError('This fit smoothed nothing: that needs visits and between_visits="smooth".')
    check_count("n_visits", n_visits, 0)
    homes = {
        equation.names[column]: (schedule, j)
        for schedule in source.schedules
        for j, column in enumerate(schedule.columns[: schedule.n_own])
    }
    term = next(iter(homes)) if term is None else term
    check_option("term", term, list(homes))
    (schedule, j), span, h = homes[term], source.span, source.bandwidth
    values = schedule.rows.x[:, j] + equation.rate.centre[schedule.columns[j]]
    weight, strata = schedule.weight(sample.weight), chosen_strata(sample.strata, where)

    canvas = Canvas(ax)
    strata = strata[: canvas.first_curves(len(strata), "choose with where=")]
    shown = np.flatnonzero(np.isin(schedule.stratum, strata))
    if (total := len(shown)) > n_visits:
        shown = np.random.default_rng(seed).choice(shown, n_visits, replace=False)
    stratum = strata.repeat(_N_TIMES)
    time = np.linspace(span.first[strata], span.last[strata], _N_TIMES).T
    bounds = stratum.searchsorted(np.arange(len(sample.strata) + 1))
    at = GroupedTimes(span.clamp(time.ravel(), stratum, h), bounds)
    pair = np.column_stack([weight, weight * values])
    mass, total_value = window_sums(schedule.times, pair, at, h, source.power).T
    means = (total_value / np.where(mass > 1e-9 * mass.max(), mass, np.nan)).reshape(time.shape)
    for s, x, mean in zip(strata, time, means, strict=True):
        label = stratum_label(sample.strata, s) or "smoothed mean"
        colour = canvas.curve(x, mean, label, linewidth=2, zorder=3)
        own = shown[schedule.stratum[shown] == s]
        colour = colour if len(strata) > 1 else GREY
        canvas.ax.plot(
            schedule.times.time[own], values[own], "o", color=colour, ms=2.5, mew=0, alpha=0.3
        )
    canvas.notes.append(f"bandwidth {h:.4g}")
    if len(shown):
        sampled = f"a random {len(shown):,} of " * (len(shown) < total)
        canvas.notes.append(f"points are {sampled}{total:,} regular visits")
    return canvas.finish(with_unit("Time", sample.unit), term)


@draws(TwoPartResult)
def cross_validation(fit: TwoPartResult, /, *, ax: Axes | None = None) -> Axes:
    """The prediction error of each bandwidth tried, and the narrower one that the fit then used.

    Returns:
        The axes, with a dashed line at the bandwidth used.

    Examples:
        >>> fit = rx.additive_rates(rx.simulate.additive_visits(200, seed=0), "z")
        >>> ax = rx.plotting.cross_validation(fit)
        >>> ax.get_xlabel()
        'Bandwidth'
    """
    search = fit.bandwidth_search
    if search is None or fit.bandwidth is None:
        raise DataError('This fit chose no bandwidth: that needs visits and bandwidth="auto".')
    canvas = Canvas(ax)
    canvas.curve(
        search["bandwidth"].to_numpy(), search["cv"].to_numpy(), "cross-validation", marker="o"
    )
    label = f"used: {fit.bandwidth:.4g} (undersmoothed)"
    canvas.ax.axvline(fit.bandwidth, color=GREY, linestyle="--", label=label)
    canvas.log_scale()
    outline = fitted_model(fit).outline
    return canvas.finish(
        with_unit("Bandwidth", outline.unit if outline else None), "Prediction error (SD squared)"
    )
