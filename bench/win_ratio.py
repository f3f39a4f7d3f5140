"""The win ratio against a NumPy count over all pairs: python bench/win_ratio.py [--quick]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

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


if __name__ == "__main__":
    main("Win ratio", rows)
