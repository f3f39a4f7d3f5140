"""The likelihood of the shared gamma frailty model, with the baseline profiled out.

Given a frailty of mean 1 and variance theta, a subject's events are Poisson with that multiple of
exp(beta'Z(t)) dmu0(t). With N events against Lambda expected, it adds to the log likelihood

    sum over its events of {beta'Z + log dmu0}
        + sum over j < N of log(1 + j theta) - (N + 1/theta) log(1 + theta Lambda),

and its frailty has the posterior mean (1 + theta N) / (1 + theta Lambda).

The information about the baseline's jumps is H = diag(S0 / dmu0) - A' C A, where A takes the jumps
to each subject's Lambda and C is diagonal. A product with H is one sweep each way over the risk
sets, so conjugate gradients solve with H in linear time and memory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.matrices import (
    combine_rows,
    cross_products,
    exp_risk,
    multiply_rows,
    scale_rows,
    weighted_log_sum,
)
from recurx._core.risk_sets import ratio
from recurx._core.sparse import as_dense
from recurx._core.sums import add_by_group
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats
from recurx._data.sample import Sample
from recurx._inference.equation import Evaluation
from recurx._inference.newton import invert
from recurx._rates.gamma_frailty import theta_derivatives
from recurx._rates.partial_likelihood import PartialLikelihood

#: The relative error left in the baseline's equation. The profile feels only its square.
_BASELINE_TOLERANCE = 1e-7
_BASELINE_STEPS = 60
_GRADIENT_STEPS = 500
#: Relative errors of solves with H: for a Newton step, and for a standard error.
ROUGH, EXACT = 1e-3, 1e-7


class SubjectCounts:
    """The data of a fit. Weights are constant within subjects."""

    def __init__(self, sample: Sample, equation: PartialLikelihood) -> None:
        self.sample, self.equation, self.sets = sample, equation, equation.sets
        spells = sample.spells
        self.count = sample.by_subject(self.sets.events_by_spell(spells.event_size))
        self.weight = np.ones(len(spells.ids))
        if sample.weight is not None:
            self.weight[spells.subject] = sample.weight
        #: For j = 0, 1, ..., the weight of the subjects with more than j events.
        self.beyond = np.bincount(self.count.astype(np.int64), self.weight)[:0:-1].cumsum()[::-1]

    def on_spells(self, values: Floats) -> Floats:
        """Repeat each subject's row for its spells."""
        subject = self.sample.spells.subject
        return values if len(subject) == len(values) else values.take(subject, axis=0)


