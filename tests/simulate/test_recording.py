"""Rounded times and visits, against the same recording done by hand on the tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recurx as rx
from recurx._data.event_data import study_of
from recurx.simulate import observe_at_visits, round_times

build = rx.EventData.from_events


def visits_of(data):
    seen = study_of(data).visits
    columns = {"id": data.ids[seen.subject], "time": seen.time, "at_event": seen.at_event}
    return pd.DataFrame(columns | seen.columns)


def test_rounding_by_hand():
    rows = {
        "id": [1, 1, 1, 1, 1, 1, 2],
        "start": [3.0, 8, 9, 12, 13.5, 30, 7],
        "stop": [8.0, 9, 10, 13, 15, 36, 14],
        "event": [1, 1, 0, 1, 0, 1, 0],
        "dies": [0, 0, 0, 0, 0, 1, 0],
        "z": [1.0, 2, 3, 4, 5, 6, 7],
    }
    weeks = round_times(rx.EventData.from_intervals(rows, terminal="dies"), 7)
    found = weeks.to_frame()[["id", "start", "stop", "increment", "terminal", "z"]]
    assert weeks.n_events == 4
    assert found.to_numpy().tolist() == [
        [1, 0, 14, 3, 0, 1],
        [1, 14, 21, 0, 0, 5],
        [1, 28, 42, 1, 1, 6],
        [2, 7, 14, 0, 0, 7],
    ]


@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_rounding_equals_building_from_rounded_tables():
    tables = rx.simulate.joint_cohort(150, seed=0)
    subjects, events, changes = (
        table.assign(**{time: np.ceil(table[time] * 4) / 4})
        for table, time in zip(tables.values(), ("exit", "time", "time"), strict=True)
    )
    changes = changes.groupby(["id", "time"], as_index=False).last()
    by_hand = build(subjects, events, changes=changes, event_type="type")
    ours = round_times(tables, 0.25)
    assert ours.n_events == len(events)
    fits = [
        rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
        for data in (ours, by_hand, round_times(ours, 0.25))
    ]
    for other in fits[1:]:
        assert_allclose(other.params, fits[0].params)
        assert_allclose(other.health.rates(), fits[0].health.rates())


def test_rounding_twice_changes_nothing_and_keeps_costs():
    data = rx.simulate.multitype_poisson(200, censoring="by_type", increment_mean=3, seed=0)
    months = round_times(data, 1 / 12)
    assert_frame_equal(round_times(months, 1 / 12).to_frame(), months.to_frame())
    assert months.to_frame()["increment"].sum() == pytest.approx(3 * data.n_events)


def test_a_schedule_runs_from_entry_and_sees_the_current_value():
    subjects = {"id": [1, 2], "entry": [0.0, 1.0], "exit": [4.0, 4.0], "z": [10.0, 20.0]}
    changes = {"id": [1], "time": [2.0], "z": [11.0]}
    data = build(subjects, {"id": [1, 2], "time": [2.5, 3.0]}, entry="entry", changes=changes)
    seen = observe_at_visits(data, "z", every=2)
    assert visits_of(seen).to_numpy().tolist() == [
        [1, 0, False, 10],
        [1, 2, False, 10],
        [1, 2.5, True, 11],
        [1, 4, False, 11],
        [2, 1, False, 20],
        [2, 3, True, 20],
    ]
    drifting = observe_at_visits(data, {"lab": lambda v: v.z + v.time}, every=2)
    assert visits_of(drifting)["lab"].tolist() == [10, 12, 13.5, 15, 21, 23]
    assert visits_of(round_times(drifting, 4)).to_numpy().tolist() == [
        [1, 0, False, 10],
        [1, 4, True, 15],
        [2, 4, True, 23],
    ]


def test_random_visits_have_their_rate(assert_mean):
    frame = rx.simulate.registry(2000, seed=0)
    data = observe_at_visits(frame, "x2", rate=lambda s: (1 + 2 * s.x1) / 365, seed=0)
    visits, subjects = visits_of(data), frame.groupby("id").last()
    assert visits["at_event"].sum() == data.n_events
    count = np.bincount(visits["id"][~visits["at_event"]], minlength=2000)
    excess = count - (1 + 2 * subjects["x1"]) * subjects["stop"] / 365
    assert_mean(np.column_stack([excess, excess * subjects["x1"]]), 0)
    assert_allclose(visits["x2"], subjects["x2"][visits["id"]])


def test_a_smoothed_fit_finds_the_truth():
    data = observe_at_visits(rx.simulate.registry(1500, seed=1), "x2", rate=1 / 365, seed=1)
    fit = rx.proportional_rates(data, "x2", bandwidth=200, tau=3000)
    assert abs(fit.params["x2"] - 0.2) < 3 * fit.bse["x2"] < 0.12


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        ("x2", {}, "either every="),
        ("x2", {"every": 1, "rate": 1}, "either every="),
        ("x2", {"every": 0}, "every must be"),
        ("x2", {"every": 1e-9}, "schedule of visits"),
        ("x2", {"rate": lambda s: s.x2}, "not be negative"),
        ("lab", {"every": 100}, "lab"),
        ([], {"every": 100}, "at least one"),
        ({"lab": lambda s: s.x2[:2]}, {"every": 100}, "for each row"),
    ],
)
def test_bad_settings_are_named(covariates, options, message):
    with pytest.raises(ValueError, match=message):
        observe_at_visits(rx.simulate.registry(20, seed=0), covariates, **options)
