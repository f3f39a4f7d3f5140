import numpy as np
import pandas as pd
import pytest
from model_table import assert_same, cohort

import recurx as rx

BASE = cohort()


def only(ids):
    return BASE.each(lambda table: table[table.id.isin(ids)])


@pytest.mark.parametrize("options", [{}, {"washout": 1, "in_episode": "drop"}])
@pytest.mark.parametrize("condition", ["m == 1 or x > 0.3", "`site` >= 'b' and id not in [4, 5]"])
def test_it_equals_building_from_those_subjects(condition, options):
    ids = BASE.subjects.query(condition).id
    expected = only(ids).data(**options)
    for which in (condition, ids, set(ids)):
        found = BASE.data(**options).where(which)
        pd.testing.assert_frame_equal(
            found.to_frame(), expected.to_frame(), check_categorical=False
        )
    for fit in (
        lambda data: rx.additive_rates(data, "site + m + v", bandwidth=6.0),
        lambda data: rx.survival_function(data),
    ):
        assert_same(fit(found), fit(expected))


def test_dates_and_ids_of_several_columns():
    tables = rx.simulate.extract(60, seed=0)
    data = rx.EventData.from_events(**tables, entry="entry", origin="entry", event_type="cause")
    condition = "entry >= '2015-01-01' and not c0"
    assert list(data.where(condition).ids) == sorted(tables["subjects"].query(condition).id)
    pairs = rx.EventData.from_intervals(BASE.rows(), id=["site", "id"])
    assert list(pairs.where([("b", 1), ("a", 3)]).ids) == [("a", 3), ("b", 1)]


def test_missing_values():
    data = BASE.assign(site=BASE.subjects.site.mask(BASE.subjects.id < 3)).data()
    with pytest.raises(rx.DataError, match=r"'site' is missing at entry for ids 0, 1, 2\."):
        data.where("site != 'a'")
    kept = data.where("site != 'a'", missing="drop")
    assert (kept.n_subjects, kept.dropped) == (24, {"subjects with missing values": 3})
    assert list(data.where("site.isna()").ids) == [0, 1, 2]


@pytest.mark.parametrize(
    ("which", "message"),
    [
        ("sight == 'a'", "no column 'sight'"),
        ("x > 99", "No subject meets"),
        ("v > 0", "only at visits"),
        ("x + 1", "not true or false"),
        ("1 == 1", "not true or false"),
        ("arm = 1", "cannot be read"),
        ("site > 1", "cannot be evaluated"),
        ([1, 777], "lack 1 id of the list: 777"),
        (["1"], "lack 1 id"),
        ([], "No subject"),
        (np.ones(40, bool), "not True and False"),
    ],
)
def test_refusals(which, message):
    with pytest.raises(rx.DataError, match=message):
        BASE.data().where(which)


def test_choosing_by_the_outcome_warns():
    with pytest.warns(rx.DataWarning, match="not known at entry"):
        BASE.data().where("not died")
