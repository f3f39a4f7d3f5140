"""The profile likelihood of one process: an event type, the marker or health."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from recurx._core.risk_sets import RiskIndex, Timeline
from recurx._core.sparse import as_dense
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._errors import DataError
from recurx._rates.partial_likelihood import LikelihoodPoint, PartialLikelihood, Rates


def state_sets(state: Ints, n_states: int, event_segment: Ints) -> RiskIndex:
    """Risk sets with one cell for each state."""
    return RiskIndex(n_states, state, state + 1, event_segment, state[event_segment])


@dataclass(frozen=True)
class ProcessLikelihood:
    """All processes read one matrix, so rows are never expanded by type."""

    likelihood: PartialLikelihood
    index: Ints
    """The positions of its coefficients among the part's."""
    columns: Ints
    """The columns that they multiply. The others, such as its own states, have no effect."""

    def __call__(self, beta: Floats) -> LikelihoodPoint[Rates] | None:
        own = self.columns
        if (point := self._evaluate(*self._every(beta))) is None:
            return None
        information = point.information[own[:, None], own]
        score, size = point.score[own], point.size[own]
        return LikelihoodPoint(point.objective, score, information, information, size, point.rates)

    def rates(self, beta: Floats) -> Rates:
        if (rates := self._rates(*self._every(beta))) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return rates

    def _every(self, beta: Floats) -> tuple[Floats, float]:
        """A coefficient for every column, and the power for one past the last: log(age)."""
        every = np.zeros(self.likelihood.x.shape[1] + 1)
        every[self.columns] = beta
        return every[:-1], every[-1]

    def _evaluate(self, beta: Floats, power: float) -> LikelihoodPoint[Rates] | None:
        return self.likelihood(beta)

    def _rates(self, beta: Floats, power: float) -> Rates | None:
        return self.likelihood.rates(beta)

    def scores(self, rates: Rates, group: Ints, n_groups: int) -> Floats:
        """The integral of {Z - S1/S0} dM in every column, summed over groups of segments."""
        return self.likelihood.scores(rates).by_group(group, n_groups)

    def used(self, values: Floats) -> Floats:
        """Of the likelihood's columns, those that have a coefficient."""
        return values if values.shape[1] == len(self.columns) else values.take(self.columns, axis=1)

    def keeping(self, kept: Ints) -> Self:
        """The process where its part has only the coefficients ``kept``."""
        own = np.isin(self.index, kept)
        return replace(self, index=kept.searchsorted(self.index[own]), columns=self.columns[own])

    def reweighted(self, factor: Floats) -> Self:
        """The process with each segment's weight multiplied by a factor."""
        own = self.likelihood
        at_events = factor[own.sets.event_spell]
        weight = factor if own.weight is None else own.weight * factor
        size = at_events if own.event_weight is None else own.event_weight * at_events
        return replace(self, likelihood=replace(own, weight=weight, event_weight=size))

    def subset(self, rows: Ints, x: Floats) -> Self:
        """The process on some segments, with covariates ``x``, and the cells of their events."""
        own, sets = self.likelihood, self.likelihood.sets
        row = rows.searchsorted(sets.event_spell)
        events = np.flatnonzero(take(rows, row) == sets.event_spell)
        cell = sets.event_cell[events]
        before = np.append(0, np.cumsum(np.bincount(cell, minlength=sets.n_cells) > 0))
        enter, leave = before[sets.enter[rows]], before[sets.leave[rows]]
        sets = RiskIndex(int(before[-1]), enter, leave, row[events], before[cell])
        weights = take(own.weight, rows), take(own.event_weight, events)
        return replace(self, likelihood=PartialLikelihood(sets, x, None, *weights))


@dataclass(frozen=True)
class WeibullLikelihood(ProcessLikelihood):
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

    def moments(self, power: float) -> tuple[Floats, Floats, Floats]:
        """Per segment, the baseline's integral, and under it the mean and variance of log(age)."""
        shape, (log_age, length) = 1 + power, self._logs
        with np.errstate(all="ignore"):
            mass = -np.expm1(-shape * length)
            exposure = self.ages.stop * np.exp(power * log_age) * mass / shape
            shortfall = length * np.exp(-shape * length) / mass
            mean = log_age - 1 / shape + shortfall
            variance = 1 / shape**2 - shortfall * length / mass
        return exposure, mean, variance

    def _evaluate(self, beta: Floats, power: float) -> LikelihoodPoint[Rates] | None:
        if not power > -1:
            return None
        own, log_age = self.likelihood, self._logs[0]
        exposure, mean, variance = self.moments(power)
        weight = exposure if own.weight is None else exposure * own.weight
        x = np.column_stack([as_dense(own.x), mean])
        point = replace(own, x=x, weight=weight)(np.append(beta, 0.0))
        if point is None:
            return None
        point.score[-1] += own.spell_events @ (log_age - mean)
        point.information[-1, -1] += point.rates.expected @ variance
        return replace(point, objective=point.objective + power * float(own.spell_events @ log_age))

    def _rates(self, beta: Floats, power: float) -> Rates | None:
        return None if (point := self._evaluate(beta, power)) is None else point.rates

    def subset(self, rows: Ints, x: Floats) -> Self:
        ages = self.ages._replace(start=self.ages.start[rows], stop=self.ages.stop[rows])
        return ProcessLikelihood.subset(replace(self, ages=ages), rows, x)

    def scores(self, rates: Rates, group: Ints, n_groups: int) -> Floats:
        scores = super().scores(rates, group, n_groups)
        beyond_mean = self.likelihood.spell_events * (self._logs[0] - as_dense(rates.z)[:, -1])
        scores[:, -1] += group_sums(group, n_groups, beyond_mean)
        return scores
