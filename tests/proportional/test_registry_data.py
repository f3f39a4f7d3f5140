"""Data as registries record them get the right answer, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from model_table import cohort
from numpy.testing import assert_allclose

import recurx as rx


def poisson_counts(n, units, rate, deaths=0.0):
    """Events in whole units of time, twice as frequent among the treated."""
    rng, ids = np.random.default_rng(0), np.arange(n)
    life = rng.exponential(1 / deaths, n) if deaths else np.full(n, np.inf)
    exit = np.minimum(life, units)
    who = ids.repeat(rng.poisson(rate * (1 + ids % 2) * exit))
    time = exit[who] * (1 - rng.random(len(who)))
    subjects = pd.DataFrame({"id": ids, "exit": exit, "trt": ids % 2, "died": life < units})
    events = pd.DataFrame({"id": who, "time": time if deaths else np.ceil(time)})
    with warnings.catch_warnings(action="ignore"):
        return rx.EventData.from_events(subjects, events, terminal="died")


def test_efron_on_counts_warns_and_breslow_is_right():
    data = poisson_counts(4_000, 6, 0.5)
    with pytest.warns(rx.DataWarning, match='ties="breslow"'):
        efron = rx.proportional_rates(data, "trt", ties="efron")
    breslow = rx.proportional_rates(data, "trt")
    assert "overstates" in str(efron) and efron.params["trt"] > np.log(2) + 5 * efron.bse["trt"]
    assert abs(breslow.params["trt"] - np.log(2)) < 3 * breslow.bse["trt"]


@pytest.mark.filterwarnings("error")
def test_efron_on_whole_days_with_rare_ties_is_quiet_and_right():
    fit = rx.proportional_rates(poisson_counts(4_000, 730, 0.002), "trt", ties="efron")
    assert abs(fit.params["trt"] - np.log(2)) < 3 * fit.bse["trt"]


@pytest.mark.filterwarnings("error")
def test_predicting_where_many_die_names_the_model_for_that():
    data, new = poisson_counts(4_000, 3, 1.0, deaths=0.3), {"trt": [0]}
    with pytest.warns(rx.DataWarning, match="marginal_means"):
        alive = rx.proportional_rates(data, "trt").predict(new, [3]).iloc[0]
    real = rx.marginal_means(data, "trt").predict(new, [3]).iloc[0]
    assert abs(alive.estimate - 3) < 3 * alive.se
    assert abs(real.estimate - (1 - np.exp(-0.9)) / 0.3) < 3 * real.se
    rx.proportional_rates(poisson_counts(500, 3, 1.0, deaths=0.005), "trt").predict(new, [3])


def test_an_interaction_with_the_strata_is_a_fit_in_each():
    base = cohort(n=120)
    base = base.assign(period=base.subjects.id % 3)
    fit = rx.proportional_rates(base.data(), "x * C(period)", strata="period", aliased="drop")
    assert fit.aliased == ["C(period)[T.1]", "C(period)[T.2]"]
    for period, text in enumerate(["x", "x + x:C(period)[T.1]", "x + x:C(period)[T.2]"]):
        own = rx.proportional_rates(base.each(lambda t, k=period: t[t.id % 3 == k]).data(), "x")
        found = fit.contrast(text, scale="link").iloc[0]
        assert_allclose([found.estimate, found.se], [own.params["x"], own.bse["x"]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:In these data")
def test_an_empty_cell_is_dropped_and_the_others_are_predicted():
    base = cohort(n=120)
    base = base.assign(arm=base.subjects.arm * (base.subjects.site != "c"))
    base = base.assign(cell=base.subjects.site + base.subjects.arm.astype(str))
    fit = rx.proportional_rates(base.data(), "arm * site", aliased="drop")
    cells, new = rx.proportional_rates(base.data(), "cell"), base.subjects[:6]
    assert fit.aliased == ["arm:site[T.c]"] and fit.wald_test("arm:site").df == 1
    assert_allclose(fit.predict(new, [12]), cells.predict(new, [12]), rtol=1e-6)


def test_efron_warns_where_many_stay_at_risk_after_one_event_a_unit():
    rng, ids = np.random.default_rng(0), np.arange(3000)
    who, month = np.nonzero(rng.random((3000, 12)) < 0.15 * (1 + ids[:, None] % 2))
    subjects = {"id": ids, "exit": 12, "trt": ids % 2}
    data = rx.EventData.from_events(subjects, {"id": who, "time": month + 1})
    with pytest.warns(rx.DataWarning, match='ties="breslow"'):
        rx.proportional_rates(data, "trt", ties="efron")


def test_a_contrast_may_hold_a_constant():
    fit = rx.proportional_rates(cohort().data(), "x + arm")
    found = fit.contrast("arm + 0.5", scale="link").iloc[0]
    assert_allclose([found.estimate, found.se], [fit.params["arm"] + 0.5, fit.bse["arm"]])


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
def test_predictions_after_an_offset_and_a_dropped_term():
    base, new = cohort(), {"x": [0.5], "arm": [1], "dose": [7.0], "one": [1.0]}
    data = base.assign(dose=7.0, one=1.0, x=base.subjects.x + 3).data()
    expected = rx.proportional_rates(data, "x + arm").predict(new, [12])
    found = rx.proportional_rates(data, "one + x + arm", offset="dose", aliased="drop")
    pd.testing.assert_frame_equal(found.predict(new, [12]), expected)


def test_a_subject_who_enters_as_the_one_before_leaves_keeps_its_own_score():
    rows = {"id": [0, 1, 2, 3], "start": [0, 2, 0, 0], "stop": [2, 5, 3, 6], "event": 1}
    rows = pd.DataFrame(rows | {"x": [1.0, 0.0, -1.0, 0.5]})
    one, other = (
        rx.proportional_rates(rx.EventData.from_intervals(rows.assign(id=ids)), "x")
        for ids in ([0, 1, 2, 3], [3, 2, 1, 0])
    )
    assert_allclose(one.influence, other.influence[::-1], atol=1e-12)
