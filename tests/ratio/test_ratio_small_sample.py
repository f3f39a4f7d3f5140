import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recurx as rx


def fitted(n, link="identity"):
    data = rx.simulate.shared_frailty_pair(n, frailty_variance=0.25, seed=0)
    return rx.rate_ratio(
        *(rx.proportional_rates(data.select(j), f"z{j}") for j in (1, 2)), link=link
    )


@pytest.mark.parametrize("n", [40, 1000])
def test_it_is_a_t_interval_for_the_reciprocal_under_either_link(n):
    fit = fitted(n)
    rho, se, squares = fit.params.iloc[0], fit.bse.iloc[0], np.square(np.asarray(fit.influence))
    df = max(squares.sum() ** 2 / np.square(squares).sum() / 3, 4)
    expected = 1 / np.array(stats.t.interval(0.9, df, 1 / rho, se / rho**2))
    for each in (fit, fitted(n, "log")):
        found = each.predict(interval="small_sample", alpha=0.1)
        assert_allclose(found[["upper", "lower"]].iloc[0], expected, rtol=1e-6)


def test_an_interval_may_have_no_upper_limit_and_its_name_is_checked():
    fit = fitted(20)
    found = fit.predict(interval="small_sample", alpha=1e-9).iloc[0]
    assert 0 < found["lower"] < found["estimate"] < found["upper"] == np.inf
    with pytest.raises(ValueError, match="small_sample"):
        fit.predict(interval="small")
