"""The omitted-covariate calculator's time per setting, beside the simulation that it replaces.

python bench/omitted.py [--quick]
"""

import math
from functools import partial
from typing import Any

import numpy as np
from _harness import Row, best_times, main, seconds

import recurx as rx

INTERACTIVE_MS = 100
REPLICATES = 1000
HEAVY = {"omitted": "normal", "omitted_shift": 2}
CASES: dict[str, tuple[str, dict[str, Any], int | None]] = {
    "marginal, binary": ("marginal", {"odds_ratio": 2}, None),
    "marginal, time-varying": ("marginal", {"odds_ratio": 2, "redraw_rate": 2}, None),
    "conditional, binary": ("conditional", {"odds_ratio": 2}, None),
    "conditional, Table S2.1's highest rates, 4 strata": ("conditional", HEAVY, 3),
    "conditional, Table S2.1's highest rates, no cap": ("conditional", HEAVY, None),
}


def rows(quick: bool) -> list[Row]:
    measured, runs = [], 3 if quick else 20
    for case, (model, settings, cap) in CASES.items():
        settings = settings | {"n": 1000, "omitted_effect": math.log(3)}
        strata = None if model == "marginal" else cap or 10**6
        fit = partial(rx.proportional_rates, formula="trt", event_strata=strata, n_threads=1)
        trial = partial(rx.simulate.poisson_trial, **settings)
        contenders = {
            "calculator": partial(rx.omitted_covariate, model, event_strata=cap, **settings),
            "study": partial(rx.simulate.study, trial, fit, runs, seed=0),
        }
        ours, study = best_times(contenders, repeats=3).values()
        detail = (
            f"{REPLICATES:,} simulated trials of 1,000, scaled from {runs}: "
            f"{seconds(study.seconds * REPLICATES / runs)}; robust SE {ours.result.robust_se:.4f} "
            f"against their mean of {study.result.table.loc['trt', 'mean_se']:.4f}"
        )
        target = None if quick else INTERACTIVE_MS
        measured.append(
            Row(case, "one setting", ours.seconds * 1e3, detail, at_most=target, unit=" ms")
        )
    ratios, effects = np.ix_(np.geomspace(0.25, 4, 5 if quick else 41), np.log([1, 1.5, 3]))
    curves = partial(rx.omitted_covariate, "conditional", odds_ratio=ratios, omitted_effect=effects)
    took = best_times({"curves": curves}, repeats=2)["curves"].seconds
    case = f"conditional, Figure 1 at {ratios.size * effects.size} settings"
    return [*measured, Row(case, "all settings", took * 1e3, unit=" ms")]


if __name__ == "__main__":
    main("Omitted covariates", rows)
