import numpy as np
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose

import recurx as rx


def dense(frame, times):
    """Subjects by times: at risk, and events."""
    start, stop = (frame[[name]].to_numpy() for name in ("start", "stop"))
    rows = (start < times) & (times <= stop), (stop == times) * frame[["event"]].to_numpy()
    owner = frame["id"].to_numpy() == np.unique(frame["id"])[:, None]
    return [owner @ part.astype(float) for part in rows]


def test_estimate_and_lawless_nadeau_variance():
    frame = messy_cohort(0, whole_days=True)
    table = rx.mean_function(rx.EventData.from_intervals(frame)).at()
    y, dn = dense(frame, table["time"].to_numpy())
    jump = dn.sum(0) / y.sum(0)
    assert list(table) == ["time", "estimate", "se", "lower", "upper", "at_risk"]
    assert_allclose(table["estimate"], jump.cumsum())
    assert_allclose(table["se"] ** 2, (((dn - y * jump) / y.sum(0)).cumsum(1) ** 2).sum(0))
    assert_allclose(
        table["upper"], table["estimate"] * np.exp(1.959964 * table["se"] / table["estimate"])
    )


def test_weights_clusters_types_and_sizes():
    def table(frame):
        data = rx.EventData.from_intervals(frame, event_type="kind", increment="size")
        return rx.mean_function(data, by="arm", weights="w", cluster="family").at([0, 3, 8, 99])

    frame = messy_cohort(1, types=2)
    derivatives = weight_derivatives(lambda f: table(f)["estimate"], frame, "family")
    assert list(table(frame))[:3] == ["kind", "arm", "time"]
    assert_allclose(table(frame)["se"], np.linalg.norm(derivatives, axis=0), atol=1e-7)


def test_the_two_sample_statistic():
    frame = messy_cohort(2, whole_days=True)
    times = np.unique(frame["stop"])
    (y0, dn0), (y1, dn1) = (dense(frame[frame["arm"] == arm], times) for arm in (0, 1))
    both = (y0.sum(0) > 0) & (y1.sum(0) > 0)
    weight = (y0.sum(0) * y1.sum(0))[both] / (y0.sum(0) + y1.sum(0))[both]
    statistic = variance = 0
    for sign, y, dn in ((-1, y0[:, both], dn0[:, both]), (1, y1[:, both], dn1[:, both])):
        jump = dn.sum(0) / y.sum(0)
        statistic += sign * weight @ jump
        variance += (((dn - y * jump) @ (weight / y.sum(0))) ** 2).sum()
    test = rx.mean_function(rx.EventData.from_intervals(frame), by="arm").test()
    assert (test.statistic, test.df) == (pytest.approx(statistic**2 / variance), 1)


def test_the_test_holds_its_size_for_three_groups_under_overdispersion():
    rng, n, pvalues = np.random.default_rng(0), 300, []
    for _ in range(300):
        exit_ = rng.uniform(1, 3, n)
        owner = np.repeat(np.arange(n), rng.poisson(rng.gamma(2, 0.5, n) * exit_))
        events = {"id": owner, "time": rng.uniform(0, exit_[owner])}
        data = rx.EventData.from_events(
            {"id": np.arange(n), "exit": exit_, "g": np.arange(n) % 3}, events
        )
        pvalues.append(rx.mean_function(data, by="g").test().pvalue)
    assert 0.02 < np.mean(np.array(pvalues) < 0.05) < 0.09


@pytest.mark.parametrize("options", [{"cluster": "arm"}, {"weights": "arm"}])
def test_a_group_without_two_clusters_has_no_error_and_no_test(options):
    data = rx.EventData.from_intervals(messy_cohort(3))
    with pytest.warns(rx.DataWarning, match="Fewer than two clusters .* arm = 0"):
        curves = rx.mean_function(data, by="arm", **options)
    with pytest.raises(rx.DataError, match="two clusters"):
        curves.test()


def test_printing_and_refusals():
    data = rx.EventData.from_intervals(messy_cohort(3).assign(one=1))
    assert "3 by site" in repr(rx.mean_function(data, by="site"))
    for by, message in ((None, "pass by="), ("one", "one value")):
        with pytest.raises(rx.DataError, match=message):
            rx.mean_function(data, by=by).test()
    with pytest.raises(ValueError, match="finite"):
        rx.mean_function(data).at([np.nan])
    empty = rx.EventData.from_intervals(messy_cohort(3).assign(event=0))
    assert rx.mean_function(empty).at([5])[["estimate", "se"]].to_numpy().tolist() == [[0, 0]]
