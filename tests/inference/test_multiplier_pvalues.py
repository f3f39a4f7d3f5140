"""A simulated p-value is the rank of the observed statistic among itself and the draws."""

import numpy as np
import pytest
from model_table import cohort

import recurx as rx

N_DRAWS = 19


@pytest.mark.parametrize("check", [rx.check_form, rx.check_constancy])
@pytest.mark.parametrize("model", [rx.proportional_rates, rx.additive_rates])
def test_a_check_counts_the_observed_path_as_a_draw(model, check):
    fit = model(cohort().data(), "x + arm")
    result = check(fit, "x", n_draws=N_DRAWS, seed=0)
    largest = result.paths("x").abs().max()
    assert len(largest) == 1 + N_DRAWS
    share = np.mean(largest >= largest["observed"])
    assert share < 1
    assert result.table.loc["x", "p"] == pytest.approx(share)
    assert result.pvalue == pytest.approx(share)


def test_a_plain_misfit_gets_the_smallest_p_value_and_not_zero():
    base = cohort(n=200)
    events = base.events
    early_if_treated = events[(events.time <= 8) == (events.id % 2 == 1)]
    fit = rx.proportional_rates(base._replace(events=early_if_treated).data(), "x + arm")
    result = rx.check_constancy(fit, n_draws=N_DRAWS, seed=0)
    assert result.pvalue == result.table.loc["arm", "p"] == 1 / (1 + N_DRAWS)


def test_a_supremum_test_counts_the_observed_statistic_as_a_draw():
    fit = rx.proportional_rates(cohort().data(), "x")
    test = rx.rate_ratio(fit).goodness_of_fit(grid=4, n_draws=N_DRAWS, seed=0)
    share = np.mean(np.append(test.draws, test.statistic) >= test.statistic)
    assert len(test.draws) == N_DRAWS
    assert share < 1
    assert test.pvalue == pytest.approx(share)
