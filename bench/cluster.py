"""Fits on two Dask workers: beside the fit in memory, and on tables that they cannot hold.

    python bench/cluster.py [--quick] [--subjects N] [--memory MB] [--folder DIR] [--only PART]

It writes Parquet files, and the workers spill beside them: allow 2 GB of disk for each million
subjects. Files that are already in ``--folder`` are used again.
"""

import argparse
import logging
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from _extract import WIDE, build, extract, table_bytes
from _harness import Row, best_times, main, megabytes, seconds
from dask.distributed import Client, LocalCluster

import recurx as rx
from recurx._rates.multiplicative import MultiplicativeEquation

FORMULA = "trt + age + sex + marker"
ROWS_PER_SUBJECT, ROWS_PER_FILE = 10, 250_000
SUBJECTS_PER_FILE = 100_000
TABLES = ("subjects", "events", "changes")
WORKERS = 2


def cohort(number: int) -> pd.DataFrame:
    """One file's subjects. The marker changes in every row, so no two rows merge into a spell."""
    rng = np.random.default_rng(number)
    shape = (ROWS_PER_FILE // ROWS_PER_SUBJECT, ROWS_PER_SUBJECT)
    trt, sex = rng.integers(2, size=(2, shape[0], 1)).astype(float)
    age, marker = rng.normal(size=(shape[0], 1)), rng.normal(size=shape)
    frailty = rng.gamma(2, 0.5, (shape[0], 1))
    rate = frailty * np.exp(-0.3 * trt + 0.2 * age + 0.1 * sex + 0.25 * marker) / 700
    wait = np.ceil(rng.exponential(1 / rate))
    length = np.minimum(wait, 365)
    stop = length.cumsum(axis=1)
    columns = {"id": number * shape[0] + np.arange(shape[0])[:, None], "start": stop - length}
    columns |= {"stop": stop, "event": (wait <= 365).astype(np.int64)}
    columns |= {"trt": trt, "age": age, "sex": sex, "marker": marker}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def write_rows(folder: Path, n_files: int) -> None:
    """A subject is split at every border."""
    folder.mkdir(exist_ok=True)
    carried = []
    for number in range(n_files):
        frame = cohort(number)
        cut = len(frame) - (number < n_files - 1) * ROWS_PER_SUBJECT // 2
        rows, carried = pd.concat([*carried, frame[:cut]]), [frame[cut:]]
        rows.to_parquet(folder / f"{number:04}.parquet", index=False, use_dictionary=False)


def write_chunk(folder: Path, n: int, number: int) -> int:
    """One file of each table of the extract; returns their bytes in memory."""
    tables = extract(n, seed=number)
    for name, table in tables.items():
        table["id"] = f"P{number:03}" + table["id"].str[4:]
        table.to_parquet(folder / name / f"{number:04}.parquet", index=False)
    return table_bytes(tables)


def write_extract(parent: Path, n: int, n_files: int) -> tuple[Path, int]:
    """The folder of the tables, and their bytes in memory."""
    folder = parent / f"extract-{n}-{n_files}"
    if not (size := folder / "bytes").exists():
        for name in TABLES:
            (folder / name).mkdir(parents=True, exist_ok=True)
        with ProcessPoolExecutor(WORKERS, get_context("spawn")) as pool:
            sizes = pool.map(partial(write_chunk, folder, n // n_files), range(n_files))
            size.write_text(str(sum(sizes)))
    return folder, int(size.read_text())


def fit_rows(read, folder: Path, **options):
    return rx.proportional_rates(rx.EventData.from_intervals(read(folder)), FORMULA, **options)


def fit_extract(read, folder: Path, **options):
    data = build({name: read(folder / name) for name in TABLES})
    return rx.proportional_rates(data, WIDE, **options)


@contextmanager
def workers(folder: Path, memory: float):
    with (
        patch.dict(os.environ),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder),
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        os.environ.pop("OMP_NUM_THREADS", None)  # Dask sets it here too, for its workers' sake
        yield client


def meters(dask_worker) -> tuple[float, ...]:
    """A worker's process id, CPU seconds, bytes sent to other workers and peak resident bytes."""
    status = Path("/proc/self/status")
    peak = psutil.Process().memory_info().rss
    if status.exists():
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return os.getpid(), time.process_time(), dask_worker.transfer_outgoing_bytes_total, peak


def reading(client: Client) -> np.ndarray:
    """Seconds, CPU seconds here and on the workers, and the bytes between workers, so far."""
    _, cpu, sent, _ = np.sum(list(client.run(meters).values()), axis=0)
    return np.array([time.perf_counter(), cpu + time.process_time(), sent])


def gap(case: str, measure: str, fit, expected, target: float | None = 1e-9) -> Row:
    """An estimate nearer to zero than its error is judged beside that."""
    moved = (fit.params - expected.params) / np.maximum(expected.params.abs(), expected.bse)
    largest = max(moved.abs().max(), (fit.bse / expected.bse - 1).abs().max())
    return Row(case, measure, largest, "estimates and errors, relative", at_most=target, unit="")


def beside_memory(parent: Path, quick: bool) -> list[Row]:
    """Both read Parquet, and use two cores. Last, a worker is killed in mid-fit."""
    n_files, n = (2, 10_000) if quick else (24, 2 * SUBJECTS_PER_FILE)
    write_rows(folder := parent / f"rows-{n_files}", n_files)
    tables, evaluate, steps = write_extract(parent, n, 2)[0], MultiplicativeEquation.__call__, []
    jobs = {
        f"{n_files * ROWS_PER_FILE:,} rows": partial(fit_rows, folder=folder),
        f"The extract, {n:,} subjects": partial(fit_extract, folder=tables),
    }
    found = []
    with workers(parent, 4e9) as client:
        for case, job in jobs.items():
            reads = {"Dask": dd.read_parquet, "memory": pd.read_parquet}
            times = best_times({k: partial(job, v) for k, v in reads.items()}, budget=30)
            (slow, fit), (fast, expected) = times.values()
            narrow = not found  # a wide fit in memory takes other steps, so it agrees to `tol`
            target = 2 if narrow and not quick else None
            detail = f"{seconds(slow)} against {seconds(fast)}, from Parquet"
            found += [Row(case, "two workers over memory", slow / fast, detail, at_most=target)]
            found += [
                gap(case, "gap to the fit in memory", fit, expected, 1e-9 if narrow else None)
            ]

        def after_a_loss(equation, beta):
            steps.append(beta)
            if len(steps) == 2:
                held = {address: len(keys) for address, keys in client.has_what().items()}
                psutil.Process(client.run(os.getpid)[max(held, key=held.get)]).kill()
            return evaluate(equation, beta)

        with patch.object(MultiplicativeEquation, "__call__", after_a_loss):
            fit = job(dd.read_parquet, tol=1e-12)
    expected = job(pd.read_parquet, tol=1e-12)
    return [*found, gap(case, "the same at tol=1e-12, a worker killed", fit, expected)]


def past_memory(parent: Path, n: int, memory: float) -> list[Row]:
    n_files = max(n // SUBJECTS_PER_FILE, 2)
    folder, size = write_extract(parent, n, n_files)
    evaluate, marks, kept = MultiplicativeEquation.__call__, [], []
    with workers(parent, memory) as client:

        def metered(equation, beta):
            point = evaluate(equation, beta)
            marks.append(reading(client) - began)
            held = [key for keys in client.has_what().values() for key in keys]
            sizes = client.nbytes(summary=False)
            kept.append(sum(sizes.get(key, 0) for key in held))
            print(f"evaluation {len(marks)} done at {seconds(marks[-1][0])}", file=sys.stderr)
            return point

        pids, began = set(client.run(os.getpid).values()), reading(client)
        with patch.object(MultiplicativeEquation, "__call__", metered):
            fit = fit_extract(dd.read_parquet, folder)
        whole, last = reading(client) - began, list(client.run(meters).values())

    wall, cpu, sent = np.median(np.diff(marks, axis=0), axis=0)
    case = f"The extract, {fit.nobs:,} subjects, {fit.n_events:,} events"
    limits = f"{megabytes(size)} in {3 * n_files} files; {WORKERS} workers of {megabytes(memory)}"
    restarted = len({each[0] for each in last} - pids)
    return [
        Row(case, "tables over a worker's limit", size / memory, limits),
        Row(case, "kept between rounds, over that limit", min(kept) / memory, megabytes(min(kept))),
        Row(case, "largest worker", max(each[3] for each in last) / 1e6, "peak", unit=" MB"),
        Row(case, "workers restarted", restarted, at_most=0, unit=""),
        Row(case, "Parquet to standard errors", whole[0], f"{seconds(whole[1])} CPU", unit=" s"),
        Row(case, "an iteration", wall, f"{seconds(cpu)} CPU; {len(marks)} in all", unit=" s"),
        Row(case, "between workers, an iteration", sent / 1e6, unit=" MB"),
        Row(case, "between workers, in all", whole[2] / 1e6, unit=" MB"),
    ]


def rows(given: argparse.Namespace, quick: bool) -> list[Row]:
    n = given.subjects or (10_000 if quick else 10_000_000)
    with tempfile.TemporaryDirectory() as temporary:
        (parent := given.folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        found = [] if given.only == "large" else beside_memory(parent, quick)
        return found + ([] if given.only == "ratio" else past_memory(parent, n, given.memory * 1e6))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--subjects", type=int)
    parser.add_argument("--memory", type=float, default=1200)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only", choices=("ratio", "large"))
    given, sys.argv[1:] = parser.parse_known_args()
    main("Past one machine", partial(rows, given))
