"""The stand-in beside lifelines itself, and beside other references where lifelines is wrong."""

import inspect
import pickle
import subprocess
import sys
import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceError, ConvergenceWarning
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import recurx as rx
from recurx.compat.lifelines import CoxTimeVaryingFitter

pytestmark = [
    pytest.mark.filterwarnings("ignore:::lifelines"),
    pytest.mark.filterwarnings("error::recurx.DataWarning"),
]
PLAIN = ["id", "start", "stop", "event", "x", "z", "noise"]
# lifelines stops when a step would gain under 1e-8, about 1e-4 standard errors from the maximum.
CLOSE = {"rtol": 1e-4, "atol": 2e-5}


@pytest.fixture(scope="module")
def periods():
    """Sixty subjects with three periods each, late entry and tied days, in no order."""
    rng = np.random.default_rng(1)
    ends = rng.integers(1, 5, (60, 4)).cumsum(axis=1) - 1
    ids = np.arange(60).repeat(3)
    x, z = rng.normal(50, 10, 180), rng.integers(0, 2, 60)[ids]
    frame = pd.DataFrame(
        {
            "id": ids,
            "start": ends[:, :-1].ravel(),
            "stop": ends[:, 1:].ravel(),
            "event": (rng.random(180) < 1 / (1 + np.exp(-(x - 50) / 8 - 1.5 * z + 1))).astype(int),
            "x": x,
            "z": z,
            "noise": rng.normal(size=180),
            "w": rng.uniform(0.5, 3, 60)[ids],
            "site": np.array(["a", "b", "c"])[ids % 3],
            "sex": ids % 2,
        }
    )
    return frame.sample(frac=1, random_state=0)


def fit(frame, cls=CoxTimeVaryingFitter, settings=None, **options):
    return cls(**settings or {}).fit(frame, "event", **{"id_col": "id", **options})


CASES = {
    "plain": ([], {}, {}),
    "alpha": ([], {"alpha": 0.1}, {"initial_point": np.array([0.2, 0.1, 0.0])}),
    "weights": (["w"], {}, {"weights_col": "w"}),
    "strata": (["site"], {"strata": ["site"]}, {}),
    "two strata, weights": (
        ["site", "sex", "w"],
        {},
        {"strata": ["site", "sex"], "weights_col": "w"},
    ),
    "formula": (["site"], {}, {"formula": "np.log(x) * z + site + bs(noise, df=3)"}),
    "ridge": ([], {"penalizer": 0.1}, {"fit_options": {"step_size": 0.9, "max_steps": 40}}),
    "a ridge each": ([], {"penalizer": np.array([0.0, 0.5, 2.0])}, {}),
}


@pytest.mark.parametrize(("more", "settings", "options"), CASES.values(), ids=CASES)
def test_agrees_with_lifelines(periods, more, settings, options):
    frame = periods[PLAIN + more]
    before = frame.copy()
    ours = fit(frame, settings=settings, **options)
    assert_frame_equal(frame, before)
    theirs = fit(
        frame, lifelines.CoxTimeVaryingFitter, settings, **pickle.loads(pickle.dumps(options))
    )

    assert_frame_equal(ours.summary, theirs.summary, rtol=2e-3, atol=2e-4)
    for name in ("params_", "hazard_ratios_", "standard_errors_", "weights", "event_observed"):
        assert_series_equal(getattr(ours, name), getattr(theirs, name), **CLOSE)
    frames = ["variance_matrix_", "confidence_intervals_", "start_stop_and_events"]
    if ours.strata is None and ours.weights_col is None:
        frames += ["baseline_cumulative_hazard_", "baseline_survival_"]
    for name in frames:
        assert_frame_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=2e-4)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert ours.AIC_partial_ == pytest.approx(theirs.AIC_partial_, abs=1e-6)
    assert ours.strata == theirs.strata
    new = frame.iloc[:20, ::-1]
    assert_series_equal(
        ours.predict_partial_hazard(new), theirs.predict_partial_hazard(new), **CLOSE
    )
    design = theirs.regressors.transform_df(new)["beta_"]
    assert_frame_equal(ours.regressors.transform_df(new)["beta_"], design)
    assert_series_equal(
        *(model.predict_log_partial_hazard(design.to_numpy()) for model in (ours, theirs)), **CLOSE
    )
    if "initial_point" not in options:
        tests = ours.log_likelihood_ratio_test(), theirs.log_likelihood_ratio_test()
        assert_frame_equal(tests[0].summary, tests[1].summary, **CLOSE)
        assert tests[0].degrees_freedom == tests[1].degrees_freedom


