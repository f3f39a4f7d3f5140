"""What the model has from the pipeline: saving, the jackknife, aliased terms, tau and offset."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recurx as rx

NEW = {"z1": [0, 1], "z2": [0.2, 0.9]}
TIMES = [0, 0.05, 0.2, 0.5, 1, 1.5, 50]


def reloaded(result, path):
    result.save(path / "fit.recurx")
    return rx.load(path / "fit.recurx")


def in_units(frame, per):
    frame = frame.assign(
        start=np.ceil(frame.start * per) / per, stop=np.ceil(frame.stop * per) / per
    )
    return frame[frame.stop > frame.start]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z1 + z2", {"cluster": "family", "weights": "w"}),
        ("z1 + offset(z2)", {"variance": "perturbation", "n_draws": 5}),
        ("z1", {"resolution": 1 / 32}),
        ("z1 + z2", {"variance": None}),
        ("1", {}),
    ],
)
def test_a_small_fit_loads_exactly(cohort, fit, tmp_path, formula, options):
    frame = in_units(cohort(), 32) if "resolution" in options else cohort(150)
    result = fit(frame, formula, **options)
    loaded = reloaded(result, tmp_path)
    assert (str(loaded), loaded.method) == (str(result), result.method)
    for read in (
        lambda it: it.baseline(),
        lambda it: it.predict(NEW, TIMES),
        lambda it: it.predict_quantiles(NEW, [0.001, 0.3, 0.5, 0.999]),
    ):
        assert_allclose(read(loaded), read(result), rtol=1e-8, atol=1e-9)
    with pytest.raises(rx.DataError, match=r"residuals\(?\)? needs the data"):
        loaded.residuals()


@pytest.mark.parametrize("per", [None, 32])
def test_a_large_fit_is_saved_at_a_bounded_number_of_knots(cohort, fit, tmp_path, per):
    frame = cohort(5000)
    result = fit(in_units(frame, per) if per else frame, method="fast")
    loaded = reloaded(result, tmp_path)
    with zipfile.ZipFile(tmp_path / "fit.recurx") as archive:
        assert max(member.file_size for member in archive.infolist()) < 8 * 2100
    for read, rtol in (
        (lambda it: it.predict(NEW, TIMES[1:-1]), 0.03),
        (lambda it: it.predict_quantiles(NEW, [0.1, 0.3, 0.5]), 0.1),
    ):
        ours, theirs = read(loaded), read(result)
        assert (abs(ours.estimate - theirs.estimate) < 0.15 * theirs.se).all()
        assert_allclose(ours.se, theirs.se, rtol=rtol)
    assert_allclose(loaded.predict(NEW, [0, 1e9]).estimate, result.predict(NEW, [0, 1e9]).estimate)


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
def test_the_jackknife_is_close_to_refits_without_each_cluster(cohort, fit, rank_weight):
    frame = cohort(120).assign(family=lambda f: f.id % 12)
    options = {"cluster": "family", "rank_weight": rank_weight}
    result = fit(frame, variance="jackknife", **options)
    refits = [fit(frame[frame.family != k], variance=None, **options).params for k in range(12)]
    steps = pd.DataFrame(refits) - result.params
    assert_allclose(result.bse, np.sqrt((steps**2).sum() * 11 / 12), rtol=0.08)
    assert "t on 11 df" in str(result)


def test_aliased_terms_are_dropped(cohort, fit, tmp_path):
    frame = cohort().assign(same=3.0, twice=lambda f: 2 * f.z1 + 1)
    result, plain = fit(frame, "same + z1 + twice + z2", aliased="drop"), fit(frame)
    assert result.aliased == ["same", "twice"]
    assert_allclose(result.cov_params(), plain.cov_params())
    new = NEW | {"same": [3, 3], "twice": [1, 3]}
    assert_allclose(reloaded(result, tmp_path).predict(new, TIMES), plain.predict(NEW, TIMES))
    assert fit(frame, "same", aliased="drop").params.empty


def test_tau_censors_follow_up(cohort, fit):
    frame, tau = cohort(), 0.8
    cut = frame.assign(event=frame.event * (frame.stop <= tau), stop=frame.stop.clip(upper=tau))
    result, expected = fit(frame, tau=tau), fit(cut[cut.start < tau])
    assert result.n_events == expected.n_events < frame.event.sum()
    assert_allclose(result.predict(NEW, TIMES), expected.predict(NEW, TIMES))


def test_an_offset_shifts_the_log_gap(cohort, fit):
    frame = cohort()
    assert_allclose(fit(frame, offset="z2").params, fit(frame).params - [0, 1])


@pytest.mark.parametrize("smoothing", ["scaled", "identity", None])
@pytest.mark.parametrize("method", ["exact", "fast"])
def test_a_draw_with_a_constant_covariate_is_no_replicate(cohort, fit, smoothing, method):
    frame = cohort(60).assign(family=lambda f: f.id % 6, z1=lambda f: 1.0 * (f.id % 6 == 0))
    options = {"cluster": "family", "variance": "bootstrap", "n_boot": 10, "seed": 1}
    with pytest.warns(rx.ConvergenceWarning) as expected:
        rx.proportional_rates(rx.EventData.from_intervals(frame), "z2 + z1", **options)
    with pytest.warns(rx.ConvergenceWarning, match=str(expected[0].message)):
        fit(frame, "z2 + z1", smoothing=smoothing, method=method, **options)
