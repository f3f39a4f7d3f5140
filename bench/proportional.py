"""The proportional rates model beside PyPI survival's coxph, from the frame to robust SEs.

python bench/proportional.py [--quick]
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds

import recurx as rx

Answer = tuple[np.ndarray, np.ndarray]

VARIANTS: dict[str, dict[str, Any]] = {
    "whole-day times": {"whole_days": True},
    "covariates change on every row": {"changing": True},
    "50 covariates": {"n_covariates": 50},
    "1,000 strata": {"n_strata": 1000},
}


def terms(frame: pd.DataFrame) -> str:
    return " + ".join(frame.attrs["coefficients"])


def fit(frame: pd.DataFrame, n_threads: int | None = None) -> rx.Result:
    data = rx.EventData.from_intervals(frame, n_threads=n_threads)
    strata = "site" if "site" in frame else None
    return rx.proportional_rates(data, terms(frame), strata=strata, n_threads=n_threads)


def ours(frame: pd.DataFrame, n_threads: int | None = None) -> Answer:
    result = fit(frame, n_threads)
    return result.params.to_numpy(), result.bse.to_numpy()


def peer(frame: pd.DataFrame) -> Answer:
    from survival import r_api

    strata = " + strata(site)" if "site" in frame else ""
    formula = f"Surv(start, stop, event) ~ {terms(frame)}{strata} + cluster(id)"
    model = r_api.coxph(formula, frame, ties="breslow", timefix=False)
    return np.asarray(model.coefficients), np.sqrt(np.diag(model.var))


def with_baseline(frame: pd.DataFrame) -> int:
    """Fit, find the baseline and its SE at every event time, and count those times."""
    return len(fit(frame).baseline())


def compare(
    n: int,
    variant: str | None = None,
    *,
    speed_target: float | None = None,
    memory_target: float | None = None,
) -> list[Row]:
    """Time, answers and memory on one registry."""
    design = VARIANTS[variant] if variant else {}
    case = f"{n:,} subjects" + (f", {variant}" if variant else "")
    frame = rx.simulate.registry(n, seed=0, **design)
    small = rx.simulate.registry(200, seed=1)
    for warm_up in (ours, peer):
        warm_up(small)

    timings = best_times(
        {
            "recurx": partial(ours, frame),
            "one thread": partial(ours, frame, 1),
            "survival": partial(peer, frame),
            "argsort": argsort_baseline(len(frame)),
        },
        repeats=50 if n < 1000 else 5,
    )
    own, serial, other, argsort = (timing.seconds for timing in timings.values())
    (beta, se), (peer_beta, peer_se) = timings["recurx"].result, timings["survival"].result
    difference = max(np.abs(beta - peer_beta).max(), np.abs(se - peer_se).max())
    times = f"{seconds(own)} against {seconds(other)}"
    sorts = f"{seconds(serial)} on one thread; {seconds(argsort)} for {len(frame):,} doubles"
    found = [
        Row(case, "speed-up over survival", other / own, times, at_least=speed_target),
        Row(case, "time over an argsort of the rows", own / argsort, sorts),
        Row(case, "largest difference in an estimate or SE", difference, at_most=1e-6, unit=""),
    ]
    if n >= 10_000:  # a smaller fit hides in the free memory that the interpreter already holds
        size = frame.memory_usage().sum()
        peak = peak_memory(ours, frame, warm_up=small)
        sizes = f"{megabytes(peak)} above {megabytes(size)}"
        found.append(
            Row(
                case, "peak memory over the input's size", peak / size, sizes, at_most=memory_target
            )
        )
    return found


def growth(n: int, target: float | None) -> Row:
    """What ten times the data costs, with the baseline's SE at every event time."""
    frames = {size: rx.simulate.registry(size, seed=0) for size in (n, 10 * n)}
    timings = best_times({str(size): partial(with_baseline, frames[size]) for size in frames})
    small, large = timings.values()
    return Row(
        f"{n:,} to {10 * n:,} subjects",
        "growth in time, with baseline SEs",
        large.seconds / small.seconds,
        f"{seconds(small.seconds)} to {seconds(large.seconds)}; {large.result:,} event times",
        at_most=target,
    )


def rows(quick: bool = False) -> list[Row]:
    if quick:
        n, found = 2000, compare(10_000)
    else:
        n = 100_000
        found = compare(n, speed_target=10, memory_target=2)
        found += compare(10 * n, speed_target=50, memory_target=2)
    for variant in VARIANTS:
        found += compare(n, variant)
    return [*found, *compare(200), growth(n, None if quick else 15)]


if __name__ == "__main__":
    main("Proportional rates", rows)
