"""Every model on the extract: its time, and what a second thread gains.

python bench/overview.py [--quick]
"""

from functools import partial

import numpy as np
import proportional
from _extract import extract
from _harness import Row, best_times, main, peak_memory, seconds
from _models import MODELS, Tables, fit

import recurx as rx
from recurx._core import threads


def compute_loop(n_threads: int) -> None:
    """Arithmetic in cache, outside the interpreter's lock: all that threads can gain here."""
    values = np.random.default_rng(0).random(1 << 15)
    with threads.parallel(n_threads):
        threads.run(lambda _: np.sin(values).sum(), range(1500))


def second_thread(name: str, tables: Tables, goal: float | None) -> tuple[Row, float]:
    """The gain, and the largest difference between the two answers."""
    jobs = {str(k): partial(fit, name, tables, k) for k in (1, 2)}
    jobs["2"]()  # memory that a virtual machine has yet to touch would slow whichever ran first
    one, two = best_times(jobs, repeats=1).values()
    times = f"{seconds(two.seconds)}, and {seconds(one.seconds)} on one thread"
    row = Row(name, "two threads over one", one.seconds / two.seconds, times, at_least=goal)
    return row, np.abs(np.subtract(one.result, two.result)).max()


def largest(n: int) -> list[Row]:
    frame, case = rx.simulate.registry(n, seed=0), f"5 numeric covariates, {n:,} subjects"
    took = best_times({"fit": partial(proportional.ours, frame)}, repeats=2, budget=30)[
        "fit"
    ].seconds
    peak = peak_memory(proportional.ours, frame) + frame.memory_usage().sum()
    return [
        Row(case, "time of proportional_rates", took, f"{len(frame):,} rows", unit=" s"),
        Row(case, "peak memory, the input included", peak / 1e9, unit=" GB"),
    ]


def rows(quick: bool = False) -> list[Row]:
    one, two = best_times({str(k): partial(compute_loop, k) for k in (1, 2)}).values()
    gain, n = one.seconds / two.seconds, 3000 if quick else 1_000_000
    goal, tables = None if quick else round(min(1.6, 0.85 * gain), 2), extract(n)
    found, apart = zip(*(second_thread(name, tables, goal) for name in MODELS), strict=True)
    del tables
    return [
        Row("a plain compute loop", "two threads over one", gain),
        *found,
        Row("all of these", "difference between the answers", np.max(apart), at_most=0, unit=""),
        *largest(10 * n),
    ]


if __name__ == "__main__":
    main("Every model on the extract of a million subjects", rows)
