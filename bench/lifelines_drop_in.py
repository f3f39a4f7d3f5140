"""The stand-ins for the two Cox fitters beside lifelines, from the frame to summary and baseline.

python bench/lifelines_drop_in.py [--quick]
"""

import warnings
from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from _harness import Row, best_times, main, seconds

import recurx as rx
from recurx.compat.lifelines import CoxPHFitter, CoxTimeVaryingFitter

PERIODS = {"event_col": "event", "id_col": "id"}
DURATIONS = {"duration_col": "T", "event_col": "event"}


def fit(cls: Any, frame: pd.DataFrame, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lifelines")
        model = cls().fit(frame, **options)
    return model.summary, model.baseline_cumulative_hazard_


def one_row_each(n: int, whole_days: bool) -> pd.DataFrame:
    """Ten covariates, and up to ten years of follow-up."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(n, 5)), rng.random((n, 5)) < 0.3])
    death = rng.exponential(2000, n) / np.exp(x @ np.linspace(-0.4, 0.4, 10))
    time = np.minimum(death, rng.uniform(0, 3650, n))
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(T=np.ceil(time) if whole_days else time, event=time == death)


def compare(
    case: str, cls: Any, frame: pd.DataFrame, roles: dict[str, str], target: float | None
) -> list[Row]:
    timings = best_times(
        {
            "recurx": partial(fit, cls, frame, **roles),
            "robust": partial(fit, cls, frame, **roles, robust=True),
            "lifelines": partial(fit, getattr(lifelines, cls.__name__), frame, **roles),
        },
        budget=2.0,
    )
    (ours, our_baseline), (theirs, their_baseline) = (
        timings[name].result for name in ("recurx", "lifelines")
    )
    columns = ["coef", "se(coef)"]
    gap = (ours[columns] - theirs[columns]).abs().div(ours["se(coef)"], axis=0).to_numpy().max()
    scale = np.maximum(their_baseline.to_numpy(), 1e-300)  # it is 0 before the first event
    baseline_gap = np.abs((our_baseline - their_baseline).to_numpy() / scale).max()
    fast, robust, slow = (timing.seconds for timing in timings.values())
    detail = (
        f"{seconds(fast)} ({seconds(robust)} if robust); "
        f"lifelines {lifelines.__version__} {seconds(slow)}"
    )
    return [
        Row(case, "speed-up", slow / fast, detail, at_least=target),
        Row(case, "largest gap in a coefficient or SE", gap, at_most=1e-3, unit=" SE"),
        Row(case, "largest relative gap in the baseline", baseline_gap, at_most=1e-4, unit=""),
    ]


def rows(quick: bool) -> list[Row]:
    measured = []
    # lifelines passes over every row at each distinct time, so continuous times get a small n.
    for times, whole_days, size in (("continuous", False, 1000), ("whole-day", True, 10_000)):
        n = 200 if quick else size
        frame = rx.simulate.registry(n, whole_days=whole_days, changing=True, seed=0)
        case = f"{n:,} subjects, {len(frame):,} rows, {times} times"
        measured += compare(case, CoxTimeVaryingFitter, frame, PERIODS, None if quick else 100)
    for times, whole_days in (("continuous", False), ("whole-day", True)):
        frame = one_row_each(500 if quick else 100_000, whole_days)
        case = f"CoxPHFitter, {len(frame):,} rows, {times} times"
        measured += compare(case, CoxPHFitter, frame, DURATIONS, None if quick else 30)
    return measured


if __name__ == "__main__":
    main("The lifelines drop-in", rows)
