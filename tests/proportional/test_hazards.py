"""Data that break other implementations: each gives the right answer or a named error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort
from numpy.testing import assert_allclose, assert_array_equal
from twins.proportional import DenseProportional

import recurx as rx

FRAME = messy_cohort(0, 40, whole_days=True)


def fit_to(frame, formula="x + z", **options):
    return rx.proportional_rates(rx.EventData.from_intervals(frame), formula, **options)


def assert_same_fit(a, b):
    assert_allclose(a.params, b.params, rtol=1e-7)
    assert_allclose(a.bse, b.bse, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"ties": "efron"}, {"event_strata": 2, "timescale": "gap"}]
)
def test_splitting_and_shuffling_rows(options):
    middle = (FRAME["start"] + FRAME["stop"]) / 2
    split = pd.concat([FRAME.assign(stop=middle, event=0), FRAME.assign(start=middle)])
    fit, plain = fit_to(split.sample(frac=1, random_state=0), **options), fit_to(FRAME, **options)
    assert_same_fit(fit, plain)
    pd.testing.assert_series_equal(fit.residuals(), plain.residuals())


@pytest.mark.parametrize("options", [{}, {"ties": "efron"}, {"timescale": "gap"}])
def test_times_that_differ_by_rounding_are_tied(options):
    def in_tenths(days):
        return np.where(FRAME["id"] % 2, days / 10, days * 0.1)

    tenths = FRAME.assign(start=in_tenths(FRAME["start"]), stop=in_tenths(FRAME["stop"]))
    assert tenths["stop"].nunique() > FRAME["stop"].nunique()
    assert_same_fit(fit_to(tenths, **options), fit_to(FRAME, **options))


@pytest.mark.parametrize(("scale", "shift"), [(1e-10, 0), (1, 1.7e9), (1, -100)])
def test_tiny_huge_and_negative_times_stay_distinct(scale, shift):
    moved = FRAME.assign(start=FRAME["start"] * scale + shift, stop=FRAME["stop"] * scale + shift)
    assert_same_fit(fit_to(moved), fit_to(FRAME))


def test_a_covariate_far_from_zero_or_in_odd_units():
    fit, plain = fit_to(FRAME.assign(x=FRAME["x"] + 1e6)), fit_to(FRAME)
    assert_same_fit(fit, plain)
    assert_allclose(
        fit.predict({"x": 1e6, "z": 0}, [5]), plain.predict({"x": 0, "z": 0}, [5]), rtol=1e-6
    )
    with pytest.raises(rx.DataError, match="centre the covariates"):
        fit.baseline()
    assert_allclose(fit_to(FRAME.assign(x=FRAME["x"] * 1e9)).bse * [1e9, 1], plain.bse)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("height", [40, 120])
def test_one_huge_risk_that_enters_and_leaves(ties, height):
    visitor = FRAME.iloc[:1].assign(id=99, start=4.0, stop=7.0, event=0, exposure=height)
    frame = pd.concat([FRAME, visitor], ignore_index=True)
    fit = fit_to(frame, offset="exposure", ties=ties)
    twin = DenseProportional(frame, ["x", "z"], offset="exposure", efron=ties == "efron")
    beta = fit.params.to_numpy()
    assert_allclose(twin.score(beta), 0, atol=1e-7)
    assert_allclose(fit.residuals("score"), twin.residuals(beta)[1], atol=1e-8)
    assert_allclose(fit.baseline()["estimate"], twin.baseline(beta), rtol=1e-9)
    times = [3, 6, 8, 15]
    assert_allclose(fit.baseline(times)["se"] ** 2, np.diag(fit.baseline_cov(times)), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + tenth", {}, "'tenth' is constant"),
        ("x + z + twice", {}, "'twice' is collinear with 'x' among"),
        ("x + arm", {"strata": "arm"}, "'arm' is constant"),
        ("x + tenth", {"link": "linear"}, "'tenth' is constant"),
        ("x + twice", {"init": [1, 1]}, "'twice' is collinear"),
        ("x", {"weights": "x"}, "'x' holds negative weights: ids"),
        ("x", {"cluster": "z"}, "'z' puts a subject in more than one cluster: ids"),
        ("x", {"by_type": "x"}, "several event types"),
    ],
)
def test_what_cannot_be_estimated_is_named(formula, options, message):
    with pytest.raises(rx.DataError, match=message):
        fit_to(FRAME.assign(tenth=0.1, twice=2 * FRAME["x"]), formula, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"ties": "exact"},
        {"link": "log"},
        {"timescale": "age"},
        {"event_strata": 0},
        {"init": [1]},
        {"init": {"y": 1}},
        {"max_iter": -1},
        {"tol": 0},
        {"n_threads": 0},
        {"variance": "hc3"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit_to(FRAME, **options)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_events_in_one_arm_only(link):
    with pytest.warns(rx.ConvergenceWarning, match="of arm is heading for infinity"):
        fit = fit_to(FRAME.assign(event=FRAME["event"] * (1 - FRAME["arm"])), "x + arm", link=link)
    assert not fit.converged
    assert "Did not converge" in repr(fit)


def test_the_linear_link_stops_at_the_edge_of_positive_rates():
    frame = FRAME.assign(event=FRAME["event"] * (1 - FRAME["arm"]))
    with pytest.warns(rx.ConvergenceWarning, match="every rate positive"):
        fit = fit_to(frame, "arm", link="linear")
    assert -1 < fit.params["arm"] < -0.99


def test_the_edge_of_the_linear_link_is_not_taken_for_a_root():
    frame = {
        "id": range(4),
        "start": 0,
        "stop": [3, 3, 1, 3],
        "event": [0, 1, 0, 0],
        "x": [0, 1, -3, 3],
    }
    with pytest.warns(rx.ConvergenceWarning, match="every rate positive"):
        assert not fit_to(frame, "x", link="linear").converged


@pytest.mark.parametrize("link", ["linear", "softplus"])
def test_a_coefficient_that_grows_without_bound_is_named(link):
    with pytest.warns(rx.ConvergenceWarning, match="of arm is heading for infinity"):
        fit_to(FRAME.assign(event=FRAME["event"] * FRAME["arm"]), "arm", link=link)


def test_a_model_based_variance_of_costs_warns():
    data = rx.EventData.from_intervals(FRAME, increment="size")
    with pytest.warns(rx.DataWarning, match="Poisson counts"):
        rx.proportional_rates(data, "x", variance="model")


def test_a_single_step_is_flagged():
    with pytest.warns(rx.ConvergenceWarning, match="max_iter"):
        assert not fit_to(FRAME, max_iter=1).converged


def test_no_events_no_covariates_and_an_empty_stratum():
    with pytest.raises(rx.DataError, match="no events"):
        fit_to(FRAME.assign(event=0))
    null = fit_to(FRAME, "1")
    assert null.params.shape == (0,) and null.influence.shape == (40, 0)
    assert "No coefficients" in repr(null)
    quiet = FRAME.assign(event=FRAME["event"] * (FRAME["site"] != "b"))
    fit = fit_to(quiet, strata="site")
    assert "1 without events" in repr(fit)
    assert_same_fit(fit, fit_to(quiet[quiet["site"] != "b"], strata="site"))
    assert_array_equal(fit.baseline([9])["se"] > 0, [True, False, True])
    with pytest.raises(rx.DataError, match="has not seen"):
        fit.predict({"x": 0, "z": 0, "site": "q"}, [1])


def test_weights_and_copies_leave_the_robust_variance_alone():
    plain = fit_to(FRAME)
    assert_same_fit(fit_to(FRAME.assign(w=2), weights="w"), plain)
    doubled = pd.concat([FRAME, FRAME.assign(id=FRAME["id"] + 100)]).eval("pair = id % 100")
    assert_same_fit(fit_to(doubled, cluster="pair"), plain)
    some = FRAME.assign(w=1 * (FRAME["id"] > 9))
    assert_same_fit(
        fit_to(some, weights="w", ties="efron"), fit_to(some.query("w > 0"), ties="efron")
    )


def test_too_few_clusters_warn():
    with pytest.warns(rx.DataWarning, match="2 clusters are too few"):
        fit_to(FRAME, "arm", cluster="arm")


def test_dropped_rows_are_reported():
    fit = fit_to(FRAME.assign(x=FRAME["x"].mask(FRAME["id"] == 3)), missing="drop")
    assert_same_fit(fit, fit_to(FRAME[FRAME["id"] != 3]))
    assert fit.nobs == 39 and "dropped" in repr(fit)


@pytest.mark.parametrize("whole_days", [False, True])
def test_threads_never_change_a_bit(whole_days):
    frame = rx.simulate.registry(
        70_000, n_covariates=2, changing=True, whole_days=whole_days, n_strata=3, seed=0
    )
    data = rx.EventData.from_intervals(frame)
    one, many = (rx.proportional_rates(data, "x1 + x2", strata="site", n_threads=n) for n in (1, 3))
    assert_array_equal(one.influence, many.influence)
    assert_array_equal(one.params, many.params)
    pd.testing.assert_frame_equal(one.baseline(), many.baseline(), check_exact=True)


def test_a_result_survives_pickling():
    fit = fit_to(FRAME, "x + C(site)", link="softplus")
    copy, new = pickle.loads(pickle.dumps(fit)), {"x": 1, "site": "b"}
    pd.testing.assert_frame_equal(copy.predict(new, [4]), fit.predict(new, [4]))
    exp = fit_to(FRAME)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(exp)).baseline(), exp.baseline())


def test_a_rare_group_with_all_the_events_is_flagged():
    """One long step lands where the score and the information are both rounding error."""
    rng, ids = np.random.default_rng(0), np.arange(5000)
    who = np.repeat(ids[:20], 3)
    subjects = {"id": ids, "exit": 1.0, "rare": 1 * (ids < 20)}
    data = rx.EventData.from_events(subjects, {"id": who, "time": rng.random(60)})
    with pytest.warns(rx.ConvergenceWarning, match="rare is heading for infinity"):
        assert not rx.proportional_rates(data, "rare").converged
