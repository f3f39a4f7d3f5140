"""The additive rates models, from the frames to robust SEs.

python bench/additive.py [--quick]
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds

import recurx as rx
from recurx._data.event_data import study_of

Frames = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]


def known(model: Any, frame: pd.DataFrame) -> rx.Result:
    return model(rx.EventData.from_intervals(frame), " + ".join(frame.attrs["coefficients"]))


def against_proportional(n: int, target: float | None) -> list[Row]:
    frame = rx.simulate.registry(n, seed=0)
    models = {"additive": rx.additive_rates, "proportional": rx.proportional_rates}
    own, other = best_times({k: partial(known, v, frame) for k, v in models.items()}).values()
    # Both are estimated from the same events, so their z statistics should be alike.
    apart = (
        own.result.tvalues - other.result.tvalues
    ).abs().max() / other.result.tvalues.abs().max()
    case, times = f"{n:,} subjects", f"{seconds(own.seconds)} against {seconds(other.seconds)}"
    return [
        Row(
            case, "time over the proportional fit", own.seconds / other.seconds, times, None, target
        ),
        Row(case, "largest difference in z, over the largest z", apart, unit=""),
    ]


def visit_frames(n: int) -> Frames:
    """Lyu's design with a switching and a fixed covariate: ten regular visits a subject."""
    data = rx.simulate.additive_visits(n, covariates="binary_and_fixed", missed=0.1, seed=0)
    subjects = (
        data.to_frame().groupby("id", as_index=False).agg(exit=("stop", "max"), w=("w", "max"))
    )
    records = study_of(data).visits
    table = pd.DataFrame({"id": records.subject, "time": records.time, **records.columns})
    return subjects, table[records.at_event], table[~records.at_event]


def smoothed(frames: Frames, n_threads: int | None = None, **options: Any) -> rx.Result:
    subjects, events, visits = frames
    data = rx.EventData.from_events(subjects, events, visits=visits, n_threads=n_threads)
    return rx.additive_rates(data, "z + w", n_threads=n_threads, **options)


def with_visits(n: int, judged: bool) -> list[Row]:
    small, frames = visit_frames(n // 10), visit_frames(n)
    n_visits = len(frames[2])
    timings = best_times(
        {
            "auto": partial(smoothed, frames),
            "one thread": partial(smoothed, frames, 1),
            "narrow": partial(smoothed, frames, bandwidth=0.1 if judged else 0.5),
            "wide": partial(smoothed, frames, bandwidth=9),
            "weighted": partial(smoothed, frames, visit_rate="w"),
            "small, weighted": partial(smoothed, small, visit_rate="w"),
            "small": partial(smoothed, small),
            "argsort": argsort_baseline(n_visits),
        },
        repeats=3,
    )
    times = (timing.seconds for timing in timings.values())
    own, serial, narrow, wide, weighted, weighted_tenth, tenth, argsort = times
    fit = timings["auto"].result
    peaks = [peak_memory(smoothed, each, warm_up=visit_frames(200)) for each in (small, frames)]
    case, growth = f"{n:,} subjects, {n_visits:,} visits", f"{n // 10:,} to {n:,} subjects"
    return [
        Row(
            case,
            "time over an argsort of the visits",
            own / argsort,
            f"{seconds(own)}, or {seconds(serial)} on one thread, against {seconds(argsort)}",
            at_most=12 if judged else None,
        ),
        Row(
            case,
            "largest distance from the truth, in SEs",
            np.abs((fit.params - [0.5, 0.2]) / fit.bse).max(),
            f"bandwidth {fit.bandwidth:.3g}",
            at_most=4,
            unit="",
        ),
        Row(
            case,
            "time at the widest bandwidth over a narrow one",
            wide / narrow,
            f"{seconds(wide)} against {seconds(narrow)}",
        ),
        Row(
            case,
            "peak memory over the tables",
            peaks[1] / sum(frame.memory_usage().sum() for frame in frames),
            megabytes(peaks[1]),
            at_most=4 if judged else None,
        ),
        Row(
            growth,
            "growth in time",
            own / tenth,
            f"{seconds(tenth)} to {seconds(own)}",
            at_most=15 if judged else None,
        ),
        Row(
            growth,
            "growth in time with visit_rate",
            weighted / weighted_tenth,
            f"{seconds(weighted_tenth)} to {seconds(weighted)}",
            at_most=15 if judged else None,
        ),
        Row(
            growth,
            "growth in peak memory",
            peaks[1] / max(peaks[0], 1),
            " to ".join(map(megabytes, peaks)),
            at_most=11 if judged else None,
        ),
    ]


def against_bootstrap(n: int, n_boot: int, target: float | None) -> Row:
    data = rx.simulate.additive_visits(n, covariates="binary_and_fixed", missed=0.4, seed=0)
    analytic = rx.additive_rates(data, "z + w")
    resampled = rx.additive_rates(data, "z + w", variance="bootstrap", n_boot=n_boot, seed=0)
    return Row(
        f"{n:,} subjects",
        "largest relative difference of an analytic SE from the bootstrap's",
        (analytic.bse / resampled.bse - 1).abs().max(),
        f"{n_boot:,} replicates",
        at_most=target,
        unit="",
    )


def rows(quick: bool = False) -> list[Row]:
    if quick:
        found = against_proportional(10_000, None) + with_visits(5_000, False)
        return [*found, against_bootstrap(300, 50, None)]
    found = against_proportional(1_000_000, 1) + with_visits(100_000, True)
    return [*found, against_bootstrap(300, 1000, 0.1)]


if __name__ == "__main__":
    main("Additive rates", rows)
