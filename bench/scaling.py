"""How time and memory grow on the extract, and what a second thread gains.

python bench/scaling.py [--quick]
"""

import gc
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _extract import FIXED, WIDE, build, extract, table_bytes
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

import recurx as rx
from recurx._core import threads

Tables = dict[str, pd.DataFrame]


def regression(model: str, formula: str, tables: Tables, n_threads: int | None = None) -> Any:
    data = build(tables, n_threads=n_threads)
    return getattr(rx, model)(data, formula, n_threads=n_threads).bse


def mean_function(tables: Tables) -> Any:
    return rx.mean_function(build(tables), by="sex").at()


def gap_time(tables: Tables) -> Any:
    return rx.gap_time_aft(build(tables).select("heart"), FIXED, zero_gaps="keep").bse


def constancy(tables: Tables) -> Any:
    return rx.check_constancy(rx.proportional_rates(build(tables), WIDE), "drug", seed=0)


def rate_ratio(tables: Tables) -> Any:
    data = build(tables)
    margins = [rx.proportional_rates(data.select(kind), WIDE) for kind in data.event_types]
    return rx.rate_ratio(*margins, "1 + lag").bse


proportional = partial(regression, "proportional_rates", WIDE)
MODELS: dict[str, Callable[[Tables], Any]] = {
    "additive_rates": partial(regression, "additive_rates", WIDE),
    "marginal_means": partial(regression, "marginal_means", FIXED),
    "frailty_rates": partial(regression, "frailty_rates", WIDE),
    "mean_function": mean_function,
    "gap_time_aft": gap_time,
    "rate_ratio, with its margins": rate_ratio,
    "check_constancy, with its fit": constancy,
}


def quietly(job: Callable[[Tables], Any], tables: Tables) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rx.DataWarning)
        return job(tables)


def traced(job: Callable[[], Any]) -> tuple[int, int]:
    """The bytes of Python and NumPy that what ``job`` returns keeps alive, and their peak."""
    tracemalloc.start()
    result = job()
    gc.collect()
    sizes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return sizes


def growth(name: str, job: Callable[[Tables], Any], sizes: list[Tables], on: bool) -> list[Row]:
    """Allocations are counted, for a small fit hides in memory that is resident already."""
    jobs = [partial(quietly, job, tables) for tables in sizes]
    times = best_times(dict(zip("ab", jobs, strict=True)), repeats=3, budget=1.5).values()
    n, more = (len(tables["subjects"]) for tables in sizes)
    return [
        Row(
            f"{name}, {n:,} to {more:,} subjects",
            f"growth in {what}",
            large / small,
            f"{show(small)} to {show(large)}",
            at_most=limit if on else None,
        )
        for what, (small, large), show, limit in [
            ("time", [each.seconds for each in times], seconds, 13),
            ("memory", [traced(each)[1] for each in jobs], megabytes, 11),
        ]
    ]


def compute_loop(n_threads: int) -> None:
    """Arithmetic in cache, outside the interpreter's lock: all that threads can gain here."""
    values = np.random.default_rng(0).random(1 << 15)
    with threads.parallel(n_threads):
        threads.run(lambda _: np.sin(values).sum(), range(1500))


def second_thread(case: str, tables: Tables, on: bool) -> list[Row]:
    contenders = {f"fit {k}": partial(proportional, tables, k) for k in (1, 2)}
    contenders |= {f"loop {k}": partial(compute_loop, k) for k in (1, 2)}
    one, two, loop_one, loop_two = best_times(contenders, repeats=2, budget=10).values()
    gain = loop_one.seconds / loop_two.seconds
    times = f"{seconds(one.seconds)} to {seconds(two.seconds)}; a plain loop gains {gain:.2f}x"
    goal = round(min(1.6, 0.85 * gain), 2) if on else None
    difference = (one.result - two.result).abs().max()
    return [
        Row(case, "two threads over one", one.seconds / two.seconds, times, at_least=goal),
        Row(case, "difference in an SE between them", difference, at_most=0, unit=""),
    ]


def memory(case: str, tables: Tables, on: bool) -> list[Row]:
    """pandas counts text about three times as large in Python objects as in Arrow."""
    kept = traced(partial(rx.proportional_rates, build(tables), WIDE))[0]
    found = [Row(case, "what the result keeps alive, beside the data", kept / 1e6, unit=" MB")]
    in_objects = {
        role: table.astype({name: object for name in table if table[name].dtype.kind == "O"})
        for role, table in tables.items()
    }
    for text, given in {"as pandas holds it": tables, "as Python objects": in_objects}.items():
        size, peak = table_bytes(given), peak_memory(proportional, given, warm_up=extract(2000))
        sizes, goal = f"{megabytes(peak)} above {megabytes(size)}", 1 if on else None
        measure = f"peak memory over the tables' size, text {text}"
        found.append(Row(case, measure, peak / size, sizes, at_most=goal))
    return found


def rows(quick: bool = False) -> list[Row]:
    n, slow, on = (3000, 600, False) if quick else (100_000, 20_000, True)
    sizes, case = [extract(n), extract(10 * n)], f"proportional_rates, {10 * n:,} subjects"
    found = growth("proportional_rates", proportional, sizes, on)
    found += second_thread(case, sizes[1], on) + memory(case, sizes[1], on)
    sizes = [extract(slow), extract(10 * slow)]
    return found + [row for name, job in MODELS.items() for row in growth(name, job, sizes, on)]


if __name__ == "__main__":
    main("Growth on the extract", rows)
