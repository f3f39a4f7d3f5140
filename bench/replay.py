"""Replay the papers' simulation tables, and print the published figures beside ours."""

import argparse
import math
import pkgutil
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import replays
from replays import Figure, Runner

COLUMNS = ["Table", "Design", "Quantity", "Published", "Ours", "MC error", "Runs", "Failed", ""]


def markdown(figures: Sequence[Figure]) -> str:
    rows = [COLUMNS, ["---"] * len(COLUMNS)]
    for f in figures:
        published = "" if math.isnan(f.published) else f"{f.published:g}"
        numbers = [
            published,
            f"{f.ours:.4g}",
            f"{f.error:.2g}",
            f"{f.replicates or ''}",
            f"{f.failures}",
        ]
        rows.append([f.table, f.cell, f.quantity, *numbers, "**differs**" * f.disagrees])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(replays.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual replicates")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as executor:
        for name in options.papers or known:
            module, began = import_module(f"replays.{name}"), time.perf_counter()
            figures = list(module.figures(Runner(executor, options.share)))
            compared = [f for f in figures if not math.isnan(f.published)]
            agreeing, took = sum(not f.disagrees for f in compared), time.perf_counter() - began
            print(f"### {module.TITLE}\n")
            print(
                f"{agreeing} of {len(compared)} published figures are within 3 Monte Carlo errors "
                f"of ours. The run took {took:.0f} s.\n"
            )
            print(markdown(figures), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
