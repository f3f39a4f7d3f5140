import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data.twins import contents, naive_spells
from hypothesis import given
from hypothesis import strategies as st

import recurx as rx
from recurx._data.event_data import study_of

build = rx.EventData.from_events


@pytest.fixture
def subjects():
    return pd.DataFrame({"id": [3, 1, 2], "entry": [0, 0, 5], "exit": [4, 9, 8], "x": [1.0, 2, 3]})


@pytest.fixture
def events():
    return pd.DataFrame({"id": [1, 3, 1, 1], "time": [9, 1, 2, 2], "cost": [1.0, 2, 3, 4]})


def read(subjects, events, columns=("x",), **options):
    return contents(
        study_of(build(subjects, events, **{"entry": "entry"} | options)).spells(columns)
    )


def test_ties_increments_and_death_on_the_day_of_an_event(subjects, events):
    assert read(subjects.assign(dead=[0, 1, 0]), events, increment="cost", terminal="dead") == [
        (1, None, 0, 9, (2,), [(2, 7, 2), (9, 1, 1)], True),
        (2, None, 5, 8, (3,), [], False),
        (3, None, 0, 4, (1,), [(1, 2, 1)], False),
    ]
    data = build(subjects, events)
    assert (data.n_subjects, data.n_events) == (3, 4)
    assert contents(study_of(data).spells([]))[0][5] == [(2, 2, 2), (9, 1, 1)]
    assert data.to_frame().increment.tolist() == [2, 1, 0, 1, 0]


