"""Visits as clinics make them: each fit finds the truth, or says that it cannot."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from visit_cohorts import Tables, clinic, cohort

import recurx as rx
from recurx._inference.pipeline import refit
from recurx._inference.result import fitted_model

pytestmark = pytest.mark.filterwarnings("error::recurx.DataWarning")
TRUTH = np.array([0.7, 0.3])


def rates(tables, formula="ill + lab", **options):
    return rx.proportional_rates(tables.data(), formula, **options)


def doubted(match, tables, *formula, **options):
    """A fit that warns, and repeats its warnings when printed."""
    with pytest.warns(rx.DataWarning) as caught:
        fit = rates(tables, *formula, **options)
    assert any(re.search(match, str(each.message)) for each in caught)
    assert {str(each.message) for each in caught} <= set(fit.summary().notes)
    return fit


def assert_finds(fit, truth=TRUTH):
    assert (abs(fit.params - truth) < 3 * fit.bse).all(), fit


def decay(size):
    return lambda time: size * np.exp(-time / 120)


@pytest.mark.parametrize("baseline", [False, True])
def test_the_ill_are_seen_more_often(baseline):
    tables = clinic(0, 3000, ill_visits=0.7, baseline=baseline)
    assert doubted('visit_rate="ill"', tables, "ill + lab + age").params["ill"] < 0.4
    doubted(r"""on 'ill'.*visit_rate="age \+ ill\"""", tables, visit_rate="age")
    fit = rates(tables, visit_rate="ill + age")
    assert_finds(fit)
    assert ("visits at entry, unused" in fit.summary().facts) == baseline
    ratio = float(fit.summary().facts["rate ratios of visits"].split(",")[0].removeprefix("ill"))
    assert ratio == pytest.approx(np.exp(0.7), rel=0.08)


def test_the_additive_models_take_visit_rate():
    data = clinic(1, 6000, ill_visits=1.0, additive=True).data()
    assert_finds(rx.additive_rates(data, "ill + lab", visit_rate="ill"), TRUTH / 360)
    data = clinic(1, 3000, ill_visits=1.0, effect=0).data()
    parts = {"additive": "lab", "multiplicative": "ill"}
    assert_finds(rx.additive_multiplicative_rates(data, **parts, visit_rate="ill"), [0, 0.7])


def test_a_covariate_that_is_only_in_an_interaction_is_tested():
    doubted("depends on 'ill'", clinic(2, 1000, ill_visits=0.7), "lab + lab:ill")


def test_visits_that_follow_the_last_value():
    subjects, events, visits = clinic(3, 4000, baseline=True)
    kept = (visits.time == 0) | (
        np.random.default_rng(0).random(len(visits)) < np.exp(0.4 * (visits.lab - 2))
    )
    tables = Tables(subjects, events, visits[kept])
    assert doubted("depends on 'lab'", tables).params["lab"] < 0.2
    assert_finds(rates(tables, visit_rate="lab"))
    with pytest.raises(rx.DataError, match=r"'lab' has no value yet.*out of visit_rate"):
        rates(tables._replace(visits=tables.visits.query("time > 0")), visit_rate="lab")


def test_the_bootstrap_refits_the_visits():
    subjects, events, visits = tables = clinic(4, 200, ill_visits=0.7)
    fit = pickle.loads(pickle.dumps(rates(tables, visit_rate="ill", bandwidth=60)))
    copies = np.random.default_rng(0).poisson(1, 200).astype(float)
    drawn = Tables(subjects.assign(w=copies), events, visits)
    expected = rates(drawn, visit_rate="ill", bandwidth=60, weights="w")
    kept = fitted_model(fit).trained()
    _, solution = refit(kept.equation, kept.params, kept.options, copies)
    assert_allclose(solution.params, expected.params, rtol=1e-6)


