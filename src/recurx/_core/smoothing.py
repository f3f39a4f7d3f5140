"""Kernel sums over sorted times, and sums of polynomial pieces."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recurx._core import pieces, windows
from recurx._core.threads import CHUNK, run
from recurx._core.types import Floats, Ints

#: Each kernel is proportional to (1 - x^2)^power on [-1, 1].
KERNEL_POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3}


class GroupedTimes(NamedTuple):
    """Finite times, sorted within groups. Group g owns ``time[bounds[g]:bounds[g + 1]]``."""

    time: Floats
    bounds: Ints


def window_sums(
    source: GroupedTimes, values: Floats, target: GroupedTimes, bandwidth: float, power: int
) -> Floats:
    """Per target t, the sum of ``(1 - ((t - u) / bandwidth)^2)^power * values`` over sources u.

    Only the sources of the target's group within a bandwidth count. ``values`` is (sources, k) and
    the result (targets, k). Swapping sources and targets gives the transpose. The cost is
    O(k (sources + targets)) for any bandwidth.
    """
    out = np.zeros((len(target.time), values.shape[1]))
    values = np.ascontiguousarray(values)
    add = partial(windows.add_sums, *source, values, *target, bandwidth, power, out)
    # A task fills its first window from nothing, so it should span at least one.
    starts = np.arange(0, len(out), CHUNK)
    tasks: list[tuple[int, int]] = []
    for group, begin in zip(target.bounds.searchsorted(starts, "right") - 1, starts, strict=True):
        if (
            not tasks
            or group != tasks[-1][0]
            or target.time[begin] - target.time[tasks[-1][1]] >= 2 * bandwidth
        ):
            tasks.append((int(group), int(begin)))
    run(lambda pair: add(*pair[0], pair[1][1]), list(pairwise([*tasks, (0, len(out))])))
    return out


class Pieces:
    """Row r is a polynomial on the nodes ``enter[r]:leave[r]``, whose times do not decrease.

    ``expand(origin)`` gives the rows' coefficients of the powers of ``t - origin[r]``. A product
    costs O(rows + nodes log nodes) per column and coefficient.
    """

    def __init__(
        self, times: Floats, enter: Ints, leave: Ints, expand: Callable[[Floats], Floats]
    ) -> None:
        # The pivot is the node of the range with the most trailing zero bits.
        last = np.maximum(leave - 1, 0)
        bits = np.maximum(np.frexp(np.maximum(enter - 1, 0) ^ last)[1] - 1, 0)
        pivot = (last >> bits) << bits
        self._n_nodes, self._n_rows = len(times), len(enter)
        self._shared = times, pivot, np.ascontiguousarray(expand(times[pivot]))
        self._sides: list[tuple[Ints, int, int, Ints]] = []
        for far, near, step, used in ((enter, -1, 1, enter < pivot), (last, 0, -1, enter < leave)):
            rows = np.flatnonzero(used & (enter < leave))
            order = rows[np.argsort((pivot * 2 * len(times) + step * far)[rows], kind="stable")]
            self._sides.append((far, near, step, order))

    def gather(self, values: Floats) -> Floats:
        """(nodes, k): the sum over rows of the polynomial times ``values``."""
        return self._apply(pieces.gather, values, self._n_nodes)

    def spread(self, values: Floats) -> Floats:
        """(rows, k): the sum over nodes of the polynomial times ``values``."""
        return self._apply(pieces.spread, values, self._n_rows)

    def _apply(self, kernel: Callable[..., None], values: Floats, n: int) -> Floats:
        values = np.ascontiguousarray(values)

        def one_side(side: tuple[Ints, int, int, Ints]) -> Floats:
            *geometry, order = side
            out = np.zeros((n, values.shape[1]))
            for begin in range(0, len(order) if out.size else 0, 16 * CHUNK):
                kernel(*self._shared, *geometry, values, out, order[begin : begin + 16 * CHUNK])
            return out

        left, right = run(one_side, self._sides)
        left += right
        return left


def multiply_polynomials(a: Floats, b: Floats) -> Floats:
    """Row by row, the coefficients of the product, lowest power first."""
    out = np.zeros((len(a), a.shape[1] + b.shape[1] - 1))
    for m in range(b.shape[1]):
        out[:, m : m + a.shape[1]] += a * b[:, m, None]
    return out
