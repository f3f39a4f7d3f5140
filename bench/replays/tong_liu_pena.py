"""Tong, Liu and Peña (2024), Tables 2 to 6, with the coverage of both kinds of interval."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import recurx as rx
from replays import Figure, Runner

TITLE = "Tong, Liu and Peña (2024): the joint dynamic model"

PAPER = rx.simulate.JointParameters()
TYPES = [1, 2, 3, 4]
COUNTS = [f"count[{q}]" for q in TYPES]
MARKER = ["w[T.2]", "w[T.3]", "w[T.4]"]
HEALTH = ["v[T.2]", "v[T.3]"]
COVARIATES = ["x1", "x2", "x3"]
AGES = [1.0, 4.0]

#: By table, a line for each term: the mean and SD at n = 50, and then at n = 100.
PUBLISHED = {
    "Table 2": [
        (-0.097, 0.681, 0.162, 0.408), (0.306, 0.424, 0.213, 0.317),
        (0.038, 0.538, 0.021, 0.323), (0.008, 0.255, -0.014, 0.180),
        (0.032, 0.366, -0.023, 0.210), (0.303, 0.282, 0.255, 0.168),
        (-0.049, 0.293, 0.011, 0.205), (0.048, 0.144, 0.064, 0.097),
        (0.015, 0.621, -0.064, 0.376), (0.182, 0.456, 0.234, 0.280),
        (-0.251, 0.624, -0.197, 0.382), (0.096, 0.229, 0.098, 0.163),
        (0.033, 0.217, 0.055, 0.149), (0.260, 0.155, 0.237, 0.111),
        (-0.096, 0.189, -0.119, 0.136), (0.023, 0.100, 0.022, 0.065),
        (-1.054, 0.221, -1.033, 0.160), (-0.034, 0.155, -0.017, 0.119),
        (1.015, 0.135, 0.999, 0.094), (1.006, 0.140, 0.999, 0.093),
        (0.480, 0.152, 0.510, 0.105), (0.503, 0.113, 0.485, 0.084),
        (-0.297, 0.050, -0.292, 0.041), (-0.083, 0.053, -0.099, 0.041),
    ],
    "Table 3": [
        (-0.476, 0.195, -0.498, 0.118), (-0.419, 0.132, -0.394, 0.082),
        (0.694, 0.139, 0.699, 0.088), (0.298, 0.077, 0.297, 0.057),
        (1.011, 0.112, 1.002, 0.085), (-1.012, 0.194, -1.014, 0.151),
        (0.211, 0.129, 0.191, 0.091), (-0.400, 0.068, -0.400, 0.041),
        (0.099, 0.055, 0.102, 0.035),
    ],
    "Table 4": [
        (0.500, 0.085, 0.503, 0.062), (0.253, 0.047, 0.255, 0.043),
        (0.051, 0.024, 0.049, 0.015), (0.248, 0.053, 0.255, 0.039),
        (0.248, 0.052, 0.249, 0.037), (0.100, 0.028, 0.100, 0.022),
        (0.402, 0.082, 0.401, 0.044), (0.105, 0.035, 0.101, 0.023),
        (0.506, 0.100, 0.508, 0.061), (0.208, 0.062, 0.199, 0.036),
        (0.100, 0.040, 0.097, 0.025), (0.611, 0.117, 0.599, 0.075),
    ],
    "Table 5": [
        (-0.207, 0.128, -0.200, 0.084), (0.498, 0.085, 0.511, 0.058),
        (-0.301, 0.102, -0.312, 0.072), (1.005, 0.066, 1.002, 0.037),
        (0.503, 0.121, 0.498, 0.072), (0.211, 0.117, 0.197, 0.077),
        (-0.985, 0.153, -1.008, 0.107), (-0.499, 0.099, -0.498, 0.063),
        (0.393, 0.049, 0.404, 0.033), (-0.108, 0.043, -0.104, 0.026),
    ],
    "Table 6": [
        (0.504, 0.080, 0.500, 0.044), (0.451, 0.068, 0.457, 0.041),
        (0.042, 0.013, 0.041, 0.010), (0.599, 0.088, 0.600, 0.056),
        (0.253, 0.042, 0.249, 0.028), (0.050, 0.017, 0.053, 0.012),
        (0.500, 0.079, 0.503, 0.050), (0.400, 0.067, 0.392, 0.041),
        (0.104, 0.026, 0.101, 0.019),
    ],
}  # fmt: skip


def coefficients(part: str, names: list[str], *sources: str) -> dict[str, float]:
    process = "events" if part == "recurrent" else part
    values = np.concatenate([np.ravel(getattr(PAPER, f"{process}_on_{s}")) for s in sources])
    return {f"{part}.{name}": value for name, value in zip(names, values, strict=True)}


def transitions(part: str) -> dict[str, float]:
    rates = np.ndenumerate(getattr(PAPER, f"{part}_generator"))
    return {f"{part} {a + 1} to {b + 1}": rate for (a, b), rate in rates if rate > 0}


TRUTH = {
    "Table 2": coefficients(
        "recurrent",
        [f"{count}[{q}]" for q in TYPES for count in COUNTS] + MARKER + HEALTH + COVARIATES,
        *("counts", "marker", "health", "covariates"),
    ),
    "Table 3": coefficients(
        "marker", COUNTS + HEALTH + COVARIATES, "counts", "health", "covariates"
    ),
    "Table 4": transitions("marker"),
    "Table 5": coefficients(
        "health", COUNTS + MARKER + COVARIATES, "counts", "marker", "covariates"
    ),
    "Table 6": transitions("health"),
    "Figure 5": {
        f"survivor {q} at {age:g}": math.exp(-((rate * age) ** shape))
        for q, shape, rate in zip(TYPES, PAPER.shape, PAPER.rate, strict=True)
        for age in AGES
    },
}


def estimates(kinds: tuple[str, ...], tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """By kind of variance, every coefficient, rate and baseline survivor with its interval."""
    data, found = rx.EventData.from_events(**tables, event_type="type", n_threads=1), {}
    options: dict[str, Any] = {"marker": "w", "health": "v", "absorbing": [4], "n_threads": 1}
    for kind in kinds:
        fit = rx.joint_dynamic(data, "x1 + x2 + x3", variance=kind, **options)
        curves = fit.marker.rates(), fit.health.rates(), fit.recurrent.survivor(AGES)
        names = [*TRUTH["Table 4"], *TRUTH["Table 6"], *TRUTH["Figure 5"]]
        values = np.hstack([[t[c] for c in ("estimate", "se", "lower", "upper")] for t in curves]).T
        found[kind], found[f"{kind} curves"] = fit, dict(zip(names, values, strict=True))
        options["init"] = fit.params
    return found


def figures(run: Runner) -> Iterator[Figure]:
    for n, replicates, kinds in ((100, 1000, ("model", "robust")), (50, 300, ("model",))):
        prefixes = {
            table: [k + " curves" * (table in ("Table 4", "Table 6", "Figure 5")) for k in kinds]
            for table in TRUTH
        }
        cell = run(
            "Tables 2 to 6",
            f"n = {n}",
            partial(rx.simulate.joint_cohort, n, n_threads=1),
            partial(estimates, kinds),
            replicates=replicates,
            paper_replicates=100,
            truth={
                f"{prefix}.{term}": value
                for table, terms in TRUTH.items()
                for prefix in prefixes[table]
                for term, value in terms.items()
            },
        )
        for table, terms in TRUTH.items():
            printed = PUBLISHED.get(table, [(math.nan,) * 4] * len(terms))
            own = replace(cell, table=table)
            for (term, truth), line in zip(terms.items(), printed, strict=True):
                mean, sd = line[2:] if n == 100 else line[:2]
                label = f"{term} ({truth:.3g})"
                yield from own.compare(f"{prefixes[table][0]}.{term}", label, mean=mean, sd=sd)
                for kind, prefix in zip(kinds, prefixes[table], strict=True):
                    yield from own.compare(f"{prefix}.{term}", f"{term}, {kind}", coverage=math.nan)
