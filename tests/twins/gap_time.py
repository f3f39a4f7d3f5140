"""Lyu (2018, chapter 2) over all pairs, straight from the equations."""

import numpy as np
import pandas as pd
from scipy.special import ndtr


def reduced(frame, columns, gaps="weighted"):
    """From rows that each end a gap: log gaps, events, weights, covariates and subjects."""
    frame = frame.sort_values(["id", "start"])
    n_events = frame.groupby("id")["event"].transform("sum")
    if gaps == "weighted":
        frame = frame.assign(w=1 / np.maximum(n_events, 1))[(frame.event == 1) | (n_events == 0)]
    else:
        frame = (frame.groupby("id").head(1) if gaps == "first" else frame).assign(w=1.0)
    y, subject = np.log(frame.stop - frame.start), pd.factorize(frame.id)[0]
    return y.to_numpy(), frame.event.to_numpy(), frame.w.to_numpy(), frame[columns].values, subject


def kernels(e, z, scale, *, per_pair=True, spread=0.0):
    """Phi, phi / r and the smoothed ramp of e_b - e_a, as matrices of a by b."""
    gap = e[None, :] - e[:, None]
    r = scale * (np.linalg.norm(z[:, None] - z[None, :], axis=2) if per_pair else np.ones_like(gap))
    r = np.sqrt(r**2 + np.add.outer(spread**2, spread**2))
    t = gap / np.where(r > 0, r, 1.0)
    cdf = np.where(r > 0, ndtr(t), (1 + np.sign(gap)) / 2)
    density = np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    return cdf, density / np.where(r > 0, r, np.inf), gap * cdf + r * density


def gehan(e, z, w, d, scale, *, per_pair=True, spread=0.0):
    """Equations 2.8 and 2.7, the slope, and each row's terms of 2.7."""
    cdf, density, ramp = kernels(e, z, scale, per_pair=per_pair, spread=spread)
    weight, difference = np.outer(d, w), z[:, None] - z[None, :]
    terms = (weight * cdf)[:, :, None] * difference
    slope = np.einsum("ab,abj,abk->jk", weight * density, difference, difference, optimize=True)
    return (weight * ramp).sum(), terms.sum((0, 1)), slope, terms.sum(0) + terms.sum(1)


def logrank(e, z, w, event, scale):
    """Equation 2.5, smoothed unless the scale is None."""
    at_risk = w * (e[None, :] >= e[:, None] if scale is None else kernels(e, z, scale)[0])
    return (w * event) @ (z - at_risk @ z / at_risk.sum(1, keepdims=True))
