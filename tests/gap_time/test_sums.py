from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from twins import gap_time as twin

from recurx._core.gehan import RankRows, Spreads
from recurx._core.gehan_exact import ExactSums
from recurx._core.gehan_fast import FastSums, GridTooLarge
from recurx._core.threads import parallel


def problem(seed, n, p, kind):
    rng = np.random.default_rng(seed)
    z = rng.standard_t(2, (n, p)) if kind == "heavy" else rng.normal(size=(n, p))
    offsets = np.append(0, np.cumsum(rng.integers(1, 4, n)))
    y = rng.normal(size=offsets[-1])
    if kind == "tied":
        z, y = np.sign(z), np.round(y, 1)
    if kind == "outlying":
        y[:2] += [-3000, 500]
    rows = RankRows(y, rng.random(len(y)) < 0.7, offsets, z)
    w = rng.uniform(0, 1, len(y)) * (rng.random(len(y)) < 0.95)
    return rows, rng.normal(0, 0.3, p), w, w * rows.event


def check(engine, beta, w, d, tolerance):
    rows, per_pair = engine.rows, isinstance(engine, ExactSums)
    e, z = rows.residuals(beta), rows.z[rows.subject]
    sums = engine.gehan(beta, w, d)
    *expected, shares = twin.gehan(e, z, w, d, engine.scale, per_pair=per_pair, spread=rows.spread)
    values = np.column_stack([w, d])
    cdf, density, _ = twin.kernels(e, z, engine.scale, per_pair=per_pair, spread=rows.spread)
    for ours, theirs in zip(
        [*sums[:3], sums.shares(), *engine.transform(beta, values)],
        [*expected, rows.by_subject(shares), cdf @ values, density @ values],
        strict=True,
    ):
        assert np.abs(ours - theirs).max() <= tolerance * max(np.abs(theirs).max(), 1)


@pytest.mark.parametrize("kind", ["normal", "heavy", "tied"])
def test_exact_sums_equal_all_pairs(kind, instruction_set):
    rows, beta, w, d = problem(1, 560, 2, kind)
    check(ExactSums.of(rows, 0.02), beta, w, d, 1e-10)


def test_many_gaps_that_merge_into_few_rows_of_several_bands():
    rng, n = np.random.default_rng(0), 1100
    z = np.where(rng.random((n, 1)) < 0.2, 2.0, -0.5)
    rows = RankRows(np.log(rng.integers(1, 30, n)), rng.random(n) < 0.8, np.arange(n + 1), z)
    engine = ExactSums.of(rows, 0.02)
    assert len(engine.band) <= 256 and len(set(engine.band)) > 1
    check(engine, np.array([0.1]), np.ones(n), rows.event * 1.0, 1e-10)


@given(
    st.integers(0, 10**6),
    st.integers(1, 150),
    st.integers(1, 9),
    st.sampled_from(["normal", "heavy", "tied"]),
    st.sampled_from([0.0, 1.0]),
)
def test_exact_sums_of_any_shape(seed, n, p, kind, effect):
    rows, beta, w, d = problem(seed, n, p, kind)
    check(ExactSums.of(rows, n**-0.5), effect * beta, w, d, 1e-10)


@pytest.mark.parametrize(("kind", "p"), [("normal", 7), ("tied", 2), ("outlying", 1)])
def test_fast_sums_equal_all_pairs_at_one_bandwidth(kind, p, instruction_set):
    rows, beta, w, d = problem(2, 100, p, kind)
    check(FastSums(rows, 0.1), beta, w, d, 1e-4)


def with_spreads(rows):
    level = np.random.default_rng(0).integers(6, size=len(rows.y))
    return replace(rows, spreads=Spreads(np.array([0, 0.003, 0.02, 0.1, 0.3, 0.8]), level))


@pytest.mark.parametrize(("kind", "n"), [("heavy", 540), ("tied", 100)])
def test_exact_sums_of_spread_rows(kind, n, instruction_set):
    rows, beta, w, d = problem(4, n, 2, kind)
    check(ExactSums.of(with_spreads(rows), 0.02), beta, w, d, 1e-10)


@pytest.mark.parametrize("kind", ["normal", "tied", "outlying"])
@pytest.mark.parametrize("scale", [0.01, 0.1])
def test_fast_sums_of_spread_rows(kind, scale):
    rows, beta, w, d = problem(4, 100, 2, kind)
    check(FastSums(with_spreads(rows), scale), beta, w, d, 2e-4)


def test_residuals_beyond_any_grid_are_refused():
    rows, beta, w, d = problem(2, 20, 2, "normal")
    with pytest.raises(GridTooLarge):
        FastSums(rows, 0.1).gehan(1e300 * beta, w, d)


@pytest.mark.parametrize(("build", "n"), [(ExactSums.of, 2500), (FastSums, 140_000)])
def test_threads_change_no_bit(build, n):
    rows, beta, w, d = problem(3, n, 2, "normal")
    answers = []
    for n_threads in (1, 3):
        with parallel(n_threads):
            sums = build(rows, 0.02).gehan(beta, w, d)
            answers.append([*sums[:3], sums.shares()])
    for one, three in zip(*answers, strict=True):
        assert_array_equal(one, three)
