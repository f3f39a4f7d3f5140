"""Bias and coverage of the models for informative death, on exact times and on whole days.

python bench/death_coverage.py [--runs 1000] [--subjects 500] [--calls NAME ...] [--quick]
"""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joint_frailty import trial
from win_ratio import trial as win_trial

import recurx as rx

DAYS, ON_EVENTS, ON_DEATH, VARIANCE = 730, -0.4, -0.5, 0.5
RATE, HAZARD, FORMULA = 4 / DAYS, 0.5 / DAYS, "trt + age"
#: More events than anyone has.
MOST_EVENTS = 150


def subjects(n, rng):
    """Treated and older subjects are lost sooner. A hospital has about five subjects."""
    trt, age = rng.integers(0, 2, n), rng.integers(-2, 3, n) / np.sqrt(2)
    lost = np.ceil(rng.exponential(2 * DAYS * np.exp(-0.6 * trt - 0.5 * age))).clip(max=DAYS)
    hospital = rng.integers(0, n // 5, n)
    return pd.DataFrame({"id": range(n), "trt": trt, "age": age, "exit": lost, "site": hospital})


def follow(people, frailty, hazard, rng, whole, shape=1.0):
    """Weibull waits between events, which at a shape of 1 are those of a Poisson process."""
    death = rng.exponential(1 / hazard)
    exit = np.minimum(death, people.exit.to_numpy())
    risk = frailty * np.exp(ON_EVENTS * people.trt.to_numpy() + 0.3 * people.age.to_numpy())
    waits = rng.exponential(size=(len(exit), MOST_EVENTS)) / risk[:, None]
    times = (waits ** (1 / shape)).cumsum(axis=1) / RATE
    seen, read = times < exit[:, None], np.ceil if whole else np.asarray
    events = pd.DataFrame({"id": seen.nonzero()[0], "time": read(times[seen])})
    people = people.assign(exit=read(exit), died=death == exit)
    return rx.EventData.from_events(people, events, terminal="died")


def built(tables):
    return rx.EventData.from_events(*tables, terminal="died")


def term(fit, name):
    """The estimate and the interval that a user is shown."""
    return fit.params[name], *fit.conf_int().loc[name]


def first_row(table):
    return tuple(table[column].iloc[0] for column in ("estimate", "lower", "upper"))


def gamma_frailty(n, rng, whole):
    """Each of these gives, by estimand, the truth, the estimate and its limits."""
    fit = rx.joint_frailty(built(trial(n, rng, whole)), "x")
    return {
        "events": (0.3, *term(fit.recurrent, "x")),
        "death": (-0.5, *term(fit.terminal, "x")),
        "variance": (0.8, *first_row(fit.contrast("frailty_variance"))),
        "power": (1.5, *first_row(fit.contrast("power"))),
        "events' baseline": (0.02 * 365**0.8, *first_row(fit.recurrent.baseline([365]))),
        "death's baseline": (0.365**1.2, *first_row(fit.terminal.baseline([365]))),
    }


def unspecified_frailty(n, rng, whole):
    people, u = subjects(n, rng), rng.lognormal(-0.2, np.sqrt(0.4), n)
    data = follow(people, u, HAZARD * u * np.exp(ON_DEATH * people.trt.to_numpy()), rng, whole)
    fit = rx.joint_frailty(data, FORMULA, frailty="unspecified")
    return {
        "events": (ON_EVENTS, *term(fit.recurrent, "trt")),
        "death": (ON_DEATH, *term(fit.terminal, "trt")),
        "events' baseline": (RATE * 365, *first_row(fit.recurrent.baseline([365]))),
        "death's baseline": (HAZARD * 365, *first_row(fit.terminal.baseline([365]))),
    }


def cox_censoring(n, rng, whole):
    people, u = subjects(n, rng), rng.gamma(1 / VARIANCE, VARIANCE, n)
    fit = rx.marginal_means(follow(people, u, HAZARD * u, rng, whole), FORMULA, censoring=FORMULA)
    # The events that come before death are RATE / HAZARD times the chance of dying.
    mean = RATE / HAZARD * (1 - (1 + VARIANCE * HAZARD * 365) ** (-1 / VARIANCE))
    return {
        "events": (ON_EVENTS, *term(fit, "trt")),
        "baseline": (mean, *first_row(fit.baseline([365]))),
    }


@cache
def true_wins(whole):
    """From a trial so large that its error is a twentieth of that at 500 subjects."""
    return rx.win_ratio(built(win_trial(200_000, whole * DAYS)), "trt").measures().estimate


def win_ratio(n, rng, whole):
    table = rx.win_ratio(built(win_trial(n, whole * DAYS, rng)), "trt").measures()
    return {name: (true, *first_row(table.loc[[name]])) for name, true in true_wins(whole).items()}


def gap_frailty(n, rng, whole):
    u = rng.gamma(1 / VARIANCE, VARIANCE, n)
    data = follow(subjects(n, rng), u, np.full(n, HAZARD), rng, whole, shape=1.3)
    return with_variance(rx.frailty_rates(data, FORMULA, timescale="gap"))


def group_frailty(n, rng, whole):
    people, u = subjects(n, rng), rng.gamma(1 / VARIANCE, VARIANCE, n)
    data = follow(people, u[people.site], np.full(n, HAZARD), rng, whole)
    return with_variance(rx.frailty_rates(data, FORMULA, group="site"))


def with_variance(fit):
    return {
        "events": (ON_EVENTS, *term(fit, "trt")),
        "variance": (VARIANCE, *first_row(fit.contrast("frailty_variance"))),
    }


CALLS = {
    call.__name__: call
    for call in (
        *(gamma_frailty, unspecified_frailty, cox_censoring),
        *(win_ratio, gap_frailty, group_frailty),
    )
}


def report(call, whole, n, n_runs):
    """No run is left out. One without an interval counts as a miss."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [call(n, np.random.default_rng([whole, run]), whole) for run in range(n_runs)]
    print(f"{call.__name__}, {'whole days' if whole else 'exact times'}: {len(caught)} warnings")
    for name in runs[0]:
        true, estimate, lower, upper = np.array([run[name] for run in runs]).T
        print(
            f"  {name:18} truth {true[0]:7.4f}  bias {np.mean(estimate - true):7.4f}  "
            f"sd {estimate.std():.4f}  coverage {np.mean((lower < true) & (true < upper)):.3f}  "
            f"too low {np.mean(upper < true):.3f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--subjects", type=int, default=500)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    n_runs = 2 if given.quick else given.runs
    print(f"{n_runs} runs of {given.subjects:,} subjects; the target coverage is 0.93 to 0.97")
    for name in given.calls:
        for whole in (False, True):
            report(CALLS[name], whole, given.subjects, n_runs)


if __name__ == "__main__":
    main()
