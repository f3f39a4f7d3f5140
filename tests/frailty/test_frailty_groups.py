"""`frailty_rates` with a frailty shared by a group, and on the gap time scale."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recurx as rx

READMISSION = Path(__file__).parents[3] / "shared" / "data" / "readmission.csv"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    ward = rng.integers(0, 12, 80)
    x, u, w = rng.normal(size=80), rng.gamma(1, 1, 12), rng.uniform(0.5, 2, 12)
    out = []
    for i in range(80):
        end = rng.integers(20, 60)
        days = np.flatnonzero(rng.random(end - 1) < 0.05 * u[ward[i]] * np.exp(0.3 * x[i])) + 1
        edges = [0, *days, end]
        out += [(i, a, b, b < end, x[i], f"w{ward[i]:02}", w[ward[i]]) for a, b in pairwise(edges)]
    return pd.DataFrame(out, columns=["id", "start", "stop", "event", "x", "ward", "w"])


def fit(rows, **options):
    return rx.frailty_rates(rx.EventData.from_intervals(rows), "x", tol=1e-10, **options)


def test_is_a_fixed_point_of_dense_em(rows):
    found, t = fit(rows, group="ward"), np.arange(1, 61)
    start, stop = rows[["start"]].to_numpy(), rows[["stop"]].to_numpy()
    risk = ((start < t) & (t <= stop)) * np.exp(rows[["x"]].to_numpy() * found.params["x"])
    events, theta = (t == stop) * rows[["event"]].to_numpy(), found.frailty_variance
    u = found.frailties.frailty[rows.ward].to_numpy()
    expected = risk @ (events.sum(0) / np.maximum(u @ risk, 1e-300))
    sums = rows.assign(e=expected).groupby("ward")[["event", "e"]].sum()
    assert theta > 0.2 and found.frailties.index.name == "ward"
    posterior = (1 + theta * sums.event) / (1 + theta * sums.e)
    np.testing.assert_allclose(found.frailties.frailty, posterior, rtol=1e-5)
    assert abs(rows.x @ (rows.event - u * expected)) < 1e-4


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
@pytest.mark.parametrize("timescale", ["total", "gap"])
def test_influence_is_the_derivative_in_a_groups_weight(rows, timescale):
    options = {"group": "ward", "weights": "w", "timescale": timescale}
    up, down = (
        fit(rows.assign(w=rows.w * np.exp(h * (rows.ward == "w03"))), **options).params["x"]
        for h in (1e-2, -1e-2)
    )
    influence = fit(rows, **options).influence.loc["w03", "x"]
    assert influence == pytest.approx((up - down) / 2e-2, rel=2e-3)


def test_groups_of_one_are_subjects(rows):
    own, grouped = fit(rows), fit(rows.assign(g=-rows.id), group="g")
    np.testing.assert_allclose([*own.params, *own.bse], [*grouped.params, *grouped.bse], rtol=1e-5)


@pytest.mark.parametrize("option", ["cluster", "weights"])
def test_a_group_has_one_cluster_and_one_weight(rows, option):
    with pytest.raises(rx.DataError, match="'k' varies within groups of 'ward'"):
        fit(rows.assign(k=1 + rows.id % 2), group="ward", **{option: "k"})


@pytest.mark.skipif(not READMISSION.exists(), reason="needs the readmission data")
def test_gap_times_agree_with_survival():
    rows = pd.read_csv(READMISSION).rename(columns={"t.start": "start", "t.stop": "stop"})
    rows = rows.assign(treated=rows.chemo == "Treated", female=rows.sex == "Female")
    found = rx.frailty_rates(rx.EventData.from_intervals(rows), "treated + female", timescale="gap")
    estimates = [*found.params, found.frailty_variance]
    np.testing.assert_allclose(estimates, [-0.393, -0.510, 0.845], atol=2e-3)
