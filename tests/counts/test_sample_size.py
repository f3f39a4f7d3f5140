"""Against the closed form for fixed follow-up, and against simulated trials."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import recurx as rx

TRIAL = {"rate_ratio": 0.75, "rate": 0.8, "frailty_variance": 1.0, "follow_up": 2.0}


@pytest.mark.parametrize(
    ("theta", "k", "rate"), [(0, 1, 0.8), (1, 1, 0.8), (0.4, 2, 3), (2, 0.5, 1e6)]
)
def test_the_closed_form_for_fixed_follow_up(theta, k, rate):
    trial = TRIAL | {"frailty_variance": theta, "allocation": k, "rate": rate}
    found, mean = rx.sample_size(**trial, power=0.8, alpha=0.01), rate * 2
    variance = 1 / mean + theta + (1 / (0.75 * mean) + theta) / k
    control = (norm.ppf(0.995) + norm.ppf(0.8)) ** 2 * variance / np.log(0.75) ** 2
    assert (found.control, found.treated) == (np.ceil(control), np.ceil(k * control))
    assert found.events == pytest.approx(mean * (found.control + 0.75 * found.treated))
    fewer = rx.sample_size(**trial, subjects=found.subjects - 3, alpha=0.01)
    assert fewer.power < 0.8 <= found.power and fewer.subjects == found.subjects - 3


def simulated(rng, plan):
    treated = np.repeat([0, 1], [plan.control, plan.treated])
    n = len(treated)
    time = np.minimum(rng.uniform(0.5, 3.5, n), rng.exponential(1 / np.array([0.6, 0.3])[treated]))
    who = np.repeat(np.arange(n), rng.poisson(rng.gamma(1, 1, n) * 1.5 * 0.6**treated * time))
    events = pd.DataFrame({"id": who, "time": time[who] * rng.random(len(who))})
    subjects = pd.DataFrame({"id": range(n), "exit": time, "trt": treated})
    return rx.count_regression(rx.EventData.from_events(subjects, events), "trt")


STAGGERED = {"rate_ratio": 0.6, "rate": 1.5, "frailty_variance": 1.0, "follow_up": 0.5}
STAGGERED |= {"accrual": 3.0, "dropout": (0.6, 0.3), "allocation": 2.0}


def test_a_huge_trial_has_the_planned_error_and_events():
    plan = rx.sample_size(**STAGGERED, subjects=90_000)
    fit = simulated(np.random.default_rng(0), plan)
    assert fit.bse["trt"] == pytest.approx(plan.se, rel=0.015)
    assert fit.n_events == pytest.approx(plan.events, rel=0.015)


def test_trials_reject_as_often_as_planned():
    plan, rng = rx.sample_size(**STAGGERED, power=0.6), np.random.default_rng(0)
    rejected = [simulated(rng, plan).pvalues["trt"] < 0.05 for _ in range(100)]
    assert np.mean(rejected) == pytest.approx(plan.power, abs=0.12)
    assert str(plan.subjects) in str(plan)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate_ratio": 1}, "differ from 1"),
        ({"rate": 0}, "rate must be"),
        ({"follow_up": 0}, "follow_up must be"),
        ({"frailty_variance": -1}, "frailty_variance must be"),
        ({"power": 90}, "power must be"),
        ({"power": 0.9, "subjects": 100}, "not both"),
        ({"subjects": 10.5}, "whole number"),
        ({"dropout": (0.1, -1)}, "dropout must be"),
        ({"dropout": (0.1,)}, "one rate, or two"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rx.sample_size(**TRIAL | change)
