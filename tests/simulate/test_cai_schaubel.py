import numpy as np
import pytest
from scipy import stats

from recurx import simulate

N = 40_000


def by_type(rows, column, how):
    return rows.groupby(["id", "type"])[column].agg(how).unstack()


def test_default_counts_are_half_the_papers_uncensored_means(rows_of, assert_mean):
    rows = rows_of(simulate.multitype_poisson(N, seed=1))
    counts, arm = by_type(rows, "event", "sum"), rows.groupby("id")["trt"].first()
    assert arm.sum() == N // 2
    assert_mean(counts[arm == 0], np.array([1.25, 2.5]) / 2)
    assert_mean(counts[arm == 1], np.array([2.5, 5.0]) / 2)


@pytest.mark.parametrize(
    ("link", "g"),
    [("exp", np.exp), ("linear", lambda x: 1 + x), ("softplus", lambda x: np.log(1 + np.exp(x)))],
)
def test_each_type_has_its_rate_and_effect(link, g, rows_of, assert_mean):
    rates, effects = np.array([0.4, 1.0, 0.2]), np.array([0.5, -0.6, 0.0])
    data = simulate.multitype_poisson(
        N, baseline_rates=rates, treatment_effect=effects, link=link, duration=2, seed=2
    )
    rows = rows_of(data)
    for trt, arm in rows.groupby("trt"):
        assert_mean(by_type(arm, "event", "sum"), rates * g(effects * trt))


@pytest.mark.parametrize("variance", [0, 0.5, 2])
def test_one_frailty_sets_the_variances_and_the_covariance(variance, rows_of, assert_mean):
    data = simulate.multitype_poisson(N, treatment_effect=0, frailty_variance=variance, seed=3)
    rows = rows_of(data)
    mean = by_type(rows, "stop", "max") * [0.25, 0.5]
    residual = by_type(rows, "event", "sum") - mean
    assert_mean(residual**2 - mean - variance * mean**2, 0)
    assert_mean(residual[1] * residual[2] - variance * mean[1] * mean[2], 0)


@pytest.mark.parametrize(("censoring", "correlation"), [("shared", 1), ("by_type", 0)])
def test_censoring_and_event_times_are_uniform(censoring, correlation, rows_of):
    rows = rows_of(simulate.multitype_poisson(10_000, censoring=censoring, seed=4))
    ends = by_type(rows, "stop", "max")
    assert ends[1].corr(ends[2]) == pytest.approx(correlation, abs=0.04)
    assert stats.kstest(ends[2] / 5, "uniform").pvalue > 0.001
    place = rows["stop"] / rows.groupby(["id", "type"])["stop"].transform("max")
    assert stats.kstest(place[rows["event"] > 0], "uniform").pvalue > 0.001


def test_increments_are_gamma(rows_of):
    data = simulate.multitype_poisson(5000, increment_mean=6, increment_variance=12, seed=5)
    sizes = rows_of(data).query("event > 0")["event"]
    assert stats.kstest(sizes, stats.gamma(3, scale=2).cdf).pvalue > 0.001


def test_the_seed_fixes_the_data(rows_of):
    first, again, other = (rows_of(simulate.multitype_poisson(30, seed=s)) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 0}, "^n must"),
        ({"baseline_rates": []}, "baseline_rates must hold"),
        ({"baseline_rates": [1, -1]}, "baseline_rates must be a positive"),
        ({"treatment_effect": [1, 2, 3]}, "treatment_effect must be one number"),
        ({"treatment_effect": np.nan}, "treatment_effect must be a finite"),
        ({"treatment_effect": -1, "link": "linear"}, "keep the linear link positive"),
        ({"treatment_effect": 800}, "treatment_effect.* the limit is"),
        ({"link": "log"}, "link must be one of"),
        ({"frailty_variance": -1}, "frailty_variance must"),
        ({"duration": "5"}, "duration must"),
        ({"censoring": "own"}, "censoring must"),
        ({"increment_mean": 0}, "increment_mean must"),
        ({"increment_variance": 1}, "needs an increment_mean"),
    ],
)
def test_impossible_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate.multitype_poisson(**{"n": 10, "seed": 0} | settings)
