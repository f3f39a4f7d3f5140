"""How follow-up begins and ends: study_end, death, periods, placeholders and day numbers."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from data.twins import contents, naive_spells
from hypothesis import given, settings
from hypothesis import strategies as st

import recurx as rx
from recurx._data.event_data import study_of

pytestmark = pytest.mark.filterwarnings("error::recurx.DataWarning")
build = rx.EventData.from_events
NONE = {"id": [], "time": []}
LOG = {"id": [1, 2, 2], "time": ["2019-01-11", "2019-02-01", "2020-01-02"]}


def spans(data):
    """Each spell as (id, start, stop, event times, dies)."""
    return [
        (s[0], s[2], s[3], [e[0] for e in s[5]], s[6]) for s in contents(study_of(data).spells([]))
    ]


def open_ended(exit):
    return {"id": [1, 2], "entry": "2019-01-01", "exit": exit}


OPEN = [
    ["2020-01-01", "9999-12-31"],
    ["2020-01-01 00:00:00", "9999-12-31 23:59:59.999999999"],
    ["2020-01-01", "2099-12-31"],
    [b"2020-01-01", b"2999-12-31"],
    [datetime.date(2020, 1, 1), datetime.date.max],
    np.array(["2020-01-01", "9999-12-31"], "M8[s]"),
    np.array(["2020-01-01", "9999-12-31"], "M8[D]"),
    np.array(["2020-01-01", "2262-04-11"], "M8[ns]"),
    pl.Series([18262, 2**31 - 1]).cast(pl.Date),
]


@pytest.mark.parametrize("exit", OPEN)
def test_a_placeholder_for_the_exit(exit):
    with pytest.warns(rx.DataWarning, match=r"'exit'.*1 row \(id 2\).*study_end"):
        build(open_ended(exit), LOG, origin="entry")
    with pytest.warns(rx.DataWarning, match=r"'exit'.*id 2.*study_end"):
        rows = open_ended(exit) | {"event": 0}
        rx.EventData.from_intervals(rows, start="entry", stop="exit", origin="entry")
    data = build(open_ended(exit), LOG, origin="entry", study_end="2021-01-01")
    assert spans(data) == [(1, 0, 365, [10], None), (2, 0, 731, [31, 366], None)]


def test_placeholders_among_numbers_entries_and_deaths():
    with pytest.warns(rx.DataWarning, match=r"99999 in 1 row.*study_end"):
        build({"id": [1, 2], "exit": [400, 99999]}, NONE)
    build({"id": [1, 2], "exit": [700, 999]}, NONE)
    shifted = {"id": [1, 2], "entry": ["2110-01-01", "2190-01-01"]}
    build(shifted | {"exit": ["2111-01-01", "2195-01-01"]}, NONE, origin="entry")
    with pytest.warns(rx.DataWarning, match=r"'entry'.*1900-01-01.*id 1"):
        unknown = {"entry": ["1900-01-01", "2019-01-01"]}
        build(open_ended("2021-01-01") | unknown, NONE, origin="entry")
    dead = open_ended(OPEN[0]) | {"died": ["9999-12-31", "2020-01-02"]}
    data = build(dead, LOG, origin="entry", death="died")
    assert spans(data) == [(1, 0, 365, [10], False), (2, 0, 366, [31, 366], True)]
    assert not data.dropped


@pytest.mark.parametrize(
    "end", ["2020-01-01", datetime.date(2020, 1, 1), np.datetime64("2020-01-01"), 365]
)
def test_a_missing_exit_is_still_followed(end):
    subjects = open_ended(["2019-06-01", None])
    data = build(subjects, LOG, origin="entry", unit="days", study_end=end)
    assert spans(data) == [(1, 0, 151, [10], None), (2, 0, 365, [31], None)]
    assert data.dropped == {"events after study_end": 1}


def test_a_missing_exit_names_study_end_and_not_dropping():
    subjects, message = open_ended(["2019-06-01", None]), r"^(?!.*drop).*'exit'.*id 2.*study_end"
    with pytest.raises(rx.DataError, match=message):
        build(subjects, LOG, origin="entry")
    with pytest.raises(rx.DataError, match=message):
        rows = subjects | {"event": 0}
        rx.EventData.from_intervals(rows, start="entry", stop="exit", origin="entry")
    with pytest.warns(rx.DataWarning, match=r"biases.*study_end"):
        assert build(subjects, LOG, origin="entry", missing="drop").n_subjects == 1
    with pytest.raises(rx.DataError, match=r"'exit'.*id 2"):  # dead, but when?
        build(subjects | {"d": [0, 1]}, LOG, origin="entry", terminal="d", study_end="2021-01-01")


def test_all_that_follows_the_study_end_is_counted():
    subjects = {"id": [1, 2, 3], "entry": [0, 0, 5], "exit": [5, 8, 9], "dead": 1}
    log = {"id": [1, 2, 3], "time": [5, 6, 7]}
    records = {"id": [2, 2], "time": [0, 7]}
    options = {"changes": records | {"x": 1}, "visits": records | {"z": 1}}
    data = build(subjects, log, entry="entry", terminal="dead", study_end=5, **options)
    assert spans(data) == [(1, 0, 5, [5], True), (2, 0, 5, [], False)]
    assert data.dropped == {
        "subjects who enter at or after study_end": 1,
        "events of dropped subjects": 1,
        **{f"{noun} after study_end": 1 for noun in ("deaths", "events", "changes", "visits")},
    }


def test_a_number_for_the_study_end_is_on_the_scale_of_the_exit():
    subjects = {"id": [1, 2], "entry": [2001, 2004]}
    data = build(subjects, NONE, origin="entry", exit=None, study_end=2010)
    assert [span[2] for span in spans(data)] == [9, 6]
    with pytest.warns(rx.DataWarning, match="exit=None"):
        assert spans(build(subjects, NONE, origin="entry", study_end=2010)) == spans(data)


def test_death_ends_follow_up():
    subjects = {"id": [1, 2, 3, 4], "exit": [9, 9, None, 9], "died": [4, 12, 6, None]}
    data = build(subjects, {"id": [1], "time": [4]}, death="died")
    assert spans(data) == [
        (1, 0, 4, [4], True),
        (2, 0, 9, [], False),
        (3, 0, 6, [], True),
        (4, 0, 9, [], False),
    ]
    assert data.dropped == {"deaths after exit": 1}
    assert "died" not in data.to_frame()
    with pytest.raises(rx.DataError, match=r"1 after death \(id 1\)"):
        build(subjects, {"id": [1], "time": [5]}, death="died")
    for message, died in {
        "dies before entry.*id 1": [-1, 2, 2, 2],
        r"zero length \('died'.*id 1": [0, 2, 2, 2],
        "Pass it as terminal=": [0, 1, 1, 0],
        "asks when": [False, True, True, False],
    }.items():
        with pytest.raises(rx.DataError, match=message):
            build(subjects | {"died": died}, NONE, death="died")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"death": "exit", "terminal": "exit"}, "not both"),
        ({"exit": None}, "needs study_end"),
        *(({"study_end": end}, "study_end must be") for end in ("exit", np.nan, True, [1])),
        ({"study_end": "03/04/2020"}, "ambiguous"),
        ({"study_end": -1}, "no rows left.*study_end"),
    ],
)
def test_options_that_cannot_be_met(options, message):
    with pytest.raises(ValueError, match=message):
        build({"id": [1], "exit": [3]}, NONE, **options)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_periods_deaths_and_the_study_end_match_a_day_by_day_expansion(seed):
    rng = np.random.default_rng(seed)
    n, end = 5, rng.integers(8, 20)
    subjects = pd.DataFrame({"id": range(n), "x": -1.0, "entry": rng.integers(0, 4, n)})
    subjects["died"] = np.where(rng.random(n) < 0.5, rng.integers(4, 22, n), np.nan)
    subjects = subjects.assign(a=rng.integers(5, 25, n), b=rng.integers(5, 25, n))
    borders = np.cumsum(rng.integers([0, 1] * 3, [3, 7] * 3, (n, 6)), axis=1)
    periods = pd.DataFrame(borders.reshape(-1, 2), columns=["entry", "exit"])
    periods = periods.assign(id=np.repeat(range(n), 3)).sample(frac=0.85, random_state=seed)
    events = pd.DataFrame({"id": rng.integers(0, n, 30), "time": rng.integers(0, 22, 30)})
    changes = events[:10].assign(time=rng.integers(0, 20, 10)).drop_duplicates().sort_values("time")
    changes["x"], events["type"] = rng.integers(2, size=len(changes)), rng.choice(["a", "b"], 30)
    days, dead = [], set()
    for s in subjects.to_dict("records"):
        own = periods[periods.id == s["id"]]
        covered = {day for a, b in zip(own.entry, own.exit, strict=True) for day in range(a, b)}
        steps = changes[changes.id == s["id"]].to_numpy()
        for kind in "ab":
            times = events.time[(events.id == s["id"]) & (events.type == kind)].tolist()
            for day in covered & set(range(s["entry"], int(np.nanmin([s[kind], s["died"], end])))):
                x = [-1, *steps[steps[:, 1] <= day, 2]][-1]
                days.append((s["id"], kind, day, day + 1, times.count(day + 1), x))
                dead |= {s["id"]} if day + 1 == s["died"] else set()
    days = pd.DataFrame(days, columns=["id", "type", "start", "stop", "event", "x"])
    options = {"exit": {"a": "a", "b": "b"}, "event_type": "type", "changes": changes}
    options |= {"outside": "drop", "zero_length": "drop", "periods": periods, "study_end": end}
    data = build(subjects, events, entry="entry", death="died", **options)
    found = contents(study_of(data).spells(["x"]))
    assert [s[:6] for s in found] == [s[:6] for s in naive_spells(days, ["x"], True)]
    assert {s[0] for s in found if s[6]} == dead
    assert data.n_events + sum(n for why, n in data.dropped.items() if "events" in why) == 30


def test_periods_from_the_first_entry():
    periods = {
        "id": [2, 1, 1, 1],
        "entry": ["2019-01-31", "2019-03-02", "2019-01-01", "2019-01-21"],
        "exit": [None, "2019-04-01", "2019-01-21", "2019-01-31"],
    }
    subjects = {"id": [2, 1], "dead": [0, 1]}
    options = {"periods": periods, "origin": "entry", "terminal": "dead"}
    assert spans(build(subjects, LOG, study_end="2020-01-31", **options)) == [
        (1, 0, 30, [10], False),
        (1, 60, 90, [], True),
        (2, 0, 365, [1, 336], False),
    ]
    with pytest.raises(rx.DataError, match=r"periods table.*id 2.*study_end"):
        build(subjects, LOG, **options)
    periods["exit"][0] = "9999-12-31"
    with pytest.warns(rx.DataWarning, match=r"9999-12-31.*id 2.*study_end"):
        build(subjects, LOG, **options)
    with pytest.raises(rx.DataError, match=r"no time in any of the periods: id 3"):
        build({"id": [1, 2, 3], "dead": 0}, LOG, **options)


def test_periods_begin_no_earlier_than_an_index_date():
    periods = {"id": 1, "entry": [0, 10, 30], "exit": [5, 20, 40]}
    data = build({"id": [1], "index": [12]}, NONE, periods=periods, origin="index")
    assert [span[1:3] for span in spans(data)] == [(0, 8), (18, 28)]
    assert data.dropped == {"periods before entry": 1, "parts of periods before entry": 1}


def test_holes_between_periods():
    periods = {"id": 1, "from": [0, 0.5], "to": [0.3, 1]}
    options = {"periods": periods, "entry": "from", "exit": "to"}
    log = {"id": 1, "time": [0.1 + 0.2, 0.4, 0.5, 0.6]}
    with pytest.raises(rx.DataError, match=r"2 between periods \(id 1\).*outside="):
        build({"id": [1]}, log, **options)
    visits = {"id": [1], "time": [0.4], "z": [1]}
    data = build({"id": [1]}, log, outside="drop", visits=visits, **options)
    assert spans(data) == [(1, 0, 0.3, [0.3], None), (1, 0.5, 1, [0.6], None)]
    assert (data.dropped, study_of(data).visits.time.tolist()) == (
        {"events between periods": 2},
        [0.4],
    )
    stay = build({"id": [1]}, {"id": 1, "time": 0.25}, washout=0.5, **options)
    assert [span[1:3] for span in spans(stay)] == [(0, 0.25), (0.75, 1)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0, 3]}, "overlaps.*id 1"),
        ({"exit": [None, 9]}, "overlaps.*id 1"),
        ({"exit": [4, 5]}, "ends before it starts: id 1"),
        ({"exit": [4, 6]}, "zero length: id 1.*zero_length"),
        ({"entry": [0, None]}, "'entry' of the periods table is missing.*id 1"),
        ({"id": [1, 7]}, "not in the subjects table.*id 7"),
    ],
)
def test_bad_periods(change, message):
    periods = {"id": 1, "entry": [0, 6], "exit": [4, 9]} | change
    with pytest.raises(rx.DataError, match=message):
        build({"id": [1]}, NONE, periods=periods, study_end=20)


def test_periods_of_whole_calendar_years():
    periods = {"id": 1, "entry": ["2019-01-01", "2020-01-01"], "exit": ["2019-12-31", "2020-12-31"]}
    with pytest.warns(rx.DataWarning, match=r"day after.*id 1"):
        build({"id": [1]}, NONE, periods=periods, origin="entry")


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("years", 365.25)])
def test_numbers_beside_dates_count_from_the_origin(unit, days):
    subjects = {"id": [1, 2], "entry": ["2019-01-01", "2019-01-21"], "exit": "2020-01-02"}

    def read(subjects, log):
        tables = {"changes": log | {"x": [1, 2, 3]}, "visits": log | {"z": 1}}
        data = build(subjects, log, origin="entry", unit=unit, **tables)
        return data.to_frame().fillna(0).to_dict("list"), study_of(data).visits.time.tolist()

    numbers = np.array([10, 11, 346])
    expected = read(subjects, LOG)
    assert expected[1] == (numbers / days).tolist()
    assert read(subjects, LOG | {"time": numbers / days}) == expected
    assert read(subjects, LOG | {"time": pd.to_timedelta(numbers, "D")}) == expected
    assert read(subjects | {"exit": np.array([366, 346]) / days}, LOG) == expected


def test_numbers_beside_dates_that_are_on_another_scale():
    subjects, log = open_ended("2021-01-01") | {"born": "1950-01-01"}, LOG | {"time": [10, 31, 366]}
    with pytest.raises(rx.DataError, match="unit="):
        build(subjects, log, origin="entry")
    with pytest.warns(rx.DataWarning, match="3 of its 3 rows outside"):
        build(subjects, log, entry="entry", origin="born", unit="days", outside="drop")
    with pytest.warns(rx.DataWarning, match="serial dates"):
        build(subjects | {"exit": 22281}, LOG, origin="entry", unit="days")


def test_an_entry_column_that_is_not_named():
    with pytest.warns(rx.DataWarning, match='entry="entry"'):
        build({"id": [1], "entry": [2], "exit": [3]}, NONE)
    build({"id": [1], "entry": [0], "exit": [3]}, NONE)


def test_an_event_at_noon_on_the_date_of_death():
    subjects = open_ended("2021-01-01") | {"died": ["2019-01-11", None]}
    log = pd.DataFrame({"id": [1, 2], "time": pd.to_datetime(["2019-01-11 12:00"] * 2)})
    options = {"origin": "entry", "death": "died", "outside": "drop"}
    with pytest.warns(rx.DataWarning, match=r"1 event of the last day.*id 1.*floor"):
        assert build(subjects, log, **options).n_events == 1
    assert build(subjects, log.assign(time=log.time.dt.floor("D")), **options).n_events == 2
    assert build(subjects, log[1:], **options).n_events == 1


def test_deaths_coded_another_way():
    with pytest.warns(rx.DataWarning, match="If 0 means alive"):
        build({"id": [1, 2, 3], "exit": 9, "d": [0, 5, 0]}, NONE, death="d", zero_length="drop")
    with pytest.raises(rx.DataError, match="go in death="):
        subjects = open_ended("2021-01-01") | {"d": pd.to_datetime(["2021-01-01", None])}
        build(subjects, NONE, origin="entry", terminal="d")


def test_dates_packed_into_digits():
    with pytest.warns(rx.DataWarning, match='"%Y%m"'):
        build({"id": [1, 2, 3], "exit": [202003, 202012, 202101]}, NONE, origin=201901)
    with pytest.raises(rx.DataError, match=r"'20210101'.*to_datetime"):
        build(open_ended("20210101"), NONE, origin="entry")
