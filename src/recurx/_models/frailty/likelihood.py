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
    column_sums,
    combine_rows,
    cross_products,
    exp_risk,
    inner,
    scale_rows,
    weighted_log_sum,
)
from recurx._core.risk_sets import ratio
from recurx._core.spell_sums import SpellSums
from recurx._core.sums import group_sums
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats, Ints
from recurx._data.sample import Sample
from recurx._inference.equation import Evaluation
from recurx._inference.newton import invert
from recurx._rates.gamma_frailty import theta_derivatives
from recurx._rates.partial_likelihood import PartialLikelihood

#: The relative error left in the baseline's equation. The profile feels only its square.
_BASELINE_TOLERANCE = 1e-7
_BASELINE_STEPS = 60
_GRADIENT_STEPS = 500
#: From this many columns, solves with H share their directions and hold no row for each spell.
_MANY_COLUMNS = 8
#: Relative errors of solves with H: for a Newton step, and for a standard error.
ROUGH, EXACT = 1e-3, 1e-7


class SubjectCounts:
    """The data of a fit. Here a subject is whoever owns a frailty, which may be a whole group.

    Weights are constant within those.
    """

    def __init__(
        self, sample: Sample, equation: PartialLikelihood, group: Ints | None = None
    ) -> None:
        self.sample, self.equation, self.sets = sample, equation, equation.sets
        spells, self.grouped = sample.spells, group is not None
        #: Per spell, the owner of its frailty.
        self.owner = spells.subject if group is None else group
        self.n_owners = int(self.owner.max()) + 1
        #: Per owner, its first spell.
        self.first = np.full(self.n_owners, len(self.owner))
        np.minimum.at(self.first, self.owner, np.arange(len(self.owner)))
        #: Whether spell i is owner i.
        self.one_each = not self.grouped and self.n_owners == len(self.owner)
        self.count = self.by_owner(self.sets.events_by_spell(spells.event_size))
        self.weight = np.ones(self.n_owners) if sample.weight is None else sample.weight[self.first]
        #: The covariates and the offset, summed over the events.
        self.event_sums = column_sums(equation.x, equation.spell_events)
        offset = equation.offset
        self.event_offset = 0.0 if offset is None else float(equation.spell_events @ offset)
        #: For j = 0, 1, ..., the weight of the subjects with more than j events.
        self.beyond = np.bincount(self.count.astype(np.int64), self.weight)[:0:-1].cumsum()[::-1]

    def on_spells(self, values: Floats) -> Floats:
        """Repeat each subject's row for its spells."""
        return values if self.one_each else values.take(self.owner, axis=0)

    def by_owner(self, values: Floats) -> Floats:
        """Sum rows from spells to owners."""
        if self.grouped:
            return group_sums(self.owner, self.n_owners, values)
        return self.sample.by_subject(values)


