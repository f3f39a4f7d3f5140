"""The profile likelihood of one process: an event type, the marker or health."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from recurx._core.risk_sets import Timeline
from recurx._core.segments import SegmentLikelihood, SegmentRows
from recurx._core.sparse import as_dense
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._errors import DataError
from recurx._rates.partial_likelihood import Derivatives, LikelihoodPoint, PartialLikelihood, Rates

_Found = tuple[float, Floats, Floats, Floats]


@dataclass(frozen=True)
class ProcessLikelihood:
    """All processes read one matrix, so rows are never expanded by type."""

    segments: SegmentLikelihood
    index: Ints
    """The positions of its coefficients among the part's."""
    columns: Ints
    """The columns that they multiply. The others, such as its own states, have no effect."""

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        """The same with a row of numbers for each segment, which most fits never need."""
        own = self.segments
        return PartialLikelihood(own.sets(), own.x.dense, None, own.weight, own.event_weight)

    def __call__(self, beta: Floats) -> Derivatives | None:
        every, own = self._every(beta), self.columns
        if (found := self._derivatives(*every)) is None:
            if (point := self._evaluate(*every)) is None:
                return None
            found = point.objective, point.score, point.information, point.size
        objective, score, information, size = found
        information = information[own[:, None], own]
        return Derivatives(objective, score[own], information, information, size[own])

    def rates(self, beta: Floats) -> Rates:
        if (rates := self._rates(*self._every(beta))) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return rates

    def _every(self, beta: Floats) -> tuple[Floats, float]:
        """A coefficient for every column, and the power for one past the last: log(age)."""
        every = np.zeros(self.segments.x.n_columns + 1)
        every[self.columns] = beta
        return every[:-1], every[-1]

    def _derivatives(self, beta: Floats, power: float) -> _Found | None:
        return self.segments.derivatives(beta)

    def _evaluate(self, beta: Floats, power: float) -> LikelihoodPoint[Rates] | None:
        return self.likelihood(beta)

    def _rates(self, beta: Floats, power: float) -> Rates | None:
        return self.likelihood.rates(beta)

    def scores(self, beta: Floats, group: Ints, n_groups: int) -> Floats:
        """The integral of {Z - S1/S0} dM, summed over groups, given by unit."""
        if (by_unit := self.segments.scores(self._every(beta)[0])) is None:
            group = group.repeat(np.diff(self.segments.x.bounds))
            return self.used(self.likelihood.scores(self.rates(beta)).by_group(group, n_groups))
        return self.used(group_sums(group, n_groups, by_unit))

    def used(self, values: Floats) -> Floats:
        """Of the likelihood's columns, those that have a coefficient."""
        return values if values.shape[1] == len(self.columns) else values.take(self.columns, axis=1)

    def keeping(self, kept: Ints) -> Self:
        """The process where its part has only the coefficients ``kept``."""
        own = np.isin(self.index, kept)
        return replace(self, index=kept.searchsorted(self.index[own]), columns=self.columns[own])

    def reweighted(self, factor: Floats) -> Self:
        """The process with each segment's weight multiplied by a factor."""
        own = self.segments
        weight = factor if own.weight is None else own.weight * factor
        size = own.event_weight * factor[own.event_row]
        return replace(self, segments=replace(own, weight=weight, event_weight=size))

    def subset(self, rows: Ints, x: SegmentRows) -> Self:
        """The process on some segments, with covariates ``x``, and the cells of their events."""
        own = self.segments
        place = own.event_row.searchsorted(rows)
        row = np.flatnonzero(take(own.event_row, place) == rows)
        enter, leave, n_cells = take(own.enter, rows), own.leave[rows], own.n_cells
        if enter is not None:
            before = np.cumsum(np.bincount(leave[row], minlength=n_cells + 1) > 0, dtype=np.int32)
            enter, leave, n_cells = before[enter], before[leave], int(before[-1])
        weight, size = take(own.weight, rows), own.event_weight[place[row]]
        return replace(
            self, segments=SegmentLikelihood(x, n_cells, enter, leave, weight, row, size)
        )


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

    def _derivatives(self, beta: Floats, power: float) -> None:
        """Log(age) differs in every segment, so there are no patterns."""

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

    def subset(self, rows: Ints, x: SegmentRows) -> Self:
        ages = self.ages._replace(start=self.ages.start[rows], stop=self.ages.stop[rows])
        return ProcessLikelihood.subset(replace(self, ages=ages), rows, x)

    def scores(self, beta: Floats, group: Ints, n_groups: int) -> Floats:
        own, rates = self.likelihood, self.rates(beta)
        group = group.repeat(np.diff(self.segments.x.bounds))
        scores = own.scores(rates).by_group(group, n_groups)
        beyond_mean = own.spell_events * (self._logs[0] - as_dense(rates.z)[:, -1])
        scores[:, -1] += group_sums(group, n_groups, beyond_mean)
        return self.used(scores)
