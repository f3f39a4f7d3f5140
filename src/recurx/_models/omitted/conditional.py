"""The partially conditional model: Zhong and Cook's equations 16, 23 and 24.

Arrays are (arms, strata, nodes), on the time scale m of `LegendreBasis`. Stratum k holds the
subjects with k events so far, and the last stratum those with more as well.
"""

import numpy as np
from scipy.special import expit, gammainc, gammaln

from recurx._core.types import Floats
from recurx._inference.equation import Evaluation
from recurx._inference.newton import solve
from recurx._models.omitted.grid import LegendreBasis, grid_of
from recurx._models.omitted.trial import Limit, Trial

MAX_STRATA = 10_000
_GRID_SIZES = (24, 36, 54, 80, 120, 180, 270, 400)
_TOLERANCE = 1e-5
_NEGLIGIBLE = 1e-6
_TINY = 1e-300


def conditional_limit(trial: Trial, event_strata: int | None) -> Limit:
    """Refine the grid until the limit and both standard errors stand still."""
    exposure, share = trial.exposure()
    shift = np.log(exposure[-1]) + np.array([[0], [trial.treatment_effect]])
    last = _last_stratum(trial, shift, event_strata)
    log_risk, log_share = trial.covariate().nodes(trial.omitted_effect, last)
    log_rate, log_share = log_risk + shift, log_share - np.log(2)
    start, previous = trial.treatment_effect, np.full(3, np.nan)
    for size in _GRID_SIZES:
        grid = grid_of(size)
        weights = grid.weights(exposure / exposure[-1], share)
        strata = _CountStrata(log_rate, log_share, last, last == event_strata, grid, weights)
        limit = strata.limit(start)
        figures = np.array([limit.value, np.log(limit.naive_sd), np.log(limit.robust_sd)])
        if np.abs(figures - previous).max() < _TOLERANCE:
            return limit
        start, previous = limit.value if np.isfinite(limit.value) else start, figures
    raise OverflowError("the rates are so far apart that the integrals do not settle")


