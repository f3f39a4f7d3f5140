"""Estimates against a dense double sum, and influence against differences in weights."""

from functools import cache

import numpy as np
import pytest
from cohorts import messy_cohort, weight_derivatives
from twins import ratio as twin

import recurx as rx
from recurx._core import double_sums

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rho is negative")

MODELS = {"p": ("proportional", rx.proportional_rates), "a": ("additive", rx.additive_rates)}
COVARIATES = (["x", "z"], ["arm"])
FORMS = {
    "1": ("identity", lambda s, t, z, x: [1]),
    "1 + x + z_s": ("log", lambda s, t, z, x: [1, x, z]),
    "I(s < 6) * I(t <= 7)": ("log", lambda s, t, z, x: [1, s < 6, t <= 7, (s < 6) & (t <= 7)]),
    "1 + lag": ("log", lambda s, t, z, x: [1, abs(s - t)]),
    "lag + s:t": ("identity", lambda s, t, z, x: [1, abs(s - t), s * t]),
    "I(lag < 2) + I(t - s > 4)": ("log", lambda s, t, z, x: [1, abs(s - t) < 2, t - s > 4]),
    "I(lag / 2 <= 1.5):lag": ("identity", lambda s, t, z, x: [1, (abs(s - t) <= 3) * abs(s - t)]),
    "I(1 / (9 + s * t / 9 + x))": ("identity", lambda s, t, z, x: [1, 1 / (9 + s * t / 9 + x)]),
}


def cohort(whole_days, n=24):
    """Each margin lacks one subject of the other."""
    frame = messy_cohort(3, n, whole_days=whole_days, types=2)
    return frame[frame.id != np.where(frame.kind == "k0", 1, 4)]


def margins(frame, kinds, increment=None, **options):
    frames = [frame[frame.kind == kind] for kind in ("k0", "k1")][: len(kinds)]
    datas = [rx.EventData.from_intervals(each, increment=increment) for each in frames]
    return frames, [
        MODELS[kind][1](data, " + ".join(names), weights="w", **options)
        for kind, data, names in zip(kinds, datas, COVARIATES, strict=False)
    ]


@cache
def dense(kinds, whole_days, strata=None, increment=None, resolution="auto"):
    rounded = whole_days and resolution is not None
    frame = cohort(whole_days, 24 if whole_days or "a" not in kinds else 12)
    frames, fits = margins(frame, kinds, increment, strata=strata)
    knots = np.unique([*frame.start, *frame.stop, *np.arange(np.ceil(frame.stop.max()))])
    measures = [
        twin.measure(
            f, knots, MODELS[k][0], f[names] @ fit.params, strata, increment, rounded=rounded
        )
        for f, k, names, fit in zip(frames, kinds, COVARIATES, fits, strict=False)
    ]
    own_past = len(kinds) == 1
    return fits, twin.pair_table(frames * 2, measures * 2, knots, own_past)


def assert_solves(table, fit, design, log):
    assert fit.converged
    step = twin.newton_step(table, design, fit.params.to_numpy(), log)
    np.testing.assert_array_less(np.abs(step), 1e-6 * np.maximum(1, np.abs(fit.params)))


#: Where a margin drifts, the twin follows a break in the lag only between even knots.
CASES = [
    (formula, kinds, whole_days)
    for formula in FORMS
    for kinds in ["pp", "aa", "pa", "ap", "p", "a"]
    for whole_days in (True, False)
    if whole_days or "a" not in kinds or (kinds in ("aa", "pa") and "I(lag" not in formula)
]


@pytest.mark.parametrize(("formula", "kinds", "whole_days"), CASES)
def test_estimates_solve_the_dense_equation(formula, kinds, whole_days):
    fits, table = dense(kinds, whole_days)
    link, design = FORMS[formula]
    if len(kinds) == 1 and "I(t <= 7)" in formula:
        formula, design = "I(s < 6) + I(t <= 7)", lambda s, t, z, x: [1, s < 6, t <= 7]
    assert_solves(table, rx.rate_ratio(*fits, formula=formula, link=link), design, link == "log")


