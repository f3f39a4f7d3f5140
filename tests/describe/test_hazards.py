import numpy as np
import pandas as pd
import pytest
from model_table import assert_same, cohort
from numpy.testing import assert_allclose

import recurx as rx

BASE = cohort(3, 80)
TYPED = BASE._replace(events=BASE.events.assign(kind=np.where(BASE.events.index % 3, "p", "q")))


def by_hand(base, k, death):
    """One event a subject: the k-th, or death, whichever of those asked for comes first."""
    people, events = base.subjects.set_index("id"), base.events.sort_values("time")
    kth = events[events.groupby("id").cumcount() + 1 == k].set_index("id").time
    times = pd.concat([kth, people.exit[people.died & death]]).groupby(level=0).min()
    people["exit"] = times.reindex(people.index).fillna(people.exit)
    ended = times.rename("time").reset_index()
    return rx.EventData.from_events(people.reset_index(), ended, changes=base.changes)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("outcome", "k", "death"),
    [("terminal", 0, True), ("first", 1, False), ("first_or_terminal", 1, True), ([2], 2, False)],
)
def test_an_outcome_is_the_rates_model_on_rows_made_by_hand(outcome, k, death, ties):
    options = {"ties": ties, "strata": "site"}
    expected = rx.proportional_rates(by_hand(BASE, k, death), "x + m", **options)
    for data in [BASE.data(), TYPED.data(event_type="kind")][: 1 + isinstance(outcome, str)]:
        found = rx.proportional_hazards(data, "x + m", outcome=outcome, **options)
        assert_same(found, expected)
        assert found.llf == pytest.approx(expected.llf)
        assert ("overstates" in str(found)) == (not death)


def test_each_type_and_number_has_its_own_coefficient():
    data = TYPED.data(event_type="kind")
    fit = rx.proportional_hazards(data, "x", outcome=[1, 2], by_type=True)
    alone = [
        rx.proportional_hazards(data.select(kind), "x", outcome=[k]).params["x"]
        for kind in "pq"
        for k in (1, 2)
    ]
    assert_allclose(fit.params, alone, 1e-6)
    with pytest.raises(rx.DataError, match="by_type needs several"):
        rx.proportional_hazards(data, "x", by_type=True)


def test_two_events_on_one_day_are_the_first_and_the_second():
    events = {"id": [1, 1, 1, 2], "time": [2, 2, 5, 3]}
    data = rx.EventData.from_events({"id": [1, 2], "exit": [9, 9]}, events)
    table = rx.rate_table(data, outcome=[1, 2, 3])
    assert table[["events", "person_time"]].to_numpy().tolist() == [[2, 5], [1, 11], [1, 14]]


def test_a_subject_in_an_episode_is_at_risk_of_death():
    paused = BASE.data(washout=4, in_episode="drop")
    assert_same(rx.proportional_hazards(paused, "x"), rx.proportional_hazards(BASE.data(), "x"))


def test_an_event_in_a_row_with_a_missing_value_is_still_the_first():
    rows = {"id": [1, 1, 2, 3], "start": [0, 2, 0, 0], "stop": [2, 5, 4, 6], "event": 1}
    data = rx.EventData.from_intervals(pd.DataFrame(rows).assign(g=[np.nan, 0, 0, 0]))
    table = rx.rate_table(data, "g", outcome="first", missing="drop")
    assert (table.events[0], table.person_time[0]) == (2, 10)


def test_predicted_survival():
    fit, new = rx.proportional_hazards(BASE.data(), "x"), {"x": [0.0, 1.0]}
    hazard, alive = fit.predict(new, [0, 20]), fit.predict_survival(new, [0, 20])
    assert_allclose(alive[["estimate", "lower"]], np.exp(-hazard[["estimate", "upper"]]))
    assert_allclose(alive.se, alive.estimate * hazard.se)


def test_refusals():
    with pytest.raises(rx.DataError, match="record none"):
        rx.proportional_hazards(BASE.data(terminal=None), "x")
    for outcome in ("death", [], [0], [1, 1], [1.5], 2):
        with pytest.raises(ValueError, match="outcome"):
            rx.proportional_hazards(BASE.data(), "x", outcome=outcome)
    rows = TYPED.data(event_type="kind").to_frame().assign(own=lambda f: f.kind == "p")
    data = rx.EventData.from_intervals(rows, event_type="kind")
    with pytest.raises(rx.DataError, match="'own' differs between"):
        rx.proportional_hazards(data, "own", outcome="first")
    short = rx.EventData.from_intervals(rows[rows.own | (rows.stop < 9)], event_type="kind")
    with pytest.warns(rx.DataWarning, match="not followed over the same time"):
        rx.proportional_hazards(short, "x", outcome="first")
