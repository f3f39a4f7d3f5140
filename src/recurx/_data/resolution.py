"""The unit to which times are rounded."""

import numpy as np

from recurx._core.types import Floats
from recurx._errors import check_numbers

#: Fewer times than this show no lattice.
_FEWEST = 20
#: The lattice is sought among this many distinct times, and continuous times are told by this many.
_WINDOW, _GLANCE = 1000, 20_000
#: In units, how far a time may lie from its point: calendar months stray by up to 0.09.
_SLACK = 0.1


def check_resolution(resolution: float | str | None) -> None:
    if isinstance(resolution, str):
        if resolution != "auto":
            raise ValueError(
                "resolution must be 'auto', None or a number in the unit of the times, such as 7 "
                f"for weeks given in days; got {resolution!r}."
            )
    elif resolution is not None:
        check_numbers("positive", resolution=resolution)


def find_resolution(times: Floats) -> float | None:
    """The largest unit such that nearly all times lie at ``origin + k * unit``, for any origin.

    The times may miss those points a little, as calendar months do, or weeks given in years to a
    few decimals; the unit is then the mean step. None unless most times are tied with another,
    since rounding any finer than that has no effect. One sort, whatever the order of the times.
    """
    if len(times) < _FEWEST:
        return None
    glance = _distinct(times[:: max(len(times) // _GLANCE, 1)])[1]
    if glance[glance > 1].sum() < 0.05 * glance.sum():
        return None
    values, counts = _distinct(times)
    if counts[counts > 1].sum() < 0.5 * counts.sum():
        return None
    # Stray times between the points are rare beside those on them.
    common = np.flatnonzero(counts > max(1, counts.max() // 200))
    first = max(int(np.searchsorted(common, counts.argmax())) - _WINDOW // 2, 0)
    common = common[first : first + _WINDOW]
    if len(common) < 2:
        return None
    near = slice(common[0], common[-1] + 1)
    steps = np.diff(values[common])
    finest = float(steps.min())
    # Times closer than a width are one point. The widest grouping that is a lattice wins.
    for width in 0.75 * 2.0 ** np.unique(np.floor(np.log2(steps / finest) + 0.3))[::-1] * finest:
        opens = np.flatnonzero(np.append(True, steps > width))
        weight = np.add.reduceat(counts[common], opens)
        points = np.add.reduceat((values * counts)[common], opens) / weight
        if len(points) < min(3, len(common)):
            continue
        origin, unit = _line(points, weight)
        # Many points vouch for a lattice even where the decimals kept are nearly as coarse.
        vouched = len(points) == len(common) >= 12
        slack = _SLACK + vouched * min(finest / unit / 2, 0.2)
        position = (values[near] - origin) / unit
        if counts[near] @ (abs(position - position.round()) > slack) <= 0.02 * counts[near].sum():
            return float(f"{unit:.10g}")
    return None


def _distinct(times: Floats) -> tuple[Floats, Floats]:
    """The finite values that differ by more than rounding errors, and how often each occurs."""
    ranked = np.sort(times[np.isfinite(times)])
    if not len(ranked):
        return np.zeros(1), np.ones(1)
    typical = ranked[len(ranked) * 9 // 10] - ranked[0]
    opens = np.flatnonzero(np.append(True, np.diff(ranked) > 1e-10 * typical))
    return ranked[opens], np.diff(opens, append=len(ranked)).astype(np.float64)


def _line(points: Floats, weight: Floats) -> tuple[float, float]:
    """The origin and unit by least squares, once each step is counted in whole units."""
    steps = np.diff(points)
    usual = np.sort(steps)[(len(steps) - 1) // 4]
    usual = steps[steps < 1.5 * usual].mean()
    index = np.append(0.0, np.cumsum(np.maximum((steps / usual).round(), 1)))
    share = weight / weight.sum()
    middle = share @ index
    index -= middle
    points, first = points - points[0], points[0]
    unit = (share * index) @ points / ((share * index) @ index)
    return float(first + share @ points - unit * (middle - middle.round())), float(unit)
