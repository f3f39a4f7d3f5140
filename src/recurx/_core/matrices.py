"""Threaded products with tall matrices: n rows, a few columns."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from recurx._core import dense, entries
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.threads import CHUNK, one_blas_thread, run_chunks
from recurx._core.types import Floats

#: From this many columns, BLAS is the faster at a cross-product.
_WIDE = 40
#: The numbers in a cache line.
LINE = 8


def aligned_zeros(n_rows: int, width: int) -> Floats:
    """Zeros that start on a cache line, as each row does if ``width`` is a multiple of `LINE`."""
    room = np.zeros(n_rows * width + LINE)
    first = -room.ctypes.data // room.itemsize % LINE
    return room[first : first + n_rows * width].reshape(n_rows, width)


def as_rows(values: Floats) -> Floats:
    """A vector or matrix as the kernels read it: two-dimensional, each row contiguous."""
    if values.ndim == 1:
        return values[:, None]
    if values.shape[1] > 1 and values.strides[1] != values.itemsize:
        return np.ascontiguousarray(values)
    return values


def linear_predictor(x: Matrix, beta: Floats, offset: Floats | None = None) -> Floats:
    """``offset + x @ beta``, of shape (n,)."""
    return _linear(x, beta, offset, None, exponentiate=False)


def exp_risk(
    x: Matrix, beta: Floats, offset: Floats | None = None, weight: Floats | None = None
) -> Floats:
    """``weight * exp(offset + x @ beta)``, of shape (n,)."""
    return _linear(x, beta, offset, weight, exponentiate=True)


def _linear(
    x: Matrix, beta: Floats, offset: Floats | None, weight: Floats | None, *, exponentiate: bool
) -> Floats:
    out, beta = np.empty(len(x)), np.ascontiguousarray(beta)
    if not isinstance(x, SparseRows):
        x = np.ascontiguousarray(x)
        run_chunks(partial(dense.linear, x, beta, offset, weight, exponentiate, out), len(x))
        return out

    def chunk(begin: int, end: int) -> None:
        entries.linear(x, beta, own := np.empty(end - begin), begin)
        shift, factor = (None if each is None else each[begin:end] for each in (offset, weight))
        one = np.ones(1)
        dense.linear(own[:, None], one, shift, factor, exponentiate, out[begin:end], 0, len(own))

    run_chunks(chunk, len(x), CHUNK // 2)
    return out


def weighted_log_sum(values: Floats, weight: Floats) -> float:
    """The sum of ``weight * log(values)`` where the weight is not 0; NaN if a log is not finite."""
    return sum(run_chunks(partial(dense.weighted_log_sum, values, weight), len(values)))


def cross_products(
    x: Matrix, weight: Floats | None = None, vector: Floats | None = None
) -> tuple[Floats, Floats]:
    """``x' diag(weight) x`` and ``x' vector`` in one pass. None stands for ones."""
    if isinstance(x, SparseRows):
        p = x.n_columns
        kernel = partial(entries.gram, x, weight, vector, True)
        total = _summed(kernel, len(x), (p + 1, p), max(CHUNK, 2 * p * p))
        return total[:p] + total[:p].T, total[p]
    x = as_rows(x)
    p = x.shape[1]
    # Wide rows get shorter chunks, which keeps a task brief, but never shorter than its output.
    chunk = max(CHUNK // (1 + p * p // 4096), 16 * p)
    if p < _WIDE:
        total = _summed(partial(dense.gram, x, weight, vector), len(x), (p + 1, p), chunk)
        dense.mirror(total[:p])
    else:
        with one_blas_thread():
            chunk = min(chunk, max(len(x) // 4 + 1, p))
            total = _summed(partial(_wide_gram, x, weight, vector), len(x), (p + 1, p), chunk)
    return total[:p], total[p]


def column_sums(x: Matrix, weight: Floats) -> Floats:
    """``x' weight``."""
    if not isinstance(x, SparseRows):
        if x.shape[1] < 8:
            return cross_products(x, None, weight)[1]
        return np.sum(run_chunks(lambda a, b: np.einsum("i,ij", weight[a:b], x[a:b]), len(x)), 0)
    kernel = partial(entries.gram, x, None, weight, False)
    return _summed(kernel, len(x), (1, x.n_columns), CHUNK)[0]


def inner(left: Floats, right: Floats) -> Floats:
    """``left' right``, on chunks that stay in cache."""
    with one_blas_thread() if left.shape[1] >= _WIDE else nullcontext():
        return np.sum(run_chunks(lambda a, b: left[a:b].T @ right[a:b], len(left), CHUNK // 16), 0)


def _summed(
    kernel: Callable[[Floats, int, int], None], n_rows: int, shape: tuple[int, int], chunk: int
) -> Floats:
    def into_own_table(begin: int, end: int) -> Floats:
        kernel(out := np.zeros(shape), begin, end)
        return out

    total, *rest = run_chunks(into_own_table, n_rows, chunk)
    for part in rest:
        total += part
    return total


def _wide_gram(
    x: Floats, weight: Floats | None, vector: Floats | None, out: Floats, begin: int, end: int
) -> None:
    p = x.shape[1]
    for first in range(begin, end, step := max(2 * CHUNK // p, p)):
        own = slice(first, min(first + step, end))
        left = right = x[own]
        out[p] += left.sum(axis=0) if vector is None else vector[own] @ left
        if weight is not None and weight[own].min() >= 0:  # a symmetric product is half the work
            left = right = left * np.sqrt(weight[own])[:, None]
        elif weight is not None:
            right = left * weight[own, None]
        out[:p] += left.T @ right
    out[:p] = (out[:p] + out[:p].T) / 2


def combine_rows(out: Floats, a: Floats | None, b: Floats | None, x: Floats) -> None:
    """In place, ``out = a[:, None] * out + b[:, None] * x``. None stands for ones."""
    run_chunks(partial(dense.combine, out, a, b, as_rows(x)), len(out))


def scale_rows(x: Floats, factor: Floats) -> Floats:
    """``factor[:, None] * x``, several times faster than NumPy where rows are short."""
    out = np.zeros(x.shape)
    combine_rows(out, None, np.ascontiguousarray(factor), x)
    return out


def centre_columns(x: Matrix) -> Floats:
    """Subtract, in place, a value near each column's mean, and return those values."""
    if isinstance(x, SparseRows):
        return x.shared.centre(x.n_columns) + x.own.centre(x.n_columns)
    centre = x[:: len(x) // 1024 + 1].mean(axis=0)
    combine_rows(x, None, None, np.broadcast_to(-centre, x.shape))
    return centre


def multiply_rows(x: Floats, matrix: Floats) -> None:
    """In place, ``x = x @ matrix`` for a square matrix."""

    def chunk(begin: int, end: int) -> None:
        x[begin:end] = x[begin:end] @ matrix

    # Short chunks stay in cache, and if narrow below the size at which BLAS starts threads.
    with one_blas_thread() if len(matrix) >= _WIDE else nullcontext():
        run_chunks(chunk, len(x), CHUNK // 16)