@pytest.mark.parametrize("kinds", ["aa", "pa", "ap", "a"])
def test_the_published_estimator_lets_the_drift_run_between_whole_days(kinds):
    fits, table = dense(kinds, True, resolution=None)
    formula = "I(lag < 2) + I(t - s > 4)"
    fit = rx.rate_ratio(*fits, formula=formula, link="log", resolution=None)
    assert_solves(table, fit, FORMS[formula][1], True)


@pytest.mark.parametrize("kinds", ["pa", "ap"])
def test_strata_and_increments(kinds):
    fits, table = dense(kinds, True, "site", "size")
    assert_solves(table, rx.rate_ratio(*fits, "lag", link="log"), FORMS["1 + lag"][1], True)


@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("I(lag == 0)", lambda s, t, z, x: [1, s == t]),
        ("I(s < t)", lambda s, t, z, x: [1, s < t]),
        ("I(s == 5)", lambda s, t, z, x: [1, s == 5]),
        ("abs(s - t)", lambda s, t, z, x: [1, abs(s - t)]),
        ("log1p(lag)", lambda s, t, z, x: [1, np.log1p(abs(s - t))]),
        ("np.minimum(lag, 4)", lambda s, t, z, x: [1, np.minimum(abs(s - t), 4)]),
        ("C(lag * 3 > 9)", lambda s, t, z, x: [1, abs(s - t) > 3]),
        ("np.floor(t / 4)", lambda s, t, z, x: [1, t // 4]),
    ],
)
def test_ties_on_a_break_fall_on_the_right_side(formula, design):
    fits, table = dense("pp", True)
    assert_solves(table, rx.rate_ratio(*fits, formula), design, False)


@pytest.mark.parametrize("formula", ["bs(lag, df=5)", "cr(t, df=4) - 1"])
def test_splines(formula):
    fits, table = dense("pp", False)
    fit = rx.rate_ratio(*fits, formula)
    columns = {"s": table[0], "t": table[1], "lag": abs(table[0] - table[1])}
    x = fit._form.at(columns, table.shape[1]).x
    assert_solves(table, fit, lambda *_: x.T, False)


def test_a_function_and_an_offset_agree_with_formulas():
    fits, _ = dense("pa", True)

    def rho(s, t, z, theta):
        return np.exp(theta[0] + theta[1] * abs(s - t) + theta[2] * z["x"] * (abs(s - t) < 3))

    own = rx.rate_ratio(*fits, rho, init={"a": 0, "b": 0, "c": 0})
    named = rx.rate_ratio(*fits, "lag + x:I(lag < 3)", link="log")
    assert list(own.params.index) == ["a", "b", "c"]
    np.testing.assert_allclose(own.params, named.params, atol=1e-6)
    np.testing.assert_allclose(own.bse, named.bse, rtol=1e-5)
    plain = rx.rate_ratio(*fits, "s").params
    for offset, moved in [(1, [1, 0]), ("2 * s", [0, 2])]:
        found = rx.rate_ratio(*fits, "s", offset=offset).params
        np.testing.assert_allclose(found + moved, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("kinds", "whole_days", "formula", "options"),
    [
        ("pp", False, "lag + x", {}),
        ("pp", True, "lag", {"ties": "efron", "variance": None}),
        ("pp", True, "1", {"link": "softplus", "strata": "site"}),
        ("aa", True, "lag", {"variance": None}),
        ("ap", False, "arm + z_t", {"cluster": "family"}),
        ("pa", True, "lag", {"strata": "site", "increment": "size"}),
        ("p", True, "lag", {}),
        ("aa", True, "z_s + I(s < 6)", {"cluster": "family"}),
        ("a", True, "I(lag <= 2)", {}),
        ("aa", False, "lag", {}),
        ("a", False, "1", {}),
    ],
)
def test_influence_is_the_derivative_in_weights(kinds, whole_days, formula, options):
    frame = cohort(whole_days, 15)

    def fit(frame):
        return rx.rate_ratio(*margins(frame, kinds, **options)[1], formula=formula, link="log")

    unit = options.get("cluster", "id")
    some = frame[unit].isin([1, 2, 4] if len(kinds) == 2 else [0, 2])
    slopes = weight_derivatives(
        lambda part: fit(frame.assign(w=part.w.reindex(frame.index).fillna(frame.w))).params,
        frame[some],
        unit,
        step=1e-4,
    )
    result = fit(frame)
    found = result.influence.loc[np.unique(frame[unit][some])]
    np.testing.assert_allclose(found, slopes, atol=2e-6)
    np.testing.assert_allclose(result.bse, np.linalg.norm(result.influence, axis=0))


