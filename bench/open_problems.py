"""Size, power and coverage: the test by sign flips, the checks of the rates models, and the
intervals of the rate ratio in small samples and of a calibration table."""

from functools import cache, partial

import numpy as np
import pandas as pd
from _harness import main
from _shares import POWER, SIZE, Cell, rejects, shares

import recurx as rx
from recurx.simulate import shared_frailty_pair

DAYS = 60
ADDITIVE = {"margins": "additive", "baseline": 0.5}
BY_COVARIATE = {"frailty_variance": (0.75, 0.25), "covariate": "binary"}
#: Chen's cells of lowest coverage. In each, rho is 1.75 where z1 is 0.
WORST_CELLS = {
    "Table 2": ({"frailty_variance": 0.75, **ADDITIVE}, "1"),
    "Table 4": (BY_COVARIATE | ADDITIVE, "z1"),
    "Table 11": ({"frailty_variance": 0.75}, "1"),
} | {
    f"Table 13, {c} t^2": (BY_COVARIATE | {"baseline": c}, "z1") for c in (0.125, 0.25, 0.375, 0.5)
}


def fit_margins(data, kind):
    model = rx.additive_rates if kind == "additive" else rx.proportional_rates
    return [model(data.select(j), f"z{j}", n_threads=1) for j in (1, 2)]


def in_days(data):
    """A unit of time becomes 30 whole days, and the last part of a day is not followed."""
    frame = data.to_frame()
    frame[["start", "stop"]] = np.ceil(30 * frame[["start", "stop"]])
    last = frame.groupby(["id", "type"])["stop"].transform("max") - 1
    frame = frame.assign(event=frame["event"] * (frame["stop"] <= last))
    frame["stop"] = np.minimum(frame["stop"], last)
    return rx.EventData.from_intervals(frame.query("start < stop"), event_type="type")


def independence(variance, whole_days, seed):
    data = shared_frailty_pair(200, frailty_variance=variance, margins="additive", seed=seed)
    fits = fit_margins(in_days(data) if whole_days else data, "additive")
    test = partial(rejects, rx.independence_test, *fits, grid=10, seed=seed)
    methods = ("sign_flip", "multiplier") if variance else ("sign_flip",)
    return {f"{method} rejects": test(method=method) for method in methods}


def log_normal_pair(n, seed):
    """Table 11's design and rho, with a frailty whose tail is heavier than the gamma's."""
    rng, spread = np.random.default_rng(seed), np.log(1.75)
    frailty = rng.lognormal(-spread / 2, np.sqrt(spread), n)
    z, exit = rng.uniform(1, 2, (2, n)), rng.uniform(3, 4, n)
    mean = frailty * np.exp([[0.2], [0.4]] * z) * 0.25 * exit**2
    kind, who = np.divmod(np.arange(2 * n).repeat(rng.poisson(mean).ravel()), n)
    subjects = pd.DataFrame({"id": range(n), "exit": exit, "z1": z[0], "z2": z[1]})
    events = {"id": who, "time": exit[who] * np.sqrt(rng.random(len(who))), "type": kind + 1}
    return rx.EventData.from_events(subjects, pd.DataFrame(events), event_type="type")


def coverage(draw, options, form, seed):
    fits = fit_margins(draw(200, seed=seed, **options), options.get("margins"))
    ratio = rx.rate_ratio(*fits, form, n_threads=1)
    found = {
        interval: ratio.predict({"z1": [0]}, interval=interval).iloc[0]
        for interval in ("wald", "small_sample")
    }
    return {f"{name} covers": row["lower"] < 1.75 < row["upper"] for name, row in found.items()}


def two_parts(z, x, t):
    return 0.08 * z + np.exp(1.5 * x) * 0.04 * t


def additive(z, x, t):
    return 0.08 * z + 0.04 * x + 0.04 * t


FIT_ADDITIVE = partial(rx.additive_rates, formula="z + x")
FIT_TWO_PARTS = partial(rx.additive_multiplicative_rates, additive="z", multiplicative="x")
#: By model: the rate per day, with t from 0 to 1; the fit; and whether z is seen only at visits.
MODELS = {
    "additive": (additive, FIT_ADDITIVE, False),
    "additive-multiplicative": (two_parts, FIT_TWO_PARTS, False),
    "additive-multiplicative, visits": (two_parts, FIT_TWO_PARTS, True),
    "additive, visits": (additive, FIT_ADDITIVE, True),
    "proportional, visits": (
        lambda z, x, t: np.exp(1.2 * z + 0.5 * x) * (0.02 + 0.02 * t),
        partial(rx.proportional_rates, formula="z + x"),
        True,
    ),
}
#: What acts in place of z, and the checks that are made.
TRUTHS = {
    "right model": (lambda z, t: z, (rx.check_constancy, rx.check_form)),
    "the effect of z fades to nothing": (lambda z, t: 2 * z * (1 - t), (rx.check_constancy,)),
    "z acts through (2z - 1)^2": (lambda z, t: (2 * z - 1) ** 2, (rx.check_form,)),
}


