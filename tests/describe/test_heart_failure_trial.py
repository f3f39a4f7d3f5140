"""HF-ACTION, against R's survival 3.8-6 and direct calculations."""

import pytest
from numpy.testing import assert_allclose

import recurx as rx


@pytest.fixture(scope="module")
def trial(shared_csv):
    status = {"event": "status", "event_value": 1, "terminal": "status", "terminal_value": 2}
    rows = shared_csv("hfactioncpx12")
    return rx.EventData.from_intervals(rows, start="entry", stop="time", **status)


def test_rates(trial):
    table = rx.rate_table(trial, "trt")[["events", "person_time"]]
    assert_allclose(table, [[747, 933.445662], [644, 938.120695]], atol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("terminal", [-0.43011101, 0.183061314]),
        ("first", [-0.150856381, 0.088792976]),
        ([1, 2, 3], [-0.24899047, 0.092728136]),
    ],
)
def test_hazards(trial, outcome, expected):
    fit = rx.proportional_hazards(trial, "trt", outcome=outcome)
    assert_allclose([*fit.params, *fit.bse], expected, atol=1e-7)


def test_survival(trial):
    table = rx.survival_function(trial, "trt").at(3)[["estimate", "se", "at_risk"]]
    assert_allclose(table, [[0.77967, 0.024331, 133], [0.84121, 0.022617, 138]], atol=5e-6)


def test_comparisons(trial):
    curves, columns = rx.mean_function(trial, "trt"), ["estimate", "se"]
    rate = curves.compare(3, measure="while_alive", scale="log_ratio")
    assert_allclose(rate[columns], [[-0.1432200, 0.0859878]], atol=1e-7)
    assert_allclose(curves.compare(3, measure="area")[columns], [[-0.2643455, 0.2967895]], 0, 1e-7)
