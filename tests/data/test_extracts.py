"""Tables as databases and SAS deliver them: lazy, indexed, keyed twice, in bytes, or doubled."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import recurx as rx
from recurx._data.event_data import study_of

pytestmark = pytest.mark.filterwarnings("error::recurx.DataWarning")
intervals, events = rx.EventData.from_intervals, rx.EventData.from_events
ROWS = rx.simulate.registry(120, seed=0)
TABLES = {
    "subjects": pd.DataFrame({"id": [12, 11, 21], "sex": ["é", "m", "m"], "dead": ["y", "n", "n"]}),
    "events": pd.DataFrame({"id": [11, 21, 11], "time": [2, 3, 7], "type": ["a", "b", "b"]}),
    "periods": pd.DataFrame({"id": [11, 11, 12, 21], "entry": [0, 5, 0, 1], "exit": [3, 9, 4, 6]}),
    "changes": pd.DataFrame({"id": [21], "time": [4], "sex": ["f"]}),
    "visits": pd.DataFrame({"id": [12, 11], "time": [1, 2], "z": [1.0, 2.0]}),
}


def registry(convert=lambda table: table, **options):
    options = {"event_type": "type", "terminal": "dead", "terminal_value": "y"} | options
    return events(**{role: convert(table) for role, table in TABLES.items()}, **options)


def rows_of(data, without=()):
    return data.to_frame().drop(columns=list(without)).to_dict("list")


def params(frame, formula, **options):
    return rx.proportional_rates(intervals(frame, **options), formula).params.to_numpy()


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: pl.from_pandas(f).lazy(),
        lambda f: pytest.importorskip("duckdb").from_arrow(pa.Table.from_pandas(f)),
        lambda f: f.set_index("id"),
        lambda f: f.set_index("id", drop=False),
        lambda f: f.set_index([name for name in ("time", "start", "id") if name in f]),
        lambda f: f.rename_axis("row").set_index("id", append=True),
    ],
    ids=["polars", "duckdb", "index", "index and column", "with the time", "second level"],
)
def test_lazy_and_indexed_tables(convert):
    data = registry(convert)
    assert rows_of(data) == rows_of(registry())
    assert list(study_of(data).visits.columns) == ["z"]
    assert rows_of(intervals(convert(ROWS))) == rows_of(intervals(ROWS))


def two_keys(frame):
    parts = {"site": (frame.id // 10).map("s{:02}".format), "no": frame.id % 10}
    return frame.drop(columns="id").assign(**parts)


@pytest.mark.parametrize("index", [[], ["no"], ["site", "no"]])
def test_ids_of_two_columns(index):
    def convert(frame):
        return two_keys(frame).set_index(index) if index else two_keys(frame)

    data = registry(convert, id=["site", "no"])
    assert data.ids.tolist() == [("s01", 1), ("s01", 2), ("s02", 1)]
    assert rows_of(data) == two_keys(registry().to_frame()).to_dict("list")
    fit = rx.proportional_rates(intervals(convert(ROWS), id=["site", "no"]), "x1", cluster="site")
    plain = intervals(ROWS.assign(site=ROWS.id // 10), id=["id"])
    assert fit.bse["x1"] == pytest.approx(
        rx.proportional_rates(plain, "x1", cluster="site").bse["x1"]
    )


def test_faults_in_ids_of_two_columns():
    subjects, id = {"site": ["a", "b"], "no": [1, 2], "exit": 5}, ["site", "no"]
    log = {"site": ["a", "b"], "no": [1.0, None], "time": 1}
    assert events(subjects, log, id=id, missing="drop").to_frame().event.tolist() == [1, 0, 0]
    for message, no in {"positions 1": [1, None], r"id \('b', 1\)": 1, "are text": "1"}.items():
        with pytest.raises(rx.DataError, match=message):
            events(subjects, log | {"no": no}, id=id)


@pytest.mark.parametrize(
    "model",
    [rx.proportional_rates, rx.additive_rates, rx.frailty_rates, rx.joint_dynamic],
)
def test_models_take_ids_of_two_columns(model):
    fit = model(intervals(two_keys(ROWS), id=["site", "no"]), "x1")
    np.testing.assert_allclose(fit.bse, model(intervals(ROWS), "x1").bse)


def test_dask_takes_indexed_ids_and_ids_of_two_columns():
    dd = pytest.importorskip("dask.dataframe")
    expected = rx.proportional_rates(intervals(ROWS), "x1").bse
    for frame, id in [(ROWS.set_index("id"), "id"), (two_keys(ROWS), ["site", "no"])]:
        data = intervals(dd.from_pandas(frame, npartitions=2), id=id)
        np.testing.assert_allclose(rx.proportional_rates(data, "x1").bse, expected)


BYTES = {
    "object": lambda values: pd.Series(values, dtype=object),
    "numpy": np.array,
    "arrow": pa.array,
    "arrow in pandas": lambda values: pd.Series(values, dtype=pd.ArrowDtype(pa.binary())),
    "polars": pl.Series,
    "categorical": pd.Categorical,
    "mixed": lambda values: [values[0].decode(), *values[1:]],
}


@pytest.mark.parametrize("spell", BYTES.values(), ids=BYTES)
def test_bytes_are_text(spell):
    def text(frame):
        dated = [name for name in ("time", "entry", "exit") if name in frame]
        frame = frame.assign(**{k: (frame[k] + 1).map("2020-01-{:02}".format) for k in dated})
        return frame.assign(id=frame.id.map("p{} ".format))

    def in_bytes(frame):
        frame = text(frame)
        encoded = {k: spell([v.encode() for v in frame[k]]) for k in frame if k != "z"}
        return frame.to_dict("list") | encoded

    expected = registry(text, origin="2020-01-01")
    data = registry(in_bytes, origin="2020-01-01", terminal_value=b"y")
    assert rows_of(data) == rows_of(expected)
    assert rows_of(data.select(b"a")) == rows_of(expected.select("a"))
    dose = spell([f"{x:.1f}".replace(".", ",").encode() for x in ROWS.x2])
    with pytest.raises(rx.DataError, match=r"'dose'.*decimal="):
        params(ROWS.to_dict("list") | {"dose": dose}, "dose")


def test_bytes_in_newdata_blanks_and_other_encodings():
    arm = np.where(ROWS.id % 2, "é", "b")
    fit = rx.proportional_rates(intervals(ROWS.assign(arm=arm)), "arm")
    expected = fit.predict({"arm": ["é"]}, [100]).estimate
    np.testing.assert_array_equal(fit.predict({"arm": ["é".encode()]}, [100]).estimate, expected)
    with pytest.warns(rx.DataWarning, match=r"Latin-1.*'é'"):
        np.testing.assert_array_equal(fit.predict({"arm": [b"\xe9"]}, [100]).estimate, expected)
    with pytest.raises(rx.DataError, match="'arm' is missing"):
        params(ROWS.assign(arm=np.where(ROWS.id % 2, b" ", b"b")), "arm")


def test_binary_keys_stay_apart():
    subjects = {"id": [b" \0a", b"\0a ", b"abc"], "exit": 2}
    data = events(subjects, {"id": [b"abc"], "time": 2})
    assert dict(data.to_frame()[["id", "event"]].to_numpy()) == {b" \0a": 0, b"\0a ": 0, b"abc": 1}


@pytest.mark.parametrize("levels", [["0", "1-2", "3"], ["1", "2", "3"], ["0.5", "1.0", "2.5"]])
def test_a_declared_categorical_is_a_factor(levels):
    text = np.array(levels)[ROWS.id % 3]
    expected = params(ROWS.assign(score=ROWS.id % 3), "C(score)")
    polars = pl.from_pandas(ROWS.assign(score=text))
    for frame in (
        ROWS.assign(score=pd.Categorical(text))[::-1],
        polars.cast({"score": pl.Enum(levels)}),
        polars.cast({"score": pl.Categorical}),
    ):
        np.testing.assert_allclose(params(frame, "score"), expected)
    with pytest.raises(rx.DataError, match=r"C\(score\)"):
        params(polars, "score")


def monthly(n, mean, seed=0):
    """Subjects, and one row for each event of a year, dated by its month."""
    count = np.random.default_rng(seed).poisson(mean, 12 * n)
    who, month = np.divmod(np.repeat(np.arange(12 * n), count), 12)
    return {"id": range(n), "exit": 12}, pd.DataFrame({"id": who, "time": month + 1})


@pytest.mark.parametrize("mean", [0.1, 2, 30])
def test_an_events_table_loaded_more_than_once(mean):
    subjects, log = monthly(100, mean)
    for copies, word in [(2, "twice"), (3, "3 times")]:
        repeated = pd.concat([log] * copies, ignore_index=True)
        with pytest.warns(rx.DataWarning, match=word):
            assert events(subjects, repeated.reset_index()).n_events == copies * len(log)
    if mean < 1:
        with pytest.warns(rx.DataWarning, match="twice"):
            events(subjects, pd.concat([log, log.sample(frac=0.95, random_state=0)]))


def test_events_that_truly_share_a_time_get_no_warning():
    for seed in range(60):
        subjects, log = monthly(1 + seed % 4, [0.5, 2, 30][seed % 3], seed)
        assert events(subjects, log).n_events == len(log)
    subjects, log = monthly(100, 0.1)
    both = pd.concat([log.assign(eye=side) for side in "LR"])
    assert events(subjects, both).n_events == 2 * len(log)
    assert events(subjects, both, event_type="eye").n_events == 2 * len(log)
    costs = both.drop(columns="eye").assign(cost=np.arange(len(both)))
    assert events(subjects, costs, increment="cost").n_events == 2 * len(log)


def test_a_status_or_a_count_in_the_events_table():
    subjects, log = {"id": [1], "exit": 9}, {"id": 1, "time": [2, 9]}
    with pytest.warns(rx.DataWarning, match="'Status' is 0 in some"):
        events(subjects, log | {"Status": [1, 0]})
    with pytest.warns(rx.DataWarning, match="increment='count'"):
        events(subjects, log | {"count": [1, 3]})
    assert events(subjects, log | {"count": [1, 3]}, increment="count").n_events == 2
    assert events(subjects, log | {"event": [0, 1]}, event_type="event").n_events == 2
    assert events(subjects, log | {"event": 1, "count": 1}).n_events == 2


def test_a_duckdb_enum_keeps_its_order():
    query = "select 1 as id, 0 as start, 1 as stop, 1 as event, 'low'::enum('low', 'high') as dose"
    data = intervals(pytest.importorskip("duckdb").sql(query))
    assert data.to_frame().dose.cat.categories.tolist() == ["low", "high"]
