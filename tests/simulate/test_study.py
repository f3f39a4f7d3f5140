from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recurx as rx
from recurx.simulate import poisson_trial, study


def normal_sample(seed):
    return seed.normal(0.4, 1, 25)


def sample_mean(values):
    return {"mu": (values.mean(), 0.2), "t": stats.ttest_1samp(values, 0.4)}


def test_figures_and_their_errors_match_normal_theory():
    result = study(
        normal_sample, lambda x: {"mu": (x.mean(), 0.2)}, 4000, truth={"mu": 0.4}, seed=0
    )
    row, error = result.table.loc["mu"], result.monte_carlo_error.loc["mu"]
    for name, exact in {"bias": 0, "sd": 0.2, "coverage": 0.95, "rejection": 0.516}.items():
        assert abs(row[name] - exact) < 3 * error[name]
    assert error["bias"] == pytest.approx(0.2 / np.sqrt(4000), rel=0.05)
    assert error["sd"] == pytest.approx(0.2 / np.sqrt(8000), rel=0.1)
    assert (row["mean_se"], row["failures"]) == (pytest.approx(0.2), 0)


def test_a_test_gives_a_rejection_rate():
    table = study(normal_sample, sample_mean, 400, alpha=0.2, seed=1).table
    assert table.loc["t", "rejection"] == pytest.approx(0.2, abs=0.06)
    assert table.loc["t", ["mean", "coverage"]].isna().all()


def test_any_executor_gives_the_same_numbers():
    run = partial(
        study, partial(poisson_trial, 60), partial(rx.proportional_rates, formula="trt"), 60, seed=2
    )
    serial = run()
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn"))):
        with pool:
            pd.testing.assert_frame_equal(run(executor=pool).draws, serial.draws, check_exact=True)


def test_failures_are_counted_and_other_errors_stop_the_study():
    def fragile(values):
        if values[0] > 1:
            raise rx.DataError("too high")
        return {"first": values[0], "root": values[0] if values[0] > 0 else np.nan}

    with pytest.warns(rx.ConvergenceWarning, match="too high"):
        result = study(normal_sample, fragile, 100, seed=3)
    assert (
        10
        < len(result.failures)
        == result.table.loc["first", "failures"]
        < result.table.loc["root", "failures"]
    )
    assert "failed: too high" in repr(result)
    with pytest.raises(ZeroDivisionError):
        study(normal_sample, lambda values: 1 / 0, 5)
    with pytest.raises(ValueError, match="truth names beta"):
        study(normal_sample, sample_mean, 5, truth={"beta": 0})


def test_an_estimator_that_draws_is_seeded_too():
    fit = partial(rx.proportional_rates, formula="trt", variance="bootstrap", n_boot=5)
    first, again = (study(partial(poisson_trial, 60), fit, 3, truth=0, seed=4) for _ in range(2))
    pd.testing.assert_frame_equal(first.draws, again.draws, check_exact=True)
    assert first.table.loc["trt", "truth"] == 0
    own = study(normal_sample, partial(lambda values, seed: seed, seed=7), 2)
    assert own.table.loc["estimate", "mean"] == 7


@pytest.mark.parametrize("bad", [(np.nan, 1), (np.inf, 1), (0, np.nan), (0, np.inf)])
def test_values_that_are_not_finite_are_reported(bad):
    with pytest.warns(rx.ConvergenceWarning, match="missing or infinite: 0 in"):
        result = study(normal_sample, lambda x: {0: bad if x[0] > 0.4 else (1, 2)}, 40, seed=5)
    row = result.table.loc["0"]
    assert (row["mean"], row["mean_se"]) == (1, 2)
    assert f"0 in {row['failures']:.0f}." in repr(result)


def test_catch_chooses_what_counts_as_a_failure():
    with pytest.warns(rx.ConvergenceWarning, match="ZeroDivisionError"):
        result = study(normal_sample, lambda x: 1 / int(x[0] > 0), 30, catch=Exception, seed=6)
    assert 0 < len(result.failures) < 30
    with pytest.raises(rx.DataError, match=r"Every replicate failed.*Singular"):
        study(normal_sample, lambda x: np.linalg.inv([[0.0]]), 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generator": [1.0]}, "generator must be a function"),
        ({"estimator": lambda x: {}}, "no estimates"),
        ({"estimator": lambda x: None}, "returned None"),
        ({"replicates": 1}, "replicates must"),
        ({"truth": [0.4]}, "truth must"),
        ({"truth": 0.4}, "give it by term"),
        ({"catch": "ValueError"}, "catch must"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**{"generator": normal_sample, "estimator": sample_mean, "replicates": 3} | options)
