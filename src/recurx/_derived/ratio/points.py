"""The two margins' measures on a tile, as masses at points for a sweep.

Jumps are points already. On continuous times, an additive margin's drift and its dt are taken at
the midpoints of short steps, which is exact for a form that is constant on the tile.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from recurx._core import rectangles
from recurx._core.double_sums import Axis, Steps
from recurx._core.types import Floats
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.pairs import Group, Pairs
from recurx._derived.ratio.tiles import Tile

#: As fractions of a step: its middle, and Gauss's two points.
_MIDDLE, _GAUSS = np.array([0.5]), 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Points(NamedTuple):
    """The measure that goes with one loading, on one side of a tile."""

    axis: Axis
    steps: Steps | None = None
    """What the points stand for; None where they are the times of the side's cells."""

    def table(self, gradient: Gradient) -> Floats:
        """Where a sweep is to add the derivatives in the baseline's masses."""
        if self.steps is None:
            return gradient.jump
        return np.zeros((len(self.axis.time), gradient.jump.shape[1]))

    def add_to(self, gradient: Gradient, table: Floats) -> None:
        """From those derivatives to the ones in its jumps and its drift."""
        if self.steps is not None:
            rectangles.step_points(self.steps, None, table, gradient.jump, gradient.drift)


class Measures:
    """Those of a group's strata on a tile, which the line t - s = ``shift`` may cut.

    Attributes:
        cells: Each margin's cells there.
    """

    def __init__(
        self, pairs: Pairs, group: Group, tile: Tile, shift: float, tolerance: float
    ) -> None:
        self._margins, self._ends, self._shift = pairs.margins, group.ends, shift
        self._sides = tile[0:2], tile[2:4]
        self.cells = [
            pairs.margins[j].cells_between(*self._sides[j], group.strata[j]) for j in (0, 1)
        ]
        self._times = [pairs.margins[j].grid.times[self.cells[j]] for j in (0, 1)]
        self._drifts = [margin.drift is not None for margin in pairs.margins]
        #: Per side and loading, where steps must end.
        self._knots: list[tuple[Floats, Floats]] = []
        self._rooms: dict[object, Floats] = {}
        for j, (low, high) in enumerate(self._sides if any(self._drifts) else []):
            # The midpoint rule errs by the square of a step's length.
            share = max((high - low) / (pairs.box[2 * j + 1] - pairs.box[2 * j]), 1 / 16)
            n_steps = int((tile.order - 1) * share / (4 * np.sqrt(tolerance))) + 1
            ends = group.ends[j].time[slice(*group.ends[j].time.searchsorted([low, high]))]
            few = self._merged(ends, 0.0, np.linspace(low, high, n_steps + 1), ("few", j))
            every = self._merged(few, 0.0, self._times[j], ("every", j))
            self._knots.append((every, few if self._drifts[j] else every))

    def points(self, parts: tuple[int, int]) -> list[Points]:
        """For one loading of each margin. The next call overwrites them."""
        if not any(self._drifts):
            return [self._jumps(j, parts[j]) for j in (0, 1)]
        knots, shift, places = [self._knots[j][parts[j]] for j in (0, 1)], 0.0, _MIDDLE
        if self._shift > -inf:
            # The line must pass through corners of the steps, and no step may hide a jump.
            shift = self._shift
            knots = [self._merged(knots[0], shift, knots[1], "shared")] * 2
            # Where both drift, half of a step in s comes before the middle of the same step in t.
            places = _GAUSS if self._drifts[1] else _MIDDLE
        return [
            self._steps(0, parts[0], knots[0], shift, places),
            self._steps(1, parts[1], knots[1], 0.0, _MIDDLE),
        ]

    def _jumps(self, j: int, part: int) -> Points:
        margin = self._margins[j]
        mass = margin.width if part and margin.width is not None else margin.jump
        return Points(Axis(self._times[j], mass[self.cells[j]], self._ends[j], *self._sides[j]))

    def _steps(self, j: int, part: int, knots: Floats, shift: float, places: Floats) -> Points:
        margin, times, cells = self._margins[j], self._times[j], self.cells[j]
        if margin.drift is None or not len(times):
            return self._jumps(j, part)
        baseline = times, margin.jump[cells], margin.drift[cells]
        measure = (times[-1:], np.zeros(1), np.ones(1)) if part else baseline
        steps = Steps(*measure, *self._sides[j], knots, shift, places)
        out = self._room(j, 2 * steps.most_points).reshape(2, -1)
        time, mass = out[:, : rectangles.step_points(steps, out, None, None, None)]
        return Points(Axis(time, mass, self._ends[j], *self._sides[j]), steps)

    def _merged(self, a: Floats, shift: float, b: Floats, room: object) -> Floats:
        rectangles.merge(a, shift, b, out := self._room(room, len(a) + len(b)))
        return out

    def _room(self, name: object, size: int) -> Floats:
        """Memory is used again, since fresh pages cost more than filling them does."""
        if name not in self._rooms or len(self._rooms[name]) < size:
            self._rooms[name] = np.empty(size)
        return self._rooms[name][:size]
