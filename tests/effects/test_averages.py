"""Standardised means against averaged predictions, and their errors against finite differences."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from model_table import MODELS, cohort
from numpy.testing import assert_allclose

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")

TIMES, ARMS, N = [6.5, 17.0], {"arm": [0, 1]}, 24
FITS = {model.name: model.fit for model in MODELS} | {"weibull": rx.count_regression}
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, N)
CASES = {
    "proportional": ("x * arm + m", {"strata": "site"}),
    "efron": ("x + arm + offset(x * arm)", {}),
    "softplus": ("x + arm", {}),
    "additive": ("x * arm + m", {"strata": "site"}),
    "mixed": ("x + arm", {}),
    "frailty": ("x + arm", {"strata": "site", "frailty_variance": 0.5}),
    "marginal": ("x + arm", {"strata": "site"}),
    "weibull": ("x * arm + m", {"strata": "site", "baseline": "weibull", "family": "poisson"}),
    "types": ("x + arm", {"by_type": "arm", "strata": "site"}),
    "set_stratum": ("x", {"strata": "arm"}),
}


def fitted(name, weight=WEIGHT, **more):
    base, (formula, options) = cohort(1, N).assign(w=weight, g=np.arange(N) // 3), CASES[name]
    base = base._replace(events=base.events.assign(kind=np.where(base.events.index % 2, "p", "q")))
    data = base.data(**{"event_type": "kind"} if name == "types" else {})
    fit = FITS.get(name, rx.proportional_rates)
    return fit(data, formula, weights="w", cluster="g", **options | more)


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_weighted_mean_of_predictions_at_entry(name):
    fit, subjects = fitted(name), cohort(1, N).subjects
    found = fit.predict_average(ARMS, TIMES)
    for arm, own in found.groupby("arm"):
        each = fit.predict(subjects.assign(arm=arm), TIMES)
        each["estimate"] *= WEIGHT[each["row"]] / WEIGHT.sum()
        keys = [key for key in ("kind", "time") if key in each]
        assert_allclose(own["estimate"], each.groupby(keys)["estimate"].sum(), rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_errors_are_those_of_finite_differences_in_cluster_weights(name):
    def tables(fit):
        asked = (None, "difference", "ratio")
        return pd.concat([fit.predict_average(ARMS, TIMES, compare=each) for each in asked])

    def moved(cluster, step):
        weight = WEIGHT * np.exp(step * (np.arange(N) // 3 == cluster))
        return tables(fitted(name, weight, variance=None))["estimate"].to_numpy()

    found = tables(fitted(name))
    slopes = [(moved(c, 1e-5) - found["estimate"].to_numpy()) / 1e-5 for c in range(N // 3)]
    assert_allclose(found["se"], np.linalg.norm(slopes, axis=0), rtol=3e-4)


def test_a_sparse_design_gives_the_mean_of_predictions():
    tables = rx.simulate.extract(2_500, seed=0)
    data = rx.EventData.from_events(**tables, entry="entry", origin="entry", event_type="cause")
    fit = rx.proportional_rates(data, "drug * sex + bs(age, df=4) + region + c0")
    assert not isinstance(fit._model.training.equation.design.matrix, np.ndarray)
    time = fit.baseline()["time"].median()
    each = fit.predict(
        data.to_frame().groupby("id").head(1).drop(columns="cause").assign(drug=1), time
    )
    expected = each.groupby("cause")["estimate"].mean()
    assert_allclose(fit.predict_average({"drug": 1}, time)["estimate"], expected, rtol=1e-9)


def test_without_interactions_the_ratio_is_the_coefficient():
    for variance in ("robust", "model"):
        fit = rx.proportional_rates(cohort().data(), "x + arm", variance=variance)
        found = fit.predict_average(ARMS, 10, compare="ratio")
        assert_allclose(found[["estimate", "se", "lower", "upper"]], fit.contrast("arm"))
        assert_allclose(found["pvalue"], fit.pvalues["arm"])
        assert found["arm"].tolist() == [1]


@pytest.mark.parametrize("variance", ["robust", "model"])
def test_setting_every_covariate_is_predicting(variance):
    fit, names = rx.proportional_rates(cohort().data(), "arm", variance=variance), ["se", "lower"]
    assert_allclose(fit.predict_average(ARMS, TIMES)[names], fit.predict(ARMS, TIMES)[names])


def test_refusals(tmp_path):
    data = cohort().data()
    fit = rx.proportional_rates(data, "x + arm + site")
    fit.save(tmp_path / "fit")
    for call, words in [
        (partial(rx.load(tmp_path / "fit").predict_average, ARMS, 5), "loaded"),
        (partial(fit.predict_average, {"m": 1}, 5), "'m' cannot be set"),
        (partial(fit.predict_average, {"site": "z"}, 5), "not among the levels"),
        (partial(fit.predict_average, {"arm": [0, None]}, 5), "arm"),
        (partial(fit.predict_average, {"x": 1e6}, 5), "so far"),
        (partial(fit.predict_average, ARMS, 25), "past the end of follow-up"),
        (partial(fit.predict_average, {"arm": 1}, 5, compare="ratio"), "two or more"),
        (partial(FITS["conditional"](data, "arm").predict_average, ARMS, 5), "no mean counts"),
        (partial(FITS["additive_visits"](data, "arm").predict_average, ARMS, 5), "at visits"),
        (partial(rx.proportional_hazards(data, "arm").predict_average, ARMS, 5), "mean counts"),
    ]:
        with pytest.raises(rx.DataError, match=words):
            call()


def test_a_stratum_that_ends_early_warns():
    base = cohort()
    fit = rx.proportional_rates(
        base.assign(brief=base.subjects.exit < 15).data(), "arm", strata="brief"
    )
    with pytest.warns(rx.DataWarning, match="ends before time 20"):
        fit.predict_average(ARMS, 20)
