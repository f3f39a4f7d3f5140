"""From what a caller passes to what the unchecked kernels may be given."""

import numpy as np
from numpy.typing import ArrayLike

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Bools, Floats
from recurx._errors import DataError, first_few

#: Products of two numbers below this cannot overflow.
LARGEST = 1e150


def floats(name: str, values: ArrayLike, n: int | None = None, *, matrix: bool = False) -> Floats:
    """A contiguous, finite vector of length ``n``; with ``matrix``, a vector or ``n`` rows."""
    array = shaped(name, values, n, matrix=matrix)
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers; its dtype is {array.dtype}.")
    array = np.require(array, np.float64, ["C", "A"])

    def in_range(begin: int, end: int) -> bool:
        return bool(array[begin:end].min() > -LARGEST and array[begin:end].max() < LARGEST)

    if array.size and not all(run_chunks(in_range, len(array))):
        bad = ~(np.abs(array) < LARGEST).reshape(len(array), -1)
        refuse(np.asarray(bad.any(axis=1)), f"{name} is NaN, infinite or beyond {LARGEST:g}")
    return array


def shaped(name: str, values: ArrayLike, n: int | None, *, matrix: bool = False) -> Array:
    if np.ma.is_masked(values):
        raise DataError(f"{name} has masked values.")
    array = np.asarray(values)
    if not 1 <= array.ndim <= 1 + matrix or n not in (None, len(array)):
        rows = "n" if n is None else n
        wanted = f"({rows},) or ({rows}, k)" if matrix else f"({rows},)"
        raise DataError(f"{name} must have the shape {wanted}; got {array.shape}.")
    return array


def flags(name: str, values: ArrayLike, n: int) -> Bools:
    numbers = floats(name, values, n)
    refuse((numbers != 0) & (numbers != 1), f"{name} is neither 0 nor 1")
    return numbers == 1


def read_weights(values: ArrayLike | None, n: int) -> Floats | None:
    if values is None:
        return None
    weights = floats("weights", values, n)
    refuse(weights < 0, "weights is negative")
    return weights


def ascending(times: Floats) -> Array | slice:
    """The index that sorts the times, which copies nothing where they are in order."""
    return slice(None) if (times[:-1] <= times[1:]).all() else np.argsort(times, kind="stable")


def refuse(bad: Bools, what: str) -> None:
    if bad.any():
        raise DataError(f"{what} at positions {first_few(np.flatnonzero(bad))}.")
