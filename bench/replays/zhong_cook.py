"""Zhong and Cook (2019): Tables 1, 2, 4, S2.1 and S2.2, by simulation and by the calculator."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import recurx as rx
from replays import Cell, Figure, Runner

TITLE = "Zhong and Cook (2019)"
MODELS = ("marginal", "conditional")
EFFECT = math.log(0.75)
REPLICATES, PAPER_REPLICATES = 200, 1000
NO_CAP = 10**6

# Each row has, for the marginal and then the conditional model and times 100: the bias, the SD, the
# mean naive and robust SEs, and the naive and robust coverages.
# By prevalence, odds ratio and z's rate ratio. Where that is 1, the paper repeats one row.
TABLE_1 = {
    (0.25, 0.5, 1.5): "-5.59 4.97 4.85 5.01 78.3 80.2  -4.66 4.95 4.93 4.92 85.2 84.9",
    (0.25, 0.5, 3): "-17.19 5.72 4.24 5.65 6.6 14.4  -5.15 4.37 4.37 4.39 79.2 79.3",
    (0.25, 1, 1): "-0.15 5.06 5.14 5.14 96.0 96.1  -0.15 5.12 5.20 5.19 96.2 96.2",
    (0.25, 1, 1.5): "-0.47 5.08 4.85 5.00 93.4 94.2  0.87 4.90 4.90 4.89 94.8 94.7",
    (0.25, 1, 3): "-0.09 6.10 4.20 5.65 82.1 92.4  7.47 4.39 4.27 4.25 57.8 57.6",
    (0.25, 2, 1.5): "5.74 4.92 4.84 4.99 76.3 78.9  6.42 4.96 4.88 4.88 72.3 72.4",
    (0.25, 2, 3): "17.22 5.72 4.19 5.61 5.8 14.8  19.73 3.98 4.22 4.19 0.2 0.2",
    (0.25, 4, 1.5): "11.04 5.24 4.83 4.97 37.0 38.8  10.96 5.11 4.87 4.87 40.7 40.6",
    (0.25, 4, 3): "32.51 5.58 4.21 5.53 0.0 0.0  31.33 4.26 4.24 4.23 0.0 0.0",
    (0.5, 0.5, 1.5): "-6.77 4.81 4.61 4.78 68.2 70.1  -5.39 4.58 4.69 4.69 80.5 80.1",
    (0.5, 0.5, 3): "-17.28 4.81 3.67 4.92 2.1 5.7  -4.96 3.90 3.79 3.82 72.6 73.2",
    (0.5, 1, 1.5): "-0.05 4.55 4.60 4.78 94.9 95.4  1.21 4.61 4.66 4.65 94.6 94.6",
    (0.5, 1, 3): "0.13 5.06 3.63 4.90 83.7 95.0  7.47 3.70 3.70 3.65 48.1 47.4",
    (0.5, 2, 1.5): "7.23 4.85 4.59 4.76 64.3 65.9  7.70 4.66 4.63 4.61 59.7 59.1",
    (0.5, 2, 3): "17.03 5.09 3.62 4.89 2.9 7.2  19.78 3.67 3.66 3.60 0.0 0.0",
    (0.5, 4, 1.5): "13.32 4.75 4.59 4.75 18.2 19.7  13.84 4.32 4.62 4.60 13.6 13.3",
    (0.5, 4, 3): "33.51 4.75 3.64 4.87 0.0 0.0  31.77 3.74 3.68 3.69 0.0 0.0",
}
TABLE_2 = {
    (0.25, 0.5, 3): "-20.70 6.26 4.15 6.01 2.5 8.7  -5.06 4.31 4.28 4.32 79.2 79.9",
    (0.25, 1, 1): "-1.40 5.24 5.13 5.34 93.4 94.7  -0.21 5.06 5.19 5.17 95.4 95.6",
    (0.25, 2, 1.5): "4.58 5.11 4.81 5.21 82.4 85.6  6.41 4.78 4.85 4.85 73.6 73.5",
    (0.5, 1, 3): "-2.47 5.19 3.52 5.19 77.5 91.9  7.45 3.49 3.58 3.53 44.9 44.2",
    (0.5, 4, 3): "32.87 5.41 3.53 5.17 0.0 0.0  30.43 3.75 3.55 3.58 0.0 0.0",
}
# By z's variance, its shift under treatment and its rate ratio.
TABLE_S21 = {
    (0.1, 0, 1): "-0.03 5.14 5.14 5.13 95.7 95.6  -0.06 5.19 5.19 5.18 95.2 95.5",
    (0.1, 0, 1.5): "-0.24 4.40 4.18 4.26 93.9 94.3  0.35 4.42 4.24 4.23 93.5 93.6",
    (0.1, 0, 3): "0.04 3.81 2.88 3.72 86.7 94.8  6.64 3.06 2.96 2.97 38.3 38.1",
    (0.1, 0.5, 1.5): "20.44 4.14 3.95 4.03 0.1 0.2  20.62 4.07 3.97 3.96 0.1 0.1",
    (0.1, 0.5, 3): "54.96 3.43 2.51 3.44 0.0 0.0  47.75 2.60 2.58 2.59 0.0 0.0",
    (0.1, 2, 1.5): "80.96 3.47 3.45 3.55 0.0 0.0  79.48 3.62 3.65 3.64 0.0 0.0",
    (0.1, 2, 3): "219.77 3.11 2.02 3.11 0.0 0.0  171.66 6.33 4.32 5.98 0.0 0.0",
    (0.5, 0, 1.5): "-0.09 4.55 4.11 4.53 92.2 95.0  2.65 4.20 4.17 4.17 89.2 88.9",
    (0.5, 0, 3): "0.21 6.51 2.55 6.47 56.0 94.6  17.53 2.75 2.68 2.67 0.0 0.0",
    (0.5, 0.5, 1.5): "20.09 4.36 3.89 4.34 0.1 0.2  20.99 3.93 3.91 3.90 0.0 0.0",
    (0.5, 0.5, 3): "55.31 6.32 2.22 6.39 0.0 0.0  37.86 2.37 2.35 2.33 0.0 0.0",
    (0.5, 2, 1.5): "80.92 3.95 3.40 3.91 0.0 0.0  74.06 3.64 3.58 3.60 0.0 0.0",
    (0.5, 2, 3): "219.78 6.29 1.79 6.23 0.0 0.0  85.02 4.08 2.60 3.93 0.0 0.0",
}
TABLE_S22 = {
    (0.1, 0.5, 1.5): "19.84 4.33 3.89 4.27 0.4 0.4  20.64 3.95 3.91 3.90 0.1 0.1",
    (0.1, 2, 3): "213.14 3.62 2.32 3.56 0.0 0.0  168.14 4.68 3.57 4.57 0.0 0.0",
    (0.5, 0, 1.5): "-1.99 4.76 4.04 4.80 88.6 93.4  2.83 4.08 4.11 4.11 88.6 88.7",
    (0.5, 0, 3): "1.77 5.59 2.49 5.70 59.0 95.2  16.56 3.02 2.52 3.03 0.0 0.0",
    (0.5, 2, 3): "172.66 4.61 2.02 4.63 0.0 0.0  97.80 3.50 2.49 3.47 0.0 0.0",
}
# By z's standard deviation and its log rate ratio.
TABLE_4 = {
    (20, 0): "-3.29 12.14 11.00 12.22 92.2 94.7  -0.68 10.94 11.06 11.03 96.1 96.1",
    (20, -0.1): "6.34 15.41 4.41 15.46 37.0 93.2  18.47 6.96 4.46 6.93 9.0 25.0",
    (26, -0.01): "-3.46 12.54 10.73 12.32 89.8 94.0  -0.03 10.96 10.80 10.77 94.7 94.6",
    (26, 0.2): "16.21 12.30 3.01 12.36 17.6 74.1  21.79 4.83 3.07 4.57 0.0 0.7",
    (30, -0.5): "21.40 11.25 2.65 11.48 7.1 53.9  22.42 4.29 2.78 4.01 0.0 0.0",
}


def figures(run: Runner) -> Iterator[Figure]:
    for table, rows, design in (("1", TABLE_1, binary), ("S2.1", TABLE_S21, normal)):
        for key, row in rows.items():
            name, settings = design(*key)
            cell = simulate(run, table, name, rx.simulate.poisson_trial, settings, NO_CAP)
            yield from simulated(cell, row)
            yield from calculated(cell, row, settings)
    # The paper does not give the strata of its Markov tables. These have one for each of the
    # K + 2 intensities, which for Table 4 are the four strata of the analysis that it mimics.
    for table, rows, design, cap in (
        ("2", TABLE_2, binary, 6),
        ("S2.2", TABLE_S22, normal, 6),
        ("4", TABLE_4, cystic_fibrosis, 3),
    ):
        for key, row in rows.items():
            name, settings = design(*key)
            yield from simulated(
                simulate(run, table, name, rx.simulate.markov_trial, settings, cap), row
            )
    yield from approach_to_the_limit(run)


def binary(prevalence: float, odds_ratio: float, ratio: float) -> tuple[str, dict[str, Any]]:
    settings = {"prevalence": prevalence, "odds_ratio": odds_ratio}
    return f"P(Z=1)={prevalence}, φ={odds_ratio}, ζ=log {ratio}", settings | common(ratio)


def normal(variance: float, shift: float, ratio: float) -> tuple[str, dict[str, Any]]:
    settings = {"omitted": "normal", "omitted_variance": variance, "omitted_shift": shift}
    return f"var Z={variance}, θ₁={shift}, ζ=log {ratio}", settings | common(ratio)


def common(ratio: float) -> dict[str, Any]:
    return {"n": 1000, "treatment_effect": EFFECT, "omitted_effect": math.log(ratio)}


def cystic_fibrosis(sd: float, effect: float) -> tuple[str, dict[str, Any]]:
    """Section 5, with its 169 days as the unit of time. It mentions no dropout."""
    settings = {"n": 645, "treatment_effect": -0.228, "omitted_effect": effect, "dropout": 0}
    settings |= {"omitted": "normal", "omitted_mean": 0, "omitted_variance": sd**2}
    settings |= {"initial_rate": 0.0032 * 169, "event_effect": 0.343, "max_steps": 3}
    return f"sd Z={sd}, ζ={effect}", settings


def both_models(data: rx.EventData, cap: int) -> dict[str, tuple[float, float]]:
    terms = {}
    for model, strata in zip(MODELS, (None, cap), strict=True):
        fit = rx.proportional_rates(data, "trt", event_strata=strata, variance="model", n_threads=1)
        if not fit.converged:
            raise rx.DataError(f"The {model} model did not converge.")
        estimate = fit.params.iloc[0]
        terms[f"{model}, naive"] = estimate, fit.bse.iloc[0]
        terms[f"{model}, robust"] = estimate, np.linalg.norm(fit.influence)
    return terms


def simulate(
    run: Runner,
    table: str,
    name: str,
    trial: Callable[..., rx.EventData],
    settings: dict[str, Any],
    cap: int,
    replicates: int = REPLICATES,
) -> Cell:
    terms = [f"{model}, {kind}" for model in MODELS for kind in ("naive", "robust")]
    return run(
        table,
        name,
        partial(trial, **settings),
        partial(both_models, cap=cap),
        replicates=replicates,
        paper_replicates=PAPER_REPLICATES,
        truth=dict.fromkeys(terms, settings["treatment_effect"]),
    )


def by_model(row: str) -> Iterator[tuple[str, np.ndarray]]:
    return zip(MODELS, np.array(row.split(), dtype=float).reshape(2, 6) / 100, strict=True)


def simulated(cell: Cell, row: str) -> Iterator[Figure]:
    for model, (bias, sd, *rest) in by_model(row):
        yield from cell.compare(f"{model}, robust", model, digits=4, bias=bias, sd=sd)
        for kind, se, coverage in zip(("naive", "robust"), rest[:2], rest[2:], strict=True):
            yield from cell.compare(f"{model}, {kind}", digits=4, mean_se=se)
            yield from cell.compare(f"{model}, {kind}", coverage=coverage)


def calculated(cell: Cell, row: str, settings: dict[str, Any]) -> Iterator[Figure]:
    """The only error is the paper's. It gives no spread of its SEs, so that comes from our runs."""
    spread = cell.study.draws["se"].groupby("term").std()
    for model, (bias, sd, naive, robust, *_) in by_model(row):
        limit = rx.omitted_covariate(model, **settings)
        for quantity, published, one_run in (
            ("bias", bias, sd),
            ("naive_se", naive, spread[f"{model}, naive"]),
            ("robust_se", robust, spread[f"{model}, robust"]),
        ):
            error = math.sqrt(one_run**2 / PAPER_REPLICATES + 1e-8 / 12)
            label = f"{model}, calculator: {quantity}"
            yield Figure(cell.table, cell.name, label, published, getattr(limit, quantity), error)


def approach_to_the_limit(run: Runner) -> Iterator[Figure]:
    """The conditional model's mean SE exceeds its limit at n = 1000. Follow it as n grows."""
    for table, (name, settings) in (("1", binary(0.25, 1, 3)), ("S2.1", normal(0.5, 0, 3))):
        for n, replicates in ((1000, 100), (4000, 40), (16_000, 20)):
            design = settings | {"n": n}
            trial, label = rx.simulate.poisson_trial, f"{name}, n={n}"
            cell = simulate(run, table, label, trial, design, NO_CAP, replicates)
            term, limit = "conditional, naive", rx.omitted_covariate("conditional", **design)
            mean, error = (
                frame.loc[term, "mean_se"] / limit.naive_se
                for frame in (cell.study.table, cell.study.monte_carlo_error)
            )
            yield cell.figure(f"{term}: mean_se / calculator", math.nan, mean, error)