class Posterior:
    """The frailties given the events, at some coefficients, variance and baseline jumps."""

    def __init__(
        self, subjects: SubjectCounts, risk: Floats, theta: float, jump: Floats, by_tree: bool
    ) -> None:
        self.subjects, self.risk, self.theta = subjects, risk, theta
        self.jump, self.by_tree = jump, by_tree
        self.spell_expected = risk * subjects.sets.integrals(jump, by_tree=by_tree)
        self.expected = subjects.by_owner(self.spell_expected)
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

    @cached_property
    def residual(self) -> Floats:
        """Per spell, its weight times its events less those expected given the frailty."""
        return self.subjects.equation.spell_events - self.spell_frailty * self.spell_expected

    @cached_property
    def theta_derivatives(self) -> tuple[Floats, Floats]:
        return _theta_derivatives(self)

    def likelihood(self, beta: Floats, has_theta: bool) -> tuple[float, Floats]:
        """The log likelihood, and its derivative in the parameters at these jumps."""
        subjects, equation = self.subjects, self.subjects.equation
        events = equation.cell_events
        linear = subjects.event_sums @ beta + subjects.event_offset
        objective = self.height + linear + events.sum() - weighted_log_sum(events, events)
        objective += subjects.beyond @ np.log1p(self.theta * np.arange(len(subjects.beyond)))
        score = column_sums(equation.x, self.residual)
        if has_theta:
            score = np.append(score, subjects.weight @ self.theta_derivatives[0])
        return float(objective), score

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """``H^-1 right`` for cells by columns, by block conjugate gradients; NaN if they stall.

        Where columns are many, each searches along the directions of all, which saves most steps.
        """
        step, diagonal = ratio(self.jump, self.total), ratio(self.total, self.jump)
        goal = tolerance**2 * cross_products(right, step)[0].diagonal()
        solution, residual = np.zeros(right.shape) if start is None else start.copy(), right.copy()
        if start is not None:
            residual -= self._times(start, diagonal)
        width = right.shape[1]
        previous: tuple[Floats, Floats, Floats] | None = None
        shared = np.eye(width) if width < _MANY_COLUMNS else 1.0
        for _ in range(_GRADIENT_STEPS):
            if not (cross_products(residual, step)[0].diagonal() > goal).any():
                return solution
            direction = scale_rows(residual, step)
            if previous is not None:
                earlier, product, inverse = previous
                _add_product(direction, earlier, -inverse @ (shared * inner(product, direction)))
            product = self._times(direction, diagonal)
            if not np.isfinite(height := shared * inner(direction, product)).all():
                break
            previous = direction, product, (inverse := _pseudo_inverse(height))
            length = inverse @ (shared * inner(direction, residual))
            _add_product(residual, product, -length)
            _add_product(solution, direction, length)
        return np.full(right.shape, np.nan)

    def baseline_scores(self, change: Floats) -> SpellSums:
        """Per spell, minus the derivative of its log likelihood along some changes in the jumps."""
        sets, loading = self.subjects.sets, self.risk * self.spell_frailty
        relative = scale_rows(change, ratio(1.0, self.jump))
        terms = (
            sets.integral_term(change, None, loading, by_tree=self.by_tree),
            sets.event_term(relative, self.subjects.equation.event_weight),
        )
        return SpellSums(sets.n_spells, terms)

    def through_frailties(self, moved: Floats) -> Floats:
        """``A' C moved``: what rises in each subject's Lambda take from S0."""
        source = None if self.subjects.one_each else self.subjects.owner
        return self.subjects.sets.sums(self._spell_curvature, moved, source=source).values

    def _times(self, columns: Floats, diagonal: Floats) -> Floats:
        """``H @ columns``."""
        sets, subjects = self.subjects.sets, self.subjects
        if columns.shape[1] < _MANY_COLUMNS:
            moved = sets.integrals(columns, by_tree=self.by_tree)
            moved = subjects.by_owner(scale_rows(moved, self.risk))
        else:
            term = sets.integral_term(columns, None, self.risk, by_tree=self.by_tree)
            moved = SpellSums(sets.n_spells, [term]).by_group(subjects.owner, subjects.n_owners)
        out = scale_rows(columns, diagonal)
        combine_rows(out, None, np.full(len(out), -1.0), self.through_frailties(moved))
        return out

    @cached_property
    def _spell_curvature(self) -> Floats:
        return self.risk * self.subjects.on_spells(self.curvature)


def _add_product(out: Floats, values: Floats, matrix: Floats) -> None:
    """In place, ``out += values @ matrix``, likewise."""

    def chunk(begin: int, end: int) -> None:
        out[begin:end] += values[begin:end].dot(matrix)

    run_chunks(chunk, len(out), CHUNK // 16)


def _pseudo_inverse(gram: Floats) -> Floats:
    """The inverse on the directions that are independent, whatever their lengths."""
    inverse_length = np.sqrt(ratio(1.0, gram.diagonal().copy()))
    units = np.outer(inverse_length, inverse_length)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 * units)
    kept = values > 1e-10
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * units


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
                posterior.subjects, posterior.risk, posterior.theta, jump, posterior.by_tree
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

    def scores(self, group: Ints, n_groups: int) -> Floats:
        """The efficient scores by groups of spells. A subject's first holds its score for theta."""
        posterior, subjects = self.posterior, self.posterior.subjects
        x, scores = subjects.equation.x, posterior.baseline_scores(self.response)
        sums = scores.by_group(group, n_groups)
        sums[:, : x.shape[1]] += group_sums(group, n_groups, x, weight=posterior.residual)
        if self.has_theta:
            own = subjects.weight * posterior.theta_derivatives[0]
            sums[:, -1] += group_sums(group[subjects.first], n_groups, own)
        return sums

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
    x, sets, subject = subjects.equation.x, subjects.sets, subjects.owner
    objective, gradient = posterior.likelihood(beta, has_theta)
    expected_slope = group_sums(
        subject,
        len(subjects.count),
        x,
        weight=posterior.spell_expected,
        ordered=not subjects.grouped,
    )
    information = np.empty((p + has_theta,) * 2)
    second_moment = cross_products(x, posterior.spell_frailty * posterior.spell_expected)[0]
    frailty_slope = subjects.weight * (subjects.count - posterior.expected) * posterior.shrink**2
    shared, with_theta = cross_products(expected_slope, posterior.curvature, frailty_slope)
    information[:p, :p] = second_moment - shared
    # Per cell, the derivative of S0.
    mixed = np.empty((sets.n_cells, p + has_theta))
    mixed[:, :p] = sets.sums(posterior.risk * posterior.spell_frailty, x).values
    mixed[:, :p] -= posterior.through_frailties(expected_slope)
    del expected_slope
    if has_theta:
        information[p, p] = -subjects.weight @ posterior.theta_derivatives[1]
        information[p, :p] = information[:p, p] = with_theta
        mixed[:, p:] = sets.sums(posterior.risk, subjects.on_spells(frailty_slope)).values
    if tolerance == EXACT and p >= _MANY_COLUMNS:
        tolerance /= 100  # inverting a large information magnifies its errors
    response = posterior.solve(mixed, tolerance, start)
    taken = mixed.T @ response
    information -= (taken + taken.T) / 2
    gradient -= posterior.gradient @ response
    return Profiled(posterior, objective, gradient, information, response, has_theta)


