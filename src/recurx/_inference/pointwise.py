"""Curves whose variance is no prefix sum, so that each time costs a pass over the data."""

from dataclasses import replace

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.table import CurveSums

#: Distinct times, times clusters.
_MAX_WORK = 500_000_000
#: A table has its variance at as many times as this many clusters and cells allow, or the fewest.
_WORK_TO_KEEP, _FEWEST_KEPT = 30_000_000, 50


def check_passes(n_times: int, n_clusters: int) -> None:
    """Refuse a request that would take hours."""
    if n_times * n_clusters > _MAX_WORK:
        raise DataError(
            f"This standard error takes a pass over the data for each of {n_times:,} times; the "
            f"limit for these data is {_MAX_WORK // n_clusters:,}. Pass fewer times."
        )


class PointwiseCurve(Curve):
    """A curve that asks nothing of its process but ``weighted(integrand).by_cluster()``."""

    def totals(self, integrand: Floats) -> tuple[Floats, Floats]:
        stratum = self.grid.stratum
        value, variance = np.zeros((2, self.grid.n_strata))
        for s in range(len(value)):
            own = integrand * (stratum == s)
            value[s], variance[s] = own @ self.jump, self.covariance([own.copy])[0, 0]
        return value, variance

    def sums(self, cells: Ints) -> tuple[CurveSums, Ints]:
        asked = np.unique(cells[cells >= 0])
        direct, cross = np.full(len(self.jump), np.nan), np.zeros(self.jump_slope.shape)
        direct[-1:] = 0.0  # read, and then dropped, for the times before a curve's first
        if self.influence is None:
            direct[asked] = np.nan
        else:
            direct[asked], cross[asked] = self._passes(asked, self.influence)
        return self._with_sums(direct, cross), cells

    def sums_to_keep(self, cells: Ints) -> CurveSums:
        """The estimate is exact. Where the passes are too many, its variance is interpolated."""
        limit = max(_WORK_TO_KEEP // (len(self.jump) + self.process.n_clusters), _FEWEST_KEPT)
        if len(asked := np.unique(cells)) <= limit:
            return super().sums_to_keep(cells)
        # A stratum's first and last times are exact. The variance changes fastest near them.
        ends = np.flatnonzero(np.diff(self.grid.stratum[asked], prepend=-1, append=-1))
        spaced = (1 - np.cos(np.linspace(0, np.pi, limit))) / 2 * (len(asked) - 1)
        known = asked[
            np.unique(np.concatenate([spaced.round(), ends[:-1], ends[1:] - 1])).astype(int)
        ]
        exact = super().sums_to_keep(known)
        between = [np.interp(cells, known, each) for each in (exact.direct, *exact.cross.T)]
        table = self._with_sums(self.jump, self.jump_slope).take(cells)
        return replace(table, direct=between[0], cross=np.column_stack(between)[:, 1:].copy())

    def _passes(self, cells: Ints, influence: Floats) -> tuple[Floats, Floats]:
        """The sums of A^2 and of A times the influence, at some cells in ascending order."""
        check_passes(len(cells), self.process.n_clusters)
        direct, cross = np.zeros(len(cells)), np.zeros((len(cells), influence.shape[1]))
        begins = self.grid.bounds[self.grid.stratum[cells]]
        for j, (begin, cell) in enumerate(zip(begins, cells, strict=True)):
            integrand = np.zeros(len(self.jump))
            integrand[begin : cell + 1] = 1.0
            moves = self.process.weighted(integrand).by_cluster()
            direct[j], cross[j] = moves @ moves, moves @ influence
        return direct, cross
