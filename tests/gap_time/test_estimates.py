import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import weight_derivatives
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from twins import gap_time as twin

import recurx as rx

TERMS = ["z1", "z2"]


def test_readmission_agrees_with_aftgee(shared_csv):
    frame = shared_csv("readmission")
    frame = frame.assign(treated=frame.chemo == "Treated", female=frame.sex == "Female")
    data = rx.EventData.from_intervals(frame, start="t.start", stop="t.stop")
    result = rx.gap_time_aft(data, "treated + female", smoothing="identity")
    assert result.method == "exact"
    assert_allclose(result.params, [0.583915713, 0.569590481], atol=1e-6, rtol=0)


@pytest.mark.parametrize("gaps", ["weighted", "first", "clustered"])
def test_the_estimate_solves_equation_2_7(cohort, fit, gaps):
    frame = cohort()
    y, event, w, z, _ = twin.reduced(frame, TERMS, gaps)
    beta = fit(frame, smoothing="identity", gaps=gaps).params.to_numpy()
    assert_allclose(twin.gehan(y - z @ beta, z, w, w * event, 40**-0.5)[1], 0, atol=1e-7)


def test_the_smoothed_logrank_estimate_solves_its_equation(cohort, fit):
    frame = cohort()
    y, event, w, z, _ = twin.reduced(frame, TERMS)
    beta = fit(frame, smoothing="identity", rank_weight="logrank").params.to_numpy()
    assert_allclose(twin.logrank(y - z @ beta, z, w, event, 40**-0.5), 0, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("method", "atol"), [("exact", 1e-3), ("fast", 5e-3)])
def test_unsmoothed_gehan_is_the_linear_programme(cohort, fit, seed, method, atol):
    frame = cohort(25, seed)
    y, event, w, z, _ = twin.reduced(frame, TERMS)
    a, b = np.nonzero(np.outer(event, np.ones(len(y))))
    bounds = np.column_stack([0 * w[a], w[a] * w[b]])
    dual = linprog(y[a] - y[b], A_eq=(z[a] - z[b]).T, b_eq=[0, 0], bounds=bounds)
    result = fit(frame, smoothing=None, method=method)
    assert result.converged
    assert_allclose(result.params, dual.eqlin.marginals, atol=atol)


def test_unsmoothed_logrank_has_a_smaller_norm_than_its_surroundings(cohort, fit):
    frame = cohort(100)
    y, event, w, z, _ = twin.reduced(frame, TERMS)
    result = fit(frame, smoothing=None, rank_weight="logrank")
    beta, se = result.params.to_numpy(), result.bse.to_numpy()

    def norm(beta):
        return np.linalg.norm(twin.logrank(y - z @ beta, z, w, event, None) / z.std(0))

    angles = np.linspace(0, 2 * np.pi, 12)
    around = [norm(beta + 0.2 * se * [np.cos(t), np.sin(t)]) for t in angles]
    assert result.converged
    assert norm(beta) < min(around) / 2


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
@pytest.mark.parametrize(("method", "atol"), [("exact", 1e-6), ("fast", 1e-4)])
def test_influence_is_the_derivative_in_the_weights(cohort, fit, rank_weight, method, atol):
    frame = cohort(24, 1)
    options = {"rank_weight": rank_weight, "method": method, "weights": "w", "cluster": "family"}
    numeric = weight_derivatives(lambda f: fit(f, **options).params, frame, "family", step=1e-3)
    assert_allclose(fit(frame, **options).influence, numeric, atol=atol)


@pytest.mark.parametrize("smoothing", ["scaled", None])
@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
@pytest.mark.parametrize("variance", ["resampled_score", "bootstrap", "perturbation"])
def test_resampling_agrees_with_the_sandwich(cohort, fit, variance, rank_weight, smoothing):
    options = {"rank_weight": rank_weight, "smoothing": smoothing, "gaps": "first"}
    result = fit(cohort(100), variance=variance, n_boot=20, n_draws=20, seed=1, **options)
    assert len(result.bootstrap_params) == 20
    assert_allclose(result.bse, np.sqrt((result.influence**2).sum()), rtol=0.4)


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_units_only_rescale_a_coefficient(cohort, fit, method):
    frame = cohort()
    plain, other = (fit(f, method=method) for f in (frame, frame.assign(z2=frame.z2 * 365 + 1e6)))
    assert_allclose(other.params * [1, 365], plain.params, rtol=1e-8)
    assert_allclose(other.bse * [1, 365], plain.bse, rtol=1e-8)


