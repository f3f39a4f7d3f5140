"""Estimates and residuals against the dense twin, and every variance against finite differences."""

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from twins.proportional import DenseProportional

import recurx as rx

CASES = [("exp", "breslow"), ("exp", "efron"), ("linear", "breslow"), ("softplus", "efron")]


def fit_to(frame, formula="x + z", **options):
    data = rx.EventData.from_intervals(frame, event_type="kind", increment="size")
    return rx.proportional_rates(data, formula, weights="w", tol=1e-11, **options)


def twin_of(frame, terms=("x", "z"), strata=("kind",), **options):
    return DenseProportional(frame, list(terms), strata=strata, weights="w", size="size", **options)


@pytest.mark.filterwarnings("ignore:Fewer than two clusters")
@given(st.integers(0, 10**6), st.sampled_from(CASES), st.booleans(), st.booleans())
def test_the_model_at_given_coefficients(seed, case, whole_days, stratified):
    link, ties = case
    frame, beta = messy_cohort(seed, 14, whole_days=whole_days, types=2), np.array([0.2, -0.1])
    strata = ["site"] * stratified
    options = {"link": link, "offset": "exposure"}
    fit = fit_to(frame, ties=ties, strata=strata, init=beta, max_iter=0, **options)
    twin = twin_of(frame, strata=["kind", *strata], efron=ties == "efron", **options)
    martingale, score = twin.residuals(beta)
    assert_allclose(fit.params, beta)
    assert_allclose(fit.score, twin.score(beta), atol=1e-10)
    assert_allclose(fit.information, twin.information(beta), atol=1e-10)
    assert_allclose(fit.baseline()["estimate"], twin.baseline(beta), rtol=1e-10)
    assert_allclose(fit.residuals("martingale"), martingale, atol=1e-10)
    assert_allclose(fit.residuals("score"), score, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The model-based variance")
@pytest.mark.parametrize(("link", "ties"), CASES)
def test_the_root(link, ties, instruction_set):
    frame = messy_cohort(2, whole_days=True, types=2)
    twin = twin_of(frame, link=link, efron=ties == "efron")
    fit = fit_to(frame, link=link, ties=ties, variance="model")
    assert fit.converged
    assert_allclose(fit.params, twin.solve(), atol=1e-8)
    assert_allclose(fit.cov_params(), np.linalg.inv(twin.information(fit.params)), rtol=1e-7)


def test_a_likelihood_worked_by_hand():
    # At time 1 both are at risk and the treated one has the event; at 2 the other has it.
    frame = {
        "id": [1, 1, 2],
        "start": [0, 1, 0],
        "stop": [1, 3, 2],
        "event": [1, 0, 1],
        "x": [1, 1, 0],
    }
    data = rx.EventData.from_intervals(frame)
    fit = rx.proportional_rates(data, "x", init={"x": np.log(2)}, max_iter=0, variance="model")
    assert fit.llf == pytest.approx(np.log(2 / 3) + np.log(1 / 3))
    assert fit.score["x"] == pytest.approx(1 / 3 - 2 / 3)
    assert fit.information.iloc[0, 0] == pytest.approx(4 / 9)
    baseline = fit.baseline([0.5, 1, 2])
    assert_allclose(baseline["estimate"], [0, 1 / 3, 2 / 3])
    assert_allclose(
        baseline["se"] ** 2, [0, 1 / 9 + (2 / 9) ** 2 * 9 / 4, 2 / 9 + (4 / 9) ** 2 * 9 / 4]
    )
    assert_allclose(fit.residuals(), [1 - 4 / 3, 1 - 2 / 3])
    assert_allclose(np.diag(fit.baseline_cov([1, 2])), baseline["se"][1:] ** 2)


@pytest.mark.parametrize(
    "options",
    [
        *({"link": link, "ties": ties} for link, ties in CASES),
        {"cluster": "family", "by_type": "x", "strata": "arm"},
        {"event_strata": 2, "timescale": "gap", "ties": "efron"},
    ],
    ids=str,
)
def test_every_variance_is_the_spread_of_derivatives_in_the_weights(options):
    frame = messy_cohort(3, 18, whole_days=True, types=2)
    times, new = [2.0, 5.0, 9.5], {"x": [0.3, -0.2], "z": [0.1, 0.0]}
    path = {"time": [1.0, 4.0], **new}

    def tables(fit):
        return [
            fit.baseline(times),
            fit.predict(new, times),
            fit.predict_path(path, times),
            fit.baseline_rate(times, bandwidth=3),
        ]

    def estimates(frame):
        fit = fit_to(frame, variance=None, **options)
        return np.concatenate([fit.params, *(table["estimate"] for table in tables(fit))])

    fit = fit_to(frame, **options)
    derivatives = weight_derivatives(estimates, frame, options.get("cluster", "id"))
    of_params, of_curves = np.hsplit(derivatives, [len(fit.params)])
    assert_allclose(fit.influence, of_params, atol=1e-6)
    assert_allclose(fit.cov_params(), of_params.T @ of_params, atol=1e-6)
    assert_allclose(pd.concat(tables(fit))["se"], np.linalg.norm(of_curves, axis=0), atol=1e-6)
    of_baseline = of_curves[:, : len(fit.baseline(times))]
    assert_allclose(fit.baseline_cov(times), of_baseline.T @ of_baseline, atol=1e-6)
    if "cluster" not in options:
        assert_allclose(fit.residuals("dfbeta"), of_params, atol=1e-6)


def test_coefficients_by_type_are_those_of_separate_fits():
    frame = messy_cohort(4, 60, types=2)
    joint = fit_to(frame, by_type=True)
    for kind in ("k0", "k1"):
        alone, names = fit_to(frame[frame["kind"] == kind]), [f"x[{kind}]", f"z[{kind}]"]
        assert_allclose(joint.params[names], alone.params, atol=1e-9)
        assert_allclose(joint.bse[names], alone.bse, atol=1e-9)
        new = {"x": 0.4, "z": -0.1, "kind": kind}
        assert_allclose(
            joint.predict(new, [4, 8])[["estimate", "se"]],
            alone.predict(new, [4, 8])[["estimate", "se"]],
        )


def test_a_path_adds_up_the_predictions_of_its_stretches():
    fit = fit_to(messy_cohort(5))
    means = (
        fit.predict({"x": [0.5, -1.0], "z": 0.0}, [2, 6, 11])["estimate"].to_numpy().reshape(2, 3)
    )
    path = fit.predict_path({"time": [2, 6], "x": [0.5, -1.0], "z": 0.0}, [1, 6, 11])
    first, second = means[0, 1] - means[0, 0], means[1, 2] - means[1, 1]
    assert_allclose(path["estimate"], [0, first, first + second])


def test_the_smoothed_rate_holds_up_to_the_edges():
    rng, n = np.random.default_rng(0), 3000
    owner = np.repeat(np.arange(n), rng.poisson(8, n))
    events = {"id": owner, "time": rng.uniform(0, 4, len(owner))}
    data = rx.EventData.from_events({"id": np.arange(n), "exit": np.full(n, 4.0)}, events)
    rate = rx.proportional_rates(data).baseline_rate([0, 0.1, 2, 4, 9])
    assert (abs(rate["estimate"][:4] - 2) < 3 * rate["se"][:4]).all()
    assert rate["se"][:4].max() < 0.06
    assert np.isnan(rate["estimate"][4])


@pytest.mark.parametrize(("link", "ties"), CASES)
@pytest.mark.parametrize("whole_days", [False, True])
def test_residual_measures(link, ties, whole_days):
    frame = messy_cohort(6, whole_days=whole_days, types=2)
    fit = fit_to(frame, link=link, ties=ties)
    twin = twin_of(frame, link=link, efron=ties == "efron")
    times, steps, _ = zip(*twin.residual_steps(fit.params.to_numpy()), strict=True)
    units = [frame["id"], frame["kind"]]
    paths = pd.DataFrame(list(steps)).groupby(np.array(times)).sum().cumsum().T.groupby(units).sum()
    final, weight = paths.iloc[:, -1], frame["w"].groupby(units).first()
    assert_allclose(fit.residual_measures(), [(final**2 / weight).sum(), paths.abs().sum().max()])
    assert_allclose(fit.residuals("martingale_by_type"), final.unstack(), atol=1e-10)


def test_a_users_link():
    frame = messy_cohort(7)
    own = fit_to(frame, link=rx.Link(lambda x: np.exp(2 * x), lambda x: 2 * np.exp(2 * x)))
    plain = fit_to(frame)
    assert_allclose(2 * own.params, plain.params, atol=1e-8)
    assert_allclose(2 * own.bse, plain.bse, atol=1e-7)
    with pytest.raises(ValueError, match="derivative of link"):
        fit_to(frame, link=rx.Link(np.exp, np.cos))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_bootstrap_replicate_is_the_fit_to_copied_clusters(ties):
    from recurx._inference.resampling import bootstrap

    frame = messy_cohort(8, whole_days=True)
    fit = fit_to(frame, ties=ties, cluster="family", variance="bootstrap", n_boot=2, seed=1)
    copies = bootstrap(lambda copies: copies, 10, 2, seed=1)[1]
    drawn = [
        frame[frame["family"].isin(np.flatnonzero(copies > k))].eval(f"id = id + {100 * k}")
        for k in range(int(copies.max()))
    ]
    assert_allclose(
        fit.bootstrap_params.iloc[1], fit_to(pd.concat(drawn), ties=ties).params, atol=1e-8
    )


def test_the_bootstrap_agrees_with_the_sandwich():
    frame = messy_cohort(9, 300)
    resampled = fit_to(frame, variance="bootstrap", n_boot=400, seed=0)
    assert_allclose(resampled.bse, fit_to(frame).bse, rtol=0.12)
