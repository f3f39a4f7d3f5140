"""`joint_frailty` against surpyval and the proportional fit."""

from functools import partial

import numpy as np
import pandas as pd
from _extract import WIDE, build, extract
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

import recurx as rx


def trial(n, seed, whole=False):
    """Weibull shapes of 0.8 and 1.2 over at most two years, in days."""
    rng = np.random.default_rng(seed)
    u, x = rng.gamma(1 / 0.8, 0.8, n), rng.integers(0, 2, n)
    death = 1000 * (rng.exponential(size=n) / (u**1.5 * np.exp(-0.5 * x))) ** (1 / 1.2)
    exit = np.minimum(death, rng.integers(365, 731, n))
    who = np.arange(n).repeat(rng.poisson(0.02 * u * np.exp(0.3 * x) * exit**0.8))
    time, read = exit[who] * rng.random(len(who)) ** (1 / 0.8), np.ceil if whole else np.asarray
    subjects = pd.DataFrame({"id": range(n), "exit": read(exit), "x": x, "died": death == exit})
    return subjects, pd.DataFrame({"id": who, "time": read(time)})


def fit_trial(tables, **options):
    return rx.joint_frailty(rx.EventData.from_events(*tables, terminal="died"), "x", **options)


def surpyval_fit(tables):
    """The peer's fit, on arrays that are laid out already."""
    from surpyval.recurrent import JointFrailty

    subjects, events = tables
    ends = subjects.rename(columns={"exit": "time"}).assign(c=1)
    long = pd.concat([events.assign(c=0, died=False), ends]).sort_values(["id", "time"])
    x, died = subjects.x.to_numpy(float)[long.id, None], long.died.to_numpy(int)
    columns = long.time.to_numpy(), x, long.id.to_numpy(), long.c.to_numpy(), died
    return partial(JointFrailty.fit, *columns)


def against_surpyval(n: int, quick: bool) -> list[Row]:
    tables = trial(n, 0)
    ours = partial(fit_trial, tables, baseline="weibull")
    own, fit = best_times({"ours": ours})["ours"]
    peer, theirs = best_times({"peer": surpyval_fit(tables)}, repeats=1)["peer"]
    found = [*fit.params, fit.frailty_variance, fit.power]
    apart = np.abs(np.hstack([theirs.beta, theirs.gamma, theirs.theta, theirs.alpha]) - found).max()
    case, times = f"{n:,} subjects", f"{seconds(own)} and {seconds(peer)}"
    return [
        Row(case, "speed over surpyval", peer / own, times, at_least=None if quick else 200),
        Row(case, "largest difference in an estimate", apart, at_most=1e-3, unit=""),
    ]


def against_proportional(n: int, quick: bool) -> list[Row]:
    data, small = build(extract(n)), build(extract(3_000))
    fits = [partial(f, formula=WIDE) for f in (rx.joint_frailty, rx.proportional_rates)]
    own, base = best_times({f.func: partial(f, data) for f in fits}, repeats=1).values()
    mine, theirs = (peak_memory(f, data, warm_up=small) for f in fits)
    case = f"{n:,} subjects, {len(own.result.params)} coefficients"
    times = f"{seconds(own.seconds)} and {seconds(base.seconds)}"
    sizes, limits = f"{megabytes(mine)} and {megabytes(theirs)}", [None] * 2 if quick else [15, 2]
    return [
        Row(
            case,
            "time over `proportional_rates`",
            own.seconds / base.seconds,
            times,
            None,
            limits[0],
        ),
        Row(
            case, "memory over `proportional_rates`", mine / max(theirs, 1), sizes, None, limits[1]
        ),
    ]


def rows(quick: bool) -> list[Row]:
    return [
        *against_surpyval(60 if quick else 1_000, quick),
        *against_proportional(3_000 if quick else 1_000_000, quick),
    ]


if __name__ == "__main__":
    main("Joint frailty", rows)
