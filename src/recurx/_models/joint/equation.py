"""The three profile likelihoods of Tong, Liu and Peña (2024), section 5.

The intensities of an event of type q, and of a move of the marker or of health, are

    lambda0_q(E_q(t)) exp{g(N)'alpha_q + theta_R'(W, V, X)},
    eta(w1, w2) exp{theta_W'(g(N), V, X)},        xi(v1, v2) exp{theta_V'(g(N), W, X)},

with N, W and V taken just before t. With the baselines profiled out, each part's score is

    U = sum over events of {Z - S1/S0},

the equation of the proportional rates model. For type q, S0 sums exp(.)/E_q' over the segments
that pass through the event's effective age. For a move, and for an event under a constant baseline,
it sums exp(.) times length over all the segments spent in the state that is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recurx._core.risk_sets import RiskSets, Timeline
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._errors import DataError
from recurx._inference.newton import Solution, check_identified, solve
from recurx._rates.partial_likelihood import LikelihoodPoint as Fitted, PartialLikelihood as Equation, Rates

_PILOT_TOLERANCE, _PILOT_STEPS = 1e-2, 10


def state_sets(state: Ints, n_states: int, event_segment: Ints) -> RiskSets:
    """Risk sets with one cell for each state."""
    return RiskSets(n_states, state, state + 1, event_segment, state[event_segment])


@dataclass(frozen=True)
class Block:
    """One process: an event type, the marker or health."""

    equation: Equation
    index: Ints
    """The positions of its coefficients among the part's."""

    def __call__(self, beta: Floats) -> Fitted | None:
        return self.equation(beta)

    def score_residuals(self, rates: Rates) -> Floats:
        return self.equation.score_residuals(rates)

    def used(self, values: Floats) -> Floats:
        """Of the equation's columns, those that have a coefficient."""
        return values

    def reweighted(self, factor: Floats) -> "Block":
        """The block with each segment's weight multiplied by a factor."""
        own = self.equation
        at_events = factor[own.sets.event_spell]
        weight = factor if own.weight is None else own.weight * factor
        size = at_events if own.event_weight is None else own.event_weight * at_events
        return replace(self, equation=replace(own, weight=weight, event_weight=size))

    def subset(self, rows: Ints, x: Floats) -> "Block":
        """The block on some segments, whose covariates are ``x``, and the cells of their events."""
        own, sets = self.equation, self.equation.sets
        row = rows.searchsorted(sets.event_spell)
        events = np.flatnonzero(take(rows, row) == sets.event_spell)
        cell = sets.event_cell[events]
        before = np.append(0, np.cumsum(np.bincount(cell, minlength=sets.n_cells) > 0))
        enter, leave = before[sets.enter[rows]], before[sets.leave[rows]]
        sets = RiskSets(int(before[-1]), enter, leave, row[events], before[cell])
        weights = take(own.weight, rows), take(own.event_weight, events)
        return replace(self, equation=Equation(sets, x, None, *weights))


@dataclass(frozen=True)
class StateBlock(Block):
    """The marker or health. It reads the shared matrix, but not the columns of its own states."""

    columns: Ints

    def __call__(self, beta: Floats) -> Fitted | None:
        every, own = np.zeros(self.equation.x.shape[1]), self.columns
        every[own] = beta
        if (point := self.equation(every)) is None:
            return None
        information = point.information[own[:, None], own]
        score, size = point.score[own], point.size[own]
        return Fitted(point.objective, score, information, information, size, point.rates)

    def used(self, values: Floats) -> Floats:
        return values[:, self.columns]


@dataclass(frozen=True)
class WeibullBlock(Block):
    """An event type whose baseline hazard is proportional to ``age ** (shape - 1)``.

    Its last coefficient is shape - 1, that of the covariate log(age), so the likelihood stays
    concave. Within a segment, log(stop/age) is then a truncated exponential of rate ``shape``.
    """

    ages: Timeline
    centre: float
    """What is taken off log(age)."""

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        """Per segment, the centred log of its last age, and its length in log(age)."""
        start, stop = self.ages.start, self.ages.stop
        with np.errstate(divide="ignore"):
            length = np.clip(np.log1p((stop - start) / start), 1e-30, 1e30)
        return np.log(stop) - self.centre, length

    def __call__(self, beta: Floats) -> Fitted | None:
        if not (shape := 1 + beta[-1]) > 0:
            return None
        own, (log_age, length) = self.equation, self._logs
        with np.errstate(all="ignore"):
            mass = -np.expm1(-shape * length)
            exposure = self.ages.stop * np.exp(beta[-1] * log_age) * mass / shape
            shortfall = length * np.exp(-shape * length) / mass
            mean = log_age - 1 / shape + shortfall
            variance = 1 / shape**2 - shortfall * length / mass
        weight = exposure if own.weight is None else exposure * own.weight
        point = replace(own, x=np.column_stack([own.x, mean]), weight=weight)(
            np.append(beta[:-1], 0.0)
        )
        if point is None:
            return None
        point.score[-1] += own.spell_events @ (log_age - mean)
        point.information[-1, -1] += point.rates.expected @ variance
        return replace(
            point,
            objective=point.objective + beta[-1] * float(own.spell_events @ log_age),
        )

    def subset(self, rows: Ints, x: Floats) -> Block:
        ages = self.ages._replace(start=self.ages.start[rows], stop=self.ages.stop[rows])
        return Block.subset(replace(self, ages=ages), rows, x)

    def score_residuals(self, rates: Rates) -> Floats:
        scores = self.equation.score_residuals(rates)
        scores[:, -1] += self.equation.spell_events * (self._logs[0] - rates.z[:, -1])
        return scores


