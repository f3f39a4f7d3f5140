"""The residuals on a whole grid at once, for a form that does not depend on time.

A subject's pairs in a cell are then a product of its counts in two strips, so the work is done
strip by strip and not cell by cell.
"""

from itertools import pairwise

import numpy as np

from recurx._core.double_sums import Events
from recurx._core.sums import group_sums
from recurx._core.threads import run
from recurx._core.types import Floats
from recurx._derived.ratio.boxes import Strip
from recurx._derived.ratio.forms import Evaluated
from recurx._derived.ratio.margins import Gradient
from recurx._derived.ratio.pairs import Pairs
from recurx._inference.progress import stage


def grid_residuals(
    pairs: Pairs, edges: list[Floats], form: Evaluated, theta: Floats
) -> tuple[Floats, Floats, Floats]:
    """For the cells between ``edges`` in s and in t: U (cells, q), -dU/dtheta (cells, q, q), and
    W_k (clusters, cells, q). ``form`` has a row per pattern."""
    (rho, gradient), q = form(theta), len(theta)
    counts = run(lambda j: _counts(pairs.events[j], edges[j]), [0, 1])
    means = run(lambda j: _means(pairs, j, edges[j]), [0, 1])
    shape = len(edges[0]) - 1, len(edges[1]) - 1
    own_rho, own_gradient = rho[pairs.pattern], gradient[pairs.pattern] * pairs.weight[:, None]
    score, slope = np.empty((*shape, q)), np.empty((*shape, q, q))
    terms = np.empty((len(pairs.clusters), shape[0], shape[1] * q))

    def direct(g: int) -> None:
        expected = means[1] * means[0][:, g, None]
        residual = counts[1] * counts[0][:, g, None] - own_rho[:, None] * expected
        terms[:, g] = group_sums(pairs.cluster, len(terms), _outer(residual, own_gradient))
        expected, residual = (
            group_sums(pairs.pattern, pairs.n_patterns, each, weight=pairs.weight).T
            for each in (expected, residual)
        )
        score[g] = residual @ gradient
        slope[g] = (expected @ _outer(gradient, gradient)).reshape(-1, q, q)
        slope[g] -= [form.curvature(theta, np.ascontiguousarray(each)) for each in residual]

    with stage(shape[0], "residuals") as bar:
        run(bar.counting(direct), range(shape[0]))
    by_cell = terms.reshape(-1, *shape, q)
    for side, out in enumerate((by_cell, by_cell.swapaxes(1, 2))):
        factor = _outer(means[1 - side], own_gradient * own_rho[:, None])
        _subtract_first_stage(out, pairs, side, edges[side], factor)
    return score.reshape(-1, q), slope.reshape(-1, q, q), terms.reshape(len(terms), -1, q)


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _counts(events: Events, edges: Floats) -> Floats:
    """(rectangles, strips): the events."""
    begin, end = events.span.T
    rectangle = np.repeat(np.arange(len(begin), dtype=np.int64), end - begin)
    event = np.arange(len(rectangle)) + (end - np.cumsum(end - begin))[rectangle]
    place = rectangle * (len(edges) + 1) + edges.searchsorted(events.time)[event]
    size = None if events.size is None else events.size[event]
    table = group_sums(place, len(begin) * (len(edges) + 1), weight=size)
    return table.reshape(len(begin), -1)[:, 1:-1].copy()


def _means(pairs: Pairs, side: int, edges: Floats) -> Floats:
    """(rectangles, strips): the expected events."""
    means = np.empty((len(pairs.weight), len(edges) - 1))
    for group in pairs.groups:
        found = [Strip(pairs, group, side, *strip).mean for strip in pairwise(edges)]
        means[group.rectangles] = np.array(found).T
    return means


def _subtract_first_stage(
    out: Floats, pairs: Pairs, side: int, edges: Floats, factor: Floats
) -> None:
    """A rectangle's expected term in a strip is its expected events there times ``factor``."""
    margin = pairs.margins[side]
    factors = [factor.take(group.rectangles, axis=0) for group in pairs.groups]

    def strip(g: int) -> None:
        gradient = Gradient(margin, margin.cells_between(edges[g], edges[g + 1]), factor.shape[1])
        for group, own in zip(pairs.groups, factors, strict=True):
            Strip(pairs, group, side, edges[g], edges[g + 1]).add_to(gradient, own)
        moved = margin.influence(gradient)
        out[pairs.margin_clusters[side], g] -= moved.reshape(len(moved), *out.shape[2:])

    with stage(len(edges) - 1, f"margin {side + 1}") as bar:
        run(bar.counting(strip), range(len(edges) - 1))
