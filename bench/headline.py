"""Everyday jobs beside their Python peers, in seconds and megabytes, as a table and a chart.

python bench/headline.py [--quick]

The benchmark of each model compares the answers too.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import extract
import joint_frailty
import lifelines
import lifelines_drop_in as drop_in
import numpy as np
import proportional
from _extract import WIDE, build
from _harness import best_times, hardware, megabytes, peak_memory, seconds
from matplotlib.figure import Figure

import recurx as rx

CHART = Path(__file__).resolve().parents[1] / "docs/images/headline.png"


class Job(NamedTuple):
    name: str
    ours: Callable[[Any], Any]
    data: Any
    small: Any
    peer_name: str
    peer: Callable[[], Any]


class Measured(NamedTuple):
    name: str
    peer_name: str
    own: float
    peer: float
    memory: float


def jobs(n: int) -> Iterator[Job]:
    tables, small = extract.extract(n), extract.extract(2000)
    data = build(tables)
    peer = partial(proportional.peer, extract.ready_made(data, rx.proportional_rates(data, WIDE)))
    name = f"Proportional rates on a registry's tables, {n:,} subjects"
    yield Job(name, partial(extract.ours, formula=WIDE), tables, small, "survival", peer)

    frame, small = (rx.simulate.registry(size, seed=0) for size in (n, 200))
    name = f"Proportional rates on 5 numeric covariates, {n:,} subjects"
    yield Job(name, proportional.ours, frame, small, "survival", partial(proportional.peer, frame))

    tables, small = (joint_frailty.trial(size, 0) for size in (max(n // 100, 60), 200))
    ours = partial(joint_frailty.fit_trial, baseline="weibull")
    name = f"Joint frailty, {len(tables[0]):,} subjects"
    yield Job(name, ours, tables, small, "surpyval", joint_frailty.surpyval_fit(tables))

    frame, small = (drop_in.one_row_each(size, whole_days=True) for size in (n, 500))
    ours = partial(drop_in.fit, drop_in.CoxPHFitter, **drop_in.DURATIONS)
    peer = partial(drop_in.fit, lifelines.CoxPHFitter, frame, **drop_in.DURATIONS)
    yield Job(f"CoxPHFitter on whole days, {n:,} subjects", ours, frame, small, "lifelines", peer)


def measure(job: Job) -> Measured:
    own, peer = best_times(
        {"own": partial(job.ours, job.data), "peer": job.peer}, budget=3
    ).values()
    memory = peak_memory(job.ours, job.data, warm_up=job.small)
    return Measured(job.name, job.peer_name, own.seconds, peer.seconds, memory)


def table(rows: list[Measured]) -> str:
    lines = [["Job", "recurx", "Peer", "Speed-up", "recurx's memory"], ["---"] * 5]
    for name, peer_name, own, peer, memory in rows:
        theirs = f"{seconds(peer)}, {peer_name}"
        size = "under 1 MB" if memory < 1e6 else megabytes(memory)
        lines.append([name, seconds(own), theirs, f"{peer / own:.0f}x", size])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def draw(rows: list[Measured]) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes, place = figure.subplots(), np.arange(len(rows))
    bars = axes.barh(place - 0.2, [row.own for row in rows], 0.4)
    axes.bar_label(bars, [f"recurx, {seconds(row.own)}" for row in rows], padding=3)
    bars = axes.barh(place + 0.2, [row.peer for row in rows], 0.4, color="0.7")
    axes.bar_label(bars, [f"{row.peer_name}, {seconds(row.peer)}" for row in rows], padding=3)
    axes.set_yticks(place, [row.name.replace(", ", ",\n") for row in rows])
    axes.set(xlabel="seconds, to the standard errors", xmargin=0.4)
    axes.invert_yaxis()
    figure.savefig(CHART, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    warnings.simplefilter("ignore", rx.DataWarning)
    proportional.peer(rx.simulate.registry(50, seed=1))
    measured = [measure(job) for job in jobs(1500 if quick else 100_000)]
    if not quick:
        draw(measured)
    print(f"## At a glance\n\n{table(measured)}\n\n{hardware()}")
