"""The expected measure on tiles where the form is constant and no line of equal lag passes.

A rectangle's expected pairs in such a box are the product of its expected events in a strip of s
and in a strip of t. Each of those is a difference of two prefix sums, for either kind of margin.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from recurx._core import rectangles
from recurx._core.matrices import combine_rows
from recurx._core.sums import add_by_group, running_sums
from recurx._core.threads import run
from recurx._core.types import Floats, Ints
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.pairs import Group, Pairs, Side
from recurx._derived.ratio.tiles import Tile

#: The boxes that share their strips at one time, which bounds the memory.
_BATCH = 9


class Strip:
    """One margin's expected events in (low, high], for each of some intervals."""

    def __init__(self, side: Side, low: float, high: float) -> None:
        self._margin = margin = side.margin
        self._spells, self._loadings = side.spells, side.loadings
        self._cells = cells = margin.cells_between(low, high, side.stratum)
        self._times, self._low = margin.grid.times[cells], low

        def integrals(jump: Floats, drift: Floats | None) -> tuple[Floats, Ints, Floats]:
            measure = self._times, jump[cells], None if drift is None else drift[cells]
            return rectangles.strip_integrals(
                *measure, low, high, cells.start, side.cells, side.edges
            )

        #: `last` is the integral of the measure that goes with the last loading.
        self.last, self._places, self._beyond = integrals(margin.jump, margin.drift)
        self.mean = self.last * self._loadings[0]
        if len(self._beyond):
            self.last = np.clip(side.edges[1], low, high) - np.clip(side.edges[0], low, high)
        elif margin.width is not None:
            self.last = integrals(margin.width, None)[0]
        if len(self._loadings) > 1:
            self.mean += self.last * self._loadings[1]

    def add_to(self, gradient: Gradient, factor: Floats) -> None:
        """Add the derivatives of ``mean @ factor``, where ``factor`` is (rectangles, q)."""
        gradient.beta += self._margin.by_beta(self._spells, self.last, factor)
        rows, loading = gradient.rows(self._cells), self._loadings[0]
        table = np.zeros((rows.stop - rows.start + 1, factor.shape[1]))
        inside = self._places[0] < self._places[1]
        enter, leave = np.where(inside, self._places, -1)
        add_by_group(table, enter, factor, weight=loading, minus=leave)
        at_risk = running_sums(table, np.array([0, len(table)], np.int64), in_place=True)[:-1]
        gradient.jump[rows] += at_risk
        if gradient.drift is not None and len(self._beyond):
            combine_rows(
                gradient.drift[rows], None, np.diff(self._times, prepend=self._low), at_risk
            )
            for place, beyond in zip(self._places, self._beyond, strict=True):
                used = np.flatnonzero((beyond != 0) & (place < len(at_risk)))
                weight = beyond.take(used) * loading.take(used)
                add_by_group(
                    gradient.drift[rows], place.take(used), factor, weight=weight, source=used
                )


class Boxes:
    """A few boxes, for the rectangles of one group."""

    def __init__(self, pairs: Pairs, group: Group, tiles: Sequence[Tile], which: list[int]) -> None:
        self._pairs, self._group = pairs, group
        self._sides = {j: (tiles[j][0:2], tiles[j][2:4]) for j in which}

        def strips(side: int) -> dict[tuple[float, ...], Strip]:
            intervals = dict.fromkeys(sides[side] for sides in self._sides.values())
            return {each: Strip(pairs.side(group, side), *each) for each in intervals}

        self._strips = run(strips, [0, 1])

    @classmethod
    def among(cls, pairs: Pairs, tiles: Sequence[Tile]) -> Iterator["Boxes"]:
        which = [j for j, tile in enumerate(tiles) if tile.is_box]
        for begin in range(0, len(which), _BATCH):
            for group in pairs.groups:
                yield cls(pairs, group, tiles, which[begin : begin + _BATCH])

    def add_expected(self, totals: Sequence[Floats]) -> None:
        """Add to each tile's ``totals``, of shape (patterns, 1), its expected pairs."""
        group, (s, t) = self._group, self._strips
        weight = self._pairs.weight.take(group.rectangles)
        for j, (first, second) in self._sides.items():
            add_by_group(totals[j], group.pattern, s[first].mean * t[second].mean, weight=weight)

    def add_derivatives(
        self, coefs: Sequence[Floats], scores: Floats, gradients: Sequence[Gradient]
    ) -> None:
        """Take the integral of ``coefs``, one array a tile, off each cluster's ``scores``, and add
        its derivatives to each margin's gradient."""
        group, strips, q = self._group, self._strips, scores.shape[1]
        weight = self._pairs.weight.take(group.rectangles)

        def one_side(side: int) -> None:
            own, factor = np.zeros((len(weight), q)), np.empty((len(weight), q))
            for interval, strip in strips[side].items():
                factor[:] = 0
                for j, sides in self._sides.items():
                    if sides[side] == interval:
                        other = strips[1 - side][sides[1 - side]].mean * weight
                        combine_rows(factor, None, other, self._by_rectangle(coefs[j]))
                strip.add_to(gradients[side], factor)
                if side == 0:
                    combine_rows(own, None, strip.mean, factor)
            if side == 0:
                add_by_group(scores, group.cluster, own, sign=-1.0)

        run(one_side, [0, 1])

    def _by_rectangle(self, coef: Floats) -> Floats:
        rows, pattern = coef.reshape(len(coef), -1), self._group.pattern
        if len(rows) == 1:
            return np.broadcast_to(rows, (len(pattern), rows.shape[1]))
        return rows.take(pattern, axis=0)