@pytest.mark.parametrize("kinds", ["pp", "aa", "p"])
def test_the_model_free_estimate_counts_pairs(kinds):
    fits, (s, t, observed, expected, *_) = dense(kinds, True)
    by = {"lag": abs(t - s), "difference": t - s}
    for name, edges in [("lag", [0, 1, 3, 40]), ("difference", [-9, 0, 2, 5])]:
        found = rx.empirical_rate_ratio(*fits, by=name, bins=edges)
        place = np.searchsorted([edges[0] - 1e-9, *edges[1:]], by[name])
        for column, mass in (("observed", observed), ("expected", expected)):
            np.testing.assert_allclose(found[column], np.bincount(place, mass, 5)[1:4], atol=1e-9)
    cell = rx.empirical_rate_ratio(*fits, by="grid", bins=([0, 6], [0, 7])).iloc[0]
    fit = rx.rate_ratio(*fits, formula="0 + C((s <= 6) & (t <= 7))")
    np.testing.assert_allclose([cell.estimate, cell.se], [fit.params.iloc[1], fit.bse.iloc[1]])


@pytest.mark.parametrize("kinds", ["pp", "aa", "p"])
def test_the_residual_process_and_its_variance(kinds):
    options = {
        "grid": ([4, 9], [5, 30]),
        "weight": lambda s, t: (s < 7) * (1 + t / 9),
        "n_draws": 9,
    }

    def process(frame):
        fit = rx.rate_ratio(*margins(frame, kinds)[1], formula="lag")
        return fit.goodness_of_fit(**options).process

    fits, (s, t, observed, expected, *_) = dense(kinds, True)
    test = rx.independence_test(*fits, **options)
    residual = options["weight"](s, t) * (observed - expected)
    sums = [residual[(s <= u) & (t <= v)].sum() for u in (4, 9) for v in (5, 30)]
    n = rx.rate_ratio(*fits).nobs
    np.testing.assert_allclose(test.process.estimate * np.sqrt(n), sums, atol=1e-5)
    assert test.statistic == pytest.approx(np.abs(sums).max() / np.sqrt(n), abs=1e-5)

    frame = cohort(True, 7)
    slopes = weight_derivatives(lambda each: process(each).estimate, frame, step=1e-4)
    np.testing.assert_allclose(process(frame).se, np.linalg.norm(slopes, axis=0), atol=1e-5)


@pytest.mark.parametrize("formula", ["1 + lag", "1 + lag + x"])
@pytest.mark.parametrize("kinds", ["pp", "aa", "p"])
def test_pausing_the_sweeps_changes_nothing(kinds, formula, monkeypatch):
    fits, _ = dense(kinds, True)
    whole = rx.rate_ratio(*fits, formula=formula, link="log")
    monkeypatch.setattr(double_sums, "_STRIDE", 7)
    paused = rx.rate_ratio(*fits, formula=formula, link="log")
    np.testing.assert_allclose(paused.params, whole.params, rtol=1e-9)
    np.testing.assert_allclose(paused.bse, whole.bse, rtol=1e-9)
