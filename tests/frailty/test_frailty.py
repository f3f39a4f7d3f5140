import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose, assert_array_equal
from twins import frailty as twin

import recurx as rx

build = rx.EventData.from_intervals

# R survival 3.5-3 on the frames below, written to CSV:
#   coxph(Surv(start, stop, event) ~ x1 + x2 [+ strata(site)] + frailty(id, THETA, sparse = FALSE),
#         ties = "breslow", control = coxph.control(eps = 1e-12, toler.chol = 1e-13,
#         iter.max = 200, outer.max = 100, timefix = FALSE))
# with THETA either theta = 0.7 or eps = 1e-10. The frailties are those of the first three ids.
R_FITS = [
    (
        {"seed": 3},
        {"frailty_variance": 0.7},
        [-0.39072869009, 0.23592860363, 0.7, 1.17765072441, 0.44268948794, 0.39699334753],
        [0.168819177831, 0.084252357677],
        -2290.5722324,
    ),
    (
        {"seed": 4, "whole_days": True, "changing": True, "n_strata": 2},
        {"frailty_variance": 0.7, "strata": "site"},
        [-0.27613170523, 0.17708805302, 0.7, 1.00244616773, 0.44879402522, 0.90746671991],
        [0.106366821006, 0.052404707872],
        -1886.3673005,
    ),
    (
        {"seed": 3},
        {},
        [-0.39234422101, 0.23883205897, 0.47373633542, 1.14286096426, 0.53942836888, 0.45526596035],
        None,  # R's errors take the estimated variance as known
        -2288.74900001091,
    ),
]


@pytest.mark.parametrize(("design", "options", "estimates", "se", "llf"), R_FITS)
def test_against_r_survival(design, options, estimates, se, llf):
    data = build(rx.simulate.registry(150, **design))
    fit = rx.frailty_rates(data, "x1 + x2", variance="model", **options)
    ours = [*fit.params, fit.frailty_variance, *fit.frailties["frailty"][:3]]
    assert_allclose(ours, estimates, atol=1e-6 if se else 1e-5)
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    if se:
        assert_allclose(fit.bse, se, rtol=1e-6)


def overdispersed(seed, **options):
    frame = messy_cohort(seed, n=15, **options)
    return frame.assign(event=frame["event"] * (frame["id"] % 5 < 2))


@pytest.mark.parametrize(
    ("theta", "types", "whole_days", "cluster"),
    [(None, 1, False, "id"), (None, 2, True, "family"), (0.8, 1, True, "id")],
)
def test_against_the_twin_and_its_derivatives(theta, types, whole_days, cluster):
    frame, times = overdispersed(0, types=types, whole_days=whole_days), [4, 12]

    def expected(frame):
        beta, variance, _, baseline = twin.fit(frame, ["x", "z"], theta=theta, strata="kind")
        curves = np.array([baseline(time) for time in times]).T.ravel()
        return np.concatenate([beta, [variance], curves, curves * np.exp(beta @ [1, 0.3])])

    data = build(frame, event_type="kind")
    fit = rx.frailty_rates(data, "x + z", frailty_variance=theta, weights="w", cluster=cluster)
    tables = pd.concat([fit.baseline(times), fit.predict({"x": [1], "z": [0.3]}, times)])
    derivatives = weight_derivatives(expected, frame, cluster, step=1e-4)
    se = np.linalg.norm(derivatives, axis=0)
    ours = [*fit.params, fit.frailty_variance, *tables["estimate"]]
    assert_allclose(ours, expected(frame), rtol=1e-5)
    frailties = twin.fit(frame, ["x", "z"], theta=theta, strata="kind")[2]
    assert_allclose(fit.frailties["frailty"], frailties, rtol=1e-5)
    assert_allclose(fit.influence, derivatives[:, :2], atol=1e-5)
    assert_allclose(fit.frailty_variance_se, np.nan if theta else se[2], rtol=1e-5)
    assert_allclose(tables["se"], se[3:], rtol=1e-5)
    if cluster == "id":
        assert_allclose(fit.residuals("dfbeta"), fit.influence, atol=1e-9)
        assert abs(fit.residuals().sum()) < 1e-4


def test_the_model_based_error_of_the_variance_is_the_profile_curvature():
    data, step = build(rx.simulate.registry(300, seed=0)), 1e-3
    fit = rx.frailty_rates(data, "x1", variance="model")
    low, high = (
        rx.frailty_rates(data, "x1", frailty_variance=fit.frailty_variance + h).llf
        for h in (-step, step)
    )
    assert fit.frailty_variance_se == pytest.approx(step / np.sqrt(2 * fit.llf - low - high), 1e-4)


