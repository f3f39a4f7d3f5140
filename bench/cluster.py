"""A proportional rates fit on Dask workers whose memory is far smaller than the data.

    python bench/cluster.py [--quick]

It writes 50 million whole-day rows as Parquet to a temporary folder, where the workers spill too.
Allow 12 GB of disk, and as much memory for the fit in one process that it is compared with.
"""

import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from _harness import Row, main, megabytes, seconds
from dask.distributed import Client, LocalCluster

import recurx as rx
from recurx._rates.multiplicative import MultiplicativeEquation

FORMULA = "trt + age + sex + marker"
ROWS_PER_SUBJECT = 10
ROWS_PER_FILE = 250_000
WORKERS, MEMORY_LIMIT = 2, 750e6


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


def write(folder: Path, n_files: int) -> int:
    """Write the files, with a subject split at every border; return the bytes in memory."""
    size, carried = 0, []
    for number in range(n_files):
        frame = cohort(number)
        size += frame.memory_usage(index=False).sum()
        cut = len(frame) - (number < n_files - 1) * ROWS_PER_SUBJECT // 2
        rows, carried = pd.concat([*carried, frame[:cut]]), [frame[cut:]]
        rows.to_parquet(folder / f"part.{number:04}.parquet", index=False, use_dictionary=False)
    return size


def meters(dask_worker) -> tuple[float, ...]:
    """A worker's process id, CPU seconds, bytes sent to other workers and peak resident bytes."""
    status = Path("/proc/self/status")
    peak = psutil.Process().memory_info().rss
    if status.exists():
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return os.getpid(), time.process_time(), dask_worker.transfer_outgoing_bytes_total, peak


def log(step: str, reading: np.ndarray) -> None:
    wall, cpu, sent = reading
    print(f"{step}: {seconds(wall)}, {seconds(cpu)} CPU, {megabytes(sent)} sent", file=sys.stderr)


def rows(quick: bool) -> list[Row]:
    n_files = 4 if quick else 200
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "rows")
        folder.mkdir()
        size = write(folder, n_files)
        with (
            LocalCluster(
                n_workers=WORKERS,
                threads_per_worker=1,
                memory_limit=MEMORY_LIMIT,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=temporary,
                silence_logs=logging.ERROR,
            ) as cluster,
            Client(cluster) as client,
        ):

            def reading() -> np.ndarray:
                """Seconds, the workers' CPU seconds, and the bytes between workers, so far."""
                _, cpu, sent, _ = np.sum(list(client.run(meters).values()), axis=0)
                return np.array([time.perf_counter(), cpu, sent])

            evaluate, iterations = MultiplicativeEquation.__call__, []

            def metered(equation, beta):
                before = reading()
                point = evaluate(equation, beta)
                iterations.append(reading() - before)
                log(f"iteration {len(iterations)}", iterations[-1])
                return point

            pids, began = {each[0] for each in client.run(meters).values()}, reading()
            with patch.object(MultiplicativeEquation, "__call__", metered):
                data = rx.EventData.from_intervals(dd.read_parquet(folder))
                fit = rx.proportional_rates(data, FORMULA)
            whole, workers = reading() - began, list(client.run(meters).values())
            log("the whole fit", whole)

        data = rx.EventData.from_intervals(pd.read_parquet(folder))
        expected = rx.proportional_rates(data, FORMULA)

    # The first iteration also waits for the partitions to be indexed.
    wall, cpu, sent = np.median(iterations[1:], axis=0)
    cells = len(fit.baseline())
    gap = max(
        (fit.params / expected.params - 1).abs().max(), (fit.bse / expected.bse - 1).abs().max()
    )
    case = f"{n_files * ROWS_PER_FILE:,} rows in {n_files} files, {fit.n_events:,} events"
    limits = f"{WORKERS} workers of 1 thread and {megabytes(MEMORY_LIMIT)}"
    restarted = len({each[0] for each in workers} - pids)
    return [
        Row(
            case, "data over a worker's limit", size / MEMORY_LIMIT, f"{megabytes(size)}; {limits}"
        ),
        Row(case, "largest worker", max(each[3] for each in workers) / 1e6, "peak", unit=" MB"),
        Row(case, "workers restarted", restarted, at_most=0, unit=""),
        Row(case, "Parquet to standard errors", whole[0], f"{seconds(whole[1])} CPU", unit=" s"),
        Row(case, "an iteration", wall, f"{seconds(cpu)} CPU; {len(iterations)} in all", unit=" s"),
        Row(case, "between workers, an iteration", sent / 1e6, f"{cells:,} cells", unit=" MB"),
        Row(case, "between workers, in all", whole[2] / 1e6, unit=" MB"),
        Row(
            case, "relative gap to the fit in memory", gap, "estimates, SEs", at_most=1e-9, unit=""
        ),
    ]


if __name__ == "__main__":
    main("Past one machine", rows)
