"""Slips that are easy to make between an extract and a cohort, and what recurx says to each."""

import warnings

import pandas as pd
import pytest

import recurx as rx

PEOPLE = pd.DataFrame({"id": [1, 2, 3, 4], "exit": [9, 7, 8, 6], "age": [50, 60, 70, 80]})
EVENTS = pd.DataFrame({"id": [1, 2, 3, 4], "time": [2, 3, 4, 5], "code": list("abab")})
ONSETS = {"id": [1, 2], "time": [1, 4], "ill": [1, 1]}


def test_a_default_column_that_is_absent_names_its_option():
    people = PEOPLE.rename(columns={"exit": "futime", "age": "weight"})
    with pytest.raises(rx.DataError, match=r"are 'id', 'futime', 'weight'\. Name yours with exit="):
        rx.EventData.from_events(people, EVENTS)
    with pytest.raises(rx.DataError, match=r"'time', 'code'\.$"):
        rx.EventData.from_events(PEOPLE, EVENTS, event_type="event")


def test_a_change_without_a_starting_value_asks_for_one():
    data = rx.EventData.from_events(PEOPLE.assign(bmi=[1, 2, 3, None]), EVENTS, changes=ONSETS)
    with pytest.raises(rx.DataError, match=r"0 before a diagnosis.*Otherwise pass missing="):
        rx.proportional_rates(data, "ill")
    with pytest.raises(rx.DataError, match=r"id 4\. Pass missing="):
        rx.proportional_rates(data, "bmi")


def test_selecting_several_types_says_how_to_pool_them():
    data = rx.EventData.from_events(PEOPLE, EVENTS, event_type="code")
    with pytest.raises(rx.DataError, match="To count several as one"):
        data.select(["a", "b"])


def test_an_origin_before_the_index_date_needs_an_entry():
    people = PEOPLE.assign(born=-PEOPLE.age, begins=0)
    with pytest.warns(rx.DataWarning, match="at risk from the origin, 'born'"):
        rx.EventData.from_events(people, EVENTS, origin="born")
    with warnings.catch_warnings(action="error"):
        rx.EventData.from_events(people, EVENTS, origin="born", entry="begins")
        rx.EventData.from_events(people, EVENTS, origin="born", entry="born")
        rx.EventData.from_events(people, EVENTS, origin="begins")


@pytest.mark.parametrize("event_type", [None, "code"])
def test_curves_say_when_subjects_change_group(event_type):
    people = PEOPLE.assign(ill=0, old=PEOPLE.age > 60)
    data = rx.EventData.from_events(people, EVENTS, changes=ONSETS, event_type=event_type)
    assert "change group" in str(rx.mean_function(data, by="ill"))
    assert "change group" not in str(rx.mean_function(data, by="old"))


def test_the_zero_of_a_sas_transport_file():
    rows = {"id": [1, 2], "start": [0, 0], "stop": [1, 2], "event": [1, 5.397605346934028e-79]}
    with pytest.raises(rx.DataError, match="read_sas"):
        rx.EventData.from_intervals(rows)


@pytest.fixture(scope="module")
def arms():
    rows = rx.simulate.registry(200, n_strata=3, seed=0)
    rows = rows.assign(arm=rows["site"].rank(method="dense").map({1: "a", 2: "b", 3: "c"}))
    return rx.EventData.from_intervals(rows.assign(male=rows["x1"].map({0: "no", 1: "yes"})))


def test_a_contrast_takes_the_name_of_a_factor(arms):
    fit = rx.proportional_rates(arms, "arm + male + x2")
    ratios = fit.summary().table["rate ratio"]
    assert fit.contrast("arm")["estimate"].to_dict() == pytest.approx(ratios.iloc[:2].to_dict())
    assert fit.contrast({"men": "male"}).loc["men", "estimate"] == pytest.approx(ratios.iloc[2])
    assert fit.contrast("x2").index.tolist() == [0]
    with pytest.raises(ValueError, match="exactly one combination"):
        fit.contrast({"arms": "arm"})


def test_a_wrong_guess_at_a_column_still_lists_them(arms):
    with pytest.raises(rx.DataError, match=r"Did you mean 'start'\? The columns are .*'arm'"):
        rx.rate_table(arms, by="trt")


def test_a_message_names_groups_in_words(arms):
    with pytest.raises(rx.DataError, match="in arm = 'a' with x1 = 0"):
        rx.mean_function(arms, by=["arm", "x1"]).compare(1e5)


def test_calibration_prints_counts_as_counts(arms):
    first_row = repr(rx.proportional_rates(arms, "x2").calibration(365, groups=2)).splitlines()[-2]
    assert [cell.isdigit() for cell in first_row.split()[1:5]] == [True, False, True, False]


def test_absolute_rates_print_their_unit():
    data = rx.EventData.from_events(PEOPLE, EVENTS, unit="months")
    assert "rate differences (per month)" in str(rx.additive_rates(data, "age"))
    assert "log rate (per month)" in str(rx.count_regression(data))
    assert "per month" not in str(rx.proportional_rates(data, "age"))


def test_a_small_statistic_prints_without_an_exponent(arms):
    fit = rx.proportional_rates(arms, "x2", init=[1e-5], max_iter=0)
    assert str(fit).split("x2")[1].split()[2] == f"{fit.tvalues.iloc[0]:.4f}"