def test_event_types_share_the_model_of_the_visits():
    tables = cohort(3)
    tables.events["kind"] = np.tile(["a", "b"], len(tables.events) // 2)
    data, options = tables.data(event_type="kind"), {"visit_rate": "age", "bandwidth": 7}
    joint = rx.additive_rates(data, "z + age", by_type=True, **options)
    alone = rx.additive_rates(data.select("b"), "z + age", **options)
    assert_allclose(joint.influence[["z[b]", "age[b]"]], alone.influence, rtol=1e-6)
    new = {"z": [1.0], "age": 0.5, "kind": "b"}
    assert_allclose(joint.predict(new, [9, 30]).se, alone.predict(new, [9, 30]).se, rtol=1e-6)


def test_what_visit_rate_refuses():
    subjects, events, visits = tables = clinic(5, 200, baseline=True)
    for model in (rx.proportional_rates, rx.additive_rates):
        with pytest.raises(rx.DataError, match="no column of visits"):
            model(tables.data(), "ill", visit_rate="ill")
    with pytest.raises(ValueError, match="carry_forward"):
        rates(tables, visit_rate="ill", between_visits="carry_forward")
    with pytest.raises(TypeError, match="formula"):
        rates(tables, visit_rate=["ill"])
    with pytest.raises(rx.DataError, match=r"In visit_rate, 'ill' is constant"):
        rates(tables, "lab", visit_rate="ill", strata="ill")
    with pytest.raises(rx.DataError, match="No regular visit after entry"):
        rates(Tables(subjects, events, visits.query("time == 0")), visit_rate="ill")
    only_ill = visits[subjects.ill[visits.id].to_numpy() == 1]
    with pytest.raises(rx.DataError, match="no finite coefficient for 'ill'"):
        rates(Tables(subjects, events, only_ill), visit_rate="ill")


@pytest.mark.parametrize(
    "design",
    [
        {"drift": decay(2), "effect": 0},
        {"drift": decay(2), "effect": 0, "jitter": 7},
        {"drift": lambda time: time / 60},
        {"drift": lambda time: 0.2 * np.cos(2 * np.pi * time / 90)},
    ],
)
def test_a_drift_that_the_schedule_cannot_follow(design):
    tables, truth = clinic(6, 3000, every=90, **design), [0.7, design.get("effect", 0.3)]
    fit = doubted("drift", tables)
    assert "floor" in fit.summary().facts["bandwidth"]
    assert abs(fit.params["lab"] - truth[1]) > 2 * fit.bse["lab"]
    level = [each.assign(lab=each.lab - design["drift"](each.time)) for each in tables[1:]]
    mended = rates(Tables(tables.subjects, *level))
    assert_finds(mended, truth)
    said = float(re.search(r"'lab' by about (\S+),", fit.summary().notes[0])[1])
    assert said == pytest.approx(fit.params["lab"] - mended.params["lab"], rel=0.4)


def test_a_fixed_covariate_drifts_when_one_group_leaves_sooner():
    subjects, events, visits = clinic(12, 4000, effect=0)
    rng = np.random.default_rng(0)
    subjects["exit"] = np.minimum(subjects.exit, rng.exponential(np.where(subjects.ill, 90, 900)))
    seen = [each[each.time <= subjects.exit[each.id].to_numpy()] for each in (events, visits)]
    tables = Tables(subjects, *(each.assign(lab=rng.normal(size=len(each))) for each in seen))
    doubted("coefficient of 'ill'.*smaller bandwidth", tables, bandwidth=120)
    assert_finds(rates(tables, visit_rate="ill"), [0.7, 0])


def test_a_constant_rate_of_visits_changes_nothing():
    tables = clinic(13, 200, baseline=True)
    assert_allclose(rates(tables, visit_rate="1").influence, rates(tables).influence)


def test_one_mean_for_all_times_needs_no_trend():
    data = clinic(7, 2000, additive=True, drift=lambda time: time / 100).data()
    with pytest.warns(rx.DataWarning, match="one mean for all times"):
        rx.additive_rates(data, "lab", between_visits="stationary")


def test_clean_data_get_no_warning():
    designs = [{}, {"every": 90}, {"every": 60, "jitter": 5}, {"unit": 1, "baseline": True}]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(24):
            rates(clinic(seed, 300, **designs[seed % 4]), "ill + lab + age")
    assert not caught


def test_visits_and_events_in_one_month():
    subjects, events, visits = tables = clinic(8, 5000, unit=30)
    assert doubted("regular=", tables).params["lab"] > 0.33
    assert_finds(rates(Tables(subjects, events, visits.assign(planned=1)), regular="planned"))


def test_values_carried_forward_say_so():
    subjects, events, visits = tables = clinic(9, 1000, every=90, drift=decay(3), effect=0)
    for how in ("carry_forward", "linear"):
        doubted("imputed", tables, between_visits=how)
    unmeasured = Tables(subjects, events[["id", "time"]], visits)
    assert doubted("carried forward", unmeasured, at_events="carry_forward").pvalues["lab"] < 0.01
    assert "imputed values" in repr(rates(unmeasured, between_visits="carry_forward"))


@pytest.mark.parametrize("at_events", ["raise", "carry_forward"])
def test_values_that_begin_after_some_events(at_events):
    subjects, events, visits = clinic(10, 4000)
    begin = np.random.default_rng(0).uniform(0, 150, 4000)
    events = events.assign(lab=events.lab.where(events.time > begin[events.id]))
    tables = Tables(subjects, events, visits[visits.time > begin[visits.id]])
    with pytest.raises(rx.DataError, match=r"""'lab' has no value.*missing="drop\""""):
        rates(tables, at_events=at_events)
    fit = rates(tables, at_events=at_events, missing="drop")
    assert_finds(fit)
    first = tables.visits.groupby("id").time.min()
    assert fit.n_events == (events.time > events.id.map(first)).sum()
    assert fit.dropped["events before a first value"] == len(events) - fit.n_events
    assert fit.dropped["subjects before a first value"] == 4000 - len(first)


def test_a_long_table_with_tests_missing_at_some_visits():
    subjects, events, visits = clinic(11, 3000, baseline=True)
    rng, seen = np.random.default_rng(0), pd.concat([visits, events], ignore_index=True)
    long = seen.assign(other=rng.normal(size=len(seen))).melt(["id", "time"], var_name="test")
    long = long[(long.time == 0) | (rng.random(len(long)) < 0.9)]
    wide = long.pivot_table(index=["id", "time"], columns="test", values="value").reset_index()
    tables = Tables(subjects, events[["id", "time"]], wide)
    fit = doubted("had no value", tables, "ill + lab + other", missing="drop")
    assert_finds(fit, [*TRUTH, 0])
    assert fit.n_events == len(events[["id", "time"]].merge(wide).dropna())
    assert fit.dropped["events without a value"] == len(events) - fit.n_events