@pytest.mark.parametrize("theta", [0, 1e-12, None])
def test_without_overdispersion_it_is_proportional_rates(theta):
    data = build(messy_cohort(0).assign(event=1))
    fit = rx.frailty_rates(data, "x + z + offset(exposure)", frailty_variance=theta)
    plain = rx.proportional_rates(data, "x + z + offset(exposure)")
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*plain.params, *plain.bse, plain.llf], 1e-6)
    assert_allclose(fit.baseline([5, 9]), plain.baseline([5, 9]), rtol=1e-6)
    assert np.isnan(fit.frailty_variance_se)
    assert ("no more than Poisson" in repr(fit)) == (theta is None)


@pytest.mark.parametrize("theta", [0.05, 1, 20])
def test_a_large_trial_recovers_its_variance(theta):
    data = rx.simulate.terminal_trial(5000, frailty_variance=theta, death_rate=0, seed=0)
    fit = rx.frailty_rates(data, "trt")
    assert fit.converged
    assert abs(fit.frailty_variance - theta) < 3 * fit.frailty_variance_se
    assert abs(fit.params["trt"] - np.log(0.75)) < 3 * fit.bse["trt"]


def test_what_must_not_change_the_fit():
    frame = overdispersed(1, whole_days=True)
    fit, middle = rx.frailty_rates(build(frame), "x"), (frame["start"] + frame["stop"]) / 2
    halves = pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)])
    weightless = pd.concat([frame.assign(w=2), overdispersed(2).eval("id = id + 99\nw = 0")])
    for other in (
        rx.frailty_rates(build(halves.sample(frac=1, random_state=0)), "x"),
        rx.frailty_rates(build(frame.eval("x = x + 1e6")), "x"),
        rx.frailty_rates(build(weightless), "x", weights="w"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-5)
        assert other.frailty_variance_se == pytest.approx(fit.frailty_variance_se, rel=1e-5)


def test_threads_change_nothing():
    data = rx.simulate.terminal_trial(70_000, baseline_rate=0.3, seed=0)
    one, two = (rx.frailty_rates(data, "trt", n_threads=k) for k in (1, 2))
    assert_array_equal(one.influence, two.influence)


def test_one_subject_with_70000_events():
    owner = np.append(np.zeros(70_000, int), np.arange(40))
    events = {"id": owner, "time": np.random.default_rng(0).uniform(0, 1, len(owner))}
    subjects = {"id": np.arange(50), "exit": 1 + np.arange(50) / 50}
    fit = rx.frailty_rates(rx.EventData.from_events(subjects, events))
    assert fit.converged
    assert fit.frailties["events"][0] == 70_001
    assert fit.frailties["frailty"].mean() == pytest.approx(1, abs=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich():
    data = build(rx.simulate.registry(200, seed=0))
    fit = rx.frailty_rates(data, "x2")
    drawn = rx.frailty_rates(data, "x2", variance="bootstrap", n_boot=60, seed=0)
    assert_allclose(drawn.bse, fit.bse, rtol=0.25)
    assert drawn.frailty_variance_se == pytest.approx(fit.frailty_variance_se, rel=0.25)
    assert len(rx.frailty_rates(data, "x2", variance=None).baseline()) == 50


def test_refusals_and_warnings():
    frame = overdispersed(0)
    with pytest.raises(rx.DataError, match="increment="):
        rx.frailty_rates(build(frame, increment="size"))
    with pytest.raises(rx.DataError, match="'size' changes within subjects"):
        rx.frailty_rates(build(frame), weights="size")
    with pytest.raises(rx.DataError, match="no events"):
        rx.frailty_rates(build(frame.assign(event=0)))
    with pytest.raises(ValueError, match="frailty_variance"):
        rx.frailty_rates(build(frame), frailty_variance=-1)
    with pytest.warns(rx.ConvergenceWarning, match="arm"):
        rx.frailty_rates(build(frame.eval("event = event * arm")), "x + arm")
    with pytest.warns(rx.ConvergenceWarning, match="1 steps"):
        rx.frailty_rates(build(frame), "x", max_iter=1)
    assert rx.frailty_rates(build(frame), "x", init=[0.2], max_iter=0).params["x"] == 0.2