class Posterior:
    """The frailties given the events, at some coefficients, variance and baseline jumps."""

    def __init__(
        self, subjects: SubjectCounts, risk: Floats, theta: float, jump: Floats, careful: bool
    ) -> None:
        self.subjects, self.risk, self.theta = subjects, risk, theta
        self.jump, self.careful = jump, careful
        self.spell_expected = risk * subjects.sets.integrals(jump, careful=careful)
        self.expected = subjects.sample.by_subject(self.spell_expected)
        self.shrink = 1 / (1 + theta * self.expected)
        self.frailty = (1 + theta * subjects.count) * self.shrink
        lost = self.expected
        if theta > 0:
            lost = (subjects.count + 1 / theta) * np.log1p(theta * self.expected)
        #: The terms of the log likelihood that the baseline enters.
        self.height = weighted_log_sum(jump, subjects.equation.cell_events) - subjects.weight @ lost

    @cached_property
    def spell_frailty(self) -> Floats:
        """Per spell, the weight times the frailty."""
        return self.subjects.on_spells(self.subjects.weight * self.frailty)

    @cached_property
    def total(self) -> Floats:
        """Per cell, S0 with the frailties in it."""
        return self.subjects.sets.sums(self.risk * self.spell_frailty).total

    @cached_property
    def curvature(self) -> Floats:
        """Per subject, C: the weight times the frailty's posterior variance."""
        return self.subjects.weight * self.theta * self.frailty * self.shrink

    @cached_property
    def gradient(self) -> Floats:
        """Per cell, the derivative of the log likelihood in the jump; 0 where it has no events."""
        return ratio(self.subjects.equation.cell_events - self.jump * self.total, self.jump)

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """``H^-1 right`` for cells by columns, by conjugate gradients; NaN if they stall."""
        step, diagonal = ratio(self.jump, self.total), ratio(self.total, self.jump)
        goal = tolerance**2 * cross_products(right, step)[0].diagonal()
        solution, residual = np.zeros(right.shape) if start is None else start.copy(), right.copy()
        if start is not None:
            residual -= self._times(start, diagonal)[0]
        direction, previous = np.zeros(right.shape), np.ones(right.shape[1])
        for _ in range(_GRADIENT_STEPS):
            size = cross_products(residual, step)[0].diagonal()
            if not (size > goal).any():
                return solution
            multiply_rows(direction, np.diag(ratio(size, previous)))
            combine_rows(direction, None, step, residual)
            product, height = self._times(direction, diagonal)
            length, previous = ratio(size, height), size
            _add_columns(residual, -length, product)
            _add_columns(solution, length, direction)
        return np.full(right.shape, np.nan)

    def baseline_scores(self, change: Floats) -> Floats:
        """Per spell, the derivative of its log likelihood along each column of changes in jumps."""
        sets = self.subjects.sets
        scores = sets.integrals(change, careful=self.careful)
        scores *= -(self.risk * self.spell_frailty)[:, None]
        add_by_group(
            scores,
            sets.event_spell,
            change * ratio(1.0, self.jump)[:, None],
            weight=self.subjects.equation.event_weight,
            source=sets.event_cell,
            ordered=True,
        )
        return scores

    def _times(self, columns: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
        """``H @ columns``, and the diagonal of ``columns.T @ H @ columns``."""
        subjects = self.subjects
        moved = subjects.sets.integrals(columns, careful=self.careful)
        moved = subjects.sample.by_subject(scale_rows(moved, self.risk))
        out = scale_rows(columns, diagonal)
        height = cross_products(columns, diagonal)[0] - cross_products(moved, self.curvature)[0]
        sums = subjects.sets.sums(self._spell_curvature, subjects.on_spells(moved)).values
        combine_rows(out, None, np.full(len(out), -1.0), sums)
        return out, height.diagonal()

    @cached_property
    def _spell_curvature(self) -> Floats:
        return self.risk * self.subjects.on_spells(self.curvature)


def _add_columns(out: Floats, factors: Floats, values: Floats) -> None:
    """In place, ``out += factors * values``, on chunks that stay in cache."""
    tiled = np.tile(factors, (min(len(out), CHUNK // 16), 1))

    def chunk(begin: int, end: int) -> None:
        out[begin:end] += tiled[: end - begin] * values[begin:end]

    run_chunks(chunk, len(out), CHUNK // 16)


def fit_baseline(posterior: Posterior) -> Posterior | None:
    """Maximise over the log jumps, in which the likelihood is concave. None if that fails."""
    events = posterior.subjects.equation.cell_events
    scale = float(events.sum())
    for _ in range(_BASELINE_STEPS):
        error = np.sqrt(ratio((posterior.gradient * posterior.jump) ** 2, events).sum() / scale)
        # With many events a subject, the gradient barely sees the baseline's scale trade against
        # the frailties'. At the maximum their mean is 1.
        drift = abs(np.average(posterior.frailty, weights=posterior.subjects.weight) - 1)
        if max(error, drift) <= _BASELINE_TOLERANCE:
            return posterior
        accuracy = min(max(error, 0.3 * _BASELINE_TOLERANCE / max(error, drift)), 0.1)
        step = ratio(posterior.solve(posterior.gradient[:, None], accuracy)[:, 0], posterior.jump)
        floor = posterior.height - 1e-12 * (abs(posterior.height) + scale)
        for share in 0.5 ** np.arange(30):
            jump = posterior.jump * np.exp(share * step)
            trial = Posterior(
                posterior.subjects, posterior.risk, posterior.theta, jump, posterior.careful
            )
            if trial.height >= floor:
                break
        else:
            return None
        posterior = trial
    return None


@dataclass(frozen=True)
class Profiled:
    """The profile likelihood in the coefficients and then, where it is estimated, theta."""

    posterior: Posterior
    objective: float
    """The log likelihood, less the constant that makes it the partial likelihood at theta = 0."""
    score: Floats
    slope: Floats
    """The information."""
    response: Floats
    """(cells, parameters): minus the derivative of the fitted jumps."""
    has_theta: bool

    def on_log_scale(self) -> Evaluation:
        """The solver's view: in log theta, which away from a root may move by at most 1."""
        score, slope = self.score * self.units, self.slope * np.outer(self.units, self.units)
        if self.has_theta:
            shared = slope[-1, :-1] @ invert(slope[:-1, :-1]) @ slope[:-1, -1]
            slope[-1, -1] = max(slope[-1, -1], shared + abs(score[-1]))
        return Evaluation(score, slope, self.objective)

    def scores(self) -> Floats:
        """Per spell, the efficient scores. A subject's first spell holds its score for theta."""
        posterior, subjects = self.posterior, self.posterior.subjects
        x, scores = as_dense(subjects.equation.x), -posterior.baseline_scores(self.response)
        residual = (
            subjects.equation.spell_events - posterior.spell_frailty * posterior.spell_expected
        )
        scores[:, : x.shape[1]] += x * residual[:, None]
        if self.has_theta:
            first = np.flatnonzero(np.diff(subjects.sample.spells.subject, prepend=-1))
            scores[first, -1] += subjects.weight * _theta_derivatives(posterior)[0]
        return scores

    @property
    def units(self) -> Floats:
        """The derivative of the parameters in the solver's."""
        units = np.ones(len(self.score))
        units[len(units) - self.has_theta :] = self.posterior.theta
        return units


def profile(
    posterior: Posterior,
    beta: Floats,
    has_theta: bool,
    tolerance: float,
    start: Floats | None = None,
) -> Profiled:
    """The derivatives at a fitted baseline. ``start`` is a guess at their `Profiled.response`."""
    subjects, p = posterior.subjects, len(beta)
    equation, x = subjects.equation, as_dense(subjects.equation.x)
    expected = posterior.spell_frailty * posterior.spell_expected
    expected_slope = subjects.sample.by_subject(scale_rows(x, posterior.spell_expected))

    gradient, information = np.empty(p + has_theta), np.empty((p + has_theta,) * 2)
    second_moment, gradient[:p] = cross_products(x, expected, equation.spell_events - expected)
    frailty_slope = subjects.weight * (subjects.count - posterior.expected) * posterior.shrink**2
    shared, with_theta = cross_products(expected_slope, posterior.curvature, frailty_slope)
    information[:p, :p] = second_moment - shared
    # Per spell, the derivative of its weight times frailty times risk, over the risk.
    moves = np.empty((len(x), p + has_theta))
    of_terms = subjects.on_spells(scale_rows(expected_slope, -posterior.curvature))
    combine_rows(of_terms, None, posterior.spell_frailty, x)
    moves[:, :p] = of_terms
    del of_terms, expected_slope
    if has_theta:
        first, second = _theta_derivatives(posterior)
        gradient[p], information[p, p] = subjects.weight @ first, -subjects.weight @ second
        information[p, :p] = information[:p, p] = with_theta
        moves[:, p] = subjects.on_spells(frailty_slope)

    mixed = subjects.sets.sums(posterior.risk, moves).values
    del moves
    response = posterior.solve(mixed, tolerance, start)
    taken = mixed.T @ response
    information -= (taken + taken.T) / 2
    gradient -= posterior.gradient @ response

    events = equation.cell_events
    linear = equation.spell_events @ (
        x @ beta + (0 if equation.offset is None else equation.offset)
    )
    objective = posterior.height + linear + events.sum() - weighted_log_sum(events, events)
    objective += subjects.beyond @ np.log1p(posterior.theta * np.arange(len(subjects.beyond)))
    return Profiled(posterior, float(objective), gradient, information, response, has_theta)


class ProfileLikelihood:
    """A function of the coefficients and log theta. Each baseline starts from the best so far."""

    def __init__(self, subjects: SubjectCounts, theta: float | None) -> None:
        self._subjects, self._theta = subjects, theta
        self._best: tuple[Floats, Profiled] | None = None

    def __call__(self, params: Floats) -> Evaluation | None:
        return None if (point := self.at(params, ROUGH)) is None else point.on_log_scale()

    @property
    def best(self) -> Profiled:
        assert self._best is not None
        return self._best[1]

    def at(self, params: Floats, tolerance: float) -> Profiled | None:
        subjects, equation = self._subjects, self._subjects.equation
        beta, best = params[: equation.x.shape[1]], self._best
        with np.errstate(all="ignore"):
            theta = float(np.exp(params[-1])) if self._theta is None else self._theta
            risk = exp_risk(equation.x, beta, equation.offset)
            if not (risk.max() < 1e75 and theta < 1e75):
                return None
            at_risk = subjects.sets.sums(risk * subjects.on_spells(subjects.weight))
            if best is None:
                jump = ratio(equation.cell_events, at_risk.total)
            else:
                near, jump = best[1], best[1].posterior.jump
                change = near.response @ ((params - best[0]) * near.units)
                jump = jump * np.exp(-ratio(change, jump))
            posterior = fit_baseline(Posterior(subjects, risk, theta, jump, at_risk.careful))
            if posterior is None:
                return None
            guess = None if best is None else best[1].response
            point = profile(posterior, beta, self._theta is None, tolerance, guess)
        if not (np.isfinite(point.objective) and np.isfinite(point.slope).all()):
            return None
        if best is None or point.objective >= best[1].objective:
            self._best = params, point
        return point


def _theta_derivatives(posterior: Posterior) -> tuple[Floats, Floats]:
    """Per subject, the first two derivatives of its log likelihood in theta."""
    return theta_derivatives(posterior.subjects.count, posterior.expected, posterior.theta)
