"""The distinct times of each stratum, with look-ups in constant time."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recurx._core import cells
from recurx._core.sums import run_by_bounds, running_sums
from recurx._core.threads import run_chunks
from recurx._core.types import TIME_TOLERANCE, Floats, Ints

_PADDING = 4


class Knots(NamedTuple):
    """Times, each with its stratum."""

    time: Floats
    stratum: Ints

    @classmethod
    def everywhere(cls, times: Floats, n_strata: int) -> "Knots":
        """The same times in every stratum."""
        return cls(np.tile(times, n_strata), np.arange(n_strata, dtype=np.int64).repeat(len(times)))


class Grid:
    """Sorted distinct times, stratum after stratum. A position in `times` is called a cell.

    Stratum s owns the cells ``bounds[s]:bounds[s + 1]``. Times within a few rounding errors, plus
    ``slack``, are one time. ``times`` and ``strata`` hold one array per source of times; a stratum
    array may be None when there is one stratum.
    """

    def __init__(
        self,
        times: Sequence[Floats],
        strata: Sequence[Ints | None],
        n_strata: int = 1,
        slack: float = 0.0,
    ) -> None:
        pooled, self.bounds = _sorted_by_stratum(times, strata, n_strata)
        self.slack = slack
        #: Whether times that were not exactly equal became one.
        self.merged = cells.keep_distinct(pooled, self.bounds, TIME_TOLERANCE, slack)
        size = int(self.bounds[-1])
        self._padded = np.concatenate([pooled[:size], np.zeros(_PADDING)])
        self._origin, self._scale = np.zeros(n_strata), np.zeros(n_strata)
        self._first = np.zeros(size + 1, dtype=np.int64)
        cells.fill_buckets(self._padded, self.bounds, self._origin, self._scale, self._first)

    def __len__(self) -> int:
        return len(self._padded) - _PADDING

    @property
    def times(self) -> Floats:
        return self._padded[:-_PADDING]

    @property
    def n_strata(self) -> int:
        return len(self.bounds) - 1

    @property
    def stratum(self) -> Ints:
        """The stratum of each cell."""
        return np.repeat(np.arange(self.n_strata, dtype=np.int64), np.diff(self.bounds))

    def after(self, times: Floats, stratum: Ints | None = None) -> Ints:
        """The first cell later than each time, or the end of its stratum."""
        return self._locate(times, stratum, inclusive=True)

    def at_or_after(self, times: Floats, stratum: Ints | None = None) -> Ints:
        """The first cell not earlier than each time, or the end of its stratum."""
        return self._locate(times, stratum, inclusive=False)

    def cumulate(self, values: Floats, weight: Floats | None = None) -> Floats:
        """Running sums of ``weight * values`` over the cells of each stratum."""
        return running_sums(values, self.bounds, weight)

    def _locate(self, times: Floats, stratum: Ints | None, *, inclusive: bool) -> Ints:
        out = np.empty(len(times), dtype=np.int64)
        table = (self._padded, self.bounds, self._origin, self._scale, self._first)
        kernel = partial(cells.locate, *table, TIME_TOLERANCE, self.slack)
        run_chunks(partial(kernel, times, stratum, inclusive, out), len(times))
        return out


def _sorted_by_stratum(
    times: Sequence[Floats], strata: Sequence[Ints | None], n_strata: int
) -> tuple[Floats, Ints]:
    if n_strata == 1:
        pooled = np.concatenate(times)
        pooled.sort()
        return pooled, np.array([0, len(pooled)], dtype=np.int64)
    codes = [stratum for stratum in strata if stratum is not None]
    bounds = np.zeros(n_strata + 1, dtype=np.int64)
    for stratum in codes:
        bounds[1:] += np.bincount(stratum, minlength=n_strata).cumsum()
    pooled, cursor = np.empty(bounds[-1]), bounds[:-1].copy()
    for values, stratum in zip(times, codes, strict=True):
        cells.partition(values, stratum, cursor, pooled)

    def sort(some_bounds: Ints) -> None:
        for begin, end in pairwise(some_bounds.tolist()):
            pooled[begin:end].sort()

    run_by_bounds(sort, bounds)
    return pooled, bounds
