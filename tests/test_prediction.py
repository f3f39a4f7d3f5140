"""Penalised paths, concordance and calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import recurx as rx
from recurx._models.penalized import path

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


def slow_loss(beta):
    eta, w = X @ beta + PEOPLE.o.to_numpy(), PEOPLE.w.to_numpy()
    risk = AT_RISK * w * np.exp(eta)
    total = risk.sum(axis=1)
    gradient = w[CASE] @ (risk @ X / total[:, None] - X[CASE])
    return w[CASE] @ (np.log(total) - eta[CASE]) / len(X), gradient / len(X)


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


def test_equals_a_direct_minimisation():
    sd = np.sqrt(np.cov(X.T, aweights=PEOPLE.w, ddof=0).diagonal())

    def objective(parts):
        value, slope = slow_loss((parts[:25] - parts[25:]) / sd)
        return value + 0.05 * parts.sum(), np.append(slope / sd, -slope / sd) + 0.05

    limits = {"ftol": 0, "gtol": 1e-9}
    z = optimize.minimize(
        objective, np.zeros(50), jac=True, bounds=[(0, None)] * 50, options=limits
    ).x
    fit = rx.penalized_rates(DATA, FORMULA, penalties=0.05, folds=None, **OPTIONS)
    np.testing.assert_allclose(fit.params, (z[:25] - z[25:]) / sd, atol=1e-5)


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


def test_plots():
    figure = pytest.importorskip("matplotlib.figure").Figure
    fit = rx.penalized_rates(DATA, FORMULA, penalties=[0.1, 0.03], folds=2, seed=0)
    for thing, kind in (fit, None), (fit, "penalty_search"), (fit.calibration(20), None):
        assert len(thing.plot(kind, ax=figure().subplots()).lines) > 1


def test_marginal_means_are_not_calibrated_as_rates():
    fit = rx.marginal_means(rx.simulate.terminal_trial(100, seed=0), "trt")
    with pytest.raises(rx.DataError, match="marginal mean"):
        fit.calibration(1)
