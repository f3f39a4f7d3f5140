"""Residuals, checks and the baselines' covariance, against finite differences and known truths."""

import numpy as np
import pandas as pd
import pytest
from joint_cohorts import fit, whole_days
from numpy.testing import assert_allclose

import recurx as rx
from recurx._derived.checks.joint import AGES, PartResiduals
from recurx._inference.result import fitted_model

FORMS = ["nonparametric", "constant", "weibull"]
STEP = 1e-5

pytestmark = pytest.mark.filterwarnings("ignore:(The times are coarse|4 clusters are too few)")


@pytest.fixture(scope="module")
def small():
    tables = whole_days(rx.simulate.joint_cohort(60, seed=3))
    subjects = tables["subjects"]
    tables["subjects"] = subjects.assign(clinic=subjects["id"] % 4, wt=1.0 + subjects["id"] % 5)
    return tables


def nudged(tables, clinic, step, **options):
    subjects = tables["subjects"]
    weight = subjects["wt"] * np.where(subjects["clinic"] == clinic, np.exp(step), 1.0)
    tables = tables | {"subjects": subjects.assign(wt=weight)}
    options = {"count_effect": None, "state_effects": False, "tol": 1e-12} | options
    return fit(tables, "x2", weights="wt", cluster="clinic", **options)


