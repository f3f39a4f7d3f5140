"""The bandwidth: how small it can be, and Lyu's (2018) choice of it in section 3.4."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.smoothing import GroupedTimes, window_sums
from recurx._core.sums import group_sums, run_by_bounds
from recurx._core.types import Floats, Ints
from recurx._core.windows import add_left_out_losses
from recurx._data.encoders import stack
from recurx._data.ordering import group_offsets
from recurx._data.sample import Sample
from recurx._errors import DataError
from recurx._inference.progress import stage
from recurx._rates.visits.quadrature import Stretches
from recurx._rates.visits.schedules import Schedule

_CANDIDATES = 9
_NARROWEST = 0.01
#: With more visits than this, CV rounds their times to this many steps, which fit in cache.
_TIME_STEPS = 1 << 14
#: A visit at the very edge of a window has no weight, so one must lie this far inside.
_MARGIN = 1e-3


class Span(NamedTuple):
    """Per stratum, the first entry and the last exit, cut at tau: the paper's 0 and tau."""

    first: Floats
    last: Floats

    @property
    def half(self) -> float:
        """The limit of the bandwidth."""
        return float(self.last.max() - self.first.min()) / 2

    def limits(self, bandwidth: float) -> tuple[Floats, Floats]:
        middle = (self.first + self.last) / 2
        return np.minimum(self.first + bandwidth, middle), np.maximum(self.last - bandwidth, middle)

    def clamp(self, time: Floats, stratum: Ints, bandwidth: float) -> Floats:
        """The boundary rule: within a bandwidth of either end, the window stays where it fits."""
        low, high = self.limits(bandwidth)
        if len(low) == 1:
            return time.clip(low[0], high[0])
        return time.clip(low[stratum], high[stratum])


class Need(NamedTuple):
    """The bandwidth that the emptiest place needs."""

    bandwidth: float
    place: str = ""

    def with_room(self, span: Span) -> float:
        """A bandwidth safely above this one."""
        self.check(self.bandwidth, span)
        return min(1.1 * self.bandwidth, (self.bandwidth + span.half) / 2)

    def check(self, bandwidth: float, span: Span) -> None:
        if self.bandwidth >= span.half:
            raise DataError(
                f"Someone is at risk at {self.place} in reach of any bandwidth below tau/2 = "
                f"{span.half:.6g}. Pass a smaller tau, use fewer strata, or choose another "
                "between_visits."
            )
        if bandwidth < self.bandwidth:
            unit = 10.0 ** (math.floor(math.log10(self.bandwidth)) - 3)
            raise DataError(
                f"Someone is at risk at {self.place} in the window of bandwidth {bandwidth:.6g}. "
                f"The smallest workable bandwidth is {math.ceil(self.bandwidth / unit) * unit:.4g}."
            )


def smallest_bandwidth(
    sample: Sample, schedules: Sequence[Schedule], span: Span, enough: float
) -> Need:
    """The least bandwidth that leaves no window empty; any value up to ``enough`` may be low."""
    stretches, worst, where = Stretches.of(sample), 0.0, (0.0, 0, "")
    for what, low, high, bounds in _evidence(sample, schedules):
        for s, (a, b) in enumerate(pairwise(bounds)):
            begin, end = (each[slice(*stretches.bounds[s : s + 2])] for each in stretches[:2])
            ends = span.first[s], span.last[s]
            need, time = _emptiest(low[a:b], high[a:b], begin, end, *ends, enough)
            if need > worst:
                worst, where = need, (time, s, what)
    time, s, what = where
    labels = "".join(f", {name} = {values[s]}" for name, values in sample.strata.labels.items())
    return Need(worst * (1 + _MARGIN), f"time {time:.6g}{labels}, with no {what}")


def _evidence(
    sample: Sample, schedules: Sequence[Schedule]
) -> Iterator[tuple[str, Floats, Floats, Ints]]:
    """Intervals, sorted within strata, of which each window must hold one."""
    n_strata = len(sample.strata)
    for each in schedules:
        time, bounds = each.times
        if sample.weight is not None:
            kept = each.weight(sample.weight) > 0
            time, bounds = time[kept], group_offsets(each.stratum[kept], n_strata)
        yield f"regular visit of {each.label}", time, time, bounds
    for one, other in combinations(schedules, 2):
        mine, theirs = one.by_subject, other.by_subject
        near = (one.partners(other, 0.0)[:, None] - np.arange(2)).ravel()
        unit, place = mine.unit.repeat(2), mine.place.repeat(2)
        kept = (theirs.times.bounds[unit] <= near) & (near < theirs.times.bounds[unit + 1])
        kept &= one.weight(sample.weight)[place] > 0
        u, w = one.times.time[place[kept]], theirs.times.time[near[kept]]
        stratum, low, high = one.stratum[place[kept]], np.minimum(u, w), np.maximum(u, w)
        order = np.lexsort((low, stratum))
        what = f"subject's visits of both {one.label} and {other.label}"
        yield what, low[order], high[order], group_offsets(stratum, n_strata)


