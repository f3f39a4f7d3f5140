"""Bias and coverage on whole days: Cox censoring weights, unspecified and shared frailties.

python bench/death_coverage.py [--runs 500] [--subjects 500] [--quick]
"""

import argparse

import numpy as np
import pandas as pd

import recurx as rx

DAYS, ON_EVENTS, ON_DEATH, VARIANCE = 730, -0.4, -0.5, 0.5


def subjects(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Treated and older subjects are lost sooner. A hospital has about five subjects."""
    trt, age = rng.integers(0, 2, n), rng.normal(size=n)
    lost = np.ceil(rng.exponential(2 * DAYS * np.exp(-0.6 * trt - 0.5 * age))).clip(max=DAYS)
    hospital = rng.integers(0, n // 5, n)
    return pd.DataFrame({"trt": trt, "age": age, "lost": lost, "hospital": hospital})


def follow(
    people: pd.DataFrame, frailty: np.ndarray, hazard: np.ndarray, rng: np.random.Generator
) -> rx.EventData:
    """At most one event a day, at a constant rate, so that the waits are geometric."""
    death = np.ceil(rng.exponential(1 / hazard))
    end = np.minimum(death, people.lost.to_numpy()).astype(int)
    chance = 4 / DAYS * frailty * np.exp(ON_EVENTS * people.trt + 0.3 * people.age).to_numpy()
    who = np.repeat(np.arange(len(end)), end)
    day = np.arange(len(who)) - np.repeat(end.cumsum() - end, end) + 1
    event, last = rng.random(len(who)) < chance[who], day == end[who]
    who, day, event = (each[event | last] for each in (who, day, event))
    rows = people.iloc[who].assign(id=who, stop=day, event=event, dies=day == death[who])
    rows["start"] = rows.groupby("id").stop.shift(fill_value=0)
    return rx.EventData.from_intervals(rows, terminal="dies")


def one_run(n: int, rng: np.random.Generator) -> dict[str, tuple[float, float]]:
    """By estimand, the error and the standard error."""
    people, u = subjects(n, rng), rng.gamma(1 / VARIANCE, VARIANCE, n)
    formula, base = "trt + age", 0.5 / DAYS
    means = rx.marginal_means(follow(people, u, base * u, rng), formula, censoring=formula)
    data = follow(people, u, base * u * np.exp(ON_DEATH * people.trt.to_numpy()), rng)
    joint = rx.joint_frailty(data, formula, frailty="unspecified")
    data = follow(people, u[people.hospital], np.full(n, base), rng)
    shared = rx.frailty_rates(data, formula, timescale="gap", group="hospital")
    fits = {
        "marginal means, Cox censoring": (means, ON_EVENTS),
        "unspecified frailty, events": (joint.recurrent, ON_EVENTS),
        "unspecified frailty, death": (joint.terminal, ON_DEATH),
        "hospital frailty, gap times": (shared, ON_EVENTS),
    }
    found = {name: (fit.params["trt"] - true, fit.bse["trt"]) for name, (fit, true) in fits.items()}
    # E[u exp(-u h t)] = (1 + VARIANCE h t)^(-1 / VARIANCE - 1), and exp(0.3 age) is 1 at age 0.
    mean = 4 / DAYS * np.sum((1 + VARIANCE * base * np.arange(365)) ** (-1 / VARIANCE - 1))
    baseline = means.baseline([365]).iloc[0]
    found["marginal means, baseline at a year"] = baseline.estimate - mean, baseline.se
    found["hospital frailty, variance"] = (
        shared.frailty_variance - VARIANCE,
        shared.frailty_variance_se,
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--subjects", type=int, default=500)
    parser.add_argument("--quick", action="store_true")
    given, rng = parser.parse_args(), np.random.default_rng(0)
    runs = [one_run(given.subjects, rng) for _ in range(3 if given.quick else given.runs)]
    print(f"{len(runs)} runs of {given.subjects:,} subjects; the target coverage is 0.93 to 0.97")
    for name in runs[0]:
        error, se = np.array([run[name] for run in runs]).T
        print(
            f"{name:36} bias {error.mean():7.4f}  sd {error.std():.4f}  se {se.mean():.4f}  "
            f"coverage {np.mean(np.abs(error) < 1.96 * se):.3f}"
        )


if __name__ == "__main__":
    main()