@pytest.mark.parametrize("form", FORMS)
def test_robust_baseline_covariance_equals_finite_differences(small, form):
    times = [9, 0, 2.5, 20]

    def hazard(clinic, step):
        return nudged(small, clinic, step, baseline=form).recurrent.baseline(times)["estimate"]

    slopes = np.array([hazard(c, STEP) - hazard(c, -STEP) for c in range(4)]) / (2 * STEP)
    cov = nudged(small, 0, 0.0, baseline=form).recurrent.baseline_cov(times)
    assert_allclose(cov, slopes.T @ slopes, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_model_baseline_covariance_has_the_errors_on_its_diagonal(tables, form):
    part = fit(tables, baseline=form, variance="model").recurrent
    cov, table = part.baseline_cov([1, 3]), part.baseline([1, 3])
    assert_allclose(np.diag(cov), table["se"] ** 2)
    assert cov.index.tolist() == list(zip(table["type"], table["time"], strict=True))


def test_without_terms_the_model_covariance_is_nelson_and_aalens(tables):
    options = {"count_effect": None, "state_effects": False, "variance": "model"}
    part = fit(tables, "1", **options).recurrent
    cov, se = part.baseline_cov([1, 3]).to_numpy(), part.baseline([1, 3])["se"]
    assert_allclose(cov[0], [se[0] ** 2, se[0] ** 2, 0, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("role", ["recurrent", "marker", "health"])
def test_residuals_by_type_and_dfbeta(fitted, role):
    part = getattr(fitted, role)
    by_type, dfbeta = part.residuals("martingale_by_type"), part.residuals("dfbeta")
    assert_allclose(by_type.sum(axis=1), part.residuals(), atol=1e-10)
    assert_allclose(by_type.sum(), 0, atol=1e-8)
    assert_allclose(dfbeta.T @ dfbeta, part.cov_params(), atol=1e-10)


@pytest.mark.parametrize(
    ("form", "role"), [*((form, "recurrent") for form in FORMS), ("constant", "marker")]
)
def test_the_terms_of_a_check_are_its_derivatives_in_the_weights(small, form, role):
    def terms(step):
        model = fitted_model(getattr(nudged(small, 1, step, baseline=form), role))
        residuals = PartResiduals(model, lambda values: np.array([0.5, 3.0, 7.0]))
        found = residuals.form(["x2", "count", "effective age"])
        return np.hstack([process[1] for process in found.values()])

    slope = (terms(STEP) - terms(-STEP)).sum(axis=0) / (2 * STEP)
    clusters = fitted_model(nudged(small, 1, 0.0).recurrent).trained().equation.exposure.clusters
    assert_allclose(terms(0.0)[clusters.get_loc(1)], slope, atol=1e-5)


@pytest.mark.parametrize("own", ["same_type", "calendar"])
def test_checks_equal_a_twin_with_a_row_for_each_day(small, own):
    subjects, events = small["subjects"], small["events"]
    days = []
    for s in subjects.itertuples():
        mine, last, last_any, count = events[events["id"] == s.id], s.entry, s.entry, 0
        for day in range(int(s.entry) + 1, int(s.exit) + 1):
            today = mine["type"].to_numpy()[mine["time"].to_numpy() == day]
            n = np.sum(today == 2)
            days += [(s.id, s.x2, count, n, day - last, day - last_any, day, day - s.entry)]
            last, last_any, count = day if n else last, day if len(today) else last_any, count + n
    ages = [age for age in AGES if age != "any_change"]
    days = pd.DataFrame(days, columns=["id", "x2", "count", "n", *ages])
    data = rx.EventData.from_events(subjects, events, event_type="type", entry="entry")
    options = {"by_type": True, "count_effect": None, "effective_age": own, "tol": 1e-12}
    part = rx.joint_dynamic(data, "x2", **options).recurrent

    risk = np.exp(part.params["x2[2]"] * days["x2"])

    def mean(values):
        return (risk * values).groupby(days[own]).transform("sum") / total

    total = risk.groupby(days[own]).transform("sum")
    expected = risk * days["n"].groupby(days[own]).transform("sum") / total
    left, z = days["n"] - expected, days["x2"] - mean(days["x2"])
    influence = (z * left).groupby(days["id"]).sum() / (z**2 @ expected)

    residuals = PartResiduals(fitted_model(part), lambda values: np.array([2.0, 6.0]))
    found = residuals.form(["count", *ages]) | residuals.constancy(["x2[2]"])
    axes = {f"{age}[2]": (age, 1.0) for age in ages}
    axes |= {"count[2][2]": ("count", 1.0), "x2[2]": (own, z)}
    if own != "calendar":
        axes["x2[2] over time"] = "calendar", z
    for name, (axis, weight) in axes.items():
        for point, terms in zip([2, 6], found[name][1].T, strict=True):
            f = weight * (days[axis] <= point)
            direct = ((f - mean(f)) * left).groupby(days["id"]).sum()
            assert_allclose(terms, direct - influence * ((f * z) @ expected), atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_an_age_that_runs_twice_as_fast_gives_the_same_checks(small, form):
    tables = small | {"subjects": small["subjects"].assign(zero=0.0, two=2.0)}
    plain, fast = (
        fit(tables, "x2", baseline=form, count_effect=None, effective_age=age).recurrent
        for age in ("calendar", rx.EffectiveAge("zero", "two"))
    )
    one, two = (rx.check_form(p, "any_type", n_points=5, seed=0).table for p in (plain, fast))
    assert_allclose(one["statistic"], two["statistic"], rtol=1e-5)


def test_a_wrong_age_and_a_wrong_count_effect_are_found():
    truth = rx.simulate.JointParameters(
        shape=[2],
        rate=[0.5],
        count_effect=lambda n: 1.0 * (n > 0),
        events_on_counts=1.2,
        marker_generator=None,
        health_generator=None,
    )
    tables = rx.simulate.joint_cohort(300, parameters=truth, follow_up=4, seed=0)
    data = rx.EventData.from_events(tables["subjects"], tables["events"][["id", "time"]])

    def pvalue(name, **options):
        part = rx.joint_dynamic(data, "x1 + x2 + x3", **options).recurrent
        return rx.check_form(part, name, n_points=10, seed=0).pvalue

    right = {"count_effect": truth.count_effect}
    assert pvalue(["count", "effective age"], **right) > 0.05
    assert pvalue("effective age", effective_age="calendar", **right) < 0.002
    assert pvalue("effective age", baseline="constant", **right) < 0.002
    assert pvalue("count") < 0.002


def test_default_checks_print_save_and_refuse_clearly(fitted, tmp_path):
    options = {"n_points": 4, "n_draws": 20, "seed": 0}
    form = rx.check_form(fitted.recurrent, **options)
    assert {"count[1][2]", "x2", "linear predictor[1]", "any_type[3]"} <= set(form.table.index)
    assert not {"x1", "same_type[1]", "since_entry[1]"} & set(form.table.index)
    constancy = rx.check_constancy(fitted.health, **options)
    assert constancy.table.index.tolist() == fitted.health.params.index.tolist()
    constancy.save(tmp_path / "check")
    assert repr(rx.load(tmp_path / "check")) == repr(constancy)
    with pytest.raises(TypeError, match="one part at a time"):
        rx.check_form(fitted)
    with pytest.raises(rx.DataError, match="'weight' cannot be checked"):
        rx.check_form(fitted.marker, "weight")
    with pytest.raises(rx.DataError, match="nothing to check"):
        rx.check_form(fitted.recurrent, "same_type", **options)
    fitted.recurrent.save(tmp_path / "part")
    for call in (rx.check_form, lambda part: part.baseline_cov([1])):
        with pytest.raises(rx.DataError, match="needs the data"):
            call(rx.load(tmp_path / "part"))
