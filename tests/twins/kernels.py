"""The public kernels, written as the sums that they stand for."""

import numpy as np
from scipy.special import ndtr


def risk_set_loss(start, stop, event, strata, weights, eta, ties="breslow"):
    """The value, the gradient and the whole Hessian."""
    rows = np.flatnonzero(event * weights)
    at_risk = (
        (start < stop[rows, None]) & (stop[rows, None] <= stop) & (strata[rows, None] == strata)
    )
    risk, d = at_risk * weights * np.exp(eta), weights[rows]
    if ties == "efron":  # the k-th of m tied events sees 1 - k/m of each of them
        tied = (stop[rows, None] == stop[rows]) & (strata[rows, None] == strata[rows])
        m = tied.sum(axis=1)
        risk[:, rows] *= 1 - tied * (np.tril(tied, -1).sum(axis=1) / m)[:, None]
        d = tied @ d / m
    share = risk / risk.sum(axis=1, keepdims=True)
    value = d @ np.log(risk.sum(axis=1)) - weights[rows] @ eta[rows]
    return value, d @ share - event * weights, np.diag(d @ share) - (share.T * d) @ share


def smoothed_sums(times, values, at, bandwidth, power):
    u = (at[:, None] - times) / bandwidth
    height = (1 / 2, 3 / 4, 15 / 16, 35 / 32)[power]
    return np.where(abs(u) <= 1, height * (1 - u**2) ** power, 0) @ values / bandwidth


def gehan_loss(e, event, x, weights, bandwidth, per_pair):
    gap, dx = e - e[:, None], x[:, None] - x
    r = np.maximum(bandwidth * (np.linalg.norm(dx, axis=2) if per_pair else 1.0), 1e-100)
    u, w = gap / r, np.outer(weights * event, weights)
    density = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    return (
        np.sum(w * (gap * ndtr(u) + r * density)),
        np.einsum("ab,abi->i", w * ndtr(u), dx),
        np.einsum("ab,abi,abj->ij", w * density / r, dx, dx),
    )


def pair_integrals(function, s, t, low=-np.inf, high=np.inf):
    a, b = (
        m.masses * ((m.start[:, None] < m.times) & (m.times <= m.stop[:, None])) for m in (s, t)
    )
    first, second = np.meshgrid(s.times, t.times, indexing="ij")
    values = np.where((first + low < second) & (second <= first + high), function(first, second), 0)
    return np.einsum("pi,ij,pj->p", a, values, b)
