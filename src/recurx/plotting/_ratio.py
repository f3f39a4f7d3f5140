"""The rate ratio: fitted, as a surface and by lag, and empirical."""

from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.frames import read_columns
from recurx._data.ordering import take
from recurx._data.queries import read_times
from recurx._derived.ratio.result import RateRatioResult, form_of
from recurx._derived.ratio.tiles import TimePairs
from recurx._errors import DataError, check_numbers, first_few
from recurx._inference.result import fitted_model
from recurx.plotting._canvas import Axes, Canvas, describe, with_unit
from recurx.plotting._kinds import draws

S_AXIS, T_AXIS = "s: time in the first margin", "t: time in the second margin"
_CELLS = 200


@draws(RateRatioResult)
def ratio_surface(
    ratio: RateRatioResult, /, newdata: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The fitted rate ratio over (s, t): red above 1, and blue below.

    Args:
        ratio: A result of `recurx.rate_ratio`.
        newdata: One row of the form's covariates, if it has any.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the surface and a colour bar beside it.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> ax = rx.plotting.ratio_surface(rx.rate_ratio(a, b, "1 + lag"))
        >>> ax.get_xlabel()
        's: time in the first margin'
    """
    details = fitted_model(ratio).details
    (s0, s1, t0, t1), unit = details["time_ranges"], details["unit"]
    edges = _square_cells((s0, s1), (t0, t1))
    s, t = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    # A form may be infinite on the diagonal, so its cells are read just above it.
    step = edges[0][1] - edges[0][0]
    t = np.where(np.abs(t - s) < step / 2, s + step / 100, t)
    defined = s < t if details["own_past"] else np.ones(s.shape, np.bool_)
    table, note = _predict(ratio, newdata, {"s": s[defined], "t": t[defined]})
    rho = np.full(s.shape, np.nan)
    rho[defined] = table["estimate"]
    canvas = Canvas(ax)
    canvas.surface(*edges, rho, 1.0, "Rate ratio")
    canvas.notes.append(note)
    canvas.note_failure(ratio)
    x, y = ("s: earlier time", "t: later time") if details["own_past"] else (S_AXIS, T_AXIS)
    return canvas.finish(with_unit(x, unit), with_unit(y, unit))


@draws(RateRatioResult)
def ratio_by_lag(
    ratio: RateRatioResult,
    /,
    newdata: Any = None,
    *,
    lags: Any = None,
    s: float | None = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted rate ratio against the lag, with a band.

    Args:
        ratio: A result of `recurx.rate_ratio`.
        newdata: One row of the form's covariates, if it has any.
        lags: Where to read it; by default across follow-up.
        s: For a form in s or t, the curve is that of t = s + lag. By default s is the first entry.
        alpha: The level of the pointwise band.
        label: The curve's entry in the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the curve and its band.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> ax = rx.plotting.ratio_by_lag(rx.rate_ratio(a, b, "1 + lag"))
        >>> ax.get_xlabel()
        'Lag'
    """
    model, notes = fitted_model(ratio), []
    s0, s1, t0, t1 = model.details["time_ranges"]
    if has_times := bool({"s", "t"} & set(form_of(model).variables)):
        s = max(s0, t0) + 1e-9 * (s1 - s0) if s is None else s
        check_numbers("any", s=s)
        if not s0 <= s < min(s1, t1):
            raise ValueError(f"s must be within follow-up, from {s0:g} to {min(s1, t1):g}.")
        notes.append(f"from s = {round(s, 6):g}")
    origin = s if has_times and s is not None else 0.0
    longest = t1 - origin if has_times else max(t1 - s0, s1 - t0)
    lag = np.linspace(0, longest, 401)[1:] if lags is None else np.unique(read_times(lags))
    times = {"s": np.full(len(lag), origin), "t": origin + lag} if has_times else {"lag": lag}
    table, note = _predict(ratio, newdata, times, alpha)
    canvas = Canvas(ax)
    canvas.band(lag, table, ", ".join(filter(None, [label, note])))
    canvas.reference(y=1.0)
    canvas.notes += notes
    canvas.note_level(alpha, table)
    canvas.note_failure(ratio)
    return canvas.finish(with_unit("Lag", model.details["unit"]), "Rate ratio")


def empirical_ratio(
    table: pd.DataFrame, /, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A table of `recurx.empirical_rate_ratio`: each bin with its interval, or a grid's cells.

    Args:
        table: The bins.
        label: Their entry in the legend, as when laid under `ratio_by_lag`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the bins or cells.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> ax = rx.plotting.empirical_ratio(rx.empirical_rate_ratio(a, b, bins=[0, 1, 4]))
        >>> ax.get_xlabel()
        'Lag'
    """
    columns = table.columns if isinstance(table, pd.DataFrame) else ()
    by = next((name for name in ("lag", "difference", "s") if f"{name}_from" in columns), None)
    if by is None:
        raise TypeError("empirical_ratio draws a table from recurx.empirical_rate_ratio.")
    canvas = Canvas(ax)
    if by == "s":
        s, t = (np.union1d(table[f"{name}_from"], table[f"{name}_to"]) for name in "st")
        rho = np.full((len(s) - 1, len(t) - 1), np.nan)
        rho[s.searchsorted(table["s_from"]), t.searchsorted(table["t_from"])] = table["estimate"]
        canvas.surface(s, t, rho, 1.0, "Observed over expected pairs")
        return canvas.finish(S_AXIS, T_AXIS)
    low, high = table[f"{by}_from"].to_numpy(), table[f"{by}_to"].to_numpy()
    middle, estimate = (low + high) / 2, table["estimate"].to_numpy()
    colour = canvas.curve(middle, estimate, label or "", linestyle="", marker="o", markersize=4)
    canvas.ax.hlines(estimate, low, high, color=colour, linewidth=0.8)
    canvas.ax.vlines(middle, table["lower"], table["upper"], color=colour)
    canvas.reference(y=1.0)
    return canvas.finish("Lag" if by == "lag" else "t - s", "Rate ratio")


def _square_cells(*spans: tuple[float, float]) -> tuple[Floats, Floats]:
    """Edges in s and t from one lattice, so that the cells along a diagonal all have one lag."""
    (origin, end), (low, high) = sorted(spans, key=lambda span: span[1] - span[0])
    step = (end - origin) / max(round(_CELLS * (end - origin) / (high - low)), 1)
    s, t = (
        origin + step * np.arange(round((a - origin) / step), round((b - origin) / step) + 1)
        for a, b in spans
    )
    return s, t


def _predict(
    ratio: RateRatioResult, newdata: Any, times: dict[str, Floats], alpha: float = 0.05
) -> tuple[pd.DataFrame, str]:
    """The ratio at some times for one row of covariates, and that row in words."""
    names = [
        name for name in form_of(fitted_model(ratio)).variables if name not in TimePairs._fields
    ]
    columns, n_rows = ({}, 1) if newdata is None or not names else read_columns(newdata, names)
    if n_rows != 1 or len(columns) < len(names):
        raise DataError(f"newdata must be one row with {first_few(map(repr, names))}.")
    rows = np.zeros(len(next(iter(times.values()))), np.int64)
    points = {name: take(column, rows) for name, column in columns.items()} | times
    note = describe({name: column[0] for name, column in columns.items()})
    return ratio.predict(pd.DataFrame(points), alpha=alpha), note
