"""Each part against a dense twin and an outside fit on expanded rows."""

import numpy as np
import pandas as pd
import pytest
from joint_cohorts import FORMULA, TYPES, build, fit, whole_days
from numpy.testing import assert_allclose
from twins import joint as twin

import recurx as rx

AGES = ["same_type", "any_type", "any_change", "calendar"]


def poisson(count, design, length, groups=None):
    sm = pytest.importorskip("statsmodels.api")
    count, length = np.asarray(count, float), np.asarray(length)
    model = sm.GLM(count, design, sm.families.Poisson(), exposure=length)
    if groups is None:
        return model.fit(tol=1e-13)
    keywords = {"groups": groups, "use_correction": False}
    return model.fit(tol=1e-13, cov_type="cluster", cov_kwds=keywords)


@pytest.mark.parametrize("age", AGES)
def test_recurrent_part_equals_a_stratified_cox_fit(tables, age):
    r_api = pytest.importorskip("survival.r_api")
    robust, model = (
        fit(tables, effective_age=age, variance=v).recurrent for v in ("robust", "model")
    )
    rows, z = twin.by_type(twin.expand(tables, age), robust.params.index, TYPES)
    frame = rows[["id", "kind", "young", "old", "d"]].join(pd.DataFrame(z).add_prefix("z"))
    formula = f"Surv(young, old, d) ~ {' + '.join(frame.columns[5:])} + strata(kind)"
    for ours, extra in ((model, ""), (robust, " + cluster(id)")):
        peer = r_api.coxph(formula + extra, frame, ties="breslow", timefix=False)
        assert_allclose(ours.params, peer.coefficients, atol=1e-6)
        assert_allclose(ours.cov_params(), peer.var, atol=1e-6)


