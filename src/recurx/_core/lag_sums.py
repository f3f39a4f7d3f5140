"""Sums of a function of t - s over many rectangles of a lattice, which are convolutions.

The cost is one pass over the lattice for each function, however many rectangles there are. A
function is a vector: its value for row s and column t is at ``t - s + rows - 1``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from recurx._core import lags
from recurx._core.threads import checkpoint
from recurx._core.types import Floats, Ints

#: The points that a pass covers between two chances to be interrupted.
_STRIDE = 1 << 24


class RowEnds(NamedTuple):
    """The rectangles that open or close before row s are the items ``bounds[s]:bounds[s + 1]``."""

    bounds: Ints
    who: Ints
    """Twice the rectangle's number, plus 1 where it closes."""
    low: Ints
    high: Ints
    """Its columns are ``low:high``."""

    @classmethod
    def of(cls, rows: list[Ints], columns: list[Ints], n_rows: int) -> "RowEnds":
        """Rectangle p is ``rows[0][p]:rows[1][p]`` by ``columns[0][p]:columns[1][p]``."""
        # Short integers get a radix sort.
        row = np.column_stack([each.astype(np.min_scalar_type(n_rows)) for each in rows]).ravel()
        who = np.argsort(row, kind="stable").astype(np.int64, copy=False)
        bounds = np.append(0, np.bincount(row, minlength=n_rows + 1).cumsum())
        own = who >> 1
        return cls(bounds, who, columns[0].take(own), columns[1].take(own))


def mass_by_lag(ends: RowEnds, weight: Floats, a: Floats, b: Floats) -> Floats:
    """Per lag, the rectangles' weighted sums of ``a[s] * b[t]``."""
    out = np.zeros(len(a) + len(b) - 1)
    _pass(partial(lags.spread, ends, weight, a, b, np.zeros(len(b) + 1), out), len(a), len(b))
    return out


def lag_totals(
    ends: RowEnds, weight: Floats, a: Floats, b: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each rectangle's sum of ``a[s] * b[t]`` times a function, and the derivatives of the sums'
    weighted total in ``a`` and in ``b``."""
    out = np.zeros(len(weight)), np.zeros(len(a)), np.zeros(len(b))
    given = ends, weight, a, b, np.ascontiguousarray(values)
    steps, corner = np.zeros((2, len(b) + 1))
    _pass(partial(lags.gather, *given, steps, corner, *out), len(a) + 1, len(b))
    return out


def _pass(kernel: Callable[[int, int], None], n_rows: int, n_columns: int) -> None:
    for begin in range(0, n_rows, step := _STRIDE // n_columns + 1):
        checkpoint()
        kernel(begin, min(begin + step, n_rows))
