import pickle

import numpy as np
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose
from twins import death as twin

import recurx as rx


def build(frame, **options):
    return rx.EventData.from_intervals(frame, terminal="dies", **options)


def late_and_broken(seed, **options):
    frame = messy_cohort(seed, n=18, **options)
    last = frame["stop"] == frame.groupby("id")["stop"].transform("max")
    return frame.assign(dies=last & (frame["id"] % 5 < 2))


def test_hfaction(shared_csv):
    frame = shared_csv("hfactioncpx12").rename(columns={"entry": "start", "time": "stop"})
    data = rx.EventData.from_intervals(
        frame, event="status", event_value=1, terminal="status", terminal_value=2
    )
    table = rx.mean_function(data).at([1, 2, 3])
    assert_allclose(table["estimate"], [0.828235835, 1.513949313, 2.024498152], atol=1e-6)
    assert_allclose(table["se"], [0.0484454, 0.0703988, 0.0835187], rtol=0.01)
    fit = rx.marginal_means(data, "trt")
    assert_allclose(fit.params, -0.110404427, atol=1e-6)
    assert_allclose(fit.bse, 0.0786555268, rtol=0.01)


def test_events_come_before_death_and_death_before_censoring():
    frame = {"id": [1, 2, 3, 3], "start": [0, 0, 0, 1], "stop": [1, 1, 1, 2]}
    data = build(frame | {"event": [1, 0, 0, 1], "dies": [1, 0, 0, 0]})
    assert_allclose(rx.mean_function(data).at()["estimate"], [1 / 3, 1 / 3 + 2 / 3])
    assert_allclose(rx.marginal_means(data).baseline()["estimate"], [1 / 3, 1])
    assert_allclose(rx.mean_function(data).while_alive(2)["estimate"], 1 / (1 + 2 / 3))


@pytest.mark.parametrize("whole_days", [False, True])
@pytest.mark.parametrize("cohort", [twin.mortal_cohort, late_and_broken])
def test_mean_and_while_alive_rate_against_the_twin(cohort, whole_days):
    frame, horizons = cohort(1, whole_days=whole_days), [3, 7.5]

    def expected(frame):
        arms = [frame[frame["arm"] == arm] for arm in (0, 1)]
        mean, time = np.array([twin.mean_and_time_alive(a, h) for a in arms for h in horizons]).T
        return np.concatenate([mean, mean / time, time])

    curves = rx.mean_function(build(frame), by="arm", weights="w", cluster="family")
    mean, rate = curves.at(horizons), curves.while_alive(horizons)
    assert_allclose([*mean["estimate"], *rate["estimate"], *rate["time_alive"]], expected(frame))
    assert_allclose(rate["events"], mean["estimate"])
    se = np.linalg.norm(weight_derivatives(expected, frame, "family"), axis=0)
    assert_allclose([*mean["se"], *rate["se"]], se[:8], rtol=1e-6)


def test_the_test_between_groups():
    frame = twin.mortal_cohort(2, whole_days=True)
    times, y, _, _, subjects = twin.dense(frame)
    y0, y1 = (subjects["w"] * (subjects["arm"] == arm) @ y for arm in (0, 1))

    def statistic(frame):
        mean = rx.mean_function(build(frame), by="arm", weights="w").at(times)["estimate"]
        jumps = np.diff(mean.to_numpy().reshape(2, -1), prepend=0)
        return twin.share(y0 * y1, y0 + y1) @ (jumps[1] - jumps[0])

    expected = statistic(frame) ** 2 / (weight_derivatives(statistic, frame) ** 2).sum()
    test = rx.mean_function(build(frame), by="arm", weights="w").test()
    assert test.statistic == pytest.approx(expected, rel=1e-6)


def test_each_type_has_the_curve_of_its_own_data():
    data = build(late_and_broken(3, types=2), event_type="kind", increment="size")
    both, own = rx.mean_function(data), rx.mean_function(data.select("k1"))
    assert_allclose(both.at([4, 12]).iloc[2:, 1:], own.at([4, 12]))
    assert_allclose(both.while_alive(9).iloc[1:, 1:], own.while_alive(9))


def test_death_as_censoring_is_named():
    frame = twin.mortal_cohort(0)
    data, curves = build(frame), rx.mean_function(build(frame), death="censor")
    assert_allclose(curves.at(), rx.mean_function(rx.EventData.from_intervals(frame)).at())
    models = rx.proportional_rates, rx.additive_rates, rx.frailty_rates
    for result in [curves, *(model(data, "x") for model in models)]:
        assert "among survivors" in repr(result)
    assert "Ghosh-Lin" in repr(pickle.loads(pickle.dumps(rx.mean_function(data))))
    with pytest.raises(ValueError, match='death="stop"'):
        curves.while_alive(1)


def test_horizons_without_an_answer_are_refused():
    frame = twin.mortal_cohort(0)
    curves = rx.mean_function(build(frame.assign(dies=0)), by="arm")
    assert_allclose(curves.while_alive(2)["time_alive"], 2)
    for horizon, message in ((1e3, "past the end of follow-up in arm = 0"), (0, "Nobody")):
        with pytest.raises(rx.DataError, match=message):
            curves.while_alive(horizon)
    last = ~frame["id"].duplicated(keep="last")
    rate = rx.mean_function(build(frame.assign(dies=last))).while_alive(1e3)
    assert_allclose(rate["estimate"], frame["event"].sum() / frame["stop"][last].sum())


def test_survival_that_ends_before_others_enter_warns():
    frame = {"id": [1, 2, 3], "start": [0, 2, 2], "stop": [1, 3, 4], "event": [1, 1, 1]}
    with pytest.warns(rx.DataWarning, match="survival is zero"):
        rx.mean_function(build(frame | {"dies": [1, 0, 0]}))
