"""The smoothed and imputed fits against dense equations and finite differences."""

import numpy as np
import pandas as pd
import pytest
from cohorts import weight_derivatives
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from twins.smoothing import Dense, visit_score
from visit_cohorts import cohort, with_second_schedule

import recurx as rx
from recurx._core.smoothing import KERNEL_POWERS

# These cohorts are too small and uneven to pass the checks, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
TIMES = [0.0, 6.3, 21.0, 39.0]


def additive(tables, formula="z + x", **options):
    return rx.additive_rates(tables.data(), formula, **{"weights": "w", "bandwidth": 6} | options)


def mixed(tables, **options):
    options = {"additive": "z", "multiplicative": "x + age", "bandwidth": 6} | options
    return rx.additive_multiplicative_rates(tables.data(), weights="w", **options)


def proportional(tables, formula="z + x", **options):
    return rx.proportional_rates(tables.data(), formula, weights="w", bandwidth=6, **options)


@pytest.mark.parametrize("kernel", KERNEL_POWERS)
@pytest.mark.parametrize(("whole_days", "tau"), [(False, None), (True, 33.0)])
def test_equation_3_5(kernel, whole_days, tau):
    tables = cohort(1, whole_days=whole_days)
    dense = Dense(*tables, 4.0, tau, KERNEL_POWERS[kernel], TIMES)
    beta, jumps = dense.additive(["z", "x"])
    fit = additive(tables, bandwidth=4, kernel=kernel, tau=tau)
    assert_allclose(fit.params, beta, rtol=1e-6)
    assert_allclose(fit.baseline(TIMES).estimate, dense.cumulate(jumps, TIMES), rtol=1e-6)


@pytest.mark.parametrize(
    ("form", "kernel"),
    [("published", "epanechnikov"), ("centred", "uniform"), ("centred", "triweight")],
)
def test_fixed_covariates_and_different_schedules(form, kernel):
    tables = with_second_schedule(cohort(2))
    dense = Dense(*tables, 7.0, None, KERNEL_POWERS[kernel], TIMES)
    beta, jumps = dense.additive(["z", "age", "u", "x"], form == "published")
    fit = additive(tables, "z + age + u + x", bandwidth=7, kernel=kernel, cross_moments=form)
    assert_allclose(fit.params, beta, rtol=1e-6)
    assert_allclose(fit.baseline(TIMES).estimate, dense.cumulate(jumps, TIMES), rtol=1e-6)


def parts_at(gamma, beta):
    def parts(rows):
        z, x = np.asarray(rows["z"]), np.asarray(rows["x"])
        h = np.exp(beta * x)
        return gamma * z, h, [z / h, x]

    return parts


@pytest.mark.parametrize("how", ["smooth", "carry_forward", "linear"])
def test_equation_4_9_and_its_special_cases(how):
    tables = cohort(3)
    dense = Dense(*tables, 6.0 * (how == "smooth"), also=TIMES)
    mean = None if how == "smooth" else dense.imputed(["z", "x"], how)
    for each, theta, used in [
        (both := mixed(tables, multiplicative="x", between_visits=how), both.params, [0, 1]),
        (fit := proportional(tables, "x", between_visits=how), [0, *fit.params], [1]),
        (fit := additive(tables, "z", between_visits=how), [*fit.params, 0], [0]),
    ]:
        score, jumps = dense.mixed(parts_at(*theta), mean)
        assert_allclose(np.take(score, used), 0, atol=1e-7 * len(tables.events))
        assert_allclose(each.baseline(TIMES).estimate, dense.cumulate(jumps, TIMES), rtol=1e-6)


def test_visits_are_weighted_by_the_inverse_of_their_fitted_rate():
    subjects, events, visits = tables = cohort(7)
    later, names = visits[visits.time > subjects.entry[visits.id].to_numpy()], ["age", "arm"]
    alpha = fsolve(lambda alpha: visit_score(subjects, later, names, alpha), [0, 0], xtol=1e-10)
    later = later.assign(inverse_rate=np.exp(-subjects[names].to_numpy() @ alpha)[later.id])
    dense = Dense(subjects, events, later, 6.0, also=TIMES)
    beta, jumps = dense.additive(["z", "age"])
    fit = additive(tables, "z + age", visit_rate="age + arm")
    assert_allclose(fit.params, beta, rtol=1e-6)
    assert_allclose(fit.baseline(TIMES).estimate, dense.cumulate(jumps, TIMES), rtol=1e-6)
    fit = mixed(tables, multiplicative="x", visit_rate="age + arm")
    assert_allclose(dense.mixed(parts_at(*fit.params))[0], 0, atol=1e-7 * len(events))


