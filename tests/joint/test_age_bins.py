"""The simulator's bins of age only spare it work."""

import pytest
from pandas.testing import assert_frame_equal

import recurx as rx


@pytest.mark.parametrize("tail", ["constant", "zero"])
def test_paths_do_not_depend_on_the_bins(monkeypatch, tail):
    tables = rx.simulate.joint_cohort(200, seed=0)
    data = rx.EventData.from_events(**tables, event_type="type")
    fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4], count_effect=None)
    subjects = tables["subjects"].assign(exit=20.0)
    binned = fit.simulate(subjects, tail=tail, seed=1)
    monkeypatch.setattr("recurx._core.dynamics._AGE_BINS", 1)
    for name, table in fit.simulate(subjects, tail=tail, seed=1).items():
        assert_frame_equal(binned[name], table, check_exact=True)
