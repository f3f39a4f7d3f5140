import numpy as np
import pytest
from scipy import stats

from recurx import simulate

N = 40_000
TRIALS = [simulate.poisson_trial, simulate.markov_trial]


def subjects_of(rows):
    return rows.groupby("id").agg(
        trt=("trt", "first"), z=("z", "first"), count=("event", "sum"), end=("stop", "max")
    )


@pytest.mark.parametrize("trial", TRIALS)
def test_binary_covariate_and_dropout(trial, rows_of, assert_mean):
    subjects = subjects_of(rows_of(trial(N, prevalence=0.25, odds_ratio=4, dropout=0.3, seed=1)))
    assert_mean(subjects[["trt", "z"]], [0.5, 0.25])
    cells = subjects.groupby(["trt", "z"]).size().to_numpy()
    assert abs(np.log(cells) @ [1, -1, -1, 1] - np.log(4)) < 4 * np.sqrt(np.sum(1 / cells))
    assert subjects["end"].max() == 1
    for t in (0.3, 1):
        assert_mean(subjects["end"] >= t, 0.7**t)


@pytest.mark.parametrize("trial", TRIALS)
def test_normal_covariate(trial, rows_of):
    data = trial(5000, omitted="normal", omitted_shift=0.5, omitted_variance=0.1, seed=2)
    for trt, arm in subjects_of(rows_of(data)).groupby("trt"):
        assert stats.kstest(arm["z"], stats.norm(1 + trt / 2, np.sqrt(0.1)).cdf).pvalue > 0.001


def test_default_counts_are_poisson_with_a_weibull_mean(rows_of, assert_mean):
    rows = rows_of(simulate.poisson_trial(N, seed=3))
    for (trt, z), cell in subjects_of(rows).groupby(["trt", "z"]):
        mean = 2 * cell["end"] ** 1.25 * 0.75**trt * 1.5**z
        assert_mean(cell["count"] - mean, 0)
        assert_mean((cell["count"] == 0) - np.exp(-mean), 0)
    place = rows["stop"] / rows.groupby("id")["stop"].transform("max")
    assert stats.kstest(place[rows["event"] > 0] ** 1.25, "uniform").pvalue > 0.001


def test_a_time_varying_covariate_is_stationary_and_drives_the_rate(rows_of, assert_mean):
    data = simulate.poisson_trial(
        N, redraw_rate=2, prevalence=0.3, omitted_effect=1, shape=0.7, dropout=0, seed=4
    )
    rows = rows_of(data)
    np.testing.assert_allclose((rows["stop"] - rows["start"]).groupby(rows["id"]).sum(), 1)
    early, late = (rows.query(f"start < {t} <= stop")["z"].to_numpy() for t in (0.2, 0.7))
    assert_mean(np.column_stack([early, late]), 0.3)
    assert_mean((early - 0.3) * (late - 0.3), 0.21 * np.exp(-2 * 0.5))
    mean = 2 * (rows["stop"] ** 0.7 - rows["start"] ** 0.7) * 0.75 ** rows["trt"]
    residual = rows["event"] - mean * np.exp(rows["z"])
    for _, part in residual.groupby([rows["z"], rows["start"] < 0.5]):
        assert_mean(part.groupby(rows["id"]).sum(), 0)


def test_markov_intensities_step_up_then_stop(rows_of, assert_mean):
    data = simulate.markov_trial(
        N, initial_rate=1.5, event_effect=0.4, max_steps=2, max_events=5, seed=5
    )
    rows = rows_of(data)
    state = rows.groupby("id").cumcount()
    rate = 1.5 * np.exp(0.4 * state.clip(upper=2)) * 0.75 ** rows["trt"] * 1.5 ** rows["z"]
    residual = rows["event"] - rate * (rows["stop"] - rows["start"])
    for k in range(5):
        assert_mean(residual[state == k], 0)
    assert state.max() == 5
    assert (rows["stop"] == rows["start"])[state == 5].all()


@pytest.mark.parametrize(
    ("settings", "mean"),
    [({}, 2), ({"event_effect": 0.5}, 2), ({"event_effect": -0.3, "baseline_mean": 3}, 3)],
)
def test_markov_initial_rate_gives_the_baseline_mean(settings, mean, rows_of, assert_mean):
    data = simulate.markov_trial(
        N, treatment_effect=0, omitted_effect=0, dropout=0, seed=6, **settings
    )
    assert_mean(subjects_of(rows_of(data))["count"], mean)


@pytest.mark.parametrize("trial", TRIALS)
def test_the_seed_fixes_the_data(trial, rows_of):
    first, again, other = (rows_of(trial(30, seed=seed)) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


SHARED = [
    ({"n": -1}, "^n must"),
    ({"treatment_effect": np.inf}, "treatment_effect must"),
    ({"omitted_effect": 900}, "omitted_effect give a rate ratio"),
    ({"omitted": "gamma"}, "omitted must be one of"),
    ({"prevalence": 1}, "prevalence must"),
    ({"odds_ratio": 0}, "odds_ratio must"),
    ({"omitted_shift": 1}, "omitted_shift needs omitted='normal'"),
    ({"omitted": "normal", "odds_ratio": 2}, "odds_ratio needs omitted='binary'"),
    ({"omitted": "normal", "omitted_variance": 0}, "omitted_variance must"),
    ({"baseline_mean": 0}, "baseline_mean must"),
    ({"dropout": 1}, "dropout must"),
]


@pytest.mark.parametrize(
    ("trial", "settings", "message"),
    [
        *((trial, *case) for trial in TRIALS for case in SHARED),
        (simulate.poisson_trial, {"shape": 0}, "shape must"),
        (simulate.poisson_trial, {"shape": 1e-4}, "shape is so small"),
        (simulate.poisson_trial, {"redraw_rate": -1}, "redraw_rate must"),
        (simulate.poisson_trial, {"redraw_rate": 1e12}, "redraw_rate ask for"),
        (simulate.poisson_trial, {"baseline_mean": 1e12}, "baseline_mean.* the limit is"),
        (simulate.markov_trial, {"baseline_mean": 20}, "below max_events"),
        (simulate.markov_trial, {"baseline_mean": 2, "initial_rate": 1}, "give only one"),
        (simulate.markov_trial, {"initial_rate": -1}, "initial_rate must"),
        (simulate.markov_trial, {"event_effect": 9}, "event_effect and max_steps"),
        (simulate.markov_trial, {"max_events": 10**6}, "max_events must be at most"),
    ],
)
def test_impossible_settings_are_named(trial, settings, message):
    with pytest.raises(ValueError, match=message):
        trial(**{"n": 20, "seed": 0} | settings)
