"""`from_events` on Dask tables gives what it gives in memory, with each of its options."""

import warnings

import numpy as np
import pandas as pd
import pytest

import recurx as rx

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

build = rx.EventData.from_events
DATED = {"entry": "entry", "origin": "entry", "event_type": "cause"}
DAY = pd.Timedelta(days=1)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture
def tables():
    tables = rx.simulate.extract(90, n_hospitals=12, seed=0)
    used = ["id", "entry", "exit", "died", "age", "sex", "hospital", "drug"]
    return tables | {"subjects": tables["subjects"][used]}


def lazy(tables, n=3):
    return {role: dd.from_pandas(each, n, sort=False) for role, each in tables.items()}


def same_fit(data, eager, formula="drug + sex + age", **options):
    found, expected = (rx.proportional_rates(each, formula, **options) for each in (data, eager))
    pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-9)
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params(), rtol=1e-9, atol=1e-14)
    assert (found.nobs, found.n_events) == (expected.nobs, expected.n_events)
    assert found.dropped == expected.dropped
    assert data.event_types == eager.event_types and data.columns == eager.columns


def compare(tables, n=3, fit=None, **options):
    same_fit(build(**lazy(tables, n), **options), build(**tables, **options), **fit or {})


def test_deaths_the_end_of_the_study_and_age(tables):
    subjects = tables["subjects"]
    subjects["death"] = subjects["exit"].where(subjects["died"])
    subjects["born"] = subjects["entry"] - 365 * DAY * subjects["age"]
    subjects["exit"] = subjects["exit"].mask(subjects.index % 2 == 0)
    options = {"origin": "born", "unit": "years", "death": "death", "study_end": "2018-06-30"}
    compare(tables, fit={"formula": "drug + sex"}, **DATED | options)


def test_periods_increments_and_episodes(tables):
    subjects, events = tables["subjects"], tables["events"]
    first = subjects[["id", "entry"]].assign(exit=subjects["entry"] + 300 * DAY)
    second = subjects[["id", "exit"]].assign(entry=subjects["entry"] + 400 * DAY)
    tables["periods"] = pd.concat([first, second[second["entry"] < second["exit"]]])
    events["cost"], events["left"] = events.index % 3 + 1, events["time"] + 40 * DAY
    episodes = {"episode_end": "left", "washout": 20 * DAY, "in_episode": "drop"}
    compare(tables, **DATED, **episodes, increment="cost", outside="drop")


def test_an_exit_for_each_type(tables):
    tables["subjects"]["early"] = tables["subjects"]["entry"] + 200 * DAY
    compare(tables, **DATED, exit={"lung": "early", "heart": "exit"}, outside="drop")


def test_what_is_dropped_is_counted_and_so_is_a_type(tables):
    subjects, events = tables["subjects"], tables["events"]
    subjects.loc[:5, "entry"], subjects.loc[6:8, "exit"] = pd.NaT, subjects.loc[6:8, "entry"]
    events.loc[:2, "id"], events.loc[3:5, "time"], events.loc[3, "cause"] = None, pd.NaT, "kidney"
    options = dict.fromkeys(("missing", "outside", "zero_length"), "drop")
    data, eager = (build(**each, **DATED, **options) for each in (lazy(tables), tables))
    assert len(eager.dropped) > 3 and "kidney" not in eager.event_types
    assert (data.n_subjects, data.n_events) == (eager.n_subjects, eager.n_events)
    assert data.dropped == eager.dropped
    same_fit(data.select("lung"), eager.select("lung"))


def test_partitions_without_subjects_events_or_a_type(tables):
    few = tables["subjects"]["id"][:7]
    tables = {role: each[each["id"].isin(few)] for role, each in tables.items()}
    tables["subjects"] = tables["subjects"].assign(entry=0, exit=4015)
    given = tables | lazy({"events": tables["events"]}, 9)
    options = DATED | {"origin": "2010-01-01", "unit": "days"}
    same_fit(build(**given, **options), build(**tables, **options), "age")


def test_ids_of_several_columns_and_kinds_meet(tables):
    for role, kind in {"subjects": int, "events": float, "changes": "Int32"}.items():
        number = tables[role]["id"].str[1:].astype(int)
        tables[role] = tables[role].assign(id=(number // 2).astype(kind))
        tables[role]["part"] = np.where(number % 2, "a", "b " if role == "events" else "b")
    tables["subjects"] = tables["subjects"].set_index("id")
    compare(tables, fit={"cluster": "hospital"}, **DATED, id=["part", "id"])


def test_persisted_data_are_read_once_and_warn_once(tables):
    reads = []
    source = lazy(tables | {"events": tables["events"].assign(count=2)})
    source["changes"] = source["changes"].map_partitions(
        lambda rows: reads.append(1) or rows, meta=tables["changes"][:0]
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        data, eager = build(**source, **DATED).persist(cluster="hospital"), build(**tables, **DATED)
        reads.clear()
        same_fit(data, eager, cluster="hospital")
        same_fit(data.select("lung"), eager.select("lung"), "age")
    assert not reads and data.n_events == eager.n_events and "persisted" in repr(data)
    assert ["increment='count'" in str(each.message) for each in said] == [True]


def test_faults_are_named(tables):
    subjects, events = tables["subjects"], tables["events"]
    twice = pd.concat([subjects, subjects[:1].assign(hospital="other")])
    with pytest.raises(rx.DataError, match=f"repeats id '?{subjects['id'][0]}"):
        build(**lazy(tables | {"subjects": twice}), **DATED).persist(cluster="hospital")
    with pytest.raises(rx.DataError, match="nobody"):
        build(**lazy(tables | {"events": events.assign(id="nobody")}), **DATED).persist()
    with pytest.raises(rx.DataError, match="no column 'day'"):
        build(**lazy(tables), **DATED, time="day")
    data = build(**lazy(tables | {"visits": events[["id", "time"]].assign(lab=1.0)}), **DATED)
    with pytest.raises(ValueError, match="'lab', which is known only at visits, is not supported"):
        rx.proportional_rates(data, "lab")
    with pytest.raises(ValueError, match=r"cluster='drug'.* is not supported"):
        rx.proportional_rates(data, "age", cluster="drug")
