"""The cross-product of ``U = A + W T``, for sparse A and W and a short dense T, without forming U.

``U'U = A'U + T'(W'U)``, and a strip of U's columns costs one pass over the entries each way. So the
time is entries times columns, where the plain product takes rows times columns squared.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recurx._core import dense, scatter
from recurx._core.matrices import aligned_zeros
from recurx._core.threads import checkpoint, one_blas_thread, run
from recurx._core.types import Array, Floats

#: A strip is a cache line wide. Strips meet T by the panel, of which there are at least so many.
_STRIP, _PANEL, _PANELS = scatter.STRIP, 128, 6

#: From a column of T and one matrix for each table, the sum of ``table[:, column:].T @ matrix``.
Transposed = Callable[[int, Sequence[Floats]], Floats]


class Picks(NamedTuple):
    """A sparse matrix of ``weight`` at (``row``, ``column``), which are 32-bit and may repeat."""

    row: Array
    column: Array
    weight: Floats


def by_panels(n_columns: int, below: Callable[[int, int], Floats]) -> Floats:
    """The symmetric matrix whose block ``[first:, first:last]`` is ``below(first, last)``."""
    if n_columns <= _PANEL:
        dense.mirror(out := below(0, n_columns))
        return out
    out = np.empty((n_columns, n_columns))
    width = min(_PANEL, _STRIP * -(-n_columns // (_STRIP * _PANELS)))

    def panel(first: int) -> None:
        last = min(first + width, n_columns)
        out[first:, first:last] = below(first, last)

    with one_blas_thread():
        run(panel, range(0, n_columns, width))
    dense.mirror(out)
    return out


def cross_product(
    a: sparse.csc_array,
    w: Sequence[Picks],
    tables: Sequence[Floats],
    transposed: Transposed | None = None,
) -> Floats:
    """``U'U``, where U is ``a`` plus each of ``w`` times its table."""
    (n, p), bounds = a.shape, a.indptr
    row, column = a.indices.astype(np.int32), np.arange(p, dtype=np.int32).repeat(np.diff(bounds))

    def below(first: int, last: int) -> Floats:
        rows, identity, mixed = (aligned_zeros(size, _STRIP) for size in (n, p, p))
        rights = [aligned_zeros(len(table), _STRIP) for table in tables]
        total = np.empty((p - first, last - first))
        lefts = [np.empty((len(table), last - first)) for table in tables]
        for low in range(first, last, _STRIP):
            checkpoint()
            high = min(low + _STRIP, p)
            width, place = high - low, slice(low - first, high - first)
            rows[:] = mixed[:] = 0.0
            np.fill_diagonal(identity[low:high], 1.0)
            scatter.add_strip(row, column, a.data, identity, rows, bounds[low], bounds[high])
            for picks, table, right in zip(w, tables, rights, strict=True):
                right[:, :width] = table[:, low:high]
                scatter.add_strip(*picks, right, rows, 0, len(picks.row))
            scatter.add_strip(column, row, a.data, rows, mixed, bounds[low], bounds[p])
            total[:, place] = mixed[first:, :width]
            for (to, source, weight), left, back in zip(w, lefts, rights, strict=True):
                back[:] = 0.0
                scatter.add_strip(source, to, weight, rows, back, 0, len(to))
                left[:, place] = back[:, :width]
        if transposed is not None:
            return total + transposed(first, lefts)
        return sum((t[:, first:].T @ left for t, left in zip(tables, lefts, strict=True)), total)

    return by_panels(p, below)
