"""The estimating function of a form in the lag alone, on times that are whole units.

Its nodes are the lags themselves, so the sums are exact and need no polynomials.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recurx._core import lags
from recurx._core.double_sums import Events
from recurx._core.lag_sums import RowEnds, lag_totals, mass_by_lag
from recurx._core.sums import add_by_group, group_sums
from recurx._core.threads import run, run_chunks
from recurx._core.types import Floats, Ints
from recurx._data.ordering import group_offsets
from recurx._data.queries import check_size
from recurx._derived.ratio.forms import Form, crossed
from recurx._derived.ratio.integrals import Integrals
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.nodes import NodeSums
from recurx._derived.ratio.pairs import Group, Pairs
from recurx._derived.ratio.tiles import Tiling, TimePairs

#: The sweeps over tiles cost as much for a rectangle as so many points of the lattice do.
POINTS_A_RECTANGLE = 500
#: Setting up a pass over the lattice costs as much as so many points.
_SET_UP = 20_000


class Ruler(NamedTuple):
    """Point k of both axes is at the time ``origin + k * unit``."""

    origin: float
    unit: float
    size: int

    @classmethod
    def of(cls, pairs: Pairs) -> "Ruler | None":
        """None unless all masses are whole units apart, and the lattice is the cheaper way."""
        first, second = pairs.lattices
        if first is None or second is None:
            return None
        unit, (s0, s1, t0, t1) = min(first.unit, second.unit), pairs.box
        anchor = first.points[len(first.points) // 2]
        origin = anchor + unit * np.floor((min(s0, t0) - anchor) / unit)
        size = int((max(s1, t1) - origin) / unit) + 2
        passes = len(pairs.groups) * pairs.n_patterns
        s, t = (events.span[:, 1] - events.span[:, 0] for events in pairs.events)
        if passes * (size**2 + _SET_UP) + 4 * int(s @ t) > POINTS_A_RECTANGLE * len(s):
            return None
        for margin in pairs.margins:
            massive = margin.jump != 0 if margin.width is None else margin.width != 0
            massive[margin.sets.event_cell] = True
            steps = (margin.grid.times[massive] - origin) / unit
            miss = np.abs(steps - np.rint(steps)).max() * unit
            if margin.drift is not None or miss > pairs.slack / 4:
                return None
        return cls(float(origin), unit, size)

    def at_or_after(self, times: Floats) -> Ints:
        return np.ceil((times - self.origin) / self.unit - 1e-6).astype(np.int64)


class _Stratum(NamedTuple):
    """A stratum's cells on the lattice."""

    cells: slice
    point: Ints
    """Per cell, and for their end, the first point that is not earlier."""
    masses: list[Floats]
    """Per point, one for each loading."""


class _Batch(NamedTuple):
    """The rectangles of one group that have one pattern."""

    group: Group
    rows: Ints | slice
    pattern: int
    sides: list[_Stratum]
    ends: RowEnds


