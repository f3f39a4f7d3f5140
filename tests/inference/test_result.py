from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cohorts import messy_cohort
from numpy.testing import assert_allclose
from scipy import stats

import recurx as rx
from recurx._inference.resampling import bootstrap


@pytest.fixture(scope="module")
def fit():
    frame = messy_cohort(0, 60).replace({"site": {"c": "<b>c"}})
    return rx.proportional_rates(rx.EventData.from_intervals(frame), "x + z + C(site)")


def test_tests_and_intervals(fit):
    assert isinstance(fit, rx.Result)
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    assert_allclose(fit.summary().table["upper 95%"], np.exp(fit.conf_int()["upper"]))


def test_wald_tests(fit):
    beta, cov = fit.params.to_numpy(), fit.cov_params().to_numpy()
    assert fit.wald_test("x").pvalue == pytest.approx(fit.pvalues["x"])
    assert fit.wald_test().statistic == pytest.approx(beta @ np.linalg.solve(cov, beta))
    assert (fit.wald_test("C(site)").df, fit.wald_test(["x", "z", "x"]).df) == (2, 2)
    row = np.array([1, -2, 0, 0])
    expected = (row @ beta - 0.5) ** 2 / (row @ cov @ row)
    assert fit.wald_test("x = 2 * z + 0.5").statistic == pytest.approx(expected)
    assert fit.wald_test((row, 0.5)).statistic == pytest.approx(expected)
    for bad in ("y = 0", "x * z = 0", [[1, 2]]):
        with pytest.raises(ValueError, match="x, z"):
            fit.wald_test(bad)


def test_printing(fit):
    assert all(part in repr(fit) for part in ("subjects", "60", "robust", "rate ratio"))
    html = rx.proportional_rates(
        rx.EventData.from_intervals(messy_cohort(0).replace({"site": {"c": "c<i>"}})), "site"
    )._repr_html_()
    assert "c&lt;i&gt;" in html and "<i>" not in html


def test_editing_an_answer_leaves_the_result_alone(fit):
    params, influence = fit.params, fit.influence
    params.iloc[0] = influence.iloc[0, 0] = 99
    assert 99 not in (fit.params.iloc[0], fit.influence.iloc[0, 0])


def test_the_bootstrap_is_the_same_on_any_executor_and_counts_failures():
    def refit(copies):
        return copies if copies[0] else None

    with pytest.warns(rx.ConvergenceWarning, match="of 70 bootstrap replicates"):
        serial = bootstrap(refit, 9, 70, seed=3)
    with ThreadPoolExecutor(3) as pool, pytest.warns(rx.ConvergenceWarning):
        assert (bootstrap(refit, 9, 70, seed=3, executor=pool) == serial).all()
    assert (serial.sum(axis=1) == 9).all() and len(serial) < 70
