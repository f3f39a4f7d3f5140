"""A cumulative estimate at the times of a grid, with the sums that its variance is made of.

A cluster moves the estimate directly, and through the parameters (Cai and Schaubel 2004, eq. 10):

    C_c(t) = A_c(t) + H(t)' influence_c,    H = d estimate / d params.

The variance is the sum of C_c(t)^2 over clusters. Its three terms, at each time, are all that a
prediction needs, and they tell of no single cluster.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import combine_rows
from recurx._core.risk_sets import ratio
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Bools, Floats, Ints
from recurx._data.queries import check_size, read_times
from recurx._storage.values import stored


@stored("curve_sums")
@dataclass(frozen=True)
class CurveSums:
    """Rows are times."""

    value: Floats
    slope: Floats
    """(rows, parameters): H."""
    direct: Floats
    """The sum of A^2."""
    cross: Floats
    """(rows, parameters): the sum of A times the influence."""
    elapsed: Floats | None = None
    """The time so far in which someone was at risk, where the mean drifts between events."""

    def __add__(self, other: "CurveSums") -> "CurveSums":
        """With the clusters of another partition."""
        return replace(self, direct=self.direct + other.direct, cross=self.cross + other.cross)

    def take(self, rows: Ints) -> "CurveSums":
        return CurveSums(*(None if a is None else a.take(rows, axis=0) for a in self.parts))  # type: ignore[arg-type]

    @property
    def parts(self) -> list[Any]:
        return list(vars(self).values())


class Cumulative(ABC):
    """A curve that can be read at the cells of its grid."""

    cov: Floats
    """Of the parameters."""

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def sums(self, cells: Ints) -> tuple[CurveSums, Ints]:
        """A table that holds some cells, and their rows in it; -1 stays -1."""

    @abstractmethod
    def levels(self) -> tuple[Floats, Floats | None, Bools | bool]:
        """Per cell the value and the time elapsed, and where those are exact."""

    def last_cell(self, times: Floats, stratum: Ints) -> Ints:
        """The last cell at or before each time; -1 where its stratum has none yet."""
        following = self.grid.after(times, stratum)
        return np.where(following > self.grid.bounds[stratum], following - 1, -1)

    def points(self, stratum: Ints, times: Any) -> tuple[Ints, Floats, Ints]:
        """Cross strata with times, by default their own: a place in ``stratum``, a time, a cell."""
        grid = self.grid
        at = None if times is None else read_times(times)
        counts = np.diff(grid.bounds)[stratum] if at is None else np.full(len(stratum), len(at))
        check_size(int(counts.sum()) * 5, "The table")
        which = np.repeat(np.arange(len(stratum), dtype=np.int64), counts)
        if at is None:
            cells = np.repeat(grid.bounds[stratum] - counts.cumsum() + counts, counts)
            cells += np.arange(len(cells))
            return which, grid.times[cells], cells
        at = np.tile(at, len(stratum))
        return which, at, self.last_cell(at, stratum[which])

    def at(
        self,
        cells: Ints,
        scale: Floats | float = 1.0,
        log_slope: Floats | None = None,
        drift: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """The estimate and variance of ``scale * curve`` at some cells.

        ``log_slope``, of shape (len(cells), p), is d log(scale) / d params. ``drift`` is a rate to
        add for the time elapsed, and its derivative.
        """
        (table, rows), factor = self.sums(cells), np.broadcast_to(scale, cells.shape)
        estimate, variance = np.zeros((2, len(cells)))

        def evaluate(begin: int, end: int) -> None:
            own = slice(begin, end)
            value, slope, direct, cross, elapsed = table.take(rows[own]).parts
            if log_slope is not None:
                combine_rows(slope, None, value, log_slope[own])
            if drift is not None:
                elapsed /= factor[own]
                value += drift[0][own] * elapsed
                combine_rows(slope, None, elapsed, drift[1][own])
            cross *= 2
            cross += slope @ self.cov
            size = np.where(rows[own] < 0, 0.0, factor[own])
            estimate[own] = size * value
            variance[own] = size**2 * (direct + np.einsum("ij,ij->i", slope, cross))

        if len(table.value):
            run_chunks(evaluate, len(cells), CHUNK // 8)
        return estimate, variance


@stored("curve_table")
@dataclass(frozen=True)
class CurveTable(Cumulative):
    """A curve without its data.

    One that drifts is, with each of its sums, a parabola between two times of the grid, where it
    may jump. Its values at the start of a cell and at two `thirds` fix it.
    """

    times: Floats
    bounds: Ints
    """Stratum s has the times ``bounds[s]:bounds[s + 1]``."""
    slack: float
    cov: Floats
    table: CurveSums
    thirds: tuple[CurveSums, CurveSums] | None = None

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "CurveTable":
        """Kernels read these arrays, so their types and shapes must be right."""
        curve = cls(**state)
        n, p = len(curve.times), len(curve.cov)
        shapes = [(n,), (n, p), (n,), (n, p), None if curve.thirds is None else (n,)]
        arrays: list[tuple[Floats, Any]] = [(curve.times, (n,)), (curve.cov, (p, p))]
        for table in (curve.table, *(curve.thirds or ())):
            arrays += [pair for pair in zip(table.parts, shapes, strict=True) if pair[1]]
        sound = all(a.dtype == np.float64 and a.shape == shape for a, shape in arrays)
        sound = sound and bool(np.isfinite(curve.times).all() and np.isfinite(curve.slack))
        bounds = curve.bounds.tolist()
        if not (sound and bounds[1:] and bounds == sorted(bounds) and bounds[0] == 0):
            raise ValueError("a curve's arrays do not fit together")
        if bounds[-1] != n or not np.array_equal(curve.grid.times, curve.times):
            raise ValueError("a curve's times are not in order")
        return curve

    @cached_property
    def grid(self) -> Grid:
        stratum = np.arange(len(self.bounds) - 1, dtype=np.int64).repeat(np.diff(self.bounds))
        return Grid([self.times], [stratum], len(self.bounds) - 1, self.slack)

    def sums(self, cells: Ints) -> tuple[CurveSums, Ints]:
        return self.table, cells

    def levels(self) -> tuple[Floats, Floats | None, Bools | bool]:
        return self.table.value, self.table.elapsed, True

    def through(self, also: Knots | None) -> "CurveTable":
        """The curve on a grid that holds some more times."""
        if also is None or self.thirds is None:
            return self
        own = self.grid
        grid = Grid([own.times, also.time], [own.stratum, also.stratum], own.n_strata, own.slack)
        stratum = grid.stratum
        times = grid.times.clip(
            own.times[own.bounds[stratum]], own.times[own.bounds[1:] - 1][stratum]
        )
        cell = own.at_or_after(times, stratum)
        table, inside = self.table.take(cell), np.flatnonzero(own.after(times, stratum) == cell)
        cell = cell[inside]
        u = 3 * ratio(times[inside] - own.times[cell - 1], own.times[cell] - own.times[cell - 1])
        known = self.table.take(cell - 1), *(third.take(cell) for third in self.thirds)
        for out, v0, v1, v2 in zip(table.parts, *(each.parts for each in known), strict=True):
            out[inside] = (v0.T + u * ((v1 - v0).T + (u - 1) / 2 * (v2 - 2 * v1 + v0).T)).T
        return CurveTable(grid.times, grid.bounds, grid.slack, self.cov, table)


def with_thirds(grid: Grid) -> Knots:
    """The grid's times; then those one third, and two thirds, of the way from the time before."""
    before = np.roll(grid.times, 1)
    opens = grid.bounds[:-1][np.diff(grid.bounds) > 0]
    before[opens] = grid.times[opens]
    inner = [before + (grid.times - before) * k / 3 for k in (1, 2)]
    return Knots(np.concatenate([grid.times, *inner]), np.tile(grid.stratum, 3))
