import numpy as np
import pandas as pd
import pytest

import recurx as rx
from recurx._data.event_data import study_of

build = rx.EventData.from_events
SUBJECTS = pd.DataFrame({"id": [1, 2], "exit": [100, 50], "died": [0, 1]})
STAYS = pd.DataFrame({"id": [1, 1, 2], "time": [10, 60, 45], "out": [15, 60, 50]})
ROWS = [[1, 0, 10, 1], [1, 22, 60, 1], [1, 67, 100, 0], [2, 0, 45, 1]]


def rows_of(data):
    return data.to_frame()[["id", "start", "stop", "event"]].to_numpy(float)


def test_a_stay_and_its_washout_leave_the_risk_set():
    data = build(SUBJECTS, STAYS, episode_end="out", washout=7, terminal="died")
    np.testing.assert_array_equal(rows_of(data), ROWS)
    assert data.to_frame().terminal.tolist() == [0, 0, 0, 1]
    assert "take out 16.0% of follow-up; 1 death within one" in repr(data)
    nights = STAYS.assign(nights=STAYS.out - STAYS.time)
    np.testing.assert_array_equal(
        rows_of(build(SUBJECTS, nights, episode_duration="nights", washout=7)), ROWS
    )
    assert rows_of(build(SUBJECTS, STAYS, washout=7))[1].tolist() == [1, 17, 60, 1]
    assert len(rows_of(build(SUBJECTS, STAYS[:0], episode_end="out"))) == 2


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("years", 365.25)])
def test_dates_and_durations(unit, days):
    def dated(values):
        return pd.Timestamp("2020-02-01") + pd.to_timedelta(values, unit="D")

    subjects = SUBJECTS.assign(exit=dated(SUBJECTS.exit), entry=dated(0))
    stays = STAYS.assign(time=dated(STAYS.time), out=dated(STAYS.out))
    stays = stays.assign(stay=stays.out - stays.time, out=stays.out.astype(str))
    for options in (
        {"episode_end": "out", "washout": "7 days"},
        {"episode_duration": "stay", "washout": pd.Timedelta(weeks=1)},
    ):
        data = build(subjects, stays, origin="entry", unit=unit, **options)
        np.testing.assert_allclose(rows_of(data) * [1, days, days, 1], ROWS)
    with pytest.raises(rx.DataError, match=r"washout is a plain number.*days or months"):
        build(subjects, stays, origin="entry", unit="months", washout=7)
    with pytest.raises(rx.DataError, match="'out' holds dates, not lengths"):
        build(subjects, stays, origin="entry", episode_duration="out")


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ([60, 61, 50], {}, "1 event falls within an earlier episode.*id 1.*in_episode"),
        ([9, 61, 50], {}, "'out', 1 episode ends before.*id 1"),
        ([15, 61, None], {}, "'out' of the events table is missing.*id 2"),
        ([15, 61, 50], {"washout": -1}, "washout must be"),
        ([15, 61, 50], {"washout": "30"}, "washout must be"),
        ([15, 61, 50], {"washout": "3 days"}, "name the unit"),
        ([15, 61, 50], {"episode_duration": "out"}, "not both"),
    ],
)
def test_refusals(out, options, message):
    with pytest.raises(ValueError, match=message):
        build(SUBJECTS, STAYS.assign(out=out), episode_end="out", **options)


def test_a_subject_who_is_never_out_of_hospital_is_counted_as_dropped():
    stays = STAYS.assign(time=[10, 60, -3])
    data = build(SUBJECTS, stays, episode_end="out", outside="drop", terminal="died")
    assert data.dropped == {"events before entry": 1, "subjects never out of an episode": 1}
    assert study_of(data).spells([]).ids.tolist() == [1]


@pytest.mark.parametrize("scope", ["all_types", "same_type"])
@pytest.mark.parametrize("seed", range(6))
def test_against_a_walk_through_the_days(seed, scope):
    rng, n, washout = np.random.default_rng(seed), 8, seed % 3
    subjects = pd.DataFrame({"id": range(n), "entry": rng.integers(0, 8, n), "dose": -1})
    subjects["exit"] = subjects.entry + rng.integers(1, 25, n)
    events = pd.DataFrame(rng.integers(0, [n, 30, 5, 2], (50, 4)), columns=list("itnk"))
    changes = pd.DataFrame(rng.integers(0, [n, 30, 99], (20, 3)), columns=["i", "t", "dose"])
    changes = changes.drop_duplicates(["i", "t"]).sort_values("t")
    expected = {}
    for i, entry, _, exit in subjects.to_numpy():
        own = events[events.i == i].to_numpy()[:, 1:]
        steps = changes[changes.i == i].to_numpy()[:, 1:]
        for day in range(entry + 1, exit + 1):
            for kind in (0, 1):
                blocking = (
                    t < day <= t + m + washout
                    for t, m, k in own
                    if scope == "all_types" or k == kind
                )
                if not any(blocking):
                    dose = [-1, *(value for t, value in steps if t < day)][-1]
                    expected[i, kind, day] = dose, sum(t == day and k == kind for t, _, k in own)

    # In tenths, sums of times differ from other times by rounding.
    data = build(
        subjects.assign(i=subjects.id, entry=subjects.entry / 10, exit=subjects.exit / 10),
        events.assign(t=events.t / 10, n=events.n / 10),
        changes=changes.assign(t=changes.t / 10),
        id="i",
        time="t",
        entry="entry",
        event_type="k",
        episode_duration="n",
        washout=washout / 10,
        episode_scope=scope,
        in_episode="drop",
        outside="drop",
    )
    found = {}
    for row in data.to_frame().itertuples():
        first, last = round(10 * row.start) + 1, round(10 * row.stop)
        assert first <= last
        for day in range(first, last + 1):
            count = getattr(row, "increment", row.event) * (day == last)
            found[row.i, row.k, day] = row.dose, count
    assert found == expected
    lost = sum(count for what, count in data.dropped.items() if what.startswith("events"))
    assert data.n_events + lost == len(events)
