"""The result of `marginal_means`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.risk_sets import RiskSets
from recurx._core.types import Floats, Ints
from recurx._data.formula import Design
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, invert
from recurx._inference.pointwise import PointwiseCurve
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._models.marginal.weights import Censoring, WeightedProcess, WeightedSets
from recurx._models.proportional.equation import Equation, Fitted, Origin, Rates
from recurx._models.proportional.relative import RelativeResult
from recurx._models.sample import Sample


class Model(NamedTuple):
    sample: Sample
    x: Floats
    offset: Floats | None
    level: Ints | None
    """Per spell, its level of the censoring strata; None if nobody dies."""

    def equation(self, grid: Grid, sets: RiskSets) -> Equation:
        sample = self.sample
        if self.level is not None:
            sets = WeightedSets(grid, sets, Censoring(sample, self.level))
        return Equation(sets, self.x, self.offset, sample.weight, sample.event_weight)

    def scores(self, equation: Equation, rates: Rates) -> Floats:
        """Per spell, the derivative of U in its log weight."""
        scores = equation.score_residuals(rates)
        if isinstance(equation.sets, WeightedSets):
            scores += equation.sets.censoring_scores(rates)
        return scores


class MarginalResult(RelativeResult):
    """A fitted Ghosh-Lin model. Its baseline and predictions are mean counts that death stops."""

    def __init__(
        self,
        design: Design,
        solution: Solution[Fitted],
        variance: Variance,
        report: Report,
        model: Model,
        origin: Origin,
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
        self._sample, self._encoder, self._n_threads = model.sample, design.encoder, n_threads
        self._model, self._origin, self._information = model, origin, solution.point.information

    @cached_property
    def _at_event_times(self) -> tuple[Grid, Equation, Rates]:
        grid, sets = self._sample.timeline.at_event_times()
        equation = self._model.equation(grid, sets)
        rates = equation.rates(self._params)
        if rates is None:
            raise DataError("The means are not finite at these coefficients.")
        return grid, equation, rates

    @cached_property
    def _curve(self) -> Curve:
        sample, (grid, equation, rates) = self._sample, self._at_event_times
        process, kind = equation.process(rates, grid, sample.cluster, len(sample.clusters)), Curve
        if (level := self._model.level) is not None:
            process = WeightedProcess(**vars(process), sample=sample)
            of_cluster = np.empty(len(sample.clusters), np.int64)
            of_cluster[sample.cluster] = level
            if (of_cluster[sample.cluster] != level).any():
                kind = PointwiseCurve
        influence = self._variance.influence
        if influence is not None:
            sample.warn_of_lone_strata()
        cov = self._variance.cov if influence is None else cross_products(influence)[0]
        return kind(process, rates.baseline_jump, -equation.drift(rates), cov, influence)

    def _spell_residuals(self, kind: str) -> Floats:
        _, equation, rates = self._at_event_times
        if kind == "martingale":
            return equation.spell_events - rates.expected
        scores = self._model.scores(equation, rates)
        if kind == "dfbeta":
            multiply_rows(scores, invert(self._information))
        return scores
