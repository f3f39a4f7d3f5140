"""Chen's (2019) equation 2.3 as a dense double sum, from two frames of intervals.

A subject's fitted mean has jumps at the knots, and a density between them. Each rectangle between
knots is cut along its diagonal, so a form may bend wherever t - s is a difference of even knots.
"""

from typing import NamedTuple

import numpy as np

_NODE, _WEIGHT = np.polynomial.legendre.leggauss(5)
NODE, WEIGHT = (_NODE + 1) / 2, _WEIGHT / 2


class Measure(NamedTuple):
    """Rows of the frame by knots; a density holds since the knot before."""

    events: np.ndarray
    jumps: np.ndarray
    density: np.ndarray


def measure(frame, knots, kind, linear, strata=None, size=None, *, rounded=False):
    """On ``rounded`` times, what the density gathers since the knot before is part of the jump."""
    start, stop, w = (frame[name].to_numpy()[:, None] for name in ("start", "stop", "w"))
    at_risk = (start < knots) & (knots <= stop)
    events = (stop == knots) * (frame.event * (frame[size] if size else 1)).to_numpy()[:, None]
    label = frame[strata].to_numpy() if strata else np.zeros(len(frame))
    peers, linear = (label[:, None] == label).astype(float), np.asarray(linear)[:, None]
    risk = at_risk * (np.exp(linear) if kind == "proportional" else 1.0)
    total = np.maximum(peers @ (w * risk), 1e-300)
    density = at_risk * (linear - peers @ (w * at_risk * linear) / total)
    jumps, density = risk * (peers @ (w * events)) / total, density * (kind == "additive")
    if rounded:
        return Measure(events, jumps + density * np.diff(knots, prepend=knots[0]), 0 * density)
    return Measure(events, jumps, density)


def cubature(first, second, knots, own_past=False):
    """Points s and t, with the observed and expected pairs there, of two sums of rows."""
    low, width = np.append(knots[0], knots[:-1]), np.diff(knots, prepend=knots[0])
    parts = []

    def add(i, j, x, y, observed, expected):
        s, t = low[i, None] + width[i, None] * x, low[j, None] + width[j, None] * y
        s, t = np.where(x == 1, knots[i, None], s), np.where(y == 1, knots[j, None], t)
        parts.append([each.ravel() for each in np.broadcast_arrays(s, t, observed, expected)])

    def both(a, b):
        i, j = np.nonzero(np.outer(a, b))
        return i, j, (a[i] * b[j])[:, None]

    one, drift = np.ones(1), (first.density * width, second.density * width)
    i, j, mass = both(first.events, second.events)
    add(i, j, one, one, mass, 0.0)
    i, j, mass = both(first.jumps, second.jumps)
    add(i, j, one, one, 0.0, mass)
    i, j, mass = both(first.jumps, drift[1])
    add(i, j, one, NODE, 0.0, mass * WEIGHT)
    i, j, mass = both(drift[0], second.jumps)
    add(i, j, NODE, one, 0.0, mass * WEIGHT)
    i, j, mass = both(*drift)
    outer, inner = np.repeat(NODE, 5), np.outer(NODE, NODE).ravel()
    add(i, j, outer, inner, 0.0, mass * np.outer(WEIGHT * NODE, WEIGHT).ravel())
    add(i, j, inner, outer, 0.0, mass * np.outer(WEIGHT * NODE, WEIGHT).ravel())
    table = np.concatenate(parts, axis=1)
    return table[:, table[0] < table[1]] if own_past else table


def pair_table(frames, measures, knots, own_past=False):
    """Over all subjects: s, t, observed, expected, and the covariate z at s and x."""
    tables = []
    for subject in np.intersect1d(frames[0].id, frames[1].id):
        theirs = Measure(*(part[frames[1].id == subject].sum(axis=0) for part in measures[1]))
        for (z, x, w), rows in frames[0][frames[0].id == subject].groupby(["z", "x", "w"]):
            chosen = frames[0].index.isin(rows.index)
            own = Measure(*(part[chosen].sum(axis=0) for part in measures[0]))
            s, t, observed, expected = cubature(own, theirs, knots, own_past)
            tables.append([s, t, w * observed, w * expected, z + 0 * s, x + 0 * s])
    return np.concatenate(tables, axis=1)


def newton_step(table, design, theta, log):
    """How far a Gauss-Newton step on the dense equation moves from ``theta``."""
    s, t, observed, expected, z, x = table
    x = np.column_stack(np.broadcast_arrays(s, *design(s, t, z, x))[1:]).astype(float)
    rho = np.exp(x @ theta) if log else x @ theta
    gradient = x * rho[:, None] if log else x
    score = gradient.T @ (observed - rho * expected)
    return np.linalg.solve(gradient.T @ (gradient * expected[:, None]), score)
