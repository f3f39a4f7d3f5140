import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort
from numpy.testing import assert_allclose

import recurx as rx
from recurx._derived.checks import supremum
from recurx._inference import multipliers

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
build = rx.EventData.from_intervals


@pytest.mark.parametrize("function", [rx.check_constancy, rx.check_form])
@pytest.mark.parametrize("part", ["additive", "multiplicative"])
def test_one_part_alone_gives_the_checks_of_the_plain_model(part, function):
    data = build(messy_cohort(0, 40, whole_days=True))
    options = {"strata": "site", "weights": "w", "cluster": "family"}
    plain = rx.additive_rates if part == "additive" else rx.proportional_rates
    fits = (
        plain(data, "x + z", **options),
        rx.additive_multiplicative_rates(data, **{part: "x + z"}, **options),
    )
    expected, found = (function(fit, n_points=13, seed=0) for fit in fits)
    pd.testing.assert_frame_equal(found.table, expected.table, atol=1e-5)
    pd.testing.assert_frame_equal(found.paths("x"), expected.paths("x"), atol=1e-4)


def visit_cohort(n=40):
    """u and v have schedules of their own, and x is known. Times are whole."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(n), "exit": rng.integers(6, 11, n), "w": 1.0})
    subjects = subjects.assign(x=rng.random(n), family=subjects["id"] % 8)
    days = subjects.merge(pd.DataFrame({"time": range(1, 11)}), how="cross").query("time <= exit")
    events = days.loc[rng.random(len(days)) < 0.4, ["id", "time"]]
    events = events.assign(u=rng.random(len(events)), v=rng.random(len(events)))
    visits = pd.concat(
        days[["id"]].assign(time=days["time"] - lag, **{name: rng.random(len(days))})
        for name, lag in (("u", 0.3), ("v", 0.6))
    )
    return subjects, events, visits.reset_index(drop=True)


FITS = {
    "two schedules": lambda d, **o: rx.additive_rates(d, "u + v + x", **o),
    "visit rate": lambda d, **o: rx.additive_rates(d, "u + x", visit_rate="x", **o),
    "two parts": lambda d, **o: rx.additive_multiplicative_rates(
        d, additive="u", multiplicative="x", **o
    ),
}


@pytest.mark.parametrize("function", [rx.check_constancy, rx.check_form])
@pytest.mark.parametrize("name", FITS)
def test_a_clusters_term_is_the_derivative_in_its_weight(name, function, monkeypatch):
    (subjects, events, visits), seen, draw = visit_cohort(), [], supremum.multiplied_sums
    monkeypatch.setattr(supremum, "multiplied_sums", lambda t, *a: seen.append(t) or draw(t, *a))
    for step in (0, 1e-4, -1e-4):
        weighted = subjects.assign(w=1 + step * (subjects["family"] == 0))
        data = rx.EventData.from_events(weighted, events, visits=visits)
        fit = FITS[name](data, weights="w", cluster="family", bandwidth=2.0)
        function(fit, ["u", "x"], n_points=4, n_draws=1)
    assert np.abs(seen[0][0]).max() > 0.1
    assert_allclose(seen[0][0], (seen[1] - seen[2]).sum(axis=0) / 2e-4, atol=2e-3)


def test_a_wrong_form_is_found_from_visits():
    data = rx.simulate.additive_visits(1500, seed=0)
    right, wrong = (
        rx.check_form(rx.additive_rates(data, formula), n_points=8, seed=0)
        for formula in ("z", "I(z**4)")
    )
    assert wrong.pvalue < 0.01 < right.pvalue


def test_predictors_and_refusals():
    subjects, events, visits = visit_cohort()
    data = rx.EventData.from_events(subjects, events, visits=visits)
    apart = FITS["two schedules"](data, bandwidth=2.0)
    assert list(rx.check_form(apart, n_points=3).table.index) == ["u", "v", "x"]
    with pytest.raises(rx.DataError, match="different schedules"):
        rx.check_form(apart, "linear predictor")
    both = rx.check_form(FITS["two parts"](data, bandwidth=2.0), "linear predictor", n_points=3)
    assert list(both.table.index) == ["additive predictor", "multiplicative predictor"]
    carried = rx.additive_rates(data, "u", between_visits="carry_forward", missing="drop")
    with pytest.raises(TypeError, match='between_visits="smooth"'):
        rx.check_constancy(carried)


def test_a_wide_process_has_the_same_law_without_its_covariance(monkeypatch):
    monkeypatch.delattr(multipliers, "multiplier_paths")
    terms = np.random.default_rng(0).normal(size=(5, 1001))
    paths = multipliers.multiplied_sums(terms, 4100, 0)[:, :4]
    expected = terms[:, :4].T @ terms[:, :4]
    assert_allclose(paths.T @ paths / 4100, expected, atol=0.08 * expected.max())
