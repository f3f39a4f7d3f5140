"""Double integrals of a smooth function against two measures, over many rectangles."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander
from numpy.typing import ArrayLike

from recurx._core.double_sums import Axis, Ends, HalfPlane, totals
from recurx._core.types import Floats
from recurx._errors import DataError
from recurx.kernels._arrays import ascending, floats, refuse

Function = Callable[[Floats, Floats], ArrayLike]

_ORDER, _TOLERANCE, _HALVINGS = 16, 1e-10, 6
_NODES, _CHECKS = chebpts1(_ORDER), chebpts2(_ORDER + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_NODES, _ORDER - 1))
_AT_CHECKS = chebvander(_CHECKS, _ORDER - 1)


class Margin(NamedTuple):
    """One axis of `pair_integrals`: a measure, and each rectangle's side ``(start, stop]``."""

    times: ArrayLike
    """(points,): where the measure has mass, in any order."""
    masses: ArrayLike
    """(points,): such as the jumps of a baseline."""
    start: ArrayLike
    """(rectangles,)."""
    stop: ArrayLike
    """(rectangles,)."""


def pair_integrals(
    function: Function, s: Margin, t: Margin, *, lags: tuple[float, float] = (-np.inf, np.inf)
) -> Floats:
    """Per rectangle, the sum of ``function(s, t)`` times both masses over its pairs of points.

    The function is replaced by polynomials on tiles, to 1e-10 of its largest size on each. A tile
    costs time linear in points plus rectangles, where the literal sum costs their product.

    Args:
        function: Takes arrays s and t that broadcast. It must be smooth over the whole range of
            the times, also outside ``lags``; integrate one with a jump or kink piece by piece.
        s: The first axis.
        t: The second axis, with as many rectangles.
        lags: ``(low, high)``: only pairs with ``s + low < t <= s + high`` count.

    Returns:
        (rectangles,).

    Examples:
        >>> axis = rx.kernels.Margin(times=[1.0, 2.0], masses=[1.0, 1.0], start=[0.0], stop=[2.0])
        >>> rx.kernels.pair_integrals(lambda s, t: s * t, axis, axis).round(6).tolist()
        [9.0]
    """
    first = _read("s", s, None)
    n = len(first.ends.time) // 2
    second = _read("t", t, n)
    if np.shape(lags) != (2,) or not lags[0] <= lags[1]:
        raise ValueError(f"lags must be a pair (low, high) with low <= high; got {lags!r}.")
    out, pattern, ones = np.zeros(n), np.zeros(n, np.int64), np.ones(n)
    for a, b, coef in _tiles(function, first, second, lags, _HALVINGS):
        for shift, sign in zip(lags, (1.0, -1.0), strict=True):
            if a.time[0] + shift < b.time[-1]:
                out += sign * totals(a, b, HalfPlane(shift), coef, pattern, ones)[:, 0]
    return out


def _read(name: str, margin: Margin, n: int | None) -> Axis:
    if not isinstance(margin, Margin):
        raise TypeError(f"{name} must be a Margin; got {type(margin).__name__}.")
    times, start = floats(f"{name}.times", margin.times), floats(f"{name}.start", margin.start, n)
    masses = floats(f"{name}.masses", margin.masses, len(times))
    stop = floats(f"{name}.stop", margin.stop, len(start))
    refuse(stop < start, f"{name}.stop is before {name}.start")
    order = ascending(times)
    return Axis(times[order], masses[order], Ends.of(start, stop), 0.0, 0.0)


def _tiles(
    function: Function, s: Axis, t: Axis, lags: tuple[float, float], halvings: int
) -> Iterator[tuple[Axis, Axis, Floats]]:
    """Boxes that share out the pairs within ``lags``, each with the function's coefficients."""
    if not (len(s.time) and len(t.time)):
        return
    if t.time[-1] <= s.time[0] + lags[0] or t.time[0] > s.time[-1] + lags[1]:
        return
    if (coef := _interpolate(function, s.time, t.time)) is not None:
        yield _boxed(s), _boxed(t), coef
    elif halvings == 0:
        raise DataError(
            f"function is not finite, not smooth or too quickly varying near s = {s.time[0]:g}, "
            f"t = {t.time[0]:g}. Integrate its smooth pieces one by one, using lags or fewer times."
        )
    else:
        for a in _halves(s):
            for b in _halves(t):
                yield from _tiles(function, a, b, lags, halvings - 1)


def _interpolate(function: Function, s: Floats, t: Floats) -> Floats | None:
    """Coefficients in the kernel's layout, or None if they miss the function between the nodes."""

    def on(points: Floats) -> Floats:
        a, b = (x[0] + (x[-1] - x[0]) * (points + 1) / 2 for x in (s, t))
        values = np.asarray(function(*np.meshgrid(a, b, indexing="ij")), np.float64)
        return np.broadcast_to(values, (len(points), len(points)))

    with np.errstate(all="ignore"):
        coef, wanted = _TO_COEFFICIENTS @ on(_NODES) @ _TO_COEFFICIENTS.T, on(_CHECKS)
        allowed = _TOLERANCE * np.abs(wanted).max() + np.finfo(float).tiny
        for m in (1, 4, 8, 12, _ORDER):
            found = _AT_CHECKS[:, :m] @ coef[:m, :m] @ _AT_CHECKS[:, :m].T
            if np.abs(found - wanted).max() <= allowed < np.inf:
                return np.ascontiguousarray(coef[None, :m, None, :m])
    return None


def _boxed(axis: Axis) -> Axis:
    low, high = axis.time[0], axis.time[-1]
    pad = 1 + abs(low) if high - low < 1e-300 else 0.0
    return axis._replace(low=low - pad, high=high + pad)


def _halves(axis: Axis) -> list[Axis]:
    cut = axis.time.searchsorted((axis.time[0] + axis.time[-1]) / 2, "right")
    parts = slice(cut), slice(cut, None)
    return [axis._replace(time=axis.time[part], mass=axis.mass[part]) for part in parts]
