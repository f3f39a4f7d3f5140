"""Size and power of the checks of the joint dynamic model, on exact times and on whole days.

    python bench/joint_checks.py [--quick]

Each run draws a cohort with two event types, a marker and health, followed for up to four years.
The true age is the time since the type's last event, and the true count effect is a step at the
first event. Sizes are those of the true model. The wrong models take the time since any event as
the age, log(1 + N) as the count effect, exp(1.5 x) for a covariate x, or a constant effect for one
that acts in the first year only. A row is the share of runs with an overall p-value up to 0.05.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
import pandas as pd
from _harness import Row, main

import recurx as rx

N, N_POINTS, N_DRAWS, CPU_SECONDS, SWITCH = 400, 8, 399, 135, 1.0
#: The wrong models are fitted in one of so many runs.
POWER_STEP = 10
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


def pvalues(tables: Tables, per_year: int, wrong: bool, seed: int) -> Iterator[tuple[str, float]]:
    def fit(tables: Tables, **options: object):
        data = rx.EventData.from_events(**tables, event_type="type")
        states = {"marker": "w", "health": "v", "absorbing": [3], "count_effect": step}
        return rx.joint_dynamic(data, "x1 + x2", **states | options, n_threads=1)

    def p(check, part, names) -> float:
        return check(part, names, n_points=N_POINTS, n_draws=N_DRAWS, seed=seed, n_threads=1).pvalue

    true = fit(tables)
    for role in ("recurrent", "health" if seed % 2 else "marker"):
        part, label = getattr(true, role), "events" if role == "recurrent" else "moves"
        for name in ("effective age", "count", "x2"):
            yield f"size: {label}, form over {name}", p(rx.check_form, part, name)
        yield f"size: {label}, constancy of x2", p(rx.check_constancy, part, "x2")
    if not wrong:
        return
    part = fit(tables, effective_age="any_type").recurrent
    yield "power: events, wrong age", p(rx.check_form, part, "effective age")
    part = fit(tables, count_effect=np.log1p).recurrent
    yield "power: events, wrong count effect", p(rx.check_form, part, "count")
    subjects = tables["subjects"]
    fading = fit(tables | {"changes": faded(tables, SWITCH * per_year)})
    bent = fit(tables | {"subjects": subjects.assign(x2=np.exp(1.5 * subjects["x2"]))})
    for label, role in (("events", "recurrent"), ("moves", "marker")):
        yield f"power: {label}, fading effect", p(rx.check_constancy, getattr(fading, role), "x2")
        yield f"power: {label}, wrong form", p(rx.check_form, getattr(bent, role), "x2")


def faded(tables: Tables, at: float) -> pd.DataFrame:
    """Changes under which x2 takes the value of x3, which has no effect, from the time ``at``."""
    late = tables["subjects"][tables["subjects"]["exit"] > at]
    late = pd.DataFrame({"id": late["id"], "time": at, "x2": late["x3"]})
    changes = tables["changes"].merge(late, on=["id", "time"], how="outer")
    start = tables["subjects"].set_index("id")
    for name in ("w", "v", "x2"):
        changes[name] = changes.groupby("id")[name].ffill().fillna(changes["id"].map(start[name]))
    return changes.astype({"w": np.int64, "v": np.int64})


def rows(quick: bool) -> list[Row]:
    warnings.simplefilter("ignore", rx.DataWarning)
    rejected, end = defaultdict(list), time.process_time() + (2 if quick else CPU_SECONDS)
    for seed in count():
        if time.process_time() > end:
            break
        follow_up = np.random.default_rng([seed, 1]).uniform(2, 4, N)
        exact = rx.simulate.joint_cohort(N, parameters=TRUTH, follow_up=follow_up, seed=seed)
        for clock, tables, per_year in (("exact", exact, 1), ("whole days", in_days(exact), 365)):
            for name, pvalue in pvalues(tables, per_year, seed % POWER_STEP == 0, seed):
                rejected[name, clock].append(pvalue <= 0.05)
    found = []
    for (name, clock), runs in sorted(rejected.items(), reverse=True):
        share = float(np.mean(runs))
        detail = (
            f"{len(runs)} runs, Monte Carlo error {(share * (1 - share) / len(runs)) ** 0.5:.3f}"
        )
        low, high = (0.03, 0.07) if name.startswith("size") else (0.5, None)
        targets = (None, None) if quick else (low, high)
        found.append(Row(f"{N} subjects, {clock}", name, share, detail, *targets, unit=""))
    return found


if __name__ == "__main__":
    main("Checks of the joint dynamic model", rows)
