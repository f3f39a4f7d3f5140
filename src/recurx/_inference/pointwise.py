"""Curves whose variance is no prefix sum, so that each time costs a pass over the data."""

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.curve import Curve

#: Distinct times, times clusters.
_MAX_WORK = 500_000_000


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
        value, variance = np.zeros((2, len(self.grid.bounds) - 1))
        for s in range(len(value)):
            own = integrand * (stratum == s)
            value[s], variance[s] = own @ self.jump, self.covariance([own.copy])[0, 0]
        return value, variance

    def _tables(self, cells: Ints) -> tuple[list[Floats], Ints]:
        distinct, position = np.unique(cells, return_inverse=True)
        check_passes(len(distinct), self.process.n_clusters)
        value, direct = np.zeros((2, len(distinct)))
        slope, cross = np.zeros((2, len(distinct), len(self.cov)))
        begins = self.grid.bounds[np.searchsorted(self.grid.bounds, distinct, side="right") - 1]
        for j in np.flatnonzero(distinct >= 0):
            window = slice(begins[j], distinct[j] + 1)
            value[j], slope[j] = self.jump[window].sum(), self.jump_slope[window].sum(axis=0)
            if self.influence is None:
                direct[j] = np.nan
                continue
            integrand = np.zeros(len(self.jump))
            integrand[window] = 1.0
            moves = self.process.weighted(integrand).by_cluster()
            direct[j], cross[j] = moves @ moves, moves @ self.influence
        return [value, slope, direct, cross], np.where(cells < 0, -1, position)
