"""Breslow's likelihood on segments of paths, without a matrix of segments by columns.

Segments share few *patterns* of counts and states, and a *unit* is a run of one subject's segments
with the same covariates. A row is its pattern's plus its unit's, so its risk is a product of two
that are looked up. Every event is at the stop of its segment, in the last of its cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from recurx._core import paths, scatter
from recurx._core.matrices import (
    LINE,
    aligned_zeros,
    combine_rows,
    cross_products,
    exp_risk,
    weighted_log_sum,
)
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.threads import CHUNK, one_blas_thread, run_chunks
from recurx._core.types import Array, Floats, Ints


@dataclass(frozen=True)
class SegmentRows:
    """Both tables hold all `n_columns`, after one that is 1 for a pattern and before some zeros."""

    n_columns: int
    patterns: Floats
    units: Floats
    pattern: Array
    """Per segment; 32-bit."""
    bounds: Ints
    """Each unit's first segment, and then the number of segments."""

    @classmethod
    def of(cls, patterns: Floats, units: Floats, pattern: Array, bounds: Ints) -> "SegmentRows":
        """The columns of ``patterns``, and then those of ``units``."""
        k, p = patterns.shape[1], patterns.shape[1] + units.shape[1]
        left, right = (
            aligned_zeros(len(each), (p // LINE + 1) * LINE) for each in (patterns, units)
        )
        left[:, 0], left[:, 1 : 1 + k], right[:, 1 + k : 1 + p] = 1.0, patterns, units
        return cls(p, left, right, pattern.astype(np.int32), bounds)

    @property
    def columns(self) -> slice:
        return slice(1, 1 + self.n_columns)

    @cached_property
    def dense(self) -> Floats:
        out = self.units[:, self.columns].repeat(np.diff(self.bounds), axis=0)
        every, patterns = np.arange(len(out), dtype=np.int64), self.patterns[:, self.columns]
        add_by_group(out, every, patterns, source=self.pattern.astype(np.int64), ordered=True)
        return out

    def take(self, rows: Ints) -> "SegmentRows":
        """Some segments, in ascending order."""
        bounds = rows.searchsorted(self.bounds)
        kept = np.flatnonzero(np.diff(bounds))
        tables = self.patterns, self.units[kept], self.pattern[rows]
        return SegmentRows(self.n_columns, *tables, np.append(bounds[kept], len(rows)))


class _CellRates(NamedTuple):
    beta: Floats
    """Laid out as a row of the tables."""
    risks: tuple[Floats, Floats]
    """Of the patterns and the units."""
    total: Floats
    """S0. Here and below, cell g is in row g + 1."""
    means: Floats
    jump: Floats


@dataclass(frozen=True)
class SegmentLikelihood:
    """Segment i is in the cells ``enter[i]:leave[i]``, or with no `enter` in the last of them.

    The methods give None where only a `PartialLikelihood` can tell the answer: if a risk may have
    overflowed, or if prefix sums cancel.
    """

    x: SegmentRows
    n_cells: int
    enter: Array | None
    leave: Array
    """Both are 32-bit."""
    weight: Floats | None
    event_row: Ints
    """It never decreases."""
    event_weight: Floats

    def sets(self) -> RiskIndex:
        leave = self.leave.astype(np.int64)
        enter = leave - 1 if self.enter is None else self.enter.astype(np.int64)
        return RiskIndex(self.n_cells, enter, leave, self.event_row, leave[self.event_row] - 1)

    def derivatives(self, beta: Floats) -> tuple[float, Floats, Floats, Floats] | None:
        """The objective, U, the information, and its diagonal before the means are taken off."""
        if (rates := self._rates(beta)) is None:
            return None
        x, own, (events, observed) = self.x, self.x.columns, self._event_sums
        by_pattern, by_unit = self._expected(rates, None)
        moments = cross_products(x.patterns, by_pattern)[0]
        with one_blas_thread():
            mixed = x.units.T @ by_unit
        moments += mixed + mixed.T + cross_products(x.units, by_unit[:, 0].copy())[0]
        information = moments[own, own] - cross_products(rates.means[:, own], events)[0]
        objective = float(observed @ rates.beta) - weighted_log_sum(rates.total, events)
        if not (np.isfinite(objective) and np.isfinite(information).all()):
            return None
        return objective, (observed - moments[0])[own], information, moments.diagonal()[own]

    def scores(self, beta: Floats) -> Floats | None:
        """Per unit, the integral of {Z - S1/S0} dM."""
        if (rates := self._rates(beta)) is None:
            return None
        x, drift, weight = self.x, rates.means, self.event_weight
        unit, pattern, cell = self._at_events()
        drift[:, 0] = 0.0
        out = group_sums(
            unit, len(x.units), x.patterns, weight=weight, source=pattern, ordered=True
        )
        add_by_group(out, unit, drift, weight=weight, source=cell, sign=-1.0, ordered=True)
        del unit, pattern, cell
        out -= self._expected(rates, running_sums(drift, self._runs, rates.jump, in_place=True))[1]
        combine_rows(out, None, out[:, 0].copy(), x.units)
        return out[:, x.columns]

    def _at_events(self) -> tuple[Ints, Ints, Ints]:
        """Each event's unit, pattern, and row in a table of cells."""
        x, row = self.x, self.event_row
        unit = np.arange(len(x.units), dtype=np.int64).repeat(np.diff(row.searchsorted(x.bounds)))
        return unit, x.pattern[row].astype(np.int64), self.leave[row].astype(np.int64)

    @cached_property
    def _event_sums(self) -> tuple[Floats, Floats]:
        """The events by cell, and the sum of their rows."""
        x, sizes = self.x, (len(self.x.units), len(self.x.patterns), self.n_cells + 1)
        by_unit, by_pattern, by_cell = (
            group_sums(group, n, weight=self.event_weight)
            for group, n in zip(self._at_events(), sizes, strict=True)
        )
        with one_blas_thread():
            return by_cell, by_unit @ x.units + by_pattern @ x.patterns

    @property
    def _runs(self) -> Ints:
        """The rows of a table of cells at which its running sums start again."""
        n = self.n_cells + 1
        return np.array(range(n + 1) if self.enter is None else [0, 1, n], np.int64)

    def _rates(self, beta: Floats) -> _CellRates | None:
        x, padded = self.x, np.zeros(self.x.units.shape[1])
        padded[x.columns] = beta
        risks = exp_risk(x.patterns, padded), exp_risk(x.units, padded)
        if not all(1e-50 < each.min() <= each.max() < 1e50 for each in risks):
            return None
        table = self._summed(partial(paths.add_risks, self, *risks), self.n_cells + 1, len(padded))
        table[0], total = 0.0, np.empty(len(table))
        if scatter.sweep_back(table, True, total, self._runs) * max(1e5, 30.0 * len(x.pattern)) < 1:
            return None
        return _CellRates(padded, risks, total, table, ratio(self._event_sums[0], total))

    def _expected(self, rates: _CellRates, drift: Floats | None) -> tuple[Floats, Floats]:
        """The expected events by pattern; and by unit, those times the pattern less the drift."""
        hazard, by_unit = running_sums(rates.jump, self._runs), aligned_zeros(*self.x.units.shape)
        kernel = partial(paths.add_expected, self, *rates.risks, hazard, drift, by_unit)
        return self._summed(kernel, len(self.x.patterns), 1)[:, 0], by_unit

    def _summed(self, kernel: Callable[[Floats, int, int], None], n: int, width: int) -> Floats:
        """Each task has a table of its own, and takes segments enough to be worth that."""

        def into_own_table(begin: int, end: int) -> Floats:
            kernel(table := aligned_zeros(n, width), begin, end)
            return table

        n_units, n_tasks = len(self.x.units), len(self.leave) // max(4 * CHUNK, 16 * n) + 1
        total, *rest = run_chunks(into_own_table, n_units, n_units // n_tasks + 1)
        for table in rest:
            total += table
        return total
