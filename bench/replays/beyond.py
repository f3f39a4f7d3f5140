"""Bias, coverage, size and power of the methods for death, frailty and model checks.

No table is replayed here. A "published" figure is the nominal one: no bias, 95% coverage, 5% size.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import recurx as rx
from replays import Cell, Figure, Runner

TITLE = "Death, frailty and model checks, against nominal values"
EFFECT = math.log(0.75)
HORIZON = 3.0
N = 300

# The controls of terminal_trial survive to t with probability (1 + t / 10)^-2.
MEAN = (1 - (1 + HORIZON / 10) ** -2) / 0.2
TIME_ALIVE = HORIZON / (1 + HORIZON / 10)

#: Rates on (0, 1] for a covariate that is uniform on (0, 1), each below 8, and the model they obey.
RATES = {
    "proportional": lambda t, x: (0.5 + 2 * t) * np.exp(2 * x - 1),
    "additive": lambda t, x: 3 * t**2 + 4 * x,
}
MODELS = {"proportional": rx.proportional_rates, "additive": rx.additive_rates}


def nominal(cell: Cell, term: str, **values: float) -> Iterator[Figure]:
    """Set a study's columns beside their nominal values, or alone where a value is NaN."""
    for quantity, value in values.items():
        ours = cell.study.table.loc[term, quantity]
        error = cell.study.monte_carlo_error.loc[term, quantity]
        if quantity in ("coverage", "rejection") and not math.isnan(value):
            error = math.sqrt(value * (1 - value) / cell.replicates)
        failures = int(cell.study.table.loc[term, "failures"])
        label = f"{term}: {quantity}"
        yield Figure(cell.table, cell.name, label, value, ours, error, cell.replicates, failures)


def with_death(data: rx.EventData, censoring_strata: str | None) -> dict[str, Any]:
    fit = rx.marginal_means(data, "trt", censoring_strata=censoring_strata)
    curves = rx.mean_function(data, by="trt")
    tables = {
        "baseline": fit.baseline(HORIZON),
        "mean": curves.at(HORIZON),
        "while-alive rate": curves.while_alive(HORIZON),
    }
    found = {k: t[["estimate", "se", "lower", "upper"]].to_numpy()[0] for k, t in tables.items()}
    return found | {"trt": (fit.params["trt"], fit.bse["trt"]), "groups": curves.test()}


def with_frailty(data: rx.EventData) -> dict[str, Any]:
    fit = rx.frailty_rates(data, "trt")
    if not fit.converged:
        raise rx.DataError("The fit did not converge.")
    return {
        "trt": (fit.params["trt"], fit.bse["trt"]),
        "variance": (fit.frailty_variance, fit.frailty_variance_se),
    }


def cohort(model: str, n: int, seed: np.random.Generator) -> rx.EventData:
    """Events under a gamma frailty of variance 0.25, censored uniformly on (0.5, 1)."""
    x, end = seed.random(n), seed.uniform(0.5, 1, n)
    owner = np.repeat(np.arange(n), seed.poisson(8 * end * seed.gamma(4, 0.25, n)))
    time = end[owner] * (1 - seed.random(len(owner)))
    kept = seed.uniform(0, 8, len(owner)) < RATES[model](time, x[owner])
    subjects = {"id": np.arange(n), "exit": end, "x": x}
    return rx.EventData.from_events(subjects, {"id": owner[kept], "time": time[kept]})


def checks(model: str, data: rx.EventData) -> dict[str, Any]:
    fit = MODELS[model](data, "x")
    options = {"n_draws": 499, "seed": data.n_events, "n_threads": 1}
    return {"constancy": rx.check_constancy(fit, **options), "form": rx.check_form(fit, **options)}


def figures(run: Runner) -> Iterator[Figure]:
    def simulate(*design: Any, replicates: int, truth: dict[str, float] | None = None) -> Cell:
        return run(*design, replicates=replicates, paper_replicates=replicates, truth=truth)

    truth = {"baseline": MEAN, "mean": MEAN, "while-alive rate": MEAN / TIME_ALIVE}
    for name, effect, dropout in (("equal means", 0, 0), ("unequal means and dropout", EFFECT, 1)):
        trial = partial(
            rx.simulate.terminal_trial,
            N,
            treatment_effect=effect,
            death_effect=-0.7,
            dropout_effect=dropout,
        )
        estimator = partial(with_death, censoring_strata="trt" if dropout else None)
        terms = {"trt": effect, **truth}
        cell = simulate("Death", f"{name}, n = {N}", trial, estimator, replicates=800, truth=terms)
        for term in terms:
            yield from nominal(cell, term, bias=0, coverage=0.95)
        yield from nominal(cell, "groups", rejection=math.nan if effect else 0.05)

    for theta in (0.25, 1, 2):
        trial = partial(rx.simulate.terminal_trial, 1000, frailty_variance=theta, death_rate=0)
        terms, name = {"trt": EFFECT, "variance": theta}, f"variance {theta}, n = 1000"
        cell = simulate("Frailty", name, trial, with_frailty, replicates=400, truth=terms)
        for term in terms:
            yield from nominal(cell, term, bias=0, coverage=0.95)

    for true in RATES:
        for fitted in MODELS:
            holds, name = true == fitted, f"{fitted} fit to {true} rates, n = 500"
            design = partial(cohort, true, 500), partial(checks, fitted)
            cell = simulate("Checks", name, *design, replicates=700 if holds else 150)
            for term in ("constancy", "form"):
                yield from nominal(cell, term, rejection=0.05 if holds else math.nan)
