"""The gamma frailty model by EM, on arrays of rows by times."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma


def fit(frame, columns, *, theta=None, strata=None):
    """The coefficients, theta, the frailties, and a function of a time for the baselines."""
    stratum = np.zeros(len(frame)) if strata is None else frame[strata].to_numpy()
    ends = frame["event"].to_numpy() > 0
    cells = sorted(set(zip(stratum[ends], frame["stop"][ends], strict=True)))
    of_cell, times = map(np.array, zip(*cells, strict=True))
    start, stop = (frame[[name]].to_numpy() for name in ("start", "stop"))
    y = 1.0 * ((start < times) & (times <= stop) & (stratum[:, None] == of_cell))
    dn = y * (stop == times) * ends[:, None]
    subject = np.unique(frame["id"], return_inverse=True)[1]
    x, w = frame[columns].to_numpy(float), frame["w"].to_numpy()
    count, weight = np.bincount(subject, ends), frame.groupby("id")["w"].first().to_numpy()

    def shape_score(k):
        terms = digamma(k + count) - digamma(k) - np.log1p(expected / k)
        return weight @ (terms + (expected - count) / (k + expected))

    beta, frailty, events = np.zeros(x.shape[1]), np.ones(len(count)), w @ dn
    for _ in range(1000):
        risk = w * frailty[subject] * np.exp(x @ beta)
        jump, mean = events / (risk @ y), (x.T * risk) @ y / (risk @ y)
        expected = np.bincount(subject, np.exp(x @ beta) * (y @ jump))
        shape = brentq(shape_score, 0.05, 200, xtol=1e-14) if theta is None else 1 / theta
        information = (x.T * (risk * (y @ jump))) @ x - (mean * events) @ mean.T
        step = np.linalg.solve(information, (w * ends) @ x - mean @ events)
        before, frailty = frailty, (shape + count) / (shape + expected)
        frailty /= weight @ frailty / weight.sum()  # true at the maximum, and much quicker
        beta += step
        if max(np.abs(step).max(), np.abs(frailty - before).max()) < 1e-13:
            break
    owner = np.unique(stratum)[:, None] == of_cell
    return beta, 1 / shape, frailty, lambda time: owner @ (jump * (times <= time))
