import pickle
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats
from twins.omitted import limit_and_errors

import recurx as rx
from recurx._models.omitted.covariate import Binary

MODELS = ["marginal", "conditional"]
LOG3 = np.log(3)


def figures(result):
    return np.array([result.limit, result.naive_se, result.robust_se])


def options(cap):
    return {"model": "marginal"} if cap == 0 else {"model": "conditional", "event_strata": cap}


@pytest.mark.parametrize("cap", [0, 1, 3, None])
@pytest.mark.parametrize("omitted", ["binary", "normal"])
def test_equals_the_papers_sums(omitted, cap):
    arm = np.array([0, 0, 1, 1])
    if omitted == "binary":  # prevalences of 0.2 and 0.5
        settings = {"prevalence": 0.35, "odds_ratio": 4}
        z, share = np.array([0, 1, 0, 1]), np.array([0.4, 0.1, 0.25, 0.25])
    else:
        settings = {"omitted_mean": -0.2, "omitted_shift": 0.5, "omitted_variance": 0.1}
        score, share = np.polynomial.hermite_e.hermegauss(12)
        arm, share = np.repeat([0, 1], 12), np.tile(share / share.sum() / 2, 2)
        z = -0.2 + 0.5 * arm + np.sqrt(0.1) * np.tile(score, 2)
    timing = {"shape": 1.5, "dropout": 0.4}
    rate = 2 * 0.75**arm * 3.0**z
    beta, *errors = limit_and_errors(arm, rate, share, cap=99 if cap is None else cap, **timing)
    ours = rx.omitted_covariate(
        **options(cap), omitted=omitted, omitted_effect=LOG3, n=100, **settings, **timing
    )
    np.testing.assert_allclose(figures(ours), [beta, *np.divide(errors, 10)], atol=2e-6)


def assert_describes(expected, data, **fit_options):
    """One large trial has the calculator's limit and errors."""
    fit = rx.proportional_rates(data, "trt", variance="model", **fit_options)
    assert abs(fit.params["trt"] - expected.limit) < 4 * expected.robust_se
    assert fit.bse["trt"] == pytest.approx(expected.naive_se, rel=0.01)
    assert np.linalg.norm(fit.influence) == pytest.approx(expected.robust_se, rel=0.015)


@pytest.mark.parametrize(
    ("cap", "settings"),
    [
        (2, {"odds_ratio": 3, "shape": 0.6}),
        (99, {"omitted": "normal", "omitted_mean": 0, "omitted_shift": 1, "omitted_variance": 0.2}),
        (0, {"redraw_rate": 3, "odds_ratio": 0.3, "prevalence": 0.3}),
        (0, {"redraw_rate": 1, "omitted": "normal", "omitted_mean": 0, "omitted_variance": 0.3}),
    ],
)
def test_describes_a_large_simulated_trial(cap, settings):
    settings = settings | {"n": 50_000, "omitted_effect": LOG3}
    data = rx.simulate.poisson_trial(**settings, seed=cap)
    assert_describes(
        rx.omitted_covariate(**options(cap), **settings), data, event_strata=cap or None
    )


def test_a_covariate_whose_distribution_drifts():
    """z switches on at a random time, sooner under treatment; the baseline has a corner."""
    n, rng = 60_000, np.random.default_rng(0)
    paths = {"prevalence": lambda t: 0.1 + 0.6 * t, "odds_ratio": lambda t: 1 + 9 * t}
    borders = np.linspace(0, 1, 11)
    middle = borders[:-1] + 0.05
    mean = partial(np.interp, xp=[0, 0.3, 1], fp=[0, 1.5, 2])
    trt = np.arange(n) % 2
    z = rng.random((n, 1)) < Binary(*(f(middle) for f in paths.values())).present[trt]
    counts = rng.poisson(np.diff(mean(borders)) * 0.75 ** trt[:, None] * 3.0**z)
    subject, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 10)
    data = rx.EventData.from_events(
        {"id": np.arange(n), "exit": np.minimum(rng.exponential(1 / np.log(2), n), 1), "trt": trt},
        {"id": subject, "time": (cell + 1 - rng.random(len(cell))) / 10},
        outside="drop",
    )
    steps = {name: lambda t, f=f: f(np.floor(10 * t) / 10 + 0.05) for name, f in paths.items()}
    expected = rx.omitted_covariate(omitted_effect=LOG3, baseline=mean, dropout=0.5, n=n, **steps)
    assert_describes(expected, data)


