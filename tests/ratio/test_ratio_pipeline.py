"""What the ratio has from the shared pipeline: saving, the jackknife, aliased terms."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort

import recurx as rx

FRAME = messy_cohort(5, 60, whole_days=True, types=2)


def margins(frame=FRAME, **options):
    data = rx.EventData.from_intervals(frame, event_type="kind")
    first = rx.proportional_rates(data.select("k0"), "x", **options)
    return first, rx.additive_rates(data.select("k1"), "arm", **options)


@pytest.fixture(scope="module")
def fits():
    return margins()


def reloaded(result, folder, **options):
    result.save(folder / "saved.rx")
    return rx.load(folder / "saved.rx", **options)


def decay(s, t, covariates, theta):
    return theta[0] + theta[1] * covariates["arm"] / (1 + s + t)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("1", {}),
        ("I(lag == 0) + I(t - s > 2) + C(arm)", {"offset": 0.5}),
        ("bs(lag, df=3) + arm", {"link": "log", "offset": "0.01 * s"}),
        ("arm + I(2 * arm) + lag", {"aliased": "drop"}),
        (decay, {"init": [1, 0]}),
    ],
)
def test_a_loaded_ratio_answers_as_the_original(fits, form, options, tmp_path):
    fit = rx.rate_ratio(*fits, form, **options)
    copy = reloaded(fit, tmp_path, functions={"decay": decay})
    assert repr(copy) == repr(fit)
    tables = [each.predict({"arm": [0, 1]}, s=[1, 3], t=[3, 6]) for each in (copy, fit)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    with zipfile.ZipFile(tmp_path / "saved.rx") as file:
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
    assert 0 < max(each.size for each in arrays) < fit.nobs / 2


def test_a_loaded_ratio_draws_and_says_what_needs_the_data(fits, tmp_path):
    figure = pytest.importorskip("matplotlib.figure")
    fit = rx.rate_ratio(*fits, "lag + s", link="log")
    copy, drawn = reloaded(fit, tmp_path), []
    for each in (fit, copy):
        curve, surface = figure.Figure().subplots(2)
        each.plot("ratio_by_lag", ax=curve), each.plot("ratio_surface", ax=surface)
        drawn.append([curve.lines[0].get_ydata(), surface.collections[0].get_array()])
    for original, loaded in zip(*drawn, strict=True):
        np.testing.assert_array_equal(original, loaded)
    margin = reloaded(fits[0], tmp_path)
    calls = copy.goodness_of_fit, copy.bootstrap_conf_int, lambda: copy.plot("event_pairs")
    for call in (*calls, lambda: rx.rate_ratio(margin)):
        with pytest.raises(rx.DataError, match="needs the data"):
            call()


def test_a_supremum_test_is_saved(fits, tmp_path):
    test = rx.independence_test(*fits, grid=3, n_draws=50, seed=0)
    copy = reloaded(test, tmp_path)
    assert repr(copy) == repr(test)
    pd.testing.assert_frame_equal(copy.process, test.process)


@pytest.mark.parametrize("name", ["id", "id_t"])
def test_a_form_made_of_the_ids_is_not_saved(fits, name, tmp_path):
    with pytest.raises(rx.DataError, match="holds no id"):
        rx.rate_ratio(*fits, f"center({name})").save(tmp_path / "saved.rx")


def test_the_jackknife_is_that_of_refits_of_both_stages():
    """Under the identity link the equation is linear, so one step is the whole way."""
    frame = FRAME.assign(unit=FRAME.id % 6)
    frame = frame[(frame.unit > 0) | (frame.kind == "k1")]  # one cluster is in one margin alone

    def fit(rows, **options):
        return rx.rate_ratio(*margins(rows, cluster="unit"), "I(lag <= 2)", **options)

    found = fit(frame, variance="jackknife")
    steps = np.array([fit(frame[frame.unit != j]).params - found.params for j in range(6)])
    np.testing.assert_allclose(found.cov_params(), steps.T @ steps * 5 / 6, rtol=1e-6)
    far = found.predict({"lag": 5}).iloc[0]
    assert far.upper - far.estimate == pytest.approx(2.570582 * found.bse["Intercept"])


def test_aliased_terms_are_left_out(fits):
    formula = "I(s > 500) + arm + I(1 - arm) + lag"
    with pytest.raises(rx.DataError, match='aliased="drop"'):
        rx.rate_ratio(*fits, formula)
    fit, plain = rx.rate_ratio(*fits, formula, aliased="drop"), rx.rate_ratio(*fits, "arm + lag")
    assert fit.aliased == ["I(s > 500)", "I(1 - arm)"]
    pd.testing.assert_frame_equal(fit.summary().table, plain.summary().table)
    assert fit.wald_test("lag").statistic == pytest.approx(plain.tvalues["lag"] ** 2)
    with pytest.raises(rx.DataError, match=r"collinear.*formula\.$"):
        rx.rate_ratio(*fits, lambda s, t, z, b: b[0] + b[1], init=[1, 0], aliased="drop")


def test_tau_is_the_margins_own(fits):
    cut = FRAME[FRAME.start < 6]
    cut = cut.assign(stop=cut.stop.clip(upper=6), event=cut.event * (cut.stop <= 6))
    tables = (
        rx.rate_ratio(*each, "arm").summary().table for each in (margins(tau=6), margins(cut))
    )
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(TypeError, match="tau"):
        rx.rate_ratio(*fits, tau=6)


def test_replicates_obey_max_iter(fits):
    root = rx.rate_ratio(*fits, "arm", link="log").params
    options = {"link": "log", "variance": "bootstrap", "n_boot": 4, "seed": 0, "init": root}
    with pytest.warns(rx.ConvergenceWarning, match="raise max_iter"):
        assert rx.rate_ratio(*fits, "arm", max_iter=1, **options).bse.isna().all()


def test_margins_without_a_variance_give_the_same_errors(fits):
    bare = rx.rate_ratio(*margins(variance=None), resolution=None)
    np.testing.assert_allclose(bare.influence, rx.rate_ratio(*fits, resolution=None).influence)
