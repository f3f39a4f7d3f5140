"""Coverage of 95% intervals with few clusters: the jackknife beside the sandwich.

python bench/jackknife.py [--runs 500] [--only 8 9]
"""

import argparse
import math
import warnings
from functools import partial

import numpy as np

import recurx as rx

SIZES = np.array([15, 20, 25, 30, 40, 50, 60, 80, 110, 170])


def subjects(effect, variance, seed):
    """Cai and Schaubel's (2004) Table 1, with 30 subjects."""
    data = rx.simulate.multitype_poisson(
        30, treatment_effect=effect, frailty_variance=variance, seed=seed
    )
    return rx.proportional_rates(data, "trt", variance="jackknife", n_threads=1), effect


def hospitals(whole, seed, effect=0.4):
    """Ten hospitals with a rate of their own in each arm, treating subjects or ``whole`` ones."""
    rng, site = np.random.default_rng(seed), np.arange(len(SIZES)).repeat(SIZES)
    ids = np.arange(len(site))
    trt = rng.permutation(np.arange(len(SIZES)) % 2)[site] if whole else ids % 2
    rate = rng.gamma(5, 1 / 5, len(SIZES))[site] * rng.gamma(20, 1 / 20, (len(SIZES), 2))[site, trt]
    exit = rng.uniform(1, 3, len(ids))
    who = ids.repeat(
        rng.poisson(rate * rng.gamma(2, 1 / 2, len(ids)) * np.exp(effect * trt) * exit)
    )
    data = rx.EventData.from_events(
        {"id": ids, "exit": exit, "trt": trt, "site": site},
        {"id": who, "time": exit[who] * (1 - rng.random(len(who)))},
    )
    fit = rx.proportional_rates(data, "trt", cluster="site", variance="jackknife", n_threads=1)
    return fit, effect


DESIGNS = {
    f"30 subjects, rate ratio {ratio}, frailty variance {variance}": (
        partial(subjects, math.log(ratio), variance),
        0.94,
    )
    for ratio in (1, 2)
    for variance in (0, 0.5, 1, 2)
}
DESIGNS["10 hospitals, subjects randomised"] = partial(hospitals, False), 0.92
DESIGNS["10 hospitals, hospitals randomised"] = partial(hospitals, True), 0.92


def covered(fit, truth):
    lower, upper = fit.conf_int().loc["trt"]
    sandwich = math.sqrt((fit.influence["trt"] ** 2).sum())
    return abs(fit.params["trt"] - truth) <= 1.959964 * sandwich, lower <= truth <= upper


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--only", type=int, nargs="+", default=range(len(DESIGNS)))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| Design | Fits | Sandwich | Jackknife | Monte Carlo error | Target |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for number in given.only:
        name, (run, target) = list(DESIGNS.items())[number]
        fits = (run(np.random.default_rng([number, j])) for j in range(given.runs))
        hits = [covered(fit, truth) for fit, truth in fits if fit.converged]
        sandwich, jackknife = np.mean(hits, axis=0)
        error = math.sqrt(jackknife * (1 - jackknife) / len(hits))
        print(
            f"| {name} | {len(hits)} | {sandwich:.3f} | {jackknife:.3f} | {error:.3f} | {target} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
