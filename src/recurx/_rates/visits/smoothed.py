"""Kernel-smoothed means: Lyu's (2018) equations 3.5 and 4.8, and section 3.3."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from recurx._core.grid import Knots
from recurx._core.smoothing import GroupedTimes, Pieces, multiply_polynomials, window_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import group_offsets, search_groups
from recurx._data.queries import check_size
from recurx._data.sample import Sample
from recurx._rates.two_part.averages import (
    Average,
    CovariateBlock,
    DesignRows,
    MeansLayout,
    Nodes,
    Pooled,
)
from recurx._rates.visits.bandwidth import Span, smallest_bandwidth
from recurx._rates.visits.imputed import Polynomial
from recurx._rates.visits.quadrature import make_nodes
from recurx._rates.visits.rate import VisitRate
from recurx._rates.visits.records import ranges
from recurx._rates.visits.schedules import KnownColumns, Schedule

#: A piece of an integral spans at most this share of the bandwidth, and of the window's mass.
_FINENESS = 0.05
#: Kinks are merged until they hold this share of a window. The error is about its square.
_KINK_SHARE = 1e-3


class Windowed(Average):
    """The kernel-weighted mean over the visits within a bandwidth."""

    def __init__(
        self, nodes: Nodes, schedule: Schedule, at: GroupedTimes, bandwidth: float, power: int
    ):
        super().__init__(nodes, schedule.spell, schedule.fitted)
        self._visits, self._at, self._kernel = schedule.times, at, (bandwidth, power)

    def _gather(self, values: Floats) -> Floats:
        return window_sums(self._visits, values, self._at, *self._kernel)

    def _spread(self, values: Floats, by_tree: bool) -> Floats:
        return window_sums(self._at, values, self._visits, *self._kernel)


@dataclass(frozen=True)
class _OfPairs:
    """One side's factor in the weights of pairs of visits."""

    rate: VisitRate
    visit: Ints
    share: Floats
    """1/2 where the pair is one visit, which is weighted once."""

    @property
    def log_weight(self) -> Floats:
        return self.rate.log_weight[self.visit] * self.share

    @property
    def slope(self) -> Floats:
        return self.rate.slope[self.visit] * self.share[:, None]

    @property
    def influence(self) -> Floats:
        return self.rate.influence


