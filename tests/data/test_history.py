import numpy as np
import pandas as pd
import pytest
from data.twins import contents, random_rows
from hypothesis import given
from hypothesis import strategies as st

import recurx as rx
from recurx._data.event_data import study_of
from recurx._data.groups import group_codes
from recurx._data.history import split_at_events


def naive_history(spells, up_to):
    out, process = [], None
    for subject, kind, start, stop, values, events, dies in contents(spells):
        if (subject, kind) != process:
            process, count, last = (subject, kind), 0, start
        opened, held = (min(count, up_to), last), []
        for event in events:
            held, cut = [*held, event], count < up_to and event[0] < stop
            count, last = count + event[2], event[0]
            if cut:
                out.append(((subject, kind, start, last, values, held, dies and False), *opened))
                start, opened, held = last, (min(count, up_to), last), []
        out.append(((subject, kind, start, stop, values, held, dies), *opened))
    return out


@given(st.integers(0, 10**6), st.sampled_from([None, 0, 1, 3]))
def test_splitting_matches_the_twin(seed, up_to):
    rows = random_rows(seed, n_types=2)
    rows["dead"] = rows.stop == rows.groupby("id").stop.transform("max")
    twice = rows[rows.event == 1][::3]
    rows = pd.concat([rows, twice.assign(start=twice.stop)])
    options = {"event_type": "type", "terminal": "dead", "zero_length": "merge"}
    spells = study_of(rx.EventData.from_intervals(rows, **options)).spells(["site"])
    history = split_at_events(spells, up_to=up_to)
    found = zip(contents(history.spells), history.prior_events, history.last_event, strict=True)
    assert list(found) == naive_history(spells, np.inf if up_to is None else up_to)


@given(st.integers(0, 10**6))
def test_group_codes_match_a_groupby(seed):
    rng = np.random.default_rng(seed)
    columns = [
        rng.choice(np.array([-128, 5, 127], np.int8), 30),
        pd.Categorical(rng.choice(["hi", "lo"], 30), categories=["lo", "unused", "hi"]),
        rng.choice([0.5, 2.0], 30),
        rng.choice([-(2**62), 2**62], 30),
        rng.random(30) < 0.5,
    ]
    for chosen in [*([column] for column in columns), columns[:2], columns]:
        frame = pd.DataFrame(dict(enumerate(chosen)))
        groups = frame.groupby(list(frame), observed=True)
        codes, labels = group_codes(chosen)
        assert codes.tolist() == groups.ngroup().tolist()
        assert labels.tolist() == groups.size().index.tolist()


@given(st.integers(0, 10**6), st.sampled_from([None, 1, 3]))
def test_the_past_includes_the_rows_that_were_dropped(seed, up_to):
    rows = random_rows(seed, n_types=2)
    lab = np.where(np.random.default_rng(seed).random(len(rows)) < 0.4, np.nan, 1.0)
    lab[0] = 1.0
    data = rx.EventData.from_intervals(rows.assign(lab=lab), event_type="type")
    kept = study_of(data).spells(["lab"], missing="drop")
    history = split_at_events(kept, up_to=up_to, whole=study_of(data).spells([]))
    spells = history.spells
    for j, start in enumerate(spells.start):
        own = rows[rows.id == spells.ids[spells.subject[j]]]
        own = own[own.type == spells.event_types[spells.event_type[j]]]
        past = own.stop[(own.event == 1) & (own.stop <= start)]
        assert history.prior_events[j] == min(len(past), up_to or np.inf)
        assert history.last_event[j] == max([own.start.min(), *past])


@pytest.mark.parametrize("timescale", ["total", "gap"])
def test_dropping_rows_is_giving_them_no_weight(timescale):
    rows = rx.simulate.registry(300, seed=0)
    seen = np.random.default_rng(0).random(len(rows)) < 0.6
    data = rx.EventData.from_intervals(rows.assign(lab=rows.x2.where(seen), w=1.0 * seen))
    options = {"event_strata": 2, "timescale": timescale}
    dropped = rx.proportional_rates(data, "x1 + lab", missing="drop", **options)
    weighted = rx.proportional_rates(data, "x1 + x2", weights="w", **options)
    np.testing.assert_allclose(dropped.params, weighted.params, rtol=1e-7)
    np.testing.assert_allclose(dropped.bse, weighted.bse, rtol=1e-7)


def test_a_gap_whose_start_was_dropped_is_not_measured_from_a_later_time():
    rows = rx.simulate.registry(100, seed=0)
    data = rx.EventData.from_intervals(rows.assign(lab=rows.x1.where(rows.start > 0)))
    with pytest.raises(rx.DataError, match="start of a gap"):
        rx.gap_time_aft(data, "lab", missing="drop")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (rx.proportional_rates, {"event_strata": 2}),
        (rx.proportional_rates, {"timescale": "gap"}),
        (rx.proportional_hazards, {"outcome": [1, 2]}),
        (rx.gap_time_aft, {}),
        (rx.joint_dynamic, {}),
    ],
)
def test_events_lost_in_building_are_missed_in_the_past(model, options):
    rows = rx.simulate.registry(100, seed=0)
    subjects = rows.groupby("id", as_index=False).agg(exit=("stop", "max"), x1=("x1", "first"))
    events = rows.loc[rows.event == 1, ["id", "stop"]]
    events.iloc[0, 1] = np.nan
    data = rx.EventData.from_events(subjects, events, time="stop", missing="drop")
    with pytest.warns(rx.DataWarning, match="undercounted: events with missing values"):
        assert "undercounted" in str(model(data, "x1", **options))
    assert "undercounted" not in str(rx.proportional_rates(data, "x1"))
