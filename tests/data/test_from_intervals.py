import datetime
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data.twins import contents, naive_spells, random_rows
from hypothesis import given
from hypothesis import strategies as st

import recurx as rx
from recurx._core.threads import parallel
from recurx._data.event_data import study_of

build = rx.EventData.from_intervals


@pytest.fixture
def rows():
    return pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 3, 3],
            "start": [0.0, 2, 7, 5, 0, 1],
            "stop": [2.0, 5, 9, 8, 1, 4],
            "event": [1, 0, 1, 0, 1, 1],
            "x": [0.5, 0.5, 0.5, 1.5, 2, 3],
            "site": ["b", "b", "b", "a", "c", "c"],
        }
    )


def read(frame, columns=("x", "site"), **options):
    return contents(study_of(build(frame, **options)).spells(columns))


def test_back_to_back_rows_merge_but_gaps_and_changes_do_not(rows):
    assert read(rows, ["x"]) == [
        (1, None, 0, 5, (0.5,), [(2, 1, 1)], None),
        (1, None, 7, 9, (0.5,), [(9, 1, 1)], None),
        (2, None, 5, 8, (1.5,), [], None),
        (3, None, 0, 1, (2,), [(1, 1, 1)], None),
        (3, None, 1, 4, (3,), [(4, 1, 1)], None),
    ]
    assert read(rows, [])[-1] == (3, None, 0, 4, (), [(1, 1, 1), (4, 1, 1)], None)


@given(st.integers(0, 10**6), st.booleans())
def test_spells_match_the_twin_however_rows_are_split_and_ordered(seed, typed):
    frame = random_rows(seed, n_types=2 if typed else 1)
    options = {"event_type": "type"} if typed else {}
    middle = (frame.start + frame.stop) / 2
    halves = pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)])
    expected = naive_spells(frame, ["x", "site"], typed)
    assert read(frame, **options) == expected
    assert read(halves.sample(frac=1, random_state=seed), **options) == expected


@pytest.mark.parametrize("n_threads", [1, 3])
def test_many_chunks_and_a_subject_with_70000_events(n_threads):
    counts = np.r_[70_000, np.random.default_rng(0).integers(1, 90, 2000)]
    ids = np.repeat(np.arange(len(counts)) * 10**9, counts)
    start = np.concatenate([np.arange(count) for count in counts])
    frame = pd.DataFrame(
        {"id": ids, "start": start, "stop": start + 1, "event": 1, "x": start // 7}
    )
    with parallel(n_threads):
        spells = study_of(build(frame.sample(frac=1, random_state=0), n_threads=n_threads)).spells(
            ["x"]
        )
    np.testing.assert_array_equal(spells.start, start[start % 7 == 0])
    np.testing.assert_array_equal(spells.event_time, start + 1)
    np.testing.assert_array_equal(spells.event_spell, np.cumsum(start % 7 == 0) - 1)
    np.testing.assert_array_equal(spells.ids[spells.subject[spells.event_spell]], ids)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda f: pl.from_pandas(f).with_columns(pl.col("site").cast(pl.Categorical)),
        lambda f: pl.from_pandas(f).with_columns(pl.col("site").cast(pl.Enum(["a", "b", "c"]))),
        lambda f: pa.concat_tables([pa.Table.from_pandas(part) for part in (f[:2], f[2:])]),
        lambda f: f.to_dict("list"),
        lambda f: {name: np.repeat(f[name].to_numpy(), 2)[::2] for name in f},
        lambda f: {name: pa.array(f[name]) for name in f},
        lambda f: {name: pl.Series(f[name]) for name in f},
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"id": "category", "site": "category", "event": "category"}),
        lambda f: f.astype({"id": float, "x": "float32", "start": "float32", "event": bool}),
        lambda f: f.astype({"id": "uint8", "stop": "int16", "x": pd.SparseDtype(float)}),
        lambda f: {name: f[name].to_numpy(None if name == "site" else ">f8") for name in f},
        lambda f: f.loc[f.index.repeat(2)].iloc[::2],
    ],
)
def test_frames_and_dtypes_agree(rows, convert):
    data = build(convert(rows))
    assert contents(study_of(data).spells(["x", "site"])) == read(rows)
    assert contents(study_of(pickle.loads(pickle.dumps(data))).spells(["x", "site"])) == read(rows)


@pytest.mark.parametrize(
    "ids",
    [
        np.array([1, 2, 3]) + 2**60,
        np.array([1, 2, 3], np.uint64) + np.uint64(2**63),
        np.array([2**70 + 1, 2**70 + 2, 2**70 + 3], object),
        np.array(["a", "b", "é"]),
        np.array([-(2**63), 0, 2**63 - 1]),
        np.array([0.5, 1.5, 2.5]),
    ],
)
def test_any_ids(rows, ids):
    found = read(rows.assign(id=ids[rows.id - 1])[::-1])
    assert found == [(ids[spell[0] - 1], *spell[1:]) for spell in read(rows)]


