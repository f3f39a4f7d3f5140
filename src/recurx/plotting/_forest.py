"""The forest plot."""

import numpy as np

from recurx._data.sample import Names, as_names
from recurx._errors import DataError, check_option
from recurx._inference.result import Result, fitted_model
from recurx.plotting._canvas import COLOURS, Axes, Canvas
from recurx.plotting._kinds import draws

_MAX_TERMS = 60
#: Limits beyond this, on the log scale, belong to a coefficient that is heading for infinity.
_FAR = 30.0


@draws(Result, usual=True)
def forest(
    fit: Result, /, terms: Names = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Each coefficient with its interval; as a ratio on a log scale, where the model has ratios.

    Args:
        fit: Any fitted regression.
        terms: The coefficients, or terms of the formula, to show and their order. By default all.
        alpha: The level of the intervals.
        ax: The axes to draw on; by default those of a new figure.
    """
    table = fit.conf_int(alpha).assign(estimate=fit.params)
    if terms is not None:
        known = {name: [j] for j, name in enumerate(table.index)} | dict(fitted_model(fit).terms)
        for term in as_names(terms):
            check_option("terms", term, list(known))
        table = table.iloc[[j for term in as_names(terms) for j in known[term]]]
    if not (n_terms := len(table)):
        raise DataError("There are no coefficients to draw.")
    table, ratio = table.head(_MAX_TERMS), fitted_model(fit).report.ratio
    values = table[["estimate", "lower", "upper"]].to_numpy().T
    with np.errstate(over="ignore"):
        exact = np.exp(values) if ratio else values
    estimate, lower, upper = np.exp(values.clip(-_FAR, _FAR)) if ratio else values

    canvas = Canvas(ax, height=1.3 + 0.3 * len(table))
    ax, place = canvas.ax, np.arange(len(table))
    ax.hlines(place, lower, upper, color=COLOURS[0])
    ax.plot(estimate, place, "s", color=COLOURS[0], markersize=5)
    canvas.reference(x=1.0 if ratio else 0.0)
    if ratio:
        canvas.log_x()
    ax.set_yticks(place, [canvas.text(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    for y, (value, low, high) in enumerate(exact.T):
        figures = f"{value:#.3g}" + ("" if np.isnan(low) else f" ({low:#.3g}, {high:#.3g})")
        ax.text(1.02, y, figures, transform=ax.get_yaxis_transform(), va="center", size="small")
    canvas.note_level(alpha, table, "intervals")
    if n_terms > len(table):
        canvas.notes.append(f"the first {len(table)} of {n_terms:,} terms (choose with terms=)")
    canvas.note_failure(fit)
    return canvas.finish(ratio.capitalize() if ratio else "Coefficient", "Term")
