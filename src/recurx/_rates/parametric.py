"""Baseline rates with a few coefficients in each stratum: piecewise constant, and the power law.

``coef`` is strata by coefficients. A log level of minus infinity is a rate of zero.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Bools, Floats, Ints
from recurx._storage.values import stored


class EventLogRates(NamedTuple):
    """Per row, the sum of the log rates at its events, and its derivatives in the coefficients."""

    value: Floats
    slope: Floats
    information: Floats
    """Minus the second derivatives, of which only the diagonal is not zero."""


class SpellIntegrals(NamedTuple):
    """Per spell, the integral of the rate."""

    value: Floats
    log_slope: Floats | None
    """(spells, coefficients): the derivative of its log. None stands for one column of ones."""
    bend: Floats | None = None
    """What `ParametricBaseline.curvature` needs besides."""

    @property
    def slope(self) -> Floats:
        return self.value[:, None] * (1.0 if self.log_slope is None else self.log_slope)


class ParametricBaseline(ABC):
    @property
    @abstractmethod
    def is_level(self) -> Bools:
        """Per coefficient, whether it is a log rate, which a constant factor shifts."""

    @property
    @abstractmethod
    def flat(self) -> Floats:
        """The coefficients of the constant rate 1."""

    @abstractmethod
    def basis(self, time: Floats) -> Floats:
        """(events, coefficients): what the log rate needs of each time. A level's is a flag."""

    @abstractmethod
    def log_rates(self, coef: Floats, sums: Floats) -> EventLogRates:
        """From each row's own coefficients, and the sum of the `basis` over its events."""

    @abstractmethod
    def spans(self, start: Floats, stop: Floats) -> Floats:
        """What `integrals` needs of some spells, whatever the coefficients."""

    @abstractmethod
    def integrals(self, coef: Floats, stratum: Ints, spans: Floats) -> SpellIntegrals: ...

    @abstractmethod
    def curvature(self, slopes: Floats, bends: Floats | None) -> Floats:
        """(strata, k, k): the second derivatives of a weighted sum of integrals.

        The arguments are that sum's first derivatives, and the same sum of ``value * bend``.
        """


@stored("piecewise_baseline")
@dataclass(frozen=True)
class PiecewiseBaseline(ParametricBaseline):
    """A log rate for each piece ``(break, next break]``. Without breaks the rate is constant."""

    breaks: Floats

    @property
    def is_level(self) -> Bools:
        return np.ones(len(self.breaks) + 1, np.bool_)

    @property
    def flat(self) -> Floats:
        return np.zeros(len(self.breaks) + 1)

    def basis(self, time: Floats) -> Floats:
        # A time within rounding error of a break is on it.
        piece = (self.breaks + 4 * np.spacing(np.abs(self.breaks))).searchsorted(time)
        return np.eye(len(self.breaks) + 1)[piece]

    def log_rates(self, coef: Floats, sums: Floats) -> EventLogRates:
        value = (np.where(sums > 0, coef, 0.0) * sums).sum(axis=1)
        return EventLogRates(value, sums, np.zeros(sums.shape))

    def spans(self, start: Floats, stop: Floats) -> Floats:
        """The time in each piece."""
        if not len(self.breaks):
            return (stop - start)[:, None]
        edges = np.concatenate([[-np.inf], self.breaks, [np.inf]])
        return np.diff(edges.clip(start[:, None], stop[:, None]))

    def integrals(self, coef: Floats, stratum: Ints, spans: Floats) -> SpellIntegrals:
        parts = np.exp(coef).take(stratum, axis=0)
        parts *= spans
        if not len(self.breaks):
            return SpellIntegrals(parts[:, 0], None)
        value = np.einsum("ij->i", parts)
        parts *= ratio(1.0, value)[:, None]
        return SpellIntegrals(value, parts)

    def curvature(self, slopes: Floats, bends: Floats | None) -> Floats:
        return slopes[:, :, None] * np.eye(slopes.shape[1])


@stored("weibull_baseline")
@dataclass(frozen=True)
class WeibullBaseline(ParametricBaseline):
    """The cumulative rate ``exp(a) t^shape``, with the coefficients a and shape."""

    @property
    def is_level(self) -> Bools:
        return np.array([True, False])

    @property
    def flat(self) -> Floats:
        return np.array([0.0, 1.0])

    def basis(self, time: Floats) -> Floats:
        return np.column_stack([np.ones(len(time)), np.log(time)])

    def log_rates(self, coef: Floats, sums: Floats) -> EventLogRates:
        (level, shape), (count, log_time) = coef.T, sums.T
        value = count * (np.where(count > 0, level, 0.0) + np.log(shape)) + (shape - 1) * log_time
        slope = np.column_stack([count, log_time + count / shape])
        return EventLogRates(
            value, slope, np.column_stack([np.zeros(len(count)), count / shape**2])
        )

    def spans(self, start: Floats, stop: Floats) -> Floats:
        """The log of the stop, and of the stop over the start, which from time 0 is huge."""
        with np.errstate(divide="ignore", invalid="ignore"):
            length = np.where(stop > start, np.log1p((stop - start) / start), 0.0)
        return np.array([np.log(np.where(stop > 0, stop, 1.0)), length.clip(max=1e100)])

    def integrals(self, coef: Floats, stratum: Ints, spans: Floats) -> SpellIntegrals:
        (log_stop, length), level, shape = spans, coef[:, 0][stratum], coef[:, 1][stratum]
        share = -np.expm1(-shape * length)  # of the integral from time 0
        late = ratio(length * (1 - share), share)
        log_slope = np.ones((len(share), 2))
        log_slope[:, 1] = log_stop + late
        bend = log_stop**2 + late * (2 * log_stop - length)
        return SpellIntegrals(np.exp(level + shape * log_stop) * share, log_slope, bend)

    def curvature(self, slopes: Floats, bends: Floats | None) -> Floats:
        assert bends is not None
        return np.column_stack([slopes, slopes[:, 1], bends]).reshape(-1, 2, 2)
