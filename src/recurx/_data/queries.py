"""The times at which a user asks for a curve, and the limit on the size of an answer."""

from typing import Any

import numpy as np

from recurx._core.types import Floats
from recurx._errors import DataError

MAX_VALUES = 500_000_000


def read_times(times: Any) -> Floats:
    """The times that a user asks for, on the time scale of the data."""
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.array(times, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(
            f"times must be numbers on the data's time scale; got {times!r}."
        ) from None
    if values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError("times must be a finite number or a flat sequence of them.")
    return values


def check_size(n_values: int, what: str) -> None:
    """Refuse, before allocating it, an answer that would not fit in memory."""
    if n_values > MAX_VALUES:
        raise DataError(
            f"{what} would hold {n_values:,} numbers; the limit is {MAX_VALUES:,}. Ask for less."
        )
