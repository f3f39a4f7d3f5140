"""Every model against the machine's limits, on one and two threads and each instruction set.

python bench/overview.py [--quick]

The limits are a NumPy argsort of as many doubles as the input has rows, and one streaming pass over
as many bytes as it has. Each fit runs from the user's frames to the standard errors.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import additive
import joint
import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds

import recurx as rx
from recurx._core import cpu

TERMS = "x1 + x2 + x3 + x4 + x5"
Fit = Callable[..., Any]


def registry(n: int) -> pd.DataFrame:
    frame = rx.simulate.registry(n, seed=0)
    return frame.assign(dies=(frame["id"] % 3 == 0) & (frame["event"] == 0))


def regression(
    model: str, frame: pd.DataFrame, n_threads: int | None = None, **options: Any
) -> Any:
    terminal = "dies" if model == "marginal_means" else None
    data = rx.EventData.from_intervals(frame, terminal=terminal, n_threads=n_threads)
    return getattr(rx, model)(data, n_threads=n_threads, **options).bse


def mean_function(frame: pd.DataFrame, n_threads: int | None = None) -> Any:
    data = rx.EventData.from_intervals(frame, n_threads=n_threads)
    return rx.mean_function(data, n_threads=n_threads).at()["se"]


def own_past(frame: pd.DataFrame, n_threads: int | None = None) -> Any:
    data = rx.EventData.from_intervals(frame, n_threads=n_threads)
    margin = rx.proportional_rates(data, TERMS, n_threads=n_threads)
    return rx.rate_ratio(margin, formula="1 + lag", link="log", n_threads=n_threads).bse


def plain(model: str, **options: Any) -> Fit:
    return partial(regression, model, formula=TERMS, **options)


#: Per case: the fit, what makes its input, and the number of subjects.
CASES: dict[str, tuple[Fit, Callable[[int], Any], int]] = {
    "proportional_rates": (plain("proportional_rates"), registry, 1_000_000),
    "mean_function": (mean_function, registry, 100_000),
    "additive_rates": (plain("additive_rates"), registry, 100_000),
    "additive_rates with visits": (additive.smoothed, additive.visit_frames, 20_000),
    "additive_multiplicative_rates": (
        partial(
            regression, "additive_multiplicative_rates", additive="x1", multiplicative="x2 + x3"
        ),
        registry,
        100_000,
    ),
    "gap_time_aft, exact": (plain("gap_time_aft", method="exact"), registry, 10_000),
    "gap_time_aft, fast": (plain("gap_time_aft", method="fast"), registry, 100_000),
    "rate_ratio, with its margin": (own_past, registry, 100_000),
    "joint_dynamic": (joint.fit, partial(rx.simulate.joint_cohort, seed=0), 10_000),
    "marginal_means": (plain("marginal_means"), registry, 100_000),
    "frailty_rates": (plain("frailty_rates"), registry, 100_000),
}


def size_of(given: Any) -> tuple[int, int]:
    """The rows and bytes of a frame, or of several."""
    frames = [given] if isinstance(given, pd.DataFrame) else given
    frames = list(frames.values() if isinstance(frames, dict) else frames)
    return sum(map(len, frames)), sum(frame.memory_usage().sum() for frame in frames)


def on(instruction_set: str, task: Callable[[], Any]) -> Any:
    before = cpu.active()
    cpu.use(instruction_set)
    try:
        return task()
    finally:
        cpu.use(before)


def measure(name: str, n: int, most_argsorts: float | None) -> list[Row]:
    fit, make, _ = CASES[name]
    given, small = make(n), make(500)
    fit(small)
    n_rows, n_bytes = size_of(given)
    contenders = {isa: partial(on, isa, partial(fit, given, 1)) for isa in cpu.available()}
    contenders |= {"two": partial(fit, given, 2), "argsort": argsort_baseline(n_rows)}
    contenders["stream"] = np.ones(n_bytes // 8).max
    times = {
        k: timing.seconds for k, timing in best_times(contenders, repeats=3, budget=2.5).items()
    }
    case, two, peak = (
        f"{name}, {n:,} subjects",
        times["two"],
        peak_memory(fit, given, warm_up=small),
    )
    limits = f"{seconds(two)}, or {two / times['stream']:,.0f} streaming passes"
    sets = ", ".join(f"{isa} {seconds(times[isa])}" for isa in cpu.available())
    return [
        Row(
            case,
            "time over an argsort of the rows",
            two / times["argsort"],
            limits,
            at_most=most_argsorts,
        ),
        Row("", "two threads over one", times[cpu.active()] / two, f"one thread: {sets}"),
        Row(
            "",
            "peak memory over the input's size",
            peak / n_bytes,
            f"{megabytes(peak)} above {megabytes(n_bytes)}",
        ),
    ]


def largest(n: int) -> list[Row]:
    frame, fit = rx.simulate.registry(n, seed=0), plain("proportional_rates")
    took = best_times({"fit": partial(fit, frame)}, repeats=2)["fit"].seconds
    peak, (n_rows, n_bytes) = peak_memory(fit, frame), size_of(frame)
    return [
        Row(f"proportional_rates, {n:,} subjects", "time", took, f"{n_rows:,} rows", unit=" s"),
        Row("", "peak memory, the input included", (peak + n_bytes) / 1e9, unit=" GB"),
    ]


def rows(quick: bool = False) -> list[Row]:
    found = []
    for name, (_, _, n) in CASES.items():
        target = 3 if name == "proportional_rates" and not quick else None
        found += measure(name, 1000 if quick else n, target)
    return found + largest(20_000 if quick else 10_000_000)


if __name__ == "__main__":
    main("Every model against the limits", rows)
