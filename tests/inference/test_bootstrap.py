"""A bootstrap replicate is a fit to the drawn clusters, copied row by row."""

import numpy as np
import pandas as pd
import pytest
from model_table import MODELS, TIMES, cohort, every_model

import recurx as rx

SEED, N_CLINICS = 3, 15
BY_NAME = {model.name: model for model in MODELS}


def draws(n_clusters, n_boot):
    """The clusters of each replicate, numbered in the order of their labels."""
    entropy = np.random.default_rng(SEED).integers(2**32, size=4).tolist()
    streams = np.random.SeedSequence(entropy).spawn(n_boot)
    return [np.random.default_rng(s).integers(n_clusters, size=n_clusters) for s in streams]


def clinics():
    """Counts that vary more than Poisson counts, in clinics of one size and one total weight."""
    base = cohort(n=60)
    ids = base.subjects.id
    base = base._replace(events=base.events[base.events.id % 7 < 5])
    return base.assign(clinic=ids % N_CLINICS, w=1 + ids // N_CLINICS / 2)


def copied(base, drawn, by="clinic"):
    """A cohort in which every copy of a subject is a subject of its own."""
    labels = base.subjects[by].to_numpy()
    source = np.concatenate([base.subjects.id[labels == cluster] for cluster in drawn])
    copies = pd.DataFrame({"id": source, "copy": np.arange(len(source))})
    return base.each(
        lambda table: copies.merge(table).drop(columns="id").rename(columns={"copy": "id"})
    )


def resampled(model, base, n_boot, **options):
    return model(base, variance="bootstrap", n_boot=n_boot, seed=SEED, **options)


@every_model("variance")
@pytest.mark.parametrize(("by", "options"), [("id", {}), ("clinic", {"cluster": "clinic"})])
def test_a_replicate_is_a_fit_to_copied_clusters(model, by, options):
    base = clinics()
    same = {"weights": "w"} if options else {}
    if model.name == "gap_time":
        # Replicates keep the fit's bandwidths, and these ones are the same in every draw.
        same |= {"smoothing": "identity"}
    fit = resampled(model, base, 2, **options, **same)
    refits = [
        model(copied(base, drawn, by), variance=None, **same).params
        for drawn in draws(base.subjects[by].nunique(), 2)
    ]
    np.testing.assert_allclose(fit.bootstrap_params, refits, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fit.cov_params(), fit.bootstrap_params.cov(ddof=1), rtol=1e-10)


@every_model("variance")
def test_failed_replicates_are_counted_and_left_out(model):
    """One clinic has all the treated, so a draw without it cannot estimate their effect."""
    base = clinics()
    base = base.assign(clinic=np.where(base.subjects.id % 3 == 0, 0, base.subjects.clinic))
    base = base.assign(arm=(base.subjects.clinic == 0).astype(int))
    failed = sum(0 not in drawn for drawn in draws(base.subjects.clinic.nunique(), 7))
    assert 0 < failed < 6
    with pytest.warns(rx.ConvergenceWarning, match=f"{failed} of 7 bootstrap replicates"):
        fit = resampled(model, base, 7, cluster="clinic")
    assert len(fit.bootstrap_params) == 7 - failed
    assert f"{failed} failed" in str(fit)
    np.testing.assert_allclose(fit.cov_params(), fit.bootstrap_params.cov(ddof=1), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "alpha", "monotone", "options"),
    [
        ("additive", 0.2, False, {"strata": "site"}),
        ("additive", 0.05, True, {}),
        ("mixed", 0.3, False, {}),
        ("additive_visits", 0.2, False, {}),
    ],
)
def test_bands_are_quantiles_of_the_baselines_of_copied_clusters(name, alpha, monotone, options):
    model, base, n_boot = BY_NAME[name], clinics(), 6
    fit = model(base, cluster="clinic", **options)
    bands = fit.baseline_bands(TIMES, monotone=monotone, alpha=alpha, n_boot=n_boot, seed=SEED)

    def curve(fit):
        """Strata by times."""
        return fit.baseline(TIMES, monotone=monotone).estimate.to_numpy().reshape(-1, len(TIMES))

    curves = np.array(
        [
            curve(model(copied(base, drawn), variance=None, **options))
            for drawn in draws(N_CLINICS, n_boot)
        ]
    )
    estimate, se = curve(fit), curves.std(axis=0, ddof=1)
    furthest = np.max(np.abs(curves - estimate) / se, axis=2, keepdims=True)
    half_width = np.quantile(furthest, 1 - alpha, axis=0) * se
    expected = {
        "estimate": estimate,
        "se": se,
        "lower": np.quantile(curves, alpha / 2, axis=0),
        "upper": np.quantile(curves, 1 - alpha / 2, axis=0),
        "band_lower": estimate - half_width,
        "band_upper": estimate + half_width,
    }
    for column, values in expected.items():
        np.testing.assert_allclose(bands[column], values.ravel(), 1e-6, 1e-8, err_msg=column)