def cohort(rate, visits, whole_days, seed, n=250):
    """A gamma frailty of variance 0.2, a z that drifts, and a visit on one day in ten."""
    rng = np.random.default_rng(seed)
    exit, day = rng.integers(DAYS // 2, DAYS + 1, n), np.arange(1, DAYS + 1)
    z, later, x = rng.random((3, n, 1))
    z = z + (later - z) * day / DAYS * visits
    chance = rng.gamma(5, 0.2, (n, 1)) * rate(z, x, day / DAYS)

    def records(probability):
        who, when = np.nonzero((rng.random((n, DAYS)) < probability) & (day <= exit[:, None]))
        time = day[when] - (0.0 if whole_days else rng.random(len(who)))
        return pd.DataFrame({"id": who, "time": time, "z": z[who, when]})

    subjects, events = pd.DataFrame({"id": range(n), "exit": exit, "x": x[:, 0]}), records(chance)
    if not visits:
        return rx.EventData.from_events(subjects.assign(z=z[:, 0]), events.drop(columns="z"))
    return rx.EventData.from_events(subjects, events, visits=records(0.1).assign(regular=1))


def checks(model, truth, whole_days, seed):
    (rate, fit, visits), (effect, functions) = MODELS[model], TRUTHS[truth]
    data = cohort(lambda z, x, t: rate(effect(z, t), x, t), visits, whole_days, seed)
    options = {"regular": "regular", "bandwidth": 6.0} if visits else {}
    if not (fitted := fit(data, n_threads=1, **options)).converged:
        return {}
    return {f"{f.__name__} rejects": rejects(f, fitted, n_points=6, seed=seed) for f in functions}


def swapped_parts(whole_days, seed):
    data = cohort(two_parts, False, whole_days, seed, n=1000)
    fit = rx.additive_multiplicative_rates(data, additive="x", multiplicative="z", n_threads=1)
    return {"check_constancy rejects": rejects(rx.check_constancy, fit, n_points=6, seed=seed)}


def calibration(whole_days, seed):
    """The fit is to so many subjects that it is as good as known. Events count up to day 45."""
    table = known_fit(whole_days).calibration(45, scored(whole_days, seed, 500), groups=5).table
    covers = (table["lower"] < 1) & (table["upper"] > 1)
    return {f"group {group} of 5 covers": covers[group] for group in (1, 3, 5)}


def scored(whole_days, seed, n):
    return cohort(MODELS["proportional, visits"][0], False, whole_days, seed, n)


@cache
def known_fit(whole_days):
    return rx.proportional_rates(scored(whole_days, 0, 100_000), "z + x")


def cells():
    for table, cell in WORST_CELLS.items():
        trial = partial(coverage, shared_frailty_pair, *cell)
        yield Cell(f"{table}, rho 1.75", trial, 2000, {"at_least": 0.93}, ("wald covers",))
    # The interval is calibrated on gamma frailties. This shows what it loses on another.
    yield Cell(
        "Log-normal frailty, rho 1.75", partial(coverage, log_normal_pair, {}, "1"), 2000, {}
    )
    for whole_days, times in ((False, "exact times"), (True, "whole days")):
        yield Cell(f"Table 8, size, {times}", partial(independence, 0, whole_days), 1000, SIZE)
        trial = partial(independence, 0.25, whole_days)
        yield Cell(f"Table 8, rho 1.25, {times}", trial, 200, POWER, ("multiplier rejects",))
        for model in MODELS:
            # This size is near 0.035, which fewer runs cannot tell from the lower limit.
            size_runs = 2000 if model == "additive-multiplicative, visits" else 1000
            for truth in TRUTHS:
                runs, target = (size_runs, SIZE) if truth == "right model" else (100, POWER)
                trial = partial(checks, model, truth, whole_days)
                yield Cell(f"{model}; {truth}; {times}", trial, runs, target)
        trial = partial(swapped_parts, whole_days)
        yield Cell(f"the two parts swapped, n 1,000; {times}", trial, 100, POWER)
        target = {"at_least": 0.93, "at_most": 0.97}
        yield Cell(f"calibration, n 500; {times}", partial(calibration, whole_days), 1000, target)


def rows(quick):
    return list(shares(cells(), quick))


if __name__ == "__main__":
    main("Open problems: size, power and coverage", rows)