@pytest.mark.parametrize("days", [False, True])
@pytest.mark.parametrize(("role", "column"), [("marker", "w"), ("health", "v")])
@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_transitions_equal_a_poisson_glm(tables, role, column, days):
    tables = whole_days(tables) if days else tables
    rows = twin.expand(tables)
    for variance in ("model", "robust"):
        ours = getattr(fit(tables, variance=variance), role)
        rates = ours.rates()
        long = pd.concat(
            [rows[rows[column] == a].assign(to=b, k=k) for k, (a, b) in enumerate(rates.index)],
            ignore_index=True,
        )
        design = np.hstack([twin.columns(long, ours.params.index), np.eye(len(rates))[long["k"]]])
        groups = long["id"] if variance == "robust" else None
        peer = poisson(long[f"next_{column}"] == long["to"], design, long.stop - long.start, groups)
        p = len(ours.params)
        scale = np.append(np.ones(p), np.exp(peer.params[p:]))
        cov = peer.cov_params() * np.outer(scale, scale)
        assert_allclose(ours.params, peer.params[:p], atol=1e-6)
        assert_allclose(rates["estimate"], scale[p:], rtol=1e-6)
        assert_allclose(ours.joint_cov(), cov, atol=1e-8)
        assert_allclose(ours.cov_params(), cov[:p, :p], atol=1e-8)
        assert_allclose(rates["se"], np.sqrt(np.diag(cov))[p:], rtol=1e-6)
        assert_allclose(ours.generator.stack()[rates.index], rates["estimate"])
        assert_allclose(ours.generator.sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize("age", AGES)
@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_records_at_one_instant_see_the_state_before_it(tables, age):
    tables = whole_days(tables)
    assert tables["events"].duplicated().any()
    assert len(tables["events"].merge(tables["changes"])) > 50
    ours = fit(tables, effective_age=age, variance="model", by_type="x1").recurrent
    rows, z = twin.by_type(twin.expand(tables, age), ours.params.index, TYPES)
    score, information, _ = twin.risk_set_terms(rows, z, ours.params.to_numpy())
    assert_allclose(score, 0, atol=1e-8)
    assert_allclose(ours.cov_params(), np.linalg.inv(information), atol=1e-7)


def test_baselines_follow_theorem_6_7(tables):
    ours = fit(tables, variance="model").recurrent
    rows, z = twin.by_type(twin.expand(tables), ours.params.index, TYPES)
    _, information, cells = twin.risk_set_terms(rows, z, ours.params.to_numpy())
    hazard, survivor = ours.baseline(), ours.survivor()
    for q in TYPES:
        jump, total, mean = map(
            np.array, zip(*(v for k, v in cells.items() if k[0] == q), strict=True)
        )
        drift = np.cumsum(mean * jump[:, None], axis=0)
        se = np.sqrt(np.cumsum(jump / total) + (drift @ np.linalg.inv(information) * drift).sum(1))
        own, limit = hazard["type"] == q, np.cumprod(np.maximum(1 - jump, 0))
        assert_allclose(hazard[own][["estimate", "se"]].T, [jump.cumsum(), se], rtol=1e-6)
        assert_allclose(survivor[own][["estimate", "se"]].T, [limit, limit * se], rtol=1e-6)
    assert survivor.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert (ours.survivor([0.0])[["estimate", "lower", "upper"]] == 1).all(axis=None)


def test_own_piecewise_linear_age(tables):
    """Kijima's repair halves the age at each event, and the age runs faster in health state 2."""
    rows, age = twin.expand(tables), 0.0
    rows["speed"], young = np.where(rows["v"] == 2, 1.5, 1.0), []
    for row in rows.itertuples():
        young.append(age := age if row.start else 0.0)
        age = (age + row.speed * (row.stop - row.start)) / (1 + row.d1 + row.d2 + row.d3 + row.d4)
    rows["zero"] = rows["start"] - young / rows["speed"]
    own = rows[["id", "start", "zero", "speed"]].rename(columns={"start": "time"})
    tables = tables | {"changes": pd.concat([tables["changes"], own])}
    ages = dict.fromkeys(TYPES, rx.EffectiveAge("zero", "speed")) | {4: "same_type"}
    ours = fit(tables, effective_age=ages).recurrent
    long, z = twin.by_type(rows, ours.params.index, TYPES)
    speed = np.where(long["kind"] == 4, 1.0, long["speed"])
    origin = np.where(long["kind"] == 4, long["origin4"], long["zero"])
    long["young"], long["old"] = (((long[t] - origin) * speed).round(12) for t in ("start", "stop"))
    score, _, cells = twin.risk_set_terms(long, z, ours.params.to_numpy(), 1 / speed)
    assert_allclose(score, 0, atol=1e-8)
    total = sum(jump for (q, _), (jump, _, _) in cells.items() if q == 2)
    assert_allclose(ours.baseline([99.0])["estimate"][1], total)


def test_own_count_effect(tables):
    def capped(counts):
        return np.minimum(counts, 2)

    ours = fit(tables, count_effect=capped).recurrent
    rows, z = twin.by_type(twin.expand(tables), ours.params.index, TYPES, capped)
    assert_allclose(twin.risk_set_terms(rows, z, ours.params.to_numpy())[0], 0, atol=1e-8)


def test_without_states_it_is_the_pena_hollander_model(tables):
    """Indicators of the count, on the gap scale, are a proportional rates fit."""
    data = build(tables).select(4)
    ours = rx.joint_dynamic(data, FORMULA, count_effect=lambda n: np.column_stack([n > 0, n > 2]))
    rows = twin.expand(tables).eval("a = n4 > 0").eval("b = n4 > 2")
    other = rx.EventData.from_intervals(rows, event="d4")
    peer = rx.proportional_rates(other, f"a + b + {FORMULA}", timescale="gap")
    assert ours.marker is None and ours.health is None
    assert list(ours.recurrent.params.index[:2]) == ["count0", "count1"]
    assert_allclose(ours.params, peer.params, atol=1e-8)
    assert_allclose(ours.recurrent.baseline(), peer.baseline(), rtol=1e-6)
    assert_allclose(ours.recurrent.residuals(), peer.residuals(), atol=1e-7)
    assert_allclose(ours.recurrent.residuals("score"), peer.residuals("score"), atol=1e-7)


@pytest.mark.parametrize(("left_out", "kept"), [("marker", "health"), ("health", "marker")])
def test_a_part_may_be_left_out(tables, left_out, kept):
    ours = fit(tables, **{left_out: None}, **({"absorbing": None} if kept == "marker" else {}))
    assert getattr(ours, left_out) is None and getattr(ours, kept).converged
    rows, z = twin.by_type(twin.expand(tables), ours.recurrent.params.index, TYPES)
    assert z.shape[1] == 19 + (3 if kept == "marker" else 2)
    assert_allclose(twin.risk_set_terms(rows, z, ours.recurrent.params.to_numpy())[0], 0, atol=1e-8)


def test_section_4_is_occurrence_over_exposure(tables):
    plain = {"count_effect": None, "state_effects": False}
    ours, rows = (
        fit(tables, "1", baseline="constant", variance="model", **plain),
        twin.expand(tables),
    )
    length = rows["stop"] - rows["start"]
    count = rows[[f"d{q}" for q in TYPES]].sum()
    assert ours.converged and len(ours.params) == 0
    assert_allclose(
        ours.recurrent.rates()[["estimate", "se"]].T, [count, count**0.5] / length.sum()
    )
    assert_allclose(ours.recurrent.survivor([2.0])["estimate"], np.exp(-2 * count / length.sum()))
    for (a, b), row in ours.health.rates().iterrows():
        moves, exposure = ((rows.v == a) & (rows.next_v == b)).sum(), length[rows.v == a].sum()
        expected = np.array([moves, moves**0.5, moves**0.5]) / exposure
        assert_allclose(row[["estimate", "se", "se_uncorrected"]], expected)


def test_constant_baseline_equals_a_poisson_glm(tables):
    ours = fit(tables, baseline="constant", variance="model").recurrent
    rows, z = twin.by_type(twin.expand(tables), ours.params.index, TYPES)
    peer = poisson(rows["d"], np.hstack([z, np.eye(4)[rows["kind"] - 1]]), rows.stop - rows.start)
    rates = ours.rates()
    assert_allclose([*ours.params, *np.log(rates["estimate"])], peer.params, atol=1e-6)
    assert_allclose([*ours.bse, *(rates["se"] / rates["estimate"])], peer.bse, atol=1e-6)


def test_weibull_baseline_maximises_the_full_likelihood(tables):
    ours = fit(tables, baseline="weibull", variance="model", count_effect=None).recurrent
    rows, z = twin.by_type(twin.expand(tables), ours.params.index[:-4], TYPES)
    kind, young, old, d = (rows[name].to_numpy() for name in ("kind", "young", "old", "d"))

    def likelihood(theta):
        shape, level = 1 + theta[-8:-4][kind - 1], theta[-4:][kind - 1] + z @ theta[:-8]
        hazard = np.exp(level) * (old**shape - np.maximum(young, 1e-300) ** shape) / shape
        return d @ (level + (shape - 1) * np.log(old)) - hazard.sum()

    def score(theta):  # by complex steps
        return np.array([likelihood(theta + 1e-20j * e).imag * 1e20 for e in np.eye(len(theta))])

    theta = np.append(ours.params, np.log(ours.rates()["estimate"]))
    steps = 1e-5 * np.eye(len(theta))
    cov = np.linalg.inv([(score(theta - e) - score(theta + e)) / 2e-5 for e in steps])
    assert_allclose(score(theta), 0, atol=1e-7)
    assert_allclose(ours.cov_params(), cov[:-4, :-4], atol=1e-7)
    shape, gradient = 1 + theta[-5], np.zeros(len(theta))
    gradient[[-5, -1]] = np.log(3) - 1 / shape, 1
    hazard = np.exp(theta[-1]) * 3**shape / shape
    found = ours.baseline([3.0])[["estimate", "se"]].iloc[-1]
    assert_allclose(found, [hazard, hazard * np.sqrt(gradient @ cov @ gradient)], rtol=1e-6)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_robust_errors_are_derivatives_in_the_weights(tables, baseline):
    subjects = tables["subjects"].assign(family=lambda s: s["id"] % 5, weight=lambda s: 1 + s["x1"])

    def outputs(scale, **options):
        weighted = tables | {"subjects": subjects.assign(weight=subjects["weight"] * scale)}
        result = fit(
            weighted, "x2", weights="weight", cluster="family", baseline=baseline, **options
        )
        parts = [result.recurrent.baseline([0.5, 3.0]), result.marker.rates()]
        coefficients = pd.DataFrame({"estimate": result.params, "se": result.bse})
        return pd.concat([coefficients, *parts])

    def moved(family, step):
        scale = np.where(subjects["family"] == family, 1 + step, 1.0)
        return outputs(scale, variance=None, tol=1e-11)["estimate"].to_numpy()

    slopes = np.array([(moved(k, 1e-4) - moved(k, -1e-4)) / 2e-4 for k in range(5)])
    with pytest.warns(rx.DataWarning, match="too few"):
        assert_allclose(outputs(1.0)["se"], np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_bootstrap_agrees_with_the_sandwich(tables):
    options = {"count_effect": None, "formula": "x2"}
    drawn = fit(tables, variance="bootstrap", n_boot=60, seed=0, **options)
    assert drawn.marker.bootstrap_params.shape == (60, 3)
    assert_allclose(drawn.bse, fit(tables, **options).bse, rtol=0.35)


def test_wald_tests_take_terms_within_and_across_parts(fitted):
    assert fitted.wald_test("x1").df == 3
    assert fitted.recurrent.wald_test("count").df == 16
    assert_allclose(fitted.wald_test("health.w").statistic, fitted.health.wald_test("w").statistic)
