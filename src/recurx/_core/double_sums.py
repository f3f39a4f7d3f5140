"""Sums of a polynomial in (s, t) against two measures, over many rectangles at once.

Rectangle p is an interval on each axis. It has a weight, and a pattern that says which polynomial
is its own. Polynomials are coefficients of shape (patterns, m, q, m) on T_k(s) T_l(t), the
Chebyshev polynomials of a box, for q functions at once. The cost is O(m^2 q) per point and per
rectangle, where the literal sum costs rectangles x points x points.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from recurx._core import rectangles
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Floats, Ints

#: The points that a sweep passes between two chances to be interrupted.
_STRIDE = 1 << 18


class Ends(NamedTuple):
    """The ends of the rectangles on one axis, in order."""

    time: Floats
    who: Ints
    """Twice the rectangle's number, plus 1 at its upper end."""

    @classmethod
    def of(cls, start: Floats, stop: Floats) -> "Ends":
        """The intervals ``(start, stop]``. An end is moved just past the times that tie it."""
        # Starts and stops apart, since each is often in order already, which the sort exploits.
        time = np.concatenate([start, stop])
        order = np.argsort(time, kind="stable").astype(np.int64, copy=False)
        time, who = time.take(order), 2 * order - (2 * len(start) - 1) * (order >= len(start))
        return cls(time + (TIME_TOLERANCE * np.abs(time) + np.finfo(float).tiny), who)


class Axis(NamedTuple):
    """A measure: masses at sorted times, all within the side ``(low, high]`` of the box."""

    time: Floats
    mass: Floats
    ends: Ends
    low: float
    high: float


class Steps(NamedTuple):
    """A measure in ``(low, high]`` with a density: cell g has ``drift[g]`` up to ``times[g]``, and
    there ``jump[g]``. There is at least one cell.

    Its points are the jumps, and in each step between the ascending ``knots - shift``, those at the
    fractions ``places``. Every time at which the density changes must be a knot.
    """

    times: Floats
    jump: Floats
    drift: Floats
    low: float
    high: float
    knots: Floats
    shift: float
    places: Floats

    @property
    def most_points(self) -> int:
        return len(self.places) * len(self.knots) + len(self.times)


class HalfPlane(NamedTuple):
    """The pairs with t - s above ``shift``, or with t - s below it."""

    shift: float
    above: bool = True


def moments(
    s: Axis, t: Axis, half: HalfPlane, m: int, pattern: Ints, weight: Floats, n_patterns: int
) -> Floats:
    """(patterns, m, m): the weighted sums of T_k(s) T_l(t) in a half plane."""
    out, step = np.zeros((n_patterns, m, m)), 1 if half.above else -1
    rectangles.sweep(s, t, step, step * half.shift, pattern, weight, None, out, None, None, _STRIDE)
    return out


def totals(
    s: Axis,
    t: Axis,
    half: HalfPlane,
    coef: Floats,
    pattern: Ints,
    weight: Floats,
    gradients: Sequence[Floats | None] = (None, None),
) -> Floats:
    """(rectangles, q): each rectangle's sum in a half plane.

    The derivatives of the sums' weighted total in the masses of ``s`` and of ``t`` are added to
    ``gradients``, of shape (points, q), unless those are None.
    """
    out, (by_s, by_t) = np.zeros((len(weight), coef.shape[2])), gradients
    # Time runs the way in which s comes first; for the gradient in s, the way in which t does.
    step = 1 if half.above else -1
    shift = step * half.shift
    if by_s is None and by_t is None:
        by_t = np.zeros((len(t.time), out.shape[1]))
    if by_t is not None:
        rectangles.sweep(s, t, step, shift, pattern, weight, coef, None, out, by_t, _STRIDE)
    if by_s is not None:
        swapped, own = coef.transpose(0, 3, 2, 1).copy(), out if by_t is None else None
        rectangles.sweep(t, s, -step, shift, pattern, weight, swapped, None, own, by_s, _STRIDE)
    return out


class Events(NamedTuple):
    """Each rectangle's own events on one axis, of which those in ``(low, high]`` count."""

    time: Floats
    size: Floats | None
    span: Ints
    """(rectangles, 2): where its events, in order of time, begin and end."""
    low: float = -np.inf
    high: float = np.inf


def pair_moments(
    s: Events,
    t: Events,
    band: tuple[float, float],
    m: int,
    pattern: Ints,
    weight: Floats,
    n_patterns: int,
) -> Floats:
    """As `moments`, over each rectangle's own pairs with ``band[0] < t - s <= band[1]``."""
    out = np.zeros((n_patterns, m, m))
    rectangles.own_pairs(s, t, *band, pattern, weight, None, out, None, 0, len(weight))
    return out


def add_pair_totals(
    out: Floats, s: Events, t: Events, band: tuple[float, float], coef: Floats, pattern: Ints
) -> None:
    """Add to ``out`` (rectangles, q) the polynomials summed over each rectangle's own pairs."""
    run_chunks(partial(rectangles.own_pairs, s, t, *band, pattern, None, coef, None, out), len(out))
