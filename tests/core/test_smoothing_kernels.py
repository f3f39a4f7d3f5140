import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from twins.smoothing import kernel

from recurx._core.smoothing import GroupedTimes, Pieces, window_sums
from recurx._core.threads import parallel
from recurx._core.windows import add_left_out_losses


def grouped(rng, sizes, origin=0.0):
    time = np.concatenate([np.sort(rng.integers(0, 400, n)) / 8 + origin for n in sizes])
    return GroupedTimes(time, np.cumsum([0, *sizes])), np.repeat(np.arange(len(sizes)), sizes)


@given(
    st.integers(0, 999),
    st.integers(0, 3),
    st.sampled_from([0.01, 0.5, 3.3, 200.0]),
    st.sampled_from([0.0, 1.7e9]),
)
def test_window_sums_match_the_dense_kernel(seed, power, bandwidth, origin):
    rng = np.random.default_rng(seed)
    source, source_group = grouped(rng, [300, 0, 7, 40], origin)
    target, target_group = grouped(rng, [150, 3, 20, 0], origin)
    values = rng.normal(size=(len(source.time), 1 + seed % 6))
    dense = kernel((target.time[:, None] - source.time) / bandwidth, power)
    dense *= target_group[:, None] == source_group
    found = window_sums(source, values, target, bandwidth, power)
    assert_allclose(found, dense @ values, atol=1e-11)
    assert not found[~dense.any(axis=1)].any()


@pytest.mark.parametrize("power", range(4))
def test_left_out_losses_of_small_and_large_groups(power):
    rng, widths, found = np.random.default_rng(power), np.array([0.5, 3.3, 20.0]), np.zeros(3)
    (time, bounds), group = grouped(rng, [5, 0, 70, 1, 32, 33])
    weight, x = rng.random(len(time)) * (rng.random(len(time)) > 0.1), rng.random((len(time), 2))
    values, at = np.column_stack([weight, weight[:, None] * x]), time[:, None].clip(widths, 45)
    shares = kernel((at[:, :, None] - time) / widths[:, None], power)
    others = shares * (group[:, None] != group)[:, None] @ values
    error = x[:, None] - others[..., 1:] / np.where(others[..., :1] > 0, others[..., :1], np.inf)
    rows = time, values, np.arange(len(time)), bounds
    add_left_out_losses(widths, power, at, shares @ values, *rows, np.empty(10 * 4 * 72), found)
    assert_allclose(found, weight @ (error**2).sum(axis=2), rtol=1e-9)


def test_a_heavy_source_leaves_no_trace():
    times, values = GroupedTimes(np.arange(100.0), np.array([0, 100])), np.ones((100, 1))
    plain = window_sums(times, values, times, 2.5, 1)
    values[50] = 1e30
    far = abs(times.time - 50) > 2.5
    assert_array_equal(window_sums(times, values, times, 2.5, 1)[far], plain[far])


@pytest.mark.parametrize("bandwidth", [0.3, 30.0])
def test_tasks_and_threads_change_nothing(bandwidth):
    rng = np.random.default_rng(0)
    times, group = grouped(rng, [150_000, 60_000])
    values = rng.random((len(group), 1))
    serial = window_sums(times, values, times, bandwidth, 1)
    with parallel(3):
        assert_array_equal(window_sums(times, values, times, bandwidth, 1), serial)
    for q in (0, 65_535, 65_536, 131_072, 150_000, 209_999):
        shares = kernel((times.time[q] - times.time) / bandwidth) * (group == group[q])
        assert_allclose(serial[q], shares @ values, rtol=1e-10)


@given(st.integers(0, 999), st.integers(1, 70))
def test_pieces_match_the_dense_polynomials(seed, n):
    rng = np.random.default_rng(seed)
    times, root = np.sort(rng.random(n)), rng.random(30)
    enter, leave = rng.integers(0, n + 1, (2, 30))
    pieces = Pieces(
        times, enter, leave, lambda c: np.column_stack([(c - root) ** 2, 2 * (c - root), c * 0 + 1])
    )
    node = np.arange(n)[:, None]
    dense = (times[:, None] - root) ** 2 * ((enter <= node) & (node < leave))
    by_row, by_node = rng.normal(size=(30, 2)), rng.normal(size=(n, 2))
    assert_allclose(pieces.gather(by_row), dense @ by_row, atol=1e-12)
    assert_allclose(pieces.spread(by_node), dense.T @ by_node, atol=1e-12)