def _emptiest(
    low: Floats, high: Floats, begin: Floats, end: Floats, first: float, last: float, enough: float
) -> tuple[float, float]:
    """The bandwidth that one stratum needs, and at what time."""
    if not len(begin):
        return 0.0, 0.0
    edge = (last - first) * _MARGIN / 10
    kept = (low > first + edge) & (high < last - edge)
    low, high = low[kept], high[kept]
    if not len(low):
        return np.inf, float(begin[0] + end[0]) / 2
    if (high[1:] < high[:-1]).any():
        kept = high <= np.minimum.accumulate(high[::-1])[::-1]
        low, high = low[kept], high[kept]
    wide = np.flatnonzero(high[1:] - low[:-1] > enough)
    middle = (low[wide] + high[wide + 1]) / 2
    stretch = np.minimum(end.searchsorted(middle), len(end) - 1)
    time = np.concatenate(
        [middle[(begin[stretch] < middle) & (middle <= end[stretch])], begin, end]
    )
    near = (((low + high) / 2).searchsorted(time) + np.arange(-3, 3)[:, None]).clip(0, len(low) - 1)
    back = np.minimum(time - low[near], (last - low[near]) / 2)
    ahead = np.minimum(high[near] - time, (high[near] - first) / 2)
    need = np.maximum(back, ahead).min(axis=0)
    return float(need.max()), float(time[need.argmax()])


def choose_bandwidth(
    sample: Sample, schedules: Sequence[Schedule], varying: Ints, span: Span, power: int
) -> tuple[float, pd.DataFrame, bool]:
    """Minimise CV(h) for h = C n^(-1/5), and return C n^(-1/3) with the values of CV.

    ``varying`` are the design's columns that depend on visits. The flag says that the bandwidth is
    instead the floor, which leaves no window empty.
    """
    weight = sample.weight
    n = len(sample.spells.ids) if weight is None else np.count_nonzero(sample.by_subject(weight))
    shrink, narrowest = n ** (1 / 5 - 1 / 3), _NARROWEST * span.half
    floor = smallest_bandwidth(sample, schedules, span, shrink * narrowest / 2).with_room(span)
    widest = max(0.99 * span.half, floor)
    candidates = np.geomspace(max(floor, narrowest), widest, _CANDIDATES)
    loss = np.sum([_criterion(sample, s, varying, span, power, candidates) for s in schedules], 0)
    best = int(loss.argmin())
    chosen = candidates[best]
    if 0 < best < _CANDIDATES - 1:
        # The vertex of the parabola in log h through the best three.
        before, after = loss[best - 1] - loss[best], loss[best + 1] - loss[best]
        chosen *= (candidates[1] / candidates[0]) ** ((before - after) / (before + after) / 2)
    search = pd.DataFrame({"bandwidth": candidates, "cv": loss})
    return max(float(chosen * shrink), floor), search, bool(chosen * shrink < floor)


def _criterion(
    sample: Sample, schedule: Schedule, varying: Ints, span: Span, power: int, candidates: Floats
) -> Floats:
    """CV(h): the mean squared error of predicting each subject's visits from everyone else's.

    That prediction is the full sum less the subject's own.
    """
    values = _standardised(schedule.weight(sample.weight), schedule, varying)
    time, stratum = schedule.times.time, schedule.stratum
    if len(time) > _TIME_STEPS:
        step, origin = 2 * span.half / _TIME_STEPS, span.first.min()
        time = np.rint((time - origin) / step) * step + origin
    opens = np.append(True, (time[1:] != time[:-1]) | (stratum[1:] != stratum[:-1]))
    slot, stratum = opens.cumsum() - 1, stratum[opens]
    distinct = GroupedTimes(time[opens], group_offsets(stratum, len(sample.strata)))
    totals = group_sums(slot, len(stratum), values, ordered=True)

    at = [distinct._replace(time=span.clamp(distinct.time, stratum, h)) for h in candidates]
    sums = (
        window_sums(distinct, totals, *each, power) for each in zip(at, candidates, strict=True)
    )
    targets, everyone = np.column_stack([each.time for each in at]), np.stack([*sums], axis=1)
    place, _, (_, units) = replace(schedule).by_subject  # which the fit need not keep

    def some_subjects(bounds: Ints) -> Floats:
        rows, losses = place[bounds[0] : bounds[-1]], np.zeros(len(candidates))
        where = slot.take(rows)
        own = distinct.time.take(where), values.take(rows, axis=0), where, bounds - bounds[0]
        room = np.empty(10 * (values.shape[1] + 1) * (np.diff(bounds).max() + 2))
        add_left_out_losses(candidates, power, targets, everyone, *own, room, losses)
        return losses

    with stage(len(units) - 1, "cross-validation") as bar:
        task = bar.counting(some_subjects, lambda bounds: len(bounds) - 1)
        loss: Floats = np.sum(run_by_bounds(task, units), axis=0)
    return loss


def _standardised(weight: Floats, schedule: Schedule, varying: Ints) -> Floats:
    """Weights that sum to 1, and those times each varying column in standard deviations."""
    weight, x = weight / weight.sum(), schedule.rows.x
    columns = [weight]
    for j in np.flatnonzero(np.isin(schedule.columns, varying)):
        centred = x[:, j] - np.sum(weight * x[:, j])
        weighted = weight * centred
        columns.append(weighted / (np.sqrt(np.sum(weighted * centred)) or 1.0))
    return stack(columns, len(x))