def test_equation_14_and_the_fitted_rates_misfit():
    """With next to no spread in z, all the excess variance is the misfit of a constant ratio."""
    shift = lambda t: 2 * t  # noqa: E731
    result = rx.omitted_covariate(
        omitted="normal",
        omitted_mean=0,
        omitted_shift=shift,
        omitted_variance=1e-14,
        treatment_effect=0,
        omitted_effect=1,
        shape=1,
        dropout=0.7,
        n=100,
    )
    rates = [lambda t: 2, lambda t: 2 * np.exp(shift(t))]
    events = np.array([integrate.quad(lambda t, r=r: r(t) * 0.3**t, 0, 1)[0] for r in rates])
    delta = events[1] / events.sum()

    def misfit(t):
        return (1 - delta) * rates[1](t) - delta * rates[0](t)

    excess = (
        2 * integrate.dblquad(lambda s, t: 0.3**t * misfit(s) * misfit(t), 0, 1, 0, lambda t: t)[0]
    )
    variance = np.mean(np.array([delta, 1 - delta]) ** 2 * (events + excess))
    slope = delta * (1 - delta) * events.mean()
    expected = [np.log(events[1] / events[0]), 0.1 / slope**0.5, 0.1 * variance**0.5 / slope]
    np.testing.assert_allclose(figures(result), expected, rtol=1e-5)


@pytest.mark.parametrize("omitted", ["binary", "normal"])
def test_redrawing_runs_from_a_fixed_covariate_to_none(omitted):
    result = rx.omitted_covariate(omitted=omitted, omitted_effect=1, redraw_rate=[0, 1e-9, 2, 1e9])
    np.testing.assert_allclose(figures(result)[:, 1], figures(result)[:, 0], rtol=1e-5)
    assert result.robust_se[1] > result.robust_se[2] > result.robust_se[3]
    assert result.robust_se[3] == pytest.approx(result.naive_se[3], rel=1e-6)


