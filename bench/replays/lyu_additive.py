"""Lyu (2018), chapters 3 and 4: rates models whose covariates are seen at visits.

Each data set is fitted by every method of its row. Bias is relative, as in the paper, unless the
truth is zero. The paper's standard errors come from a bootstrap, and ours are analytic.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import recurx as rx
from replays import Cell, Figure, Runner

TITLE = "Lyu (2018), chapters 3 and 4"
PAPER_REPLICATES = 1000

#: Per method and term: the bias and SD, and for the smoothed fit the mean SE and coverage.
Published = Mapping[str, Sequence[float]]

# Table, design, the generator's options, the truth, replicates, and the published figures.
ADDITIVE: list[tuple[str, str, dict[str, Any], dict[str, float], int, Published]] = [
    (
        "3.1",
        "n = 300, trend, 60% missed",
        {"covariates": "continuous", "missed": 0.6},
        {"z": 0.2},
        1000,
        {
            "carry_forward.z": (-1.277, 0.053),
            "linear.z": (-0.134, 0.045),
            "smooth.z": (0.036, 0.058, 0.058, 0.950),
        },
    ),
    (
        "3.2",
        "n = 300, no trend, 60% missed",
        {"covariates": "binary", "trend": False, "missed": 0.6},
        {"z": 0.5},
        1000,
        {
            "carry_forward.z": (-0.299, 0.031),
            "linear.z": (-0.094, 0.037),
            "stationary.z": (0.004, 0.050),
            "smooth.z": (0.008, 0.053, 0.053, 0.945),
        },
    ),
    (
        "3.3a",
        "n = 300, 40% missed",
        {"covariates": "binary_and_fixed", "missed": 0.4},
        {"z": 0.5, "w": 0.2},
        1000,
        {"smooth.z": (-0.000, 0.061, 0.063, 0.944), "smooth.w": (-0.017, 0.068, 0.067, 0.952)},
    ),
    (
        "3.3b",
        "n = 300, no trends",
        {"covariates": "two_schedules", "trend": False},
        {"z1": 0.2, "z2": 0.5},
        1000,
        {"smooth.z1": (0.013, 0.058, 0.056, 0.944), "smooth.z2": (-0.000, 0.052, 0.052, 0.962)},
    ),
]
MIXED: list[tuple[str, str, dict[str, Any], dict[str, float], int, Published]] = [
    (
        "4.1",
        "n = 100, gamma frailty 0.2",
        {},
        {"z": 0.2, "x": 0.5},
        1000,
        {
            "carry_forward.x": (-0.136, 0.126),
            "carry_forward.z": (-0.575, 0.109),
            "smooth.x": (0.012, 0.144, 0.148, 0.933),
            "smooth.z": (0.034, 0.105, 0.103, 0.937),
        },
    ),
    (
        "4.1",
        "n = 100, gamma frailty 0.2, interpolated",
        {},
        {"z": 0.2, "x": 0.5},
        200,
        {"linear.x": (0.145, 0.158), "linear.z": (0.009, 0.104)},
    ),
    (
        "4.2",
        "n = 100, lognormal frailty 0.4, gamma = 0",
        {"frailty": "lognormal", "frailty_variance": 0.4, "additive_effect": 0.0},
        {"z": 0.0, "x": 0.5},
        400,
        {
            "carry_forward.x": (-0.155, 0.129),
            "carry_forward.z": (-0.111, 0.127),
            "smooth.x": (-0.009, 0.146, 0.150, 0.951),
            "smooth.z": (0.007, 0.121, 0.119, 0.947),
        },
    ),
]


def by_each_method(model: Any, methods: Sequence[str], data: rx.EventData) -> dict[str, Any]:
    return {
        how: model(data, between_visits=how, variance="robust" if how == "smooth" else None)
        for how in methods
    }


def compare(cell: Cell, published: Published) -> Iterator[Figure]:
    table, errors = cell.study.table, cell.study.monte_carlo_error
    for term, (bias, *rest) in published.items():
        size, failures = abs(table.loc[term, "truth"]) or 1.0, int(table.loc[term, "failures"])
        ours, error = table.loc[term, "bias"] / size, errors.loc[term, "bias"] / size
        yield cell.figure(f"{term}: bias", bias, ours, error, failures=failures)
        yield from cell.compare(
            term, **dict(zip(("sd", "mean_se", "coverage"), rest, strict=False))
        )


def figures(run: Runner) -> Iterator[Figure]:
    for table, name, design, truth, replicates, published in ADDITIVE + MIXED:
        if table.startswith("3"):
            generator = partial(rx.simulate.additive_visits, 300, **design)
            model = partial(rx.additive_rates, formula=" + ".join(truth), cross_moments="published")
        else:
            generator = partial(rx.simulate.additive_multiplicative_visits, 100, **design)
            model = partial(rx.additive_multiplicative_rates, additive="z", multiplicative="x")
        methods = list(dict.fromkeys(term.partition(".")[0] for term in published))
        cell = run(
            table,
            name,
            generator,
            partial(by_each_method, partial(model, n_threads=1), methods),
            replicates=replicates,
            paper_replicates=PAPER_REPLICATES,
            truth={term: truth[term.partition(".")[2]] for term in published},
        )
        yield from compare(cell, published)
