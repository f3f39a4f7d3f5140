"""The stand-in for CoxTimeVaryingFitter beside lifelines, from the frame to summary and baseline.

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
from recurx.compat.lifelines import CoxTimeVaryingFitter


def fit(cls: Any, frame: pd.DataFrame, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lifelines")
        model = cls().fit(frame, "event", id_col="id", **options)
    return model.summary, model.baseline_cumulative_hazard_


def compare(case: str, frame: pd.DataFrame, target: float | None) -> list[Row]:
    timings = best_times(
        {
            "recurx": partial(fit, CoxTimeVaryingFitter, frame),
            "robust": partial(fit, CoxTimeVaryingFitter, frame, robust=True),
            "lifelines": partial(fit, lifelines.CoxTimeVaryingFitter, frame),
        },
        budget=2.0,
    )
    (ours, our_baseline), (theirs, their_baseline) = (
        timings[name].result for name in ("recurx", "lifelines")
    )
    columns = ["coef", "se(coef)"]
    gap = (ours[columns] - theirs[columns]).abs().div(ours["se(coef)"], axis=0).to_numpy().max()
    baseline_gap = np.abs(our_baseline.to_numpy() / their_baseline.to_numpy() - 1).max()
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
        measured += compare(case, frame, None if quick else 100)
    return measured


if __name__ == "__main__":
    main("The lifelines drop-in", rows)
