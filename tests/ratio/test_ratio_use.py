"""Predictions, tests, resampling, invariances and bad input."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort

import recurx as rx
from recurx._derived.ratio.small_sample import redrawn
from recurx._inference.resampling import bootstrap
from recurx._inference.result import fitted_model

FRAME = messy_cohort(5, 60, whole_days=True, types=2)


def margins(frame=FRAME, second=rx.additive_rates, formula="x", **options):
    data = rx.EventData.from_intervals(frame, event_type="kind")
    first = rx.proportional_rates(data.select("k0"), formula, **options)
    return first, second(data.select("k1"), "arm", **options)


@pytest.fixture(scope="module")
def fits():
    return margins()


@pytest.fixture(scope="module")
def ratio(fits):
    return rx.rate_ratio(*fits, "lag + arm", link="log")


def test_predictions_and_contrasts(fits, ratio):
    table = ratio.predict({"arm": [0, 1]}, s=[1, 7], t=3)
    x = np.array([[1, 2, 0], [1, 4, 0], [1, 2, 1], [1, 4, 1]])
    linear, se = x @ ratio.params, np.sqrt(np.diag(x @ ratio.cov_params().to_numpy() @ x.T))
    np.testing.assert_allclose(table.estimate, np.exp(linear))
    np.testing.assert_allclose(table.upper, np.exp(linear + 1.959964 * se))
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(ratio.contrast(x), table[columns])
    np.testing.assert_allclose(ratio.predict({"lag": 2, "arm": 1})[columns], table[columns][2:3])
    delta = ratio.contrast({"late": "Intercept + 4 * lag"}, interval="delta").loc["late"]
    assert delta.lower == pytest.approx(np.exp(linear[1]) * (1 - 1.959964 * se[1]))
    assert ratio.contrast([0, 1, 0], scale="link").se[0] == pytest.approx(ratio.bse["lag"])
    constant = rx.rate_ratio(*fits)
    assert constant.predict().estimate[0] == pytest.approx(constant.params["Intercept"])
    with pytest.raises(rx.DataError, match="needs 'lag'"):
        ratio.predict({"arm": 1, "s": 2})


def test_a_result_pickles_and_prints(ratio):
    copy = pickle.loads(pickle.dumps(ratio))
    pd.testing.assert_frame_equal(*(r.predict({"arm": 1}, s=1, t=2) for r in (copy, ratio)))
    assert "proportional, additive" in repr(copy)


@pytest.mark.parametrize("options", [{}, {"strata": "site", "cluster": "family", "weights": "w"}])
def test_strips_and_cells_give_one_test(options):
    fit = rx.rate_ratio(*margins(FRAME[(FRAME.id > 1) | (FRAME.kind == "k0")], **options), "z_s")
    fast = fit.goodness_of_fit(grid=(3, 2), seed=0)
    slow = fit.goodness_of_fit(grid=(3, 2), seed=0, weight=lambda s, t: 1)
    pd.testing.assert_frame_equal(fast.process, slow.process, atol=1e-7)
    assert fast.pvalue == slow.pvalue
    np.testing.assert_allclose(fast.process[["estimate", "se"]].tail(2), 0, atol=1e-6)


def test_multiplier_draws_have_the_variance_of_the_process(fits):
    test = rx.independence_test(*fits, grid=1, n_draws=20_000, seed=1)
    assert np.sqrt(np.mean(test.draws**2)) == pytest.approx(test.process.se[0], rel=0.02)


def test_the_bootstrap_refits_both_stages():
    data = rx.simulate.shared_frailty_pair(300, frailty_variance=0.25, seed=2)
    both = rx.proportional_rates(data.select(1), "z1"), rx.additive_rates(data.select(2), "z2")
    fit = rx.rate_ratio(*both)
    resampled = rx.rate_ratio(*both, variance="bootstrap", n_boot=80, seed=0)
    assert resampled.bse.iloc[0] == pytest.approx(fit.bse.iloc[0], rel=0.25)
    limits = fit.bootstrap_conf_int(0.2, n_boot=9, seed=0).iloc[0]
    draws, se = bootstrap(partial(redrawn, fitted_model(fit).trained()), 300, 9, seed=0).T
    theta, own = fit.params.iloc[0], fit.bse.to_numpy()
    pivots = (draws - theta) / se  # of nine, the extremes are the 10% and 90% points
    np.testing.assert_allclose(limits, theta - own * [pivots.max(), pivots.min()])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_replicate_is_a_fit_to_copied_subjects(ties):
    def fit(frame):
        data = rx.EventData.from_intervals(frame, event_type="kind")
        first = rx.proportional_rates(data.select("k0"), "x", ties=ties)
        second = rx.additive_rates(data.select("k1"), "arm")
        return rx.rate_ratio(first, second, "lag + arm + x", link="log")

    copies = np.random.default_rng(0).integers(3, size=60)
    parts = [FRAME[copies[FRAME.id] > k].assign(id=lambda f, k=k: f.id + 60 * k) for k in (0, 1)]
    once, copied = fit(FRAME), fit(pd.concat(parts))
    found = redrawn(fitted_model(once).trained(), copies.astype(float))
    np.testing.assert_allclose(found, [*copied.params, *copied.bse], atol=1e-6)


def split(frame):
    middle = (frame.start + frame.stop) / 2
    return pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)])


@pytest.mark.parametrize(
    "change",
    [
        lambda f: split(f).sample(frac=1, random_state=0),
        lambda f: f.assign(id="p" + f.id.astype(str)),
        lambda f: f.assign(id=f.id + 2**60, x=f.x + 1e6),
        lambda f: f.assign(start=f.start + 1.7e9, stop=f.stop + 1.7e9),
    ],
)
def test_equivalent_data_give_one_answer(change, ratio):
    fit = rx.rate_ratio(*margins(change(FRAME)), "lag + arm", link="log", n_threads=1)
    np.testing.assert_allclose([fit.params, fit.bse], [ratio.params, ratio.bse], atol=2e-6)


def test_rounded_times_still_tie():
    tenths = FRAME.assign(start=FRAME.start * 0.1, stop=FRAME.stop / 10)
    fit = rx.rate_ratio(*margins(tenths), "I(lag < 0.3) + I(s <= 0.7)")
    whole = rx.rate_ratio(*margins(), "I(lag < 3) + I(s <= 7)")
    np.testing.assert_allclose([fit.params, fit.bse], [whole.params, whole.bse], atol=1e-9)


def test_threads_weights_of_two_and_the_order_of_margins(fits, ratio):
    one = rx.rate_ratio(*fits, "lag + arm", link="log", n_threads=1)
    pd.testing.assert_frame_equal(one.influence, ratio.influence, check_exact=True)
    doubled = margins(FRAME.assign(w=2), weights="w")
    other = rx.rate_ratio(*doubled[::-1], "lag + arm", link="log")
    np.testing.assert_allclose([other.params, other.bse], [ratio.params, ratio.bse], atol=1e-6)


def test_many_events_of_one_subject_are_not_paired_one_by_one():
    n = 70_000
    events = {"id": np.append(np.zeros(n, int), 1), "time": np.append(np.arange(1, n + 1), 0.5)}
    data = rx.EventData.from_events({"id": [0, 1, 2, 3], "exit": [n] * 4}, events)
    fit = rx.rate_ratio(rx.proportional_rates(data))
    assert fit.params.iloc[0] == pytest.approx(n * (n - 1) / 2 / ((n + 1) * n / 8))


def test_a_fast_decay_is_found():
    rng = np.random.default_rng(0)
    subject, first = np.repeat(np.arange(400), 2), rng.uniform(0, 1000, 800)
    events = {"id": np.tile(subject, 2), "time": np.append(first, first + rng.exponential(20, 800))}
    data = rx.EventData.from_events({"id": np.arange(400), "exit": 1400 + np.zeros(400)}, events)
    fit = rx.rate_ratio(rx.proportional_rates(data), "lag", link="log")
    times = np.sort(events["time"])
    lag = (times - times[:, None])[np.triu_indices(len(times), 1)]
    own = events["time"][np.argsort(events["id"])].reshape(400, 4)
    seen = np.abs(own[:, [0, 0, 0, 1, 1, 2]] - own[:, [1, 2, 3, 2, 3, 3]]).ravel()
    a, b = fit.params
    for power in (0, 1):
        expected = (lag**power * np.exp(2 * a + 2 * b * lag)).sum() / 400
        assert (seen**power * np.exp(a + b * seen)).sum() == pytest.approx(expected, rel=1e-6)
    assert b < -0.01


def test_missing_covariates():
    gappy = FRAME.assign(v=FRAME.x.where(FRAME.id > 2))
    with pytest.raises(rx.DataError, match=r"'v' is missing.*drop"):
        rx.rate_ratio(*margins(gappy), "v")
    fit = rx.rate_ratio(*margins(gappy), "v", missing="drop")
    assert (fit.nobs, fit.dropped["subjects with missing values"]) == (57, 3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(s > 500)", r"cannot identify 'I\(s > 500\)'"),
        ("s + t + I(s + t)", "collinear"),
        ("z", "z_s"),
        ("0", "no term"),
        ("dose", "dose"),
        ("log(lag)", "not finite"),
    ],
)
def test_bad_formulas(fits, formula, message):
    with pytest.raises(rx.DataError, match=message):
        rx.rate_ratio(*fits, formula)


def test_bad_margins(fits):
    first, data = fits[0], rx.EventData.from_intervals(FRAME, event_type="kind")
    second = data.select("k1")
    apart = FRAME.assign(event=FRAME.event * (FRAME.id % 2 == (FRAME.kind == "k1")))
    cases = {
        "no subject in common": (first, margins(FRAME.assign(id=FRAME.id + 100))[1]),
        "no event pairs": margins(apart, formula="1"),
        "several event types": (rx.proportional_rates(data),),
        "past events": (first, rx.proportional_rates(second, event_strata=2)),
        "same events": (first, first),
        "one weight": (first, rx.proportional_rates(second, weights="w")),
        "same cluster": (first, rx.proportional_rates(second, cluster="family")),
        "did not converge": (first, rx.proportional_rates(second, "x", max_iter=0)),
        "not supported": (first, rx.rate_ratio(first)),
        "must come from": (first, rx.marginal_means(second, "x")),
        "got FrailtyResult": (first, rx.frailty_rates(second, "x")),
        "column 'lag' too": (*margins(FRAME.assign(lag=FRAME.x)), "lag"),
    }
    for message, arguments in cases.items():
        with pytest.raises(rx.DataError, match=message):
            rx.rate_ratio(*arguments)
    with pytest.raises(TypeError, match="not supported"):
        rx.rate_ratio(data)
    with pytest.raises(ValueError, match="needs init"):
        rx.rate_ratio(first, lambda s, t, z, theta: theta[0])


@pytest.mark.parametrize("start", [0.0, 5.5])
def test_a_margin_with_an_extreme_rate_is_refused(start):
    """One subject has it, from the start or from a late entry."""

    def fit(log_rate):
        extra = FRAME.groupby("kind").head(1)
        extra = extra.assign(id=-1, start=start, stop=start + 1.2, event=0, o=log_rate)
        frame = pd.concat([FRAME.assign(o=0.0), extra], ignore_index=True)
        data = rx.EventData.from_intervals(frame, event_type="kind")
        both = [rx.proportional_rates(data.select(k), "x + offset(o)") for k in ("k0", "k1")]
        return rx.rate_ratio(*both, "lag")

    # Once the subject has nearly all the risk, a larger rate changes little.
    np.testing.assert_allclose(fit(9.0).bse, fit(10.0).bse, rtol=2e-2)
    with pytest.raises(rx.DataError, match="so far above all others"):
        fit(22.0)


def test_doubtful_fits_warn(fits):
    with pytest.warns(rx.DataWarning, match="negative"):
        rx.rate_ratio(*fits, "0 + I(s - 5)")
    only_early = FRAME.assign(event=FRAME.event * ((FRAME.kind == "k1") | (FRAME.arm == 0)))
    with pytest.warns(rx.ConvergenceWarning, match="arm is heading for infinity"):
        assert not rx.rate_ratio(*margins(only_early), "arm", link="log").converged
    start = rx.rate_ratio(*fits, "lag", link="log", init=[0.1, 0], max_iter=0)
    assert (start.converged, *start.params) == (False, 0.1, 0)
    with pytest.warns(rx.ConvergenceWarning, match="in 1 steps"):
        rx.rate_ratio(*fits, "lag", link="log", init=[1, 0], max_iter=1)


@pytest.mark.parametrize(
    ("generator", "options", "formula", "truth"),
    [
        (
            "shared_frailty",
            {"frailty_variance": (0.75, 0.25), "covariate": "binary"},
            "z1",
            [1.75, -0.5],
        ),
        (
            "piecewise",
            {"frailty_variance": (1, 0.5), "shift": 0.5, "margins": "additive"},
            "I((s <= 2.5) & (t <= 2.5)) + I((s > 2.5) & (t > 2.5))",
            [1, 1, 0.5],
        ),
        (
            "time_dependent",
            {"frailty_variance": 1},
            "I((0.9 - 0.15 * s) * (0.9 - 0.15 * t))",
            [1, 1],
        ),
        (
            "time_covariate",
            {"frailty_variance": 1, "margins": "additive", "baseline": 0.5, "effects": 0},
            "I(1 / (1 + s) / (1 + t))",
            [1, 1],
        ),
    ],
)
def test_generators_have_their_rate_ratio(generator, options, formula, truth):
    data = getattr(rx.simulate, f"{generator}_pair")(8000, seed=0, **options)
    model = rx.additive_rates if "margins" in options else rx.proportional_rates
    fit = rx.rate_ratio(model(data.select(1), "z1"), model(data.select(2), "z2"), formula)
    np.testing.assert_array_less(abs(fit.params - truth), 3 * fit.bse)
    assert (fit.bse < 0.2).all()


def test_a_narrow_piece_of_a_function_is_found():
    data = rx.simulate.shared_frailty_pair(500, seed=0)
    both = [rx.proportional_rates(data.select(j)) for j in (1, 2)]
    own = rx.rate_ratio(*both, lambda s, t, z, b: b[0] + b[1] * (abs(s - t) < 0.001), init=[1, 0])
    np.testing.assert_allclose(own.params, rx.rate_ratio(*both, "I(lag < 1 / 1000)").params)


def test_a_form_that_no_tiles_can_follow_warns(fits, monkeypatch):
    monkeypatch.setattr("recurx._derived.ratio.tiles.MAX_TILES", 4)
    with pytest.warns(rx.ConvergenceWarning, match="relative error"):
        assert "relative error" in repr(rx.rate_ratio(*fits, "I(s * t < 40)"))


def test_deaths_warn_that_independence_need_not_give_one():
    last = FRAME["stop"] == FRAME.groupby("id")["stop"].transform("max")
    data = rx.EventData.from_intervals(FRAME.assign(dies=last), event_type="kind", terminal="dies")
    mortal = [rx.proportional_rates(data.select(kind), "x") for kind in ("k0", "k1")]
    for call in (rx.rate_ratio, rx.independence_test, rx.empirical_rate_ratio):
        with pytest.warns(rx.DataWarning, match="related to either process"):
            call(*mortal)
