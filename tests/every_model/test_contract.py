"""What the pipeline promises of every regression: options, variances, contrasts and saving."""

import numpy as np
import pandas as pd
import pytest
from model_table import TIMES, assert_same, cohort, every_model, numbers, reference
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from saved_files import contents
from scipy import stats

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
N_CLINICS = 8


def clinics():
    base = cohort()
    return base.assign(clinic=base.subjects.id // 2 % N_CLINICS, w=1 + base.subjects.id % 3)


@every_model("tau")
def test_tau_is_follow_up_cut_short(model):
    base, tau = cohort(), 18.25
    alive = base.subjects.died & (base.subjects.exit <= tau)
    cut = base.each(lambda table: table[table.time <= tau] if "time" in table else table)
    cut = cut.assign(exit=base.subjects.exit.clip(upper=tau), died=alive)
    cut = cut._replace(changes=cut.changes[cut.changes.time < tau])
    assert_same(model(base, tau=tau), model(cut))


@every_model("offset")
def test_an_offset_takes_its_share_of_a_coefficient(model):
    base = cohort()
    fit, plain = model(base.assign(o=base.subjects.x / 4), offset="o"), reference(model)
    moved = (plain.params - fit.params).abs().sort_values()
    assert moved.index[-1].endswith("x") and moved.iloc[-1] == pytest.approx(0.25, abs=1e-5)
    assert_allclose(fit.bse, plain.bse, rtol=1e-4)


@every_model("terms")
def test_aliased_terms_are_refused_or_dropped_and_listed(model):
    base = cohort()
    base = base.assign(twice=2 * base.subjects.arm)
    with pytest.raises(rx.DataError, match=r'twice.*aliased="drop"'):
        model(base, "x + arm + twice")
    fit = model(base, "x + arm + twice", aliased="drop")
    assert_same(fit, reference(model))
    assert fit.aliased and all("twice" in name and name in str(fit) for name in fit.aliased)


@every_model("variance", "max_iter")
@pytest.mark.filterwarnings("ignore::recurx.ConvergenceWarning")
def test_replicates_obey_max_iter(model):
    options = {"link": "log"} if "ratio" in model.name else {}  # else one step is enough
    options["init"] = model(cohort(), variance=None, **options).params
    with pytest.warns(rx.ConvergenceWarning, match="replicates could.* be fitted"):
        model(cohort(), max_iter=1, variance="bootstrap", n_boot=2, seed=0, **options)


@every_model("variance")
def test_weights_and_clusters_under_each_variance(model):
    base, options = clinics(), {"cluster": "clinic", "weights": "w"}
    robust = model(base, **options)
    assert robust.influence.index.tolist() == list(range(N_CLINICS))
    assert_allclose(robust.influence.T @ robust.influence, robust.cov_params(), atol=1e-10)
    assert not np.allclose(robust.params, reference(model).params)
    assert 'variance="jackknife"' in str(robust)

    bare = model(base, variance=None, **options)
    drawn = model(base, variance="bootstrap", n_boot=3, seed=0, **options)
    jackknife = model(base, variance="jackknife", **options)
    for fit in (bare, drawn, jackknife):
        assert_allclose(fit.params, robust.params, rtol=1e-6, atol=1e-9)
        assert 'variance="jackknife"' not in str(fit)
    assert bare.bse.isna().all()
    assert_allclose(drawn.bse, drawn.bootstrap_params.std())
    assert 1 < np.median(jackknife.bse / robust.bse) < 2
    df = jackknife.wald_test().df_denom
    assert N_CLINICS - 3 <= df < N_CLINICS
    t = stats.t(df, jackknife.params, jackknife.bse)
    assert_allclose(jackknife.conf_int(0.1).T, t.interval(0.9))
    assert_allclose(jackknife.pvalues, 2 * np.minimum(t.cdf(0), t.sf(0)))
    assert jackknife.wald_test(jackknife.params.index[0]).pvalue == pytest.approx(
        jackknife.pvalues.iloc[0]
    )
    with pytest.raises(ValueError, match=r"variance must be one of.*jackknife"):
        model(base, variance="sandwich")


@every_model("terms")
def test_contrasts_and_tests_read_terms_however_they_are_spaced(model):
    fit = model(cohort(), "x + I(arm * 2)")
    a, b = (next(name for name in fit.params.index if name.endswith(end)) for end in ("x", "2)"))
    row = pd.Series({a: 1.0, b: -2.0}).reindex(fit.params.index, fill_value=0.0)
    value, se = row @ fit.params, np.sqrt(row @ fit.cov_params() @ row)
    expected = [value, se, *stats.norm.interval(0.9, value, se)]
    for typed in (b, b.replace(" ", ""), b.replace("(", "( ")):
        found = fit.contrast({"mine": f"{a}-2 *{typed}"}, scale="link", alpha=0.1)
        assert_allclose(found.loc["mine", ["estimate", "se", "lower", "upper"]], expected)
        assert fit.wald_test(f"{a} = 2*{typed}").statistic == pytest.approx((value / se) ** 2)
        assert fit.wald_test(typed).pvalue == pytest.approx(fit.pvalues[b])
    shown = fit.summary().table.loc[a].to_numpy()
    assert_allclose(fit.contrast(a).loc[0, ["lower", "upper"]], shown[-2:])


@every_model()
def test_a_loaded_result_answers_as_the_original(model, tmp_path):
    fit = reference(model)
    fit.save(tmp_path / "first")
    rx.load(tmp_path / "first").save(tmp_path / "second")
    loaded = rx.load(tmp_path / "second")
    assert type(loaded) is type(fit) and repr(loaded) == repr(fit)
    assert_allclose(numbers(loaded), numbers(fit), rtol=1e-9)
    if isinstance(fit, rx.Result):
        assert loaded.wald_test() == fit.wald_test()
        with pytest.raises(rx.DataError, match="needs the data"):
            _ = loaded.influence
    if model.has("predict", "rates"):
        new = {"x": [0.0, 0.5], "arm": [0, 1], "v": 0.1}
        rtol = 1e-7 if model.has("intervals") else 1e-2
        assert_frame_equal(loaded.predict(new, TIMES), fit.predict(new, TIMES), rtol=rtol)


@every_model()
def test_a_file_holds_no_id_and_nothing_per_subject(model, tmp_path):
    n, first = 101, 987_654_000
    base = cohort(n=n)
    base = base.assign(x=base.subjects.x + np.sqrt(np.arange(2, n + 2)) / 1e3 + np.pi / 1e4)
    base = base.each(lambda table: table.assign(id=table.id + first))
    model(base).save(tmp_path / "fit")
    text, values, lengths = contents(tmp_path / "fit")
    assert "987654" not in text and not ((first <= values) & (values < first + n)).any()
    assert not np.isin(base.subjects.x, values).any()
    assert not lengths & {n, len(base.events), len(base.rows()), len(base.visits)}
