"""A gamma frailty of mean 1 and variance theta, integrated out of a Poisson process.

With N events against Lambda expected, a subject adds to the log rates at its events

    sum over j < N of log(1 + j theta) - (N + 1/theta) log(1 + theta Lambda).
"""

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Floats


def log_likelihoods(count: Floats, expected: Floats, theta: float) -> Floats:
    """Per subject, that term."""
    if theta == 0:
        return -expected
    rising = np.append(0.0, np.log1p(theta * np.arange(count.max())).cumsum())
    return rising[count.astype(np.int64)] - (count + 1 / theta) * np.log1p(theta * expected)


def total_theta_score(count: Floats, expected: Floats, theta: float, weight: Floats) -> float:
    """The weighted sum of the first of `theta_derivatives`, several times faster."""
    if theta < 1e-2:  # the terms below cancel
        return float(np.einsum("i,i", weight, theta_derivatives(count, expected, theta)[0]))
    beyond = np.bincount(count.astype(np.int64), weight)[:0:-1].cumsum()[::-1]
    j, u = np.arange(len(beyond)), theta * expected
    own = np.log1p(u) - (1 + theta * count) * u / (1 + u)
    return float((beyond * j / (1 + j * theta)).sum() + np.einsum("i,i", weight, own) / theta**2)


def theta_derivatives(count: Floats, expected: Floats, theta: float) -> tuple[Floats, Floats]:
    """Per subject, the first two derivatives of its log likelihood in theta."""
    j, u = np.arange(count.max()), theta * expected
    terms, position, shrink = (
        np.append(0.0, j / (1 + j * theta)),
        count.astype(np.int64),
        1 / (1 + u),
    )
    # phi(u) = {log(1 + u) - u / (1 + u)} / u^2 and its derivative cancel near 0: use the series.
    phi = ratio(np.log1p(u) - u * shrink, u * u)
    phi_slope = ratio(shrink**2 - 2 * phi, u)
    small = np.flatnonzero(u < 1e-3)
    phi[small] = np.polyval([-4 / 5, 3 / 4, -2 / 3, 1 / 2], u[small])
    phi_slope[small] = np.polyval([10 / 3, -12 / 5, 3 / 2, -2 / 3], u[small])
    first = terms.cumsum()[position] + expected * (expected * phi - count * shrink)
    second = expected**2 * (count * shrink**2 + expected * phi_slope)
    return first, second - (terms**2).cumsum()[position]
