import numpy as np
import pytest
from numpy.testing import assert_allclose

import recurx as rx


def margins(n, variance, kind="additive"):
    data = rx.simulate.shared_frailty_pair(n, frailty_variance=variance, margins=kind, seed=0)
    model = rx.additive_rates if kind == "additive" else rx.proportional_rates
    return [model(data.select(j), f"z{j}") for j in (1, 2)]


@pytest.mark.parametrize("kind", ["additive", "proportional"])
def test_the_process_ends_at_the_products_of_the_martingale_residuals(kind):
    fits = margins(60, 0.1, kind)
    found = rx.independence_test(*fits, method="sign_flip", grid=1, n_draws=10_000, seed=0)
    products = (fits[0].residuals() * fits[1].residuals()).to_numpy() / np.sqrt(60)
    finer = rx.independence_test(*fits, method="sign_flip", grid=(3, 4), n_draws=1)
    for test in (found, finer):
        last = test.process[["estimate", "se"]].iloc[-1]
        assert_allclose(last, [products.sum(), np.linalg.norm(products)])
    flipped = np.random.default_rng(1).choice([-1, 1], (10_000, 60)) @ products
    assert found.pvalue == pytest.approx(np.mean(abs(flipped) >= abs(products.sum())), abs=0.025)


def test_it_tells_dependence_from_none_where_subjects_share_signs():
    none, some = (
        rx.independence_test(*margins(2500, variance), method="sign_flip", grid=5, seed=0).pvalue
        for variance in (0, 0.1)
    )
    assert some < 0.005 < none


def test_refusals():
    fits = margins(30, 0.5)
    with pytest.raises(ValueError, match="needs two fits"):
        rx.independence_test(fits[0], method="sign_flip")
    with pytest.raises(ValueError, match="no weight"):
        rx.independence_test(*fits, method="sign_flip", weight=np.add)
    with pytest.raises(ValueError, match="sign_flip"):
        rx.independence_test(*fits, method="flip")
    with pytest.raises(rx.DataError, match="do not vary"):
        rx.independence_test(*fits, method="sign_flip", grid=[-1.0])