@dataclass
class LagTable:
    """Both measures at every lag, for each pattern."""

    pairs: Pairs
    ruler: Ruler

    @cached_property
    def measures(self) -> tuple[Floats, Floats]:
        """The observed and the expected pairs, (lags, patterns) each."""
        pairs, shape = self.pairs, (2 * self.ruler.size - 1, self.pairs.n_patterns)
        observed, expected = np.zeros((*shape, 1)), np.zeros(shape)
        own = *self._events, pairs.pattern, pairs.weight
        lags.own_pairs(*own, observed, None, 0, len(pairs.weight))
        tasks = list(self._passes())
        found = run(lambda task: mass_by_lag(*task[2]), tasks)
        for (batch, _, _), mass in zip(tasks, found, strict=True):
            expected[:, batch.pattern] += mass
        return observed[:, :, 0], expected

    def scores(self, observed: Floats, expected: Floats) -> Floats:
        """`Integrals.scores`, for functions that are given as (lags, patterns, q)."""
        pairs, q = self.pairs, observed.shape[2]
        own = np.zeros((len(pairs.weight), q))
        given = *self._events, pairs.pattern, pairs.weight, observed, own
        run_chunks(partial(lags.own_pairs, *given), len(own))
        scores = group_sums(pairs.cluster, len(pairs.clusters), own, weight=pairs.weight)
        del own
        gradients = [Gradient(each, slice(0, len(each.grid)), q) for each in pairs.margins]
        for batch, parts, arrays in self._passes():
            found = run(partial(lag_totals, *arrays), list(expected[:, batch.pattern].T))
            integral, *by_mass = (np.column_stack(each) for each in zip(*found, strict=True))
            cluster = batch.group.cluster[batch.rows]
            add_by_group(scores, cluster, integral, weight=arrays[1], sign=-1.0)
            through = run(partial(pairs.by_beta, batch.group, batch.rows, parts, integral), [0, 1])
            for j, (side, gradient) in enumerate(zip(batch.sides, gradients, strict=True)):
                gradient.beta += through[j]
                if parts[j] == 0:  # the masses of dt are not estimated
                    gradient.jump[side.cells] += by_mass[j].take(side.point[:-1], axis=0)
        return pairs.less_first_stage(scores, gradients)

    def _passes(
        self,
    ) -> Iterator[tuple[_Batch, tuple[int, int], tuple[RowEnds, Floats, Floats, Floats]]]:
        """Each batch with each two loadings, and what the kernels need of them."""
        for batch in self._batches:
            for (j, k), weight in self.pairs.products(batch.group):
                masses = batch.sides[0].masses[j], batch.sides[1].masses[k]
                yield batch, (j, k), (batch.ends, weight[batch.rows], *masses)

    @cached_property
    def _events(self) -> tuple[Events, Events]:
        """With times whose difference is the lag's place."""
        (s, t), point = self.pairs.events, self.ruler.at_or_after
        first, second = point(s.time) - (self.ruler.size - 1), point(t.time)
        return s._replace(time=first.astype(np.float64)), t._replace(time=second.astype(np.float64))

    @cached_property
    def _batches(self) -> list[_Batch]:
        batches, n_patterns = [], self.pairs.n_patterns
        for group in self.pairs.groups:
            sides = [self._side(j, group.strata[j]) for j in (0, 1)]
            s, t = (
                [side.point.take(each - side.cells.start, mode="clip") for each in cells]
                for side, cells in zip(sides, group.cells, strict=True)
            )
            by_pattern: list[Ints | slice] = [slice(None)]
            if n_patterns > 1:
                order = np.argsort(group.pattern, kind="stable")
                bounds = group_offsets(group.pattern[order], n_patterns)
                by_pattern = [order[begin:end] for begin, end in pairwise(bounds)]
            for pattern, rows in enumerate(by_pattern):
                ends = RowEnds.of([e[rows] for e in s], [e[rows] for e in t], self.ruler.size)
                if len(ends.who):
                    batches.append(_Batch(group, rows, pattern, sides, ends))
        return batches

    def _side(self, side: int, stratum: int) -> _Stratum:
        margin, size = self.pairs.margins[side], self.ruler.size
        low, high = self.pairs.plane[2 * side : 2 * side + 2]
        cells = margin.cells_between(low, high, stratum)
        point = self.ruler.at_or_after(margin.grid.times[cells])
        measures = [each[cells] for each in (margin.jump, margin.width) if each is not None]
        masses = [group_sums(point, size, weight=each) for each in measures]
        return _Stratum(cells, np.append(point, size), masses)


@dataclass(kw_only=True)
class LagSums(NodeSums):
    table: LagTable
    used: Ints
    """The table's lags that the tiles cover."""

    @classmethod
    def of(cls, integrals: Integrals, tiling: Tiling, form: Form, table: LagTable) -> "LagSums":
        """The tiles must make up whole bands of lags."""
        pairs, (_, unit, size) = integrals.pairs, table.ruler
        difference, covered = unit * np.arange(1.0 - size, size), np.zeros(2 * size - 1, np.bool_)
        for tile in tiling.tiles:
            band = max(tile.d0, tile.t0 - tile.s1), min(tile.d1, tile.t1 - tile.s0)
            covered[slice(*difference.searchsorted(band, "right"))] = True
        for at in tiling.exact["lag"]:
            difference[np.abs(difference - at) < pairs.slack] = at
        used = np.flatnonzero(covered)
        check_size(len(covered) * pairs.n_patterns * (3 + len(form.names)), "The form, by lag,")
        nodes = TimePairs.of(np.zeros(len(used)), difference[used])
        rho = crossed(form, nodes, pairs.patterns, pairs.n_patterns)
        return cls(integrals, tiling, [], rho, table=table, used=used)

    @cached_property
    def measures(self) -> tuple[Floats, Floats]:
        observed, expected = self.table.measures
        return observed[self.used].ravel(), expected[self.used].ravel()

    def over(self, tiling: Tiling, form: Form) -> "LagSums":
        return self.of(self.integrals, tiling, form, self.table)

    def reweighted(self, integrals: Integrals) -> "LagSums":
        table = LagTable(integrals.pairs, self.table.ruler)
        return LagSums(integrals, self.tiling, [], self.rho, table=table, used=self.used)

    def scores(self, theta: Floats) -> Floats:
        rho, gradient = self.rho(theta)
        tables = np.zeros((2, *self.table.measures[0].shape, len(theta)))
        for table, values in zip(tables, (gradient, gradient * rho[:, None]), strict=True):
            table[self.used] = values.reshape(len(self.used), -1, len(theta))
        return self.table.scores(*tables)


def sums_on(integrals: Integrals, tiling: Tiling, form: Form) -> NodeSums:
    """U over the whole plane, in the cheaper way."""
    if tiling.lag_only and (ruler := Ruler.of(integrals.pairs)):
        return LagSums.of(integrals, tiling, form, LagTable(integrals.pairs, ruler))
    return NodeSums.on(integrals, tiling, form)