@pytest.mark.parametrize("kind", ["plain", "whole days", "null", "rare", "heavy", "discrete"])
def test_fast_is_close_to_exact_at_5000_subjects(fit, kind):
    n, rng = 5000, np.random.default_rng(5)
    z1 = rng.random(n) < (0.01 if kind == "rare" else 0.5)
    z2 = {"heavy": rng.standard_t(3, n), "discrete": rng.integers(3, size=n)}.get(kind)
    z2 = rng.normal(size=n) if z2 is None else z2
    gap = 30 * np.exp((kind != "null") * 0.3 * (z1 + z2) + rng.normal(size=n))
    end = rng.uniform(1, 200, n)
    stop = np.minimum(gap, end) if kind == "plain" else np.ceil(np.minimum(gap, end))
    frame = {"id": np.arange(n), "start": 0, "stop": stop, "event": gap < end, "z1": z1, "z2": z2}
    exact, fast = (fit(frame, method=method, resolution=None) for method in ("exact", "fast"))
    assert (exact.method, fast.method) == ("exact", "fast")
    assert (abs(fast.params - exact.params) < 0.01 * exact.bse).all()
    assert_allclose(fast.bse, exact.bse, rtol=0.02)


def test_auto_turns_fast_and_recovers_the_truth():
    result = rx.gap_time_aft(rx.simulate.gap_times(40_000, seed=0), "z1 + z2")
    assert result.method == result.summary().facts["method"] == "fast"
    assert (abs(result.params - 0.5) < 3 * result.bse).all()
    assert_allclose(result.summary().table["time ratio"], np.exp(result.params))
    median = result.predict_quantiles({"z1": 1, "z2": 0.4}).iloc[0]
    assert abs(median.estimate - np.exp(-0.3)) < 3 * median.se < 0.05


@pytest.mark.parametrize("errors", ["normal", "logistic", "ar1"])
@pytest.mark.parametrize(("event_free", "mean_gaps"), [(0.25, 3.3), (0.5, 1.87)])
def test_the_generator_has_the_papers_counts(errors, event_free, mean_gaps):
    data = rx.simulate.gap_times(20_000, errors=errors, event_free=event_free, seed=0)
    counts = data.to_frame().groupby("id").event.sum()
    assert (counts == 0).mean() == pytest.approx(event_free, abs=0.012)
    assert counts.mean() + 1 == pytest.approx(mean_gaps, rel=0.05)


def test_the_curve_is_kaplan_meiers_with_its_influence(cohort, fit):
    from statsmodels.duration.survfunc import SurvfuncRight

    frame, times = cohort(30), [0.3, 0.6, 1.0]
    y, event, w, _, _ = twin.reduced(frame, TERMS)
    theirs = SurvfuncRight(np.exp(y), event, freq_weights=w)
    assert_allclose(
        fit(frame, "1").baseline(theirs.surv_times).estimate, theirs.surv_prob, atol=1e-12
    )
    numeric = weight_derivatives(lambda f: fit(f, "1", weights="w").baseline(times).estimate, frame)
    se = fit(frame, "1", weights="w").baseline(times).se
    assert_allclose(se, np.linalg.norm(numeric, axis=0), rtol=1e-6)


def test_predictions_have_the_spread_they_claim():
    def estimator(data):
        result, new = rx.gap_time_aft(data, "z1 + z2"), {"z1": 1, "z2": 0.9}
        tables = {"curve": result.predict(new, 1.0), "median": result.predict_quantiles(new)}
        return {name: tuple(table.iloc[0, 2:]) for name, table in tables.items()}

    truth = {"curve": 0.48006, "median": np.exp(-0.05)}
    table = rx.simulate.study(
        lambda seed: rx.simulate.gap_times(100, seed=seed), estimator, 100, truth=truth, seed=0
    ).table
    assert_allclose(table.mean_se, table.sd, rtol=0.2)
    assert (table.coverage > 0.9).all()


def test_a_result_pickles_and_an_offset_shifts_the_gaps(cohort, fit):
    frame, new = cohort(), pd.DataFrame({"z1": [0, 1], "z2": [0.2, 0.7]})
    plain = pickle.loads(pickle.dumps(fit(frame)))
    shifted = fit(frame, "z1 + z2 + offset(2 * z2)")
    assert_allclose(shifted.params, plain.params - [0, 2])
    assert_allclose(shifted.predict(new), plain.predict(new), atol=1e-9)
    assert_allclose(shifted.predict_quantiles(new, 0.3), plain.predict_quantiles(new, 0.3))
    y, event, w, z, _ = twin.reduced(frame, TERMS)
    assert_allclose(plain.residuals().residual, y - z @ plain.params)
    assert w @ plain.residuals("cox_snell").residual == pytest.approx(w @ event)
    assert list(plain.predict(new, [-1, 0]).estimate) == [1] * 4
