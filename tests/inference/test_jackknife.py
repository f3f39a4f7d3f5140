import numpy as np
import pytest
from model_table import cohort
from numpy.testing import assert_allclose

import recurx as rx
from recurx._inference import jackknife
from recurx._rates.multiplicative import MultiplicativeEquation


def hospitals(n=400):
    base = cohort(n=n)
    return base.assign(hospital=np.sqrt(base.subjects.id * 64 / n).astype(int))


@pytest.mark.parametrize(
    ("model", "rtol"),
    [(rx.additive_rates, 1e-8), (rx.proportional_rates, 0.02), (rx.marginal_means, 0.02)],
)
def test_it_is_near_the_jackknife_of_real_refits(model, rtol):
    """One step solves a linear equation exactly."""
    base = hospitals()
    fit = model(base.data(), "x + arm", cluster="hospital", variance="jackknife")

    def without(hospital):
        kept = base.subjects.id[base.subjects.hospital != hospital]
        return model(base.each(lambda table: table[table.id.isin(kept)]).data(), "x + arm").params

    steps = np.array([without(hospital) - fit.params for hospital in range(8)])
    expected = steps.T @ steps * 7 / 8
    assert_allclose(fit.cov_params(), expected, rtol=rtol, atol=rtol * expected.diagonal().min())


@pytest.fixture
def passes(monkeypatch):
    """The clusters that are really left out."""
    left_out, reweighted = [], MultiplicativeEquation.reweighted

    def counted(self, copies):
        left_out.append(copies.argmin())
        return reweighted(self, copies)

    monkeypatch.setattr(MultiplicativeEquation, "reweighted", counted)
    return left_out


def test_with_many_clusters_only_the_influential_cost_a_pass(passes, monkeypatch):
    base = cohort(n=400)
    data = base.assign(home=np.maximum(base.subjects.id, 150)).data()
    exact = rx.proportional_rates(data, "x + arm", cluster="home", variance="jackknife")
    assert len(passes) == 250
    passes.clear()
    monkeypatch.setattr(jackknife, "_WORK", 0)
    hybrid = rx.proportional_rates(data, "x + arm", cluster="home", variance="jackknife")
    assert 0 in passes and len(passes) <= 50
    assert_allclose(hybrid.bse, exact.bse, rtol=0.01)


def test_the_passes_do_not_grow_with_the_subjects(passes):
    data = cohort(n=20_000).data()
    fit = rx.proportional_rates(data, "x + arm", variance="jackknife")
    assert len(passes) <= 50
    assert_allclose(fit.bse, rx.proportional_rates(data, "x + arm").bse, rtol=1e-3)


def test_a_term_that_one_cluster_holds_is_named():
    with pytest.warns(rx.DataWarning, match="cannot be estimated once"):
        fit = rx.proportional_rates(
            hospitals().data(), "x + I(hospital == 7)", cluster="hospital", variance="jackknife"
        )
    assert "cannot be estimated once" in str(fit)


def test_weightless_clusters_are_no_degrees_of_freedom():
    base = hospitals()
    options = {"cluster": "hospital", "weights": "w", "variance": "jackknife"}
    fit = rx.proportional_rates(
        base.assign(w=1.0 * (base.subjects.hospital > 2)).data(), "x", **options
    )
    assert fit.wald_test().df_denom == 4
    with pytest.raises(rx.DataError, match="two clusters"):
        rx.proportional_rates(
            base.assign(w=1.0 * (base.subjects.hospital > 6)).data(), "x", **options
        )


@pytest.mark.parametrize(
    ("sizes", "df"),
    [([20] * 10, 9), ([1] * 30, 29), ([15, 20, 25, 30, 40, 50, 60, 80, 110, 170], 5)],
)
def test_unequal_clusters_count_as_fewer(sizes, df):
    data = cohort(n=sum(sizes)).assign(hospital=np.arange(len(sizes)).repeat(sizes)).data()
    fit = rx.proportional_rates(data, "x", cluster="hospital", variance="jackknife")
    assert f"t on {df} df" in str(fit)


@pytest.mark.parametrize(("n", "noted"), [(39, True), (40, False)])
def test_below_forty_clusters_the_summary_points_to_it(n, noted):
    assert ("jackknife" in str(rx.proportional_rates(cohort(n=n).data(), "x"))) == noted
