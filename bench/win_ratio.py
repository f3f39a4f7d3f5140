"""The win ratio against a NumPy count over all pairs: python bench/win_ratio.py [--quick]

With ``--coverage [RUNS]``, how often its 95% intervals hold the truth at 500 subjects.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import Row, best_times, main, megabytes, peak_memory, report, seconds

import recurx as rx

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from twins.wins import outcomes

#: The length of the longest follow-up, where times are rounded up to whole numbers.
CLOCKS = {"exact times": None, "whole days": 1095}


def trial(n, days, seed=0):
    """Events and death share a frailty, and treatment lowers both."""
    rng, ids = np.random.default_rng(seed), np.arange(n)
    risk = rng.gamma(1.0, 1.0, n) * np.exp(-0.3 * (ids % 2))
    death, closed = rng.exponential(2 / risk), rng.uniform(0.3, 1, n)
    exit = np.minimum(death, closed)
    who = ids.repeat(rng.poisson(4 * risk * exit))
    time = exit[who] * (1 - rng.random(len(who)))
    if days:
        exit, time = np.ceil(exit * days), np.ceil(time * days)
    subjects = pd.DataFrame({"id": ids, "exit": exit, "died": death <= closed, "trt": ids % 2})
    return subjects, pd.DataFrame({"id": who, "time": time})


def ours(tables):
    return rx.win_ratio(rx.EventData.from_events(*tables, terminal="died"), "trt")


def all_pairs(tables):
    table = outcomes(*tables)
    won, lost = table == 1, table == -1
    wins, losses = won.sum(), lost.sum()
    slopes = np.concatenate([won.sum(axis) / wins - lost.sum(axis) / losses for axis in (0, 1)])
    return np.log(wins / losses), np.linalg.norm(slopes)


def rows(quick):
    n, large, found = *((500, 4_000) if quick else (20_000, 1_000_000)), []
    for clock, days in CLOCKS.items():
        tables = trial(n, days)
        own, peer = best_times(
            {"ours": lambda t=tables: ours(t), "peer": lambda t=tables: all_pairs(t)}, budget=3
        ).values()
        gap = np.abs(np.r_[own.result.params, own.result.bse] - peer.result).max()
        case, detail = (
            f"{n:,} subjects, {clock}",
            f"{seconds(own.seconds)}; {seconds(peer.seconds)}",
        )
        speed = peer.seconds / own.seconds
        found += [
            Row(case, "speed over NumPy on all pairs", speed, detail, None if quick else 100),
            Row(case, "difference in estimate or error", gap, at_most=1e-9, unit=""),
        ]
    warm_up = trial(100, None)
    few, many = (peak_memory(ours, trial(k, None), warm_up=warm_up) for k in (large // 4, large))
    case, detail = f"{large:,} subjects", f"{megabytes(many)}; {megabytes(few)}"
    growth, limit = many / max(few, 1), None if quick else 5
    return [*found, Row(case, "memory over that of a quarter", growth, detail, at_most=limit)]


def coverage(runs):
    """The truth is the estimate at 400,000 subjects, whose error is 3.5% of that at 500."""
    found = []
    for clock, days in CLOCKS.items():
        truth, held = ours(trial(400_000, days, seed=runs)).measures()["estimate"], 0
        for seed in range(runs):
            table = ours(trial(500, days, seed)).measures()
            held += truth.between(table["lower"], table["upper"])
        for name, share in (held / runs).items():
            detail = f"{runs:,} runs; truth {truth[name]:.3f}"
            found.append(Row(f"500 subjects, {clock}", name, share, detail, 0.93, 0.97, ""))
    return found


if __name__ == "__main__":
    if sys.argv[1:2] == ["--coverage"]:
        measured = coverage(int(sys.argv[2]) if sys.argv[2:] else 2_000)
        print(report("Win ratio: coverage", measured))
        sys.exit(any(row.missed for row in measured))
    main("Win ratio", rows)
