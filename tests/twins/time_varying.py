"""Time-varying effects with a row for each interval and time. ``w(frame, t)`` makes the design."""

import numpy as np


def _at(frame, t):
    at_risk = ((frame["start"] < t) & (t <= frame["stop"])).to_numpy()
    return at_risk * frame["w"].to_numpy(), ((frame["stop"] == t) * frame["event"]).to_numpy()


def _event_times(frame):
    return np.unique(frame["stop"][frame["event"] > 0])


def likelihood(frame, w, params):
    """The log partial likelihood, the score and the information."""
    value = score = information = 0.0
    for t in _event_times(frame):
        (weight, events), x = _at(frame, t), w(frame, t)
        risk, events = weight * np.exp(x @ params), weight * events
        centred = x - risk @ x / risk.sum()
        value += events @ (x @ params - np.log(risk.sum()))
        score += events @ centred
        information += events.sum() * (centred.T * risk) @ centred / risk.sum()
    return value, score, information


def proportional_mean(frame, w, params, new, time):
    total = 0.0
    for t in _event_times(frame)[_event_times(frame) <= time]:
        weight, events = _at(frame, t)
        jump = weight @ events / (weight @ np.exp(w(frame, t) @ params))
        total += np.exp(w(new, t) @ params) * jump
    return total


def additive(frame, w, new, time):
    """For whole days: the coefficients, and the means of ``new`` by a whole ``time``."""
    points, sizes = np.polynomial.legendre.leggauss(12)
    matrix = vector = level = slope = 0.0
    for day in np.arange(1, frame["stop"].max() + 1):
        weight, events = _at(frame, day)
        if not weight.any():
            continue
        x = w(frame, day)
        vector += (weight * events) @ (x - weight @ x / weight.sum())
        level += (day <= time) * weight @ events / weight.sum()
        for t, size in zip(day + (points - 1) / 2, sizes / 2, strict=True):
            mean = weight @ (x := w(frame, t)) / weight.sum()
            matrix += size * ((x - mean).T * weight) @ (x - mean)
            slope += (day <= time) * size * (w(new, t) - mean)
    params = np.linalg.solve(matrix, vector)
    return params, level + slope @ params


def aalen(frame, columns, time):
    x, total = np.column_stack([np.ones(len(frame)), frame[columns]]), 0.0
    for t in _event_times(frame)[_event_times(frame) <= time]:
        weight, events = _at(frame, t)
        step, _, rank, _ = np.linalg.lstsq((x.T * weight**0.5).T, events * weight**0.5)
        total += step[1:] * (rank == x.shape[1])
    return total
