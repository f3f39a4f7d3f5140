"""The rate ratio on times as registries record them, against known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cohorts import weight_derivatives

import recurx as rx

pytestmark = pytest.mark.filterwarnings("error::recurx.DataWarning")

MODELS = {"p": rx.proportional_rates, "a": rx.additive_rates}
SAME_TIME = "I(lag == 0)"


def cohort(n, units, *, whole=True, shared=0.0, frailty=0.0):
    """Exact times of two types, with late entry. ``shared`` of the events are of both types."""
    rng = np.random.default_rng(0)
    entry, end = rng.uniform(0, units / 3, n) * rng.integers(2, size=n), rng.uniform(0.5, 1, n)
    edges = np.ceil if whole else np.asarray
    subjects = pd.DataFrame({"id": np.arange(n), "entry": edges(entry), "exit": edges(units * end)})
    subjects["z"], length = rng.integers(2, size=n), (subjects.exit - subjects.entry).to_numpy()
    mean = (1 + 7 * subjects.z) * length / units
    mean *= rng.gamma(1 / frailty, frailty, n) if frailty else 1
    logs = []
    for kinds, share in (("a", 1 - shared), ("b", 1 - shared), ("ab", shared)):
        who = np.repeat(np.arange(n), rng.poisson(share * mean))
        log = subjects.loc[who, ["id", "entry", "exit"]]
        log["time"] = log.entry + rng.random(len(who)) * length[who]
        logs += [log.assign(kind=kind) for kind in kinds]
    return subjects, pd.concat(logs, ignore_index=True)


def margins(
    subjects, log, kinds="aa", record=lambda log: np.ceil(log.time), scale=lambda x: x, **options
):
    subjects = subjects.assign(entry=scale(subjects.entry), exit=scale(subjects.exit))
    log = log[["id", "kind"]].assign(time=scale(record(log)))
    data = rx.EventData.from_events(subjects, log, entry="entry", event_type="kind", outside="drop")
    return [MODELS[m](data.select(k), "z", **options) for m, k in zip(kinds, "ab", strict=False)]


def assert_near(fit, truth, se):
    assert fit.converged
    np.testing.assert_array_less(fit.bse, se)
    np.testing.assert_array_less(abs(fit.params - truth), 3 * fit.bse)


@pytest.mark.parametrize(
    ("units", "kinds", "options"),
    [
        (60, "aa", {}),
        (60, "ap", {"scale": lambda weeks: weeks * 7 / 365.25}),
        (60, "aa", {"scale": lambda days: np.round(days / 365.25, 3)}),
        (24, "aa", {"scale": lambda months: np.round(months * 30.44)}),
        (12, "aa", {"record": lambda log: np.ceil(log.time) - 0.5}),
        (12, "aa", {"record": lambda log: np.where(log.time < 1, 0.5, np.ceil(log.time))}),
    ],
)
def test_independent_types_have_a_ratio_of_one_at_the_same_time(units, kinds, options):
    fits = margins(*cohort(4000, units), kinds, **options)
    assert_near(rx.rate_ratio(*fits, SAME_TIME), [1, 0], 0.04)


def test_every_view_of_the_ratio_is_on_the_lattice():
    fits = margins(*cohort(4000, 12))
    first = rx.empirical_rate_ratio(*fits, bins=[0, 0.01, 12]).iloc[0]
    assert first.estimate == pytest.approx(1, abs=0.04)
    assert rx.empirical_rate_ratio(*fits, bins=[0, 0.01], resolution=None).estimate[0] > 1.05
    between = {"grid": ([2.5, 6.5], [2.5, 6.5]), "seed": 0}
    assert rx.independence_test(*fits, weight=lambda s, t: s == t, **between).pvalue > 0.05
    assert rx.independence_test(*fits, **between).pvalue > 0.05
    assert_near(rx.rate_ratio(fits[0], "I(lag <= 1)"), [1, 0], 0.04)
    declared = rx.rate_ratio(*fits, SAME_TIME, resolution=1)
    np.testing.assert_allclose(declared.params, rx.rate_ratio(*fits, SAME_TIME).params)
    with pytest.raises(rx.DataError, match="resolution is 7"):
        rx.rate_ratio(*fits, resolution=7)


def test_a_frailty_is_found_at_every_lag():
    fit = rx.rate_ratio(*margins(*cohort(4000, 12, frailty=0.5)), f"lag + {SAME_TIME}")
    assert_near(fit, [1.5, 0, 0], 0.06)


def test_margins_rounded_to_days_and_to_weeks():
    def record(log):
        return np.where(log.kind == "a", np.ceil(log.time * 7) / 7, np.ceil(log.time))

    fit = rx.rate_ratio(*margins(*cohort(4000, 12), record=record), SAME_TIME)
    assert_near(fit, [1, 0], 0.04)
    assert "0.1429, 1" in repr(fit)


def test_continuous_times_are_left_alone():
    fits = margins(*cohort(300, 12, whole=False, shared=0.5), record=lambda log: log.time)
    found, published = (rx.rate_ratio(*fits, "I(lag < 1)", resolution=r) for r in ("auto", None))
    pd.testing.assert_frame_equal(found.influence, published.influence, check_exact=True)


CUT_UNITS = {
    "up, or back to the exit": {"record": lambda log: np.minimum(np.ceil(log.time), log.exit)},
    "down": {"record": lambda log: np.floor(log.time)},
    "up, with the entries and exits": {"record": lambda log: log.time, "scale": np.ceil},
}


@pytest.mark.parametrize("how", CUT_UNITS)
def test_units_that_are_partly_at_risk_are_left_out(how):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The censored have too few events")
        fits = margins(*cohort(10_000, 8, whole=False), "ap", **CUT_UNITS[how])
    with pytest.warns(rx.DataWarning, match="partly at risk"):
        fit = rx.rate_ratio(*fits, "0 + C(lag == 0)")
    assert_near(fit, [1, 1], 0.02)
    assert any("entry or exit cuts" in what for what in fit.dropped)
    assert "partly at risk" in " ".join(repr(fit).split())


def test_the_influence_where_units_are_cut():
    subjects, log = cohort(60, 12, whole=False)
    subjects["w"] = 1 + subjects.id % 3 / 2

    def fit(some):
        weighted = subjects.assign(w=some.w.reindex(subjects.index).fillna(subjects.w))
        with pytest.warns(rx.DataWarning, match="partly at risk"):
            return rx.rate_ratio(*margins(weighted, log, "ap", weights="w"), "I(lag <= 1)")

    result, some = fit(subjects), subjects[subjects.z == 1].head(2)
    assert any("entry or exit cuts" in what for what in result.dropped)
    slopes = weight_derivatives(lambda each: fit(each).params, some, step=1e-4)
    np.testing.assert_allclose(result.influence.loc[some.id], slopes, atol=1e-6)


def test_covariates_that_change_between_the_points():
    rng = np.random.default_rng(0)
    n, months = 4000, np.arange(1, 13)
    change = rng.uniform(0, 12, n)
    counts = rng.poisson(0.1 + 0.6 * (change[:, None] < months), (2, n, 12))
    kind, who, month = (
        np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape)
    )
    changes = {"id": np.tile(np.arange(n), 2), "time": np.append(np.zeros(n), change)}
    data = rx.EventData.from_events(
        {"id": np.arange(n), "exit": np.full(n, 12)},
        {"id": who, "time": month + 1, "kind": kind},
        changes=changes | {"z": np.repeat([0, 1], n)},
        event_type="kind",
    )
    fits = [rx.additive_rates(data.select(k), "z") for k in (0, 1)]
    assert_near(rx.rate_ratio(*fits, SAME_TIME), [1, 0], 0.02)


def test_months_counted_in_days_from_each_entry_warn():
    def record(log):
        return 30 * np.ceil(log.time) - log.id % 3

    subjects, log = cohort(1000, 12)
    fits = margins(
        subjects.assign(entry=30 * subjects.entry, exit=30 * subjects.exit), log, "pp", record
    )
    with pytest.warns(rx.DataWarning, match="not whole units apart"):
        rx.rate_ratio(*fits)


YEAR = 365.25


@pytest.mark.parametrize(
    "scale",
    [
        lambda days: days / YEAR,
        lambda days: (days / YEAR).astype("float32"),
        lambda days: (2000 + days / YEAR) - 2000,
    ],
)
def test_thresholds_in_other_units_hold_their_ties(scale):
    data = cohort(400, 60)
    days, years = margins(*data, "ap"), margins(*data, "ap", scale=scale)
    in_days = "I(lag == 0) + I(lag <= 7) + I(t - s >= 14) + I(lag != 3) + I(s < 21)"
    in_years = (
        "I(s == t) + I(lag <= 7/365.25) + I((s - t) * 365.25 <= -14) + I(365.25 * abs(s - t) != 3)"
        " + I(3 * 7 / 365.25 > s)"
    )
    found, whole = rx.rate_ratio(*years, in_years), rx.rate_ratio(*days, in_days)
    np.testing.assert_allclose([found.params, found.bse], [whole.params, whole.bse], atol=1e-6)
    assert found.params.index[2] == "I(lag <= 7 / 365.25)"
    bins = np.array([0, 1, 7, 14])
    np.testing.assert_allclose(
        rx.empirical_rate_ratio(*years, bins=bins / YEAR).estimate,
        rx.empirical_rate_ratio(*days, bins=bins).estimate,
        atol=1e-6,
    )


def test_a_function_s_thresholds_hold_their_ties():
    def rho(s, t, _, theta):
        return theta @ [1 + 0 * s, abs(s - t) <= 7 / YEAR, (t - s) * YEAR < 3]

    data = cohort(400, 60)
    found = rx.rate_ratio(*margins(*data, scale=lambda days: days / YEAR), rho, init=[1, 0, 0])
    whole = rx.rate_ratio(*margins(*data), "I(lag <= 7) + I(t - s < 3)")
    np.testing.assert_allclose(found.params, whole.params, atol=1e-6)


@pytest.mark.parametrize(("smooth", "shared"), [("lag", 0.8), ("lag", 0.2), ("bs(lag, df=3)", 0.2)])
def test_many_pairs_on_one_day_need_their_own_term(smooth, shared):
    fits = margins(*cohort(2000 if shared > 0.5 else 500, 1000, shared=shared), "pp")
    with pytest.warns(rx.ConvergenceWarning, match=r"Add the term I\(lag == 0\)"):
        failed = rx.rate_ratio(*fits, smooth, link="log")
    assert not failed.converged
    assert SAME_TIME in " ".join(repr(failed).split())
    fit = rx.rate_ratio(*fits, f"{smooth} + {SAME_TIME}", link="log")
    assert fit.converged
    rates = np.array([1, 8]) / 1000
    truth = [1 + shared * rates.sum() / (rates @ rates), 1, 1]
    np.testing.assert_allclose(fit.predict({"lag": [0, 1, 200]}).estimate, truth, rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": "birth"}, "different origins"),
        ({"origin": "2019-01-01"}, "different origins"),
        ({"origin": "entry", "unit": "years"}, "different units"),
    ],
)
def test_margins_on_other_time_scales(options, message):
    subjects, log = cohort(100, 300)
    numbers = margins(subjects.assign(entry=0), log, "p")[0]
    first = pd.Timestamp("2020-01-01") + pd.to_timedelta(subjects.id, "D")
    dated = subjects.assign(
        entry=first,
        exit=first + pd.to_timedelta(subjects.exit, "D"),
        birth=first - pd.to_timedelta(9000 + 50 * subjects.id, "D"),
    )
    log = log[log.kind == "b"]
    log = log[["id"]].assign(
        time=first.to_numpy()[log.id] + pd.to_timedelta(np.ceil(log.time), "D")
    )

    def second(**options):
        return rx.proportional_rates(rx.EventData.from_events(dated, log, entry="entry", **options))

    assert "seem to" not in repr(rx.rate_ratio(numbers, second(origin="entry")))
    with pytest.warns(rx.DataWarning, match=message):
        assert "seem to" in repr(rx.rate_ratio(numbers, second(**options)))
    with pytest.raises(rx.DataError, match="different units"):
        rx.independence_test(second(origin="entry"), second(origin="entry", unit="weeks"))
