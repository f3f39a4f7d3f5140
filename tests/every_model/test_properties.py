"""What must hold on any data: small random sets with ties, gaps, late entry and empty strata."""

import numpy as np
import pandas as pd
import pytest
from model_table import TIMES, cohort, every_model, numbers

import recurx as rx


def awkward(model, seed, n):
    """A cohort, with the options to build and to fit it, as awkward as the model accepts."""
    rng, tables = np.random.default_rng(seed), cohort(seed, n)
    subjects, events = tables.subjects, tables.events
    subjects["w"] = rng.integers(1, 4, n)
    subjects["area"] = np.where(rng.random(n) < 0.15, "quiet", subjects.id % 4 // 2)
    if model.has("late_entry"):
        subjects["entry"] = rng.integers(0, 6, n) * (rng.random(n) < 0.4)
    events["stay"] = rng.integers(0, 4, len(events)) * model.has("gaps")
    tables = tables._replace(events=events[subjects.area.to_numpy()[events.id] != "quiet"])
    build = {"episode_duration": "stay", "in_episode": "drop", "outside": "drop"}
    return tables, build, {"weights": "w"} | ({"strata": "area"} if model.has("strata") else {})


@every_model()
@pytest.mark.parametrize("seed", [1, 2])
def test_labels_order_origin_and_weight_scale_are_immaterial(model, seed):
    tables, build, options = awkward(model, seed, n=30)
    fit = model(tables.data(**build), **options)
    label = np.random.default_rng(seed).permutation(30)
    other = tables.assign(w=tables.subjects.w / 7).retimed(lambda time: time + 64)
    other = other.each(lambda table: table.assign(id=label[table.id]).iloc[::-1])
    again = model(other.data(origin=64, **build), **options)
    assert np.isfinite(numbers(fit)).all()
    np.testing.assert_allclose(numbers(again), numbers(fit), rtol=1e-5, atol=1e-8)
    if isinstance(fit, rx.Result):
        influence = fit.influence
        np.testing.assert_allclose(influence.T @ influence, fit.cov_params(), atol=1e-10)
        moved = again.influence.loc[label[influence.index]]
        np.testing.assert_allclose(moved, influence, atol=1e-5 * fit.bse.max())


@every_model("copies")
def test_a_weight_is_so_many_copies(model):
    tables, build, options = awkward(model, 4, n=30)
    if model.name == "additive_ratio":  # more events show more of a lattice
        options["resolution"] = None
    fit = model(tables.data(**build), **options)
    tables, weight = tables.assign(family=tables.subjects.id), tables.subjects.w.to_numpy()
    copied = tables.each(
        lambda table: pd.concat(
            table[weight[table.id] > k].eval(f"id = id + {100 * k}") for k in range(3)
        )
    )
    again = model(copied.data(**build), **options | {"weights": None, "cluster": "family"})
    # The gap-time model's bandwidth narrows with the number of subjects.
    slack = 0.2 * numbers(fit)[1].max() if model.name == "gap_time" else 1e-8
    np.testing.assert_allclose(numbers(again), numbers(fit), rtol=1e-5, atol=slack)


@every_model()
@pytest.mark.filterwarnings("ignore::recurx.DataWarning", "ignore::recurx.ConvergenceWarning")
def test_tiny_data_give_a_result_or_a_data_error(model):
    fitted = 0
    for seed in (2, 3, 5, 8):
        tables, build, options = awkward(model, seed, n=seed)
        if model.name == "joint_frailty":
            tables = tables.assign(died=tables.subjects.id % 2 == 1)
        try:
            fit = model(tables.data(**build), "x", **options)
        except rx.DataError:
            continue
        fitted += 1
        assert np.isfinite(numbers(fit, TIMES)[0]).all() or not fit.converged
        assert str(fit)
    assert fitted
