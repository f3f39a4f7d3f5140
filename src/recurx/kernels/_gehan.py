"""The smoothed Gehan loss of the accelerated failure time model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recurx._core.matrices import as_rows
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._errors import DataError, check_numbers
from recurx.kernels._arrays import LARGEST, flags, floats, read_weights


class GehanLoss(NamedTuple):
    """The loss, and its derivatives in beta where the residuals are ``y - x @ beta``."""

    value: float
    gradient: Floats
    """(k,): the smoothed Gehan estimating function."""
    hessian: Floats
    """(k, k)."""


def gehan_loss(
    residuals: ArrayLike,
    event: ArrayLike,
    x: ArrayLike,
    *,
    bandwidth: float,
    per_pair: bool = False,
    weights: ArrayLike | None = None,
    n_threads: int | None = None,
) -> GehanLoss:
    """The sum over events a and rows b of ``w_a w_b r (u Phi(u) + phi(u))``, ``u = (e_b - e_a)/r``.

    That is Gehan's ``max(e_b - e_a, 0)`` smoothed by a normal density of standard deviation r.

    Args:
        residuals: (n,) e, such as log times less ``x @ beta``.
        event: (n,) 1 for an event, and 0 for a censored time.
        x: (n, k) The covariates.
        bandwidth: r, for every pair. The sums are then found on a grid in linear time.
        per_pair: Use ``r = bandwidth * |x_a - x_b|``. The sums are then exact, and cost time in
            proportion to the pairs whose residuals are within a few r.
        weights: (n,) w, of at least 0.
        n_threads: By default every available core. The result does not depend on it.

    Returns:
        The loss and its derivatives.

    Examples:
        >>> loss = rx.kernels.gehan_loss([0.0, 1.0], [1, 1], [[0.0], [1.0]], bandwidth=0.01)
        >>> round(float(loss.value), 1)
        1.0
    """
    from recurx._core.gehan import RankRows
    from recurx._core.gehan_exact import ExactSums
    from recurx._core.gehan_fast import FastSums, GridTooLarge

    check_numbers("positive", bandwidth=bandwidth)
    residuals = floats("residuals", residuals)
    n = len(residuals)
    is_event, weight = flags("event", event, n), read_weights(weights, n)
    z = as_rows(floats("x", x, n, matrix=True))
    if z.size == 0:
        raise DataError(f"x needs at least one row and one column; its shape is {z.shape}.")
    z = z - z.mean(axis=0)
    if not bandwidth * (1 + np.abs(z).max()) < LARGEST:
        raise DataError(f"The bandwidth {bandwidth:g} is too large for the scale of x.")
    rows = RankRows(residuals, is_event, np.arange(n + 1, dtype=np.int64), z)
    weight = np.ones(n) if weight is None else weight
    with parallel(n_threads):
        sums = ExactSums.of(rows, float(bandwidth)) if per_pair else FastSums(rows, bandwidth)
        try:
            found = sums.gehan(np.zeros(z.shape[1]), weight, weight * is_event)
        except GridTooLarge as error:
            raise DataError(f"{error} Widen the bandwidth, or pass per_pair=True.") from None
    return GehanLoss(found.objective, found.gradient, found.slope)
