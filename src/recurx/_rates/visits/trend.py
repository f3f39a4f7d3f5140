"""How far a covariate's drift within the windows moves the coefficients.

Let f(t) be the covariates' mean at time t. A window that cannot follow it adds to U

    sum over events of (f - m[f])  -  sum over nodes of cov(f, theta'f) (Y dt or dN),

with m and cov taken over the window's visits. The first term makes an effect out of none, and the
second shrinks a real one. f is a cubic spline, fitted twice: to the visits, which is precise, and
to the events too, which shows what happens between the dates of a schedule.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.matrices import cross_products
from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._data.sample import Sample
from recurx._rates.rate import Rate
from recurx._rates.two_part.averages import Average, CovariateBlock, MeansLayout, strata_of
from recurx._rates.two_part.parts import is_linear, rate_parts

_BINS, _MOST_KNOTS, _ROWS_A_KNOT = 2048, 48, 40


class Bias(NamedTuple):
    """The drift's part of U."""

    total: Floats
    """(p,)"""
    by_cluster: Floats
    """(clusters, p): its influence, or no rows where that was not asked for."""


@dataclass(frozen=True)
class _Seen:
    """Values at visits, or at events. Each stratum has a level of its own."""

    time: Floats
    slot: Ints
    """Per row, its bin of time."""
    weight: Floats | None
    values: Floats
    spell: Ints
    sample: Sample

    @cached_property
    def sums(self) -> tuple[Floats, Floats, Any, Floats]:
        """By stratum, one over the weight and the mean; its weight by bin; by bin, what is left."""
        from scipy.sparse import coo_array

        n, slot, weight = len(self.sample.strata), self.slot, self.weight
        stratum = strata_of(self.sample, self.spell)
        if n * _BINS < len(slot):
            cell = slot if n == 1 else stratum * _BINS + slot
            table: Any = group_sums(cell, n * _BINS, weight=weight).reshape(n, _BINS)
        else:
            mass = np.ones(len(slot)) if weight is None else weight
            table = coo_array((mass, (stratum, slot)), shape=(n, _BINS))
        inverse = ratio(1.0, table.sum(axis=1))[:, None]
        mean = group_sums(stratum, n, self.values, weight=weight) * inverse
        left = group_sums(slot, _BINS, self.values, weight=weight) - table.T @ mean
        return inverse, mean, table, left


def _bins(times: list[Floats]) -> tuple[list[Ints], Floats]:
    """Each time's bin, and the mean of each bin's times."""
    first = min(each.min() for each in times)
    scale = (_BINS - 1) / ((max(each.max() for each in times) - first) or 1.0)
    slots, total, count = [], np.zeros(_BINS), np.zeros(_BINS)
    for each in times:
        slots.append(slot := ((elapsed := each - first) * scale).astype(np.int64))
        total += group_sums(slot, _BINS, elapsed)
        count += group_sums(slot, _BINS)
    return slots, ratio(total, count) + first


def drift_biases(
    layout: MeansLayout,
    blocks: list[CovariateBlock],
    rate: Rate,
    theta: Floats,
    times: list[Floats],
    measured: list[tuple[Bools, Floats]],
    bandwidth: float,
    *,
    influence: bool,
) -> list[Bias]:
    """The bias by the visits' spline, and by the one that uses the events too.

    ``times`` are those of each block's visits. ``measured`` pairs some of the design's columns
    with the times at which the events' values of them were taken.
    """
    nodes, _, at_events = layout
    assert at_events is not None
    sample, owner, p = nodes.sample, nodes.sets.event_spell, len(theta)
    linear = is_linear(rate, at_events.offset)
    event_d = at_events.x if linear else rate_parts(rate, at_events, theta).d
    spacing = min(bandwidth, float(sample.timeline.stop.max() - sample.timeline.start.min()) / 8)
    biases = [Bias(np.zeros(p), np.zeros((influence * len(sample.clusters), p))) for _ in range(2)]
    additive = np.arange(p) < rate.n_additive
    for block, visit_time in zip(blocks, times, strict=True):
        average, masses = block.average, (nodes.exposure, nodes.events)
        assert average.spell is not None
        d = block.rows.x if linear else rate_parts(rate, block.rows, theta).d
        for wanted, event_time in measured:
            if not len(own := np.flatnonzero(block.own & wanted[block.columns])):
                continue
            columns = block.columns[own]
            (slot, event_slot), middle = _bins([visit_time, event_time])
            at_visits, seen = _some(d, own), _some(event_d, columns)
            visits = _Seen(visit_time, slot, average.weight, at_visits, average.spell, sample)
            events = _Seen(event_time, event_slot, sample.event_weight, seen, owner, sample)
            spread = [group_sums(slot, _BINS, average.spread(mass)) for mass in masses]
            balance = group_sums(event_slot, _BINS, weight=events.weight) - spread[1]
            for bias, fitted in zip(biases, ([visits], [visits, events]), strict=True):
                if len(knots := _knots(fitted[-1].time, spacing / len(fitted))) < 2:
                    continue
                trend, by_cluster = _spline(fitted, _basis(knots, middle), balance, influence)
                bias.by_cluster[:, columns] += by_cluster
                bias.total[columns] += balance @ trend
                for part, *mass in zip((additive, ~additive), masses, spread, strict=True):
                    if (slopes := (theta * part)[columns]).any():
                        bias.total[columns] -= _within_windows(average, trend, slot, slopes, *mass)
    return biases


