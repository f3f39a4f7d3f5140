"""A cumulative estimate that still has its data: jumps on a grid, and who moves them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import call

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import scale_rows
from recurx._core.sums import group_sums
from recurx._core.threads import CHUNK, run
from recurx._core.types import Bools, Floats, Ints
from recurx._data.parts import Parts
from recurx._inference.process import Process
from recurx._inference.table import Cumulative, CurveSums, CurveTable, with_thirds

_BLOCK_SIZE = 25_000_000


@dataclass(frozen=True)
class Curve(Cumulative):
    """Jumps on a grid. It has no variance until `with_variance` gives it one."""

    process: Process
    jump: Floats
    """(cells,)"""
    jump_slope: Floats
    """(cells, p): d jump / d params."""
    width: Floats | None = None
    """Per cell, the time in it that someone is at risk, where the mean drifts between events."""
    jump_variance: Floats | None = None
    """(cells,): for a model under which the jumps are independent."""
    cov: Floats = field(default_factory=partial(np.empty, (0, 0)))
    influence: Floats | None = None
    """(clusters, p); None where the variance is model-based or not wanted."""

    @property
    def grid(self) -> Grid:
        return self.process.grid

    def with_variance(
        self, robust_cov: Floats, influence: Floats | None, model_cov: Floats | None = None
    ) -> "Curve":
        """The one rule for a curve's variance: robust, unless a model-based one is asked for and
        the curve has one. Resampling and the jackknife serve only the coefficients."""
        if model_cov is not None and self.jump_variance is not None:
            return replace(self, cov=model_cov)
        return replace(self, cov=robust_cov, influence=influence, jump_variance=None)

    def weighted(self, integrand: Floats, integrand_slope: Floats | None = None) -> "Curve":
        """The integral of a function of time, and perhaps of the parameters, against this curve."""
        slope = scale_rows(self.jump_slope, integrand)
        if integrand_slope is not None:
            slope += integrand_slope * self.jump[:, None]
        return replace(
            self,
            process=self.process.weighted(integrand),
            jump=self.jump * integrand,
            jump_slope=slope,
            jump_variance=None if self.jump_variance is None else self.jump_variance * integrand**2,
        )

    def sums(self, cells: Ints) -> tuple[CurveSums, Ints]:
        return self._cumulated, cells

    def levels(self) -> tuple[Floats, Floats | None, Bools | bool]:
        elapsed = None if self.width is None else self.grid.cumulate(self.width)
        return self.grid.cumulate(self.jump), elapsed, True

    def sums_to_keep(self, cells: Ints) -> CurveSums:
        """The sums at some cells, for a `CurveTable`."""
        table, rows = self.sums(cells)
        return table.take(rows)

    def totals(self, integrand: Floats) -> tuple[Floats, Floats]:
        """Per stratum, the integral of a function of time against the curve, and its variance."""
        whole, stratum = self.weighted(integrand), self.grid.stratum
        n_strata = self.grid.n_strata
        value, slope = (
            group_sums(stratum, n_strata, part) for part in (whole.jump, whole.jump_slope)
        )
        variance = np.einsum("ij,ij->i", slope, slope @ self.cov)
        if whole.jump_variance is not None:
            return value, variance + group_sums(stratum, n_strata, whole.jump_variance)
        if self.influence is None:
            return value, np.full(n_strata, np.nan)
        direct, cross = self._at_the_end(whole.process, self.influence)
        return value, variance + direct + 2 * np.einsum("ij,ij->i", slope, cross)

    def covariance(self, integrands: Sequence[Callable[[], Floats]]) -> Floats:
        """The covariance of several integrals against the curve, each summed over the strata.

        Integrands are made on demand and used a block at a time, which bounds the memory.
        """
        n = len(integrands)
        slopes = np.array([make() @ self.jump_slope for make in integrands]).reshape(
            n, len(self.cov)
        )
        if self.jump_variance is None and self.influence is None:
            return np.full((n, n), np.nan)

        def row(j: int) -> Floats:
            if self.jump_variance is not None:
                return integrands[j]() * np.sqrt(self.jump_variance)
            return self.process.weighted(integrands[j]()).by_cluster() + self.influence @ slopes[j]

        cov = np.empty((n, n))
        size = max(1, _BLOCK_SIZE // max(len(self.jump), self.process.n_clusters))
        blocks = [slice(begin, begin + size) for begin in range(0, n, size)]
        for position, first in enumerate(blocks):
            left = np.array([row(j) for j in range(n)[first]])
            for second in blocks[position:]:
                right = left if second is first else np.array([row(j) for j in range(n)[second]])
                cov[first, second] = left @ right.T
                cov[second, first] = cov[first, second].T
        return cov if self.jump_variance is None else cov + slopes @ self.cov @ slopes.T

    def _at_the_end(self, process: Process, influence: Floats) -> tuple[Floats, Floats]:
        """Per stratum, sum A^2 and sum A * influence at the end of time."""
        order, bounds, unit_stratum = self._units
        n_strata = self.grid.n_strata
        direct = np.add.reduceat(process.by_spell()[order], bounds[:-1])
        cluster = self.process.cluster[order[bounds[:-1]]]
        cross = group_sums(unit_stratum, n_strata, influence, weight=direct, source=cluster)
        return group_sums(unit_stratum, n_strata, direct**2), cross

    @cached_property
    def _units(self) -> tuple[Ints, Ints, Ints]:
        return self.process.units()

    def _with_sums(self, direct: Floats, cross: Floats) -> CurveSums:
        value, elapsed, _ = self.levels()
        return CurveSums(value, self.grid.cumulate(self.jump_slope), direct, cross, elapsed)

    @cached_property
    def _cumulated(self) -> CurveSums:
        cross = np.zeros(self.jump_slope.shape)
        if self.jump_variance is not None:
            direct = self.grid.cumulate(self.jump_variance)
        elif self.influence is None:
            direct = np.full(len(self.jump), np.nan)
        else:
            jobs: list[Callable[[], Floats]] = [
                self.process.squares,
                partial(self.process.cross, self.influence),
            ]
            direct, cross = run(call, jobs) if len(self.jump) > CHUNK else map(call, jobs)
        return self._with_sums(direct, cross)


@dataclass(frozen=True)
class LiveCurve:
    """A fit's curve, made when it is first read. It is saved as a `CurveTable`."""

    make: Callable[[Knots | None], tuple[Grid, Parts[Curve]]]
    """The curve on its own grid, which if it drifts also takes in some times."""
    knots: Callable[[], Grid] | None = None
    """Where the curve drifts, the times between which it is a parabola or nearly so."""

    def through(self, also: Knots | None) -> Curve:
        """The curve, exact at ``also``."""
        return self._own if also is None or self.knots is None else self.make(also)[1].whole

    def table(self) -> CurveTable:
        """The curve without its data."""
        if self.knots is None:
            grid, curves = self.make(None)
            cells = np.arange(len(grid), dtype=np.int64)
        else:
            grid = self.knots()
            fine, curves = self.make(points := with_thirds(grid))
            cells = fine.at_or_after(*points)
        kept = curves.total(_kept, cells)
        rows = np.arange(len(cells)).reshape(1 if self.knots is None else 3, len(grid))
        table, *thirds = map(kept.sums.take, rows)
        inner = (thirds[0], thirds[1]) if thirds else None
        return CurveTable(grid.times, grid.bounds, grid.slack, kept.cov, table, inner)

    __stored__ = table

    @cached_property
    def _own(self) -> Curve:
        return self.make(None)[1].whole


@dataclass(frozen=True)
class _Kept:
    sums: CurveSums
    cov: Floats
    robust: bool

    def __add__(self, other: "_Kept") -> "_Kept":
        """Only a robust variance is a sum over the partitions' clusters."""
        return replace(self, sums=self.sums + other.sums) if self.robust else self


def _kept(curve: Curve, cells: Ints) -> _Kept:
    return _Kept(curve.sums_to_keep(cells), curve.cov, curve.influence is not None)
