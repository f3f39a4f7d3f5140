"""The covariance of the cumulative baseline hazards: Tong, Liu and Peña (2024), Theorem 6.7.

Under every form of baseline, a cumulative hazard is a factor times the sum of its process's first
few jumps. Its error is the integral of dM/S0 over those cells, plus its slope times the error of
the coefficients, through which the event types depend on each other.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.queries import check_size
from recurx._inference.fitted import Training
from recurx._models.joint.equation import PartEquation


def baseline_covariance(
    fit: Training[PartEquation], times: Floats, to_zero: Sequence[float]
) -> Floats:
    """By type and then time. ``to_zero`` takes each type from the centre to covariates zero."""
    part, n = fit.equation, len(to_zero) * len(times)
    cluster, n_clusters = part.exposure.cluster, len(part.exposure.clusters)
    influence = fit.influence if fit.model_cov is None else None
    check_size(n * max(n, 0 if influence is None else n_clusters), "The covariance")
    if not n or (fit.model_cov is None and influence is None):
        return np.full((n, n), np.nan)

    slopes, blocks, direct = np.zeros((len(to_zero), len(times), len(fit.params))), [], []
    for kind, rates in enumerate(part.rates(fit.params)):
        process, jump = part.processes[kind], rates.baseline_jump
        own, index, inverse = process.likelihood, process.index, ratio(1.0, rates.at_risk.total)
        log_slope = np.tile(-part.centre[index], (len(times), 1))
        if part.scales.form == "nonparametric":
            n_cells, factor = part.scales.grids[kind].after(times), np.ones(len(times))
        else:
            n_cells, factor = np.ones(len(times), np.int64), np.maximum(times, 0.0)
        if part.scales.form == "weibull":
            shape = 1 + fit.params[index[-1]]
            factor = factor**shape / shape
            log_slope[:, -1] += np.log(np.where(times > 0, times, 1.0)) - 1 / shape
        factor = factor * to_zero[kind]
        steps = np.column_stack([jump, jump * inverse, process.used(own.drift(rates))])
        sums = np.vstack([np.zeros(steps.shape[1]), steps.cumsum(axis=0)])[n_cells]
        slopes[kind][:, index] = factor[:, None] * (sums[:, :1] * log_slope - sums[:, 2:])
        if influence is None:
            blocks.append(np.minimum.outer(sums[:, 1], sums[:, 1]) * np.outer(factor, factor))
            continue
        for end, size in zip(n_cells, factor, strict=True):
            weight = size * inverse * (np.arange(len(jump)) < end)
            seen = own.sets.events_by_spell(weight[own.sets.event_cell] * own.event_weight)
            expected = own.sets.integrals(weight * jump, by_tree=rates.at_risk.by_tree)
            direct.append(group_sums(cluster, n_clusters, seen - rates.risk * expected))

    slope = slopes.reshape(n, len(fit.params))
    if influence is None:
        assert fit.model_cov is not None
        return block_diag(*blocks) + slope @ fit.model_cov @ slope.T
    terms = np.array(direct) + slope @ influence.whole.T
    return terms @ terms.T
