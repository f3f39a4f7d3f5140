"""One small result of each kind, and what it answers. Run this to write the files that are missing.

The files in storage/v1 stand for what users have stored, so they are never rewritten.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from model_table import MODELS, TIMES, cohort
from twins import whole_days

import recurx as rx

FOLDER = Path(__file__).parent / "storage" / "v1"
NEW = {"x": [0.0, 0.5], "arm": [0, 1], "v": 0.1, "site": ["a", "c"], "m": 0}
QUESTIONS = {
    "measures": lambda result: result.measures(),
    "params": lambda r: r.params,
    "cov_params": lambda r: r.cov_params(),
    "conf_int": lambda r: r.conf_int(),
    "pvalue": lambda r: r.pvalue,
    "test": lambda r: r.test().pvalue,
    "at": lambda r: r.at(TIMES),
    "baseline": lambda r: r.baseline(TIMES),
    "predict": lambda r: r.predict(NEW, TIMES),
    "frailty_variance": lambda r: r.frailty_variance,
    "to_frame": lambda r: r.to_frame(),
}


@cache
def fit(name, formula="x + arm", **options):
    return next(model for model in MODELS if model.name == name)(cohort(), formula, **options)


def by_type():
    base = cohort()
    base = base._replace(events=base.events.assign(kind=np.where(base.events.index % 2, "p", "q")))
    data = base.data(event_type="kind")
    return rx.proportional_rates(data, "x + arm + I(2 * arm)", by_type="x", aliased="drop")


RESULTS = {model.name: lambda name=model.name: fit(name) for model in MODELS} | {
    "formula": lambda: fit("proportional", "bs(x, df=4) + site + arm:center(x) + offset(m)"),
    "jackknife": lambda: fit("proportional", strata="site", variance="jackknife"),
    "bootstrap": lambda: fit("proportional", variance="bootstrap", n_boot=5, seed=0),
    "gap_time": lambda: fit("gap_time", resolution=None),  # on rounded times it takes megabytes
    "by_type": by_type,
    "counts_weibull": lambda: fit("counts", baseline="weibull", strata="site"),
    "sample_size": lambda: rx.sample_size(rate_ratio=0.7, rate=1, frailty_variance=1, follow_up=2),
    "survival": lambda: rx.survival_function(cohort().data(), "arm", outcome="first_or_terminal"),
    "time_varying": lambda: fit("proportional", time_varying="arm:ns(t, df=2)"),
    "unspecified_frailty": lambda: rx.joint_frailty(
        whole_days.event_data(*whole_days.cohort(60)), "trt", frailty="unspecified"
    ),
    "wald_test": lambda: fit("proportional").wald_test(),
    "check": lambda: rx.check_constancy(fit("proportional"), n_points=5, n_draws=50, seed=0),
    "supremum": lambda: fit("ratio").goodness_of_fit(n_draws=50, seed=0),
    "joint_recurrent": lambda: fit("joint").recurrent,
    "joint_marker": lambda: fit("joint").marker,
    "joint_gamma": lambda: rx.joint_frailty(rx.simulate.terminal_trial(300, seed=0), "trt"),
    "joint_gamma_part": lambda: RESULTS["joint_gamma"]().terminal,
    "subgroups": lambda: rx.subgroups(fit("proportional"), "x", ["arm", "site"]),
    "omitted": lambda: rx.omitted_covariate(odds_ratio=[1, 2]),
    "penalized": lambda: rx.penalized_rates(
        cohort().data(), "x + arm", penalties=[0.1, 0.01], seed=0
    ),
    "win_ratio": lambda: rx.win_ratio(rx.simulate.terminal_trial(100, seed=0), "trt"),
}


def answer(result, question):
    values = QUESTIONS[question](result)
    if isinstance(values, pd.DataFrame):
        values = values.select_dtypes("number")
    return np.ravel(values).astype(float).tolist()


def write(name):
    """The answers are those of the loaded result, once they agree with the original's."""
    result, path, answers = RESULTS[name](), FOLDER / f"{name}.recurx", {}
    result.save(path)
    for question in QUESTIONS:
        try:
            original = answer(result, question)
        except (AttributeError, TypeError, ValueError):
            continue  # not a question for this kind of result
        answers[question] = answer(rx.load(path), question)
        rtol = 1e-2 if "visits" in name else 1e-7
        np.testing.assert_allclose(answers[question], original, rtol, 1e-9)
    path.with_suffix(".json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in RESULTS:
        if not (FOLDER / f"{name}.json").exists():
            write(name)
