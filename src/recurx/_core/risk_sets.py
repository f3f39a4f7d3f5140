"""Who is at risk when: sums over the spells in each cell, and over the cells of each spell.

The two are each other's transpose, and every rates model is built from them. Both are a scatter or
a gather plus a prefix sum, so they cost O(spells + cells) per column.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recurx._core import cells, dense, scatter, tree
from recurx._core.grid import Grid, Knots
from recurx._core.matrices import as_rows, cross_products
from recurx._core.sparse import Matrix, SparseRows, as_dense, check_dense
from recurx._core.spell_sums import Differences, Gathered
from recurx._core.sums import add_by_group, group_sums, run_by_bounds, running_sums
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats, Ints
from recurx._errors import DataError, first_few


class RiskSums(NamedTuple):
    total: Floats
    """(cells,): the sum of the weights at risk, S0."""
    values: Floats
    """(cells, k): the weighted sums S1, or the weighted means S1/S0 (0 where nobody is at risk)."""
    by_tree: bool
    """Whether prefix sums cancelled. Pass it on to `RiskIndex.integrals` of anything over S0."""


class RiskIndex:
    """Spell i is at risk in the cells ``enter[i]:leave[i]``; event e falls in ``event_cell[e]``.

    ``event_spell`` never decreases.
    """

    def __init__(
        self, n_cells: int, enter: Ints, leave: Ints, event_spell: Ints, event_cell: Ints
    ) -> None:
        self.n_cells, self.n_spells = n_cells, len(enter)
        self.enter, self.leave = enter, leave
        self.event_spell, self.event_cell = event_spell, event_cell
        # Sums restart wherever no spell carries over: at each stratum, and in any hole. Spells that
        # enter at such a point are never subtracted, and an empty risk set sums to exactly zero.
        starts = np.ones(n_cells + 1, dtype=np.uint8)
        self._last, before = np.empty_like(leave), np.empty_like(enter)
        reach = np.zeros(n_cells, dtype=np.int64)
        late = cells.find_runs(enter, leave, reach, starts[:-1], self._last, before)
        self._before = before if late else None
        #: The cells at which they restart, and the end.
        self.runs = np.flatnonzero(starts.view(np.bool_)).astype(np.int64, copy=False)

    def sums(
        self,
        weight: Floats | None,
        values: Matrix | None = None,
        *,
        means: bool = False,
        source: Ints | None = None,
        beside: Floats | None = None,
    ) -> RiskSums:
        """Per cell, its spells' sums of ``weight`` (>= 0) and ``weight * values[source]``.

        ``beside`` is a total that these will be added to, next to which their rounding is judged.
        """
        width = 0 if values is None else 1 if values.ndim == 1 else values.shape[1]
        if isinstance(values, SparseRows):
            check_dense(self.n_cells, 3 * width)
        table = np.zeros((self.n_cells, 1 + width))
        add_by_group(table, self._last, values, weight=weight, source=source, minus=self._before)
        total = np.empty(self.n_cells)
        shrink = min(run_by_bounds(partial(scatter.sweep_back, table, means, total), self.runs))
        if beside is not None and total.max(initial=0.0) > 0:
            both = total + beside
            shrink = max(shrink, both[both != 0].min() / total.max())
        # A risk set may honestly be n times smaller than another. Well past that, a huge risk has
        # been added and taken away, and it took the small ones' digits with it.
        if shrink * max(1e5, 30.0 * self.n_spells) < 1:
            rows = None if values is None else as_dense(values)
            rows = rows if rows is None or source is None else rows[source]
            return self._tree_sums(weight, rows, means)
        return RiskSums(total, table[:, 1:], by_tree=False)

    def steps(self, weight: Floats) -> sparse.coo_array:
        """Cells by spells. Summed from the end of each run, it gives the weights at risk."""
        cell = self._last if self._before is None else np.append(self._last, self._before)
        side, spell = np.divmod(kept := np.flatnonzero(cell >= 0), self.n_spells)
        shape = self.n_cells, self.n_spells
        return sparse.coo_array((weight[spell] * (1 - 2 * side), (cell[kept], spell)), shape)

    def integrals(
        self, values: Floats, weight: Floats | None = None, *, by_tree: bool = False
    ) -> Floats:
        """Per spell, the sum of ``weight * values`` over its cells: a vector, or a matrix."""
        rows = as_rows(values)
        if by_tree:
            out = np.zeros((self.n_spells, rows.shape[1]))
            nodes = np.zeros((2 * self.n_cells, rows.shape[1]))
            nodes[self.n_cells :] = rows if weight is None else rows * weight[:, None]
            tree.sum_over_ranges(self.enter, self.leave, nodes, out)
        else:
            out = np.empty((self.n_spells, rows.shape[1]))
            table = running_sums(rows, self.runs, weight)
            run_chunks(partial(scatter.differences, self._last, self._before, table, out), len(out))
        return out if values.ndim == 2 else out[:, 0]

    def integrator(self, values: Floats, *, by_tree: bool) -> Callable[[slice], Floats]:
        """The `integrals` of a matrix, for a run of spells at a time. It overwrites ``values``."""
        if by_tree:
            return self.integrals(values, by_tree=True).__getitem__
        table = running_sums(values, self.runs, in_place=True)

        def of(spells: slice) -> Floats:
            last, before = (
                self._last[spells],
                None if self._before is None else self._before[spells],
            )
            out = np.empty((len(last), table.shape[1]))
            scatter.differences(last, before, table, out, 0, len(last))
            return out

        return of

    def integral_term(
        self, values: Floats, weight: Floats | None, loading: Floats | None, *, by_tree: bool
    ) -> Gathered | Differences:
        """``loading`` times the `integrals` of a matrix, as a term of `SpellSums`."""
        if by_tree:
            return Gathered(self.integrals(values, weight, by_tree=True), loading)
        table = running_sums(as_rows(values), self.runs, weight)
        return Differences(table, loading, self._last, self._before)

    def event_term(self, values: Floats, weight: Floats | None) -> Gathered:
        """Less ``weight`` times the row of ``values`` at each event's cell, as a term."""
        return Gathered(as_rows(values), weight, self.event_cell, self.event_spell, -1.0)

    def events_by_cell(self, weight: Floats | None) -> Floats:
        """Per cell, the sum of the events' weights."""
        return group_sums(self.event_cell, self.n_cells, weight=weight)

    def events_by_spell(self, weight: Floats | None) -> Floats:
        """Per spell, the sum of the events' weights."""
        return group_sums(self.event_spell, self.n_spells, weight=weight, ordered=True)

    def _tree_sums(self, weight: Floats | None, values: Floats | None, means: bool) -> RiskSums:
        rows = np.ones((self.n_spells, 1))
        if values is not None:
            rows = np.ascontiguousarray(np.column_stack([rows, values]))
        if weight is not None:
            rows *= weight[:, None]
        nodes = np.zeros((2 * self.n_cells, rows.shape[1]))
        tree.add_to_ranges(self.enter, self.leave, rows, nodes)
        total, sums = nodes[self.n_cells :, 0].copy(), nodes[self.n_cells :, 1:]
        return RiskSums(total, sums * ratio(1.0, total)[:, None] if means else sums, by_tree=True)


