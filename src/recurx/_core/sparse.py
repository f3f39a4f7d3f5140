"""A design matrix that knows its structure.

A factor is one entry a row, whatever its levels, and a flag that is off is none. What does not
change within a subject is stored once for it. So products cost rows times terms, not columns. The
functions of `matrices` and `sums` take this matrix where they take a dense one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from recurx._core import entries
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._errors import DataError

#: The most columns in any design, and the most numbers in a dense one.
MAX_COLUMNS, MAX_DENSE = 5_000, 2**31
#: With fewer columns, or a larger share of entries, the dense kernels are the faster.
FEWEST_SPARSE_COLUMNS, MOST_SPARSE_DENSITY = 12, 0.6


class Slot(NamedTuple):
    """At most one entry for each row: `value` in the column ``first + column``."""

    first: int
    column: Array | None = None
    """32-bit; negative for no entry. None stands for zeros."""
    value: Array | None = None
    """Numbers or flags. None stands for ones."""


class Entries(NamedTuple):
    """Compressed rows: row i has the entries ``bounds[i]:bounds[i + 1]``."""

    bounds: Ints
    column: Array
    value: Floats

    @classmethod
    def of(cls, slots: Sequence[Slot], n_rows: int) -> "Entries":
        def pack(cursor: Ints, column: Any, value: Any, begin: int, end: int) -> None:
            for slot in slots:
                codes = None if slot.column is None else slot.column[begin:end]
                numbers = None if slot.value is None else np.asarray(slot.value[begin:end], float)
                entries.pack(codes, slot.first, numbers, cursor[begin:end], column, value)

        bounds = np.zeros(n_rows + 1, np.int64)
        run_chunks(partial(pack, bounds[1:], None, None), n_rows, CHUNK // 8)
        np.cumsum(bounds, out=bounds)
        column, value = np.empty(bounds[-1], np.int32), np.empty(bounds[-1])
        run_chunks(partial(pack, bounds[:-1].copy(), column, value), n_rows, CHUNK // 8)
        return cls(bounds, column, value)

    def renumbered(self, place: Ints) -> "Entries":
        """With column j at ``place[j]``, or left out where that is negative."""
        column = place.astype(np.int32)[self.column]
        kept = column >= 0
        return Entries(np.append(0, np.cumsum(kept))[self.bounds], column[kept], self.value[kept])

    def of_rows(self, rows: Ints) -> "Entries":
        """Some rows, which may repeat."""
        lengths = np.diff(self.bounds)[rows]
        bounds = np.append(0, np.cumsum(lengths))
        source = (self.bounds[rows] - bounds[:-1]).repeat(lengths) + np.arange(bounds[-1])
        return Entries(bounds, self.column.take(source), self.value.take(source))

    def placed(self, place: Array, kind: Ints) -> "Entries":
        """With column j of row i at ``place[kind[i], j]``."""
        return self._replace(column=place[kind.repeat(np.diff(self.bounds)), self.column])

    def centre(self, n_columns: int) -> Floats:
        """Subtract, in place, the mean of each column that has an entry in every row.

        A column that holds a zero cannot lie far from zero beside its range.
        """
        n_rows, first = len(self.bounds) - 1, self.column[: self.bounds[1]]
        centre = np.zeros(n_columns)
        for j in first if np.diff(self.bounds).min() else ():
            if np.count_nonzero(own := self.column == j) == n_rows:
                centre[j] = (values := self.value[own]).mean()
                self.value[own] = values - centre[j]
        return centre


@dataclass(frozen=True)
class SparseRows:
    """Row i is ``shared[unit[i]] + own[i]``. The two have no column in common."""

    n_columns: int
    unit: Ints
    """Per row; it never decreases."""
    shared: Entries
    own: Entries

    ndim = 2

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.unit), self.n_columns

    @property
    def density(self) -> float:
        """The share of a row's columns that have an entry."""
        per_row = sum(len(part.value) / (len(part.bounds) - 1) for part in (self.shared, self.own))
        return per_row / self.n_columns

    def columns(self, kept: Ints) -> "SparseRows":
        """Some distinct columns."""
        place = np.full(self.n_columns, -1)
        place[kept] = np.arange(len(kept))
        shared, own = self.shared.renumbered(place), self.own.renumbered(place)
        return replace(self, n_columns=len(kept), shared=shared, own=own)

    def spread(self, place: Ints, kind: Ints) -> "SparseRows":
        """With column j of row i at ``place[kind[i], j]``. A unit splits where its kind does."""
        opens = np.append(True, (np.diff(self.unit) != 0) | (np.diff(kind) != 0))
        table = place.astype(np.int32)
        shared = self.shared.of_rows(self.unit[opens]).placed(table, kind[opens])
        unit = np.cumsum(opens, dtype=np.int64) - 1
        return SparseRows(int(place.max()) + 1, unit, shared, self.own.placed(table, kind))

    def combined(self, weights: sparse.coo_array) -> sparse.csr_array:
        """``weights @ self``."""
        shared, own = (
            sparse.csr_array((e.value, e.column, e.bounds), (len(e.bounds) - 1, self.n_columns))
            for e in (self.shared, self.own)
        )
        places, shape = (weights.row, self.unit[weights.col]), (weights.shape[0], shared.shape[0])
        return sparse.csr_array((weights.data, places), shape) @ shared + weights.tocsr() @ own

    def dense(self) -> Floats:
        check_dense(*self.shape)
        out, rows = np.zeros(self.shape), np.arange(len(self), dtype=np.int64)
        add = partial(entries.add, self, rows, None, None, None, 1.0, out, 0, len(out))
        run_chunks(add, len(out))
        return out


Matrix: TypeAlias = Floats | SparseRows


def as_dense(x: Matrix) -> Floats:
    """The matrix with its zeros, for work that has no sparse form."""
    return x.dense() if isinstance(x, SparseRows) else x


def some_rows(x: Matrix, most: int) -> Floats:
    """Evenly spaced rows, dense."""
    rows = np.arange(0, len(x), len(x) // most + 1)
    if isinstance(x, SparseRows):
        return replace(x, unit=x.unit[rows], own=x.own.of_rows(rows)).dense()
    return x[rows]


def take_columns(x: Matrix, kept: Ints) -> Matrix:
    return x.columns(kept) if isinstance(x, SparseRows) else x.take(kept, axis=1)


def check_dense(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_DENSE:
        raise DataError(
            f"This needs a table of about {n_columns:,} columns of {n_rows:,} rows, and the limit "
            f"is {MAX_DENSE:,} cells. A factor with many levels can go in strata=."
        )
