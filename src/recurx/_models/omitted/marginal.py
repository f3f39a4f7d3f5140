"""The marginal model: Zhong and Cook's equations 14, 15 and 20 to 22."""

import numpy as np
from scipy.special import exprel

from recurx._core.types import Floats
from recurx._models.omitted.trial import Limit, Trial

# The cells of the time-varying integrals, crowded towards 0. Every 0.01 is a border, so a setting
# that jumps at such a time loses no accuracy.
_BORDERS = np.concatenate(
    [[0], np.geomspace(1e-7, 0.02, 48, endpoint=False), np.arange(8, 401) / 400]
)


def marginal_limit(trial: Trial) -> Limit:
    events, excess = _varying_moments(trial) if trial.varies else _fixed_moments(trial)
    value = np.log(events[1] / events[0])  # equations 14 and 15
    distance = events[::-1] / events.sum()  # |x - Delta| in each arm
    slope = distance.prod() * events.mean()  # equation 20
    return Limit(value, slope, np.mean(distance**2 * (events + excess)))  # equation 22


def _fixed_moments(trial: Trial) -> tuple[Floats, Floats]:
    """By arm: the expected count, and what ``N - fitted mean`` adds to Poisson variance.

    At the limit the fitted rate is the arm's mean rate, so equation 22's bracket is a variance.
    """
    z, ratio = trial.covariate(), np.exp([0, trial.treatment_effect])
    exposure, share = trial.exposure()
    events = ratio * z.mean_risk(trial.omitted_effect) * (share @ exposure)
    q = share @ exposure**2
    return events, q * ratio**2 * z.risk_covariance(trial.omitted_effect).ravel()


def _varying_moments(trial: Trial) -> tuple[Floats, Floats]:
    """The same for z(t), where equation 22's Q times a constant becomes a double integral.

    Its integrand is ``G(max(s, t)) E[misfit(s) misfit(t)]``, for the true less the fitted rate.
    """
    middle = (_BORDERS[1:] + _BORDERS[:-1]) / 2
    jump = np.diff(trial.baseline_mean(_BORDERS[1:]), prepend=0)
    z, ratio = trial.covariate(middle), np.exp([0, trial.treatment_effect])
    observed = trial.observed(middle)
    mean = ratio[:, None] * z.mean_risk(trial.omitted_effect) * jump
    events = mean @ observed
    misfit = mean - np.outer(events / events.sum(), mean.sum(axis=0))
    both_observed = np.minimum.outer(observed, observed)
    weight = both_observed * _not_redrawn(trial.redraw_rate) * np.outer(jump, jump)
    spread = ratio**2 * np.tensordot(z.risk_covariance(trial.omitted_effect), weight)
    return events, spread + np.sum(misfit @ both_observed * misfit, axis=1)


def _not_redrawn(rate: float) -> Floats:
    """The mean of exp(-rate |s - t|) over each pair of cells, however short its reach."""
    width = rate * np.diff(_BORDERS)
    gap = _BORDERS[:-1, None] - _BORDERS[1:]
    edge = exprel(-width)
    kept = np.exp(-rate * np.maximum(gap, gap.T).clip(0)) * np.outer(edge, edge)
    own = np.where(width < 1e-5, 1 - width / 3, 2 * (1 - edge) / np.maximum(width, 1e-5))
    np.fill_diagonal(kept, own)
    return kept
