"""The whole joint dynamic fit beside PyPI survival's coxph on the recurrent part alone.

python bench/joint.py [--quick]

Ours runs from the three tables to robust SEs. The peer is given its expanded rows ready-made.
"""

from functools import partial

import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds

import recurx as rx

Tables = dict[str, pd.DataFrame]
TYPES = [1, 2, 3, 4]
#: On one thread, in argsorts of a million doubles: a fit to 10,000 subjects and a forecast for 100.
#: They are a quarter and a tenth of what commit 7d4b609 takes.
FIT_TARGET, FORECAST_TARGET = 4.2, 5.6


def fit(tables: Tables, n_threads: int | None = None) -> rx.Result:
    data = rx.EventData.from_events(**tables, event_type="type", n_threads=n_threads)
    states = {"marker": "w", "health": "v", "absorbing": [4]}
    return rx.joint_dynamic(data, "x1 + x2 + x3", n_threads=n_threads, **states)


def ours(tables: Tables, n_threads: int | None = None) -> np.ndarray:
    result = fit(tables, n_threads).recurrent
    return np.append(result.params, result.bse)


def expanded(tables: Tables) -> pd.DataFrame:
    """A row per event type and stretch between records, on the type's age scale."""
    subjects = tables["subjects"]
    records = pd.concat([subjects.assign(time=0.0), tables["events"], tables["changes"]])
    rows = records.sort_values(["id", "time"], ignore_index=True)
    by_id = rows.groupby("id")
    rows = rows.assign(**by_id[["w", "v", "x1", "x2", "x3", "exit"]].ffill())
    stop, outcome = by_id["time"].shift(-1).fillna(rows["exit"]), by_id["type"].shift(-1)
    counts = [np.log1p((rows["type"] == q).groupby(rows["id"]).cumsum()) for q in TYPES]
    shared = [*(rows["w"] == w for w in (2, 3, 4)), *(rows["v"] == v for v in (2, 3))]
    shared += [rows["x1"], rows["x2"], rows["x3"]]
    parts = []
    for q in TYPES:
        origin = rows["time"].where((rows["type"] == q) | (rows["time"] == 0)).ffill()
        z = [count * (kind == q) for kind in TYPES for count in counts] + shared
        part = {"id": rows["id"], "kind": q, "start": rows["time"] - origin, "stop": stop - origin}
        part |= {"event": (outcome == q) * 1, **{f"z{j}": each * 1.0 for j, each in enumerate(z)}}
        parts.append(pd.DataFrame(part)[stop > rows["time"]])
    return pd.concat(parts, ignore_index=True)


def peer(frame: pd.DataFrame) -> np.ndarray:
    from survival import r_api

    terms = " + ".join(frame.columns[5:])
    formula = f"Surv(start, stop, event) ~ {terms} + strata(kind) + cluster(id)"
    model = r_api.coxph(formula, frame, ties="breslow", timefix=False)
    return np.append(model.coefficients, np.sqrt(np.diag(model.var)))


def rows(quick: bool = False) -> list[Row]:
    n = 1000 if quick else 10_000
    small, tables, large = (rx.simulate.joint_cohort(k, seed=0) for k in (100, n, 10 * n))
    frame = expanded(tables)
    ours(small), peer(expanded(small))
    timings = best_times(
        {
            "recurx": partial(ours, tables),
            "one thread": partial(ours, tables, 1),
            "survival": partial(peer, frame),
            "large": partial(ours, large),
            "small": partial(ours, small),
            "simulate": partial(rx.simulate.joint_cohort, n, seed=0),
            "forecast": partial(fit(tables).forecast, small["subjects"], 5.0, seed=0, n_threads=1),
            "argsort": argsort_baseline(10**6),
        },
        repeats=3,
        budget=20,
    )
    argsort = timings.pop("argsort").seconds
    own, serial, other, big, tiny, drawing, forecasting = (t.seconds for t in timings.values())
    difference = np.abs(timings["recurx"].result - timings["survival"].result).max()
    size = sum(table.memory_usage().sum() for table in large.values())
    peak = peak_memory(ours, large, warm_up=small)
    case, larger = f"{n:,} subjects", f"{10 * n:,} subjects"
    times = f"{seconds(own)} ({seconds(serial)} on one thread) against {seconds(other)}"
    steps = len(tables["events"]) + len(tables["changes"])
    return [
        Row(
            case,
            "speed-up over survival",
            other / own,
            f"{times} for {len(frame):,} rows",
            at_least=None if quick else 10,
        ),
        Row(case, "largest difference in an estimate or SE", difference, at_most=1e-6, unit=""),
        Row(
            larger,
            f"time over that of {case}",
            big / own,
            seconds(big),
            at_most=None if quick else 15,
        ),
        Row(
            case,
            "time on one thread over an argsort of a million doubles",
            serial / argsort,
            f"{seconds(serial)} against {seconds(argsort)}",
            at_most=None if quick else FIT_TARGET,
        ),
        Row(
            larger,
            "peak memory over the input's size",
            peak / size,
            f"{megabytes(peak)} above {megabytes(size)}",
            at_most=None if quick else 6,
        ),
        Row("100 subjects", "time of the whole fit", 1e3 * tiny, unit=" ms"),
        Row(case, "time to simulate", 1e3 * drawing, f"{steps:,} events and changes", unit=" ms"),
        Row(
            "100 subjects, 1,000 paths each",
            "time to forecast on one thread over an argsort of a million doubles",
            forecasting / argsort,
            f"{seconds(forecasting)} against {seconds(argsort)}",
            at_most=None if quick else FORECAST_TARGET,
        ),
    ]


if __name__ == "__main__":
    main("Joint dynamic model", rows)
