"""``time_varying`` against R, dense twins, finite differences and a known truth."""

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose
from twins import time_varying as twin

import recurx as rx
from recurx._inference import equation
from recurx._rates.time_varying import separation
from recurx._rates.time_varying.quadrature import product_integrals

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")

FRAME = messy_cohort(1, 30, whole_days=True)
NEW = pd.DataFrame({"x": [0.3, -0.2], "arm": [1, 0], "z": [0.1, 0.4], "site": ["b", "c"]})
MODELS = [rx.proportional_rates, rx.additive_rates]
TERMS = {
    "arm:log(t + 1)": lambda f, t: [f.arm * np.log(t + 1)],
    "z:log(t + 1)": lambda f, t: [f.z * np.log(t + 1)],
    "x:I(t > 6)": lambda f, t: [f.x * (t > 6)],
    "site:t": lambda f, t: [(f.site == "b") * t, (f.site == "c") * t],
    "arm:t + x:t + z:I(t > 6)": lambda f, t: [f.arm * t, f.x * t, f.z * (t > 6)],
}


def design(terms):
    return lambda f, t: np.column_stack([f.x, f.arm, *TERMS[terms](f, t)])


def fit(model, terms, frame=FRAME, formula="x + arm", **options):
    data = rx.EventData.from_intervals(frame, event_type="kind")
    return model(data, formula, time_varying=terms, weights="w", **options)


@pytest.fixture(autouse=True)
def interpolate_continuous_covariates(monkeypatch):
    monkeypatch.setattr(separation, "_FEW_LEVELS", 6)
    monkeypatch.setattr(separation, "_FEW_CELLS", 0)


@pytest.mark.parametrize(
    ("terms", "params", "bse"),
    [
        ("trt:log(t)", [-0.154927901, -0.037089582], [0.081488271, 0.070149675]),
        ("trt:I(t > 1)", [-0.132019958, -0.037866202], [0.118188013, 0.147995297]),
    ],
)
def test_hfaction_as_in_r(shared_csv, terms, params, bse):
    data = rx.EventData.from_intervals(
        shared_csv("hfactioncpx12"), start="entry", stop="time", event="status", event_value=1
    )
    found = rx.proportional_rates(data, "trt", time_varying=terms)
    assert list(found.params.index) == ["trt", terms]
    assert_allclose([found.params, found.bse], [params, bse], atol=1e-8)


@pytest.mark.parametrize("terms", TERMS)
def test_proportional_twin(terms):
    found = fit(rx.proportional_rates, terms, variance="model")
    params = found.params.to_numpy()
    value, score, information = twin.likelihood(FRAME, design(terms), params)
    assert_allclose(score, 0, atol=1e-7)
    assert_allclose(found.llf, value, 1e-10)
    assert_allclose(found.cov_params(), np.linalg.inv(information), 1e-6)
    mean = twin.proportional_mean(FRAME, design(terms), params, NEW, 9)
    assert_allclose(found.predict(NEW, 9)["estimate"], mean, 1e-9)
    zero = twin.proportional_mean(
        FRAME, design(terms), params, NEW.assign(x=0, arm=0, z=0, site="a"), 9
    )
    assert_allclose(found.baseline(9)["estimate"], zero[0], 1e-9)


