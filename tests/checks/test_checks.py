import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose

import recurx as rx
from recurx._derived.checks import residuals, supremum

build = rx.EventData.from_intervals


def dense_processes(frame, additive, times, values):
    """Refit on rows by times. Then the score processes of x and z, and the residuals over x."""
    grid = np.union1d(frame[["start", "stop"]], times)
    start, stop, w = (frame[[name]].to_numpy() for name in ("start", "stop", "w"))
    x, site = frame[["x", "z"]].to_numpy(), pd.factorize(frame["site"])[0]
    same = 1.0 * (site[:, None] == site)
    y, dn = w * ((start < grid) & (grid <= stop)), w * (stop == grid) * frame[["event"]].to_numpy()
    width, beta = np.diff(grid, prepend=0), np.zeros(2)
    for _ in range(2 if additive else 7):
        risk = y if additive else y * np.exp(x @ beta)[:, None]
        total = np.maximum(same @ risk, 1e-300)
        centred = x.T[:, :, None] - same @ (x.T[:, :, None] * risk) / total
        rest = dn - additive * y * (x @ beta)[:, None] * width
        dm = rest - risk * (same @ rest) / total
        exposure = y * width if additive else dn - dm
        information = np.einsum("jit,kit,it->jk", centred, centred, exposure)
        beta += np.linalg.solve(information, (centred * dm).sum(axis=(1, 2)))
    score = (centred * dm).sum(axis=1) @ (grid[:, None] <= times)
    return np.append(score, dm.sum(axis=1) @ (x[:, :1] <= values + 1e-9))


@pytest.mark.parametrize("whole_days", [False, True])
@pytest.mark.parametrize("model", [rx.proportional_rates, rx.additive_rates])
def test_paths_and_their_covariance_against_the_twin(model, whole_days, monkeypatch):
    frame, seen, draw = messy_cohort(0, 18, whole_days=whole_days), [], supremum.multiplied_sums
    monkeypatch.setattr(
        supremum, "multiplied_sums", lambda t, *a: seen.append(t.T @ t) or draw(t, *a)
    )
    fit = model(build(frame), "x + z", strata="site", weights="w", cluster="family")
    over_time, over_x = rx.check_constancy(fit, n_points=5), rx.check_form(fit, "x", n_points=5)
    paths = [over_time.paths("x"), over_time.paths("z"), over_x.paths("x")]

    def expected(frame):
        points = (paths[j].index.to_numpy() for j in (0, 2))
        return dense_processes(frame, model is rx.additive_rates, *points)

    assert_allclose(pd.concat(paths)["observed"], expected(frame), atol=1e-7)
    derivatives = np.split(weight_derivatives(expected, frame, "family"), [len(seen[0])], axis=1)
    for cov, terms in zip(seen, derivatives, strict=True):
        assert_allclose(cov, terms.T @ terms, atol=1e-6)


def test_the_pvalue_is_that_of_multipliers_on_the_subjects():
    frame = messy_cohort(1, 20).assign(w=1.0)
    found = rx.check_form(
        rx.proportional_rates(build(frame), "x + z", strata="site"), "x", n_draws=20_000, seed=0
    )
    values = found.paths("x").index.to_numpy()
    terms = weight_derivatives(lambda f: dense_processes(f, False, [], values), frame)
    largest = np.abs(np.random.default_rng(1).normal(size=(20_000, 20)) @ terms).max(axis=1)
    assert found.pvalue == pytest.approx(np.mean(largest >= abs(terms.sum(0)).max()), abs=0.015)
    assert found.table.loc["x", "p"] == found.pvalue