def test_the_arms_have_the_prevalence_and_odds_ratio():
    rng = np.random.default_rng(1)
    prevalence, ratio = 10 ** -rng.uniform(0, 9, 200), np.exp(rng.normal(0, 5, 200))
    z = Binary(prevalence, ratio)
    np.testing.assert_allclose(z.present.mean(axis=0), prevalence, rtol=1e-10)
    np.testing.assert_allclose(np.divide(*(z.present / z.absent)[::-1]), ratio, rtol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_properties_of_random_settings(model):
    rng = np.random.default_rng(2)
    low, high = [-1, -2, 0.02, 0.1, 0.1, 0.3, 0], [1, 2, 0.98, 8, 6, 4, 0.9]
    eta, zeta, prevalence, ratio, mean, shape, dropout = rng.uniform(low, high, (8, 7)).T
    base = {"treatment_effect": eta, "omitted_effect": zeta, "prevalence": prevalence}
    base |= {"odds_ratio": ratio, "baseline_mean": mean, "shape": shape, "dropout": dropout}

    def run(**changes):
        return rx.omitted_covariate(model, **base | changes)

    swapped = run(treatment_effect=-eta, odds_ratio=1 / ratio, baseline_mean=mean * np.exp(eta))
    np.testing.assert_allclose(figures(swapped) * [[-1], [1], [1]], figures(run()), atol=1e-6)
    right = run(omitted_effect=0)
    np.testing.assert_allclose(right.bias, 0, atol=1e-7)
    np.testing.assert_allclose([right.naive_coverage, right.robust_coverage], 0.95, atol=1e-6)
    np.testing.assert_allclose(run(treatment_effect=0, odds_ratio=1).robust_power, 0.05)
    randomised = run(odds_ratio=1).bias
    assert (np.abs(randomised) < 1e-12 if model == "marginal" else randomised * eta < 0).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_users_baseline(model):
    run = partial(rx.omitted_covariate, model, omitted_effect=1, dropout=0.5)
    weibull = figures(run(baseline_mean=3, shape=2))
    for baseline in (lambda t: 3 * t * t, lambda t: 3 * t * t if t > 0 else 0):
        np.testing.assert_allclose(figures(run(baseline=baseline)), weibull)
    # All the events come in the first half, by the end of which dropout is 1 - 0.5 ** 0.5.
    early = run(baseline=lambda t: np.minimum(4 * t, 2))
    np.testing.assert_allclose(figures(early), figures(run(shape=1, dropout=1 - 0.5**0.5)), 1e-5)


def test_high_rates_with_a_heavy_tail_need_no_cap():
    settings = {"omitted": "normal", "omitted_effect": LOG3, "omitted_shift": 2}
    free = rx.omitted_covariate("conditional", **settings)
    capped = rx.omitted_covariate("conditional", event_strata=[20, 350, 10**9], **settings)
    assert capped.bias[0] > free.bias + 0.05
    np.testing.assert_allclose(figures(capped)[:, 1:].T, [figures(free)] * 2, rtol=2e-3)


def test_coverage_power_and_sample_size():
    run = partial(rx.omitted_covariate, omitted_effect=LOG3, odds_ratio=1.5, alpha=0.1)
    result = run(n=300)
    estimate, z = stats.norm(result.limit, result.robust_se), stats.norm.ppf(0.95)
    for kind in ("naive", "robust"):
        reach = z * getattr(result, f"{kind}_se") * np.array([-1, 1])
        covered = np.diff(estimate.cdf(np.log(0.75) + reach))[0]
        assert getattr(result, f"{kind}_coverage") == pytest.approx(covered)
        assert getattr(result, f"{kind}_power") == pytest.approx(
            1 - np.diff(estimate.cdf(reach))[0]
        )
    n = result.sample_size(0.9)
    below, enough = run(n=[n - 1, n]).robust_power
    assert below < 0.9 <= enough
    assert rx.omitted_covariate(treatment_effect=0).sample_size() == np.inf
    with pytest.raises(ValueError, match="power must"):
        result.sample_size(80)


def test_arrays_broadcast_print_and_pickle():
    effect, ratio, n = np.ix_([0.5, 1], [1, 2, 4], np.arange(1, 9) * 100)
    run = partial(rx.omitted_covariate, "conditional", baseline=lambda t: t)
    result = pickle.loads(pickle.dumps(run(omitted_effect=effect, odds_ratio=ratio, n=n)))
    one = run(omitted_effect=1, odds_ratio=2, n=400)
    assert isinstance(one.bias, float)
    assert result.bias.shape == result.sample_size().shape == (2, 3, 8)
    row = result.to_frame().query("omitted_effect == 1 and odds_ratio == 2 and n == 400")
    np.testing.assert_array_equal(row.iloc[:, 3:], one.to_frame())
    assert "first 20 of 48" in repr(result)
    assert "robust_se" in one._repr_html_()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "pwp"}, "model must be one of"),
        ({"omitted": "gamma"}, "omitted must be one of"),
        ({"treatment_effect": None}, "treatment_effect must"),
        ({"omitted_effect": [1, np.nan]}, "omitted_effect must.*nan"),
        ({"omitted_effect": "1"}, "omitted_effect must"),
        ({"omitted_effect": 900}, "omitted_effect=900.*floating point"),
        ({"model": "conditional", "treatment_effect": -900}, "treatment_effect=-900"),
        ({"prevalence": [0.5, 1]}, "prevalence must"),
        ({"prevalence": []}, "prevalence is empty"),
        ({"prevalence": lambda t: 2 * t}, "prevalence at time 0.99.* must"),
        ({"prevalence": lambda t: [0.1, 0.2]}, "prevalence must return one number"),
        ({"odds_ratio": 0}, "odds_ratio must"),
        ({"omitted_shift": 1}, "omitted_shift needs omitted='normal'"),
        ({"omitted": "normal", "omitted_variance": -1}, "omitted_variance must"),
        ({"baseline_mean": 0}, "baseline_mean must"),
        ({"shape": -1}, "shape must"),
        ({"baseline": 2}, "baseline must be a function"),
        ({"baseline": lambda t: 2}, "baseline must give.*not the rate"),
        ({"baseline": lambda t: np.sin(3 * t)}, "never falling"),
        ({"baseline": np.sqrt, "shape": 1}, "takes the place of"),
        ({"dropout": 1}, "dropout must"),
        ({"n": 10.5}, "^n must"),
        ({"alpha": 5}, "alpha must"),
        ({"event_strata": 3}, "event_strata needs"),
        ({"model": "conditional", "event_strata": 0}, "event_strata must"),
        ({"model": "conditional", "redraw_rate": [0, 1]}, "redraw_rate makes z vary"),
        ({"model": "conditional", "odds_ratio": np.exp}, "odds_ratio makes z vary"),
        ({"model": "conditional", "baseline_mean": 1e6}, "cap the strata with event_strata"),
        ({"shape": [1, 2], "n": [10, 20, 30]}, r"shape \(2,\), n \(3,\)"),
    ],
)
def test_impossible_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        rx.omitted_covariate(**settings)


def test_a_result_is_saved_whole(tmp_path):
    result = rx.omitted_covariate(odds_ratio=[1, 2], n=[[100], [400]], baseline=np.sqrt, alpha=0.1)
    result.save(tmp_path / "result.recurx")
    loaded = rx.load(tmp_path / "result.recurx")
    assert repr(loaded) == repr(result)
    assert loaded.to_frame().equals(result.to_frame())
    assert (loaded.sample_size() == result.sample_size()).all()
    rx.omitted_covariate().save(tmp_path / "result.recurx")
    assert repr(rx.load(tmp_path / "result.recurx")) == repr(rx.omitted_covariate())
