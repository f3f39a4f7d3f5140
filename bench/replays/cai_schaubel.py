"""Cai and Schaubel (2004): Table 1, with the efficiency against the gamma-frailty likelihood."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq

import recurx as rx
from replays import Cell, Figure, Runner

TITLE = "Cai and Schaubel (2004)"
REPLICATES, PAPER_REPLICATES = 500, 2500

# By rate ratio, subjects and frailty variance: the mean, SD, mean SE, coverage and efficiency.
TABLE_1 = {
    (1, 30, 0): (0.005, 0.292, 0.258, 0.919, 0.98),
    (1, 30, 0.5): (-0.006, 0.423, 0.372, 0.910, 0.88),
    (1, 30, 1): (0.003, 0.525, 0.448, 0.902, 0.86),
    (1, 30, 2): (0.005, 0.712, 0.557, 0.877, 0.85),
    (1, 50, 0): (0.000, 0.219, 0.202, 0.928, 0.97),
    (1, 50, 0.5): (0.002, 0.323, 0.294, 0.924, 0.92),
    (1, 50, 1): (-0.005, 0.391, 0.359, 0.928, 0.89),
    (1, 50, 2): (0.009, 0.538, 0.455, 0.896, 0.81),
    (1, 100, 0): (0.002, 0.144, 0.145, 0.954, 1.00),
    (1, 100, 0.5): (-0.004, 0.219, 0.213, 0.943, 0.94),
    (1, 100, 1): (-0.007, 0.279, 0.264, 0.931, 0.89),
    (1, 100, 2): (0.004, 0.368, 0.337, 0.923, 0.86),
    (1, 200, 0): (-0.003, 0.103, 0.103, 0.948, 1.00),
    (1, 200, 0.5): (0.008, 0.155, 0.153, 0.941, 0.97),
    (1, 200, 1): (0.004, 0.197, 0.190, 0.942, 0.91),
    (1, 200, 2): (0.006, 0.254, 0.246, 0.941, 0.84),
    (2, 30, 0): (0.704, 0.243, 0.224, 0.921, 0.98),
    (2, 30, 0.5): (0.700, 0.399, 0.346, 0.907, 0.83),
    (2, 30, 1): (0.699, 0.505, 0.427, 0.891, 0.86),
    (2, 30, 2): (0.692, 0.677, 0.537, 0.872, 0.86),
    (2, 50, 0): (0.692, 0.182, 0.176, 0.934, 0.99),
    (2, 50, 0.5): (0.697, 0.309, 0.277, 0.914, 0.90),
    (2, 50, 1): (0.700, 0.379, 0.347, 0.918, 0.86),
    (2, 50, 2): (0.693, 0.515, 0.441, 0.897, 0.86),
    (2, 100, 0): (0.698, 0.127, 0.125, 0.943, 1.00),
    (2, 100, 0.5): (0.684, 0.210, 0.201, 0.933, 0.95),
    (2, 100, 1): (0.692, 0.274, 0.253, 0.924, 0.89),
    (2, 100, 2): (0.699, 0.349, 0.330, 0.930, 0.83),
    (2, 200, 0): (0.693, 0.090, 0.089, 0.951, 1.00),
    (2, 200, 0.5): (0.696, 0.146, 0.144, 0.944, 0.91),
    (2, 200, 1): (0.695, 0.186, 0.183, 0.944, 0.88),
    (2, 200, 2): (0.698, 0.250, 0.240, 0.939, 0.85),
}


def figures(run: Runner) -> Iterator[Figure]:
    for (ratio, n, variance), (mean, sd, se, coverage, published) in TABLE_1.items():
        effect = math.log(ratio)
        settings = {"treatment_effect": effect, "frailty_variance": variance}
        cell = run(
            "1",
            f"β=log {ratio}, n={n}, var Q={variance}",
            partial(rx.simulate.multitype_poisson, n, **settings),
            both_estimators,
            replicates=REPLICATES,
            paper_replicates=PAPER_REPLICATES,
            truth={"rates.trt": effect},
        )
        yield from cell.compare("rates.trt", "β", mean=mean, sd=sd, mean_se=se, coverage=coverage)
        yield efficiency(cell, effect, published)


def both_estimators(data: rx.EventData) -> dict[str, object]:
    fit = rx.proportional_rates(data, "trt", n_threads=1)
    if not fit.converged:
        raise rx.DataError("One arm has no events.")
    rows = data.to_frame()
    subject, follow_up = rows["id"].to_numpy(), np.zeros(data.n_subjects)
    np.maximum.at(follow_up, subject, rows["stop"].to_numpy())
    count = np.bincount(subject, rows["event"].to_numpy()).astype(np.int64)
    treated = np.bincount(subject, rows["trt"].to_numpy()) > 0
    return {"rates": fit, "mle": negative_binomial(count, follow_up, treated.astype(np.int64))}


def negative_binomial(count: np.ndarray, follow_up: np.ndarray, arm: np.ndarray) -> float:
    """The maximum likelihood estimate of beta in section 4.

    The types' shares factor out, which leaves a negative binomial total with one rate per arm. The
    frailty variance is profiled, and is 0 where the counts show no excess spread.
    """
    rate = np.bincount(arm, count) / np.bincount(arm, follow_up)
    earlier = np.arange(count.max())
    with_more = len(count) - np.cumsum(np.bincount(count))[:-1]

    def variance_score(variance: float) -> float:
        for _ in range(200):  # Newton's method in the log rates, from their last values
            mean = rate[arm] * follow_up
            damping = 1 + variance * mean
            slope = np.bincount(arm, mean * (1 + variance * count) / damping**2)
            step = np.bincount(arm, (count - mean) / damping) / slope
            if np.abs(step).max() < 1e-9:
                break
            rate[:] *= np.exp(step.clip(-1, 1))
        else:
            raise rx.DataError("The likelihood's rates did not converge.")
        own = np.log1p(variance * mean) / variance**2 - mean * (count + 1 / variance) / damping
        return with_more @ (earlier / (1 + variance * earlier)) + own.sum()

    low, high = 1e-6, 1.0
    if variance_score(low) > 0:
        while variance_score(high) > 0:
            low, high = high, 3 * high
        brentq(variance_score, low, high, xtol=1e-5)  # leaves the rates at the root
    return math.log(rate[1] / rate[0])


def efficiency(cell: Cell, effect: float, published: float) -> Figure:
    """The ratio of mean squared errors, with the delta method's error for paired replicates."""
    squares = (cell.study.draws["estimate"].unstack() - effect) ** 2
    ours, likelihood = squares["rates.trt"], squares["mle"]
    ratio = likelihood.mean() / ours.mean()
    error = (likelihood - ratio * ours).sem() / ours.mean()
    return cell.figure("efficiency", published, ratio, error, 2, len(cell.study.failures))