def _some(x: Floats, columns: Ints) -> Floats:
    """A view, where the columns are side by side."""
    return x[:, columns[0] : columns[-1] + 1] if (np.diff(columns) == 1).all() else x[:, columns]


def _within_windows(
    average: Average, trend: Floats, slot: Ints, slopes: Floats, mass: Floats, spread: Floats
) -> Floats:
    """The sum over nodes of ``mass`` times cov(f, slopes'f). ``spread`` is its share by bin."""
    mean = average.means(trend.take(slot, axis=0))
    return slopes @ (cross_products(trend, spread)[0] - cross_products(mean, mass)[0])


def _spline(
    fitted: list[_Seen], basis: Floats, balance: Floats, influence: bool
) -> tuple[Floats, Floats | float]:
    """f in every bin, and if asked each cluster's influence on ``balance @ f``.

    The events have levels apart from the visits', since the effect shifts them.
    """
    n_knots = basis.shape[1]
    inverses, means, tables, lefts = zip(*(s.sums for s in fitted), strict=True)
    totals = [table @ basis for table in tables]
    centres = [total * inverse for total, inverse in zip(totals, inverses, strict=True)]
    gram = (basis.T * sum(table.sum(axis=0) for table in tables)) @ basis
    # The spline's constant belongs to the levels, so it is given a stiffness that holds it at 0.
    gram += gram.trace() * (1 / n_knots**2 + 1e-10 * np.eye(n_knots))
    gram -= np.vstack(totals).T @ np.vstack(centres)
    coefficients = np.linalg.solve(gram, basis.T @ sum(lefts))
    trend, by_cluster = basis @ coefficients, []
    lever = np.linalg.solve(gram, basis.T @ balance)
    for seen, mean, centre in zip(fitted, means, centres, strict=True) if influence else ():
        sample, slot, stratum = seen.sample, seen.slot, strata_of(seen.sample, seen.spell)
        residual = seen.values - trend[slot] - (mean - centre @ coefficients)[stratum]
        pull = (basis @ lever)[slot] - (centre @ lever)[stratum]
        pull *= 1.0 if seen.weight is None else seen.weight
        cluster = sample.cluster[seen.spell]
        by_cluster.append(group_sums(cluster, len(sample.clusters), residual, weight=pull))
    return trend, sum(by_cluster)


def _knots(time: Floats, spacing: float) -> Floats:
    """Quantiles at least ``spacing`` apart, so that each date of a schedule gets one."""
    n_knots = min(_MOST_KNOTS, len(time) // _ROWS_A_KNOT + 2)
    ranks = np.rint((len(time) - 1) * np.linspace(0, 1, n_knots)).astype(np.int64)
    knots: list[float] = []
    for each in (np.sort(time) if (time[1:] < time[:-1]).any() else time)[ranks]:
        if not knots or each - knots[-1] >= spacing:
            knots.append(each)
    return np.array(knots)


def _basis(knots: Floats, time: Floats) -> Floats:
    """Cubic splines that are 1 at one knot and 0 at the others, and straight beyond the ends."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, np.eye(len(knots))), time.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (time - inside)[:, None])
