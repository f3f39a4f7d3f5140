"""Replay the papers' simulation tables, and print the published figures beside ours.

"Reference" is the published figure, or the nominal one where there is no paper. "MC error" is the
Monte Carlo error of the difference. "Failed" replicates are left out of the other columns.
"""

import argparse
import math
import pkgutil
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import replays
from replays import Figure, Runner

COLUMNS = ["Table", "Design", "Quantity", "Reference", "Ours", "MC error", "Runs", "Failed", ""]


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
        rows.append(
            [
                f.table,
                f.cell,
                f.quantity.replace("][", r"]\["),
                *numbers,
                "**differs**" * f.disagrees,
            ]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def report(figures: Sequence[Figure]) -> str:
    compared = [f for f in figures if not math.isnan(f.published)]
    agreeing = sum(not f.disagrees for f in compared)
    return (
        f"{agreeing} of {len(compared)} reference figures are within 3 Monte Carlo errors of ours."
        f"\n\n{markdown(figures)}"
    )


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(replays.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual replicates")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(known):
        parser.error(f"no replay is called {', '.join(sorted(unknown))}")
    with ProcessPoolExecutor(options.workers) as executor:
        for name in options.papers or known:
            module, began = import_module(f"replays.{name}"), time.perf_counter()
            text = report(list(module.figures(Runner(executor, options.share))))
            took = time.perf_counter() - began
            print(f"## {module.TITLE}\n\n{text}\n\nThis took {took:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
