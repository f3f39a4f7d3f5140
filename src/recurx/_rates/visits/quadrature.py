"""Nodes for integrals over time of functions that are smooth between knots."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import RiskIndex
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._data.ordering import group_offsets, search_groups, take
from recurx._data.sample import Sample
from recurx._rates.two_part.averages import Nodes, strata_of
from recurx._rates.visits.records import ranges

_GAUSS = 0.5 - 0.5 / np.sqrt(3)
_ROUNDS, _MOST_PARTS = 5, 16


class Stretches(NamedTuple):
    """The stretches of time in which someone of positive weight is at risk."""

    begin: Floats
    end: Floats
    bounds: Ints

    @classmethod
    def of(cls, sample: Sample) -> "Stretches":
        line = sample.timeline
        rows = None if sample.weight is None else np.flatnonzero(sample.weight)
        begin, end, stratum = line._replace(
            start=take(line.start, rows),
            stop=take(line.stop, rows),
            stratum=take(line.stratum, rows),
            event_spell=line.event_spell[:0],
            event_time=line.event_time[:0],
        ).covered()
        return cls(begin, end, group_offsets(stratum, line.n_strata))

    def hold(self, time: Floats, stratum: Ints) -> Bools:
        place = search_groups(self.bounds, self.end, stratum, time)
        return (place < self.bounds[stratum + 1]) & (take(self.begin, place) < time)


def make_nodes(
    sample: Sample,
    knots: Sequence[Knots],
    curve_times: Knots | None,
    n_parts: Callable[[Floats, Floats, Ints], Floats] | None = None,
) -> Nodes:
    """The events, and two Gauss points in each piece between the knots and changes of risk set.

    ``n_parts(left, right, stratum)`` asks for pieces to be divided. With ``curve_times``, sums over
    the nodes up to any of those times, or to an event, are integrals up to there.
    """
    line, stratum = sample.timeline, strata_of(sample)
    events = Knots(line.event_time, strata_of(sample, line.event_spell))
    knots, marks = [Knots(line.start, stratum), Knots(line.stop, stratum), *knots], [events]
    if curve_times is not None:
        knots += [events, curve_times]
    borders = _grid(knots, line.n_strata)
    time, owner = borders.times, borders.stratum
    if curve_times is not None:
        marks = [Knots(time, owner)]
    held = Stretches.of(sample).hold((time[:-1] + time[1:]) / 2, owner[1:])
    piece = np.flatnonzero(held & (owner[:-1] == owner[1:]))
    left, right, owner = _divided(time[piece], time[piece + 1], owner[piece], n_parts)
    step = (right - left) * _GAUSS
    gauss = Knots(np.column_stack([left + step, right - step]).ravel(), owner.repeat(2))
    grid = _grid([gauss, *marks], line.n_strata)
    width = group_sums(grid.at_or_after(*gauss), len(grid), (right - left).repeat(2) / 2)
    enter, leave = grid.after(line.start, line.stratum), grid.after(line.stop, line.stratum)
    sets = RiskIndex(len(grid), enter, leave, line.event_spell, grid.at_or_after(*events))
    return Nodes(sample, grid, sets, width)


def _grid(knots: Sequence[Knots], n_strata: int) -> Grid:
    return Grid([time for time, _ in knots], [stratum for _, stratum in knots], n_strata)


def _divided(
    left: Floats,
    right: Floats,
    stratum: Ints,
    n_parts: Callable[[Floats, Floats, Ints], Floats] | None,
) -> tuple[Floats, Floats, Ints]:
    done = []
    for _ in range(_ROUNDS):
        if n_parts is None or not len(left):
            break
        parts = np.ceil(np.minimum(n_parts(left, right, stratum), _MOST_PARTS)).astype(np.int64)
        whole = parts <= 1
        done.append((left[whole], right[whole], stratum[whole]))
        piece, part = ranges(np.zeros_like(parts), np.where(whole, 0, parts))
        step = (right[piece] - left[piece]) / parts[piece]
        left, stratum = left[piece] + part * step, stratum[piece]
        right = left + step
    left, right, stratum = map(np.concatenate, zip(*done, (left, right, stratum), strict=True))
    return left, right, stratum
