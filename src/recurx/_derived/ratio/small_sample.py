"""The bootstrap of both stages, and studentised intervals from it."""

from concurrent.futures import Executor
from functools import partial

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._errors import DataError
from recurx._inference.newton import MAX_ITER, TOLERANCE
from recurx._inference.resampling import Seed, bootstrap
from recurx._derived.ratio.equation import Equation


def replicates(
    equation: Equation,
    theta: Floats,
    studentised: bool,
    n_boot: int,
    *,
    seed: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[Floats, Floats]:
    """The estimates from resampled clusters and, if ``studentised``, their standard errors."""
    refit, n_clusters = partial(_refit, equation, theta, studentised), equation.n_clusters
    draws = bootstrap(refit, n_clusters, n_boot, seed=seed, executor=executor, progress=progress)
    return draws[:, : len(theta)], draws[:, len(theta) :]


def _refit(equation: Equation, start: Floats, studentised: bool, copies: Floats) -> Floats | None:
    try:
        pairs = equation.integrals.pairs.refit(copies)
    except DataError:
        return None
    if pairs is None:
        return None
    drawn = equation.refit(pairs)
    if not drawn.measures[0].any() or drawn(start) is None:
        return None
    solution = drawn.solve(start, MAX_ITER, TOLERANCE, cold=False)
    if not solution.converged:
        return None
    theta = solution.params
    if not studentised:
        return theta
    # A cluster's influence is that of all its copies together.
    se = np.sqrt(ratio(1.0, copies) @ np.square(drawn.influence(theta)))
    return np.append(theta, se) if (se > 0).all() else None


def studentised_limits(
    theta: Floats, se: Floats, draws: Floats, draw_se: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """The bootstrap-t interval."""
    pivots = (draws - theta) / draw_se
    high, low = np.quantile(pivots, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
    return theta - high * se, theta - low * se
