"""Size and power of the checks of the joint dynamic model, on exact times and on whole days.

    python bench/joint_checks.py [--quick]

Each run draws a cohort with two event types, a marker and health, followed for up to four years.
The true age is the time since the type's last event, and the true count effect is a step at the
first event. Sizes are those of the true model. The wrong models take the time since any event as
the age, log(1 + N) as the count effect, exp(1.5 x) for a covariate x, or a constant effect for one
that acts in the first year only. A row is the share of runs with an overall p-value up to 0.05.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from _harness import Row, main
from _shares import POWER, SIZE, Cell, rejects, shares

import recurx as rx

N, SIZE_RUNS, POWER_RUNS = 400, 1000, 100
Tables = dict[str, pd.DataFrame]


def step(n: np.ndarray) -> np.ndarray:
    return 1.0 * (n > 0)


TRUTH = rx.simulate.JointParameters(
    shape=[2, 1.5],
    rate=[0.4, 0.4],
    count_effect=step,
    marker_generator=[[-0.5, 0.5], [0.5, -0.5]],
    health_generator=[[-0.33, 0.3, 0.03], [0.4, -0.5, 0.1], [0, 0, 0]],
    events_on_counts=[[0.9, 0], [0, 0.9]],
    events_on_marker=[0.3],
    events_on_health=[0.3],
    marker_on_health=[0.2],
    health_on_marker=[0.2],
    marker_on_counts=[0.2, 0],
    health_on_counts=[0, 0.2],
    marker_on_covariates=[0.5, -0.3, 0],
    health_on_covariates=[0.5, -0.3, 0],
    events_on_covariates=[0.5, -0.3, 0],
)


def in_days(tables: Tables) -> Tables:
    def rounded(name: str, column: str) -> pd.DataFrame:
        return tables[name].assign(**{column: np.ceil(365 * tables[name][column])})

    changes = rounded("changes", "time").drop_duplicates(["id", "time"], keep="last")
    subjects, events = rounded("subjects", "exit"), rounded("events", "time")
    return {"subjects": subjects, "events": events, "changes": changes}


def cohort(whole_days: bool, seed: int) -> Tables:
    follow_up = np.random.default_rng([seed, 1]).uniform(2, 4, N)
    tables = rx.simulate.joint_cohort(N, parameters=TRUTH, follow_up=follow_up, seed=seed)
    return in_days(tables) if whole_days else tables


def fit(tables: Tables, **options: object):
    data = rx.EventData.from_events(**tables, event_type="type")
    states = {"marker": "w", "health": "v", "absorbing": [3], "count_effect": step}
    return rx.joint_dynamic(data, "x1 + x2", **states | options, n_threads=1)


def true_model(whole_days: bool, seed: int) -> dict[str, bool]:
    """The marker and health share their code, so they take turns as the moves."""
    true, found = fit(cohort(whole_days, seed)), {}
    test = partial(rejects, n_points=8, seed=seed)
    moves = true.health if seed % 2 else true.marker
    for label, part in (("events", true.recurrent), ("moves", moves)):
        for name in ("effective age", "count", "x2"):
            found[f"{label}, form over {name}"] = test(rx.check_form, part, name)
        found[f"{label}, constancy of x2"] = test(rx.check_constancy, part, "x2")
    return found


def wrong_models(whole_days: bool, seed: int) -> dict[str, bool]:
    tables, test = cohort(whole_days, seed), partial(rejects, n_points=8, seed=seed)
    aged, counted = fit(tables, effective_age="any_type"), fit(tables, count_effect=np.log1p)
    found = {
        "events, wrong age": test(rx.check_form, aged.recurrent, "effective age"),
        "events, wrong count effect": test(rx.check_form, counted.recurrent, "count"),
    }
    subjects = tables["subjects"]
    fading = fit(tables | {"changes": faded(tables, 365.0 if whole_days else 1.0)})
    bent = fit(tables | {"subjects": subjects.assign(x2=np.exp(1.5 * subjects["x2"]))})
    for label, role in (("events", "recurrent"), ("moves", "marker")):
        found[f"{label}, fading effect"] = test(rx.check_constancy, getattr(fading, role), "x2")
        found[f"{label}, wrong form"] = test(rx.check_form, getattr(bent, role), "x2")
    return found


def faded(tables: Tables, at: float) -> pd.DataFrame:
    """Changes under which x2 takes the value of x3, which has no effect, from the time ``at``."""
    late = tables["subjects"][tables["subjects"]["exit"] > at]
    late = pd.DataFrame({"id": late["id"], "time": at, "x2": late["x3"]})
    changes = tables["changes"].merge(late, on=["id", "time"], how="outer")
    start = tables["subjects"].set_index("id")
    for name in ("w", "v", "x2"):
        changes[name] = changes.groupby("id")[name].ffill().fillna(changes["id"].map(start[name]))
    return changes.astype({"w": np.int64, "v": np.int64})


def cells() -> Iterator[Cell]:
    for whole_days, times in ((False, "exact times"), (True, "whole days")):
        yield Cell(f"Size, {times}", partial(true_model, whole_days), SIZE_RUNS, SIZE)
        yield Cell(f"Power, {times}", partial(wrong_models, whole_days), POWER_RUNS, POWER)


def rows(quick: bool) -> list[Row]:
    return list(shares(cells(), quick))


if __name__ == "__main__":
    main(f"Checks of the joint dynamic model, {N} subjects", rows)
