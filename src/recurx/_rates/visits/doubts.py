"""What a fit with visits says when the visits cannot support it."""

from functools import partial

import numpy as np
from scipy.special import stdtrit

from recurx._core.types import Floats
from recurx._inference.newton import invert
from recurx._rates.two_part.averages import MeansLayout
from recurx._rates.visits.attendance import share_hidden_by_events
from recurx._rates.visits.read import PreparedDesign, VisitOptions
from recurx._rates.visits.smoothed import Smoothed, Stationary
from recurx._rates.visits.trend import drift_biases

#: A bias of this many standard errors takes a 95% interval's coverage down to 0.92.
_HARMFUL = 0.5
#: The chance that the tests of drift in one fit, all together, raise a false alarm.
_LEVEL = 0.0005


def biases(
    prepared: PreparedDesign,
    options: VisitOptions,
    layout: MeansLayout,
    theta: Floats,
    slope: Floats,
    se: Floats,
) -> list[str]:
    """The biases that matter beside the standard errors. ``slope`` is -dU/dtheta."""
    source = prepared.source
    if not isinstance(source, Smoothed | Stationary) or not (se > 0).all():
        return []
    found = [_drift(prepared, source, layout, theta, slope, se)]
    if options.regular is None:
        share = max(share_hidden_by_events(layout.nodes.sample, each) for each in source.schedules)
        if share > 0.01 and share * np.abs(theta / se).max() > _HARMFUL:
            found.append(
                f"Times are so coarse that about {share:.0%} of the regular visits fall on an "
                "event. They are taken for the event's own, so those with events are missing from "
                "the means and the coefficients are too large by about as much. Mark the "
                "scheduled visits in a column and name it in regular=, or use finer times."
            )
    return [each for each in found if each]


def _drift(
    prepared: PreparedDesign,
    source: Smoothed | Stationary,
    layout: MeansLayout,
    theta: Floats,
    slope: Floats,
    se: Floats,
) -> str | None:
    if (n := len(layout.nodes.sample.clusters)) < 2:
        return None
    times = [each.times.time for each in source.schedules]
    blocks, width = layout.blocks[: len(times)], prepared.bandwidth or np.inf
    bread, limit = invert(slope), -stdtrit(n - 1, _LEVEL / 4 / len(theta))
    found = partial(drift_biases, layout, blocks, prepared.rate, theta, times, prepared.measured)
    # Only a bias that would do harm needs its own standard error.
    if all(np.abs(bread @ b.total / se).max() <= _HARMFUL for b in found(width, influence=False)):
        return None
    for bias in found(width, influence=True):
        shift, noise = bread @ bias.total, np.linalg.norm(bias.by_cluster @ bread.T, axis=0)
        size = np.abs(shift / se) * (np.abs(shift) > limit * noise)
        if size.max() > _HARMFUL:
            j = int(size.argmax())
            where, way = f"windows of half-width {width:.4g}", "Pass a smaller bandwidth"
            if prepared.bandwidth is None:
                where, way = "one mean for all times", 'Use between_visits="smooth"'
            elif prepared.floored:
                where += ", the narrowest that the schedule of visits allows,"
                way = "Set tau if only late visits are sparse"
            return (
                f"The covariates' means drift over time in a way that {where} cannot follow. That "
                f"moves the coefficient of {prepared.design.names[j]!r} by about {shift[j]:+.2g}, "
                f"or {size[j]:.1f} standard errors, so its interval and p-value cannot be trusted. "
                f"{way}, or subtract the trend in time from the values at visits and events."
            )
    return None