def ratio(numerator: Floats | float, total: Floats) -> Floats:
    """``numerator / total``, and 0 where nobody is at risk."""
    if total.ndim > 1 or len(total) <= CHUNK:
        return np.divide(numerator, total, out=np.zeros_like(total), where=total > 0)
    out, above = np.empty(len(total)), np.broadcast_to(np.asarray(numerator, float), total.shape)
    run_chunks(partial(dense.ratio, above, total, out), len(out))
    return out


def risk_set_information(
    x: Matrix,
    expected: Floats,
    at_risk: RiskSums,
    events: Floats,
    residual: Floats | None = None,
    squares: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Breslow's information, its diagonal before the means are taken off, and ``x' residual``.

    ``expected`` is each spell's expected events, so that the sum of S2/S0 dN is one product.
    ``squares`` is a faster way from ``events`` to the sum of E E' dN.
    """
    information, score = cross_products(x, expected, residual)
    size = information.diagonal().copy()
    information -= squares(events) if squares else cross_products(at_risk.values, events)[0]
    return information, size, score


class Timeline(NamedTuple):
    """Spells and their events on one time scale, before they are indexed into a grid."""

    start: Floats
    stop: Floats
    event_spell: Ints
    event_time: Floats
    stratum: Ints | None = None
    n_strata: int = 1
    slack: float = 0.0
    """The rounding error of times that were found by subtraction, such as gap times."""

    def grid(self, *, changes: bool, events: bool, also: Knots | None = None) -> Grid:
        """Of the starts and stops, the event times, or both; and of ``also``."""
        times, strata = [self.start, self.stop] * changes, [self.stratum] * 2 * changes
        if events:
            times, strata = [*times, self.event_time], [*strata, self._event_stratum()]
        if also is not None:
            times, strata = [*times, also.time], [*strata, also.stratum]
        return Grid(times, strata, self.n_strata, self.slack)

    def at_event_times(self) -> tuple[Grid, RiskIndex]:
        """Index into a grid with one cell per distinct event time."""
        grid = self.grid(changes=False, events=True)
        return grid, self.in_grid(grid)

    def in_grid(self, grid: Grid) -> RiskIndex:
        """Index into a grid that holds the event times, or else the starts and stops."""
        enter, leave = grid.after(self.start, self.stratum), grid.after(self.stop, self.stratum)
        return self._risk_sets(grid, enter, leave, self._event_stratum())

    def between_changes(
        self, *, split_at_events: bool = False, also: Knots | None = None
    ) -> tuple[Grid, RiskIndex]:
        """Index into a grid of all starts and stops, and if asked the event times and ``also``.

        Cell g is the interval ``(times[g - 1], times[g]]``, over which the risk set is constant.
        Nobody is at risk in a stratum's first cell. The events need no sorting.
        """
        grid = self.grid(changes=True, events=split_at_events, also=also)
        enter, leave = (grid.at_or_after(edge, self.stratum) for edge in (self.start, self.stop))
        enter += 1
        leave += 1
        return grid, self._risk_sets(grid, enter, leave, self._event_stratum())

    def span(self) -> tuple[Floats, Floats]:
        """Per stratum, the first start and the last stop."""
        if self.stratum is None:
            return self.start.min(keepdims=True), self.stop.max(keepdims=True)
        first, last = np.full(self.n_strata, np.inf), np.full(self.n_strata, -np.inf)
        np.minimum.at(first, self.stratum, self.start)
        np.maximum.at(last, self.stratum, self.stop)
        return first, last

    def covered(self) -> tuple[Floats, Floats, Ints]:
        """The start, stop and stratum of each stretch of time in which someone is at risk."""
        grid, sets = self.between_changes()
        edges = np.diff((sets.sums(None).total > 0).view(np.int8), append=0)
        begin, end = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
        return grid.times[begin], grid.times[end], grid.stratum[begin]

    def _event_stratum(self) -> Ints | None:
        return None if self.stratum is None else self.stratum[self.event_spell]

    def _risk_sets(self, grid: Grid, enter: Ints, leave: Ints, stratum: Ints | None) -> RiskIndex:
        event_cell = grid.at_or_after(self.event_time, stratum)
        if grid.merged or self.slack:
            early = self.event_time[event_cell < enter[self.event_spell]]
            if len(early):
                raise DataError(
                    "Some events are within rounding error of the start of their interval, at "
                    f"times {first_few(early)}. Round the times to the precision they really have."
                )
        return RiskIndex(len(grid), enter, leave, self.event_spell, event_cell)