def cohort(rate, n=1500):
    """Overdispersed events on (0, 1], thinned from a rate of 8."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, n)
    owner = np.repeat(np.arange(n), rng.poisson(8 * rng.gamma(5, 0.2, n)))
    time = rng.uniform(0, 1, len(owner))
    kept = rng.uniform(0, 8, len(owner)) < rate(time, x[owner])
    subjects = {"id": np.arange(n), "exit": np.ones(n), "x": x}
    return rx.EventData.from_events(subjects, {"id": owner[kept], "time": time[kept]})


@pytest.mark.parametrize("groups", [residuals.MAX_GROUPS, 200])
@pytest.mark.parametrize("test", [rx.check_constancy, rx.check_form])
def test_each_check_tells_the_two_models_apart(test, groups, monkeypatch):
    monkeypatch.setattr(residuals, "MAX_GROUPS", groups)
    added = cohort(lambda t, x: 2 * t**3 + 6 * x)
    multiplied = cohort(lambda t, x: t * np.exp(3 * x - 1))
    for data, right, wrong in (
        (added, rx.additive_rates, rx.proportional_rates),
        (multiplied, rx.proportional_rates, rx.additive_rates),
    ):
        assert test(right(data, "x"), seed=0).pvalue > 0.02
        assert test(wrong(data, "x"), seed=0).pvalue < 0.002


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "softplus"}, {"timescale": "gap", "event_strata": 2}, {"ties": "efron"}],
)
def test_split_and_shuffled_rows_give_the_same_check(options):
    frame = messy_cohort(2, whole_days=True)
    middle = (frame["start"] + frame["stop"]) / 2
    halves = pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)])
    fits = [
        rx.proportional_rates(build(rows), "x + arm", variance=None, **options)
        for rows in (frame, halves.sample(frac=1, random_state=0))
    ]
    for test in (rx.check_constancy, rx.check_form):
        one, two = (test(fit, seed=1) for fit in fits)
        assert_allclose(one.table, pickle.loads(pickle.dumps(two)).table)
        assert_allclose(one.paths("x").iloc[-1], 0, atol=1e-6)


def test_choosing_terms_and_refusals():
    data = build(messy_cohort(3))
    fit = rx.proportional_rates(data, "log(w) + arm + site")
    assert list(rx.check_constancy(fit, "site").table.index) == list(fit.params.index[2:])
    assert list(rx.check_form(fit).table.index) == ["log(w)", "linear predictor"]
    raw, logged = (rx.check_form(fit, name, seed=0) for name in ("w", "log(w)"))
    assert_allclose(raw.table, logged.table)
    assert raw.paths("w").shape[1] == 51
    assert "Form of the covariates" in repr(raw)
    with pytest.raises(rx.DataError, match="nothing to check in 'arm'"):
        rx.check_form(fit, "arm")
    with pytest.warns(rx.DataWarning, match="nothing to check in 'arm'"):
        rx.check_form(fit, ["w", "arm"])
    with pytest.raises(rx.DataError, match="'x' is not a term"):
        rx.check_form(fit, "x")
    with pytest.raises(rx.DataError, match="no terms"):
        rx.check_constancy(rx.proportional_rates(data))
    with pytest.raises(rx.DataError, match="did not converge"):
        rx.check_constancy(rx.proportional_rates(data, "x", max_iter=0))
    with pytest.raises(rx.DataError, match="limit"):
        rx.check_constancy(fit, n_draws=10**9)
    with pytest.raises(TypeError, match="FrailtyResult"):
        rx.check_constancy(rx.frailty_rates(data, "x"))


@pytest.mark.parametrize("function", [rx.check_constancy, rx.check_form])
def test_a_check_is_saved_but_a_loaded_fit_cannot_be_checked(function, tmp_path):
    fit, path = rx.proportional_rates(build(messy_cohort(0, 40)), "x + z"), tmp_path / "saved"
    found = function(fit, n_points=6, n_draws=60, seed=0)
    found.save(path)
    loaded = rx.load(path)
    assert repr(loaded) == repr(found)
    assert (loaded.statistic, loaded.pvalue) == (found.statistic, found.pvalue)
    pd.testing.assert_frame_equal(loaded.table, found.table)
    pd.testing.assert_frame_equal(loaded.paths("x"), found.paths("x"))
    fit.save(path)
    with pytest.raises(rx.DataError, match=f"{function.__name__} needs the data"):
        function(rx.load(path))


@pytest.mark.parametrize("model", [rx.proportional_rates, rx.additive_rates])
def test_a_check_follows_aliased_terms_and_tau(model):
    rows = messy_cohort(0, 40)
    cut = rows[rows["start"] < 9].assign(event=lambda f: f["event"] * (f["stop"] <= 9))
    cut["stop"] = cut["stop"].clip(upper=9)
    fits = model(build(rows), "x + I(2 * x) + z", aliased="drop", tau=9), model(build(cut), "x + z")
    pd.testing.assert_frame_equal(*(rx.check_constancy(fit, seed=0).table for fit in fits))
