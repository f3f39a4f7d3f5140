"""Rounded times, against the same cohort on its exact times, which takes out most noise."""

import numpy as np
import pandas as pd
import pytest
from cohorts import weight_derivatives
from numpy.testing import assert_allclose
from scipy.special import ndtr

import recurx as rx

MONTHS = (np.datetime64("2001-01") + np.arange(400)).astype("datetime64[D]").astype(float)


def draw(n, median, effect=0.4, seed=0):
    rng = np.random.default_rng(seed)
    subjects = pd.DataFrame({"id": range(n), "z": rng.integers(2, size=n), "x": rng.normal(size=n)})
    subjects = subjects.assign(entry=0.0, exit=np.ceil(median * rng.uniform(1, 5, n)))
    level = effect * (subjects.z - 0.5 + subjects.x / 4).to_numpy() + rng.normal(0, 0.5, n)
    times = np.cumsum(median * np.exp(level[:, None] + rng.normal(0, 0.6, (n, 30))), axis=1)
    who, k = np.nonzero(times <= subjects.exit.to_numpy()[:, None])
    return subjects, pd.DataFrame({"id": who, "time": times[who, k]})


def fit_events(subjects, events, formula="z + x", **options):
    data = rx.EventData.from_events(
        subjects, events[events.time > subjects.entry.values[events.id]], entry="entry"
    )
    return rx.gap_time_aft(data, formula, **{"zero_gaps": "keep", "method": "fast", **options})


def record(how, subjects, events):
    """The tables as a registry would hold them, and the unit."""
    rng, who = np.random.default_rng(1), events.id.to_numpy()
    phase, month = rng.random(len(subjects)), rng.integers(100, size=len(subjects))
    entry, end, time, unit = subjects.entry, subjects.exit, np.ceil(events.time), 1
    if how == "weeks in years":
        unit = 7 / 365.25
        end, time = (end * unit).round(3), (time * unit).round(3)
    elif how == "calendar months":
        entry, end, unit = MONTHS[month], MONTHS[month + end.astype(int)], 30.44
        time = MONTHS[month[who] + time.astype(int)]
    elif how == "own origins":
        entry, end, time = 50 * phase, end + 50 * phase, time + 50 * phase[who]
    elif how == "dates":
        time = np.floor(events.time + phase[who])
    elif how == "entry and exit between":
        entry, end = phase, end + phase
        time = np.minimum(np.ceil(events.time + phase[who]), end.to_numpy()[who])
    return subjects.assign(entry=entry, exit=end), events.assign(time=time), unit


def rounded(*args, **design):
    return record("units", *draw(*args, **design))[:2]


@pytest.fixture(scope="module")
def truth():
    tables = draw(12_000, 4)
    return tables, fit_events(*tables)


@pytest.mark.parametrize(
    "how",
    [
        "units",
        "weeks in years",
        "calendar months",
        "own origins",
        "dates",
        "entry and exit between",
    ],
)
def test_rounding_leaves_the_effects(truth, how):
    tables, exact = truth
    *tables, unit = record(how, *tables)
    result = fit_events(*tables)
    assert "resolution" not in exact.summary().facts
    assert float(result.summary().facts["resolution"]) == pytest.approx(unit, rel=0.01)
    assert (abs(result.params - exact.params) < 0.5 * exact.bse).all()
    assert_allclose(result.bse, exact.bse, rtol=0.05)


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
def test_a_small_effect_is_not_pinned_at_zero(rank_weight):
    tables = draw(10_000, 3, effect=0.06)
    exact = fit_events(*tables, "z", rank_weight=rank_weight)
    tables, options = record("units", *tables)[:2], {"rank_weight": rank_weight}
    result = fit_events(*tables, "z", **options)
    assert abs(result.params.z - exact.params.z) < 0.5 * exact.bse.z
    assert_allclose(result.bse, exact.bse, rtol=0.06)
    options |= {"zero_gaps": "merge", "method": "exact", "variance": None}
    assert fit_events(*tables, "z", resolution=None, **options).params.z < exact.params.z / 2
    with pytest.warns(rx.DataWarning, match="takes them as exact"):
        published = fit_events(*tables, "z", smoothing="identity", **options)
    assert "takes them as exact" in str(published)
    same = fit_events(*tables, "z", smoothing="identity", resolution=None, **options)
    assert published.params.z == same.params.z


