"""Supremum tests with Gaussian multipliers (Lin, Wei, Yang and Ying 2000).

Given the data, a sum of the clusters' residual processes times independent standard normals is
Gaussian, and its covariance is their cross-product. Drawing from that covariance gives the same
law at a cost that does not grow with the number of clusters. A very wide process is
drawn directly.
"""

import numpy as np

from recurx._core.types import Floats
from recurx._errors import check_count
from recurx._inference.resampling import Seed

N_DRAWS = 1000
#: Beyond this many points, the covariance and its root cost more than the multipliers themselves.
_WIDE = 1000
_DRAWS_AT_ONCE = 500


def multiplied_sums(terms: Floats, n_draws: int, seed: Seed) -> Floats:
    """(n_draws, points): sums of the rows of ``terms``, each times a standard normal."""
    if terms.shape[1] <= _WIDE:
        return multiplier_paths(terms.T @ terms, n_draws, seed)
    rng, paths = np.random.default_rng(seed), np.empty((n_draws, terms.shape[1]))
    for some in np.split(paths, range(_DRAWS_AT_ONCE, n_draws, _DRAWS_AT_ONCE)):
        np.matmul(rng.standard_normal((len(some), len(terms))), terms, out=some)
    return paths


def multiplier_paths(cov: Floats, n_draws: int, seed: Seed) -> Floats:
    """(n_draws, points): draws of a mean-zero process whose covariance may be singular."""
    check_count("n_draws", n_draws, 1)
    size = np.sqrt(cov.diagonal())
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    # The symmetric root is continuous in the covariance, so rounding cannot change a seed's draws.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.random.default_rng(seed).standard_normal((n_draws, len(cov))) @ (root * size)


def multiplier_pvalue(observed: Floats | float, simulated: Floats) -> Floats:
    """The share of draws (rows) at least as large, the observed statistic counting as one."""
    return (1 + np.sum(simulated >= observed, axis=0)) / (1 + len(simulated))