@dataclass(frozen=True)
class Point:
    """A part at some coefficients."""

    objective: float
    score: Floats
    slope: Floats
    size: Floats
    """The diagonal of `slope` before the baselines took their share."""
    rates: list[Rates]
    """Per block. They are as large as the data, so only the solver's latest point keeps them."""


def _flag_runaways(found: Solution[Point], at_zero: Point, total: float) -> Solution[Point]:
    """Flag the coefficients that one long step took to where the likelihood is level.

    There the score and the information are both rounding error, which can pass for a root.
    """
    point, information = found.point, at_zero.slope.diagonal()
    if not point.score**2 @ (1 / information) <= 1e-8 * total:
        return found
    units = np.sqrt(np.outer(information, information))
    values, vectors = np.linalg.eigh(point.slope / units)
    level = values <= 1e-12 * (point.size / information).max()
    lost = np.flatnonzero((vectors[:, level] ** 2).sum(axis=1) > 1e-6)
    return replace(found, converged=False, diverging=tuple(lost.tolist())) if len(lost) else found


@dataclass(frozen=True)
class Part:
    """The sum of some blocks' likelihoods.

    All blocks read one matrix, each with its own coefficients, so rows are never expanded by type.
    """

    blocks: Sequence[Block]
    names: list[str]
    column: Ints
    """Per coefficient, the column of the model's terms that it multiplies; -1 for log(age)."""
    centre: Floats
    """Per coefficient, what was taken off its column."""

    @property
    def total(self) -> float:
        """The weighted number of events."""
        return sum(float(block.equation.cell_events.sum()) for block in self.blocks)

    def __call__(self, beta: Floats) -> Point | None:
        objective, rates = 0.0, []
        score, slope, size = np.zeros_like(beta), np.zeros((len(beta),) * 2), np.zeros_like(beta)
        for block in self.blocks:
            if (point := block(beta[block.index])) is None:
                return None
            objective += point.objective
            score[block.index] += point.score
            slope[block.index[:, None], block.index] += point.information
            size[block.index] += point.size
            rates.append(point.rates)
        return Point(objective, score, slope, size, rates)

    def solve(
        self,
        start: Floats,
        names: Sequence[str],
        tol: float,
        max_iter: int,
        pilot: Ints | None = None,
    ) -> Solution[Point]:
        """Newton's method. A fit to the segments ``pilot`` takes the first steps at less cost."""
        points: list[Point] = []

        def evaluate(beta: Floats) -> Point | None:
            while points:
                points.pop().rates.clear()
            if (point := self(beta)) is not None:
                points.append(point)
            return point

        plain = None
        near = None if pilot is None else self._pilot(pilot, names)
        if near is not None and (first := evaluate(near)) is not None:
            start = near
        else:
            # Far from zero a few segments can hold all the risk, and a sound term looks constant.
            if (plain := evaluate(0 * start)) is not None:
                check_identified(plain.slope, plain.size, names)
            first = None if start.any() else plain
        found = solve(evaluate, start, scale=self.total, max_iter=max_iter, tol=tol, first=first)
        if plain is not None and found.n_iter and not found.diverging:
            found = _flag_runaways(found, plain, self.total)
        return (
            found if found.point.rates else replace(found, point=self(found.params) or found.point)
        )

    def _pilot(self, rows: Ints, names: Sequence[str]) -> Floats | None:
        """The estimate from some segments, if they have one. It identifies every term."""
        x = self.blocks[0].equation.x[rows]
        few = replace(self, blocks=[block.subset(rows, x) for block in self.blocks])
        if min(block.equation.cell_events.sum() for block in few.blocks) == 0:
            return None
        try:
            solution = few.solve(np.zeros(len(names)), names, _PILOT_TOLERANCE, _PILOT_STEPS)
        except DataError:
            return None
        return solution.params if solution.converged else None

    def scores(self, rates: Sequence[Rates], group: Ints, n_groups: int) -> Floats:
        """The integral of {Z - S1/S0} dM, summed over groups of segments."""
        scores = np.zeros((n_groups, len(self.names)))
        for block, own in zip(self.blocks, rates, strict=True):
            sums = group_sums(group, n_groups, block.score_residuals(own))
            scores[:, block.index] += block.used(sums)
        return scores

    def reweighted(self, factor: Floats) -> "Part":
        return replace(self, blocks=[block.reweighted(factor) for block in self.blocks])