@pytest.mark.parametrize("terms", list(TERMS)[1::3])
def test_additive_twin(terms):
    found, (params, mean) = (
        fit(rx.additive_rates, terms),
        twin.additive(FRAME, design(terms), NEW, 9),
    )
    assert_allclose(found.params, params, 1e-9)
    assert_allclose(found.predict(NEW, 9)["estimate"], mean, 1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("terms", ["arm:log(t + 1)", "arm:I(t > 4.5) + z:t + z:sqrt(t)"])
def test_errors_are_derivatives_in_the_weights(model, terms):
    frame = messy_cohort(2, 24, types=2).assign(family=lambda f: f.id % 3)

    def answers(frame, column="estimate"):
        found = fit(model, terms, frame, cluster="family")
        tables = found.predict(NEW[:1], [3.3, 8])[column], found.baseline(5)[column]
        return np.concatenate([found.params if column == "estimate" else found.bse, *tables])

    derivatives = weight_derivatives(answers, frame, "family")
    assert_allclose(answers(frame, "se"), np.linalg.norm(derivatives, axis=0), 1e-5)
    found = fit(model, terms, frame, cluster="family")
    assert_allclose(found.influence, derivatives[:, : len(found.params)], atol=1e-6)
    dfbeta = found.residuals("dfbeta")
    assert_allclose(dfbeta.groupby(dfbeta.index % 3).sum(), found.influence, atol=1e-7)
    assert abs(found.residuals().sum()) < 1e-8


@pytest.mark.parametrize("model", MODELS)
def test_a_formula_without_terms(model):
    found, plain = fit(model, "arm:I(t > -1)", formula="1"), fit(model, None, formula="arm")
    assert_allclose([found.params, found.bse], [plain.params, plain.bse], 1e-7)
    assert_allclose(found.predict(NEW, 7.5), plain.predict(NEW, 7.5), 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_interpolation_keeps_every_rate_to_its_accuracy(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0.01, 1, 3000)
    u = np.column_stack([np.log(t), np.sin(6 * t)])[:, : 1 + seed % 2] * (0.2, 2)[seed // 2]
    z = rng.normal(size=(20, u.shape[1]))
    found = sum(np.outer(np.exp(z @ node), share) for node, share in separation.nodes(u, z))
    assert_allclose(found, np.exp(z @ u.T), 1e-10)


def test_integrals_of_steps_and_logarithms():
    def basis(t):
        return np.column_stack([np.ones(len(t)), np.log(t), t > 0.999])

    (found,) = product_integrals(basis, np.zeros(1), np.ones(1))
    assert_allclose([*found[0], found[1, 1]], [1, -1, 0.001, 2], 1e-8)
    with pytest.raises(rx.DataError, match=r"integral of the square.*near t = 0"):
        fit(rx.additive_rates, "arm:I(1 / t)")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site", "cluster": "family", "variance": "jackknife"},
        {"variance": "bootstrap", "n_boot": 4, "seed": 0},
        {"by_type": "arm", "tau": 12},
    ],
)
def test_a_step_is_a_covariate_that_changes(model, options):
    frame = messy_cohort(3, 30, whole_days=True, types=2)
    early = frame[frame.start < 6].assign(late=0, event=lambda f: f.event * (f.stop <= 6))
    late = frame[frame.stop > 6].assign(late=1)
    split = pd.concat(
        [early.assign(stop=early.stop.clip(upper=6)), late.assign(start=late.start.clip(6))]
    )
    found = fit(model, "arm:I(t > 6)", frame, **options)
    options = options | ({"by_type": ["arm", "arm:late"]} if "by_type" in options else {})
    expected = fit(model, None, split, "x + arm + arm:late", **options)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-6)
    assert_allclose(found.baseline([2, 9])["se"], expected.baseline([2, 9])["se"], 1e-6)


