"""A cumulative estimate on a time grid, with its variance at every time.

The estimate is a sum of jumps, one per cell. A cluster moves it directly, and through the
coefficients (Cai and Schaubel 2004, equation 10):

    C_c(t) = A_c(t) + H(t)' influence_c,    H = d estimate / d beta.

The variance is the sum of C_c(t)^2 over clusters. Each of its three terms is a prefix sum, so no
array of clusters by times is ever held.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call

import numpy as np

from recurx._core import squares
from recurx._core.grid import Grid
from recurx._core.matrices import combine_rows, scale_rows
from recurx._core.risk_sets import RiskSets
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.threads import CHUNK, run, run_chunks
from recurx._core.types import Floats, Ints

_BLOCK_SIZE = 25_000_000


@dataclass(frozen=True)
class Process:
    """A_c(t): the derivative of a curve in the log of cluster c's weight, at fixed coefficients.

    It gains ``event_term`` at each of the cluster's events, and loses
    ``loading[spell] @ increments[cell]`` in each cell of each of its spells.
    """

    grid: Grid
    sets: RiskSets
    cluster: Ints
    """(spells,)"""
    n_clusters: int
    event_term: Floats
    """(events,)"""
    loading: Floats
    """(spells, k), k from 1 to 4."""
    increments: Floats
    """(cells, k)"""
    careful: bool = False

    def weighted(self, integrand: Floats) -> "Process":
        """The process of the curve whose jumps are multiplied by ``integrand``."""
        return replace(
            self,
            event_term=self.event_term * integrand[self.sets.event_cell],
            increments=self.increments * integrand[:, None],
        )

    def by_spell(self) -> Floats:
        """Each spell's part of A at the end of time."""
        lost = self.sets.integrals(self.increments, careful=self.careful)
        return self.sets.events_by_spell(self.event_term) - np.einsum(
            "ik,ik->i", self.loading, lost
        )

    def by_cluster(self) -> Floats:
        """A_c at the end of time, summed over the strata."""
        return group_sums(self.cluster, self.n_clusters, self.by_spell())

    def cross(self, values: Floats) -> Floats:
        """(cells, p): the sum over clusters of ``A_c(t) * values[c]``."""
        sets, by_spell = self.sets, values.take(self.cluster, axis=0)
        steps = np.zeros((sets.n_cells, values.shape[1]))
        add_by_group(
            steps, sets.event_cell, by_spell, weight=self.event_term, source=sets.event_spell
        )
        for loading, increments in zip(self.loading.T, self.increments.T, strict=True):
            signed = by_spell if (loading >= 0).all() else scale_rows(by_spell, np.sign(loading))
            combine_rows(steps, None, -increments, sets.sums(np.abs(loading), signed).values)
        return running_sums(steps, self.grid.bounds, in_place=True)

    def squares(self) -> Floats:
        """(cells,): the sum over clusters of ``A_c(t)^2``."""
        sets, out = self.sets, np.zeros(self.sets.n_cells)
        first_event = np.zeros(sets.n_spells + 1, dtype=np.int64)
        np.cumsum(np.bincount(sets.event_spell, minlength=sets.n_spells), out=first_event[1:])
        arguments = (
            *self.units(),
            sets.enter,
            sets.leave,
            np.ascontiguousarray(self.loading),
            first_event,
            sets.event_cell,
            self.event_term,
            self.grid.bounds,
        )
        if self.careful or not squares.sum_of_squares(
            *arguments, self.grid.cumulate(self.increments), False, out
        ):
            squares.sum_of_squares(*arguments, _tree_sums(self.increments), True, out)
        return out

    def units(self) -> tuple[Ints, Ints, Ints]:
        """Spells grouped by cluster and stratum: their order, the groups' bounds and strata."""
        n_strata = len(self.grid.bounds) - 1
        # A spell in no cell may be given a neighbour's stratum; it adds nothing there.
        stratum = np.searchsorted(self.grid.bounds[1:-1], self.sets.enter, side="right")
        key = self.cluster * n_strata + stratum
        order = np.argsort(key, kind="stable")
        key = key[order]
        begins = np.flatnonzero(np.diff(key, prepend=-1))
        return order, np.append(begins, len(key)), key[begins] % n_strata


