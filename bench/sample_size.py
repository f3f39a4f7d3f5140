"""The power that `sample_size` plans, against that of simulated trials."""

import numpy as np
import pandas as pd
from _harness import Row, main

import recurx as rx

TRIAL = {"rate_ratio": 0.7, "rate": 1.0, "frailty_variance": 0.8, "follow_up": 2.0}
TRIAL |= {"dropout": (0.0, 0.0), "accrual": 0.0, "power": 0.8}
CASES = {
    "fixed follow-up": {},
    "no overdispersion": {"frailty_variance": 0.0},
    "heavy dropout, power 0.9": {"dropout": (0.5, 0.5), "power": 0.9},
    "2:1, accrual, unequal dropout": {"allocation": 2, "accrual": 3.0, "dropout": (0.4, 0.2)},
    "a small trial": {"rate_ratio": 0.4},
}


def rejects(rng: np.random.Generator, trial: dict, control: int, treated: int) -> bool:
    arm, theta = np.repeat([0, 1], [control, treated]), trial["frailty_variance"]
    n, loss = len(arm), np.array(trial["dropout"])[arm].clip(min=1e-300)
    time = np.minimum(
        trial["follow_up"] + trial["accrual"] * rng.random(n), rng.exponential(1 / loss)
    )
    frailty = rng.gamma(1 / theta, theta, n) if theta else 1.0
    who = np.repeat(
        np.arange(n), rng.poisson(frailty * trial["rate"] * trial["rate_ratio"] ** arm * time)
    )
    subjects = pd.DataFrame({"id": range(n), "exit": time, "trt": arm})
    events = pd.DataFrame({"id": who, "time": time[who] * rng.random(len(who))})
    fit = rx.count_regression(rx.EventData.from_events(subjects, events), "trt", n_threads=1)
    return fit.conf_int().loc["trt", "upper"] < 0


def rows(quick: bool) -> list[Row]:
    runs, found = 20 if quick else 1500, []
    for seed, (name, change) in enumerate(CASES.items()):
        trial, rng = TRIAL | change, np.random.default_rng(seed)
        plan = rx.sample_size(**trial)
        power = np.mean([rejects(rng, trial, plan.control, plan.treated) for _ in range(runs)])
        slack = 3 * (plan.power * (1 - plan.power) / runs) ** 0.5
        limits = round(plan.power - slack, 3), round(plan.power + slack, 3)
        detail = f"planned {plan.power:.3f} with {plan.subjects} subjects; {runs:,} trials"
        found.append(Row(name, "simulated power", power, detail, *limits, unit=""))
    return found


if __name__ == "__main__":
    main("Sample size", rows)
