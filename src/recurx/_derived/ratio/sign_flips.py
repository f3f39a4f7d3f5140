"""The test of independence by the products of the margins' residuals.

V(s, t) is the sum over subjects of M_a(s) M_b(t). Under independence each residual has mean zero
given the other, so fitting the margins moves V only to second order. The draws can then flip the
signs of the clusters' products, with no term for the first stage.
"""

from typing import Any

import numpy as np
import pandas as pd

from recurx._core.sums import group_sums
from recurx._data.queries import check_size
from recurx._derived.ratio.forms import UNIT_FORM
from recurx._derived.ratio.pairs import Pairs
from recurx._derived.ratio.strips import strip_residuals
from recurx._derived.ratio.supremum import SupremumTest, grid_edges
from recurx._errors import DataError, check_count
from recurx._inference.resampling import Seed

#: Beyond this many, clusters share signs. Sums of independent clusters are independent too.
_MAX_GROUPS = 2000


def sign_flip_test(pairs: Pairs, grid: Any, n_draws: int, seed: Seed) -> SupremumTest:
    check_count("n_draws", n_draws, 1)
    if pairs.own_past:
        raise ValueError(
            'method="sign_flip" needs two fits. For a process and its own past, use "multiplier".'
        )
    (s, t), edges = grid_edges(pairs, grid)
    n_groups, size = min(len(pairs.clusters), _MAX_GROUPS), len(s) * len(t)
    check_size(max(size * n_groups, (size + n_groups) * n_draws), "The test, by grid and draw,")
    (first, at_s), (second, at_t) = (strip_residuals(pairs, j, edges[j]) for j in (0, 1))
    group, terms = pairs.cluster % n_groups, np.empty((n_groups, len(s), len(t)))
    for g, strip in enumerate(first.T):
        weight = pairs.weight * strip.take(at_s)
        terms[:, g] = group_sums(group, n_groups, second, weight=weight, source=at_t)
    terms = terms.cumsum(axis=1).cumsum(axis=2).reshape(n_groups, size) / np.sqrt(pairs.n_subjects)
    if not terms.any():
        raise DataError("The residuals do not vary on this grid: it holds no expected event pairs.")
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (n_draws, n_groups))
    process, draws = terms.sum(axis=0), np.abs(signs @ terms).max(axis=1)
    statistic = float(np.abs(process).max())
    # With few clusters some draws are the data themselves, and must tie with them.
    draws[np.abs(draws - statistic) <= 1e-12 * statistic] = statistic
    keys = pd.MultiIndex.from_product([s, t, UNIT_FORM.names], names=["s", "t", "term"])
    table = keys.to_frame(index=False).assign(estimate=process, se=np.linalg.norm(terms, axis=0))
    return SupremumTest("Test of independence by sign flips", statistic, draws, table)
