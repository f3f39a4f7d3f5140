"""Months bias absolute rates and models of the past in a large cohort, and the fit says so."""

from functools import partial

import pytest

import recurx as rx

FITS = {
    "mean": (rx.mean_function, "last unit"),
    "additive": (partial(rx.additive_rates, formula="trt"), "last unit"),
    "gap": (partial(rx.proportional_rates, formula="trt", timescale="gap"), "coarse"),
    "strata": (partial(rx.proportional_rates, formula="trt", event_strata=2), "coarse"),
}


@pytest.mark.filterwarnings("error::recurx.DataWarning")
@pytest.mark.parametrize(("fit", "message"), FITS.values(), ids=FITS)
def test_months_are_warned_of_and_days_are_not(fit, message):
    data = rx.simulate.terminal_trial(20_000, treatment_effect=0.7, dropout_rate=1, seed=0)
    for fine in (data, rx.simulate.round_times(data, 1 / 365)):
        assert message not in repr(fit(fine))
    with pytest.warns(rx.DataWarning, match=message):
        result = fit(rx.simulate.round_times(data, 1 / 12))
    assert message in " ".join(repr(result).split())