def test_stray_spaces_do_not_split_a_subject(rows):
    assert list(build(rows.assign(id=["a", "a ", " a", "b", "c", "c"])).ids) == ["a", "b", "c"]


def test_large_ids_survive_a_null_in_polars(rows):
    frame = pl.from_pandas(rows).with_columns(id=pl.Series([2**60 + 1] * 3 + [None] + [2**60] * 2))
    assert list(build(frame, missing="drop").ids) == [2**60, 2**60 + 1]


def test_tolerance_is_a_few_rounding_errors():
    def spans(start, stop):
        found = read({"id": 1, "start": start, "stop": stop, "event": 0}, [])
        return [spell[2:4] for spell in found]

    assert spans([0, 0.1 + 0.2], [0.3, 1]) == spans([0, 0.3], [0.1 + 0.2, 1]) == [(0, 1)]
    assert spans([1e-10, 3e-10], [2e-10, 4e-10]) == [(1e-10, 2e-10), (3e-10, 4e-10)]
    assert len(spans([1.7e9, 1.7e9 + 2], [1.7e9 + 1, 1.7e9 + 3])) == 2
    with pytest.raises(rx.DataError, match="zero length"):
        spans([0.3], [0.1 + 0.2])


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("stop", 3, 4, r"1 interval ends before it starts \('stop' < 'start'\): id 2\."),
        ("stop", 4, 0, r"zero length.*1 event: id 3.*zero_length=\"drop\""),
        ("start", 1, 1, "overlaps.*'start'.*id 1"),
        ("start", 3, np.nan, "'start'.*missing.*id 2.*missing=\"drop\""),
        ("stop", 3, np.inf, "'stop'.*infinite.*id 2"),
        ("id", 3, None, "'id'.*missing.*positions 3"),
        ("id", 3, 1e17, "floats too large"),
        ("event", 3, None, "'event'.*missing.*id 2"),
        ("event", 3, 2, "'event' holds the codes 0, 1, 2.*event_value="),
        ("stop", 3, "8,0", "'stop' holds text.*'8,0'.*decimal="),
        ("x", 3, np.nan, "'x' is missing.*1 row: id 2.*missing=\"drop\""),
        ("x", 3, -np.inf, "'x' is missing or infinite"),
        ("site", 3, None, "'site' is missing.*id 2"),
        ("site", 3, " ", "'site' is missing.*id 2"),
    ],
)
def test_bad_cells_are_named(rows, column, row, value, message):
    frame = rows.to_dict("list")
    frame[column][row] = value
    with pytest.raises(rx.DataError, match=message):
        read(frame)


def test_bad_frames_are_named(rows):
    cases = {
        r"repeats.*id 2": pd.concat([rows, rows[3:4]]),
        "no rows": rows[:0],
        "no column 'stop'.*Did you mean 'Stop '": rows.rename(columns={"stop": "Stop "}),
        "2 columns named 'x'": pd.concat([rows, rows.x], axis=1),
        "separator": pd.DataFrame({"id;start;stop;event": ["1;0;1;0"]}),
        "differ in length": {"id": [1, 2], "start": [0]},
    }
    for message, frame in cases.items():
        with pytest.raises(rx.DataError, match=message):
            read(frame)
    with pytest.raises(TypeError, match=r"DuckDB relation.*got str"):
        build("rows.csv")
    with pytest.raises(rx.DataError, match="Did you mean 'site'"):
        read(rows, ["sites"])


def test_status_codes(rows):
    expected = read(rows)
    assert read(rows.assign(event=rows.event + 1), event_value=2) == expected
    assert read(rows.assign(event=[1, 0, 3, 2, 1, 3]), event_value=[1, 3]) == expected
    words = rows.assign(event=rows.event.map({0: "No", 1: "Yes"}))
    assert read(words, event_value="Yes") == expected
    with pytest.raises(rx.DataError, match=r"'No', 'Yes'.*event_value"):
        build(words)
    with pytest.raises(rx.DataError, match="case or spaces"):
        build(words, event_value="yes")
    with pytest.warns(rx.DataWarning, match="not among the codes"):
        build(rows, event_value="1")


def test_deaths(rows):
    options = {"event_value": 1, "terminal": "event", "terminal_value": 2}
    spells = study_of(build(rows.assign(event=[1, 0, 1, 2, 1, 2]), **options)).spells(["x"])
    assert spells.terminal.tolist() == [False, False, True, False, True]
    with pytest.raises(rx.DataError, match="after the subject's death: id 1"):
        build(rows.assign(event=[1, 2, 1, 0, 1, 1]), **options)


