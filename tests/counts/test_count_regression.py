"""Against references, statsmodels, a likelihood written out slowly, and a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import gammaln

import recurx as rx

build = rx.EventData.from_intervals
BASELINES = pytest.mark.parametrize("baseline", ["constant", "weibull", [1.0, 2.5]], ids=str)
FAMILIES = pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
NEW, TIMES = {"x": [3.2, 2.0], "z": [0, 1], "o": [0.1, 0.0]}, [0.0, 0.5, 2.5, 9.0]


@cache
def cohort(n=60, seed=0):
    """Late entry, a gap, a covariate that changes, two strata that subjects move between."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        frailty, x, edges = rng.gamma(1.5, 1 / 1.5), rng.normal(3), np.sort(rng.uniform(0, 4, 5))
        edges[0] *= i % 2
        for j in (0, 1, 3):
            z, (low, high) = rng.integers(2), edges[j : j + 2]
            times = np.sort(rng.uniform(low, high, rng.poisson(2 * frailty * (high - low))))
            own = {
                "id": i,
                "x": x,
                "z": z,
                "g": "ab"[(i + j // 3) % 2],
                "o": j / 10,
                "w": 1 + i % 3,
            }
            for start, stop in zip([low, *times], [*times, high], strict=True):
                rows.append(own | {"start": start, "stop": stop, "event": int(stop < high)})
    return pd.DataFrame(rows)


def full(fit):
    """Every parameter and its error, the baseline's and the frailty's included."""
    own, theta = fit.baseline_params, [[fit.frailty_variance], [fit.frailty_variance_se]]
    parts = [[fit.params, fit.bse], [own.estimate, own.se], *[theta] * (fit.frailty_variance > 0)]
    return np.concatenate(parts, axis=1)


def slow_curves(params, baseline, stratum, t):
    """The baseline's rate and its integral."""
    if baseline == "weibull":
        level, shape = params[0] + params[4] * stratum, params[3 + 2 * stratum]
        return np.exp(level) * shape * t ** (shape - 1), np.exp(level) * t**shape
    edges = np.array([0, *([] if baseline == "constant" else baseline), np.inf])
    rates = np.exp(params[0] + np.append(0, params[3 : 2 * len(edges)])).reshape(2, -1)[stratum]
    rate = rates[np.arange(len(t)), edges[1:].searchsorted(t)]
    return rate, (rates * np.diff(np.minimum(edges, t[:, None]))).sum(axis=1)


def slow_likelihoods(params, rows, baseline, family):
    stratum, subject = rows.b, rows.id
    risk = np.exp(rows.x * params[1] + rows.z * params[2] + rows.o)
    rate, end = slow_curves(params, baseline, stratum, rows.stop)
    begin = slow_curves(params, baseline, stratum, rows.start + 1e-300)[1]
    count, mean = np.bincount(subject, rows.event), np.bincount(subject, risk * (end - begin))
    own, r = np.bincount(subject, rows.event * np.log(risk * rate)), 1 / params[-1]
    if family == "poisson":
        return own - mean
    return own + gammaln(count + r) - gammaln(r) + r * np.log(r) - (count + r) * np.log(r + mean)


def slopes(function, at, h=1e-4):
    return np.stack(
        [(function(at + e) - function(at - e)) / (2 * h) for e in h * np.eye(len(at))], -1
    )


def fitted(rows, baseline, family="negative_binomial", **options):
    options |= {"strata": "g", "offset": "o", "weights": "w"}
    return rx.count_regression(build(rows), "x + z", baseline=baseline, family=family, **options)


def test_the_reference_figures(shared_csv):
    data = build(
        shared_csv("hfactioncpx12"), start="entry", stop="time", event="status", event_value=1
    )
    fit = rx.count_regression(data, "trt", variance="model")
    assert_allclose(fit.params[["Intercept", "trt"]], [-0.142109489, -0.149557173], atol=1e-8)
    assert fit.bse["trt"] == pytest.approx(0.0873299, abs=5e-8)
    assert 1 / fit.frailty_variance == pytest.approx(1.18615642, abs=1e-7)


@FAMILIES
def test_statsmodels_on_the_totals(family):
    sm, rows = pytest.importorskip("statsmodels.api"), cohort()
    totals = rows.assign(time=rows.stop - rows.start).groupby("id")
    totals = totals.agg({"event": "sum", "time": "sum", "x": "first"})
    model = sm.Poisson if family == "poisson" else sm.NegativeBinomial
    peer = model(totals.event, sm.add_constant(totals.x), exposure=totals.time)
    peer = peer.fit(peer.fit(disp=0).params, method="newton", cov_type="HC0", disp=0)
    fit = rx.count_regression(build(rows), "x", family=family)
    assert_allclose(full(fit), [peer.params, peer.bse], rtol=1e-6)
    of_times = (gammaln(totals.event + 1) - totals.event * np.log(totals.time)).sum()
    assert fit.llf == pytest.approx(peer.llf + of_times)


@BASELINES
@FAMILIES
def test_the_likelihood_its_root_and_the_sandwich(baseline, family):
    rows = cohort()
    fit, weight = fitted(rows, baseline, family), rows.groupby("id").w.first().to_numpy()
    params, se = full(fit)
    assert (fit.frailty_variance > 0) == (family != "poisson")

    arrays = rows.assign(b=(rows.g == "b") * 1).drop(columns="g").to_records()

    def terms(at):
        return weight * slow_likelihoods(at, arrays, baseline, family)

    scores = slopes(terms, params)
    influence = scores @ np.linalg.inv(-slopes(lambda at: slopes(terms, at).sum(axis=0), params))
    assert fit.llf == pytest.approx(terms(params).sum())
    assert_allclose(influence.sum(axis=0), 0, atol=1e-6)
    assert_allclose(se, np.sqrt((influence**2).sum(axis=0)), rtol=1e-4)
    assert_allclose(fit.influence, influence[:, :3], atol=1e-5)
    assert_allclose(fit.residuals("dfbeta"), influence[:, :3], atol=1e-5)
    assert_allclose(fit.residuals("score"), scores[:, :3], rtol=1e-5, atol=1e-5)
    assert_allclose(fit.residuals(), scores[:, 0], atol=1e-5)

    def check(table, which, x=0.0, z=0.0, o=0.0):
        def curve(at):
            stratum, time = (table.g == "b").to_numpy(int), table.time.to_numpy() + 1e-300
            return (
                np.exp(at[1] * x + at[2] * z + o) * slow_curves(at, baseline, stratum, time)[which]
            )

        assert_allclose(table.estimate, curve(params), rtol=1e-9, atol=1e-12)
        moved = slopes(curve, params) @ influence.T
        assert_allclose(table.se, np.sqrt((moved**2).sum(axis=1)), rtol=1e-3, atol=1e-12)

    check(fit.baseline(TIMES), 1)
    check(fit.baseline_rate(TIMES[1:]), 0)
    check(fit.predict(NEW, TIMES).query("row == 0"), 1, 3.2, 0, 0.1)


def test_influence_is_the_derivative_in_a_weight():
    rows = cohort()
    moved = [rows.assign(w=rows.w * np.where(rows.id == 7, 1 + h, 1)) for h in (1e-4, -1e-4)]
    up, down = (fitted(each, "weibull", tol=1e-10).params for each in moved)
    assert_allclose(fitted(rows, "weibull").influence.loc[7], (up - down) / 2e-4, atol=1e-6)


def power_law(n, seed, theta=0.5):
    """Systems with the mean 0.8 exp(0.4 x) t^1.5, some of which enter late."""
    rng = np.random.default_rng(seed)
    x, entry, end = (
        rng.integers(2, size=n),
        rng.random(n) * (np.arange(n) % 2),
        rng.uniform(1, 3, n),
    )
    mean = rng.gamma(1 / theta, theta, n) * 0.8 * np.exp(0.4 * x) * (end**1.5 - entry**1.5)
    who = np.repeat(np.arange(n), rng.poisson(mean))
    time = rng.uniform(entry[who] ** 1.5, end[who] ** 1.5) ** (1 / 1.5)
    subjects = pd.DataFrame({"id": range(n), "entry": entry, "exit": end, "x": x})
    return rx.EventData.from_events(
        subjects, pd.DataFrame({"id": who, "time": time}), entry="entry"
    )


def test_a_known_truth_and_the_expected_information():
    data = power_law(40_000, 1)
    robust, model = (
        full(rx.count_regression(data, "x", baseline="weibull", variance=kind))
        for kind in ("robust", "model")
    )
    assert (abs(robust[0] - [np.log(0.8), 0.4, 1.5, 0.5]) < 3 * robust[1]).all()
    assert_allclose(model[1], robust[1], rtol=0.02)


def test_one_repairable_system_has_crows_estimates():
    times, end = 500 * np.random.default_rng(0).random(30) ** (1 / 0.6), 500.0
    subjects, events = (
        pd.DataFrame({"id": [1], "exit": end}),
        pd.DataFrame({"id": 1, "time": times}),
    )
    data = rx.EventData.from_events(subjects, events)
    fit = rx.count_regression(data, baseline="weibull", variance="model")
    shape = 30 / np.log(end / times).sum()
    assert_allclose(fit.baseline_params.loc["weibull_shape"], [shape, shape / 30**0.5])
    assert fit.params["Intercept"] == pytest.approx(np.log(30 / end**shape))
    assert_allclose(fit.baseline([end]).loc[0, ["estimate", "se"]], [30, 30**0.5])
    assert fit.wald_test("weibull_shape = 1").statistic == pytest.approx(30 * (1 - 1 / shape) ** 2)
    with pytest.raises(rx.DataError, match='variance="model"'):
        rx.count_regression(data, baseline="weibull")


def test_no_overdispersion_is_a_variance_of_zero():
    rows = pd.DataFrame({"id": range(50), "start": 0, "stop": 1 + np.arange(50) / 50, "event": 1})
    fit, poisson = (
        rx.count_regression(build(rows), family=f) for f in ("negative_binomial", "poisson")
    )
    assert fit.converged and fit.frailty_variance == 0 and np.isnan(fit.frailty_variance_se)
    assert "frailty variance is 0" in " ".join(str(fit).split())
    assert_allclose(full(fit), full(poisson))
    with pytest.raises(ValueError, match="estimated as 0"):
        fit.contrast("frailty_variance")


def test_overdispersion_is_tested_and_warned_of():
    fit = fitted(cohort(), "constant")
    found = fit.contrast("frailty_variance").loc[0, ["estimate", "se"]]
    assert_allclose(found, [fit.frailty_variance, fit.frailty_variance_se])
    assert fit.wald_test("frailty_variance").statistic == pytest.approx(
        (found.estimate / found.se) ** 2
    )
    with pytest.warns(rx.DataWarning, match="vary more than Poisson"):
        assert "vary more" in str(fitted(cohort(), "constant", "poisson", variance="model"))


@BASELINES
def test_a_covariates_origin_moves_only_the_intercept(baseline):
    rows = cohort()
    fit, far = fitted(rows, baseline), fitted(rows.assign(x=rows.x + 1e6), baseline)
    assert_allclose(full(far)[:, 1:], full(fit)[:, 1:], rtol=1e-6)
    assert far.params.iloc[0] == pytest.approx(fit.params.iloc[0] - 1e6 * fit.params["x"])
    moved = far.predict(NEW | {"x": np.add(NEW["x"], 1e6)}, TIMES)
    assert_frame_equal(moved, fit.predict(NEW, TIMES), rtol=5e-3)


def test_event_types_share_a_frailty_and_a_wide_design_is_the_dense_one(monkeypatch):
    tables = rx.simulate.extract(600, seed=0)
    data = rx.EventData.from_events(**tables, entry="entry", origin="entry", event_type="cause")
    formula = "drug + sex + age + region + income"
    monkeypatch.setattr("recurx._inference.equation._MANY_SCORES", 0)
    fit = rx.count_regression(data, formula, baseline=[365])
    monkeypatch.undo()
    monkeypatch.setattr(
        "recurx._data.formula.Formula.build", _dense(rx._data.formula.Formula.build)
    )
    assert_allclose(full(fit), full(rx.count_regression(data, formula, baseline=[365])), atol=1e-6)

    # Every subject is at risk of both types throughout, so their total says all about the frailty.
    pooled = rx.EventData.from_events(**tables, entry="entry", origin="entry")
    by_type, total = (rx.count_regression(each, "drug + sex") for each in (data, pooled))
    assert_allclose(full(by_type)[:, [1, 2, -1]], full(total)[:, 1:], rtol=1e-6)
    counts = tables["events"].cause.value_counts()
    lung = by_type.baseline_params.estimate["baseline[lung]"]
    assert lung == pytest.approx(np.log(counts["lung"] / counts["heart"]))
    assert len(rx.count_regression(data, "drug", by_type=True).params) == 3


def _dense(original):
    return lambda *given, unit=None, **more: original(*given, **more)


def test_a_piece_without_events_has_the_rate_zero():
    rows = cohort()
    fit = fitted(rows.assign(event=rows.event * (rows.stop > 1)), [1.0])
    assert fit.converged and "2 of the baseline's rates have no events" in str(fit)
    assert not fit.baseline([1.0]).estimate.any()
    late = rows[rows.stop > 1].assign(start=lambda frame: frame.start.clip(lower=1))
    assert_allclose(full(fit), full(fitted(late, "constant")), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({}, {"baseline": [1, 99]}, rx.DataError, "99.*zero exposure"),
        ({}, {"baseline": [2, 1]}, ValueError, "increasing breaks"),
        ({}, {"baseline": "spline"}, ValueError, "increasing breaks"),
        ({}, {"baseline": 2}, ValueError, "increasing breaks"),
        ({}, {"baseline": np.linspace(1, 2, 2001)}, rx.DataError, "limit is 2,000"),
        ({}, {"family": "binomial"}, ValueError, "family must be"),
        ({}, {"weights": "o"}, rx.DataError, "'o' changes within subjects"),
        (
            {"start": "start - 1", "stop": "stop - 1"},
            {"baseline": "weibull"},
            rx.DataError,
            "time 0",
        ),
        ({"Intercept": "x"}, {"formula": "Intercept"}, rx.DataError, "Intercept"),
    ],
)
def test_bad_input(change, options, error, message):
    rows = cohort().assign(**{name: cohort().eval(text) for name, text in change.items()})
    with pytest.raises(error, match=message):
        rx.count_regression(build(rows), **options)


@BASELINES
def test_partitions_give_the_same_fit(baseline):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="sync"):
        lazy = fitted(dd.from_pandas(cohort(), npartitions=3), baseline)
    fit = fitted(cohort(), baseline)
    assert_allclose(full(lazy), full(fit), rtol=1e-9)
    assert_frame_equal(lazy.predict(NEW, TIMES), fit.predict(NEW, TIMES), check_dtype=False)


