"""Aalen's model, E dN(t) = dB0(t) + x'dB(t): a least-squares fit at each event time."""

from itertools import combinations_with_replacement

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.sparse import as_dense
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.queries import check_size
from recurx._data.sample import Sample, warn_of_lone_strata
from recurx._errors import DataError
from recurx._rates.time_varying.curves import cluster_strata, until

#: A covariance matrix of those at risk, in units of the whole sample's, is singular below this.
_SINGULAR = 1e-9


def cumulative_coefficients(sample: Sample, design: Design, times: Floats) -> tuple[Floats, Floats]:
    """B and its robust variance, by term, stratum and time.

    B stands still at the times when the covariates of those at risk are collinear.
    """
    (grid, sets), p = sample.index("events"), len(design.names)
    if not p:
        raise DataError("The formula has no term, so there are no cumulative coefficients.")
    check_size(4 * len(grid) * (p + 1) ** 2, "Aalen's model, with a matrix for each event time,")
    check_size(6 * p * grid.n_strata * len(times), "The table")
    x = as_dense(design.matrix)
    x = (x - x.mean(axis=0)) / (unit := x.std(axis=0))
    weight = np.ones(len(x)) if sample.weight is None else sample.weight
    total, mean, by_tree = sets.sums(weight, x, means=True)
    cov = np.stack([sets.sums(weight, x * c[:, None], means=True).values for c in x.T], axis=1)
    cov -= mean[:, :, None] * mean[:, None]
    solvable = np.linalg.eigvalsh(cov)[:, 0] > _SINGULAR
    if not np.bincount(grid.stratum, solvable, grid.n_strata)[np.diff(grid.bounds) > 0].all():
        raise DataError(
            "Aalen's model is fitted in each stratum and event type apart, and in one of them the "
            "terms are constant or collinear at every event time."
        )
    inverse = np.zeros_like(cov)
    inverse[solvable] = np.linalg.inv(cov[solvable]) / total[solvable, None, None]

    # An event of a spell with the row (1, x) moves B by hat @ (1, x).
    hat = np.concatenate([-inverse @ mean[:, :, None], inverse], axis=2)
    rows, cell = np.column_stack([np.ones(len(x)), x]), sets.event_cell
    moves = np.zeros((len(cell), p))
    for k, column in enumerate(rows.T):
        moves += hat[cell, :, k] * column[sets.event_spell, None]
    if sample.event_weight is not None:
        moves *= sample.event_weight[:, None]
    jump = group_sums(cell, len(grid), moves)
    level = ratio(sets.events_by_cell(sample.event_weight), total) - (mean * jump).sum(axis=1)
    expected = np.column_stack([level, jump])

    warn_of_lone_strata(sample)
    add, _, stratum = cluster_strata(sample)
    estimate, variance = np.empty((2, p, grid.n_strata, len(times)))
    for j, time in enumerate(times):
        so_far = until(grid, time)
        moved = group_sums(sets.event_spell, len(x), moves, weight=so_far[cell], ordered=True)
        for a, b in combinations_with_replacement(range(p + 1), 2):
            table = hat[:, :, a] * expected[:, [b]] + (a != b) * hat[:, :, b] * expected[:, [a]]
            load = weight * rows[:, a] * rows[:, b]
            moved -= load[:, None] * sets.integrals(table, so_far, by_tree=by_tree)
        estimate[:, :, j] = (group_sums(grid.stratum, grid.n_strata, jump, weight=so_far) / unit).T
        variance[:, :, j] = group_sums(stratum, grid.n_strata, (add(moved) / unit) ** 2).T
    return estimate, variance