class ProfileLikelihood:
    """A function of the coefficients and log theta. Each baseline starts from the best so far."""

    def __init__(self, subjects: SubjectCounts, theta: float | None) -> None:
        self._subjects, self._theta = subjects, theta
        self._best: tuple[Floats, Profiled] | None = None
        #: The point of the last call, if its slope is good enough for standard errors.
        self.exact: Profiled | None = None
        #: The parameters and jumps at which `gradient` was last found, until the next slope.
        self._climbed: tuple[Floats, Floats] | None = None

    def __call__(self, params: Floats) -> Evaluation | None:
        # A climb ends at the root or next to it, where the standard errors want the slope anyway.
        climbed = self._climbed is not None
        point = self.at(params, EXACT if climbed else ROUGH)
        self.exact = point if climbed else None
        return None if point is None else point.on_log_scale()

    @property
    def best(self) -> Profiled:
        assert self._best is not None
        return self._best[1]

    @np.errstate(all="ignore")
    def gradient(self, params: Floats) -> tuple[float, Floats] | None:
        """The objective and score of a call, without its slope."""
        if (posterior := self._posterior(params)) is None:
            return None
        beta, has_theta = params[: self._subjects.equation.x.shape[1]], self._theta is None
        objective, score = posterior.likelihood(beta, has_theta)
        score -= posterior.gradient @ self.best.response
        score[len(beta) :] *= posterior.theta
        self._climbed = params, posterior.jump
        return objective, score

    @np.errstate(all="ignore")
    def at(self, params: Floats, tolerance: float) -> Profiled | None:
        beta, best = params[: self._subjects.equation.x.shape[1]], self._best
        posterior, self._climbed = self._posterior(params), None
        if posterior is None:
            return None
        guess = None if best is None else best[1].response
        point = profile(posterior, beta, self._theta is None, tolerance, guess)
        if not (np.isfinite(point.objective) and np.isfinite(point.slope).all()):
            return None
        if best is None or point.objective >= best[1].objective:
            self._best = params, point
        return point

    def _posterior(self, params: Floats) -> Posterior | None:
        subjects, equation = self._subjects, self._subjects.equation
        theta = float(np.exp(params[-1])) if self._theta is None else self._theta
        risk = exp_risk(equation.x, params[: equation.x.shape[1]], equation.offset)
        if not (risk.max() < 1e75 and theta < 1e75):
            return None
        at_risk = subjects.sets.sums(risk * subjects.on_spells(subjects.weight))
        if self._best is None:
            jump = ratio(equation.cell_events, at_risk.total)
        else:
            near = self.best
            origin, jump = self._climbed or (self._best[0], near.posterior.jump)
            change = near.response @ ((params - origin) * near.units)
            jump = jump * np.exp(-ratio(change, near.posterior.jump))
        return fit_baseline(Posterior(subjects, risk, theta, jump, at_risk.by_tree))


def _theta_derivatives(posterior: Posterior) -> tuple[Floats, Floats]:
    """Per subject, the first two derivatives of its log likelihood in theta."""
    return theta_derivatives(posterior.subjects.count, posterior.expected, posterior.theta)
