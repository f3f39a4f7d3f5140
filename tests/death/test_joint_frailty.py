"""The joint gamma frailty: a dense twin, the closed form, finite differences and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import gamma

import recurx as rx
from recurx._core.frailty_integrals import frailty_integrals
from recurx._rates.gamma_frailty import log_likelihoods

HISTORIES = np.array([[0, 0, 3, 40], [0.01, 2, 1, 25], [0, 1, 1, 0], [0.001, 0.3, 2, 0.5]])


def tables(n, seed=0, theta=0.8):
    """Weibull shapes of 0.7 and 1.2 over 60 days, a power of 1.5, and late entry for half."""
    rng = np.random.default_rng(seed)
    u, x = rng.gamma(1 / theta, theta, n), rng.integers(0, 2, n)
    death = 80 * (rng.exponential(size=n) / (u**1.5 * np.exp(-0.5 * x))) ** (1 / 1.2)
    entry = rng.integers(0, 2, n) * rng.integers(0, 30, n)
    exit = np.minimum(death, 60).clip(entry)
    low, high = entry**0.7, exit**0.7
    who = np.arange(n).repeat(rng.poisson(0.3 * u * np.exp(0.3 * x) * (high - low)))
    events = pd.DataFrame(
        {"id": who, "time": np.ceil(rng.uniform(low[who], high[who]) ** (1 / 0.7))}
    )
    subjects = pd.DataFrame({"id": range(n), "entry": entry, "exit": np.ceil(exit), "x": x})
    subjects = subjects.assign(died=death < 60, site=np.arange(n) % 2, w=1.0)
    return subjects[death > entry], events


def build(subjects, events, **more):
    return rx.EventData.from_events(subjects, events, entry="entry", terminal="died", **more)


@pytest.mark.parametrize(("theta", "power"), [(0.02, 1), (1, 2.7), (4, 0.5), (0.7, -0.6)])
def test_the_integral_is_that_of_a_dense_grid(theta, power):
    count, expected, dead, hazard = HISTORIES[:, :, None]
    z = np.arange(-150, 8, 0.01)
    terms = (count + power * dead + 1) * z - expected * np.exp(z) - hazard * np.exp(power * z)
    twin = logsumexp(terms + gamma.logpdf(np.exp(z), 1 / theta, scale=theta), axis=1) + np.log(0.01)
    assert_allclose(frailty_integrals(*HISTORIES, theta, power).value, twin, atol=1e-7)


def test_a_power_of_one_has_the_closed_form():
    count, expected, dead, hazard = HISTORIES
    exact = log_likelihoods(count + dead, expected + hazard, 1.3)
    assert_allclose(frailty_integrals(*HISTORIES, 1.3, 1.0).value, exact, atol=1e-8)


def test_hf_action(shared_csv):
    rows = shared_csv("hfactioncpx12").eval("event = status == 1").eval("died = status == 2")
    data = rx.EventData.from_intervals(rows, start="entry", stop="time", terminal="died")
    fit = rx.joint_frailty(data, "trt", baseline="weibull", variance="model")
    found = [*fit.recurrent.params, *fit.terminal.params, *fit.bse, fit.frailty_variance, fit.power]
    assert_allclose(found, [-0.2139678, -0.7653243, 0.093401, 0.296164, 0.9505392, 2.682377], 1e-5)


@pytest.mark.parametrize("baseline", ["spline", "weibull", [20]])
def test_influence_is_the_derivative_in_a_weight(baseline):
    subjects, events = tables(300)
    events = events.assign(kind=np.arange(len(events)) % 2)
    changes = pd.DataFrame({"id": subjects.id, "time": 31, "m": subjects.id % 3})
    changes = changes[subjects.exit > 31]

    def fit(step):
        weighted = subjects.assign(w=np.exp(step * (subjects.id % 7 == 0)), m=0)
        data = build(weighted, events, event_type="kind", changes=changes)
        more = {"terminal": "x", "strata": "site", "weights": "w", "by_type": "x"}
        return rx.joint_frailty(data, "x + m", baseline=baseline, **more)

    influence = fit(0).influence
    slope = (fit(1e-3).params - fit(-1e-3).params) / 2e-3
    assert_allclose(influence[influence.index % 7 == 0].sum(), slope, atol=1e-5)


def test_whole_days_and_late_entry_leave_no_bias():
    fit = rx.joint_frailty(build(*tables(30_000)), "x", baseline="weibull")
    found = [*fit.params, fit.frailty_variance, fit.power]
    se = np.array([*fit.bse, fit.frailty_variance_se, fit.power_se])
    assert (np.abs(np.subtract(found, [0.3, -0.5, 0.8, 1.5])) < 3 * se).all()
    curve = fit.recurrent.baseline([2, 50])
    assert (abs(curve.estimate - 0.3 * curve.time**0.7) < 3 * curve.se).all()


def test_a_loaded_fit_predicts_the_closed_form(tmp_path):
    data = build(*tables(200))
    fit = rx.joint_frailty(data, "x", baseline="constant", power=1)
    fit.save(tmp_path / "fit")
    ahead, u = rx.load(tmp_path / "fit").predict(data, horizon=20), fit.predict_frailty()
    assert_allclose(ahead, fit.predict(horizon=20))
    u, new = u.loc[ahead.index], tables(200)[0].loc[ahead.index]
    rate, hazard = (
        part.predict(new, [20]).estimate.values for part in (fit.recurrent, fit.terminal)
    )
    death = 1 - (1 + hazard * u.sd**2 / u.estimate) ** -((u.estimate / u.sd) ** 2)
    assert_allclose(ahead.death, death, 1e-5)
    assert_allclose(ahead.events, death * rate / hazard, 1e-5)


def test_a_variance_of_zero_and_no_deaths_are_explained():
    subjects = tables(100)[0].assign(entry=0).query("exit > 2")
    events = pd.DataFrame({"id": subjects.id, "time": subjects.exit // 2})
    with pytest.warns(rx.DataWarning, match="power is not identified"):
        fit = rx.joint_frailty(build(subjects.assign(exit=60), events), "x", baseline="constant")
    assert fit.frailty_variance == 0
    assert np.isnan([fit.power, fit.power_se, fit.frailty_variance_se]).all()
    with pytest.raises(rx.DataError, match="dies during follow-up"):
        rx.joint_frailty(build(subjects.assign(died=False), events))
    with pytest.raises(rx.DataError, match="terminal="):
        rx.joint_frailty(
            rx.EventData.from_events(subjects.drop(columns="died"), events, entry="entry")
        )
