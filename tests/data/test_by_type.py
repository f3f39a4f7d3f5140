"""A coefficient for each event type."""

import warnings

import pytest
from cohorts import messy_cohort
from numpy.testing import assert_allclose

import recurx as rx


@pytest.mark.filterwarnings("ignore::recurx.ConvergenceWarning")
@pytest.mark.parametrize("others", ["z", "C(band)"], ids=["dense", "sparse"])
def test_a_covariate_far_from_zero_is_told_a_way_out_that_works(others):
    rows = messy_cohort(1, 300, types=2).eval("far = x + 1e6").eval("band = id % 15")
    data = rx.EventData.from_intervals(rows, event_type="kind")
    with pytest.warns(rx.DataWarning, match=r"fail on 'far'.* center\(x\)"):
        rx.proportional_rates(data, f"far + {others}", by_type="far", aliased="drop")
    with warnings.catch_warnings(action="error"):
        near, centred = (
            rx.proportional_rates(data, f"{term} + {others}", by_type=term)
            for term in ("x", "center(far)")
        )
    assert_allclose(centred.params, near.params, atol=1e-7)
