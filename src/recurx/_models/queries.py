"""The times at which a user asks for a curve, and the limit on the size of an answer."""

from typing import Any

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.curve import Curve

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


def curve_points(curve: Curve, stratum: Ints, times: Any) -> tuple[Ints, Floats, Ints]:
    """Cross strata with times, by default their own: a position in ``stratum``, a time, a cell."""
    grid = curve.grid
    at = None if times is None else read_times(times)
    counts = np.diff(grid.bounds)[stratum] if at is None else np.full(len(stratum), len(at))
    check_size(int(counts.sum()) * 5, "The table")
    which = np.repeat(np.arange(len(stratum), dtype=np.int64), counts)
    if at is None:
        cells = np.repeat(grid.bounds[stratum] - counts.cumsum() + counts, counts)
        cells += np.arange(len(cells))
        return which, grid.times[cells], cells
    at = np.tile(at, len(stratum))
    return which, at, curve.last_cell(at, stratum[which])
