"""Integer codes for strata, clusters and other groupings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recurx._core.types import Array, Ints
from recurx._data.ordering import take
from recurx._data.spells import Column


def dense_codes(values: Array) -> tuple[Ints, Array]:
    """Each value's rank among the distinct values, and those values. None may be missing."""
    if len(values) and values.dtype.kind in "biu":
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values) + 256 and high < 2**63:
            shifted = np.subtract(values, low, dtype=np.int64, casting="unsafe")
            occurs = np.zeros(high - low + 1, np.bool_)
            occurs[shifted] = True
            codes = shifted if occurs.all() else take(np.cumsum(occurs) - 1, shifted)
            return codes, (np.flatnonzero(occurs) + low).astype(values.dtype)
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int64, copy=False), distinct


def _one_column(column: Column) -> tuple[Ints, pd.Index]:
    if isinstance(column, pd.Categorical):
        codes, used = dense_codes(column.codes)
        return codes, column.categories[used]
    codes, distinct = dense_codes(column)
    return codes, pd.Index(distinct)


def group_codes(columns: Sequence[Column]) -> tuple[Ints, pd.Index]:
    """Number the combinations that occur in one or more complete columns.

    The labels are sorted, a categorical's in its own order; several columns give a MultiIndex.
    """
    codes, labels = _one_column(columns[0])
    if len(columns) == 1:
        return codes, labels
    levels, parts = [labels], [np.arange(len(labels))]
    for column in columns[1:]:
        inner, labels = _one_column(column)
        codes, pairs = dense_codes(codes * len(labels) + inner)
        outer, inner = np.divmod(pairs, max(len(labels), 1))
        parts = [*(part[outer] for part in parts), inner]
        levels.append(labels)
    return codes, pd.MultiIndex(levels=levels, codes=parts, verify_integrity=False)