@given(st.integers(0, 10**6))
def test_changes_and_types_match_a_day_by_day_expansion(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    subjects = pd.DataFrame({"id": rng.permutation(n), "entry": rng.integers(0, 3, n), "x": -1.0})
    subjects = subjects.assign(site="w", a=rng.integers(3, 9, n), b=rng.integers(3, 9, n))

    def records(size):
        return pd.DataFrame({"id": rng.integers(0, n, size), "time": rng.integers(-1, 10, size)})

    events = records(20).assign(type=rng.choice(["a", "b"], 20))
    changes = records(rng.integers(12)).drop_duplicates()
    changes["x"] = rng.choice([0, 1, np.nan], len(changes))
    changes["site"] = rng.choice(np.array(["u", "v", None]), len(changes))
    days = []
    for s in subjects.to_dict("records"):
        own = changes[changes.id == s["id"]].sort_values("time")
        for kind in "ab":
            times = events.time[(events.id == s["id"]) & (events.type == kind)].tolist()
            for day in range(s["entry"], s[kind]):
                now = {k: [s[k], *own[k][own.time <= day].dropna()][-1] for k in ("x", "site")}
                span = {"start": day, "stop": day + 1, "event": times.count(day + 1)}
                days.append({"id": s["id"], "type": kind} | span | now)
    expected = naive_spells(pd.DataFrame(days), ["x", "site"], True)
    options = {"exit": {"a": "a", "b": "b"}, "event_type": "type", "outside": "drop"}
    data = build(subjects, events, entry="entry", changes=changes, **options)
    data = pickle.loads(pickle.dumps(data))
    assert contents(study_of(data).spells(["x", "site"])) == expected
    assert contents(study_of(data.select("b")).spells(["x", "site"])) == [
        e for e in expected if e[1] == "b"
    ]
    assert data.n_events + sum(data.dropped.values()) == len(events)
    again = rx.EventData.from_intervals(data.to_frame(), event_type="type")
    assert [e[:5] for e in contents(study_of(again).spells(["x", "site"]))] == [
        e[:5] for e in expected
    ]


def test_changes_without_a_starting_value_and_at_exit(subjects, events):
    changes = {"id": [1, 1, 1, 2, 3], "time": [0, 9, 9, 6, -1], "w": [1, 2, None, 3, 4]}
    data = build(subjects, events, entry="entry", changes=changes | {"v": [0, None, 1, 0, 0]})
    with pytest.raises(rx.DataError, match="'w' is missing or infinite in 1 row: id 2"):
        study_of(data).spells(["w"])
    assert study_of(data).spells(["w"], missing="drop").start.tolist() == [0, 6, 0]
    assert study_of(data).changes.time.tolist() == [0, 9, 6, -1]
    assert [column[1] for column in study_of(data).changes.columns.values()] == [2, 1]
    with pytest.raises(rx.DataError, match=r"repeat the id and time.*id 1"):
        build(subjects, events, changes=changes | {"v": 0})


def test_rounding_errors_make_no_slivers_and_lose_no_events():
    subjects = {"id": [1, 2], "entry": 0, "exit": [0.3, 1], "x": 0}
    events = {"id": [1, 1, 2], "time": [0.1 + 0.2, 0.3, 0.1 + 0.2]}
    found = read(subjects, events, changes={"id": [1, 2], "time": [0.7 - 0.4, 0.3], "x": 1})
    assert [spell[2:6] for spell in found] == [
        (0, 0.3, (0,), [(0.3, 2, 2)]),
        (0, 0.1 + 0.2, (0,), [(0.1 + 0.2, 1, 1)]),
        (0.1 + 0.2, 1, (1,), []),
    ]


def test_events_outside_follow_up(subjects):
    events = {"id": [2, 2, 3, 1], "time": [5, 1, 6, 1]}
    message = r"3 events.*1 before entry \(id 2\); 1 at entry \(id 2\); 1 after exit \(id 3\).*drop"
    with pytest.raises(rx.DataError, match=message):
        read(subjects, events)
    data = build(subjects, events, entry="entry", outside="drop")
    assert data.dropped == {"events before entry": 1, "events at entry": 1, "events after exit": 1}
    assert "events at entry: 1" in repr(data)


def test_refusals(subjects, events):
    cases = {
        "not in the subjects table.*id 7": (subjects, events.assign(id=[1, 7, 1, 1])),
        "text in one table": (subjects, events.astype({"id": str})),
        "repeats id 1": (subjects.assign(id=[3, 1, 1]), events),
        "before entry.*id 2": (subjects.assign(exit=[4, 9, 4]), events),
        "zero length.*id 2": (subjects.assign(exit=[4, 9, 5]), events),
        "'exit' of the subjects.*id 1": (subjects.assign(exit=[4, None, 8]), events),
        "'id' of the events.*positions 1": (subjects, events.assign(id=[1, None, 1, 1])),
        "negative increment: id 3": (subjects, events.assign(cost=[1, -1, 1, 1])),
        "no rows": (subjects[:0], events[:0]),
    }
    for message, tables in cases.items():
        with pytest.raises(rx.DataError, match=message):
            read(*tables, increment="cost")
    with pytest.raises(rx.DataError, match="in the events table"):
        read(subjects, events, ["cost"])
    with pytest.raises(rx.DataError, match="no column for: 'b'"):
        read(subjects, events.assign(type="b"), event_type="type", exit={"a": "exit"})
    many = {"id": np.arange(40_000), "exit": 1, "time": 1}
    with pytest.raises(rx.DataError, match="the limit is 1,073,741,824"):
        build(many, many | {"code": many["id"]}, event_type="code")


def test_dropped_subjects_take_their_events_along(subjects, events):
    subjects["exit"] = [np.nan, 9, 5]
    events.loc[0, "time"] = np.nan
    data = build(subjects, events, entry="entry", missing="drop", zero_length="drop")
    assert contents(study_of(data).spells(["x"])) == [(1, None, 0, 9, (2,), [(2, 2, 2)], None)]
    assert data.dropped == {
        "subjects with missing values": 1,
        "subjects without follow-up": 1,
        "events with missing values": 1,
        "events of dropped subjects": 1,
    }


def test_no_events(subjects):
    data = build(subjects, pd.DataFrame(columns=["id", "time"]))
    assert (data.n_events, len(study_of(data).spells(["x"]).start), len(data.to_frame())) == (
        0,
        3,
        3,
    )


def test_ids_match_across_dtypes(subjects, events):
    expected = read(subjects, events)
    assert read(subjects, events.astype({"id": float})) == expected
    for rename in (lambda i: i + 2**60, lambda i: f"p{i}"):
        tables = [frame.assign(id=frame.id.map(rename)) for frame in (subjects, events)]
        for last in (tables[1], tables[1].astype({"id": "category"}), pl.from_pandas(tables[1])):
            assert read(tables[0], last) == [(rename(e[0]), *e[1:]) for e in expected]


SPELLINGS = [
    lambda d: d,
    lambda d: d.dt.date,
    lambda d: d.dt.as_unit("s"),
    lambda d: d.astype(object),
    lambda d: d.astype("date32[pyarrow]"),
    lambda d: d.dt.strftime("%Y-%m-%d"),
    lambda d: d.dt.strftime(" %Y/%m/%d "),
    lambda d: d.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    lambda d: d.dt.tz_localize("Europe/Berlin"),
    lambda d: d.dt.tz_localize("Europe/Berlin").astype(str),
    lambda d: d.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
]


def dated(frame, spell):
    """Summer time begins on the fourth day."""
    first = pd.Timestamp("2020-03-25")
    names = [name for name in ("entry", "exit", "time") if name in frame]
    return frame.assign(**{k: spell(first + pd.to_timedelta(frame[k], "D")) for k in names})


@pytest.mark.parametrize("spell", SPELLINGS)
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_dates_agree_however_written(subjects, events, spell, convert):
    found = convert(dated(events, spell))
    for people in (convert(dated(subjects, spell)), dated(subjects, SPELLINGS[0])):
        assert read(people, found, origin="2020-03-25") == read(subjects, events)


def test_time_scales(subjects, events):
    people, found = dated(subjects, SPELLINGS[0]), dated(events, SPELLINGS[0])
    assert read(people, found, origin="entry")[1][2:4] == (0, 3)
    age = read(people.assign(born="1920-03-25"), found, origin="born", unit="years")
    assert age[0][2:4] == (100, pytest.approx(100 + 9 / 365.25))
    months = read(people, found, origin="entry", unit="months")
    assert months[0][3] == pytest.approx(9 * 12 / 365.25)
    spans = [dated(f, lambda d: d - pd.Timestamp("2020-03-25")) for f in (subjects, events)]
    assert read(*spans) == read(subjects, events)
    with pytest.raises(rx.DataError, match="origin="):
        read(people, found)
    with pytest.raises(rx.DataError, match="'time' holds numbers"):
        read(people, events, origin="entry")


def test_times_of_day_in_different_zones_are_instants():
    subjects = {"id": [1], "entry": ["2020-03-28T12:00+01:00"], "exit": ["2020-03-30T14:00+02:00"]}
    events = {"id": [1], "time": [pd.Timestamp("2020-03-29 07:00", tz="America/New_York")]}
    assert read(subjects, events, [], origin="entry")[0][3:6] == (49 / 24, (), [(1, 1, 1)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2020", "'03/04/2020'.*ambiguous"),
        ("3.4.20", "ambiguous"),
        ("2020-02-30", "'2020-02-30'"),
        ("unknown", "'unknown'"),
        ("", "missing.*id 1"),
    ],
)
def test_unreadable_dates(subjects, text, message):
    events = {"id": [1, 1], "time": ["2020-03-27", text]}
    with pytest.raises(rx.DataError, match=f"'time'.*{message}"):
        read(dated(subjects, SPELLINGS[0]), events, origin="entry")


def test_a_spreadsheet_with_empty_rows(subjects, events):
    saved = pd.read_csv(io.StringIO(subjects.to_csv(index=False) + ",,,\n,,,\n"))
    with pytest.raises(rx.DataError, match=r"'id'.*2 rows"):
        read(saved, events)
    assert read(saved, events, missing="drop") == read(subjects, events)


def test_visits_take_in_values_at_events(subjects, events):
    visits = {"id": [2, 1, 1, 3], "time": [1, 12, 2, 1], "z": [1, 2, None, 4], "u": [5, 6, 7, 8]}
    data = build(subjects, events.assign(z=[9, None, 3, 3]), entry="entry", visits=visits)
    found = study_of(data).visits
    assert (found.subject.tolist(), found.time.tolist()) == ([0, 0, 0, 1, 2], [2, 9, 12, 1, 1])
    assert found.at_event.tolist() == [True, True, False, False, True]
    assert found.columns["z"].tolist() == [3, 9, 2, 1, 4]
    np.testing.assert_array_equal(found.columns["u"], [7, np.nan, 6, 5, 8])
    assert "z" in data.columns
    with pytest.raises(rx.DataError, match="only at visits"):
        study_of(data).spells(["z"])
    with pytest.raises(rx.DataError, match=r"two values.*id 3"):
        build(subjects, events.assign(z=3), visits=visits)
    for message, change in {
        "repeat.*id 1": {"time": [1, 2, 2, 1]},
        "not in the subjects table.*id 4": {"id": [4, 1, 1, 3]},
        "infinite.*id 2": {"u": [np.inf, 1, 1, 1]},
    }.items():
        with pytest.raises(rx.DataError, match=message):
            build(subjects, events, visits=visits | change)
    with pytest.warns(rx.DataWarning, match="Only the visits"):
        build(subjects, events, visits=visits | {"x": 1})


@pytest.mark.parametrize("prefix", ["", "patient number ", "é", "x" * 70])
@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
def test_many_text_ids_are_sorted_and_matched(prefix, dtype):
    numbers = np.random.default_rng(0).permutation(10_500)
    ids = pd.Series([f"{prefix}{number}" for number in numbers], dtype=dtype)
    subjects, events = (
        {"id": ids, "exit": numbers + 1},
        {"id": ids[::-1], "time": numbers[::-1] + 1},
    )
    spells = study_of(build(subjects, events)).spells([])
    assert spells.ids.tolist() == sorted(ids)
    assert [f"{prefix}{time - 1:.0f}" for time in spells.event_time] == sorted(ids)


def test_text_ids_are_never_matched_by_accident():
    def table(*ids):
        return {"id": np.array(ids, object), "exit": 1, "time": 1}

    assert build(table("ab", "ac "), table("ac", " ac")).to_frame().event.tolist() == [0, 1]
    assert build(table("ac", "ab"), table("ab")).to_frame().event.tolist() == [1, 0]
    for stranger in ("ac", "ab" + "c" * 20, "c"):
        with pytest.raises(rx.DataError, match="not in the subjects table"):
            build(table("ab", "b"), table("b", stranger))
