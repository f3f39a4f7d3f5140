"""The omitted-covariate calculator's curves: Zhong and Cook's (2019) Figures 1 and 2."""

import numpy as np

from recurx._data.sample import Names, as_names
from recurx._errors import check_option
from recurx._models.omitted.result import FIGURES, OmittedCovariateResult
from recurx.plotting._canvas import DASHES, GREY, Axes, Canvas, describe
from recurx.plotting._kinds import draws


@draws(OmittedCovariateResult, usual=True)
def omitted_covariate(
    result: OmittedCovariateResult,
    /,
    y: Names = None,
    *,
    x: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A figure against one setting, with a curve for each combination of the others.

    Where no setting varies, it draws the estimate's distribution beside the true effect.

    Args:
        result: A result of `recurx.omitted_covariate`.
        y: Up to four of its figures, such as ``["naive_se", "robust_se"]``. By default the bias.
        x: A setting given as an array; by default the one with the most values.
        label: Text to lead each entry of the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the curves.

    Examples:
        >>> found = rx.omitted_covariate("marginal", odds_ratio=[0.5, 1, 2])
        >>> ax = rx.plotting.omitted_covariate(found)
        >>> ax.get_xlabel()
        'Odds ratio'
    """
    shape, table = np.shape(result.limit), result.to_frame()
    given = table.columns.drop(FIGURES)
    settings = {k: table[k].to_numpy().reshape(shape) for k in given if table[k].nunique() > 1}
    if not settings:
        if x is not None or y is not None:
            raise ValueError("Curves need a setting that was given as an array of several values.")
        return _distribution(result, Canvas(ax))
    figures = as_names("bias" if y is None else y)
    for figure in figures:
        check_option("y", figure, FIGURES)
    if not 0 < len(figures) <= len(DASHES):
        raise ValueError(f"y takes from one to {len(DASHES)} figures.")
    x = max(reversed(settings), key=lambda name: len(np.unique(settings[name]))) if x is None else x
    check_option("x", x, list(settings))
    axis = max(j for j in range(len(shape)) if np.ptp(settings[x], axis=j).any())

    def curves(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, axis, -1).reshape(-1, shape[axis])

    along = curves(settings[x])
    fixed = {k: curves(v)[:, 0] for k, v in settings.items() if not np.ptp(v, axis=axis).any()}
    canvas = Canvas(ax)
    canvas.notes += [f"{k} varies with {x}" for k in settings if k != x and k not in fixed]
    for j in range(canvas.first_curves(len(along), "to_frame() has them all")):
        order, colour = np.argsort(along[j]), canvas.next_colour()
        name = describe({k: values[j] for k, values in fixed.items()}, label)
        for k, figure in enumerate(figures):
            values = curves(getattr(result, figure))[j]
            style = {"color": colour, "linestyle": DASHES[k]} | ({"gid": None} if k else {})
            canvas.curve(along[j][order], values[order], "" if k else name, **style)
    for dashes, figure in zip(DASHES, figures if len(figures) > 1 else [], strict=False):
        canvas.ax.plot([], [], color=GREY, linestyle=dashes, label=_words(figure))
    if "bias" in figures:
        canvas.reference(y=0.0)
    if x == "odds_ratio":
        canvas.log_scale()
    return canvas.finish(_words(x), ", ".join(map(_words, figures)))


def _distribution(result: OmittedCovariateResult, canvas: Canvas) -> Axes:
    limit, bias, robust, naive = (
        float(np.ravel(each)[0])
        for each in (result.limit, result.bias, result.robust_se, result.naive_se)
    )
    at = limit + max(robust, naive) * np.linspace(-4, 4, 201)
    for sd, dashes, name in ((robust, "-", "the estimate"), (naive, "--", "by the naive SE")):
        density = np.exp(-0.5 * ((at - limit) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
        canvas.curve(at, density, name, linestyle=dashes)
    canvas.ax.axvline(limit - bias, color="black", linewidth=1, label="true effect")
    return canvas.finish("Estimated log rate ratio of treatment", "Density")


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize().replace(" se", " SE")
