"""What the equations with time-varying terms share.

A spell's covariates at time t are W(t) = (x, z f(t)): each is a column of (x, z) times one of the
basis B(t) = (1, f(t)). So an integral of W over a spell is its row times an integral of B.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import column_sums, combine_rows, cross_products
from recurx._core.risk_sets import RiskIndex
from recurx._core.sparse import Entries, Matrix, SparseRows
from recurx._core.spell_sums import Differences, Gathered, SpellSums
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.encoders import Encoding, JoinedEncoder
from recurx._data.sample import Sample
from recurx._data.time_terms import TimeTerms
from recurx._inference.equation import Regression
from recurx._inference.newton import P


class Expectation(NamedTuple):
    """The events that a fit expects of each spell in each cell: a sum of ``load * values``."""

    sets: RiskIndex
    """On the grid, or on one copy of it for each level."""
    products: Callable[[], Iterable[tuple[Floats, Floats]]]
    """Pairs of a load by spell and values by cell of `sets`."""
    by_tree: bool

    def integrals(self, integrand: Floats) -> Floats:
        """Per spell, the sums of some functions of the grid's cell against its expected events."""
        total = np.zeros((self.sets.n_spells, integrand.shape[1]))
        repeated = self.repeated(integrand)
        for load, values in self.products():
            found = self.sets.integrals(repeated, values, by_tree=self.by_tree)
            combine_rows(total, None, load, found)
        return total

    def repeated(self, table: Floats) -> Floats:
        return np.tile(table, (self.sets.n_cells // len(table), 1))


def columns_of(timed: TimeTerms, p: int) -> tuple[Ints, Ints]:
    """For each coefficient, after p that are constant, its column of (x, z) and that of B."""
    source = np.append(np.arange(p), p + timed.covariate)
    return source, np.append(np.zeros(p, np.int64), 1 + timed.function)


def at_times(timed: TimeTerms, rows: Floats, basis: Floats) -> Floats:
    """W, from rows of (x, z) and of B."""
    source, function = columns_of(timed, rows.shape[1] - len(timed.centre))
    return rows.take(source, axis=1) * basis.take(function, axis=1)


@dataclass(frozen=True)
class VaryingEquation(Regression[Sample, P]):
    """Give it a centred design. Its grid holds the times of the events."""

    timed: TimeTerms
    z: Floats

    @property
    @abstractmethod
    def indexed(self) -> tuple[Grid, RiskIndex]: ...

    @abstractmethod
    def residuals(self, params: Floats) -> Floats:
        """Per spell, its weight times the integral of B dM."""

    @abstractmethod
    def mean_terms(self, point: P) -> tuple[int, Iterator[Gathered | Differences]]:
        """The integral of the mean of W against a spell's expected events, and its tables' rows."""

    @abstractmethod
    def at_events(self, point: P) -> tuple[Floats, Floats]:
        """The `residuals`, and per cell the mean of W."""

    @property
    def names(self) -> list[str]:
        return [*self.design.names, *self.timed.names]

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        terms = {term: list(own) for term, own in self.design.terms.items()}
        for j, term in enumerate(self.timed.terms, len(self.design.names)):
            terms.setdefault(term, []).append(j)
        return terms

    @property
    def encoder(self) -> Encoding:
        """Of z and then x."""
        return JoinedEncoder(self.timed.encoder, self.design.encoder)

    def without(self, positions: Sequence[int]) -> Self:
        p = len(self.design.names)
        fixed, timed = [j for j in positions if j < p], [j - p for j in positions if j >= p]
        design = self.design.without(fixed) if fixed else self.design
        return replace(self, design=design, timed=self.timed.without(timed))

    @cached_property
    def basis(self) -> Floats:
        """Per cell, B at its events; 0 where it has none."""
        grid, sets = self.indexed
        has_events = sets.events_by_cell(None) > 0
        basis = np.zeros((len(grid), 1 + len(self.timed.spread)))
        basis[has_events] = self.timed.basis(grid.times[has_events])
        return basis

    @cached_property
    def cell_events(self) -> Floats:
        return self.indexed[1].events_by_cell(self.sample.event_weight)

    @cached_property
    def observed(self) -> Floats:
        """Per spell, the sum of B over its events."""
        return event_sums(self.sample, self.indexed[1], self.basis)

    def totals(self, integrals: Floats) -> Floats:
        """The sum over spells of an integral of W, from their integrals of B."""
        fixed = column_sums(self.design.matrix, np.ascontiguousarray(integrals[:, 0]))
        timed = (self.z.T @ integrals)[self.timed.covariate, 1 + self.timed.function]
        return np.append(fixed, timed)

    def moments(self, integrals: Callable[[int, int], Floats]) -> Floats:
        """The sum over spells of an integral of W W', from their integrals of B[a] B[b], a <= b."""
        x, z, p = self.design.matrix, self.z, len(self.design.names)
        covariate, function = self.timed.covariate, 1 + self.timed.function
        out = np.empty((len(self.names),) * 2)
        out[:p, :p] = cross_products(x, integrals(0, 0))[0]
        for b in np.unique(function).tolist():
            weight, own = integrals(0, b), np.flatnonzero(function == b)
            for j in own:
                out[:p, p + j] = out[p + j, :p] = column_sums(x, weight * z[:, covariate[j]])
            for a in np.unique(function[function <= b]).tolist():
                other = np.flatnonzero(function == a)
                block = cross_products(z, integrals(a, b))[0][covariate[other]][:, covariate[own]]
                out[np.ix_(p + other, p + own)], out[np.ix_(p + own, p + other)] = block, block.T
        return out

    def scores(self, point: P) -> Floats:
        return self._summed(point, *self.sample.grouping)

    def meat(self, point: P) -> Floats | None:
        if not self.has_many_scores or self.mean_terms(point)[0] > self.counts.clusters:
            return None
        return SpellSums(len(self.z), list(self._terms(point))).squares(*self.sample.grouping)

    def martingale_residuals(self, params: Floats) -> Floats:
        return np.ascontiguousarray(self.residuals(params)[:, 0])

    def score_residuals(self, params: Floats) -> Floats:
        point = self(params)
        assert point is not None
        return self._summed(point, np.arange(len(self.z), dtype=np.int64), len(self.z))

    def score_units(self, params: Floats) -> float:
        return 1.0

    def _summed(self, point: P, group: Ints, n_groups: int) -> Floats:
        total = np.zeros((n_groups, len(self.names)))
        for term in self._terms(point):
            total += SpellSums(len(self.z), [term]).by_group(group, n_groups)
        return total

    def _terms(self, point: P) -> Iterator[Gathered | Differences]:
        """Per spell, the integral of (W - its mean) dM."""
        (residuals, mean), width = self.at_events(point), len(self.names)
        timed = self.z[:, self.timed.covariate] * residuals[:, 1 + self.timed.function]
        own = [
            Gathered(_widened(self.design.matrix, 0, width), residuals[:, 0].copy()),
            Gathered(_widened(timed, len(self.design.names), width)),
            self.indexed[1].event_term(mean, self.sample.event_weight),
        ]
        return chain(own, self.mean_terms(point)[1])


def event_sums(sample: Sample, sets: RiskIndex, values: Floats) -> Floats:
    """Per spell, the weighted sum over its events of a row for each cell."""
    weight, cell = sample.event_weight, sets.event_cell
    return group_sums(
        sets.event_spell, sets.n_spells, values, weight=weight, source=cell, ordered=True
    )


def _widened(x: Matrix, first: int, width: int) -> SparseRows:
    """The matrix from the column ``first`` of a wider one. A sparse one must come first."""
    if isinstance(x, SparseRows):
        return replace(x, n_columns=width)
    n, k = x.shape
    columns = np.tile(np.arange(first, first + k, dtype=np.int32), n)
    own = Entries(np.arange(n + 1, dtype=np.int64) * k, columns, x.ravel())
    return SparseRows(width, np.zeros(n, np.int64), Entries.of([], 1), own)
