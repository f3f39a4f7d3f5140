"""Kernel-weighted sums over the times at which something was seen."""

import numpy as np
from numpy.typing import ArrayLike

from recurx._core.matrices import as_rows
from recurx._core.smoothing import KERNEL_POWERS, GroupedTimes, window_sums
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._errors import check_numbers, check_option
from recurx.kernels._arrays import ascending, floats

#: The integral of (1 - x^2)^power over [-1, 1].
_AREAS = (2.0, 4 / 3, 16 / 15, 32 / 35)


def smoothed_sums(
    times: ArrayLike,
    values: ArrayLike,
    at: ArrayLike,
    *,
    bandwidth: float,
    kernel: str = "epanechnikov",
    n_threads: int | None = None,
) -> Floats:
    """For each t in ``at``, the sum of ``K((t - times) / bandwidth) / bandwidth * values``.

    With values ``exp(eta) * z**k`` at visits this is the smoothed S^(k), before any division by the
    number of subjects. It is exactly 0 where no time lies within a bandwidth. Sorted times cost
    O(k (n + m)) whatever the bandwidth.

    Args:
        times: (n,) In any order.
        values: (n,) or (n, k).
        at: (m,) In any order.
        bandwidth: Half the width of the window.
        kernel: The density K: ``"uniform"``, ``"epanechnikov"``, ``"biweight"`` or ``"triweight"``.
        n_threads: By default every available core. The result does not depend on it.

    Returns:
        (m,) or (m, k).

    Examples:
        >>> rx.kernels.smoothed_sums([0.0, 5.0], [2.0, 3.0], [0.0], bandwidth=1.0).round(2).tolist()
        [1.5]
    """
    check_numbers("positive", bandwidth=bandwidth)
    check_option("kernel", kernel, KERNEL_POWERS)
    times, at = floats("times", times), floats("at", at)
    values = floats("values", values, len(times), matrix=True)
    source, target, power = ascending(times), ascending(at), KERNEL_POWERS[kernel]
    with parallel(n_threads):
        rows = as_rows(values)[source]
        sums = window_sums(_group(times[source]), rows, _group(at[target]), bandwidth, power)
    sums /= _AREAS[power] * bandwidth
    if not isinstance(target, slice):
        sums[target] = sums.copy()
    return sums.reshape(len(at), *values.shape[1:])


def _group(times: Floats) -> GroupedTimes:
    return GroupedTimes(times, np.array([0, len(times)], np.int64))