def test_exact_and_fast_agree_and_a_given_unit_is_the_one_found():
    tables = rounded(1000, 4)
    exact, fast = fit_events(*tables, method="exact"), fit_events(*tables)
    assert (abs(fast.params - exact.params) < 0.05 * exact.bse).all()
    assert_allclose(fast.bse, exact.bse, rtol=0.02)
    assert_allclose(fit_events(*tables, resolution=1).params, fast.params)


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
@pytest.mark.parametrize(("method", "atol"), [("exact", 1e-6), ("fast", 1e-4)])
def test_influence_is_the_derivative_in_the_weights(rank_weight, method, atol):
    subjects, events = rounded(30, 4)
    subjects = subjects.assign(w=1 + subjects.id % 3, family=subjects.id // 3)
    options = {"rank_weight": rank_weight, "method": method, "weights": "w", "cluster": "family"}

    def fit(frame):
        return fit_events(frame, events, resolution=1, **options)

    numeric = weight_derivatives(lambda f: fit(f).params, subjects, "family", step=1e-3)
    assert_allclose(fit(subjects).influence, numeric, atol=atol)


@pytest.mark.parametrize("variance", ["resampled_score", "bootstrap", "perturbation"])
def test_resampling_agrees_with_the_sandwich(variance):
    result = fit_events(*rounded(300, 3), variance=variance, n_boot=40, n_draws=40, seed=0)
    assert_allclose(result.bse, np.sqrt((result.influence**2).sum()), rtol=0.3)


def test_what_rounding_has_destroyed_is_said():
    for median, zero_gaps, words in [
        (0.7, "keep", "too coarse"),
        (2, "merge", '"keep"'),
        (0.3, "merge", '"keep"'),
    ]:
        with pytest.warns(rx.DataWarning, match=words):
            result = fit_events(*rounded(3000, median), zero_gaps=zero_gaps)
        assert words in " ".join(str(result).split())
    subjects, events = rounded(3000, 2)
    with pytest.warns(rx.DataWarning, match="count as one"):
        fit_events(subjects, events.drop_duplicates())


def test_options_that_contradict_each_other():
    tables = rounded(200, 2)
    with pytest.raises(rx.DataError, match="needs the unit"):
        fit_events(*tables, resolution=None)
    with pytest.raises(ValueError, match="needs a smoothing"):
        fit_events(*tables, resolution=1, smoothing=None)
    for bad in (0, -1, np.nan, True):
        with pytest.raises(ValueError, match="resolution must be"):
            fit_events(*tables, resolution=bad)


def test_predictions_follow_the_true_curve_between_the_points(truth):
    result = fit_events(*record("units", *truth[0])[:2])
    times, new = np.array([1.5, 2, 2.9, 3.1, 4, 6.5, 9]), {"z": 0.5, "x": 0}
    table = result.predict(new, times)
    assert_allclose(table.estimate, ndtr(np.log(4 / times) / np.hypot(0.5, 0.6)), atol=0.012)
    assert_allclose(table.se, truth[1].predict(new, times).se, rtol=0.15)
    median = result.predict_quantiles(new).iloc[0]
    assert median.lower - 0.03 < 4 < median.upper + 0.03
    assert np.diff(result.predict(new).estimate).min() > -0.02
    cox_snell = result.residuals("cox_snell")
    assert cox_snell.weight @ cox_snell.residual == pytest.approx(
        cox_snell.weight @ cox_snell.event
    )


def test_the_spread_curve_by_hand_and_its_influence():
    subjects = pd.DataFrame({"id": range(4), "entry": 0, "exit": 3})
    events = pd.DataFrame({"id": [0, 1, 2], "time": [1, 2, 2]})
    curve = fit_events(subjects, events, "1", resolution=1).baseline([0.5, 1, 1.25, 2])
    assert_allclose(curve.estimate, [7 / 8, 3 / 4, 5 / 8, 1 / 4], atol=1e-3)
    subjects, events = rounded(25, 3)

    def baseline(frame):
        return fit_events(frame, events, "1", weights="w", resolution=1).baseline([0.7, 2.3, 4])

    subjects = subjects.assign(w=1.0 + subjects.id % 2)
    numeric = weight_derivatives(lambda f: baseline(f).estimate, subjects)
    assert_allclose(baseline(subjects).se, np.linalg.norm(numeric, axis=0), rtol=1e-5)
