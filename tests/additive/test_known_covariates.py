import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose
from twins import additive as twin

import recurx as rx

TIMES = [0.0, 2.5, 7.0, 11.3, 99.0]


def fit(frame, formula="x + z", **options):
    kind = "kind" if frame.kind.nunique() > 1 else None
    data = rx.EventData.from_intervals(frame, event_type=kind)
    return rx.additive_rates(data, formula, weights="w", **options)


@pytest.mark.parametrize("whole_days", [False, True])
def test_estimates_and_baseline_match_the_dense_equations(whole_days):
    frame = messy_cohort(1, whole_days=whole_days, types=2)
    result = fit(frame, strata="arm")
    beta = twin.additive(frame, ["x", "z"], ["kind", "arm"])
    assert_allclose(result.params, beta, rtol=1e-9)

    def parts(rows):
        return rows[["x", "z"]].to_numpy() @ beta, np.ones(len(rows)), None

    expected = twin.baseline(frame, parts, TIMES, ["kind", "arm"])
    assert_allclose(result.baseline(TIMES).estimate, expected, atol=1e-9)


def test_errors_are_derivatives_in_the_weights():
    frame = messy_cohort(2, n=18)
    new = pd.DataFrame({"x": [0.4], "z": [-1.0]})
    path = pd.DataFrame({"time": [1.2, 4.4], "x": [0.0, 1.0], "z": [0.5, 0.2]})

    def tables(result):
        parts = result.baseline(TIMES), result.predict(new, TIMES), result.predict_path(path, TIMES)
        return pd.concat(parts)

    def estimates(frame):
        result = fit(frame, variance=None)
        return np.r_[result.params, tables(result).estimate]

    slopes = weight_derivatives(estimates, frame, "family")
    result = fit(frame, cluster="family")
    assert_allclose(result.influence, slopes[:, :2], atol=1e-7)
    assert_allclose(tables(result).se, np.linalg.norm(slopes[:, 2:], axis=0), atol=1e-6)
    assert_allclose(result.baseline_cov(TIMES), slopes[:, 2:7].T @ slopes[:, 2:7], atol=1e-6)


def test_the_monotone_baseline_is_the_running_maximum():
    result = fit(messy_cohort(3).eval("x = x + 3"), strata="arm")
    raw, monotone = result.baseline(), result.baseline(monotone=True)
    assert (raw.groupby("arm").estimate.diff() < 0).any()
    assert_allclose(monotone.estimate, raw.groupby("arm").estimate.cummax(), atol=1e-12)


def test_a_shift_of_a_covariate_changes_nothing():
    frame = messy_cohort(4)
    plain, shifted = fit(frame), pickle.loads(pickle.dumps(fit(frame.eval("x = x + 1e6"))))
    assert_allclose(shifted.params, plain.params, rtol=1e-7)
    assert_allclose(shifted.bse, plain.bse, rtol=1e-7)
    assert_allclose(shifted.residuals(), plain.residuals(), atol=1e-7)
    assert abs(plain.residuals().sum()) < 1e-9


def test_no_covariates_give_the_mean_function():
    frame = messy_cohort(5)
    expected = rx.mean_function(rx.EventData.from_intervals(frame), weights="w").at(TIMES)
    found = fit(frame, "1").baseline(TIMES)
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-10)


def test_the_model_based_variance_and_the_bootstrap_agree_for_poisson_events():
    data = rx.simulate.poisson_trial(600, seed=0)
    robust = rx.additive_rates(data, "trt + z")
    assert_allclose(rx.additive_rates(data, "trt + z", variance="model").bse, robust.bse, rtol=0.1)
    resampled = rx.additive_rates(data, "trt + z", variance="bootstrap", n_boot=400, seed=0)
    assert_allclose(resampled.bse, robust.bse, rtol=0.1)
    assert_allclose(resampled.params, robust.params)


def test_a_constant_rate_in_two_arms_by_hand():
    rows = {"id": [1, 1, 2, 2, 2], "start": [0, 1, 0, 1, 3], "stop": [1, 4, 1, 3, 4]}
    data = rx.EventData.from_intervals(rows | {"event": [1, 0, 1, 1, 1], "trt": [0, 0, 1, 1, 1]})
    result = rx.additive_rates(data, "trt", variance=None)
    assert_allclose(result.params, (3 - 1) / 4)
    assert_allclose(result.baseline([0.5, 1, 4]).estimate, [-0.125, 0.75, 1])
    assert_allclose(result.baseline([0.5, 2], monotone=True).estimate, [0, 0.75])


def test_a_path_counts_nothing_before_its_first_time():
    fit = rx.additive_rates(rx.EventData.from_intervals(messy_cohort(0)), "x")
    whole = fit.predict({"x": [1.5]}, [4.0, 9.0])["estimate"]
    path = fit.predict_path({"time": [4.0], "x": [1.5]}, [3.0, 9.0])["estimate"]
    np.testing.assert_allclose(path, [0, whole[1] - whole[0]], atol=1e-12)
