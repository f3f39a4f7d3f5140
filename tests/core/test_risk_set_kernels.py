"""Each kernel against NumPy, on each instruction set, at sizes that take each threaded route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recurx._core import cpu, matrices
from recurx._core.grid import Grid
from recurx._core.risk_sets import RiskIndex
from recurx._core.sums import group_sums, running_sums
from recurx._core.threads import parallel, run
from recurx._inference.process import Process

pytestmark = pytest.mark.usefixtures("instruction_set")
WIDTHS = [0, 1, 3, 6, 7, 9, 12, 13, 23]


def test_exp_and_log_over_their_whole_range():
    x = np.linspace(-707, 708, 100_001)
    assert_allclose(matrices.exp_risk(x[:, None], np.ones(1)), np.exp(x), rtol=5e-16)
    edges = np.array([[-np.inf], [-800], [800], [np.inf], [np.nan]])
    assert_array_equal(matrices.exp_risk(edges, np.ones(1)), [0, 0, np.inf, np.inf, np.nan])
    values = np.exp(np.r_[x[::500], np.linspace(-1, 1, 200)])
    logs = [matrices.weighted_log_sum(np.array([v]), np.ones(1)) for v in values]
    assert_allclose(logs, np.log(values), rtol=5e-16)
    assert matrices.weighted_log_sum(np.array([0.0, np.e]), np.array([0.0, 2.0])) == pytest.approx(
        2
    )
    assert np.isnan(matrices.weighted_log_sum(np.zeros(1), np.ones(1)))


@pytest.mark.parametrize("p", WIDTHS)
@pytest.mark.parametrize("n", [0, 1, 131, 70_000])
def test_matrix_products(n, p):
    rng = np.random.default_rng(n + p)
    x, beta, (a, b) = (
        rng.normal(size=(n, p + 1))[:, 1:],
        rng.normal(size=p),
        rng.normal(size=(2, n)),
    )
    out = np.ones((n, p))
    with parallel(2):
        gram, vector = matrices.cross_products(x, a, b)
        assert_allclose(matrices.exp_risk(x, beta, a, b), b * np.exp(a + x @ beta), rtol=1e-12)
        matrices.combine_rows(out, a, b, x)
    assert_allclose(gram, x.T @ (a[:, None] * x), atol=1e-9)
    assert_allclose(vector, b @ x, atol=1e-9)
    assert_allclose(out, a[:, None] + b[:, None] * x, atol=1e-14)


@pytest.mark.parametrize(("n_groups", "ordered"), [(5, False), (50_000, False), (50_000, True)])
def test_group_sums(n_groups, ordered):
    rng, n = np.random.default_rng(0), 140_000
    group, source = rng.integers(n_groups, size=n), rng.integers(99, size=n)
    group, values, weight = (
        np.sort(group) if ordered else group,
        rng.normal(size=(99, 2)),
        rng.random(n),
    )
    with parallel(3):
        sums = group_sums(group, n_groups, values, weight=weight, source=source, ordered=ordered)
    assert_allclose(
        sums.T, [np.bincount(group, weight * v[source], n_groups) for v in values.T], atol=1e-9
    )


def test_running_sums_restart_at_bounds():
    values, bounds = (
        np.random.default_rng(0).random(200_000),
        np.array([0, 0, 9, 70_000, 70_000, 200_000]),
    )
    with parallel(2):
        sums = running_sums(values, bounds)
    assert_allclose(sums, np.concatenate([part.cumsum() for part in np.split(values, bounds)]))


@pytest.mark.parametrize("spread", [np.round, np.exp, lambda x: x])
def test_grid_look_ups(spread):
    rng = np.random.default_rng(0)
    times, stratum = spread(rng.normal(0, 9, 500)), rng.choice([0, 2, 3], 500)
    stratum[0] = 4
    grid = Grid([times], [stratum], 6)
    query = np.r_[times, spread(rng.normal(0, 20, 200))]
    for s in range(6):
        own, where = np.unique(times[stratum == s]), np.full(len(query), s)
        assert_array_equal(grid.times[grid.stratum == s], own)
        assert_array_equal(
            grid.after(query, where) - grid.bounds[s], own.searchsorted(query, "right")
        )
        assert_array_equal(grid.at_or_after(query, where) - grid.bounds[s], own.searchsorted(query))


def random_sets(rng, n=60, cells=37):
    enter = rng.integers(cells + 1, size=n)
    leave = np.minimum(enter + rng.integers(6, size=n), cells)
    event_spell = np.flatnonzero((leave > enter) & (rng.random(n) < 0.6))
    event_cell = rng.integers(enter[event_spell], leave[event_spell])
    inside = (enter[:, None] <= np.arange(cells)) & (np.arange(cells) < leave[:, None])
    return RiskIndex(cells, enter, leave, event_spell, event_cell), inside


@pytest.mark.parametrize("p", WIDTHS)
@pytest.mark.parametrize("spread", [0.5, 30])
def test_risk_sums_and_their_transpose(p, spread):
    rng = np.random.default_rng(p)
    sets, inside = random_sets(rng)
    weight, x, per_cell = (
        np.exp(rng.normal(0, spread, 60)),
        rng.random((60, p)),
        rng.random((37, p)),
    )
    sums = sets.sums(weight, x)
    assert sums.by_tree == (spread > 1)
    assert_allclose(sums.total, weight @ inside, rtol=1e-11)
    assert_allclose(sums.values, inside.T @ (weight[:, None] * x), rtol=1e-10)
    scale = np.exp(rng.normal(0, spread, 37))
    assert_allclose(
        sets.integrals(per_cell, scale, by_tree=sums.by_tree),
        inside @ (scale[:, None] * per_cell),
        rtol=1e-10,
    )


@pytest.mark.parametrize(("other", "by_tree"), [(0.0, True), (1e9, False)])
def test_cancellation_is_judged_beside_the_total_that_the_sums_will_join(other, by_tree):
    none = np.empty(0, np.int64)
    sets = RiskIndex(3, np.array([0, 1]), np.array([3, 2]), none, none)
    sums = sets.sums(np.array([0.1, 1e9]), beside=np.full(3, other))
    assert sums.by_tree == by_tree
    assert_allclose(sums.total + other, np.array([0.1, 1e9 + 0.1, 0.1]) + other, rtol=1e-14)


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("by_tree", [False, True])
def test_sums_over_clusters_of_a_cumulative_process(k, by_tree):
    rng = np.random.default_rng(k)
    sets, inside = random_sets(rng)
    cluster, term = rng.integers(7, size=60), rng.normal(size=len(sets.event_cell))
    loading, increments, values = (
        rng.normal(size=(60, k)),
        rng.normal(size=(37, k)),
        rng.normal(size=(7, 2)),
    )
    steps = -(loading @ increments.T) * inside
    steps[sets.event_spell, sets.event_cell] += term
    paths = (np.arange(7)[:, None] == cluster) @ steps.cumsum(axis=1)
    process = Process(
        Grid([np.arange(37.0)], [None]), sets, cluster, 7, term, loading, increments, by_tree
    )
    assert_allclose(process.squares(), (paths**2).sum(axis=0), rtol=1e-10)
    assert_allclose(process.cross(values), paths.T @ values, atol=1e-10)
    assert_allclose(process.by_cluster(), paths[:, -1], atol=1e-10)


def test_an_error_in_any_task_reaches_the_caller():
    with parallel(3), pytest.raises(ZeroDivisionError):
        run(lambda task: 1 / (task - 20), range(40))


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="choose from baseline"):
        cpu.use("sse9")
