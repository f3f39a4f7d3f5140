"""The likelihood on segments against a table of segments by cells, on each instruction set."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recurx._core.segments import SegmentLikelihood, SegmentRows
from recurx._core.threads import parallel

pytestmark = pytest.mark.usefixtures("instruction_set")


def segments(n, p, spans, weighted, n_cells=9):
    """The likelihood, its rows, and some coefficients."""
    rng = np.random.default_rng(p)
    bounds = np.unique(np.r_[0, rng.integers(n, size=n // 5), n])
    patterns, units = rng.normal(size=(7, p // 2)), rng.normal(size=(len(bounds) - 1, p - p // 2))
    pattern = rng.integers(7, size=n)
    enter, leave = np.sort(rng.integers(n_cells + 1, size=(2, n), dtype=np.int32), axis=0)
    if not spans:
        enter, leave = None, leave.clip(1)
    events = np.flatnonzero((rng.random(n) < 0.3) & (leave > (enter if spans else 0)))
    weights = rng.random(n) if weighted else None, events, rng.random(len(events))
    x = SegmentRows.of(patterns, units, pattern, bounds)
    z = np.hstack([patterns[pattern], units.repeat(np.diff(bounds), axis=0)])
    return SegmentLikelihood(x, n_cells, enter, leave, *weights), z, rng.normal(size=p) / 5


def twin(own, z, beta):
    """The objective, the information, and each segment's score."""
    cell, leave = np.arange(own.n_cells), own.leave[:, None]
    inside = (cell < leave) & (cell >= (leave - 1 if own.enter is None else own.enter[:, None]))
    risk = inside * (np.exp(z @ beta) * (1 if own.weight is None else own.weight))[:, None]
    events = np.zeros(inside.shape)
    events[own.event_row, own.leave[own.event_row] - 1] = own.event_weight
    total = risk.sum(axis=0)
    expected, centred = risk * events.sum(axis=0) / total, z[:, None] - (z.T @ risk / total).T
    return (
        np.sum(events * ((z @ beta)[:, None] - np.log(total))),
        np.einsum("ig,igj,igk->jk", expected, centred, centred),
        np.einsum("ig,igj->ij", events - expected, centred),
    )


@pytest.mark.parametrize(("spans", "weighted"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("p", [0, 3, 8, 15, 17])
def test_derivatives_and_scores(p, spans, weighted, monkeypatch):
    monkeypatch.setattr("recurx._core.segments.CHUNK", 8)  # several tasks
    own, z, beta = segments(500, p, spans, weighted)
    objective, information, scores = twin(own, z, beta)
    found, by_unit = own.derivatives(beta), own.scores(beta)
    assert_array_equal(own.x.dense, z)
    assert found[0] == pytest.approx(objective, rel=1e-12)
    assert_allclose(found[1], scores.sum(axis=0), atol=1e-11)
    assert_allclose(found[2], information, atol=1e-10)
    assert_allclose(by_unit, np.add.reduceat(scores, own.x.bounds[:-1]), atol=1e-11)
    with parallel(3):
        assert_array_equal(own.derivatives(beta)[2], found[2])
        assert_array_equal(own.scores(beta), by_unit)


def test_no_answer_where_risks_overflow_or_cancel():
    own, _, beta = segments(500, 3, True, True)
    assert own.derivatives(1e3 * beta) is None
    weight = own.weight.copy()
    weight[np.flatnonzero((own.enter > 3) & (own.leave > own.enter))[0]] = 1e14
    assert replace(own, weight=weight).derivatives(beta) is None
    assert replace(own, weight=weight).scores(beta) is None
