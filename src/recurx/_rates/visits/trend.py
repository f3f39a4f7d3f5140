"""How far a covariate's drift within the windows moves the coefficients.

Let f(t) be the covariates' mean at time t. A window that cannot follow it adds to U

    sum over events of (f - m[f])  -  sum over nodes of cov(f, theta'f) (Y dt or dN),

with m and cov taken over the window's visits. The first term makes an effect out of none, and the
second shrinks a real one. f is a cubic spline, fitted twice: to the visits, which is precise, and
to the events too, which shows what happens between the dates of a schedule.
"""

from typing import NamedTuple

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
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


class _Seen(NamedTuple):
    """Values at visits, and then at events."""

    time: Floats
    weight: Floats
    values: Floats
    balance: Floats
    """An event's weight, or minus a visit's share in the means at all events."""
    slot: Ints
    """Its bin of time."""
    middle: Floats
    """Per bin, the mean of its times."""

    @classmethod
    def of(cls, time: Floats, weight: Floats, values: Floats, balance: Floats) -> "_Seen":
        elapsed = time - (first := time.min())
        slot = (elapsed * ((_BINS - 1) / (elapsed.max() or 1.0))).astype(np.int64)
        middle = ratio(group_sums(slot, _BINS, elapsed), group_sums(slot, _BINS)) + first
        return cls(time, weight, values, balance, slot, middle)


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
    event_weight = np.ones(len(owner)) if sample.event_weight is None else sample.event_weight
    linear = is_linear(rate, at_events.offset)
    event_d = at_events.x if linear else rate_parts(rate, at_events, theta).d
    spacing = min(bandwidth, float(sample.timeline.stop.max() - sample.timeline.start.min()) / 8)
    biases = [Bias(np.zeros(p), np.zeros((influence * len(sample.clusters), p))) for _ in range(2)]
    additive = np.arange(p) < rate.n_additive
    for block, visit_time in zip(blocks, times, strict=True):
        average, n = block.average, len(visit_time)
        assert average.spell is not None
        d = block.rows.x if linear else rate_parts(rate, block.rows, theta).d
        spell = np.append(average.spell, owner)
        weight = np.append(np.ones(n) if average.weight is None else average.weight, event_weight)
        masses = nodes.exposure, nodes.events
        spread = average.spread(np.column_stack(masses)).T
        balance = np.append(-spread[1], event_weight)
        stratum = strata_of(sample, spell)
        for wanted, event_time in measured:
            if not len(own := np.flatnonzero(block.own & wanted[block.columns])):
                continue
            columns = block.columns[own]
            values = np.vstack([d[:, own], event_d[:, columns]])
            seen = _Seen.of(np.append(visit_time, event_time), weight, values, balance)
            for bias, with_events in zip(biases, (False, True), strict=True):
                apart = spacing / (1 + with_events)
                trend, by_row = _spline(seen, stratum, n, with_events, apart, influence)
                if by_row is not None:
                    cluster = sample.cluster[spell[: len(by_row)]]
                    bias.by_cluster[:, columns] += group_sums(cluster, len(sample.clusters), by_row)
                bias.total[columns] += balance @ trend
                for part, *mass in zip((additive, ~additive), masses, spread, strict=True):
                    if (slopes := (theta * part)[columns]).any():
                        bias.total[columns] -= _within_windows(average, trend[:n], slopes, *mass)
    return biases


def _within_windows(
    average: Average, trend: Floats, slopes: Floats, mass: Floats, spread: Floats
) -> Floats:
    """The sum over nodes of ``mass`` times cov(f, slopes'f). ``spread`` is its share by visit."""
    mean = average.means(trend)
    return (spread * (trend @ slopes)) @ trend - (mass * (mean @ slopes)) @ mean


def _spline(
    seen: _Seen, stratum: Ints, n_visits: int, with_events: bool, spacing: float, influence: bool
) -> tuple[Floats, Floats | None]:
    """f at every row, and if asked each fitted row's influence on ``balance @ f``.

    Each stratum has a level of its own, and another for its events, which the effect shifts.
    """
    from scipy.sparse import coo_array

    used = slice(None if with_events else n_visits)
    weight, values = seen.weight[used], seen.values[used]
    knots = _knots(seen.time[n_visits:] if with_events else seen.time[:n_visits], spacing)
    if len(knots) < 2:
        return np.zeros(seen.values.shape), None
    slot, basis = seen.slot, _basis(knots, seen.middle)
    level = 2 * stratum[used]
    level[n_visits:] += 1
    n_levels, own = int(level.max()) + 1, slot[used]
    inverse = ratio(1.0, group_sums(level, n_levels, weight))[:, None]
    table = coo_array((weight, (level, own)), shape=(n_levels, _BINS))
    totals = (table.toarray() if n_levels * _BINS < len(own) else table) @ basis
    centre = totals * inverse
    gram = basis.T @ (basis * np.bincount(own, weight, _BINS)[:, None])
    # The spline's constant belongs to the levels, so it is given a stiffness that holds it at 0.
    gram += gram.trace() * (1 / len(knots) ** 2 + 1e-10 * np.eye(len(knots))) - totals.T @ centre
    values = values - (group_sums(level, n_levels, values, weight=weight) * inverse)[level]
    coefficients = np.linalg.solve(gram, basis.T @ group_sums(own, _BINS, values, weight=weight))
    trend = (basis @ coefficients).take(slot, axis=0)
    if not influence:
        return trend, None
    lever = np.linalg.solve(gram, basis.T @ np.bincount(slot, seen.balance, _BINS))
    values -= trend[used] - (centre @ coefficients).take(level, axis=0)
    return trend, values * (weight * ((basis @ lever)[own] - (centre @ lever)[level]))[:, None]


def _knots(time: Floats, spacing: float) -> Floats:
    """Quantiles at least ``spacing`` apart, so that each date of a schedule gets one."""
    n_knots = min(_MOST_KNOTS, len(time) // _ROWS_A_KNOT + 2)
    knots: list[float] = []
    for each in np.quantile(time, np.linspace(0, 1, n_knots), method="nearest"):
        if not knots or each - knots[-1] >= spacing:
            knots.append(each)
    return np.array(knots)


def _basis(knots: Floats, time: Floats) -> Floats:
    """Cubic splines that are 1 at one knot and 0 at the others, and straight beyond the ends."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, np.eye(len(knots))), time.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (time - inside)[:, None])
