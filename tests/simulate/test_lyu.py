import numpy as np
import pytest

import recurx as rx
from recurx._data.event_data import study_of


def test_two_schedules_share_only_the_first_visit_and_events():
    data = rx.simulate.additive_visits(2000, covariates="two_schedules", missed=0.4, seed=0)
    visits = study_of(data).visits
    seen = np.array([~np.isnan(visits.columns[name]) for name in ("z1", "z2")])
    assert (seen.all(axis=0) == (visits.at_event | (visits.time == 0))).all()
    assert np.sum(seen[0] & ~seen[1]) / 2000 == pytest.approx(0.6 * 10, rel=0.05)


@pytest.mark.parametrize(("trend", "late"), [(False, 1 / 5), (True, 1 / 7)])
def test_the_share_in_state_one(trend, late):
    data = rx.simulate.additive_visits(6000, covariates="binary", trend=trend, seed=1)
    visits = study_of(data).visits
    z, regular = visits.columns["z"], ~visits.at_event
    assert z[regular & (visits.time < 10)].mean() == pytest.approx(1 / 5, abs=0.01)
    assert z[regular & (visits.time > 16)].mean() == pytest.approx(late, abs=0.03)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_the_mean_count_is_that_of_tables_4_1_and_4_2(frailty):
    data = rx.simulate.additive_multiplicative_visits(20_000, frailty=frailty, seed=2)
    assert data.n_events / 20_000 == pytest.approx(4.24, abs=0.09)


@pytest.mark.parametrize(
    "options", [{"missed": 1}, {"covariates": "x"}, {"trend": (True, False)}, {"effects": {"w": 1}}]
)
def test_impossible_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rx.simulate.additive_visits(10, **options)
