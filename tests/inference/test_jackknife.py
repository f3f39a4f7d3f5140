import numpy as np
import pytest
from model_table import cohort
from numpy.testing import assert_allclose
from scipy import stats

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


def test_a_cluster_without_a_pass_steps_by_its_influence_over_the_share_that_remains(monkeypatch):
    monkeypatch.setattr(jackknife, "_influential", lambda *_: [])
    fit = rx.proportional_rates(cohort().data(), "x + arm", variance="jackknife")
    assert_allclose(fit.cov_params(), fit.influence.T @ fit.influence * 40 / 39)


def test_the_solver_s_own_step_is_no_cluster_s_doing():
    data = cohort().data()
    root = rx.proportional_rates(data, "x + arm", variance="jackknife")
    near = rx.proportional_rates(
        data, "x + arm", variance="jackknife", init=root.params + 0.1, max_iter=0
    )
    assert_allclose(near.bse, root.bse, rtol=0.15)


def test_joint_tests_are_f_and_curves_take_t():
    fit = rx.proportional_rates(hospitals().data(), "x + arm", cluster="site", variance="jackknife")
    test, curve = fit.wald_test(), fit.baseline([12]).iloc[0]
    assert test.pvalue == pytest.approx(stats.f(2, 2).sf(test.statistic / 2))
    width = np.log(curve.upper / curve.estimate) * curve.estimate / curve.se
    assert width == pytest.approx(stats.t(2).ppf(0.975))
