"""The result of `proportional_rates`."""

from functools import cached_property

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.formula import Design
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, invert
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._models.proportional.equation import Equation, Fitted, Origin, Rates
from recurx._models.proportional.link_measures import link_measures
from recurx._models.proportional.relative import RelativeResult
from recurx._models.sample import Sample


class ProportionalResult(RelativeResult):
    """A fitted proportional rates model.

    Attributes:
        llf: The log partial likelihood. Events of one subject are dependent, so differences in it
            do not give a valid test.
    """

    def __init__(
        self,
        design: Design,
        solution: Solution[Fitted],
        variance: Variance,
        report: Report,
        sample: Sample,
        equation: Equation,
        origin: Origin,
        variance_kind: str | None,
        n_threads: int | None,
    ) -> None:
        super().__init__(
            design.names,
            solution.params,
            variance,
            report,
            converged=solution.converged,
            n_iter=solution.n_iter,
        )
        self._sample, self._encoder, self._n_threads = sample, design.encoder, n_threads
        self._equation, self._origin, self._variance_kind = equation, origin, variance_kind
        self._link, point = equation.link, solution.point
        self._score, self._information, self._derivative = (
            point.score,
            point.information,
            point.derivative,
        )
        self.llf = point.objective

    @property
    def score(self) -> pd.Series:
        """The estimating function at `params`: zero, unless the fit stopped early."""
        return self._series(self._score)

    @property
    def information(self) -> pd.DataFrame:
        """The information at `params`: Cai and Schaubel's (2004) equation 8, times n."""
        return pd.DataFrame(self._information, self._names, self._names, copy=True)

    def residual_measures(self) -> pd.Series:
        """How far the events are from the fit, for comparing links; smaller is better.

        ``sum_of_squares`` adds M(tau)^2 over subjects and event types, and ``supremum`` is the
        largest sum of |M(t)| over time (Cai and Schaubel 2004, section 6). On the gap time scale
        the supremum is NaN.
        """
        with parallel(self._n_threads):
            return link_measures(self._sample, *self._at_event_times)

    @cached_property
    def _at_event_times(self) -> tuple[Grid, Equation, Rates]:
        grid, sets = self._sample.timeline.at_event_times()
        equation = self._equation.reindexed(sets)
        rates = equation.rates(self._params)
        if rates is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return grid, equation, rates

    @cached_property
    def _curve(self) -> Curve:
        grid, equation, rates = self._at_event_times
        if self._variance_kind in ("robust", "bootstrap"):
            self._sample.warn_of_lone_strata()
        process = equation.process(rates, grid, self._sample.cluster, len(self._sample.clusters))
        drift = equation.drift(rates)
        parts = process, rates.baseline_jump, np.negative(drift, out=drift)
        influence = self._variance.influence
        if influence is None:
            return Curve(*parts, self._variance.cov, None)
        if self._variance_kind == "model":
            return Curve(*parts, self._variance.cov, None, process.increments[:, 0].copy())
        return Curve(*parts, cross_products(influence)[0], influence)

    def _spell_residuals(self, kind: str) -> Floats:
        _, equation, rates = self._at_event_times
        if kind == "martingale":
            return equation.spell_events - rates.expected
        scores = equation.score_residuals(rates)
        if kind == "dfbeta":
            multiply_rows(scores, invert(self._derivative).T)
        return scores