@dataclass(frozen=True)
class Smoothed:
    schedules: list[Schedule]
    known: KnownColumns
    at_events: DesignRows
    span: Span
    bandwidth: float
    power: int

    def lay_out(self, sample: Sample, curve_times: Knots | None = None) -> MeansLayout:
        every = np.arange(len(sample.strata), dtype=np.int64)
        knots = [Knots(limit, every) for limit in self.span.limits(self.bandwidth)]
        for schedule in self.schedules:
            knots += [self._kinks(sample, schedule, side) for side in (-1, 1)]
        n_parts = partial(self._n_parts, sample) if self.power else None
        nodes = make_nodes(sample, knots, curve_times, n_parts)
        grid = nodes.grid
        at = GroupedTimes(self.span.clamp(grid.times, grid.stratum, self.bandwidth), grid.bounds)
        blocks = [
            schedule.block(Windowed(nodes, schedule, at, self.bandwidth, self.power))
            for schedule in self.schedules
        ]
        blocks += [self._cross(nodes, at, *pair) for pair in combinations(self.schedules, 2)]
        return MeansLayout(nodes, blocks + self.known.blocks(nodes), self.at_events)

    def for_resample(self, sample: Sample) -> "Smoothed":
        """A resample that has lost some window's visits gets the bandwidth that it needs."""
        need = smallest_bandwidth(sample, self.schedules, self.span, self.bandwidth)
        width = self.bandwidth if need.bandwidth <= self.bandwidth else need.with_room(self.span)
        schedules = [each.for_resample(sample) for each in self.schedules]
        return replace(self, schedules=schedules, bandwidth=width)

    def _kinks(self, sample: Sample, schedule: Schedule, side: int) -> Knots:
        """The times at which visits enter or leave the window."""
        time, h = schedule.times.time + side * self.bandwidth, self.bandwidth
        if not self.power or len(self.schedules) > 1 or len(time) * _KINK_SHARE < 4:
            return Knots(time, schedule.stratum)
        weight, at = schedule.weight(sample.weight), GroupedTimes(time, schedule.times.bounds)
        mass = window_sums(schedule.times, weight[:, None], at, h, 0)[:, 0]
        share = np.divide(weight, mass * _KINK_SHARE + 1e-300, out=mass)
        steps = np.minimum(share, 1.001, out=share).cumsum().astype(np.int64)
        kept = np.flatnonzero(np.diff(steps, prepend=0))
        return Knots(time[kept], schedule.stratum[kept])

    def _n_parts(self, sample: Sample, left: Floats, right: Floats, stratum: Ints) -> Floats:
        """A smoothed mean is a ratio, which bends where its denominator changes fast."""
        h, stratum = self.bandwidth, stratum.repeat(2)
        ends = self.span.clamp(np.column_stack([left, right]).ravel(), stratum, h)
        at = GroupedTimes(ends, group_offsets(stratum, len(sample.strata)))
        change = np.zeros(len(left))
        for schedule in self.schedules:
            weight = schedule.weight(sample.weight)[:, None]
            mass = window_sums(schedule.times, weight, at, h, self.power)
            change += np.abs(np.log(mass[1::2, 0] / mass[::2, 0]))
        return np.maximum(change, (ends[1::2] - ends[::2]) / h) / _FINENESS

    def _cross(
        self, nodes: Nodes, at: GroupedTimes, one: Schedule, other: Schedule
    ) -> CovariateBlock:
        """The bivariate kernel of section 3.3.3, over a subject's pairs of visits."""
        h = self.bandwidth
        low, high = (one.partners(other, shift) for shift in (-2 * h, 2 * h))
        columns = np.append(one.columns[: one.n_own], other.columns[: other.n_own])
        check_size(int((high - low).sum()) * (4 * self.power + 8 + len(columns)), "The visit pairs")
        first, second = ranges(low, high)
        first, second = one.by_subject.place[first], other.by_subject.place[second]
        u, w, stratum = one.times.time[first], other.times.time[second], one.stratum[first]

        def expand(origin: Floats) -> Floats:
            out = np.ones((len(origin), 1))
            for visit in (u, w) * self.power:
                x = (origin - visit) / h
                kernel = np.column_stack([1 - x * x, -2 * x / h, np.full(len(x), -1 / h**2)])
                out = multiply_polynomials(out, kernel)
            return out

        reach = h * (1 + 1e-10 * (self.power == 0))
        enter = search_groups(at.bounds, at.time, stratum, np.maximum(u, w) - reach)
        leave = search_groups(at.bounds, at.time, stratum, np.minimum(u, w) + reach)
        share = np.where(u == w, 0.5, 1.0)
        sides = (one.rate, first), (other.rate, second)
        fitted = [_OfPairs(rate, visit, share) for rate, visit in sides if rate is not None]
        average = Polynomial(nodes, one.spell[first], Pieces(at.time, enter, leave, expand), fitted)
        x = np.hstack([one.rows.x[first, : one.n_own], other.rows.x[second, : other.n_own]])
        side = np.arange(len(columns)) < one.n_own
        return CovariateBlock(
            average, DesignRows(x), columns, np.zeros_like(side), side[:, None] != side
        )


@dataclass(frozen=True)
class Stationary:
    """The mean over all regular visits, which gives the closed form of section 3.3.1."""

    schedule: Schedule
    known: KnownColumns
    at_events: DesignRows

    @property
    def schedules(self) -> list[Schedule]:
        return [self.schedule]

    def lay_out(self, sample: Sample, curve_times: Knots | None = None) -> MeansLayout:
        nodes, visits = make_nodes(sample, [], curve_times), self.schedule
        block = visits.block(Pooled(nodes, visits.spell, visits.stratum, visits.fitted))
        return MeansLayout(nodes, [block, *self.known.blocks(nodes)], self.at_events)

    def for_resample(self, sample: Sample) -> "Stationary":
        return replace(self, schedule=self.schedule.for_resample(sample))
