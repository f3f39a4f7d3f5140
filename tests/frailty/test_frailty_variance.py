"""The frailty's variance is a parameter like any other, though not among `params`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recurx as rx


def trial(n, variance, seed=0):
    return rx.simulate.multitype_poisson(n, frailty_variance=variance, seed=seed)


def test_it_has_an_interval_and_a_test():
    fit = rx.frailty_rates(trial(2_000, 0.5), "trt")
    theta, se = fit.frailty_variance, fit.frailty_variance_se
    assert list(fit.params.index) == ["trt"] and abs(theta - 0.5) < 3 * se < 0.15
    limits = np.exp(stats.norm.interval(0.95, np.log(theta), se / theta))
    assert_allclose(fit.contrast("frailty_variance").iloc[0], [theta, se, *limits])
    statistic = fit.wald_test("frailty_variance = 0.5").statistic
    assert statistic == pytest.approx(((theta - 0.5) / se) ** 2)
    assert fit.wald_test().df == 1
    assert fit.contrast([1.0]).estimate[0] == pytest.approx(np.exp(fit.params["trt"]))


def test_one_that_was_given_has_neither():
    fit = rx.frailty_rates(trial(100, 0.5), "trt", frailty_variance=0.5)
    for method in (fit.contrast, fit.wald_test):
        with pytest.raises(ValueError, match="it was given"):
            method("frailty_variance")


def test_replicates_estimate_a_variance_that_the_fit_put_at_zero():
    data = trial(60, 0, seed=4)
    assert rx.frailty_rates(data, "trt").frailty_variance == 0
    options = {"variance": "bootstrap", "n_boot": 20, "seed": 0}
    free = rx.frailty_rates(data, "trt", **options).bootstrap_params
    fixed = rx.frailty_rates(data, "trt", frailty_variance=0, **options).bootstrap_params
    assert 0 < ((free - fixed).abs()["trt"] > 1e-5).sum() < 20
