"""The joint gamma frailty: a dense twin, the closed form, finite differences and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import gamma
from twins import whole_days

import recurx as rx
from recurx._core.frailty_integrals import frailty_integrals
from recurx._inference.resampling import replicate
from recurx._inference.result import fitted_model
from recurx._models.joint_frailty.gamma import _units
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

    influence = (at := fit(0)).influence
    slope = (fit(1e-3).params - fit(-1e-3).params) / 2e-3
    assert_allclose(influence[influence.index % 7 == 0].sum(), slope, atol=1e-5)
    parts = pd.concat([at.recurrent.influence, at.terminal.influence], axis=1)
    assert_allclose(parts, influence)


def test_one_stratums_baseline_may_dwarf_anothers():
    """A covariate's origin in each stratum is immaterial, however far apart they are."""
    subjects, events = tables(300)
    near, far = (
        rx.joint_frailty(
            build(subjects.eval(f"x = x + {shift} * site"), events), "x", strata="site"
        )
        for shift in (0, 100)
    )
    assert_allclose([*far.params, *far.bse, far.llf], [*near.params, *near.bse, near.llf], 1e-5)
    assert_allclose(far.predict(horizon=9), near.predict(horizon=9), 1e-4)


@pytest.mark.parametrize("terminal", [None, "z + C(bed)"])
def test_sparse_designs_give_the_dense_fit(terminal, monkeypatch):
    subjects, events = tables(400)
    ids = subjects.id
    data = build(subjects.assign(ward=ids % 13, bed=ids // 2 % 13, z=np.sin(ids)), events)

    def fit(fewest_rows):
        monkeypatch.setattr("recurx._data.formula._FEWEST_SPARSE_ROWS", fewest_rows)
        return rx.joint_frailty(data, "z + C(ward)", terminal=terminal, baseline="constant")

    sparse, dense = fit(0), fit(10**9)
    assert_allclose([sparse.params, sparse.bse], [dense.params, dense.bse], atol=1e-7)
    first, second = (d.matrix.shared for d in fitted_model(sparse).trained().equation.designs)
    assert (first is second) == (terminal is None)


def test_whole_days_and_late_entry_leave_no_bias():
    fit = rx.joint_frailty(build(*tables(30_000)), "x", baseline="weibull")
    found = [*fit.params, fit.frailty_variance, fit.power]
    se = np.array([*fit.bse, fit.frailty_variance_se, fit.power_se])
    assert (np.abs(np.subtract(found, [0.3, -0.5, 0.8, 1.5])) < 3 * se).all()
    curve = fit.recurrent.baseline([2, 50])
    assert (abs(curve.estimate - 0.3 * curve.time**0.7) < 3 * curve.se).all()


@pytest.mark.parametrize("unit", [7, 1 / 365.25])
def test_rounding_is_corrected_in_any_unit(unit):
    subjects, events = tables(300)
    days = rx.joint_frailty(build(subjects, events), "x", baseline="weibull")
    subjects[["entry", "exit"]] *= unit
    data = build(subjects, events.assign(time=events.time * unit))
    fit = rx.joint_frailty(data, "x", baseline="weibull")
    assert f"{unit:.4g}" in str(fit)
    found, wanted = ([*f.params, *f.bse, f.frailty_variance, f.power, f.llf] for f in (fit, days))
    assert_allclose(found, wanted, 1e-5)


def test_a_resolution_can_be_given_or_switched_off():
    subjects, events = tables(300)

    def fit(shift=0.0, **options):
        data = build(subjects, events.assign(time=events.time - shift))
        return rx.joint_frailty(data, "x", baseline="weibull", **options)

    days, exact = fit(), fit(resolution=None)
    assert "resolution" not in str(exact)
    assert abs(exact.llf - days.llf) > 1
    # Times that are a little off their days hide the lattice.
    blur = 1e-5 * np.random.default_rng(0).uniform(0.2, 1, len(events))
    assert fit(blur, resolution=1).llf == pytest.approx(days.llf, abs=0.01)
    assert "events exact, deaths 1" in str(fit(blur * 9e4))
    for wrong in ({"resolution": "days"}, {"resolution": 0}):
        with pytest.raises(ValueError, match="resolution must be"):
            fit(**wrong)
    with pytest.raises(ValueError, match=r"leave out .* resolution="):
        rx.joint_frailty(build(subjects, events), resolution=7, frailty="unspecified")


def test_deaths_may_be_timed_more_finely_than_events():
    rng = np.random.default_rng(0)
    days = np.ceil(rng.uniform(0, 700, 1000))
    assert _units(7 * np.ceil(days / 7), days[:40]) == (7, 1)
    assert _units(days / 365.25, rng.random(40)) == (pytest.approx(1 / 365.25), 0)
    assert _units(rng.random(1000), rng.random(40)) == (0, 0)


def test_episodes_pause_the_events_and_not_death():
    """With constant rates and a power of 1 the likelihood needs only counts and exposures."""
    subjects, events = tables(200)
    subjects = subjects.set_index("id", drop=False).rename_axis(None)
    subjects = subjects.assign(entry=0, exit=subjects.exit + np.sqrt(subjects.id + 2) / 20)
    events = events.drop_duplicates()
    events = events.assign(time=events.time - np.sqrt(events.id + 2) / 50, stay=0.9)
    fit = rx.joint_frailty(
        build(subjects, events, episode_duration="stay"), "x", baseline="constant", power=1
    )
    events["away"] = np.minimum(0.9, subjects.exit[events.id].to_numpy() - events.time)
    own = events.groupby("id").away.agg(["size", "sum"]).reindex(subjects.id, fill_value=0)
    count, away = own.to_numpy().T
    x, dead, exit = subjects[["x", "died", "exit"]].to_numpy(float).T

    def minus_likelihood(at):
        rate, hazard = at[0] * x + at[2], at[1] * x + at[3]
        expected = np.exp(rate) * (exit - away) + np.exp(hazard) * exit
        terms = log_likelihoods(count + dead, expected, np.exp(at[4]))
        return -(count * rate + dead * hazard + terms).sum()

    twin = minimize(minus_likelihood, [0, 0, -2, -4, 0])
    assert_allclose([*fit.params, np.log(fit.frailty_variance)], twin.x[[0, 1, 4]], atol=1e-4)
    assert fit.llf == pytest.approx(-twin.fun)


def test_clusters_under_each_variance():
    subjects, events = tables(240)
    subjects["clinic"] = subjects.id % 8 * 10

    def fit(w=1.0, **options):
        data = build(subjects.assign(w=w), events)
        return rx.joint_frailty(data, "x", baseline="constant", weights="w", **options)

    robust = fit(cluster="clinic")
    summed = fit().influence.groupby(subjects.clinic.to_numpy()).sum()
    assert_allclose(robust.influence, summed, atol=1e-9)
    assert_allclose(robust.cov_params(), summed.T @ summed, 1e-7)

    jackknife = fit(cluster="clinic", variance="jackknife")
    left = [fit(1.0 * (subjects.clinic != c), variance=None) for c in summed.index]
    steps = np.array([[*each.params, each.frailty_variance] for each in left])
    steps -= [*robust.params, robust.frailty_variance]
    found = [*jackknife.bse, jackknife.frailty_variance_se]
    assert_allclose(found, np.sqrt((steps**2).sum(axis=0) * 7 / 8), 0.05)
    assert jackknife.terminal.wald_test().df_denom == 7

    drawn = fit(cluster="clinic", variance="bootstrap", n_boot=2, seed=0)
    picks = replicate(lambda rng: rng.integers(8, size=8), 2, seed=0, label="")
    refits = [fit(np.bincount(pick, minlength=8)[subjects.clinic // 10]) for pick in picks]
    assert_allclose(drawn.bootstrap_params, [each.params for each in refits], atol=1e-6)
    assert_allclose(drawn.terminal.bootstrap_params, drawn.bootstrap_params.iloc[:, 1:])
    assert drawn.power_se == pytest.approx(np.std([each.power for each in refits], ddof=1), 1e-4)


def test_predictions_have_the_errors_of_their_derivatives(monkeypatch):
    subjects, events = tables(300)
    events = events.assign(kind=np.arange(len(events)) % 2)
    subjects["clinic"] = subjects.id % 3
    new = build(subjects.query("id < 20"), events.query("id < 20"), event_type="kind")
    monkeypatch.setattr("recurx._models.joint_frailty.forecast._BLOCK", 100)

    def ahead(w):
        data = build(subjects.assign(w=w), events, event_type="kind")
        more = {"baseline": "weibull", "strata": "site", "weights": "w", "cluster": "clinic"}
        with pytest.warns(rx.DataWarning, match="too few"):
            return rx.joint_frailty(data, "x", tol=1e-10, **more).predict(new, horizon=15)

    at, columns = ahead(1.0), ["death", "events"]
    moves = np.array([(ahead(1 + 1e-4 * (subjects.clinic == c)) - at)[columns] for c in range(3)])
    assert_allclose(at[["death_se", "events_se"]], np.linalg.norm(moves / 1e-4, axis=0), 2e-3)
    assert_allclose(np.log(at.events_upper / at.events), 1.96 * at.events_se / at.events, 1e-4)
    hazard, lower = -np.log1p(-at.death), -np.log1p(-at.death_lower)
    assert_allclose(np.log(hazard / lower), 1.96 * at.death_se / (1 - at.death) / hazard, 1e-4)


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
    law = gamma((u.estimate / u.sd) ** 2, scale=u.sd**2 / u.estimate)
    assert_allclose(u[["lower", "upper"]].T, law.interval(0.95))
    assert_allclose(ahead.events, death * rate / hazard, 1e-5)


def test_a_power_that_runs_away_is_named():
    data = whole_days.event_data(*whole_days.cohort(150))
    with pytest.warns(rx.ConvergenceWarning, match="power is heading for infinity"):
        fit = rx.joint_frailty(data, "trt + age", terminal="trt", strata="site")
    assert not fit.converged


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
