"""Threaded products with tall matrices: n rows, a few columns."""

from functools import partial

import numpy as np

from recurx._core import dense
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats


def as_rows(values: Floats) -> Floats:
    """A vector or matrix as the kernels read it: two-dimensional, each row contiguous."""
    if values.ndim == 1:
        return values[:, None]
    if values.shape[1] > 1 and values.strides[1] != values.itemsize:
        return np.ascontiguousarray(values)
    return values


def linear_predictor(x: Floats, beta: Floats, offset: Floats | None = None) -> Floats:
    """``offset + x @ beta``, of shape (n,)."""
    return _linear(x, beta, offset, None, exponentiate=False)


def exp_risk(
    x: Floats, beta: Floats, offset: Floats | None = None, weight: Floats | None = None
) -> Floats:
    """``weight * exp(offset + x @ beta)``, of shape (n,)."""
    return _linear(x, beta, offset, weight, exponentiate=True)


def _linear(
    x: Floats, beta: Floats, offset: Floats | None, weight: Floats | None, *, exponentiate: bool
) -> Floats:
    out = np.empty(len(x))
    x, beta = np.ascontiguousarray(x), np.ascontiguousarray(beta)
    run_chunks(partial(dense.linear, x, beta, offset, weight, exponentiate, out), len(x))
    return out


def weighted_log_sum(values: Floats, weight: Floats) -> float:
    """The sum of ``weight * log(values)`` where the weight is not 0; NaN if a log is not finite."""
    return sum(run_chunks(partial(dense.weighted_log_sum, values, weight), len(values)))


def cross_products(
    x: Floats, weight: Floats | None = None, vector: Floats | None = None
) -> tuple[Floats, Floats]:
    """``x' diag(weight) x`` and ``x' vector`` in one pass. None stands for ones."""
    x = as_rows(x)
    p = x.shape[1]

    def chunk(begin: int, end: int) -> Floats:
        out = np.zeros((p + 1, p))
        dense.gram(x, weight, vector, out, begin, end)
        return out

    # Wide rows get shorter chunks, which keeps a task brief, but never shorter than its output.
    total, *rest = run_chunks(chunk, len(x), max(CHUNK // (1 + p * p // 4096), 16 * p))
    for part in rest:
        total += part
    dense.mirror(total[:p])
    return total[:p], total[p]


def combine_rows(out: Floats, a: Floats | None, b: Floats | None, x: Floats) -> None:
    """In place, ``out = a[:, None] * out + b[:, None] * x``. None stands for ones."""
    run_chunks(partial(dense.combine, out, a, b, as_rows(x)), len(out))


def scale_rows(x: Floats, factor: Floats) -> Floats:
    """``factor[:, None] * x``, several times faster than NumPy where rows are short."""
    out = np.zeros(x.shape)
    combine_rows(out, None, np.ascontiguousarray(factor), x)
    return out


def centre_columns(x: Floats) -> Floats:
    """Subtract, in place, a value near each column's mean, and return those values."""
    centre = x[:: len(x) // 1024 + 1].mean(axis=0)
    combine_rows(x, None, None, np.broadcast_to(-centre, x.shape))
    return centre


def multiply_rows(x: Floats, matrix: Floats) -> None:
    """In place, ``x = x @ matrix`` for a square matrix."""

    def chunk(begin: int, end: int) -> None:
        x[begin:end] = x[begin:end] @ matrix

    # Short chunks stay in cache, and below the size at which BLAS starts threads of its own.
    run_chunks(chunk, len(x), CHUNK // 16)