def _tree_sums(increments: Floats) -> Floats:
    leaves = 1 << max(len(increments) - 1, 1).bit_length()
    nodes = np.zeros((2 * leaves, increments.shape[1]))
    nodes[leaves : leaves + len(increments)] = increments
    while leaves := leaves // 2:
        children = nodes[2 * leaves : 4 * leaves]
        nodes[leaves : 2 * leaves] = children[::2] + children[1::2]
    return nodes


@dataclass(frozen=True)
class Curve:
    """Jumps on a grid, and what their variance is made of."""

    process: Process
    jump: Floats
    """(cells,)"""
    jump_slope: Floats
    """(cells, p): d jump / d beta."""
    cov: Floats
    """(p, p): the covariance of the coefficients."""
    influence: Floats | None
    """(clusters, p); None where the variance is model-based or not wanted."""
    jump_variance: Floats | None = None
    """(cells,): given for a model-based variance, under which the jumps are independent."""

    @property
    def grid(self) -> Grid:
        return self.process.grid

    def weighted(self, integrand: Floats, integrand_slope: Floats | None = None) -> "Curve":
        """The integral of a function of time, and perhaps of beta, against this curve."""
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

    def last_cell(self, times: Floats, stratum: Ints) -> Ints:
        """The last cell at or before each time; -1 where its stratum has none yet."""
        following = self.grid.after(times, stratum)
        return np.where(following > self.grid.bounds[stratum], following - 1, -1)

    def at(
        self,
        cells: Ints,
        scale: Floats | float = 1.0,
        log_slope: Floats | None = None,
        shift_slope: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The estimate and variance of ``scale * curve`` at some cells.

        ``log_slope``, of shape (len(cells), p), is d log(scale) / d beta. Where the caller adds
        a function of beta to the estimate, ``shift_slope`` is its derivative over ``scale``.
        """
        (parts, cells), factor = self._tables(cells), np.broadcast_to(scale, cells.shape)
        estimate, variance = np.zeros((2, len(cells)))

        def evaluate(begin: int, end: int) -> None:
            here = cells[begin:end]
            value, slope, direct, cross = (part.take(here, axis=0) for part in parts)
            if log_slope is not None:
                combine_rows(slope, None, value, log_slope[begin:end])
            if shift_slope is not None:
                slope += shift_slope[begin:end]
            cross *= 2
            cross += slope @ self.cov
            size = np.where(here < 0, 0.0, factor[begin:end])
            estimate[begin:end] = size * value
            variance[begin:end] = size**2 * (direct + np.einsum("ij,ij->i", slope, cross))

        if len(self.jump):
            run_chunks(evaluate, len(cells), CHUNK // 8)
        return estimate, variance

    def totals(self, integrand: Floats) -> tuple[Floats, Floats]:
        """Per stratum, the integral of a function of time against the curve, and its variance."""
        whole, stratum = self.weighted(integrand), self.grid.stratum
        n_strata = len(self.grid.bounds) - 1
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

    def _tables(self, cells: Ints) -> tuple[Sequence[Floats], Ints]:
        """Tables of the curve, H, sum A^2 and sum A * influence, and the rows of ``cells``."""
        return self._cumulated, cells

    def _at_the_end(self, process: Process, influence: Floats) -> tuple[Floats, Floats]:
        """Per stratum, sum A^2 and sum A * influence at the end of time."""
        order, bounds, unit_stratum = self._units
        n_strata = len(self.grid.bounds) - 1
        direct = np.add.reduceat(process.by_spell()[order], bounds[:-1])
        cluster = self.process.cluster[order[bounds[:-1]]]
        cross = group_sums(unit_stratum, n_strata, influence, weight=direct, source=cluster)
        return group_sums(unit_stratum, n_strata, direct**2), cross

    @cached_property
    def _units(self) -> tuple[Ints, Ints, Ints]:
        return self.process.units()

    @cached_property
    def _cumulated(self) -> list[Floats]:
        """The curve, H, sum A^2 and sum A * influence."""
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
        return [self.grid.cumulate(self.jump), self.grid.cumulate(self.jump_slope), direct, cross]
