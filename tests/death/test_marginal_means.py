import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from twins import death as twin

import recurx as rx


def build(frame, **options):
    return rx.EventData.from_intervals(frame, terminal="dies", **options)


@pytest.mark.parametrize(
    ("whole_days", "strata", "censoring", "cluster"),
    [
        (False, None, None, "id"),
        (True, None, None, "family"),
        (True, None, "arm", "id"),
        (False, "site", "arm", "id"),
        (True, "site", "arm", "family"),
    ],
)
def test_against_the_twin_and_its_derivatives(whole_days, strata, censoring, cluster):
    frame, times, new = twin.mortal_cohort(4, whole_days=whole_days), [2, 6, 50], [0.5, 1]

    def expected(frame):
        beta, baseline = twin.regression(frame, ["x", "arm"], strata=strata, censoring=censoring)
        curves = np.array([baseline(time) for time in times]).T.ravel()
        return np.concatenate([beta, curves, curves * np.exp(beta @ new)])

    fit = rx.marginal_means(
        build(frame),
        "x + arm",
        strata=strata,
        censoring_strata=censoring,
        cluster=cluster,
        weights="w",
    )
    tables = pd.concat([fit.baseline(times), fit.predict({"x": [0.5], "arm": [1]}, times)])
    derivatives = weight_derivatives(expected, frame, cluster)
    assert_allclose([*fit.params, *tables["estimate"]], expected(frame), rtol=1e-7)
    assert_allclose(fit.influence, derivatives[:, :2], atol=1e-7)
    assert_allclose(tables["se"], np.linalg.norm(derivatives[:, 2:], axis=0), rtol=1e-6)
    of_baseline = derivatives[:, 2 : 2 + len(tables) // 2]
    assert_allclose(fit.baseline_cov(times), of_baseline.T @ of_baseline, atol=1e-7)
    # A kernel this wide is flat, so the rate is a constant times the whole baseline.
    rate, whole = fit.baseline_rate([3], bandwidth=1e6), fit.baseline([50])
    assert_allclose(rate["se"] / rate["estimate"], whole["se"] / whole["estimate"], rtol=1e-6)
    if cluster == "id":
        assert_allclose(fit.residuals("dfbeta"), fit.influence, atol=1e-7)
        assert abs(fit.residuals().sum()) < 1e-9


@given(st.integers(0, 10**6), st.booleans())
def test_without_covariates_it_is_the_mean_function(seed, whole_days):
    data = build(twin.mortal_cohort(seed, 12, whole_days=whole_days))
    columns = ["time", "estimate", "se"]
    baseline = rx.marginal_means(data, strata="arm", weights="w").baseline()[columns]
    assert_allclose(baseline, rx.mean_function(data, "arm", weights="w").at()[columns], atol=1e-7)


def test_without_deaths_it_is_proportional_rates():
    data = build(messy_cohort(0, types=2).assign(dies=0), event_type="kind")
    options = {"by_type": "x", "weights": "w", "cluster": "family"}
    ours, plain = (f(data, "x + z", **options) for f in (rx.marginal_means, rx.proportional_rates))
    assert_allclose(ours.params, plain.params, rtol=1e-10)
    assert_allclose(ours.cov_params(), plain.cov_params(), rtol=1e-10)
    assert_allclose(ours.baseline()["se"], plain.baseline()["se"], rtol=1e-10)
    assert "Nobody dies" in repr(ours)


def test_types_with_their_own_terms_are_separate_fits():
    frame = twin.mortal_cohort(5)
    other = frame[frame["stop"] < 6].assign(kind="b", event=lambda f: 1 - f["event"])
    data = build(pd.concat([frame.assign(kind="a"), other]), event_type="kind")
    both = rx.marginal_means(data, "x", by_type=True)
    for kind in "ab":
        own = rx.marginal_means(data.select(kind), "x")
        assert_allclose(both.params[f"x[{kind}]"], own.params, rtol=1e-7)
        assert_allclose(both.bse[f"x[{kind}]"], own.bse, rtol=1e-7)


def test_what_must_not_change_the_fit():
    frame = twin.mortal_cohort(6, whole_days=True)
    fit, middle = rx.marginal_means(build(frame), "x"), (frame["start"] + frame["stop"]) / 2
    halves = pd.concat([frame.assign(stop=middle, event=0, dies=0), frame.assign(start=middle)])
    twice = pd.concat([frame.assign(pair=frame["id"], id=frame["id"] + k) for k in (0, 100)])
    weightless = pd.concat([frame.assign(w=2), twin.mortal_cohort(7).eval("id = id + 99\nw = 0")])
    for other in (
        rx.marginal_means(build(halves.sample(frac=1, random_state=0)), "x"),
        rx.marginal_means(build(frame.eval("x = x + 1e6")), "x"),
        rx.marginal_means(build(weightless), "x", weights="w"),
        rx.marginal_means(build(twice), "x", cluster="pair"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-6)


def test_a_large_trial_recovers_its_truth_on_any_number_of_threads():
    data = rx.simulate.terminal_trial(70_000, death_effect=-1, dropout_effect=1, seed=0)
    one, two = (rx.marginal_means(data, "trt", censoring_strata="trt", n_threads=k) for k in (1, 2))
    assert_array_equal(one.influence, two.influence)
    assert abs(one.params["trt"] - np.log(0.75)) < 3 * one.bse["trt"]
    assert abs(rx.proportional_rates(data, "trt").params["trt"] - np.log(0.75)) > 0.1
    baseline = one.baseline([3]).iloc[0]
    assert abs(baseline["estimate"] - (1 - 1.3**-2) / 0.2) < 3 * baseline["se"]


def test_the_bootstrap_agrees_with_the_sandwich():
    data = rx.simulate.terminal_trial(200, seed=1)
    drawn = rx.marginal_means(data, "trt", variance="bootstrap", n_boot=150, seed=0)
    assert_allclose(drawn.bse, rx.marginal_means(data, "trt").bse, rtol=0.15)
    assert rx.marginal_means(data, "trt", variance=None).baseline([1])["se"].isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(start=f["start"].mask((f["id"] == 3) & (f["start"] == 0), 1e-4)),
            "Late entry.*id 3",
        ),
        (lambda f: f.assign(start=f["start"] * 1.00001), "gaps"),
        (lambda f: f.assign(x=f["stop"]), "'x' changes during follow-up"),
        (lambda f: f.assign(x=1.0), "constant"),
        (lambda f: f.assign(event=0), "no events"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(rx.DataError, match=message):
        rx.marginal_means(build(change(twin.mortal_cohort(0))), "x")


def test_events_in_one_arm_warn():
    with pytest.warns(rx.ConvergenceWarning, match="arm"):
        rx.marginal_means(build(twin.mortal_cohort(0).eval("event = event * arm")), "x + arm")


def test_a_continuous_censoring_stratum_warns():
    with pytest.warns(rx.DataWarning, match="24 groups of 24"):
        rx.marginal_means(build(twin.mortal_cohort(0)), "x", censoring_strata="x")