def test_the_gap_clock_and_an_offset():
    frame = FRAME.assign(length=FRAME.stop - FRAME.start, event=1)
    frame["stop"] = frame.groupby("id")["length"].cumsum()
    frame["start"] = frame["stop"] - frame["length"]
    found = fit(rx.proportional_rates, "z:log(t + 1)", frame, timescale="gap", offset="x")
    params = found.params.to_numpy() + np.array([1, 0, 0])
    gaps = frame.assign(start=0, stop=frame.length)
    value, score, _ = twin.likelihood(gaps, design("z:log(t + 1)"), params)
    assert_allclose([*score, found.llf], [0, 0, 0, value], atol=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_a_sparse_design_gives_the_same(model, monkeypatch):
    frame = messy_cohort(4, 600, whole_days=True).assign(ward=lambda f: f.id % 15)
    arguments = model, "arm:t + x:log(t + 1)", frame, "x + arm + C(ward)"
    dense = fit(*arguments)
    monkeypatch.setattr("recurx._data.formula._FEWEST_SPARSE_ROWS", 0)
    monkeypatch.setattr(equation, "_MANY_SCORES", 0)
    sparse = fit(*arguments)
    assert_allclose([sparse.params, sparse.bse], [dense.params, dense.bse], atol=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_aliased_terms(model):
    terms = "arm:I(t > 6) + arm:I(t <= 6) + x:I(t > 999)"
    with pytest.raises(rx.DataError, match="aliased"):
        fit(model, terms)
    found, plain = fit(model, terms, aliased="drop"), fit(model, "arm:I(t > 6)")
    assert len(found.aliased) == 2
    assert_allclose(found.predict(NEW, 9), plain.predict(NEW, 9), 1e-7)
    assert_allclose(found.test_constancy().statistic, plain.tvalues.iloc[-1] ** 2, 1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_effects_and_constancy_do_not_depend_on_the_coding(model):
    step = fit(model, "arm:I(t > 6)")
    both = fit(model, "arm:I(t <= 6) + arm:I(t > 6)", formula="x")
    table = step.effects_over_time([6, 7], scale="link")
    assert_allclose(table["estimate"], step.params.iloc[1:].cumsum())
    assert_allclose(table["se"], both.bse.iloc[1:], 1e-6)
    assert both.test_constancy("arm").df == 1
    assert_allclose(both.test_constancy().pvalue, step.pvalues.iloc[-1], 1e-6)
    assert "Not in the formula" in repr(both)
    spline = fit(model, "site:ns(t, df=2) + x:t", formula="x + site")
    expected = spline.wald_test("site:ns(t, df=2)")
    assert_allclose(spline.test_constancy("site").statistic, expected.statistic)
    with pytest.raises(rx.DataError, match="no term in time_varying"):
        step.test_constancy("x")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("terms", ["arm:ns(t, df=2)", "z:t"])
def test_a_loaded_fit(model, terms, tmp_path):
    found, times = fit(model, terms, strata="site"), [-1, 4.5, 9, 99]
    found.save(tmp_path / "fit")
    loaded = rx.load(tmp_path / "fit")
    assert repr(loaded) == repr(found)
    pd.testing.assert_frame_equal(loaded.effects_over_time(), found.effects_over_time())
    expected = found.predict(NEW, times)
    if model is rx.proportional_rates and terms != "z:t":
        pd.testing.assert_frame_equal(loaded.predict(NEW, times), expected)
    else:
        with pytest.warns(rx.DataWarning, match="need the data"):
            table = loaded.predict(NEW, times)
        assert_allclose(table["estimate"], expected["estimate"])
        assert table["se"].isna().all()


@pytest.mark.parametrize(
    ("terms", "frame", "message"),
    [
        ("arm:log(t)", FRAME.assign(start=FRAME.start - 3, stop=FRAME.stop - 3), "not finite at t"),
        ("arm:t", FRAME.assign(t=1), "column named 't'"),
        ("arm", FRAME, "has no t"),
        ("arm * log(t)", FRAME, "has no t"),
        ("log(t)", FRAME, "t alone, which the baseline"),
        ("I(arm * t)", FRAME, "inside one function"),
        ("", FRAME, "has no term"),
        ("nothing:t", FRAME, "nothing"),
        ("arm:t", FRAME.assign(event=0), "no events"),
    ],
)
def test_bad_terms(terms, frame, message):
    with pytest.raises(rx.DataError, match=message):
        fit(rx.proportional_rates, terms, frame)


def test_what_is_refused():
    for options in ({"ties": "efron"}, {"link": "softplus"}):
        with pytest.raises(ValueError, match="time_varying"):
            fit(rx.proportional_rates, "arm:t", **options)
    found = fit(rx.proportional_rates, "arm:t")
    for call in (
        found.baseline_rate,
        lambda: found.predict_average({"arm": [0, 1]}, 3),
        lambda: found.baseline_cov(1),
        lambda: found.predict_path(NEW),
    ):
        with pytest.raises(rx.DataError, match=r"with time_varying|constant in time"):
            call()
    with pytest.raises(TypeError, match="time_varying"):
        rx.subgroups(found, "arm", by="site")
    with pytest.raises(rx.DataError, match="also depends on arm:t"):
        found.dose_response("arm", [1], reference=0)
    data = rx.EventData.from_events(
        {"id": [1, 2], "exit": 3, "arm": [0, 1]},
        {"id": [1, 2], "time": [1, 2]},
        visits={"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "lab": [1.0, 2, 3, 4]},
    )
    for formula, terms in (("lab", "arm:t"), ("arm", "lab:t")):
        with pytest.raises(rx.DataError, match="column of visits"):
            rx.additive_rates(data, formula, time_varying=terms)


def test_partitions_are_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2)
    with pytest.raises(ValueError, match="time_varying is not supported on a Dask"):
        rx.proportional_rates(rx.EventData.from_intervals(frame), "arm", time_varying="arm:t")


def test_aalen_is_least_squares_with_robust_errors():
    def table(frame):
        found = fit(rx.additive_rates, None, frame, "x + arm + z", cluster="family")
        return found.cumulative_coefficients([5, 99])

    frame = FRAME.assign(family=FRAME.id % 5)
    expected = [twin.aalen(frame, ["x", "arm", "z"], time) for time in (5, 99)]
    assert_allclose(table(frame)["estimate"], np.ravel(expected, "F"), 1e-8)
    derivatives = weight_derivatives(lambda f: table(f)["estimate"], frame, "family")
    assert_allclose(table(frame)["se"], np.linalg.norm(derivatives, axis=0), 1e-4)


def test_aalen_fits_strata_apart():
    both = fit(rx.additive_rates, None, formula="x", strata="arm").cumulative_coefficients(8)
    one = fit(rx.additive_rates, None, FRAME[FRAME.arm == 1], "x").cumulative_coefficients(8)
    assert_allclose(both[["estimate", "se"]][1:], one[["estimate", "se"]])


def registry(rate, n=20_000, days=60):
    """Counts by whole day, with a frailty and dropout."""
    rng, t = np.random.default_rng(0), np.arange(1.0, days + 1)
    trt, x, exit = np.arange(n) % 2, rng.uniform(-1, 1, n), rng.integers(20, days + 1, n)
    mean = rate(trt[:, None], x[:, None], t) * rng.gamma(2, 0.5, (n, 1)) * (t <= exit[:, None])
    who, day = np.divmod(np.arange(n * days).repeat(rng.poisson(mean).ravel()), days)
    subjects = {"id": np.arange(n), "exit": exit, "trt": np.where(trt, "drug", "control"), "x": x}
    return rx.EventData.from_events(subjects, {"id": who, "time": day + 1})


def test_a_known_proportional_truth_on_whole_days():
    data = registry(
        lambda trt, x, t: 0.05 * np.exp(trt * (0.3 * np.log(t) - 1) + x * (0.5 - t / 100))
    )
    found = rx.proportional_rates(data, "trt + x", time_varying="trt:log(t) + x:t")
    assert (abs(found.params - [-1, 0.5, 0.3, -0.01]) < 3 * found.bse).all()
    assert (abs(found.tvalues) > 10).all()
    plain = rx.proportional_rates(data, "trt + x")
    assert "time_varying" in repr(rx.check_constancy(plain, n_points=5, seed=0))


def test_a_known_additive_truth_on_whole_days():
    data = registry(lambda trt, x, t: 0.06 + trt * (0.03 * (t > 30) - 0.02) + 0.01 * x)
    found = rx.additive_rates(data, "trt + x", time_varying="trt:I(t > 30)")
    assert (abs(found.params - [-0.02, 0.01, 0.03]) < 3 * found.bse).all()
    table = rx.additive_rates(data, "trt + x").cumulative_coefficients([30, 50])
    assert (abs(table["estimate"] - [-0.6, -0.4, 0.3, 0.5]) < 3 * table["se"]).all()


def test_the_plots_draw_the_tables():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    left, right = figure.subplots(1, 2)
    found, times = fit(rx.proportional_rates, "arm:t + x:t"), [1, 5, 9]
    line = found.plot(term="x", times=times, ax=left).lines[0]
    assert_allclose(line.get_ydata(), found.effects_over_time(times)["estimate"][3:])
    line = found.plot("predictions", newdata=NEW[:1], ax=figure.add_subplot()).lines[0]
    assert_allclose(line.get_ydata(), found.predict(NEW[:1], line.get_xdata())["estimate"])
    assert len(found.plot("forest", ax=figure.add_subplot()).get_yticks()) == 4
    found = fit(rx.additive_rates, None)
    line = found.plot("cumulative_coefficients", times=times, ax=right).lines[0]
    assert_allclose(line.get_ydata(), found.cumulative_coefficients(times)["estimate"][:3])
