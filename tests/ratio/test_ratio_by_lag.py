"""The sums by lag, against literal sums and against the sweeps over tiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recurx as rx
from recurx._core import lag_sums
from recurx._derived.ratio import by_lag
from recurx._inference.result import fitted_model

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")


def test_the_kernels_against_literal_sums(monkeypatch):
    monkeypatch.setattr(lag_sums, "_STRIDE", 20)
    rng = np.random.default_rng(0)
    a, b, weight, values = (rng.normal(size=n) for n in (7, 9, 40, 15))
    rows, columns = (np.sort(rng.integers(n + 1, size=(2, 40)), axis=0) for n in (7, 9))
    s, t = np.arange(7)[:, None, None], np.arange(9)[:, None]
    inside = (rows[0] <= s) & (s < rows[1]) & (columns[0] <= t) & (t < columns[1])
    lag, ends = (t - s + 6)[:, :, 0], lag_sums.RowEnds.of(list(rows), list(columns), 7)
    mass = np.bincount(lag.ravel(), (np.outer(a, b) * (inside @ weight)).ravel())
    assert_allclose(lag_sums.mass_by_lag(ends, weight, a, b), mass, atol=1e-12)
    table = (inside @ weight) * values[lag]
    expected = np.einsum("stp,s,t,st->p", inside, a, b, values[lag]), table @ b, a @ table
    for found, due in zip(lag_sums.lag_totals(ends, weight, a, b, values), expected, strict=True):
        assert_allclose(found, due, atol=1e-12)


@pytest.fixture(scope="module")
def data():
    tables = rx.simulate.extract(300, n_hospitals=12, seed=0)
    return rx.EventData.from_events(
        **tables, entry="entry", origin="entry", event_type="cause", terminal="died"
    )


def margins(data, model=rx.proportional_rates, formula="drug + age", **options):
    return [model(data.select(kind), formula, **options) for kind in ("heart", "lung")]


@pytest.mark.parametrize(
    ("first_stage", "n_margins", "formula", "options"),
    [
        ({}, 2, "lag + I(lag <= 30) + drug_s", {"link": "log"}),
        ({}, 1, "lag", {}),
        ({"model": rx.additive_rates}, 2, "lag", {}),
        ({"strata": "sex", "cluster": "hospital"}, 2, "lag", {}),
        ({}, 2, "lag", {"variance": "bootstrap", "n_boot": 3, "seed": 0}),
    ],
)
def test_the_lattice_gives_what_the_tiles_give(
    data, first_stage, n_margins, formula, options, monkeypatch
):
    fits, found = margins(data, **first_stage)[:n_margins], []
    for points in (0, 10**9):
        monkeypatch.setattr(by_lag, "POINTS_A_RECTANGLE", points)
        found.append(rx.rate_ratio(*fits, formula=formula, integration_tol=1e-11, **options))
        sums = fitted_model(found[-1]).trained().equation.sums
        assert isinstance(sums, by_lag.LagSums) == bool(points)
    assert_allclose(found[1].params, found[0].params, rtol=1e-8)
    assert_allclose(found[1].bse, found[0].bse, rtol=1e-8)


def test_the_thread_count_changes_no_bit(data, monkeypatch):
    monkeypatch.setattr(by_lag, "POINTS_A_RECTANGLE", 10**9)
    fits = margins(data)
    one, three = (rx.rate_ratio(*fits, "lag", n_threads=n) for n in (1, 3))
    assert_array_equal(one.bse, three.bse)


def test_sparse_margins_give_what_dense_ones_give(data, monkeypatch):
    def results():
        fits = margins(data, formula="drug + age + sex + hospital")
        kinds.append(type(fitted_model(fits[0]).trained().equation.design.matrix))
        return [
            rx.rate_ratio(*fits, "lag").bse,
            rx.independence_test(*fits, grid=3).process.se,
            rx.check_constancy(fits[0], n_points=4).table.statistic,
            rx.check_form(fits[0], n_points=4).table.statistic,
        ]

    kinds = []
    dense = results()
    monkeypatch.setattr("recurx._data.formula._FEWEST_SPARSE_ROWS", 0)
    for found, expected in zip(results(), dense, strict=True):
        assert_allclose(found, expected, rtol=1e-8)
    assert kinds[0] is not kinds[1]
