"""`CoxPHFitter` beside lifelines on its data sets, and beside other references where it errs."""

import inspect
import pickle

import lifelines
import numpy as np
import pytest
from lifelines import datasets
from lifelines.exceptions import (
    ConvergenceWarning,
    ProportionalHazardAssumptionError,
    StatError,
    StatisticalWarning,
)
from lifelines.statistics import proportional_hazard_test
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import recurx as rx
from recurx.compat.lifelines import CoxPHFitter
from recurx.compat.lifelines._assumptions import Trends

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lifelines"),
    pytest.mark.filterwarnings("error::recurx.DataWarning"),
]
CLOSE = {"rtol": 2e-4, "atol": 2e-5}
TIGHT = {"precision": 1e-12, "r_precision": 1e-15}
ROSSI = datasets.load_rossi().rename(columns={"week": "T", "arrest": "E"})
UNTIED = datasets.load_regression_dataset()[:80]


def both(frame, settings=None, **options):
    return [
        cls(**settings or {}).fit(frame, "T", "E", fit_options=dict(TIGHT), **options)
        for cls in (CoxPHFitter, lifelines.CoxPHFitter)
    ]


def load(name, duration, event):
    frame = getattr(datasets, f"load_{name}")().dropna()
    return frame.rename(columns={duration: "T", event: "E"})


CASES = {
    "rossi": (ROSSI, {}, {}),
    "rossi, with options": (
        ROSSI.assign(w=1.0 + ROSSI.index % 3),
        {"strata": ["race", "wexp"], "alpha": 0.1, "penalizer": 0.1},
        {"weights_col": "w", "timeline": np.arange(0.0, 60, 5)},
    ),
    "lung": (load("lung", "time", "status"), {}, {"strata": "sex"}),
    "larynx": (load("larynx", "time", "death"), {}, {}),
    "gbsg2": (
        load("gbsg2", "time", "cens")[::5],
        {},
        {"formula": "horTh + tgrade + bs(age, df=3)"},
    ),
    "a duration of 0": (UNTIED.assign(T=UNTIED["T"] - UNTIED["T"].min()), {}, {}),
}


@pytest.mark.parametrize(("frame", "settings", "options"), CASES.values(), ids=CASES)
def test_agrees_with_lifelines(frame, settings, options):
    before = frame.copy()
    ours, theirs = both(frame, settings, **options)
    assert_frame_equal(frame, before)
    for name in ("params_", "hazard_ratios_", "standard_errors_", "durations", "event_observed"):
        assert_series_equal(getattr(ours, name), getattr(theirs, name), **CLOSE)
    assert_series_equal(ours.weights, theirs.weights)
    tables = "summary variance_matrix_ confidence_intervals_ baseline_hazard_ baseline_survival_"
    for name in [*tables.split(), "baseline_cumulative_hazard_"]:
        assert_frame_equal(getattr(ours, name), getattr(theirs, name), **CLOSE)
    # Rounding in lifelines' matrix product can break the tie between two equal rows.
    assert ours.concordance_index_ == pytest.approx(theirs.concordance_index_, abs=4e-4)
    new = frame[::11]

    for ask in (
        lambda model: [model.log_likelihood_, model.AIC_partial_],
        lambda model: model.log_likelihood_ratio_test().summary,
        lambda model: [model.score(new), model.score(new, "concordance_index")],
        lambda model: model.predict_median(new[:1]),
    ):
        assert_allclose(ask(ours), ask(theirs), rtol=1e-5)
    assert_series_equal(*(m.predict_partial_hazard(new) for m in (ours, theirs)), **CLOSE)
    for after in (None, new["T"].to_numpy() / 2):
        for times in (None, [0, 3.3, 20, 1e4]):
            mine, other = (m.predict_survival_function(new, times, after) for m in (ours, theirs))
            assert_frame_equal(mine, other[new.index], **CLOSE)
        assert_series_equal(*(m.predict_percentile(new, 0.8, after) for m in (ours, theirs)))
        assert_series_equal(*(m.predict_expectation(new, after) for m in (ours, theirs)), **CLOSE)
    # lifelines applies a formula twice for the first two.
    kinds = ["martingale", "deviance"] * ("formula" not in options) + ["scaled_schoenfeld"]
    for kind in kinds:
        assert_frame_equal(*(m.compute_residuals(frame, kind) for m in (ours, theirs)), **CLOSE)


