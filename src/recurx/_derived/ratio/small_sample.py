"""Intervals for samples of a few hundred: in closed form, and by the studentised bootstrap."""

import numpy as np
from scipy.special import stdtrit

from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._inference.fitted import Training
from recurx._inference.pipeline import influence_at, refit


def reciprocal_limits(
    rho: Floats, se: Floats, gradient: Floats, influence: Floats, alpha: float, most_df: int
) -> dict[str, Floats]:
    """t intervals for 1 / rho, since the standard error of rho grows at least as its square.

    A few clusters make up most of the variance, and a sample that lacks the largest ones also
    understates how few. So the degrees of freedom are a third of Satterthwaite's count of the
    clusters, and at least 4. Both numbers are calibrated on gamma frailties at 200 subjects.
    """
    count = np.empty(len(rho))
    for j, row in enumerate(gradient):
        squares = np.square(influence @ row)
        count[j] = squares.sum() ** 2 / (squares @ squares) if squares.any() else np.inf
    df = np.minimum(np.maximum(count / 3, 4), most_df)
    reach = -stdtrit(df, alpha / 2) * se / np.where(rho > 0, rho, np.nan)
    with np.errstate(divide="ignore"):
        return {"lower": rho / (1 + reach), "upper": rho / np.maximum(1 - reach, 0)}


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