def test_has_the_arguments_and_names_of_lifelines(periods):
    for method in ("__init__", "fit", "print_summary", "plot", "predict_partial_hazard"):
        ours, theirs = (
            [
                (p.name, p.default)
                for p in inspect.signature(getattr(cls, method)).parameters.values()
                if p.name != "n_threads"
            ]
            for cls in (CoxTimeVaryingFitter, lifelines.CoxTimeVaryingFitter)
        )
        assert ours == theirs
    frame = periods[PLAIN]
    theirs = fit(frame, lifelines.CoxTimeVaryingFitter)
    absent = {name for name in dir(theirs) if name[0] != "_"} - set(dir(fit(frame)))
    broken = {
        "check_assumptions": (frame,),
        "compute_residuals": (frame, "score"),
        "compute_followup_hazard_ratios": (frame, [5]),
        "plot_covariate_groups": ("z", [0, 1]),
    }
    assert absent == set(broken)
    for name, arguments in broken.items():
        with pytest.raises(AttributeError):
            getattr(theirs, name)(*arguments)


@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
def test_lasso_agrees_and_gives_exact_zeros(periods, l1_ratio):
    settings = {"penalizer": 0.04 / l1_ratio, "l1_ratio": l1_ratio}
    ours = fit(periods[PLAIN], settings=settings)
    theirs = fit(periods[PLAIN], lifelines.CoxTimeVaryingFitter, settings)
    assert_series_equal(ours.params_, theirs.params_, **CLOSE)
    assert_series_equal(ours.standard_errors_, theirs.standard_errors_, atol=1e-3)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-3)
    assert ours.summary.loc["noise", ["coef", "se(coef)", "z", "p"]].tolist() == [0, 0, 0, 1]
    assert (ours.params_[["x", "z"]] > 0).all()


def test_lasso_meets_the_optimality_conditions_with_collinear_terms(periods):
    rng = np.random.default_rng(0)
    twins = {f"x{j}": periods["x"] + rng.normal(size=180) for j in range(8)}
    frame = periods[PLAIN].assign(**twins, not_z=1 - periods["z"])
    model = fit(frame, settings={"penalizer": 0.01, "l1_ratio": 1.0})
    beta = (model.params_ * model._norm_std).to_numpy()
    x = ((frame[model.params_.index] - model._norm_mean) / model._norm_std).to_numpy()
    residuals = twin_residuals(frame, x @ beta)
    score = x.T @ residuals / (0.01 * 180)
    assert 0 < np.count_nonzero(beta) < len(beta)
    assert_allclose(score[beta != 0], np.sign(beta[beta != 0]), atol=1e-5)
    assert (np.abs(score) < 1 + 1e-5).all()


def twin_residuals(frame, eta):
    """Each row's events less those expected under Efron's method."""
    start, stop, event = (frame[name].to_numpy() for name in ("start", "stop", "event"))
    residuals = event.astype(float)
    for t in np.unique(stop[event == 1]):
        tied = (stop == t) & (event == 1)
        for k in range(tied.sum()):
            risk = np.exp(eta) * ((start < t) & (t <= stop)) * (1 - tied * k / tied.sum())
            residuals -= risk / risk.sum()
    return residuals


@pytest.mark.parametrize("settings", [{}, {"penalizer": 0.08, "l1_ratio": 0.5}])
def test_robust_variance_is_the_infinitesimal_jackknife(periods, settings):
    frame = periods.query("id < 24")[[*PLAIN, "w", "sex"]]
    options = {"settings": settings, "weights_col": "w", "strata": "sex"}
    model = fit(frame, robust=True, **options)
    influence = np.array(
        [
            fit(frame.assign(w=frame["w"] * (1 + 1e-5 * (frame["id"] == i))), **options).params_
            - model.params_
            for i in range(24)
        ]
    )
    assert_allclose(model.variance_matrix_, influence.T @ influence * 1e10, rtol=2e-3, atol=1e-9)
    assert_allclose(model.standard_errors_**2, np.diag(model.variance_matrix_))


def test_robust_errors_match_lifelines_other_fitter_on_one_row_each():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"stop": rng.exponential(size=40), "x": rng.normal(size=40), "event": 1})
    theirs = lifelines.CoxPHFitter().fit(frame, "stop", "event", robust=True)
    ours = fit(frame.assign(start=0), id_col=None, robust=True)
    assert_allclose(ours.standard_errors_, theirs.standard_errors_, rtol=1e-4)


