import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recurx import simulate

DESIGNS = [
    {},
    {"whole_days": True},
    {"changing": True},
    {"n_covariates": 50},
    {"n_covariates": 0},
    {"n_strata": 7},
    {"changing": True, "whole_days": True, "n_strata": 3},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_rows_tile_each_follow_up_and_number_about_four(design):
    frame = simulate.registry(20_000, seed=1, **design)
    covariates = [f"x{j + 1}" for j in range(design.get("n_covariates", 5))]
    site = ["site"] if "n_strata" in design else []
    assert list(frame) == ["id", "start", "stop", "event", *covariates, *site]
    assert list(frame.attrs["coefficients"]) == covariates
    assert frame["id"].is_monotonic_increasing
    assert frame["id"].nunique() == 20_000
    assert (frame["stop"] > frame["start"]).all()
    assert (frame["start"] == frame.groupby("id")["stop"].shift(fill_value=0)).all()
    assert (frame["event"][frame["id"].duplicated(keep="last")] == 1).all()
    assert (frame["stop"] % 1 == 0).all() == design.get("whole_days", False)
    assert len(frame) / 20_000 == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("changing", [False, True])
def test_only_changing_covariates_change(changing):
    frame = simulate.registry(500, changing=changing, seed=2)
    assert frame["x2"].nunique() == (len(frame) if changing else 500)


@pytest.mark.parametrize("changing", [False, True])
def test_rates_follow_the_stated_coefficients(changing):
    """Events over exposure times exp(beta' x) is one constant, whatever x is."""
    frame = simulate.registry(200_000, changing=changing, seed=3)
    beta = pd.Series(frame.attrs["coefficients"])
    x = frame[beta.index]
    exposure = (frame["stop"] - frame["start"]) * np.exp(x @ beta)
    residual = frame["event"] - exposure * frame["event"].sum() / exposure.sum()
    score = (x - np.average(x, axis=0, weights=exposure)).mul(residual, axis=0)
    score = score.groupby(frame["id"]).sum()
    assert (score.mean().abs() < 3.5 * score.sem()).all()


def test_counts_are_negative_binomial_given_follow_up():
    subjects = simulate.registry(100_000, n_covariates=0, seed=4).groupby("id")
    count, follow_up = subjects["event"].sum(), subjects["stop"].max()
    assert stats.kstest(follow_up, stats.uniform(365, 3285).cdf).pvalue > 0.001
    law = stats.nbinom(2, 2 / (2 + 3 * follow_up / 2007.5))
    for k in (0, 1, 3, 8):
        assert (count <= k).mean() == pytest.approx(law.cdf(k).mean(), abs=0.005)


def test_sites_have_their_own_rates():
    frame = simulate.registry(60_000, n_strata=3, seed=5)
    sites = frame.groupby("site")
    per_subject = sites["event"].sum() / sites["id"].nunique()
    np.testing.assert_allclose(per_subject, [1.5, 3, 4.5], rtol=0.03)


def test_every_kind_of_seed_gives_the_same_frame():
    frame = simulate.registry(50, seed=6)
    assert frame.equals(simulate.registry(50, seed=np.random.SeedSequence(6)))
    assert frame.equals(simulate.registry(50, seed=np.random.default_rng(6)))
    assert not frame.equals(simulate.registry(50, seed=7))


@pytest.mark.parametrize(
    ("name", "value"), [("n", 0), ("n", 1e3), ("n_covariates", -1), ("n_strata", 0)]
)
def test_impossible_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        simulate.registry(**{"n": 10, name: value})
