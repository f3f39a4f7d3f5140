"""How time and memory grow on the extract.

python bench/scaling.py [--quick]
"""

import gc
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

from _extract import WIDE, build, extract, table_bytes
from _harness import Row, best_times, main, megabytes, peak_memory, seconds
from _models import MODELS, Tables, fit

import recurx as rx

FIRST, *OTHERS = MODELS


def traced(job: Callable[[], Any]) -> tuple[int, int]:
    """The bytes of Python and NumPy that what ``job`` returns keeps alive, and their peak."""
    tracemalloc.start()
    result = job()
    gc.collect()
    sizes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return sizes


def growth(name: str, sizes: list[Tables], on: bool) -> list[Row]:
    """Allocations are counted, for a small fit hides in memory that is resident already."""
    jobs = [partial(fit, name, tables) for tables in sizes]
    times = best_times(dict(zip("ab", jobs, strict=True)), repeats=3).values()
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


def memory(case: str, tables: Tables, on: bool) -> list[Row]:
    """pandas counts text about three times as large in Python objects as in Arrow."""
    fitted = partial(rx.proportional_rates, build(tables), WIDE)
    fitted()  # the first fit cuts the rows, which the data then keep
    kept = traced(fitted)[0]
    found = [Row(case, "what the result keeps alive, beside the data", kept / 1e6, unit=" MB")]
    in_objects = {
        role: table.astype({name: object for name in table if table[name].dtype.kind == "O"})
        for role, table in tables.items()
    }
    for text, given in {"as pandas holds it": tables, "as Python objects": in_objects}.items():
        size, peak = (
            table_bytes(given),
            peak_memory(partial(fit, FIRST), given, warm_up=extract(2000)),
        )
        sizes, goal = f"{megabytes(peak)} above {megabytes(size)}", 1 if on else None
        measure = f"peak memory over the tables' size, text {text}"
        found.append(Row(case, measure, peak / size, sizes, at_most=goal))
    return found


def rows(quick: bool = False) -> list[Row]:
    n, slow, on = (3000, 600, False) if quick else (100_000, 20_000, True)
    sizes = [extract(n), extract(10 * n)]
    found = growth(FIRST, sizes, on) + memory(f"{FIRST}, {10 * n:,} subjects", sizes[1], on)
    sizes = [extract(slow), extract(10 * slow)]
    return found + [row for name in OTHERS for row in growth(name, sizes, on)]


if __name__ == "__main__":
    main("Growth on the extract", rows)