def test_robust_without_ids_warns(periods):
    with pytest.warns(rx.DataWarning, match="id_col"):
        fit(periods[PLAIN[1:]], id_col=None, robust=True)


def test_baseline_respects_weights_and_strata(periods):
    frame = periods[[*PLAIN, "w", "site"]]
    model = fit(frame, weights_col="w", strata="site")
    frame = frame.assign(risk=frame["w"] * model.predict_partial_hazard(frame).to_numpy())
    assert list(model.baseline_survival_) == ["a", "b", "c"]
    for site, rows in frame.groupby("site"):
        events = rows[rows["event"] == 1].groupby("stop")["w"].sum()
        at_risk = [
            rows["risk"][(rows["start"] < t) & (t <= rows["stop"])].sum() for t in events.index
        ]
        found = model.baseline_cumulative_hazard_.loc[events.index, site]
        assert_allclose(found, (events / at_risk).cumsum())
    model.strata = None
    assert list(model.fit(frame[PLAIN], "event", id_col="id").baseline_survival_) == [
        "baseline survival"
    ]


def test_lifelines_has_the_faults_that_the_manual_lists(periods):
    def baseline(cls, weight):
        frame = periods[PLAIN].assign(w=weight)
        return fit(frame, cls, weights_col="w").baseline_cumulative_hazard_.iloc[-1, 0]

    for cls, factor in ((CoxTimeVaryingFitter, 1), (lifelines.CoxTimeVaryingFitter, 2)):
        assert baseline(cls, 2.0) / baseline(cls, 1.0) == pytest.approx(factor, rel=1e-3)
    frame, options = periods[[*PLAIN[1:], "site"]], {"id_col": None, "strata": "site"}
    theirs = fit(frame, lifelines.CoxTimeVaryingFitter, **options)
    assert theirs.baseline_cumulative_hazard_.shape[1] == 1
    assert " 3 subjects" in repr(theirs)
    assert " 180 subjects" in repr(fit(frame, **options))
    unknown = periods[PLAIN].assign(event=periods["event"].where(periods["id"] > 3))
    assert fit(unknown, lifelines.CoxTimeVaryingFitter).event_observed.loc[[0, 1, 2, 3]].all()
    with pytest.raises(NotImplementedError):
        fit(periods[PLAIN], lifelines.CoxTimeVaryingFitter, robust=True)


@pytest.mark.parametrize("options", [{}, {"decimals": 1, "columns": ["coef", "p"], "note": "A"}])
def test_prints_what_lifelines_prints(periods, capsys, options):
    def printed(cls):
        model = fit(periods[[*PLAIN, "sex"]], cls, {"penalizer": 0.1}, strata="sex")
        model.print_summary(style="ascii", **options)
        lines = capsys.readouterr().out.splitlines()
        return [line.split() for line in lines if line and "time fit" not in line]

    assert printed(CoxTimeVaryingFitter) == printed(lifelines.CoxTimeVaryingFitter)


def test_other_styles_and_progress(periods, capsys):
    model = fit(periods[PLAIN].rename(columns={"x": "<b>"}), show_progress=True)
    assert "Converged after" in capsys.readouterr().out
    for result, cell in ((model, "&lt;b&gt;"), (model.log_likelihood_ratio_test(), "chi squared")):
        for style, mark in (("html", cell), ("latex", "tabular"), (None, "\n---\n")):
            result.print_summary(style=style)
            assert mark in capsys.readouterr().out
    with pytest.raises(ValueError, match="style"):
        model.print_summary(style="rtf")


@pytest.mark.parametrize("columns", [None, ["z", "x"]])
def test_plot_draws_what_lifelines_draws(periods, columns):
    from matplotlib.figure import Figure

    ours, theirs = (
        fit(periods[PLAIN], cls).plot(columns, Figure().subplots(), c="red")
        for cls in (CoxTimeVaryingFitter, lifelines.CoxTimeVaryingFitter)
    )
    assert ours.get_xlabel() == theirs.get_xlabel()
    assert [t.get_text() for t in ours.get_yticklabels()] == [
        t.get_text() for t in theirs.get_yticklabels()
    ]
    assert_allclose(*(ax.collections[0].get_segments() for ax in (ours, theirs)), **CLOSE)


