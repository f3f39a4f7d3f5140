"""Zhong and Cook's equations 16, 23 and 24, term by term on a product grid in calendar time."""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import poisson


def limit_and_errors(
    arm, rate, share, *, shape, dropout, cap, counts=30, size=24, same_stratum=True
):
    """For kinds of subject with these arms, means at time 1 and shares. ``cap=0`` is marginal.

    ``same_stratum=False`` keeps only the terms j > k, as equation 24 is printed.
    """
    nodes, weights = np.polynomial.legendre.leggauss(size)
    unit, weights = ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2
    k = np.arange(counts)
    stratum = np.minimum(k, cap)
    together = stratum[:, None] == stratum
    x, r = arm[:, None, None], rate[:, None, None]

    def terms(beta, t):
        """By kind, count and time: P(count), x - Delta, the true rate and the fitted rate."""
        p = poisson.pmf(k[:, None], r * t**shape) + 1e-300
        true = r * shape * t ** (shape - 1)
        s0, s1, events = (
            together @ np.tensordot(share, p * f, 1)
            for f in (np.exp(beta * x), x * np.exp(beta * x), true)
        )
        return p, x - s1 / s0, true, np.exp(beta * x) * events / s0

    def expect(values):
        return share @ values.sum(axis=1) @ (weights * (1 - dropout) ** unit)

    def score(beta):
        p, centred, true, _ = terms(beta, unit)
        return expect(p * centred * true)

    beta = brentq(score, -5, 5, xtol=1e-12)
    p, centred, true, fitted = terms(beta, unit)
    slope = expect(p * true * (x - centred) * (1 - x + centred))
    inner = np.zeros_like(p)
    for i, t in enumerate(unit):
        s = t * unit
        p_s, centred_s, true_s, fitted_s = terms(beta, s)
        more = poisson.pmf(k[:, None], r * (t**shape - s**shape))
        for j in k:
            by_event = true_s * p_s[:, :j] * centred_s[:, :j] * more[:, :j][:, ::-1]
            end = j + same_stratum
            drift = (fitted_s * p_s * centred_s)[:, :end] * more[:, j - k[:end]]
            inner[:, j, i] = (by_event.sum(axis=1) - drift.sum(axis=1)) @ (t * weights)
    variance = expect(p * true * centred**2 + 2 * centred * (true - fitted) * inner)
    return beta, slope**-0.5, variance**0.5 / slope
