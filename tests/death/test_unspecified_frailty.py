"""The joint frailty of unspecified law: a dense twin, finite differences and reReg's figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from twins.whole_days import HF_ACTION, breslow, cohort, event_data

import recurx as rx
from recurx._core.sparse import SparseRows
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import estimate
from recurx._inference.result import fitted_model


def fit(data, formula="trt + age", terminal=None, **options):
    return rx.joint_frailty(data, formula, terminal=terminal, frailty="unspecified", **options)


def test_twin():
    s, counts = cohort(200)
    t, (stop, dies, w) = np.arange(1, 31), (s[[c]].to_numpy() for c in ("stop", "dies", "w"))
    exits, at_risk = (w * counts).sum(0), (w * counts.cumsum(1) * (t <= stop)).sum(0)
    hazard = [
        np.sum(d / k / (r - d * np.arange(k) / k)) if k else 0.0
        for d, r, k in zip(exits, at_risk, counts.sum(0), strict=True)
    ]
    total, x = counts.sum(1) * np.exp((t > stop) @ hazard), s[["trt", "age"]].to_numpy(float)
    alpha, level = breslow(x, w, w * total[:, None])
    frailty = (total * np.exp(-x @ alpha) / level)[:, None]
    beta, jump = breslow(x[:, :1], w * frailty * (t <= stop), w * dies * (t == stop))
    found = fit(event_data(s, counts), terminal="trt", weights="w")
    np.testing.assert_allclose(found.recurrent.params, alpha, atol=1e-7)
    np.testing.assert_allclose(found.terminal.params, beta, atol=1e-7)
    mean = level * np.exp(np.cumsum(hazard) - np.sum(hazard))
    np.testing.assert_allclose(found.recurrent.baseline(t).estimate, mean, 1e-6)
    np.testing.assert_allclose(found.terminal.baseline(t).estimate, jump.cumsum(), 1e-6)


@pytest.mark.parametrize("strata", [None, "site"])
def test_influence_is_the_derivative_in_the_weights(strata):
    s, counts = cohort(90, seed=1)

    def fitted(w):
        return fit(event_data(s.assign(w=w), counts), weights="w", strata=strata, tol=1e-12)

    at = fitted(s.w)
    for i in (counts.sum(1).argmax(), s.dies.argmax(), counts.sum(1).argmin(), s.stop.argmin()):
        moved = (fitted(s.w * (1 + 1e-5 * (s.id == i))).params - at.params) / 1e-5
        np.testing.assert_allclose(at.influence.loc[i], moved, atol=2e-6)
    np.testing.assert_array_equal(at.terminal.influence, at.influence.iloc[:, 2:])


def test_curves_have_the_errors_of_their_derivatives(tmp_path):
    s, counts = cohort(90, seed=1)
    s["block"] = s.id % 6

    def fitted(w):
        options = {"weights": "w", "strata": "site", "cluster": "block", "tol": 1e-12}
        return fit(event_data(s.assign(w=w), counts), **options)

    def curves(found):
        parts = found.recurrent, found.terminal
        return pd.concat([part.predict({"trt": [1], "age": 0.5}, [9, 25]) for part in parts])

    at = curves(found := fitted(s.w))
    moves = [curves(fitted(s.w * (1 + 1e-5 * (s.block == b)))).estimate for b in range(6)]
    se = np.linalg.norm(np.array(moves) - at.estimate.to_numpy(), axis=0) / 1e-5
    np.testing.assert_allclose(at.se, se, rtol=2e-4)
    found.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(curves(rx.load(tmp_path / "fit")), at)


def test_a_factor_stays_sparse_and_gives_the_dense_fit(monkeypatch):
    monkeypatch.setattr("recurx._data.formula._FEWEST_SPARSE_ROWS", 0)
    s, counts = cohort(400)
    found = fit(event_data(s.assign(ward=s.id % 13), counts), "age + C(ward)")
    equation = fitted_model(found).trained().equation
    assert all(isinstance(design.matrix, SparseRows) for design in equation.designs)
    dense = (replace(design, matrix=design.matrix.dense()) for design in equation.designs)
    twin = estimate(replace(equation, designs=tuple(dense)), FitOptions())
    np.testing.assert_allclose(found.params, twin.solution.params, atol=1e-9)
    np.testing.assert_allclose(found.cov_params(), twin.variance.cov, atol=1e-9)


def test_shared_options_and_storage(tmp_path):
    s, counts = cohort(120)
    data = event_data(s.assign(twice=2 * s.age), counts)
    found = fit(data, "trt", "age + twice", aliased="drop", variance="bootstrap", n_boot=20, seed=0)
    assert (found.recurrent.aliased, found.terminal.aliased) == ([], ["twice"])
    np.testing.assert_allclose(found.bse, fit(data, "trt", "age").bse, rtol=0.5)
    found.save(tmp_path / "fit")
    loaded = rx.load(tmp_path / "fit")
    assert (repr(loaded), repr(loaded.terminal)) == (repr(found), repr(found.terminal))
    assert list(fit(data, "1", "trt").params.index) == ["trt[terminal]"]
    assert list(fit(data, "trt", "1", variance=None).params.index) == ["trt[recurrent]"]


@pytest.mark.parametrize(
    ("column", "row", "message"),
    [("start", 0, "Late entry"), ("start", 1, "gaps"), ("x", 1, "'x' changes")],
)
def test_refusals(column, row, message):
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 2], "start": [0.0, 2, 0, 3], "stop": [2, 5, 3, 6], "x": [0.0, 0, 1, 1]}
    ).assign(event=[1, 0, 1, 0], dies=[0, 1, 0, 0])
    rows.loc[row, column] += 1
    with pytest.raises(rx.DataError, match=message):
        fit(rx.EventData.from_intervals(rows, terminal="dies"), "x")


def test_an_episode_that_ends_follow_up_is_a_gap():
    subjects = pd.DataFrame({"id": [1, 2, 3], "exit": [5, 6, 7], "dies": [0, 1, 0]})
    events = pd.DataFrame({"id": [3], "time": [6]})
    with pytest.raises(rx.DataError, match=r"gaps: id 3\."):
        fit(rx.EventData.from_events(subjects, events, terminal="dies", washout=2), "1")


@pytest.mark.skipif(not HF_ACTION.exists(), reason="needs the HF-ACTION data")
def test_agrees_with_rereg():
    rows = pd.read_csv(HF_ACTION).rename(columns={"entry": "start", "time": "stop"})
    rows = rows.assign(event=rows.status == 1, dies=rows.status == 2)
    found = fit(rx.EventData.from_intervals(rows, terminal="dies"), "trt")
    assert found.recurrent.params["trt"] == pytest.approx(-0.3352172, abs=1e-6)
    # With one covariate reReg brackets the root in steps of 0.2, and one secant step satisfies it.
    equation, alpha = fitted_model(found).trained().equation, found.params.iloc[0]
    low, high = (equation(np.array([alpha, beta])).score[1] for beta in (-0.8, -0.6))
    assert -0.6 - 0.2 * high / (high - low) == pytest.approx(-0.6060784, abs=1e-7)
    assert found.terminal.params["trt"] == pytest.approx(-0.6059398, abs=1e-7)