def test_zero_length_rows_are_dropped_or_merged():
    frame = {"id": [1, 1, 1, 2], "start": [2, 0, 2, 0], "stop": [2, 2, 2, 0], "event": [1, 1, 0, 0]}
    frame |= {"dead": [0, 0, 1, 0], "cost": [5, 7, None, None]}
    options = {"terminal": "dead", "increment": "cost"}
    assert read(frame, [], zero_length="merge", **options) == [
        (1, None, 0, 2, (), [(2, 12, 2)], True)
    ]
    assert build(frame, zero_length="drop", **options).dropped == {
        "zero-length rows": 3,
        "events in zero-length rows": 1,
        "deaths in zero-length rows": 1,
        "subjects without follow-up": 1,
    }
    with pytest.raises(rx.DataError, match=r"cannot be merged.*id 2"):
        build(frame | {"event": [1, 1, 0, 1]}, zero_length="merge")


def test_dropping_counts_rows_events_and_subjects(rows):
    gapped = rows.assign(x=[np.nan, np.nan, np.nan, 1.5, 2, 3], stop=[2, 5, 9, 8, 1, np.nan])
    data = build(gapped, missing="drop")
    spells = study_of(data).spells(["x", "id"], missing="drop")
    assert contents(spells) == read(rows[3:5], ["x", "id"])
    assert data.dropped == {"rows with missing values": 1, "events with missing values": 1}
    assert spells.dropped == {
        "rows with missing values": 4,
        "events with missing values": 3,
        "subjects with missing values": 1,
    }


def test_select_keeps_subjects_and_deaths():
    frame = {"id": [1, 1, 2], "type": ["b", "a", "b"], "start": 0, "stop": [4, 4, 3], "event": 1}
    data = build(frame | {"dead": [1, 0, 0]}, event_type="type", terminal="dead")
    only = data.select("a")
    assert (data.event_types, only.event_types, list(only.ids)) == (("a", "b"), ("a",), [1, 2])
    spells = study_of(only).spells(["type"])
    assert list(spells.ids) == [1]
    assert contents(spells) == [(1, "a", 0, 4, ("a",), [(4, 1, 1)], True)]
    with pytest.raises(rx.DataError, match="types are 'a', 'b'"):
        data.select("c")


def test_dates(rows):
    day = pd.Timestamp("2020-03-25")
    dated = rows.assign(**{k: day + pd.to_timedelta(7 * rows[k], "D") for k in ("start", "stop")})
    for origin in ("2020-03-25", datetime.date(2020, 3, 25), np.datetime64("2020-03-25"), "day"):
        assert read(dated.assign(day=day), origin=origin, unit="weeks") == read(rows)


@pytest.mark.parametrize("as_dict", [False, True])
def test_later_edits_reach_neither_data_nor_spells(rows, as_dict):
    def edit(frame):
        for name in ("start", "x"):
            if as_dict:
                frame[name][2] = -1
            else:
                frame.loc[4, name] = -1

    frames = [rows[2:].copy(), rows[2:].copy()]
    if as_dict:
        frames = [{name: frame[name].to_numpy(copy=True) for name in frame} for frame in frames]
    data, spells = build(frames[0]), study_of(build(frames[1])).spells(["x"])
    gc.collect()
    for frame in frames:
        edit(frame)
    assert contents(study_of(data).spells(["x"])) == contents(spells) == read(rows[2:], ["x"])


def test_the_frame_is_left_alone_and_threads_agree(rows):
    rows.loc[1, "start"] = np.nextafter(2, 3)
    before = rows.copy()
    data = build(rows)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: contents(study_of(data).spells(["x", "site"])), range(8)))
    assert found == [read(before)] * 8
    pd.testing.assert_frame_equal(rows, before)


def test_to_frame_and_printing(rows):
    data = build(rows[::-1])
    pd.testing.assert_frame_equal(data.to_frame().astype({"site": rows.site.dtype}), rows)
    assert "from 0 to 9; 14 in all" in repr(data)
    renamed = build(rows.rename(columns={"start": "from", "x": "start"}), start="from")
    assert list(renamed.to_frame()) == ["id", "start", "stop", "event", "start_", "site"]
    html = build(rows.assign(t="<b>"), event_type="t")._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


@pytest.mark.parametrize("start", ["start", None])
def test_rows_with_one_time_are_sent_to_from_events(start):
    rows = {"id": [1, 1, 2], "time": [3, 5, 4], "status": [1, 0, 0]}
    with pytest.raises(rx.DataError, match=r"no column .* one time only, give from_events"):
        rx.EventData.from_intervals(rows, start=start, stop="time", event="status")
