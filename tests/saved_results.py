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
NEW |= {"trt": [1, 0], "age": 0.3}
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
    "power": lambda r: r.contrast("power"),
    "parts": lambda r: pd.concat([r.recurrent.conf_int(), r.terminal.conf_int()]),
    "part_curves": lambda r: pd.concat([p.predict(NEW, TIMES) for p in (r.recurrent, r.terminal)]),
    "predict_frailty": lambda r: r.predict_frailty(histories())[["estimate", "sd"]],
    "ahead": lambda r: r.predict(histories(), horizon=5)[["time", "death", "events"]],
}


def histories():
    """A survivor who entered late, and a death."""
    subjects = pd.DataFrame(NEW).assign(id=[1, 2], entry=[3, 0], exit=[12, 9], died=[False, True])
    events = pd.DataFrame({"id": [1, 1, 2], "time": [5, 11, 4]})
    return rx.EventData.from_events(subjects, events, entry="entry", terminal="died")


def frail(model, formula="trt + age", **options):
    """A fit to whole days, where a frailty drives the events and death."""
    subjects, counts = whole_days.cohort(150)
    subjects = subjects.assign(site=np.where(subjects.site, "a", "c"), ward=subjects.id // 2)
    return model(whole_days.event_data(subjects, counts), formula, **options)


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
    "joint_gamma_days": lambda: frail(rx.joint_frailty, terminal="trt", strata="site", power=2),
    "joint_gamma_breaks": lambda: frail(
        rx.joint_frailty, baseline=[10], variance="jackknife", cluster="ward"
    ),
    "counts_breaks": lambda: frail(rx.count_regression, baseline=[10], strata="site"),
    "frailty_group": lambda: frail(rx.frailty_rates, group="ward"),
    "frailty_gap": lambda: frail(rx.frailty_rates, timescale="gap"),
    "cox_censoring": lambda: frail(rx.marginal_means, censoring="age"),
    "win_ratio_strata": lambda: frail(
        rx.win_ratio, "trt", strata="site", variance="bootstrap", n_boot=5, seed=0
    ),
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
