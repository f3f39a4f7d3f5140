"""The two variances of Lyu (2018, chapter 2) that other models lack."""

from dataclasses import replace
from functools import partial

import numpy as np

from recurx._core.types import Floats
from recurx._inference.fitted import Training
from recurx._inference.newton import MAX_ITER, invert
from recurx._inference.options import FitOptions
from recurx._inference.resampling import bootstrap, fitted_draws, replicate
from recurx._inference.variance import Variance
from recurx._models.gap_time.equation import GapTimeEquation


def resampled_score(fit: Training[GapTimeEquation], options: FitOptions) -> Variance:
    """The sandwich of section 2.3, as the covariance of one step on each bootstrap sample."""
    step, n = partial(_step, fit), options.n_boot
    draws = bootstrap(step, fit.equation.counts.clusters, n, **options.resampling)
    return Variance.of_draws(draws, n, "resampled score")


def perturbation(fit: Training[GapTimeEquation], options: FitOptions, n_draws: int) -> Variance:
    """Parzen's method: the roots of ``U = R``, for a normal R with the covariance of U."""
    assert fit.influence is not None
    factor = fit.derivative @ np.linalg.qr(fit.influence.whole).R.T
    root = partial(_perturbed_root, fit, factor)
    roots = replicate(root, n_draws, label="perturbation", **options.resampling)
    return Variance.of_draws(fitted_draws(roots, "perturbation"), n_draws, "perturbation")


def _step(fit: Training[GapTimeEquation], copies: Floats) -> Floats | None:
    point = fit.equation.reweighted(copies)(fit.params)
    return None if point is None else fit.params + invert(fit.derivative) @ point.score


def _perturbed_root(
    fit: Training[GapTimeEquation], factor: Floats, rng: np.random.Generator
) -> Floats | None:
    function = replace(fit.equation.function, target=factor @ rng.standard_normal(factor.shape[1]))
    max_iter, tol = fit.options.max_iter or MAX_ITER, fit.options.tol
    solution = fit.equation.root_near(function, fit.params, max_iter, tol)
    return None if solution is None else solution.params
