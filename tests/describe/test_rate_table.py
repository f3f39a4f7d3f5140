import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose

import recurx as rx

build = rx.EventData.from_intervals


@pytest.mark.parametrize("whole_days", [False, True])
def test_cells_are_those_of_counting_rows(whole_days):
    rows = messy_cohort(1, 60, whole_days=whole_days, types=2).assign(high=lambda f: f.z > 0)
    data = build(rows, event_type="kind")
    table = rx.rate_table(data, ["arm", "high"], breaks=[0, 4, 8], per=100)
    assert len(table) == 2 * 2 * 2 * 3
    for cell in table.itertuples():
        own = rows[(rows.kind == cell.kind) & (rows.arm == cell.arm) & (rows.high == cell.high)]
        time = (own.stop.clip(upper=cell.stop) - own.start.clip(lower=cell.start)).clip(lower=0)
        events = own.event[own.stop.between(cell.start, cell.stop, "right")].sum()
        assert (cell.subjects, cell.events) == (own.id[time > 0].nunique(), events)
        assert_allclose([cell.person_time, cell.rate], [time.sum(), 100 * events / time.sum()])


def test_intervals_match_finite_differences():
    def table(rows):
        data = build(rows, increment="size")
        return rx.rate_table(data, "arm", breaks=[6], weights="w", cluster="family")

    rows = messy_cohort(2)
    moves = weight_derivatives(lambda f: np.log(table(f).rate), rows, "family")
    found = table(rows)
    assert_allclose(np.log(found.upper / found.rate), 1.959964 * np.hypot.reduce(moves), 1e-6)
    assert_allclose(found.lower * found.upper, found.rate**2)


def test_no_events_no_time_and_one_subject():
    rows = {"id": [1, 2, 3], "start": 0, "stop": [2, 3, 9], "event": [0, 0, 1], "g": [0, 0, 1]}
    data = build(pd.DataFrame(rows).assign(w=3.0, none=0.0))
    with pytest.warns(rx.DataWarning, match="one cluster"):
        table = rx.rate_table(data, "g", breaks=[5], weights="w")
    assert_allclose(table.iloc[0, -4:], [15, 0, 0, -np.log(0.025) / 5])
    assert_allclose(table.iloc[1, -6:], [0, 0, 0, np.nan, np.nan, np.nan])
    assert_allclose(table.iloc[3, -3:], [0.25, np.nan, np.nan])
    with pytest.raises(rx.DataError, match="band without time at risk"):
        rx.rate_table(data, breaks=[5, 10, 20])
    with pytest.raises(rx.DataError, match="'none' is zero"):
        rx.rate_table(data, weights="none")
    with pytest.raises(ValueError, match="increase"):
        rx.rate_table(data, breaks=[5, 4])
    with pytest.raises(ValueError, match="per must be"):
        rx.rate_table(data, per=0)


def test_person_time_in_a_named_unit():
    rows = messy_cohort(1, 60, whole_days=True)
    data = build(rows, unit="days")
    days = rx.rate_table(data, "arm", per=36525, breaks=[4])
    days[["start", "stop"]] /= 365.25
    years = rx.rate_table(data, "arm", per=100, breaks=[4 / 365.25], unit="years")
    assert (days.attrs["unit"], years.attrs["unit"]) == ("days", "years")
    assert_allclose(years.pop("person_years"), days.pop("person_time") / 365.25)
    pd.testing.assert_frame_equal(years, days)
    with pytest.raises(rx.DataError, match="build them with unit="):
        rx.rate_table(build(rows), unit="years")
    with pytest.raises(ValueError, match="unit must be one of"):
        rx.rate_table(data, unit="decades")
