"""The residuals on a whole grid at once, for a form that does not depend on time.

A rectangle's pairs in a cell are then a product of its counts in two strips, so the work is done
strip by strip and not cell by cell, and for each segment of follow-up and not each rectangle.
"""

from itertools import pairwise

import numpy as np

from recurx._core.sums import add_by_group, group_sums
from recurx._core.threads import run
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size
from recurx._derived.ratio.boxes import Strip
from recurx._derived.ratio.forms import Evaluated
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.pairs import Pairs, Side
from recurx._inference.progress import stage


class _Strips:
    """One margin's segments, group after group, in each strip.

    Attributes:
        place: Per rectangle, its segment.
        counts, means: (segments, strips), the events and the expected events.
    """

    def __init__(self, pairs: Pairs, side: int, edges: Floats) -> None:
        self._pairs, self._side, self.edges = pairs, side, edges
        self._groups: list[tuple[slice, Side]] = []
        self.place, examples, end = np.empty(len(pairs.weight), np.int64), [], 0
        example = np.empty(pairs.segments[side].max() + 1, np.int64)
        for group in pairs.groups:
            segment = pairs.segments[side].take(group.rectangles)
            example[segment] = np.arange(len(segment))
            rows = np.flatnonzero(example.take(segment) == np.arange(len(segment)))
            rows = rows[np.argsort(segment[rows])]  # by subject, as the results are
            own = slice(end, end := end + len(rows))
            example[segment[rows]] = np.arange(own.start, own.stop)
            self.place[group.rectangles] = example.take(segment)
            self._groups.append((own, pairs.side(group, side).take(rows)))
            examples.append(group.rectangles[rows])
        self.counts = self._counts(np.concatenate(examples))
        self.means = np.empty(self.counts.shape)
        for own, intervals in self._groups:
            self.means[own].T[:] = [Strip(intervals, *strip).mean for strip in pairwise(edges)]

    def _counts(self, rectangles: Ints) -> Floats:
        events, width = self._pairs.events[self._side], len(self.edges) + 1
        begin, end = events.span.take(rectangles, axis=0).T
        segment = np.repeat(np.arange(len(begin), dtype=np.int64), end - begin)
        event = np.arange(len(segment)) + (end - np.cumsum(end - begin))[segment]
        place = segment * width + self.edges.searchsorted(events.time)[event]
        size = None if events.size is None else events.size[event]
        return group_sums(place, len(begin) * width, weight=size).reshape(-1, width)[:, 1:-1].copy()

    def subtract_first_stage(self, out: Floats, factor: Floats) -> None:
        """A segment's expected term in a strip is its expected events there times ``factor``."""
        margin, edges = self._pairs.margins[self._side], self.edges

        def strip(g: int) -> None:
            gradient = Gradient(margin, margin.cells_between(*edges[g : g + 2]), factor.shape[1])
            for own, intervals in self._groups:
                Strip(intervals, edges[g], edges[g + 1]).add_to(gradient, factor[own])
            moved = margin.influence(gradient).reshape(-1, *out.shape[2:])
            out[self._pairs.margin_clusters[self._side], g] -= moved

        with stage(len(edges) - 1, f"margin {self._side + 1}") as bar:
            run(bar.counting(strip), range(len(edges) - 1))


def strip_residuals(pairs: Pairs, side: int, edges: Floats) -> tuple[Floats, Ints]:
    """One margin's events less those expected, (segments, strips); and each rectangle's segment."""
    check_size(len(edges) * len(pairs.margins[side].loadings[0]), "The residuals, by strip,")
    strips = _Strips(pairs, side, edges)
    return np.subtract(strips.counts, strips.means, out=strips.counts), strips.place


def grid_residuals(
    pairs: Pairs, edges: list[Floats], form: Evaluated, theta: Floats
) -> tuple[Floats, Floats, Floats]:
    """For the cells between ``edges`` in s and in t: U (cells, q), -dU/dtheta (cells, q, q), and
    W_k (clusters, cells, q). ``form`` has a row per pattern."""
    (rho, gradient), q = form(theta), len(theta)
    s, t = run(lambda j: _Strips(pairs, j, edges[j]), [0, 1])
    shape = len(edges[0]) - 1, len(edges[1]) - 1
    score, slope = np.empty((*shape, q)), np.empty((*shape, q, q))
    terms = np.empty((len(pairs.clusters), shape[0], shape[1] * q))
    # Neighbouring rectangles with one segment in s and one pattern are summed over t first.
    opens = np.append(True, (np.diff(s.place) != 0) | (np.diff(pairs.pattern) != 0))
    row, first = opens.cumsum() - 1, np.flatnonzero(opens)
    segment, pattern, cluster = s.place[first], pairs.pattern[first], pairs.cluster[first]
    counts, means = (
        group_sums(row, len(first), each, weight=pairs.weight, source=t.place, ordered=True)
        for each in (t.counts, t.means)
    )
    sides = (s.counts, counts, gradient), (s.means, means, -gradient * rho[:, None])
    factors = [_outer(across, by_pattern[pattern]) for _, across, by_pattern in sides]

    def direct(g: int) -> None:
        total, sums = np.zeros((len(terms), terms.shape[2])), []
        for (along, across, _), factor in zip(sides, factors, strict=True):
            weight = along[:, g].take(segment)
            weight = weight.take(used := np.flatnonzero(weight != 0))
            add_by_group(total, cluster[used], factor, weight=weight, source=used)
            sums.append(group_sums(pattern[used], len(rho), across, weight=weight, source=used).T)
        terms[:, g], expected, residual = total, sums[1], sums[0] - sums[1] * rho
        score[g] = residual @ gradient
        slope[g] = (expected @ _outer(gradient, gradient)).reshape(-1, q, q)
        slope[g] -= [form.curvature(theta, np.ascontiguousarray(each)) for each in residual]

    with stage(shape[0], "residuals") as bar:
        run(bar.counting(direct), range(shape[0]))
    factors.clear()
    by_cell = terms.reshape(-1, *shape, q)
    weights = (gradient * rho[:, None])[pairs.pattern].T * pairs.weight
    for own, other, out in ((s, t, by_cell), (t, s, by_cell.swapaxes(1, 2))):
        factor = np.empty((len(own.means), len(other.edges) - 1, q))
        for r, weight in enumerate(np.ascontiguousarray(weights)):
            factor[:, :, r] = group_sums(
                own.place, len(factor), other.means, weight=weight, source=other.place
            )
        own.subtract_first_stage(out, factor.reshape(len(factor), -1))
    return score.reshape(-1, q), slope.reshape(-1, q, q), terms.reshape(len(terms), -1, q)


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
