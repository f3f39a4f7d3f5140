"""The residual processes behind the supremum tests."""

import numpy as np

from recurx._core.types import Floats
from recurx._derived.checks.supremum import ModelCheck
from recurx._derived.ratio.supremum import SupremumTest
from recurx._errors import check_option
from recurx._inference.intervals import critical_value
from recurx.plotting._canvas import PALE, Axes, Canvas
from recurx.plotting._kinds import draws
from recurx.plotting._ratio import S_AXIS, T_AXIS


@draws(ModelCheck, usual=True)
def cumulative_residuals(
    check: ModelCheck, /, term: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A term's cumulative residuals, over paths simulated under the model.

    Args:
        check: A result of `recurx.check_constancy` or `recurx.check_form`.
        term: By default the one with the largest statistic.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the observed path over the simulated ones.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> fit = rx.proportional_rates(data, "trt")
        >>> ax = rx.plotting.cumulative_residuals(rx.check_constancy(fit, seed=0))
        >>> ax.get_ylabel()
        'Cumulative score'
    """
    name = check.table["statistic"].idxmax() if term is None else term
    paths, canvas = check.paths(name), Canvas(ax)
    x, simulated = paths.index.to_numpy(), paths.drop(columns="observed").to_numpy()
    canvas.curve(x, paths["observed"].to_numpy(), "observed", linewidth=2, zorder=3)
    lines = canvas.ax.plot(x, simulated, color=PALE, linewidth=0.6)
    lines[0].set_label(f"{len(lines)} draws under the model")
    canvas.reference(y=0.0)
    canvas.notes.append(f"{name}: p = {check.table['p'][name]:.2g}")
    if term is None and len(check.table) > 1:
        canvas.notes.append(f"the worst of {len(check.table)} terms (all: p = {check.pvalue:.2g})")
    if paths.index.name == "time":
        return canvas.finish("Time", "Cumulative score")
    return canvas.finish(name, "Cumulative residual")


@draws(SupremumTest, usual=True)
def residual_process(
    test: SupremumTest, /, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """A rate ratio's residual process V(s, t), with a dot wherever its norm rejects.

    Args:
        test: A result of `recurx.independence_test`, or of a ratio's ``goodness_of_fit``.
        term: The component to colour. By default the only one, or the norm of several.
        alpha: The level of the test.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the surface and a colour bar beside it.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> ax = rx.plotting.residual_process(rx.independence_test(a, b, seed=0))
        >>> ax.get_xlabel()
        's: time in the first margin'
    """
    critical_value(alpha)
    process = test.process
    s, t, terms = (np.asarray(process[name].unique()) for name in ("s", "t", "term"))
    values = process["estimate"].to_numpy().reshape(len(s), len(t), len(terms))
    shown = norm = np.linalg.norm(values, axis=2)
    label = "Norm of the cumulative residuals"
    if term is not None or len(terms) == 1:
        name = terms[0] if term is None else term
        check_option("term", name, list(terms))
        shown = values[:, :, list(terms).index(name)]
        label = "Cumulative residual" + f" of {name}" * (len(terms) > 1)
    canvas = Canvas(ax)
    canvas.surface(_edges(s), _edges(t), shown, 0.0, label)
    # The points at which the test's own p-value would be at most alpha.
    larger = len(test.draws) - np.sort(test.draws).searchsorted(norm)
    i, j = np.nonzero((1 + larger) / (1 + len(test.draws)) <= alpha)
    canvas.ax.plot(s[i], t[j], "o", mfc="white", mec="black", mew=0.5, ms=3)
    canvas.notes.append(f"{test.name}: p = {test.pvalue:.2g}")
    canvas.notes.append(f"{'dots' if len(i) else 'nowhere'} beyond the {100 * alpha:g}% limit")
    return canvas.finish(S_AXIS, T_AXIS)


def _edges(points: Floats) -> Floats:
    """Cells around the points of a grid."""
    if len(points) == 1:
        return points + np.array([-0.5, 0.5])
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