def _last_stratum(trial: Trial, shift: Floats, event_strata: int | None) -> int:
    """The cap, or the count that one arm all but never reaches, if that is lower.

    Strata that hold one arm alone say nothing about treatment, so they can be left out.
    """
    log_risk, log_share = trial.covariate().nodes(trial.omitted_effect, 100)
    rate, events = np.exp(log_risk + shift), np.exp(log_risk + shift + log_share)
    most = MAX_STRATA if event_strata is None else min(event_strata, MAX_STRATA)
    last = min(4, most)
    while np.min(np.sum(events * gammainc(last, rate), 1) / events.sum(1)) > _NEGLIGIBLE:
        if last == event_strata:
            break
        if last == MAX_STRATA:
            raise OverflowError(
                f"subjects in both arms reach over {MAX_STRATA:,} events; "
                "cap the strata with event_strata"
            )
        last = min(last + last // 4, most)
    return last


class _CountStrata:
    """Who is in each stratum, for a mixture of Poisson rates in each arm.

    The last stratum counts only if the model is ``capped`` there.
    """

    def __init__(
        self,
        log_rate: Floats,
        log_share: Floats,
        last: int,
        capped: bool,
        grid: LegendreBasis,
        weights: Floats,
    ) -> None:
        self.grid, self.weights, self.last, self.capped = grid, weights, last, capped
        # A Poisson probability times its rate is (k + 1) / m times the next probability.
        log_count = _log_counts(log_rate, log_share, last + 2, grid.m)
        step = np.arange(1, last + 2)[:, None] / grid.m
        mean_rate = step * np.exp(np.diff(log_count, axis=1))
        #: The sums of rate ** j over the last stratum, for j = 0, 1, 2.
        powers = np.exp(log_share + np.arange(3)[:, None, None] * log_rate)
        reached = gammainc(last, np.exp(log_rate)[:, :, None] * grid.m)
        self.pooled = np.maximum(np.einsum("jxz,xzt->jxt", powers, reached), _TINY)
        self.log_at_risk = np.concatenate([log_count[:, :last], np.log(self.pooled[0, :, None])], 1)
        self.events = np.exp(log_count[:, :-1]) * mean_rate
        #: The sums of rate and rate ** 2 over the stratum before it.
        self.entering = self.events[:, last - 1], self.events[:, last] * step[last - 1]
        self.events[:, last] = self.pooled[1] * capped
        mean_rate[:, last] = self.pooled[1] / self.pooled[0]
        self.mean_rate = mean_rate

    def limit(self, start: float) -> Limit:
        scale = float(self.events.sum(axis=(0, 1)) @ self.weights)
        solution = solve(self._equation, np.array([start]), scale=min(scale, 1), tol=1e-9)
        if not solution.converged:
            return Limit(np.nan, np.nan, np.nan)
        beta = solution.params[0]
        return Limit(beta, solution.point.slope.item(), self._score_variance(beta))

    def _log_odds(self, beta: float) -> Floats:
        """The logit of Delta_k(beta, t), the treated arm's share of the fitted rate."""
        return beta + self.log_at_risk[1] - self.log_at_risk[0]

    def _equation(self, beta: Floats) -> Evaluation:
        log_odds, (control, treated) = self._log_odds(beta[0]), self.events
        delta, rest = expit(log_odds), expit(-log_odds)
        terms = (
            treated * rest - control * delta,  # equation 16
            (treated + control) * delta * rest,  # equation 23
            -treated * np.logaddexp(0, -log_odds) - control * np.logaddexp(0, log_odds),
        )
        score, slope, objective = (term.sum(axis=0) @ self.weights for term in terms)
        return Evaluation(np.array([score]), np.array([[slope]]), objective)

    def _score_variance(self, beta: float) -> float:
        """E w^2, for ``w = integral of (x - Delta) (dN - fitted rate dm)``.

        This is equation 24 with its terms j = k restored. They vanish if the model is right, and
        the paper leaves them out. The inner integral is the mean of w so far among those with k
        events. Given k, the event times are uniform in m whatever the rate, so that mean is free
        of z, and follows from the mean for k - 1.
        """
        grid, last, log_odds = self.grid, self.last, self._log_odds(beta)
        share = np.array([expit(-log_odds), expit(log_odds)])
        centred = np.array([-share[1], share[0]])
        # e^(beta x) s_k^(0)(t) / s_k^(0)(beta, t), from ratios that cannot be 0 / 0.
        baseline = share[0] * self.mean_rate[0] + share[1] * self.mean_rate[1] * np.exp(-beta)
        fitted = np.exp([0, beta])[:, None, None] * baseline

        drift, k = -centred * fitted, np.arange(1, last)[:, None]
        source = k * centred[:, : last - 1] + grid.m * drift[:, 1:last]
        so_far = grid.chain(grid.integral(drift[:, 0]), source)
        misfit = self.events - fitted * np.exp(self.log_at_risk)
        cross = np.sum(centred[:, :last] * misfit[:, :last] * so_far, axis=(0, 1))

        # Nobody leaves the last stratum, so its sums of w and of rate * w only accumulate.
        carried, own, rate = so_far[:, -1] + centred[:, -2], centred[:, -1], fitted[:, -1]
        total, by_rate = grid.integral(
            self.entering * carried + own * (self.pooled[1:] - rate * self.pooled[:2])
        )
        cross += self.capped * np.sum(own * (by_rate - rate * total), axis=0)
        return (np.sum(centred**2 * self.events, axis=(0, 1)) + 2 * cross) @ self.weights


def _log_counts(log_rate: Floats, log_share: Floats, n_counts: int, m: Floats) -> Floats:
    """log P(arm, N(m) = k): equation S3.11, averaged over z.

    Powers of the rate are a matrix product, in blocks of counts short enough not to underflow.
    """
    none = log_share[:, :, None] - np.exp(log_rate)[:, :, None] * m
    parts, k = [], 0
    while k < n_counts:
        middle = log_rate.mean(axis=1, keepdims=True)
        relative = log_rate - middle
        counts = np.arange(k, k + int(np.clip(300 / max(relative.max(), 1), 1, n_counts - k)))[
            :, None
        ]
        term = none + k * relative[:, :, None]
        peak = term.max(axis=1, keepdims=True)
        term -= peak
        mixed = np.exp((counts - k) * relative[:, None]) @ np.exp(np.maximum(term, -680))
        scale = counts * (middle[:, :, None] + np.log(m)) - gammaln(counts + 1)
        parts.append(np.log(mixed) + peak + scale)
        k += len(counts)
        # A rate too low to matter at this count matters less still at the next.
        kept = log_rate[0] >= log_rate[0, term.max(axis=(0, 2)) > -40].min(
            initial=log_rate[0].max()
        )
        log_rate, none = log_rate[:, kept], none[:, kept]
    return np.concatenate(parts, axis=1)
