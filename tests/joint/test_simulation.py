"""The simulator and the forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from joint_cohorts import TYPES, build, fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from twins import joint as twin

import recurx as rx
from recurx._core.dynamics import Explosion, Paths, advance
from recurx._core.threads import parallel
from recurx.simulate import JointParameters, joint_cohort

PAPER = JointParameters()


def within_error(table, exact, errors=4.0):
    assert_array_equal(np.abs(table["estimate"] - exact) <= errors * table["mc_error"] + 1e-9, True)


def newcomers(n):
    """A law in which two types have knots that end early, and paths with the ends of their time."""
    rng, sizes = np.random.default_rng(0), [0, 40, 0, 300]
    lines = [np.sort(2 * rng.random((2, k)) ** 3) * [[1], [0.3]] for k in sizes]
    knots, hazards = np.hstack(lines)
    law = PAPER._law(1000)._replace(bounds=np.cumsum([0, *sizes]), knots=knots, hazards=hazards)
    states, offset = rng.integers(4, size=(2, n)), rng.normal(0, 0.5, (n, 6))
    return law, Paths.fresh(np.zeros(n), *states, offset), rng.uniform(0, 8, n)


@pytest.mark.usefixtures("instruction_set")
def test_kernel_equals_its_twin_draw_for_draw(monkeypatch):
    """There are more streams than lanes, and the kernel stops and resumes often."""
    monkeypatch.setattr("recurx._core.dynamics._PATHS_PER_STREAM", 2)
    monkeypatch.setattr("recurx._core.dynamics._STEPS_PER_CALL", 200)
    law, paths, until = newcomers(151)
    seeds, steps = np.random.default_rng(1).integers(2**63, size=76), []
    streams = [np.random.default_rng(seed).random for seed in seeds]
    for i, start in enumerate(zip(paths.offset, paths.marker, paths.health, until, strict=True)):
        steps += [(t, i, *rest) for t, *rest in twin.simulate_path(law, *start, streams[i // 2])]
    time, records = advance(law, paths, until, np.random.default_rng(1), 1000, record=True)
    assert set(records[:, 1]) == set(range(6))
    assert_allclose(np.column_stack([time, records]), steps, rtol=1e-9)


@pytest.mark.usefixtures("instruction_set")
def test_paths_and_the_first_explosion_do_not_depend_on_the_threads():
    def simulated(n_threads, limit):
        law, paths, until = newcomers(5000)
        with parallel(n_threads):
            return advance(law, paths, until, np.random.default_rng(1), limit, record=True)

    time, records = simulated(1, 1000)
    assert_array_equal(simulated(3, 1000)[0], time)
    lengths = np.bincount(records[:, 0])
    limit = np.sort(lengths)[-8]
    for n_threads in (1, 3):
        with pytest.raises(Explosion) as caught:
            simulated(n_threads, limit)
        assert caught.value.path == (lengths > limit).argmax()


@pytest.mark.parametrize("age", ["any_type", "any_change", "calendar"])
def test_a_fit_recovers_the_parameters(age):
    parameters = replace(
        PAPER, effective_age=age, shape=(2, 1.5, 1, 0.7), rate=(0.5, 0.3, 0.1, 0.2)
    )
    tables = joint_cohort(400, parameters=parameters, follow_up=5, seed=0)
    result = fit(tables, effective_age=age, baseline="weibull", variance="model")
    truth = np.concatenate([np.ravel(PAPER.events_on_counts), PAPER.events_on_marker,
        PAPER.events_on_health, PAPER.events_on_covariates, np.array(parameters.shape) - 1,
        PAPER.marker_on_counts, PAPER.marker_on_health, PAPER.marker_on_covariates,
        PAPER.health_on_counts, PAPER.health_on_marker, PAPER.health_on_covariates])  # fmt: skip
    assert result.wald_test((np.eye(len(truth)), truth)).pvalue > 0.001


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull", "constant"])
def test_simulating_from_a_fit_gives_the_fit_back(tables, baseline):
    first = fit(tables, baseline=baseline)
    subjects = joint_cohort(800, seed=2)["subjects"].eval("exit = follow_up")
    again = fit(first.simulate(subjects, seed=3), baseline=baseline, variance="model")
    assert again.wald_test((np.eye(len(first.params)), first.params)).pvalue > 0.001
    curves = [
        pd.concat([f.recurrent.baseline([1.0, 4.0]), f.health.rates()]) for f in (first, again)
    ]
    assert (abs(curves[0]["estimate"] - curves[1]["estimate"]) < 4 * curves[1]["se"] + 0.01).all()


def test_parts_may_be_left_out_and_buffers_refill():
    machines = JointParameters(
        shape=[1], rate=[40], count_effect=None, marker_generator=None, health_generator=None,
        events_on_covariates=0,
    )  # fmt: skip
    tables = joint_cohort(100, parameters=machines, follow_up=10, seed=0)
    assert tables["changes"].empty and "w" not in tables["subjects"]
    assert abs(build(tables).n_events - 40_000) < 4 * 200


def test_an_explosion_stops_at_the_limit():
    with pytest.raises(rx.DataError, match=r"explodes: id \d+ passed the limit of 10,000"):
        joint_cohort(
            50,
            parameters=replace(PAPER, events_on_counts=2 * np.eye(4), health_generator=None),
            seed=0,
        )
    with pytest.raises(rx.DataError, match="not finite"):
        joint_cohort(
            5, parameters=replace(PAPER, marker_on_covariates=1e4), covariates=np.ones((5, 3))
        )


@pytest.mark.parametrize(
    "change",
    [{"rate": (1, 2)}, {"shape": (1, 1, 1, 0)}, {"marker_generator": np.ones((4, 4))},
     {"events_on_health": (1, 2, 3)}],
)  # fmt: skip
def test_bad_parameters_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        joint_cohort(5, parameters=replace(PAPER, **change))


def test_markov_forecasts_equal_the_matrix_exponential(tables):
    """Without count effects and with constant baselines, the pair of states is a Markov chain."""
    result = fit(tables, "x2", baseline="constant", count_effect=None)
    pairs = pd.DataFrame([(w, v, 0.7) for w in TYPES for v in TYPES], columns=["w", "v", "x2"])
    alive = (pairs["v"] < 4).to_numpy()

    def risk(part):
        return alive * np.exp(twin.columns(pairs, part.params.index) @ part.params).to_numpy()

    generator = risk(result.marker)[:, None] * np.kron(result.marker.generator, np.eye(4))
    generator += risk(result.health)[:, None] * np.kron(np.eye(4), result.health.generator)
    rewards = np.outer(risk(result.recurrent), result.recurrent.rates()["estimate"])
    augmented = np.block([[generator, rewards], [np.zeros((4, 20))]])
    exact = np.array([expm(h * augmented)[row] for row in (1, 10) for h in (0.5, 4.0)])
    occupancy = exact[:, :16].reshape(-1, 4, 4)

    found = result.forecast(pairs.iloc[[1, 10]], [0.5, 4.0], n_draws=40_000, seed=0)
    within_error(found.absorption, occupancy[:, :, 3].sum(axis=1))
    within_error(found.health, occupancy.sum(axis=1).ravel())
    within_error(found.marker, occupancy[:, :, :3].sum(axis=2).ravel())
    within_error(found.events, exact[:, 16:].ravel())
    chance = found.absorption["estimate"]
    assert_allclose(found.absorption["mc_error"], np.sqrt(chance * (1 - chance) / 39_999))


def test_forecasts_are_calibrated_on_subjects_left_out():
    result = fit(joint_cohort(3000, seed=0), variance=None)
    new = joint_cohort(1500, follow_up=5, seed=1)
    found = result.forecast(build(new), 2, at=3, n_draws=60, seed=0)
    ids = found.origin.index
    assert len(ids) == (new["subjects"]["exit"] >= 3).sum() == 1500 - sum(found.dropped.values())
    later = new["events"].query("time > 3")
    counts = pd.crosstab(later["id"], later["type"]).reindex(ids, fill_value=0)
    absorbed = new["subjects"].set_index("id")["exit"][ids] < 5
    cases = [(found.events.xs(q, level="type"), counts[q]) for q in TYPES]
    for table, seen in [(found.absorption, absorbed), *cases]:
        predicted = table["estimate"].to_numpy()
        high = predicted > np.median(predicted)
        for residual in ((seen - predicted)[high], (seen - predicted)[~high]):
            assert abs(residual.mean()) < 3.5 * residual.sem()
        assert seen[high].mean() > 1.2 * seen[~high].mean()


def test_a_landmark_is_the_same_as_a_shorter_history(tables, fitted):
    subjects = tables["subjects"].query("exit > 2").assign(exit=2.0)
    cut = {
        name: t[t["id"].isin(subjects["id"]) & (t["time"] <= 2)]
        for name, t in tables.items()
        if "time" in t
    }
    a = fitted.forecast(build(tables), 1, at=2, n_draws=10, seed=0)
    b = fitted.forecast(build(cut | {"subjects": subjects}), 1, n_draws=10, seed=0)
    assert a.events.equals(b.events) and a.health.equals(b.health)


def test_a_forecast_starts_from_the_records_at_exit(tables, fitted):
    found = fitted.forecast(build(tables), [0, 1], n_draws=5, seed=0)
    absorbed = tables["subjects"].eval("exit < follow_up").to_numpy()
    assert_array_equal(found.absorption.xs(0, level="horizon")["estimate"], absorbed)
    assert not found.events["estimate"].to_numpy().reshape(80, -1)[absorbed].any()
    assert "Past the last observed effective age" in repr(found)


def test_the_tail_is_as_stated(tables):
    """On calendar time without effects, the expected events are the cumulative hazard."""
    data = build(tables).select(2)
    result = rx.joint_dynamic(data, effective_age="calendar", count_effect=None)
    times = np.sort(tables["events"].query("type == 2")["time"])
    oldest = len(times) // 10
    rate = oldest / np.maximum(tables["subjects"]["exit"] - times[-oldest - 1], 0).sum()
    known = result.recurrent.baseline([times[20], times[-1]])["estimate"]
    for tail, extra in (("zero", 0), ("constant", 10 * rate)):
        found = result.forecast(
            {"none": [0]}, [times[20], times[-1] + 10], tail=tail, n_draws=20_000, seed=0
        )
        within_error(found.events, known.to_numpy() + np.array([0, extra]))
        assert list(found.extrapolated["estimate"]) == [0, 1]


def test_an_own_age_goes_on_at_its_slope(tables):
    subjects = tables["subjects"].assign(zero=-1.0, speed=lambda s: 1 + s["x1"])
    data = build(tables | {"subjects": subjects}).select(2)
    options = {"count_effect": None, "baseline": "weibull"}
    age = rx.EffectiveAge("zero", "speed", future="calendar")
    result = rx.joint_dynamic(data, effective_age=age, **options)
    ends = [result.recurrent.baseline(subjects.eval(f"speed * (exit + {h})")) for h in (1, 3)]
    exact = (ends[1]["estimate"] - ends[0]["estimate"]) / subjects["speed"]
    within_error(result.forecast(data, 2, seed=0).events, exact.to_numpy())
    with pytest.raises(ValueError, match="future="):
        rx.joint_dynamic(data, effective_age=replace(age, future=None)).forecast(data, 2)


def test_bad_histories_are_named(tables, fitted):
    person = {"id": ["a"], "exit": 1.0, "x1": 0, "x2": 0, "x3": 0, "w": 1, "v": 1}
    quiet = rx.EventData.from_events(person, {"id": [], "time": []})
    assert fitted.forecast(quiet, 1, n_draws=5).origin.to_dict() == {"a": 1.0}
    with pytest.raises(rx.DataError, match="'w' holds the unknown state 7: id a"):
        fitted.forecast(rx.EventData.from_events(person | {"w": 7}, {"id": [], "time": []}), 1)
    event = {"id": ["a"], "time": [0.5], "type": [9]}
    with pytest.raises(rx.DataError, match="unknown event type 9"):
        fitted.forecast(rx.EventData.from_events(person, event, event_type="type"), 1)
    with pytest.raises(rx.DataError, match="no types"):
        fitted.forecast(rx.EventData.from_events(person, event), 1)
    with pytest.raises(rx.DataError, match="limit"):
        fitted.forecast(quiet, 1, n_draws=10**10)
    with pytest.raises(rx.DataError, match="start in an absorbing state: id a"):
        fitted.simulate(person | {"v": 4})
    with pytest.raises(ValueError, match="none negative"):
        fitted.forecast(quiet, -1)


def test_a_forecast_leaves_out_the_dead_and_refuses_part_of_a_history(tables):
    fitted, subjects = fit(tables), tables["subjects"]
    mortal = build(tables | {"subjects": subjects.eval("dead = id % 4 == 0")}, terminal="dead")
    found = fitted.forecast(mortal, 1, n_draws=2, seed=0)
    assert list(found.origin.index) == list(subjects.query("id % 4 != 0")["id"])
    assert found.dropped == {"subjects who have died": len(subjects) - len(found.origin)}
    with pytest.raises(rx.DataError, match="every type"):
        fitted.forecast(build(tables).select(1), 1)


def test_the_scale_of_sampling_weights_changes_no_interval_of_a_rate(tables):
    heavy = tables | {"subjects": tables["subjects"].assign(weight=1000)}
    columns = ["estimate", "se", "se_uncorrected", "upper"]
    expected = fit(tables).health.rates()[columns]
    assert_allclose(fit(heavy, weights="weight").health.rates()[columns], expected, rtol=1e-6)
