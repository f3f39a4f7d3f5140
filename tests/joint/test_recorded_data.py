"""What the joint model says where its numbers could mislead."""

import numpy as np
import pytest
from joint_cohorts import FORMULA, STATES, build, fit
from numpy.testing import assert_allclose
from twins import joint as twin

import recurx as rx


@pytest.mark.parametrize("baseline", ["nonparametric", "constant"])
@pytest.mark.parametrize(("n", "n_exposed"), [(500, 1), (500, 5), (5000, 20)])
def test_a_rare_group_with_all_the_events_is_flagged(baseline, n, n_exposed):
    """Newton's first step is so long that the score vanishes after it."""
    rows = rx.simulate.registry(n, seed=0)
    exposed = rows["id"].isin(rows.query("event == 1")["id"].unique()[:n_exposed])
    data = rx.EventData.from_intervals(rows.assign(rare=1.0 * exposed, event=rows.event * exposed))
    with pytest.warns(rx.ConvergenceWarning, match=r"of recurrent\.rare is heading for infinity"):
        result = rx.joint_dynamic(data, "rare", count_effect=None, baseline=baseline)
    assert not result.converged and "infinity" in repr(result)


def test_exposure_is_person_time(tables):
    result, rows = fit(tables, baseline="constant"), twin.expand(tables)
    length = rows["stop"] - rows["start"]
    assert_allclose(result.recurrent.rates()["exposure"], length.sum())
    for part, state in ((result.marker, "w"), (result.health, "v")):
        rates = part.rates()
        left = rates.index.get_level_values("from")
        assert_allclose(rates["exposure"], length.groupby(rows[state]).sum()[left])
        assert_allclose(rates["count"] / rates["adjusted_exposure"], rates["estimate"])


def test_coarse_times_are_warned_of_where_they_bias_the_fit():
    steady = rx.simulate.JointParameters(shape=(2, 1.5, 1, 1))
    data = build(rx.simulate.joint_cohort(600, parameters=steady, follow_up=3, seed=0))
    exact = rx.joint_dynamic(data, FORMULA, **STATES)
    days = rx.joint_dynamic(rx.simulate.round_times(data, 1 / 365), FORMULA, **STATES)
    with pytest.warns(rx.DataWarning, match="times are coarse"):
        months = rx.joint_dynamic(rx.simulate.round_times(data, 1 / 12), FORMULA, **STATES)
    shift = [np.abs((each.params - exact.params) / exact.bse).max() for each in (days, months)]
    assert shift[0] < 0.5 and shift[1] > 2
    assert "coarse" in repr(months) and "coarse" in repr(months.marker)
    assert "coarse" not in repr(days)
