"""The joint frailty of unspecified law: a dense twin, finite differences and reReg's figures."""

import numpy as np
import pandas as pd
import pytest
from twins.whole_days import HF_ACTION, breslow, cohort, event_data

import recurx as rx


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
    alpha = breslow(x, w, w * total[:, None])[0]
    frailty = (total * np.exp(-x @ alpha))[:, None]
    beta = breslow(x[:, :1], w * frailty * (t <= stop), w * dies * (t == stop))[0]
    found = fit(event_data(s, counts), terminal="trt", weights="w")
    np.testing.assert_allclose(found.recurrent.params, alpha, atol=1e-7)
    np.testing.assert_allclose(found.terminal.params, beta, atol=1e-7)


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


@pytest.mark.skipif(not HF_ACTION.exists(), reason="needs the HF-ACTION data")
def test_agrees_with_rereg():
    rows = pd.read_csv(HF_ACTION).rename(columns={"entry": "start", "time": "stop"})
    rows = rows.assign(event=rows.status == 1, dies=rows.status == 2)
    found = fit(rx.EventData.from_intervals(rows, terminal="dies"), "trt")
    assert found.recurrent.params["trt"] == pytest.approx(-0.3352172, abs=1e-6)
    assert found.terminal.params["trt"] == pytest.approx(-0.6060784, abs=2e-4)
