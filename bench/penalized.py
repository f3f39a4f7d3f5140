"""Lasso paths on sparse codes: time, memory, and the same path by the fastest peer.

    python -m venv peers && peers/bin/pip install adelie scikit-survival skglm
    PEER_PYTHON=peers/bin/python python bench/penalized.py [--quick]

The peer is adelie: `penalized_peers.py` races all three. It needs NumPy 1, and so an environment of
its own. It fits first events, runs at its default tolerance, and takes the full size. recurx must
be at least as accurate, and within 1e-6. Both are timed by the CPU, on one thread.
"""

import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import Row, Timing, best_times, main, megabytes, peak_memory, seconds
from scipy import sparse
from threadpoolctl import threadpool_limits

import recurx as rx

ACCURACY = 1e-6


def cohort(n, p, recurrent=True):
    """Codes at 1% density, of which 50 matter; times are whole days."""
    rng, k = np.random.default_rng(0), n * p // 100
    x = sparse.csc_matrix((np.ones(k), (rng.integers(n, size=k), rng.integers(p, size=k))), (n, p))
    x.data[:] = 1.0
    rate, end = np.exp(x[:, :50] @ rng.normal(0, 0.5, 50)) / 1000, rng.integers(200, 1800, n)
    if recurrent:
        who = np.arange(n).repeat(rng.poisson(rate * end))
        day = rng.integers(1, end[who] + 1)
    else:
        first = np.ceil(rng.exponential(1 / rate))
        who, end = np.flatnonzero(first <= end), np.minimum(first, end)
        day = end[who]
    events = pd.DataFrame({"id": who, "time": day}).drop_duplicates()
    return pd.DataFrame({"id": np.arange(n), "exit": end}), events, x


def outcome(tables):
    """Of a cohort of first events: each subject's time, and whether an event ended it."""
    people, events, _ = tables
    return people["exit"].to_numpy(float), people["id"].isin(events["id"]).to_numpy(float)


def gradient(tables, beta):
    """Of minus Breslow's log partial likelihood per subject."""
    x, (stop, status) = tables[2], outcome(tables)
    day, risk = stop.astype(int), np.exp(x @ beta)
    hazard = np.cumsum(np.bincount(day, status) / np.bincount(day, risk)[::-1].cumsum()[::-1])
    return x.T @ (risk * hazard[day] - status) / len(day)


def penalties_for(tables):
    """From the one that leaves no term, down to a thousandth of it."""
    return np.abs(gradient(tables, np.zeros(tables[2].shape[1]))).max() * np.geomspace(1, 1e-3, 100)


def violation(tables, penalties, path):
    """The most by which a point misses its optimality conditions. A path may end early."""
    return max(
        (np.abs(gradient(tables, beta) + penalty * np.sign(beta)) - penalty * (beta == 0)).max()
        for penalty, beta in zip(penalties, path, strict=False)
    )


def ours(tables, **options):
    people, events, x = tables
    data = rx.EventData.from_events(people, events)
    return rx.penalized_rates(data, codes=x, code_ids=people["id"], folds=None, **options).path


def by_recurx(tables, penalties, accuracy=ACCURACY):
    """``tol`` is per standard deviation, which for these codes is about 0.1."""
    options = {"standardize": False, "tol": 8 * accuracy, "n_threads": 1}
    ours(cohort(1000, 100), penalties=penalties[30:32], **options)  # to load, as the peers do
    with threadpool_limits(1):
        began = time.process_time()
        path = ours(tables, penalties=penalties, **options).to_numpy()
        return Timing(time.process_time() - began, path)


def by_peer(name, tables, penalties):
    stop, status = outcome(tables)
    command = [os.environ["PEER_PYTHON"], Path(__file__).with_name("_lasso_peers.py"), name]
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder, "x.npz"), tables[2], compressed=False)
        np.savez(Path(folder, "given.npz"), stop=stop, status=status, penalties=penalties)
        subprocess.run([*command, folder], env=os.environ | one_thread, check=True)
        with np.load(Path(folder, "found.npz")) as found:
            return Timing(float(found["seconds"]), found["path"])


def rows(quick):
    n, p = (10_000, 300) if quick else (200_000, 2_000)
    size = f"{n:,} subjects by {p:,} codes"
    tables, case = cohort(n, p), f"100 penalties, {size}"
    peak = peak_memory(ours, tables, warm_up=cohort(500, 100))
    took = best_times({case: partial(ours, tables)}, repeats=1)[case]
    found = [
        Row(case, "time", took.seconds, unit=" s"),
        Row(case, "memory per non-zero", peak / tables[2].nnz, megabytes(peak), unit=" B"),
    ]
    tables, case = cohort(n, p, False), f"first events, one thread, {size}"
    if "PEER_PYTHON" not in os.environ:
        return [*found, Row(case, "speed against adelie", np.nan, "PEER_PYTHON is not set")]
    penalties = penalties_for(tables)
    peer = by_peer("adelie", tables, penalties)
    theirs = violation(tables, penalties, peer.result)
    goal = min(theirs, ACCURACY)
    took = by_recurx(tables, penalties, goal)
    missed, gap = violation(tables, penalties, took.result), np.abs(took.result - peer.result).max()
    detail = f"{seconds(took.seconds)} against {seconds(peer.seconds)}"
    speed = peer.seconds / took.seconds
    return [
        *found,
        Row(case, "speed against adelie", speed, detail, at_least=None if quick else 2),
        Row(case, "optimality missed by", missed, f"adelie {theirs:.1e}", at_most=goal, unit=""),
        Row(case, "largest difference in a coefficient", gap, unit=""),
    ]


if __name__ == "__main__":
    main("Penalised paths", rows)