def test_the_stationary_closed_form():
    subjects, events, visits = tables = cohort(4)
    w, at_events = subjects.w[visits.id].to_numpy(), subjects.w[events.id].to_numpy()
    mu = np.average(visits.x, weights=w)
    exposure = subjects.w @ (subjects.exit - subjects.entry)
    expected = at_events @ (events.x - mu) / (exposure * mu * (1 - mu))
    assert_allclose(additive(tables, "x", between_visits="stationary").params, expected)


SCHEDULES = {"formula": "z + age + u", "bandwidth": 9}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (additive, {"formula": "z + age", "strata": "arm", "bandwidth": 9}),
        (additive, SCHEDULES),
        (additive, SCHEDULES | {"cross_moments": "published"}),
        (additive, {"formula": "x + age", "between_visits": "stationary"}),
        (additive, {"formula": "z + age", "between_visits": "linear"}),
        (mixed, {"between_visits": "carry_forward"}),
        (mixed, {}),
        (proportional, {"formula": "z + age", "link": "softplus", "offset": "x"}),
        (additive, SCHEDULES | {"visit_rate": "age + arm"}),
        (additive, {"formula": "x + age", "between_visits": "stationary", "visit_rate": "age"}),
        (mixed, {"visit_rate": "age + z", "strata": "arm", "bandwidth": 9}),
        (proportional, {"formula": "z + age", "visit_rate": "age + offset(arm)"}),
    ],
)
def test_errors_are_derivatives_in_the_weights(model, options):
    tables = cohort(5)
    tables = with_second_schedule(tables) if "u" in options.get("formula", "") else tables
    tables = tables._replace(subjects=tables.subjects.eval("family = id % 6"))
    new = {"z": [0.5], "x": 1.0, "u": 0.0, "age": 2.0}

    def curves(fit):
        return pd.concat([fit.baseline(TIMES[1:3]), fit.predict(new, TIMES[2])])

    def estimates(subjects):
        fit = model(tables._replace(subjects=subjects), variance=None, **options)
        return np.r_[fit.params, curves(fit).estimate]

    slopes = weight_derivatives(estimates, tables.subjects, "family", step=1e-3)
    fit = model(tables, cluster="family", **options)
    p = len(fit.params)
    assert_allclose(fit.influence, slopes[:, :p], rtol=1e-3, atol=1e-6)
    assert_allclose(curves(fit).se, np.linalg.norm(slopes[:, p:], axis=0), rtol=1e-4)
    of_baseline = slopes[:, p : p + 2 * len(fit.baseline(0))]
    assert_allclose(fit.baseline_cov(TIMES[1:3]), of_baseline.T @ of_baseline, 1e-3, 1e-6)


def test_cross_validation_and_the_cube_root_rule():
    tables = cohort(6)
    tables.visits["z"] += np.sin(tables.visits.time / 4)
    fit = additive(tables, "z + age + x", bandwidth="auto")
    search = fit.bandwidth_search
    expected = [Dense(*tables, h).cross_validation(["z", "x"]) for h in search.bandwidth]
    assert_allclose(search.cv, expected, rtol=1e-8)
    best = search.cv.idxmin()
    low, high = search.bandwidth[[best - 1, best + 1]] * 24 ** (1 / 5 - 1 / 3)
    assert low < fit.bandwidth < high
    assert f"{fit.bandwidth:.4g}" in repr(fit)


def test_merging_kinks_costs_no_accuracy(monkeypatch):
    data = rx.simulate.additive_visits(4000, covariates="binary", seed=1)
    merged = rx.additive_rates(data, "z", bandwidth=3)
    monkeypatch.setattr("recurx._rates.visits.smoothed._KINK_SHARE", 1e-12)
    every = rx.additive_rates(data, "z", bandwidth=3)
    assert 0 < abs(merged.params["z"] / every.params["z"] - 1) < 1e-7
    assert_allclose(merged.bse, every.bse, rtol=1e-5)


def test_the_bootstrap_agrees_with_the_analytic_errors():
    data = rx.simulate.additive_visits(120, covariates="binary", missed=0.6, seed=2)
    fit = rx.additive_rates(data, "z", bandwidth=4, variance="bootstrap", n_boot=300, seed=0)
    assert_allclose(fit.bse, np.linalg.norm(fit.influence), rtol=0.1)
    bands = fit.baseline_bands([5, 10, 15], n_boot=60, seed=0)
    assert_allclose(bands.se, fit.baseline([5, 10, 15]).se, rtol=0.3)
    assert (bands.band_upper - bands.band_lower > 3.5 * bands.se).all()
    assert bands.estimate.between(bands.lower, bands.upper).all()
