import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import recurx as rx

ROWS = rx.simulate.registry(120, seed=0)[["id", "start", "stop", "event", "x1"]]
MODELS = [rx.proportional_rates, rx.additive_rates, rx.frailty_rates, rx.joint_dynamic]


@pytest.mark.parametrize("model", MODELS)
def test_the_stop_under_any_name_is_no_covariate(model):
    data = rx.EventData.from_intervals(ROWS.rename(columns={"stop": "t1"}), stop="t1")
    with pytest.warns(rx.DataWarning, match="'t1'.*time_varying") as caught:
        fit = model(data, "x1 + x1:log(t1)")
    assert sum("time_varying" in str(each.message) for each in caught) == 1
    assert "time_varying" in str(fit)


@pytest.mark.parametrize("model", [rx.proportional_rates, rx.marginal_means, rx.gap_time_aft])
@pytest.mark.parametrize("column", ["left", "died"])
def test_nor_is_the_exit_or_the_death(model, column):
    subjects = ROWS.groupby("id", as_index=False).agg(left=("stop", "max"))
    subjects["died"] = subjects.id % 3 == 0
    log = ROWS[ROWS.event == 1].rename(columns={"stop": "time"})[["id", "time"]]
    data = rx.EventData.from_events(subjects, log, exit="left", terminal="died")
    with pytest.warns(rx.DataWarning, match=f"'{column}'.*time_varying"):
        assert "time_varying" in str(model(data, column))


def cut(rows, times):
    pieces = []
    for row in rows.itertuples():
        ends = [row.start, *times[(times > row.start) & (times < row.stop)], row.stop]
        for a, b in pairwise(ends):
            pieces.append((row.id, a, b, row.event * (b == row.stop), row.x1))
    return pd.DataFrame(pieces, columns=rows.columns)


def test_the_stop_is_sound_where_rows_are_cut_at_every_event_of_their_stratum():
    parts = [ROWS[ROWS.id % 2 == site] for site in (0, 1)]
    rows = pd.concat([cut(each, np.unique(each.stop[each.event == 1])) for each in parts])
    data = rx.EventData.from_intervals(rows.assign(site=rows.id % 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = rx.proportional_rates(data, "x1 + x1:log(stop) + start:x1", strata="site")
    assert "time_varying" not in str(fit)
    with pytest.warns(rx.DataWarning, match="'stop'"):
        rx.proportional_rates(data, "x1 + x1:log(stop)")
    with pytest.warns(rx.DataWarning, match="include 'event':"):
        rx.proportional_rates(data, "x1:event + x1:stop", strata="site", max_iter=0, variance=None)


def test_nor_is_the_date_of_death():
    subjects = {"id": [1, 2, 3, 4], "exit": 9.0, "entry": [0, 1, 0, 1], "died": [5, 6, 8, 7]}
    log = {"id": [1, 2, 3, 4], "time": [2, 3, 4, 5]}
    data = rx.EventData.from_events(pd.DataFrame(subjects), log, entry="entry", death="died")
    with pytest.warns(rx.DataWarning, match="include 'died':"):
        rx.additive_rates(data, "entry + died", variance=None)
