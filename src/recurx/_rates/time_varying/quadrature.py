"""Integrals of functions of time that may jump, or be infinite at an end."""

from collections.abc import Callable

import numpy as np

from recurx._core.sums import add_by_group
from recurx._core.types import Floats
from recurx._errors import DataError

#: Lobatto's rule reads the ends of an interval, so no step near one escapes it.
_POINTS = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_ACCURACY, _SHORTEST, _BLOCK, _MOST_PIECES = 1e-13, 1e-14, 2**13, 2**18


def product_integrals(basis: Callable[[Floats], Floats], begin: Floats, end: Floats) -> Floats:
    """(intervals, k, k): the integral of B B' over each ``(begin, end)``."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(begin), _BLOCK)]
    return np.concatenate([_adaptive(basis, begin[own], end[own]) for own in blocks])


def _adaptive(basis: Callable[[Floats], Floats], begin: Floats, end: Floats) -> Floats:
    whole, owner = _rule(basis, begin, end), np.arange(len(begin), dtype=np.int64)
    middle = basis((begin + end) / 2)
    size = np.sqrt((end - begin) @ middle**2)
    size[size == 0] = np.sqrt(np.einsum("gaa->a", whole))[size == 0]
    allowed, out = _ACCURACY * np.outer(size, size), np.zeros(whole.shape)
    shortest = _SHORTEST * (end - begin)
    while len(owner):
        parts = 2 if len(owner) > _BLOCK // 16 else 16
        cuts = np.linspace(begin, end, parts + 1, axis=1)
        pieces = _rule(basis, cuts[:, :-1].ravel(), cuts[:, 1:].ravel())
        pieces = pieces.reshape(len(owner), parts, *allowed.shape)
        error = np.abs(pieces.sum(axis=1) - whole)
        rough = (error > allowed).any(axis=(1, 2))
        last = end - begin < np.maximum(shortest[owner], 256 * np.spacing(np.abs(end)))
        lost = last & (error > 1e6 * allowed).any(axis=(1, 2))
        if lost.any() or len(owner) > _MOST_PIECES:
            raise DataError(
                "An additive model needs the integral of the square of each function in "
                f"time_varying, and there is none near t = {begin[lost.argmax()]:g}."
            )
        rough &= ~last
        rows = pieces.sum(axis=1).reshape(len(owner), -1)
        add_by_group(out.reshape(len(out), -1), np.where(rough, -1, owner), rows)
        owner, whole = owner[rough].repeat(parts), pieces[rough].reshape(-1, *allowed.shape)
        begin, end = cuts[rough, :-1].ravel(), cuts[rough, 1:].ravel()
    return out


def _rule(basis: Callable[[Floats], Floats], begin: Floats, end: Floats) -> Floats:
    width = end - begin
    times = begin[:, None] + width[:, None] * _POINTS
    times[:, 0] = np.maximum(np.nextafter(begin, end), begin + 1e-15 * width)
    times[:, -1] = np.minimum(np.nextafter(end, begin), end - 1e-15 * width)
    values = basis(times.ravel())
    values = values.reshape(len(width), len(_POINTS), values.shape[1])
    return (values.transpose(0, 2, 1) * _WEIGHTS) @ values * width[:, None, None]
