"""Lyu (2018), Tables 2.1 to 2.3: rank estimators of the gap-time AFT model."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import recurx as rx
from replays import Figure, Runner

TITLE = "Lyu (2018), chapter 2: gap-time AFT"
TABLES = {"2.1": "normal", "2.2": "logistic", "2.3": "ar1"}
TERMS, EFFECT = ("z1", "z2"), 0.5

#: By table, n, share without events and correlation: the mean number of gaps; then for each
#: coefficient the smoothed estimator's relative bias, SD, mean asymptotic SE and coverage, and the
#: relative bias and SD of the first-gap and of the clustered estimator.
SMOOTHED = {
    ("2.1", 100, 0.25, 0.2): (
        3.41,
        (0.005, 0.184, 0.182, 0.945, 0.003, 0.217, 0.039, 0.176),
        (-0.022, 0.321, 0.315, 0.939, -0.004, 0.378, 0.017, 0.291),
    ),
    ("2.1", 200, 0.5, 0.4): (
        2.00,
        (0.003, 0.158, 0.160, 0.952, 0.002, 0.166, 0.120, 0.192),
        (0.011, 0.280, 0.277, 0.934, 0.010, 0.292, 0.109, 0.333),
    ),
    ("2.2", 100, 0.5, 0.2): (
        1.88,
        (0.024, 0.225, 0.219, 0.936, 0.027, 0.240, 0.089, 0.226),
        (0.056, 0.381, 0.376, 0.938, 0.051, 0.400, 0.108, 0.373),
    ),
    ("2.2", 200, 0.25, 0.4): (
        3.80,
        (0.008, 0.135, 0.131, 0.946, 0.000, 0.152, 0.069, 0.168),
        (0.018, 0.227, 0.228, 0.955, 0.014, 0.256, 0.065, 0.288),
    ),
    ("2.3", 100, 0.25, 0.4): (
        3.38,
        (-0.013, 0.182, 0.183, 0.942, 0.012, 0.216, -0.030, 0.163),
        (-0.009, 0.325, 0.317, 0.933, -0.002, 0.387, -0.034, 0.282),
    ),
    ("2.3", 200, 0.5, 0.2): (
        1.85,
        (-0.011, 0.155, 0.159, 0.959, -0.009, 0.167, -0.002, 0.140),
        (0.001, 0.273, 0.274, 0.946, 0.002, 0.293, 0.020, 0.244),
    ),
}
#: The relative bias and SD of the unsmoothed log-rank and Gehan estimators.
UNSMOOTHED = {
    ("2.1", 100, 0.25, 0.2): ((-0.005, 0.211, 0.004, 0.184), (-0.026, 0.378, -0.022, 0.321)),
    ("2.2", 100, 0.5, 0.2): ((0.016, 0.235, 0.022, 0.224), (0.039, 0.405, 0.055, 0.381)),
    ("2.3", 100, 0.25, 0.4): ((-0.029, 0.207, -0.014, 0.182), (-0.021, 0.373, -0.010, 0.325)),
}
CHANG = {"smoothing": None, "rank_weight": "logrank"}
#: Options, and the mean SE of each coefficient in the first row of Table 2.1.
RESAMPLED = {
    "smoothed, resampled score": ({"variance": "resampled_score"}, (0.182, 0.315)),
    "smoothed, bootstrap": ({"variance": "bootstrap"}, (0.186, 0.323)),
    "Gehan, bootstrap": ({"smoothing": None, "variance": "bootstrap"}, (0.186, 0.323)),
    "log-rank, bootstrap": (CHANG | {"variance": "bootstrap"}, (0.210, 0.361)),
    "log-rank, perturbation": (CHANG | {"variance": "perturbation"}, (0.212, 0.363)),
}


def fit(data: rx.EventData, **options: object) -> rx.Result:
    return rx.gap_time_aft(data, "z1 + z2", **{"smoothing": "identity", "n_threads": 1, **options})


def smoothed(data: rx.EventData) -> dict[str, object]:
    naive = {gaps: fit(data, gaps=gaps, variance=None) for gaps in ("first", "clustered")}
    return {"smoothed": fit(data), **naive, "gaps": 1 + data.n_events / data.n_subjects}


def unsmoothed(data: rx.EventData) -> dict[str, object]:
    options = {"log-rank": CHANG, "Gehan": {"smoothing": None}}
    return {name: fit(data, variance=None, **each) for name, each in options.items()}


def resampled(options: dict[str, object], data: rx.EventData) -> rx.Result:
    """The paper draws 200 times. With 20 the mean SE is 1.3% lower, far less than its error."""
    return fit(data, n_boot=20, n_draws=20, seed=np.random.SeedSequence(data.n_events), **options)


def figures(run: Runner) -> Iterator[Figure]:
    def simulate(design, estimator, replicates, names=()):
        table, n, event_free, correlation = design
        return run(
            table,
            f"n = {n}, cp = {event_free}, rho = {correlation}",
            partial(
                rx.simulate.gap_times,
                n,
                errors=TABLES[table],
                event_free=event_free,
                correlation=correlation,
            ),
            estimator,
            replicates=replicates,
            paper_replicates=1000,
            truth={f"{name}.{term}": EFFECT for name in names for term in TERMS},
        )

    def bias_and_sd(cell, term, bias, sd):
        ours, error = cell.study.table.bias[term], cell.study.monte_carlo_error.bias[term]
        yield cell.figure(f"{term}: relative bias", bias, ours / EFFECT, error / EFFECT)
        yield from cell.compare(term, sd=sd)

    for design, (mean_gaps, *by_term) in SMOOTHED.items():
        cell = simulate(design, smoothed, 400, ("smoothed", "first", "clustered"))
        yield from cell.compare("gaps", digits=2, mean=mean_gaps)
        for term, row in zip(TERMS, by_term, strict=True):
            yield from bias_and_sd(cell, f"smoothed.{term}", *row[:2])
            yield from cell.compare(f"smoothed.{term}", mean_se=row[2], coverage=row[3])
            yield from bias_and_sd(cell, f"first.{term}", *row[4:6])
            yield from bias_and_sd(cell, f"clustered.{term}", *row[6:])
    for design, by_term in UNSMOOTHED.items():
        cell = simulate(design, unsmoothed, 120, ("log-rank", "Gehan"))
        for term, row in zip(TERMS, by_term, strict=True):
            yield from bias_and_sd(cell, f"log-rank.{term}", *row[:2])
            yield from bias_and_sd(cell, f"Gehan.{term}", *row[2:])
    for name, (options, by_term) in RESAMPLED.items():
        cell = simulate(("2.1", 100, 0.25, 0.2), partial(resampled, options), 20)
        for term, mean_se in zip(TERMS, by_term, strict=True):
            yield from cell.compare(term, f"{name}, {term}", mean_se=mean_se)
