import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from twins.wins import outcomes

import recurx as rx


def tables(seed=0, days=6, n=80):
    rng = np.random.default_rng(seed)
    exit, ids = rng.integers(1, days + 1, n), np.arange(n)
    subjects = {"id": ids, "exit": exit, "died": rng.random(n) < 0.4, "trt": ids % 2}
    subjects |= {"w": rng.uniform(0.5, 2, n), "site": rng.integers(3, size=n), "ward": ids // 2}
    who = ids.repeat(rng.poisson(1.5, n))
    events = {"id": who, "time": rng.integers(1, exit[who] + 1)}
    events["cause"] = rng.choice(["a", "b"], len(who))
    return pd.DataFrame(subjects), pd.DataFrame(events)


def build(subjects, events, **options):
    return rx.EventData.from_events(subjects, events, **{"terminal": "died"} | options)


def direct(subjects, table, w):
    trt, site = subjects["trt"].to_numpy() == 1, subjects["site"].to_numpy()
    pair = np.outer((w / np.bincount(site, w)[site])[trt], w[~trt])
    pair *= site[trt, None] == site[~trt]
    win, loss, tie = (pair[table == k].sum() / pair.sum() for k in (1, -1, 0))
    return np.array([win / loss, (win + tie / 2) / (loss + tie / 2), win - loss])


@pytest.mark.parametrize("days", [3, 10, 10_000])
@pytest.mark.parametrize("event_type", [None, "cause"])
def test_all_pairs_and_finite_differences(days, event_type):
    subjects, events = tables(days, days)
    data = build(subjects, events, event_type=event_type)
    found = rx.win_ratio(data, "trt", strata="site", weights="w", cluster="ward").measures()
    table, w = outcomes(subjects, events), subjects["w"].to_numpy()
    assert_allclose(found["estimate"], direct(subjects, table, w), 1e-10)
    steps = 1e-5 * (subjects["ward"].to_numpy() == np.arange(40)[:, None])
    slopes = [
        direct(subjects, table, w * (1 + h)) - direct(subjects, table, w * (1 - h)) for h in steps
    ]
    assert_allclose(found["se"], np.linalg.norm(slopes, axis=0) / 2e-5, 1e-6)


def test_reference(shared_csv):
    rows = shared_csv("hfactioncpx12").rename(columns={"entry": "start", "time": "stop"})
    rows = rows.assign(event=rows["status"] == 1, died=rows["status"] == 2)
    fit = rx.win_ratio(rx.EventData.from_intervals(rows, terminal="died"), "trt")
    assert_allclose([fit.params["trt"], fit.bse["trt"]], [0.2224011, 0.0920021], atol=1e-7)


def test_tau_is_censoring():
    subjects, events = tables()
    cut = subjects.assign(
        exit=subjects["exit"].clip(upper=3), died=subjects.eval("died & exit <= 3")
    )
    table = outcomes(cut, events.query("time <= 3"))
    fit = rx.win_ratio(build(subjects, events), "trt", tau=3)
    assert_allclose(fit.proportions, [(table == k).mean() for k in (1, -1, 0)])


def test_threads_and_chunks_change_no_bit(monkeypatch):
    data = build(*tables())
    one = rx.win_ratio(data, "trt", weights="w", n_threads=1)
    monkeypatch.setattr("recurx._core.contests.CHUNK", 7)
    assert_array_equal(
        one.measures(), rx.win_ratio(data, "trt", weights="w", n_threads=3).measures()
    )


@pytest.mark.parametrize("variance", ["jackknife", "bootstrap"])
def test_resampling_and_saving(variance, tmp_path):
    data = build(*tables())
    fit = rx.win_ratio(data, "trt", variance=variance, seed=0)
    assert_allclose(fit.measures()["se"], rx.win_ratio(data, "trt").measures()["se"], 0.2)
    fit.save(tmp_path / "fit")
    assert_array_equal(rx.load(tmp_path / "fit").measures(), fit.measures())


def test_bad_input_is_named():
    subjects, events = tables()
    late = subjects.assign(entry=0.5 * (subjects["id"] == 7))
    changes = pd.DataFrame({"id": [1], "time": [0.5], "trt": [0]})
    doomed = subjects.assign(died=subjects["trt"] == 0, exit=6)
    for data, treatment, message in [
        (build(subjects, events, terminal=None), "trt", "terminal="),
        (build(subjects, events), "site", "exactly two values"),
        (build(subjects.assign(trt=1), events), "trt", "exactly two values"),
        (build(subjects, events, changes=changes), "trt", "changes during follow-up: id 1"),
        (build(late, events, entry="entry"), "trt", "Late entry, after time 0: id 7"),
        (build(doomed, events), "trt", "control arm wins no pair"),
    ]:
        with pytest.raises(rx.DataError, match=message):
            rx.win_ratio(data, treatment)
    with pytest.warns(rx.DataWarning, match="no deaths"):
        fit = rx.win_ratio(build(subjects.assign(died=False), events), "trt")
    assert "no deaths" in str(fit)


def test_every_event_must_be_seen():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "kind": list("abab"), "trt": [0, 0, 1, 1]})
    rows = rows.assign(start=0, stop=[5, 5, 6, 4], event=1, died=False)
    with pytest.raises(rx.DataError, match=r"longer for some event types: id 2\."):
        rx.win_ratio(rx.EventData.from_intervals(rows, event_type="kind", terminal="died"), "trt")
    rows = rows.assign(start=[0, 3, 0, 3], stop=[2, 5, 3, 6])
    with pytest.raises(rx.DataError, match=r"gaps.*: id 1\."):
        rx.win_ratio(rx.EventData.from_intervals(rows, terminal="died"), "trt")


def test_the_measures_need_no_variance():
    data = rx.simulate.terminal_trial(100, seed=0)
    bare, full = (rx.win_ratio(data, "trt", variance=kind).measures() for kind in (None, "robust"))
    assert bare.estimate.equals(full.estimate) and bare.lower.isna().all()
