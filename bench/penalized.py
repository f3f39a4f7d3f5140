"""Lasso paths on sparse codes: time, memory, and the same path by adelie."""

from functools import partial
from importlib import import_module

import numpy as np
import pandas as pd
from _harness import Row, best_times, main, megabytes, peak_memory, seconds
from scipy import sparse

import recurx as rx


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


def ours(tables, **options):
    people, events, x = tables
    data = rx.EventData.from_events(people, events)
    return rx.penalized_rates(data, codes=x, code_ids=people["id"], folds=None, **options).path


def by_adelie(tables, penalties):
    import adelie

    people, events, x = tables
    stop, status = people["exit"].to_numpy(float), people["id"].isin(events["id"]).to_numpy(float)
    glm = adelie.glm.cox(np.zeros(len(stop)), stop, status, tie_method="breslow")
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": 1}
    options |= {"tol": 1e-12, "irls_tol": 1e-12, "lmda_path": penalties}
    return adelie.grpnet(adelie.matrix.sparse(x), glm, **options).betas.toarray()


def violation(tables, penalties, path):
    """The most by which every ninth point misses its optimality conditions."""
    people, events, x = tables
    stop, status = people["exit"].to_numpy(int), people["id"].isin(events["id"]).to_numpy(float)
    worst = 0.0
    for penalty, beta in zip(penalties[::9], path[::9], strict=True):
        risk = np.exp(x @ beta)
        hazard = np.cumsum(np.bincount(stop, status) / np.bincount(stop, risk)[::-1].cumsum()[::-1])
        slope = x.T @ (risk * hazard[stop] - status) / len(stop) + penalty * np.sign(beta)
        worst = max(worst, (np.abs(slope) - penalty * (beta == 0)).max())
    return worst


def rows(quick):
    n, p = (10_000, 300) if quick else (200_000, 2_000)
    tables, case = cohort(n, p), f"100 penalties, {n:,} subjects by {p:,} codes"
    took = best_times({"ours": partial(ours, tables)}, repeats=1)["ours"]
    peak = peak_memory(ours, tables, warm_up=cohort(500, 100))
    found = [
        Row(case, "time", took.seconds, unit=" s"),
        Row(case, "memory per non-zero", peak / tables[2].nnz, megabytes(peak), unit=" B"),
    ]
    n, p = (n, p) if quick else (20_000, 500)  # adelie takes long beyond this
    tables, case = cohort(n, p, False), f"first events, {n:,} subjects by {p:,} codes"
    penalties = ours(tables, standardize=False, tol=1e-5).index.to_numpy().copy()
    import_module("adelie")  # so that loading it is not timed
    peer = best_times({"peer": partial(by_adelie, tables, penalties)}, repeats=1)["peer"]
    theirs = violation(tables, penalties, peer.result)
    options = {"standardize": False, "penalties": penalties, "tol": min(theirs, 1e-6)}
    took = best_times({"ours": partial(ours, tables, **options)}, repeats=1)["ours"]
    missed = violation(tables, penalties, took.result.to_numpy())
    detail = f"{seconds(took.seconds)} against {seconds(peer.seconds)}"
    gap = np.abs(took.result.to_numpy() - peer.result).max()
    return [
        *found,
        Row(case, "speed against adelie", peer.seconds / took.seconds, detail, at_least=2),
        Row(case, "optimality missed by", missed, f"adelie {theirs:.1e}", at_most=1e-6, unit=""),
        Row(case, "largest difference in a coefficient", gap, unit=""),
    ]


if __name__ == "__main__":
    main("Penalised paths", rows)