def test_paths_covariances_and_plots():
    fit = rx.count_regression(power_law(200, 0), "x", baseline="weibull")
    table, path = fit.baseline([1.0, 2.0]), fit.predict_path({"time": [0, 1], "x": [0, 1]}, [2.0])
    first, second = table.estimate
    assert path.estimate[0] == pytest.approx(first + np.exp(fit.params["x"]) * (second - first))
    assert_allclose(np.diag(fit.baseline_cov([1.0, 2.0])), table.se**2)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for kind, read in (("baseline", fit.baseline), ("baseline_rate", fit.baseline_rate)):
        time, drawn = fit.plot(kind, ax=figure.add_subplot()).lines[0].get_data()
        assert_allclose(drawn, read(time).estimate)


def test_large_data_whose_terms_explain_all_dispersion(monkeypatch):
    x = np.arange(200) % 2
    subjects = pd.DataFrame({"id": range(200), "exit": 10.0, "x": x})
    events = pd.DataFrame({"id": np.repeat(np.arange(200), 1 + 8 * x)})
    data = rx.EventData.from_events(
        subjects, events.assign(time=events.groupby("id").cumcount() + 1)
    )
    monkeypatch.setattr("recurx._inference.equation.Regression.has_many_scores", True)
    fit = rx.count_regression(data, "x")
    assert fit.converged and fit.frailty_variance == 0
    assert_allclose(np.exp(fit.params), [0.1, 9])


@pytest.mark.parametrize("formula", ["sex + age", "sex + age + region"])
def test_standardised_means_subgroups_and_the_forest(formula):
    subjects, events, _ = rx.simulate.extract(300, seed=0).values()

    def fit_with(weight, formula=formula):
        data = rx.EventData.from_events(
            subjects.assign(w=weight), events, entry="entry", origin="entry"
        )
        return rx.count_regression(data, formula, baseline="weibull", weights="w")

    fit = fit_with(1.0)
    found = fit.predict_average({"sex": ["M"]}, [700])
    each = fit.predict(subjects.assign(sex="M"), [700]).estimate
    assert found.estimate[0] == pytest.approx(each.mean())
    if "region" not in formula:
        at = fit.predict({"sex": ["M"], "age": [60]}, [700])
        assert_allclose(fit.predict_average({"sex": ["M"], "age": [60]}, [700]).se, at.se)
        both = fit_with(1.0, "sex * age")
        test = rx.subgroups(fit, "age", by="sex").tests["sex"]
        assert test.statistic == pytest.approx(both.tvalues.iloc[-1] ** 2)
    ax = fit.plot(ax=pytest.importorskip("matplotlib.figure").Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()][:3] == ["sex: F", "sex: M", "age"]