def test_the_form_of_the_data_changes_nothing(periods):
    frame = periods[PLAIN]
    expected, day = fit(frame, robust=True).summary, pd.Timedelta(days=1)
    dates = {c: pd.Timestamp("2020-01-01", tz="UTC") + frame[c] * day for c in ("start", "stop")}
    middle = (frame["start"] + frame["stop"]) / 2
    for other in (
        frame.convert_dtypes(),
        frame.assign(**dates),
        frame.assign(id="s" + frame["id"].astype(str), event=frame["event"] == 1),
        frame.assign(x=frame["x"] + 1e6, start=frame["start"] * 0.1, stop=frame["stop"] / 10),
        pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)]),
        pd.concat([frame, frame.assign(start=frame["stop"], event=0)]),
    ):
        assert_frame_equal(fit(other, robust=True).summary, expected, rtol=1e-7)
    assert fit(frame.assign(**dates)).baseline_survival_.index.isin(dates["stop"]).all()


@pytest.mark.parametrize("formula", [None, "1"])
def test_no_covariates(periods, capsys, formula):
    frame = periods[PLAIN[:4]]
    ours, theirs = (
        fit(frame, formula=formula, robust=True),
        fit(frame, lifelines.CoxTimeVaryingFitter),
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert_frame_equal(ours.baseline_survival_, theirs.baseline_survival_)
    ours.print_summary()
    assert "0 df" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "options", "error", "match"),
    [
        ({"x": np.nan}, {}, TypeError, "'x' is NaN"),
        ({"x": np.nan}, {"formula": "x + z"}, TypeError, "'x' is missing"),
        ({"x": np.inf}, {}, rx.DataError, "'x' is NaN or infinite"),
        ({"event": np.nan}, {}, rx.DataError, "'event'"),
        ({"id": None}, {}, rx.DataError, "'id' is missing"),
        ({"z": None}, {"strata": "z"}, rx.DataError, "'z' is missing"),
        ({"x": "1,5"}, {}, ValueError, "'x' holds text"),
        ({"stop": -1}, {}, ValueError, "'stop' is before 'start' in 3 rows: 7"),
        ({"start": 0, "stop": 0, "event": 1}, {}, ValueError, "time 0"),
        ({"x": 0}, {"weights_col": "x"}, ValueError, "positive"),
        ({}, {"stop_col": "stpo"}, KeyError, "'stop'"),
        ({}, {"fit_options": {"steps": 3}}, TypeError, "max_steps"),
        ({}, {"settings": {"penalizer": np.ones(2)}}, ValueError, "each of 3"),
        ({}, {"settings": {"l1_ratio": 2}}, ValueError, "l1_ratio"),
    ],
)
def test_bad_input_is_named(periods, change, options, error, match):
    frame = periods[PLAIN].astype(dict.fromkeys(change, object))
    for name, value in change.items():
        frame.loc[periods["id"] == 7, name] = value
    with pytest.raises(error, match=match):
        fit(frame.infer_objects(), **options)


def test_failures_are_caught_by_the_classes_of_either_package(periods):
    frame = periods[PLAIN]
    for column in (0.1, 2 * frame["x"]):
        with pytest.raises(ConvergenceError, match="'bad'") as caught:
            fit(frame.assign(bad=column))
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), rx.DataError)
    with pytest.warns(ConvergenceWarning, match="'z' is heading for infinity"):
        fit(frame.assign(event=frame["event"] * frame["z"]))
    with pytest.warns(rx.ConvergenceWarning, match="max_steps"):
        fit(frame, fit_options={"max_steps": 1})
    with pytest.raises(rx.DataError, match="no events"):
        fit(frame.assign(event=0))


def test_doubtful_input_warns(periods):
    frame = periods[PLAIN]
    with pytest.warns(rx.DataWarning, match="Every value but 0"):
        fit(frame.assign(event=2 * frame["event"]))
    with pytest.warns(rx.DataWarning, match="overlap in 3 rows: 7"):
        fit(pd.concat([frame, frame.query("id == 7")]))
    with pytest.warns(ConvergenceWarning, match="no length in 1 row"):
        model = fit(pd.concat([frame, frame[:1].assign(start=50, stop=50, event=1)]))
    assert_series_equal(model.params_, fit(frame).params_)


