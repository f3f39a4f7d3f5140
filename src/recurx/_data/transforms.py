"""Transforms that learn from the data: centres, orthogonal polynomials and splines.

Each is two functions. The first takes the arguments that a user writes, and returns the settings
with which the second makes each row's values from that row alone. The first also takes its ``x``
as `Parts`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline

from recurx._core.types import Floats
from recurx._data.parts import Parts, Whole
from recurx._data.pooled import PooledColumn

MAX_KNOTS = 1_000
MAX_DEGREE = 50

Settings = dict[str, Any]


class Transform(NamedTuple):
    learn: Callable[..., Settings]
    apply: Callable[..., Any]


def check_size(df: Any = None, knots: Any = None, degree: Any = 0, **_: Any) -> None:
    """Refuse a basis too large to make."""
    if max(df or 0, np.size(knots)) > MAX_KNOTS or not 0 <= degree <= MAX_DEGREE:
        raise ValueError(f"The limits are {MAX_KNOTS:,} knots and a degree of {MAX_DEGREE}")
    if df is not None and knots is not None:
        raise ValueError("Give df or knots, not both")


def _floats(x: Any) -> Floats:
    if isinstance(x, dict):
        return np.column_stack(list(x.values()))
    return np.asarray(x, np.float64)


def _pooled(x: Any) -> PooledColumn:
    return PooledColumn((x if isinstance(x, Parts) else Whole(x)).map(_floats))


def _basis(matrix: Floats, spans_intercept: bool = False) -> Any:
    columns = dict(enumerate(matrix.T, 1))
    return FactorValues(columns, kind="numerical", spans_intercept=spans_intercept, drop_field=1)


def _learn_scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Settings:
    x = _pooled(x)
    if isinstance(center, bool):
        center = x.sum() / x.count() if center else 0.0
    if isinstance(scale, bool):
        scale = np.sqrt(x.sum(_squares, center) / (x.count() - ddof)) if scale else 1.0
    return {"center": center, "scale": scale}


def _squares(x: Floats, center: Any) -> Floats:
    return (x - center) ** 2


def _scale(x: Any, *, center: Any, scale: Any) -> Any:
    scaled = (_floats(x) - center) / scale
    return dict(zip(x, scaled.T, strict=True)) if isinstance(x, dict) else scaled


def _learn_poly(x: Any, degree: int = 1, raw: bool = False) -> Settings:
    """The three-term recurrence of the polynomials that are orthogonal over the data."""
    check_size(degree=degree)
    if raw:
        return {"degree": degree}
    x = _pooled(x)
    means, norms = list[float](), [float(x.count())]
    for _ in range(degree):
        means.append(x.sum(_moment, 1, means, norms) / norms[-1])
        norms.append(x.sum(_moment, 0, means, norms))
    return {"degree": degree, "means": means, "norms": norms}


def _orthogonal(x: Floats, means: Any, norms: Any) -> list[Floats]:
    """The monic polynomials, from degree 0."""
    found = [np.zeros(len(x)), np.ones(len(x))]
    for k, mean in enumerate(means):
        found.append((x - mean) * found[-1] - np.divide(norms[k], norms[k - 1]) * found[-2])
    return found[1:]


def _moment(x: Floats, power: int, means: Any, norms: Any) -> Floats:
    return x**power * _orthogonal(x, means, norms)[-1] ** 2


def _poly(x: Any, *, degree: int, means: Any = None, norms: Any = None) -> Any:
    x = _floats(x)
    if means is None:
        return np.column_stack([x**k for k in range(1, degree + 1)])
    monic = _orthogonal(x, means[:degree], norms)
    columns = [monic[k] / np.sqrt(norms[k]) for k in range(1, degree + 1)]
    return FactorValues(np.column_stack(columns), column_names=tuple(range(1, degree + 1)))


def _place_knots(
    x: PooledColumn, n_inner: int, knots: Any, lower: Any, upper: Any, boundary: Any = None
) -> Settings:
    """The bounds, by default the range, and inner knots at the quantiles of what lies within."""
    if boundary is not None:
        lower, upper = sorted(boundary)
    least, most = x.range() if lower is None or upper is None else (lower, upper)
    lower, upper = float(least if lower is None else lower), float(most if upper is None else upper)
    if knots is None:
        if n_inner < 0:
            raise ValueError("df is too small for this spline")
        if n_inner and not (inside := x.between(lower, upper)).count():
            raise ValueError("No value lies between the bounds")
        knots = inside.quantiles(np.linspace(0, 1, n_inner + 2)[1:-1]) if n_inner else []
    return {"knots": np.sort(_floats(knots), None), "lower_bound": lower, "upper_bound": upper}


def _learn_bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Settings:
    check_size(df, knots, degree)
    intercept = bool(intercept or include_intercept)
    x, n_inner = _pooled(x), df - degree - intercept if df else 0
    placed = _place_knots(x, n_inner, knots, lower_bound, upper_bound, boundary_knots)
    if df and extrapolation == "extend":
        placed["knots"] = _place_knots(x, n_inner, None, None, None)["knots"]
    return placed | {"degree": degree, "intercept": intercept, "extrapolation": extrapolation}


def _bs(
    x: Any,
    *,
    knots: Any,
    lower_bound: float,
    upper_bound: float,
    degree: int,
    intercept: bool,
    extrapolation: str,
) -> Any:
    x = _floats(x)
    return basis_spline(x, None, knots, degree, intercept, lower_bound, upper_bound, extrapolation)


def _learn_ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Settings:
    check_size(df, knots)
    n_inner = 0 if df is None else df - 1 - bool(intercept)
    placed = _place_knots(_pooled(x), n_inner, knots, lower_bound, upper_bound, boundary_knots)
    _check_distinct(**placed)
    return placed | {"intercept": bool(intercept)}


def _check_distinct(knots: Floats, lower_bound: float, upper_bound: float) -> None:
    if not (np.diff([lower_bound, *np.unique(knots), upper_bound]) > 0).all():
        raise ValueError(
            f"The knots {knots.tolist()} must lie strictly between {lower_bound:g} and "
            f"{upper_bound:g}. Where many values are equal, lower df or give knots="
        )


def _ns(x: Any, *, knots: Any, lower_bound: float, upper_bound: float, intercept: bool) -> Any:
    """The cubic B-splines' combinations that have no curvature at the bounds, as R's ``ns``."""
    from scipy.interpolate import BSpline

    x, ends = _floats(x), [lower_bound, upper_bound]
    every = np.array([*[lower_bound] * 4, *knots, *[upper_bound] * 4], np.float64)
    used = np.eye(len(every) - 4)[:, not intercept :]
    curvature = BSpline(every, used, 3)(ends, nu=2) + 0.0
    free = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline, inside = BSpline(every, used @ free, 3), np.clip(x, lower_bound, upper_bound)
    matrix, beyond = spline(inside), np.flatnonzero(x != inside)
    matrix[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return _basis(matrix, intercept)


def _learn_cubic(
    cyclic: bool,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    *,
    extrapolation: str = "extend",
) -> Settings:
    check_size(df, knots)
    if df is None and knots is None:
        raise ValueError("Give df or knots")
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    n_inner = (df or 0) - 2 + n_constraints + cyclic
    x = _pooled(x)
    settings = _place_knots(
        x.distinct() if knots is None else x, n_inner, knots, lower_bound, upper_bound
    )
    _check_distinct(**settings)
    settings["extrapolation"] = extrapolation
    if isinstance(constraints, str) and constraints == "center":
        rule = "extend" if extrapolation == "zero" else extrapolation
        free: Settings = settings | {"extrapolation": rule}
        constraints = (
            PooledColumn(x.parts.map(partial(_cubic, cyclic, **free))).sum(_floats) / x.count()
        )
    return settings if constraints is None else settings | {"constraints": _floats(constraints)}


def _cubic(
    cyclic: bool,
    x: Any,
    *,
    knots: Any,
    lower_bound: float,
    upper_bound: float,
    extrapolation: str,
    constraints: Any = None,
) -> Any:
    """Without constraints the columns add up to 1, so one goes where the model has a constant."""
    spline = cyclic_cubic_spline if cyclic else natural_cubic_spline
    x = _floats(x)
    columns = spline(
        x, None, knots, lower_bound, upper_bound, constraints, extrapolation=extrapolation
    )
    zeroed = extrapolation == "zero" and ((x < lower_bound) | (x > upper_bound)).any()
    return _basis(_floats(columns), constraints is None and not zeroed)


TRANSFORMS = {
    "center": Transform(lambda x: _learn_scale(x, scale=False), _scale),
    "scale": Transform(_learn_scale, _scale),
    "poly": Transform(_learn_poly, _poly),
    "bs": Transform(_learn_bs, _bs),
    "ns": Transform(_learn_ns, _ns),
    "cr": Transform(partial(_learn_cubic, False), partial(_cubic, False)),
    "cc": Transform(partial(_learn_cubic, True), partial(_cubic, True)),
}