def test_has_the_arguments_and_names_of_lifelines():
    ours, theirs = both(UNTIED)
    for name in dir(theirs):
        if name[0] == "_" or name == "model":
            continue
        try:
            member = getattr(ours, name)
        except NotImplementedError as error:
            assert str(error).startswith(name) and not hasattr(ours, name)
            continue
        if inspect.ismethod(member) and name != "fit_right_censoring":
            mine, other = (inspect.signature(getattr(m, name)).parameters for m in (ours, theirs))
            listed = [(p.name, p.default) for p in mine.values() if p.name != "n_threads"]
            assert listed == [(p.name, p.default) for p in other.values()]


def test_lasso_agrees():
    ours, theirs = both(ROSSI[::6], {"penalizer": 0.05, "l1_ratio": 1.0})
    assert_series_equal(ours.params_, theirs.params_, atol=1e-3)
    assert 0 < np.count_nonzero(ours.params_) < 7


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster_col": "c", "strata": "s"}])
def test_robust_errors_agree_without_ties(options):
    frame = UNTIED.assign(c=UNTIED.index // 3, s=UNTIED.index % 2, w=1 + UNTIED["var1"])
    ours, theirs = both(frame, weights_col="w", formula="var1 + var2", **options)
    assert_frame_equal(ours.summary, theirs.summary, **CLOSE)
    assert_frame_equal(ours.variance_matrix_, theirs.variance_matrix_, **CLOSE)


@pytest.fixture(scope="module")
def late():
    """Tied times and late entry."""
    frame = UNTIED[:30].assign(T=np.ceil(UNTIED["T"]), c=UNTIED.index[:30] // 2)
    return frame.assign(entry=np.floor(frame["T"] * (frame.index % 4) / 4))


def test_delta_beta_and_clustered_errors_are_derivatives_in_the_weights(late):
    def fit(weight):
        options = {"weights_col": "w", "entry_col": "entry", "cluster_col": "c"}
        return CoxPHFitter().fit(late.assign(w=weight), "T", "E", **options)

    model = fit(1.0)
    moved = np.array([fit(1 + 1e-5 * (late["c"] == c)).params_ - model.params_ for c in range(15)])
    found = model.compute_residuals(late.assign(w=1.0), "delta_beta").groupby(late["c"]).sum()
    assert_allclose(found, moved * 1e5, atol=1e-4)
    assert_allclose(model.standard_errors_, np.linalg.norm(moved * 1e5, axis=0), rtol=1e-3)


def test_late_entry_agrees_and_enters_the_baseline(late):
    frame = late.drop(columns="c")
    ours, theirs = both(frame, entry_col="entry")
    assert_frame_equal(ours.summary, theirs.summary, **CLOSE)
    assert ours.score(frame) == pytest.approx(theirs.score(frame))
    assert ours.concordance_index_ == pytest.approx(theirs.concordance_index_)
    assert_allclose(ours.entries, theirs.entries)
    risk, events = ours.predict_partial_hazard(frame), frame.groupby("T")["E"].sum()
    at_risk = [risk[(frame["entry"] < t) & (t <= frame["T"])].sum() for t in events.index]
    assert_allclose(ours.baseline_hazard_["baseline hazard"], events / at_risk)
    assert not np.allclose(theirs.baseline_hazard_, ours.baseline_hazard_, rtol=0.01)
    assert ours.compute_residuals(frame, "martingale")["martingale"].sum() == pytest.approx(0)


def test_lifelines_has_the_faults_that_the_manual_lists():
    ours, theirs = both(ROSSI, robust=True)
    ours_back, theirs_back = both(ROSSI[::-1], robust=True)
    assert_allclose(ours.standard_errors_, ours_back.standard_errors_, rtol=1e-8)
    assert not np.allclose(theirs.standard_errors_, theirs_back.standard_errors_, rtol=1e-4)
    assert_allclose(ours.standard_errors_, theirs.standard_errors_, rtol=0.04)
    ours, theirs = both(UNTIED.assign(var1=UNTIED["var1"] * 10))
    frame = UNTIED.assign(var1=UNTIED["var1"] * 10)
    assert ours.compute_residuals(frame, "score").sum().abs().max() < 1e-5
    assert theirs.compute_residuals(frame, "score").sum().abs().max() > 1


def test_prints_and_draws_what_lifelines_does(capsys):
    from matplotlib.figure import Figure

    def printed(model):
        model.print_summary(style="ascii")
        lines = capsys.readouterr().out.splitlines()
        return [line.split() for line in lines if line and "time fit" not in line]

    assert repr(CoxPHFitter()) == repr(lifelines.CoxPHFitter())
    frame = UNTIED.assign(s=UNTIED.index % 2, c=UNTIED.index // 2)
    ours, theirs = both(frame, {"penalizer": 0.1, "label": "A"}, strata="s", cluster_col="c")
    assert printed(ours) == printed(theirs)
    ours, theirs = (m.plot(hazard_ratios=True, ax=Figure().subplots()) for m in (ours, theirs))
    assert ours.get_xlabel() == theirs.get_xlabel()
    assert_allclose(*(ax.collections[0].get_segments() for ax in (ours, theirs)), **CLOSE)


def test_functions_of_lifelines_take_it():
    models = both(UNTIED)
    assert_allclose(*(proportional_hazard_test(m, UNTIED, "km").p_value for m in models), rtol=1e-4)
    scores = k_fold_cross_validation(models, UNTIED, "T", "E", k=2, seed=0)
    assert_allclose(*scores, rtol=1e-4)


def test_no_covariates_and_no_censoring():
    ours, theirs = (cls().fit(UNTIED[["T"]], "T") for cls in (CoxPHFitter, lifelines.CoxPHFitter))
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert_frame_equal(ours.baseline_survival_, theirs.baseline_survival_)
    assert ours.concordance_index_ == 0.5


def test_a_fit_is_its_own_and_a_refit_forgets_it():
    frame = UNTIED.copy()
    model = CoxPHFitter().fit(frame, "T", "E", timeline=[1, 2])
    frame.loc[:, "T"] = 1.0
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.durations, np.sort(UNTIED["T"]))
    assert model.predict_survival_function(UNTIED.iloc[3]).shape == (2, 1)
    first = model.concordance_index_
    model.fit(ROSSI, "T", "E")
    assert (len(model.durations), len(model.timeline)) == (432, 49)
    assert model.concordance_index_ != first


@pytest.mark.parametrize("formula", [None, "age + C(fin) + bs(prio, df=3) + ns(age, df=2):mar"])
def test_a_missing_covariate_gives_a_missing_prediction(formula):
    model = CoxPHFitter().fit(ROSSI, "T", "E", formula=formula)
    new = ROSSI[3:7].astype(float).astype({"fin": "Int64"})
    new.loc[4, ["age", "prio"]] = new.loc[6, "fin"] = np.nan
    for predict in (model.predict_partial_hazard, model.predict_median, model.predict_expectation):
        assert_series_equal(predict(new), predict(ROSSI[3:7]).mask(new.isna().any(axis=1)))


@pytest.mark.parametrize("options", [{}, {"strata": "wexp", "weights_col": "w"}])
def test_the_check_of_assumptions_is_lifelines_test(options, monkeypatch):
    frame, tables = ROSSI.assign(w=1.0 + ROSSI.index % 3), []
    ours, theirs = both(frame, **options)
    monkeypatch.setattr(Trends, "report", lambda self, *_: tables.append(self.table))
    ours.check_assumptions(frame)
    expected = proportional_hazard_test(theirs, frame, time_transform=["rank", "km"]).summary
    assert_frame_equal(tables[0].sort_index(), expected, rtol=1e-3, atol=1e-4)


def test_the_check_of_assumptions_names_what_fails(capsys):
    from matplotlib import pyplot

    model = CoxPHFitter().fit(ROSSI, "T", "E")
    with pytest.raises(ProportionalHazardAssumptionError, match="'age', 'wexp'"):
        model.check_assumptions(ROSSI, raise_on_fail=True)
    assert "'age' changes with time" in capsys.readouterr().out
    axes = model.check_assumptions(ROSSI, show_plots=True, columns=["fin"], raise_on_fail=True)
    pyplot.close("all")
    assert np.shape(axes) == (1, 2)
    assert "looks okay" in capsys.readouterr().out
    with pytest.raises(KeyError, match="'agee'"):
        model.check_assumptions(ROSSI, columns=["agee"])
    with pytest.raises(rx.DataError, match="one time"):
        model.check_assumptions(ROSSI.assign(T=1))


def test_hazard_ratios_by_follow_up():
    ours, theirs = both(ROSSI, {"strata": "wexp"})
    before = ours.params_.copy()
    found = (model.compute_followup_hazard_ratios(ROSSI, [45, 25]) for model in (ours, theirs))
    assert_frame_equal(*found, rtol=1e-3)
    assert_series_equal(ours.params_, before)
    late = ROSSI.assign(entry=ROSSI["T"] * (ROSSI.index % 4) / 4)
    model = CoxPHFitter().fit(late, "T", "E", entry_col="entry", formula="age + fin")
    ratios = model.compute_followup_hazard_ratios(late, [20, 52])
    assert_allclose(ratios.loc[52], model.hazard_ratios_)
    with pytest.raises(rx.DataError, match="past the longest"):
        ours.compute_followup_hazard_ratios(ROSSI, [53])


def test_what_cannot_be_done_is_named():
    for method in ("spline", "piecewise"):
        with pytest.raises(NotImplementedError, match=method):
            CoxPHFitter(method)
    for name in ("fit_left_censoring", "fit_interval_censoring"):
        with pytest.raises(NotImplementedError, match=name):
            getattr(CoxPHFitter(), name)(ROSSI, "T", "E")
    with pytest.raises(AttributeError, match="call `fit` first"):
        CoxPHFitter().predict_median(ROSSI)
    with pytest.raises(ValueError, match="entry >= duration"):
        CoxPHFitter().fit(ROSSI, "T", "E", entry_col="age")
    with pytest.raises(rx.DataError, match="no events"):
        CoxPHFitter().fit(ROSSI.assign(E=0), "T", "E")
    model = CoxPHFitter(strata="fin").fit(ROSSI, "T", "E")
    assert model.score(ROSSI.assign(E=0)) == 0
    with pytest.raises(StatError, match="stratum 2 was not found"):
        model.predict_median(ROSSI.assign(fin=2))
    with pytest.raises(rx.DataError, match="conditional_after"):
        model.predict_median(ROSSI, conditional_after=[1, 2])
    with pytest.raises(ValueError, match="kind"):
        model.compute_residuals(ROSSI, "pearson")


def test_doubtful_input_warns_as_in_lifelines():
    with pytest.warns(StatisticalWarning, match="weights are not integers"):
        CoxPHFitter().fit(UNTIED.assign(w=0.5), "T", "E", weights_col="w")
    with pytest.warns(ConvergenceWarning, match=r"Column\(s\) \['var1'\] have very low variance"):
        CoxPHFitter().fit(UNTIED.assign(var1=UNTIED["var1"] / 1e3), "T", "E")
    with pytest.warns(ConvergenceWarning, match="complete separation"):
        model = CoxPHFitter().fit(UNTIED.assign(var1=UNTIED["E"]), "T", "E")
    time = np.arange(100.0)
    ordered = ROSSI[:100].assign(T=time, x=time + 0.01 * np.random.default_rng(1).normal(size=100))
    with pytest.warns(ConvergenceWarning, match="'x' is heading.*complete separation"):
        CoxPHFitter().fit(ordered[["T", "x"]], "T")
    with pytest.warns(UserWarning, match="Index is not unique"):
        assert list(model.predict_partial_hazard(UNTIED.iloc[[5, 5]]).index) == [0, 1]
