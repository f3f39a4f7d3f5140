"""Studentised bootstrap intervals, through both stages."""

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._inference.fitted import Training
from recurx._inference.pipeline import influence_at, refit


def redrawn(fit: Training, copies: Floats) -> Floats | None:
    """The estimates from so many copies of each cluster, and then their standard errors."""
    if (found := refit(fit.equation, fit.params, fit.options, copies)) is None:
        return None
    drawn, theta = found[0], found[1].params
    # A cluster's influence is that of all its copies together.
    se = np.sqrt(ratio(1.0, copies) @ np.square(influence_at(drawn, theta)))
    return np.append(theta, se) if (se > 0).all() else None


def studentised_limits(
    theta: Floats, se: Floats, draws: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """The bootstrap-t interval, from rows that are `redrawn`."""
    pivots = (draws[:, : len(theta)] - theta) / draws[:, len(theta) :]
    high, low = np.quantile(pivots, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
    return theta - high * se, theta - low * se
