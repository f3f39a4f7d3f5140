"""The fitted means of a parametric baseline, which are functions of the parameters alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size
from recurx._data.sample import Outline
from recurx._inference.curve import Curve
from recurx._rates.means import Means
from recurx._rates.parametric import ParametricBaseline
from recurx._rates.rate import Rate
from recurx._storage.values import stored

_DEFAULT_TIMES = 50


@dataclass(frozen=True)
class _NoProcess:
    """No cluster moves the curve but through the parameters."""

    grid: Grid
    n_clusters: int = 0

    def weighted(self, integrand: Floats) -> "_NoProcess":
        return self

    def by_cluster(self) -> float:
        return 0.0


@stored("parametric_curve")
@dataclass(frozen=True)
class ParametricCurve:
    """A baseline in each stratum, at any time after `origin`."""

    form: ParametricBaseline
    coef: Floats
    """(strata, k)"""
    coef_slope: Floats
    """(strata, k, parameters)"""
    cov: Floats
    origin: float

    def through(self, also: Knots) -> Curve:
        check_size(len(also.time) * len(self.cov), "The curve's gradient")
        grid = Grid([also.time], [also.stratum], len(self.coef))
        stratum, stop = grid.stratum, grid.times.clip(min=self.origin)
        start = np.where(np.diff(stratum, prepend=-1) > 0, self.origin, np.roll(stop, 1))
        found = self.form.integrals(self.coef, stratum, self.form.spans(start, stop))
        jump, slope = found.value, self._chained(stratum, found.slope)
        process: Any = _NoProcess(grid)
        return Curve(process, jump, slope, stop - start, np.zeros(len(jump)), self.cov)

    def rates(self, at: Knots) -> tuple[Floats, Floats]:
        """The rates, and the derivatives of their logs in the parameters."""
        check_size(len(at.time) * len(self.cov), "The rate's gradient")
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self.form.log_rates(self.coef[at.stratum], self.form.basis(at.time))
            return np.exp(found.value), self._chained(at.stratum, found.slope)

    def _chained(self, stratum: Ints, slope: Floats) -> Floats:
        out = np.zeros((len(stratum), len(self.cov)))
        for k, column in enumerate(slope.T):
            out += column[:, None] * self.coef_slope[stratum, k]
        return out


@stored("parametric_means")
@dataclass(frozen=True)
class ParametricMeans(Means):
    """`Means` whose source is a `ParametricCurve`."""

    source: ParametricCurve  # type: ignore[assignment]

    @classmethod
    def of_curve(
        cls, rate: Rate, params: Floats, curve: ParametricCurve, outline: Outline
    ) -> "ParametricMeans":
        """By default it is read at evenly spaced times of follow-up."""
        times = np.linspace(outline.first.min(), outline.last.max(), _DEFAULT_TIMES + 1)[1:]
        return cls(rate, params, curve, len(curve.coef), True, times)

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "ParametricMeans":
        means = cls(**state)
        curve, p = means.source, len(means.params)
        if not (
            isinstance(curve, ParametricCurve)
            and curve.coef.shape == (means.n_strata, len(curve.form.flat))
            and (curve.coef_slope.shape, curve.cov.shape) == ((*curve.coef.shape, p), (p, p))
            and len(means.rate.centre) == len(means.rate.names) <= p
            and means.drifts
            and means.default_times is not None
        ):
            raise ValueError("a curve does not match its model")
        return means