@pytest.mark.parametrize(
    ("change", "category", "match"),
    [
        (
            lambda f: f.assign(x=f["x"] / 1e4),
            ConvergenceWarning,
            r"^Column\(s\) \['x'\] have very low",
        ),
        (lambda f: f.assign(z=f["z"] * f["event"]), ConvergenceWarning, "^Column z .*complete sep"),
        (
            lambda f: pd.concat([f, f[:1].assign(start=0, stop=0, event=0)]),
            RuntimeWarning,
            "(?s)^There exist rows .* both at time 0.*safely dropped",
        ),
        (
            lambda f: pd.concat([f, f[:1].assign(start=5, stop=5, event=1)]),
            ConvergenceWarning,
            "^There exist rows .* with start and stop equal and a death event",
        ),
    ],
)
def test_one_filter_matches_the_warning_of_either_package(periods, change, category, match):
    for cls in (CoxTimeVaryingFitter, lifelines.CoxTimeVaryingFitter):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", match, category)
            fit(periods[PLAIN], cls)
            with pytest.raises(category):
                fit(change(periods[PLAIN]), cls)


def test_a_rare_value_is_not_low_variance():
    frame = rx.simulate.registry(3000, n_covariates=1, seed=0)
    rare = np.zeros(len(frame))
    rare[1] = 100
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore")
        warnings.filterwarnings("error", r"Column\(s\)")
        assert fit(frame.assign(rare=rare), settings={"penalizer": 0.1}).params_.notna().all()


def test_a_missing_covariate_gives_a_missing_prediction(periods):
    ours, theirs = (
        fit(periods[PLAIN], cls) for cls in (CoxTimeVaryingFitter, lifelines.CoxTimeVaryingFitter)
    )
    new = periods[["x", "z", "noise"]][:3].assign(x=[50, np.nan, 40])
    for rows in (new, new.to_numpy()):
        assert_series_equal(*(m.predict_partial_hazard(rows) for m in (ours, theirs)), **CLOSE)


def test_predictions_survive_pickling_and_refuse_what_was_not_fitted(periods):
    model = fit(periods, formula="center(x) + site")
    expected = model.predict_partial_hazard(periods)
    model = pickle.loads(pickle.dumps(model))
    assert_series_equal(model.predict_partial_hazard(periods[:2]), expected[:2])
    assert_series_equal(model.predict_partial_hazard(periods.iloc[0]), expected[:1])
    with pytest.raises(rx.DataError, match="not seen"):
        model.predict_partial_hazard(periods.assign(site="d"))
    with pytest.raises(rx.DataError, match="shape"):
        model.predict_partial_hazard(np.ones((3, 1)))


def test_does_not_import_lifelines():
    code = "import sys, recurx.compat.lifelines; sys.exit('lifelines' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_maketables_shows_the_stand_in_and_a_result_as_it_shows_lifelines(periods):
    from maketables import ETable

    frame = periods[PLAIN]
    data = rx.EventData.from_intervals(frame)
    models = [
        fit(frame, lifelines.CoxTimeVaryingFitter),
        fit(frame),
        rx.proportional_rates(data, "x + z + noise", ties="efron", variance="model"),
    ]
    table = ETable(models, coef_fmt="b:.2f* (se:.2f) hr:.2f", model_stats=["N", "events", "ll"]).df
    theirs, ours, native = (table.iloc[:, j].tolist() for j in range(3))
    assert ours == theirs
    assert [cell.split()[:2] for cell in native[:3]] == [cell.split()[:2] for cell in theirs[:3]]
    assert native[3] == "60"


def test_separation_by_unpenalised_terms_is_warned_of_beside_a_lasso(periods):
    frame = periods[PLAIN].assign(noise=periods["x"] - periods["event"])
    settings = {"penalizer": np.array([0.0, 0.1, 0.0]), "l1_ratio": 1.0}
    with pytest.warns(Warning, match="'x', 'noise' is heading for infinity"):
        fit(frame, settings=settings)


def test_the_lasso_holds_a_copied_column_at_zero_or_warns(periods):
    settings, twice = {"penalizer": 1e-4, "l1_ratio": 1.0}, periods[PLAIN].assign(copy=periods["x"])
    plain = fit(periods[PLAIN], settings=settings)
    start = np.append(plain.params_ * twice[plain.params_.index].std(), 1e-15)
    held = fit(twice, settings=settings, initial_point=start)
    np.testing.assert_allclose(held.standard_errors_, [*plain.standard_errors_, 0])
    start[[0, -1]] = start[0] / 2
    with pytest.warns(Warning, match="keeps collinear columns"):
        fit(twice, settings=settings, initial_point=start)
