"""Fit every model to data recorded as registries record them, and set it against the truth.

Each fit is appended to a JSON-lines file, and a later call makes only the fits that the file
lacks. Delete the file, or a model's lines, after changing the package.
"""

import argparse
import json
import math
import time
import warnings
import zlib
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _harness import write_section
from recordings import COHORTS, MODELS, WAYS, record
from scipy.stats import binom, norm

import recurx as rx

KEY = ["model", "way", "n", "run"]
#: A bias of half a standard error takes the coverage to 0.92.
COVERAGE, LARGEST_Z, WARNED_WHEN_CLEAN = (0.92, 0.98), 0.5, 0.01
#: A cell is marked if chance explains its miss less often than this.
CHANCE = 0.005

Task = tuple[str, int, int]


def fit_all(task: Task, cells: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """Draw one cohort, record it in each way, and fit the models."""
    cohort, n, run = task
    seed = [zlib.crc32(cohort.encode()), n, run]
    exact = COHORTS[cohort](n, np.random.default_rng(seed))
    recorded, lines = {}, []
    for name, way in cells:
        model, line = MODELS[name], dict[str, Any](model=name, way=way, n=n, run=run)
        if (key := (way, model.visits)) not in recorded:
            recorded[key] = record(exact, *key, np.random.default_rng([*seed, 1]))
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = model.measure(recorded[key])
            except rx.DataError as error:
                line["refusal"] = str(error)
            else:
                if model.truth is None:
                    line["covers"] = bool(found > 0.05)
                else:
                    bias, z = found[0] - model.truth, (found[0] - model.truth) / found[1]
                    line |= {"bias": bias, "z": z, "covers": bool(abs(z) <= norm.ppf(0.975))}
        ours = [w for w in caught if issubclass(w.category, rx.DataWarning | rx.ConvergenceWarning)]
        line["warning"] = str(ours[0].message) if ours else None
        lines.append(line | {"seconds": time.process_time() - began})
    return lines


def misses(fits: pd.DataFrame) -> bool:
    """Whether one cell at one size falls short of the criterion by more than chance."""
    silent = fits[fits["warning"].isna() & fits["refusal"].isna()]
    runs, told, wrong = len(fits), len(fits) - len(silent), (~silent["covers"].astype(bool)).sum()
    if fits["way"].iloc[0] == "exact" and binom.sf(told - 1, runs, WARNED_WHEN_CLEAN) < CHANCE:
        return True
    if binom.sf(wrong - 1, runs, 1 - COVERAGE[0]) < CHANCE:
        return True
    if told > runs / 2:
        return False
    chance_z = norm.isf(CHANCE) / math.sqrt(len(silent))
    too_wide = binom.cdf(wrong, len(silent), 1 - COVERAGE[1]) < CHANCE
    return bool(too_wide or abs(silent["z"].mean()) > LARGEST_Z + chance_z)


def describe(fits: pd.DataFrame, few: bool) -> str:
    done, parts = fits[fits["refusal"].isna()], []
    if done["z"].notna().any():
        parts.append(f"z {done['z'].mean():+.1f}" if few else f"{done['bias'].mean():+.3f}")
    if len(done) and not few:
        parts.append(f"{done['covers'].astype(float).mean():.2f}")
    elif len(done) and not parts:
        parts.append(f"{done['covers'].sum()}/{len(done)}")
    for column, mark in (("warning", "W"), ("refusal", "R")):
        if share := fits[column].notna().mean():
            parts.append(mark if share == 1 else f"{mark}{share:.0%}")
    return f"**{' '.join(parts)}**" if misses(fits) else " ".join(parts)


def report(fits: pd.DataFrame, sizes: list[int]) -> str:
    rows = [["Model", "Runs", *(way.capitalize() for way in WAYS)], ["---"] * (len(WAYS) + 2)]
    cells = dict(iter(fits.groupby(["model", "way", "n"])))
    for name in fits["model"].unique():
        runs = [len(cells[name, "exact", n]) for n in sizes if (name, "exact", n) in cells]
        texts = [
            "; ".join(
                describe(cells[name, way, n], n != sizes[0])
                for n in sizes
                if (name, way, n) in cells
            )
            for way in WAYS
        ]
        rows.append([MODELS[name].label, "; ".join(map(str, runs)), *texts])
    small, large = (fits[fits["n"] == n].groupby(["model", "way"]).size() for n in sizes)
    legend = (
        f"Each cell has the bias and the coverage at {sizes[0]:,} subjects, and then the mean "
        f"z-score at {sizes[1]:,}. For a test it has the share of runs that did not reject at 5%. "
        "W marks a warning and R a refusal, in every run or in the share given. "
        f"The Monte Carlo error of a coverage is {_range(np.sqrt(0.95 * 0.05 / small), 3)}, and of "
        f"a mean z-score {_range(1 / np.sqrt(large), 1)}. Bold marks what chance does not explain: "
        "silent misses in over 8% of runs, a coverage over 0.98, a silent bias over half a "
        "standard error, or warnings on exact times in over 1%."
    )
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", legend])


def _range(values: pd.Series, digits: int) -> str:
    ends = (f"{end:.{digits}f}" for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends)) if len(values) else "unknown"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; by default all")
    parser.add_argument("--sizes", type=int, nargs=2, default=[2_000, 100_000], help="subjects")
    parser.add_argument(
        "--runs", type=int, nargs=2, default=[200, 4], help="at each size; costly models get fewer"
    )
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    parser.add_argument("--file", type=Path, default=Path("build/recording.jsonl"))
    parser.add_argument("--write", action="store_true", help="put the table in docs/validation.md")
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"no model is called {', '.join(sorted(unknown))}")
    wanted = [
        (name, way, n, run)
        for name in options.models or MODELS
        for n, runs in zip(options.sizes, options.runs, strict=True)
        for run in range(math.ceil(runs * MODELS[name].share))
        for way in MODELS[name].ways
    ]
    options.file.parent.mkdir(parents=True, exist_ok=True)
    with options.file.open("a+", encoding="utf-8") as file:
        file.seek(0)
        done = {tuple(line[k] for k in KEY): line for line in map(json.loads, file)}
        tasks: dict[Task, list[tuple[str, str]]] = defaultdict(list)
        for name, way, n, run in wanted:
            if (name, way, n, run) not in done:
                tasks[MODELS[name].cohort, n, run].append((name, way))
        with ProcessPoolExecutor(options.workers) as executor:
            for lines in executor.map(fit_all, tasks, tasks.values()):
                done |= {tuple(line[k] for k in KEY): line for line in lines}
                print(*map(json.dumps, lines), sep="\n", file=file, flush=True)
    columns = [*KEY, "bias", "z", "covers", "warning", "refusal", "seconds"]
    fits = pd.DataFrame([done[key] for key in wanted], columns=columns)
    text = report(fits, options.sizes)
    print(f"{text}\n\nThe fits took {fits['seconds'].sum():.0f} s of CPU.")
    if options.write:
        write_section("validation.md", "recording", text)


if __name__ == "__main__":
    main()
