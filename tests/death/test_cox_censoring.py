"""`marginal_means(censoring=...)` against a dense twin, and its errors against differences."""

import numpy as np
import pandas as pd
import pytest
from twins.whole_days import HF_ACTION, breslow, cohort, event_data

import recurx as rx
from recurx._models.marginal.cox_weights import _decaying_sums


@pytest.mark.parametrize("terms", [["trt"], ["trt", "age"]])
def test_twin(terms):
    s, counts = cohort(200)
    t, (stop, dies, w) = np.arange(1, 31), (s[[c]].to_numpy() for c in ("stop", "dies", "w"))
    v = s[terms].to_numpy(float)
    gamma, jump = breslow(v, w * (t <= stop - dies), w * ((t == stop) & ~dies & (t < 30)))
    before = np.cumsum(jump) - jump
    lapsed = np.maximum(before - before[stop.astype(int) - 1], 0)
    kept = np.where(t <= stop, 1.0, dies * np.exp(-np.exp(v @ gamma)[:, None] * lapsed))
    beta, jump = breslow(s[["trt", "age"]].to_numpy(float), w * kept, w * counts)
    fit = rx.marginal_means(
        event_data(s, counts), "trt + age", censoring=" + ".join(terms), weights="w"
    )
    np.testing.assert_allclose(fit.params, beta, atol=1e-7)
    np.testing.assert_allclose(fit.baseline([9, 30]).estimate, jump.cumsum()[[8, 29]], rtol=1e-6)


@pytest.mark.parametrize("more", [{}, {"censoring_strata": "site"}, {"strata": "site"}])
def test_errors_are_derivatives_in_the_weights(more, tmp_path):
    s, counts = cohort(90, seed=1)
    s["block"] = s.id % 5

    def fitted(w):
        data = event_data(s.assign(w=w), counts)
        options = {"censoring": "trt + age", "weights": "w", "cluster": "block", "tol": 1e-12}
        fit = rx.marginal_means(data, "trt + age", **options, **more)
        return fit, np.append(fit.params, fit.baseline([12, 25]).estimate)

    fit, at = fitted(s.w)
    moves = np.array([fitted(s.w * (1 + 1e-5 * (s.block == b)))[1] - at for b in range(5)]) / 1e-5
    np.testing.assert_allclose(fit.influence, moves[:, :2], atol=2e-5)
    se = np.linalg.norm(moves[:, 2:], axis=0)
    np.testing.assert_allclose(fit.baseline([12, 25]).se, se, rtol=2e-4)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(rx.load(tmp_path / "fit").baseline(), fit.baseline())


def test_decaying_sums_do_not_overflow():
    rng = np.random.default_rng(0)
    clock, group = np.tile(np.cumsum(rng.exponential(5, 400)), 2), np.repeat([0, 1], 400)
    rows, lag = rng.random((800, 2)), np.abs(clock[:, None] - clock)
    dense = np.tril(np.exp(-lag) * (group[:, None] == group)) @ rows
    np.testing.assert_allclose(_decaying_sums(rows, clock, group), dense)


def test_an_aliased_term_is_named_with_its_formula():
    with pytest.raises(rx.DataError, match=r"for the censoring.*site"):
        rx.marginal_means(event_data(*cohort(60)), "trt", censoring="site", strata="site")


@pytest.mark.skipif(not HF_ACTION.exists(), reason="needs the HF-ACTION data")
def test_hf_action_and_why_mets_differs():
    rows = pd.read_csv(HF_ACTION).rename(columns={"entry": "start", "time": "stop"})
    rows = rows.assign(event=rows.status == 1, dies=rows.status == 2)
    data = rx.EventData.from_intervals(rows, terminal="dies")
    fit = rx.marginal_means(data, "trt", censoring="trt")
    np.testing.assert_allclose([*fit.params, *fit.bse], [-0.1093749, 0.0786569], atol=1e-5)

    # mets takes tied exits in the order of the rows, and G(t) at trt = 0 by the product limit.
    s, events = rows.groupby("id").last().sort_values("stop", kind="stable"), rows[rows.event]
    x, stop, dies = (s[[c]].to_numpy() for c in ("trt", "stop", "dies"))
    gamma, jump = breslow(x, np.tri(len(s)), np.diag(~s.dies))
    at_death = np.exp(-np.exp(x * gamma) * jump.cumsum()[:, None])
    t = events.stop.to_numpy()
    at_event = np.append(1, np.cumprod(1 - jump))[s.stop.searchsorted(t)]
    kept = np.where(t <= stop, 1.0, dies * at_event / at_death)
    beta = breslow(x, kept, s.index.to_numpy()[:, None] == events.id.to_numpy())[0]
    assert beta == pytest.approx(-0.1105594, abs=1e-7)
