"""Penalised paths, concordance and calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import recurx as rx
from recurx._models.penalized import path
from recurx.compat.lifelines import CoxPHFitter

NAMES = [f"c{j}" for j in range(24)]
FORMULA = "age + " + " + ".join(NAMES)


def cohort(n=150, seed=0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(1.0 * (rng.random((n, 24)) < 0.2), columns=NAMES).assign(
        id=rng.permutation(n), age=rng.normal(60, 9, n).round(), entry=rng.integers(0, 5, n),
        exit=rng.integers(8, 30, n), site=rng.choice(["a", "b"], n), w=rng.uniform(0.5, 2, n),
        o=rng.normal(0, 0.1, n),
    )  # fmt: skip
    rate = 0.05 * np.exp(people.c0 - people.c1 + 0.03 * (people.age - 60)).to_numpy()
    days = np.arange(30)
    seen = (days > people[["entry"]].to_numpy()) & (days <= people[["exit"]].to_numpy())
    who, day = np.nonzero(seen & (rng.random(seen.shape) < rate[:, None]))
    return people, pd.DataFrame({"id": people.id.to_numpy()[who], "time": day})


def build(people, events):
    return rx.EventData.from_events(people, events, entry="entry")


PEOPLE, EVENTS = cohort()
DATA, X = build(PEOPLE, EVENTS), PEOPLE[["age", *NAMES]].to_numpy()
CASE = pd.Index(PEOPLE.id).get_indexer(EVENTS.id)
T, SITE = EVENTS[["time"]].to_numpy(), PEOPLE.site.to_numpy(str)
AT_RISK = (PEOPLE.entry.to_numpy() < T) & (PEOPLE.exit.to_numpy() >= T) & (SITE[CASE, None] == SITE)
OPTIONS = {"strata": "site", "weights": "w", "offset": "o"}


def slow_loss(beta, used=slice(None)):
    """Per subject, and its gradient, on the ``used`` subjects and the first columns."""
    x, w = X[:, : len(beta)], np.zeros(len(X))
    w[used], eta = PEOPLE.w.to_numpy()[used], x @ beta + PEOPLE.o.to_numpy()
    case, risk = CASE[w[CASE] > 0], AT_RISK[w[CASE] > 0] * w * np.exp(eta)
    total, n = risk.sum(axis=1), np.count_nonzero(w)
    gradient = w[case] @ (risk @ x / total[:, None] - x[case])
    return w[case] @ (np.log(total) - eta[case]) / n, gradient / n


def slow_lasso(penalty, p, used=slice(None)):
    """On the standard deviations of the whole cohort."""
    sd = np.sqrt(np.cov(X.T, aweights=PEOPLE.w, ddof=0).diagonal())[:p]

    def objective(parts):
        value, slope = slow_loss((parts[:p] - parts[p:]) / sd, used)
        return value + penalty * parts.sum(), np.append(slope / sd, -slope / sd) + penalty

    options = {"bounds": [(0, None)] * 2 * p, "options": {"ftol": 0, "gtol": 1e-9}}
    z = optimize.minimize(objective, np.zeros(2 * p), jac=True, **options).x
    return (z[:p] - z[p:]) / sd


@pytest.mark.parametrize(("l1", "held"), [(1, True), (0.5, True), (0, True), (1, False)])
def test_every_point_is_optimal(l1, held, monkeypatch):
    if not held:
        monkeypatch.setattr(path, "_SMALL_MATRIX", 0)
        monkeypatch.setattr(path, "_PER_ENTRY", 0)
    fit = rx.penalized_rates(
        DATA, FORMULA, l1_ratio=l1, standardize=False, folds=None, unpenalized="age", **OPTIONS
    )
    factor = np.append(0, np.ones(24))
    for penalty, beta in zip(fit.path.index, fit.path.to_numpy(), strict=True):
        slope = slow_loss(beta)[1] + penalty * factor * ((1 - l1) * beta + l1 * np.sign(beta))
        assert (np.abs(slope) <= 1e-6 + penalty * factor * l1 * (beta == 0)).all()


def test_a_column_that_screening_drops_is_taken_back():
    """The second column says nothing alone, but takes the noise out of the first."""
    rng, n = np.random.default_rng(0), 400
    signal, x = rng.normal(size=n), rng.normal(size=(n, 200))
    count = rng.poisson(np.exp(signal / 2))
    x[:, 1] -= np.polyfit(count, x[:, 1], 1)[0] * count
    x[:, 0], who = signal + x[:, 1], np.arange(n).repeat(count)
    events = pd.DataFrame({"id": who, "time": rng.random(len(who))})
    data = rx.EventData.from_events(pd.DataFrame({"id": range(n), "exit": 1.0}), events)
    options = {"penalties": 0.12, "folds": None, "standardize": False}
    fit = rx.penalized_rates(data, codes=sparse.csr_matrix(x), code_ids=range(n), **options)
    risk = np.exp(x @ fit.params.to_numpy())
    pull = x.T @ (count - count.sum() * risk / risk.sum()) / n
    assert fit.params["code1"] < 0
    assert np.abs(pull).max() == pytest.approx(0.12, abs=1e-6)


def test_equals_a_direct_minimisation():
    fit = rx.penalized_rates(DATA, FORMULA, penalties=0.05, folds=None, **OPTIONS)
    np.testing.assert_allclose(fit.params, slow_lasso(0.05, 25), atol=1e-5)


def test_cross_validation_by_cluster_against_the_twin():
    """Each fold is one clinic, whatever the seed, and the last clinic has no events."""
    clinic = np.where(PEOPLE.id.isin(EVENTS.id) | (PEOPLE.id % 2 == 0), PEOPLE.id % 3, 3)
    data, penalties, n = build(PEOPLE.assign(clinic=clinic), EVENTS), [2, 0.1, 0.001], len(X)
    options = {"penalties": penalties, "folds": 4, "cluster": "clinic", **OPTIONS}
    with pytest.warns(rx.DataWarning, match="folds have no events"):
        fit = rx.penalized_rates(data, "age + " + " + ".join(NAMES[:9]), **options)
    added = np.empty((4, 3))
    for k, j in np.ndindex(added.shape):
        beta = slow_lasso(penalties[j], 10, rest := clinic != k)
        added[k, j] = n * slow_loss(beta)[0] - rest.sum() * slow_loss(beta, rest)[0]
    deviance = 2 * added / (n / 4)
    np.testing.assert_allclose(fit.cv.deviance, deviance.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(fit.cv.se, stats.sem(deviance - deviance[:, :1]), atol=1e-5)
    assert fit.penalty == penalties[deviance.mean(axis=0).argmin()]
    np.testing.assert_allclose(fit.params, slow_lasso(fit.penalty, 10), atol=1e-5)
    with pytest.raises(rx.DataError, match="5 folds need as many"):
        rx.penalized_rates(data, "age", cluster="clinic")


def test_folds_hold_whole_subjects():
    """With a fold for each subject, the spells into which a subject is cut cannot matter."""
    people = PEOPLE[:12]
    events, changes = EVENTS[EVENTS.id.isin(people.id)], people[["id"]].assign(time=6, o=1.0)
    cut = rx.EventData.from_events(people, events, changes=changes, entry="entry")
    options = {"penalties": [0.3, 0.05], "folds": 12}
    with pytest.warns(rx.DataWarning, match="folds have no events"):
        whole = rx.penalized_rates(build(people, events), "age", seed=0, **options)
    with pytest.warns(rx.DataWarning, match="folds have no events"):
        spells = rx.penalized_rates(cut, "age + offset(1e-12 * o)", seed=1, **options)
    pd.testing.assert_frame_equal(spells.cv, whole.cv, atol=1e-6)


def test_the_drop_in_finds_the_same_minimum():
    """Without ties, its Efron likelihood is Breslow's. Its standard deviations divide by n - 1."""
    rng, n = np.random.default_rng(0), len(X)
    frame = PEOPLE[NAMES[:6]].assign(exit=rng.exponential(np.exp(-PEOPLE.c0)))
    theirs = CoxPHFitter(penalizer=0.05, l1_ratio=1.0).fit(frame, "exit").params_
    people = frame.assign(id=range(n))
    data = rx.EventData.from_events(people, people[["id"]].assign(time=people.exit))
    penalty = 0.05 * np.sqrt(n / (n - 1))
    ours = rx.penalized_rates(data, " + ".join(NAMES[:6]), penalties=penalty, folds=None).params
    assert 0 < np.count_nonzero(ours) < 6
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_no_penalty_predicts_as_the_plain_fit():
    fit = rx.penalized_rates(DATA, "age + c0", penalties=0, folds=None, **OPTIONS)
    plain = rx.proportional_rates(DATA, "age + c0", **OPTIONS)
    ours, theirs = (each.predict(PEOPLE[:4], [0, 9, 20]).estimate for each in (fit, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    table = plain.calibration(20).table
    np.testing.assert_allclose(fit.calibration(20).table, table, rtol=1e-5)
    assert table.observed.sum() == pytest.approx(table.expected.sum())


def test_sparse_inputs_agree_and_reload(tmp_path):
    options = {"penalties": [1, 0.1, 0.03], "seed": 1, "folds": 3}
    dense = rx.penalized_rates(DATA, FORMULA, **options)
    thin = build(PEOPLE.astype(dict.fromkeys(NAMES, pd.SparseDtype(float, 0))), EVENTS)
    codes = {"codes": sparse.csr_matrix(X[::-1, 1:]), "code_ids": PEOPLE.id[::-1]}
    for data, formula, more in (thin, FORMULA, {}), (DATA, "age", codes):
        fit = rx.penalized_rates(data, formula, **more, **options)
        np.testing.assert_allclose(fit.path, dense.path, atol=1e-6)
        fit.save(tmp_path / f"{len(more)}.rx")
        loaded = rx.load(tmp_path / f"{len(more)}.rx")
        assert repr(loaded) == repr(fit)
        assert loaded.concordance(data, **more).estimate == pytest.approx(
            dense.concordance().estimate
        )
        risk = loaded.predict_risk(PEOPLE[::-1], codes=more.get("codes"))
        np.testing.assert_allclose(risk, X[::-1] @ dense.params, atol=1e-5)
    assert dense.params["c0"] > 0 > dense.params["c1"]


def test_awkward_input():
    with pytest.warns(rx.DataWarning, match="Constant"):
        fit = rx.penalized_rates(build(PEOPLE.assign(c0=3.0), EVENTS), "c0 + site", penalties=9)
    assert "no penalised term" in repr(fit)
    assert fit.concordance().estimate == 0.5
    with pytest.raises(rx.DataError, match="site"):
        fit.predict({"c0": 1, "site": "z"}, 5)
    with pytest.raises(rx.DataError, match="folds=None"):
        rx.penalized_rates(build(PEOPLE, EVENTS[:1]), "age")
    with pytest.raises(rx.DataError, match="code_ids lacks"):
        rx.penalized_rates(DATA, codes=sparse.csr_matrix(X[1:]), code_ids=PEOPLE.id[1:])


def test_a_constant_column_changes_nothing_and_a_rare_one_is_sound():
    """The rare code is constant in the fold that leaves its one carrier out."""
    data = build(PEOPLE.assign(one=1.0, never=0.0, rare=1.0 * (PEOPLE.id == EVENTS.id[0])), EVENTS)
    plain = rx.penalized_rates(data, "c0 + rare", penalties=[0.1, 0.001], seed=0)
    with pytest.warns(rx.DataWarning, match="left at zero: one, never"):
        fit = rx.penalized_rates(data, "c0 + rare + one + never", penalties=[0.1, 0.001], seed=0)
    assert fit.converged
    assert not fit.path[["one", "never"]].to_numpy().any()
    np.testing.assert_allclose(fit.path[["c0", "rare"]], plain.path, atol=1e-6)
    np.testing.assert_allclose(fit.cv, plain.cv, atol=1e-6, equal_nan=False)


def test_without_a_term_the_prediction_is_the_mean_function():
    fit = rx.penalized_rates(DATA, FORMULA, penalties=9, folds=None)
    mean = rx.proportional_rates(DATA, "1").predict(PEOPLE[:1], [9, 20]).estimate
    np.testing.assert_allclose(fit.predict(PEOPLE[:1], [9, 20]).estimate, mean)
    np.testing.assert_allclose(fit.calibration(20).table.ratio, [1.0])


@pytest.mark.parametrize("options", [{"formula": "c0 + site"}, {"formula": "c0", "strata": "site"}])
def test_an_unseen_level_in_new_data_is_named(options):
    fit = rx.penalized_rates(DATA, penalties=0.01, folds=None, **options)
    new = build(PEOPLE.replace({"site": {"b": "elsewhere"}}), EVENTS)
    with pytest.raises(rx.DataError, match="elsewhere"):
        fit.calibration(20, new)


def test_concordance_equals_survival():
    r = pytest.importorskip("survival.r_api")
    fit, rows = rx.proportional_rates(DATA, "c0 + c1", strata="site", weights="w"), []
    for each in PEOPLE.itertuples():
        times = EVENTS.time[EVENTS.id == each.id].tolist()
        ends, risk = sorted({each.entry, *times, each.exit}), fit.params @ [each.c0, each.c1]
        rows += [
            (ends[k], b, int(b in times), risk, each.site, each.w, each.id)
            for k, b in enumerate(ends[1:])
        ]
    start, stop, event, risk, site, w, ids = map(list, zip(*rows, strict=True))
    theirs = r.concordancefit(r.Surv(start, stop, event), risk, site, w, cluster=ids, reverse=True)
    for ours in fit.concordance(), fit.concordance(DATA, weights="w"):
        np.testing.assert_allclose(ours.estimate, theirs.concordance)
        np.testing.assert_allclose(ours.se**2, theirs.var)


@pytest.mark.parametrize("model", ["additive_rates", "count_regression", "proportional_hazards"])
def test_other_models_are_scored(model):
    fit = getattr(rx, model)(DATA, "c0", **({"outcome": "first"} if "hazards" in model else {}))
    assert fit.concordance() == fit.concordance(DATA)
    assert fit.concordance().estimate > 0.53
    np.testing.assert_allclose(fit.calibration(29).table.ratio, 1, atol=0.05)


def test_calibration_on_new_data_sees_a_wrong_model():
    fit = rx.proportional_rates(build(*cohort(4000, 1)), "age + c0 + c1")
    people, events = cohort(4000, 2)
    right = fit.calibration(20, build(people, events), groups=3).table
    wrong = fit.calibration(20, build(people.assign(c0=0.0), events), groups=3).table
    np.testing.assert_allclose(right.ratio, 1, atol=0.12)
    assert (wrong.lower > 1.1).all()


def test_calibration_intervals_follow_the_clusters_weights():
    fit, people = rx.proportional_rates(DATA, "c0"), PEOPLE.assign(clinic=PEOPLE.id % 6)

    def table(weight):
        data = build(people.assign(w=people.w * weight), EVENTS)
        return fit.calibration(20, data, groups=8, weights="w", cluster="clinic").table

    found = table(1.0)
    slopes = [np.log(table(1 + 1e-6 * (people.clinic == k)).ratio / found.ratio) for k in range(6)]
    reach = 1.959964 * np.linalg.norm(slopes, axis=0) / 1e-6
    assert len(found) == 2
    np.testing.assert_allclose(np.log(found.upper / found.ratio), reach, rtol=1e-4)
    np.testing.assert_allclose(np.log(found.ratio / found.lower), reach, rtol=1e-4)


def test_plots():
    figure = pytest.importorskip("matplotlib.figure").Figure
    fit = rx.penalized_rates(DATA, FORMULA, penalties=[0.1, 0.03], folds=2, seed=0)
    for thing, kind in (fit, None), (fit, "penalty_search"), (fit.calibration(20), None):
        assert len(thing.plot(kind, ax=figure().subplots()).lines) > 1


def test_marginal_means_are_not_calibrated_as_rates():
    fit = rx.marginal_means(rx.simulate.terminal_trial(100, seed=0), "trt")
    with pytest.raises(rx.DataError, match="marginal mean"):
        fit.calibration(1)
