"""A matrix as some of the columns of a wider one, so that `SpellSums` can add it to others."""

import numpy as np

from recurx._core.sparse import Entries, Matrix, SparseRows
from recurx._core.types import Ints

_EMPTY = Entries(np.zeros(2, np.int64), np.empty(0, np.int32), np.empty(0))


def placed(x: Matrix, first: int | Ints, width: int) -> SparseRows:
    """``x`` from the column ``first`` on. That may differ by row if ``x`` is dense."""
    if isinstance(x, SparseRows):
        shared, own = (
            part._replace(column=part.column + np.int32(first)) if first else part
            for part in (x.shared, x.own)
        )
        return SparseRows(width, x.unit, shared, own)
    n, k = x.shape
    column = np.empty((n, k), np.int32)
    np.add(np.asarray(first, np.int32).reshape(-1, 1), np.arange(k, dtype=np.int32), out=column)
    own = Entries(k * np.arange(n + 1, dtype=np.int64), column.ravel(), x.ravel())
    return SparseRows(width, np.zeros(n, np.int64), _EMPTY, own)
