"""Clusters, the jackknife and the bootstrap, each against fits to the data that they stand for."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from twins.whole_days import cohort

import recurx as rx
from recurx._inference.resampling import replicate

N_CLINICS = 8
MODELS = {
    "gamma": partial(rx.joint_frailty, formula="trt", baseline="constant", power=1),
    "unspecified": partial(rx.joint_frailty, formula="trt", frailty="unspecified"),
    "cox_censoring": partial(rx.marginal_means, formula="trt", censoring="age"),
    "win_ratio": partial(rx.win_ratio, treatment="trt", strata="site"),
    "gap": partial(rx.frailty_rates, formula="trt", timescale="gap"),
    "group": partial(rx.frailty_rates, formula="trt", group="family"),
}
pytestmark = [
    pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS)),
    pytest.mark.filterwarnings("ignore:One arm has only", "ignore:The times are coarse"),
]


@cache
def clinics(*chosen):
    """Those clinics, by default all. Each copy of one has subjects and families of its own."""
    s, counts = cohort(160)
    rows = np.concatenate([s.id[s.id // 20 == c] for c in chosen or range(N_CLINICS)])
    ids, (who, day) = np.arange(len(rows)), counts[rows].nonzero()
    s = s.iloc[rows].assign(id=ids, clinic=ids // 20, family=ids // 2)
    events = pd.DataFrame({"id": who, "time": day + 1})
    return rx.EventData.from_events(s, events, exit="stop", terminal="dies")


def test_a_clusters_influence_is_that_of_its_members(model):
    fit, own = model(clinics(), cluster="clinic"), model(clinics()).influence
    summed = own.to_numpy().reshape(N_CLINICS, -1, own.shape[1]).sum(axis=1)
    assert_allclose(fit.influence, summed, atol=1e-8)
    assert_allclose(fit.cov_params(), summed.T @ summed, 1e-6)


def test_the_jackknife_leaves_out_each_cluster(model):
    fit = model(clinics(), cluster="clinic", variance="jackknife")
    others = (np.delete(np.arange(N_CLINICS), c) for c in range(N_CLINICS))
    steps = np.array([model(clinics(*rest), variance=None).params - fit.params for rest in others])
    # One Newton step falls short of a refit where a frailty's variance moves too.
    slack = 0.06 if hasattr(fit, "frailty_variance") else 0.01
    assert_allclose(fit.bse, np.sqrt((steps**2).mean(axis=0) * (N_CLINICS - 1)), slack)
    assert fit.wald_test().df_denom == N_CLINICS - 1


def test_the_bootstrap_draws_clusters(model):
    fit = model(clinics(), cluster="clinic", variance="bootstrap", n_boot=2, seed=0)
    draws = replicate(lambda rng: rng.integers(N_CLINICS, size=N_CLINICS), 2, seed=0, label="")
    refits = [model(clinics(*drawn), variance=None).params for drawn in draws]
    assert_allclose(fit.bootstrap_params, refits, atol=1e-5)


def test_a_missing_influence_is_explained(model, tmp_path):
    bare = model(clinics(), variance=None)
    bare.save(tmp_path / "fit")
    for fit, error, message in (
        (bare, ValueError, 'no influence; refit it with variance="robust"'),
        (rx.load(tmp_path / "fit"), rx.DataError, "influence needs the data"),
    ):
        for result in (fit, getattr(fit, "terminal", fit)):
            with pytest.raises(error, match=message):
                result.influence  # noqa: B018
