"""The rank function of a sample's gaps, as the pipeline solves and resamples it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from recurx._core.gehan_fast import FastSums
from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.types import Floats
from recurx._data.sample import Counts, Sample
from recurx._errors import DataError
from recurx._inference.equation import Regression
from recurx._inference.newton import MAX_ITER, Solution, invert
from recurx._models.gap_time.ranks import RankEvaluation, RankFunction
from recurx._models.gap_time.recorded import RecordedGaps
from recurx._models.gap_time.roots import find_root, smoothed_root, unbounded_terms, unsmoothed_root
from recurx._models.gap_time.smoothing import Smoothing, identified_moments
from recurx._models.gap_time.ties import TieSample

#: From this many gaps, a fast fit is the cheapest way to a start for the exact one.
_WARM_START = 1000


@dataclass(frozen=True)
class GapTimeEquation(Regression[Sample, RankEvaluation]):
    gaps: RecordedGaps
    weight: Floats
    """Per gap."""
    smoothing: str | None
    rank_weight: str
    method: str
    fitted: RankFunction | None = None
    fitted_slope: Floats | None = None
    """Once `settled`, the function and its slope at the root. Replicates keep its bandwidths."""

    @cached_property
    def function(self) -> RankFunction:
        return (
            self._prepared[0] if self.fitted is None else replace(self.fitted, weight=self.weight)
        )

    @cached_property
    def counts(self) -> Counts:
        """Increments play no part, so the events weigh what their gaps do."""
        return replace(self.sample.counts, event_weight=float(self.weight @ self.gaps.rows.event))

    def __call__(self, params: Floats) -> RankEvaluation | None:
        if not len(params):
            return RankEvaluation(params, np.eye(0), shares=lambda: self.function.sums.rows.z)
        return self.function(params)

    def scores(self, point: RankEvaluation) -> Floats:
        if not self.names:
            return np.zeros((len(self.sample.clusters), 0))
        scores = self.sample.by_cluster(point.shares())
        multiply_rows(scores, -self.function.root)
        return scores

    def reweighted(self, copies: Floats) -> Self:
        factor = copies[self.sample.cluster][self.function.sums.rows.subject]
        return replace(super().reweighted(copies), weight=self.weight * factor)

    def start(self, init: Any) -> Floats:
        """NaN stands for least squares, which must wait until aliased terms are out."""
        return np.full(len(self.names), np.nan) if init is None else super().start(init)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[RankEvaluation]:
        function = self.function
        if not len(start) and (point := self(start)) is not None:
            return Solution(start, point, True, 0)
        if self.fitted is not None:
            return self._solve_replicate(start, max_iter, tol)
        if np.isnan(start).any():
            start, sums, ties = self._prepared[1], function.sums, function.ties
            costly = ties is not None and 2 * len(ties.gaps) > len(sums.rows.y)
            costly |= not isinstance(sums, FastSums) and len(sums.y) >= _WARM_START
            if max_iter and costly:
                fast = replace(function, sums=function.scale.fast(sums.rows), ties=None)
                warm = smoothed_root(fast, start, MAX_ITER, 1e-5)
                start = warm.params if warm.converged else start
        return find_root(function, start, self.smoothing is not None, max_iter, tol)

    def settled(self, solution: Solution[RankEvaluation]) -> Self:
        fast = isinstance(self.function.sums, FastSums) if self.names else self.method == "fast"
        method = "fast" if fast else "exact"
        return replace(self, method=method, fitted=self.function, fitted_slope=solution.point.slope)

    def root_near(
        self, function: RankFunction, start: Floats, max_iter: int, tol: float
    ) -> Solution[RankEvaluation] | None:
        """The root of a function that is close to the fitted one, from the estimate."""
        if self.smoothing is not None:
            solution = smoothed_root(function, start, max_iter, tol)
            return solution if solution.converged else None
        assert self.fitted_slope is not None
        params = unsmoothed_root(function, start, self.fitted_slope)
        if params is None or (point := function(params)) is None:
            return None
        return Solution(params, point, True, 1)

    def _solve_replicate(
        self, start: Floats, max_iter: int, tol: float
    ) -> Solution[RankEvaluation]:
        function, rows = self.function, self.function.sums.rows
        drawn = self.weight[rows.offsets[:-1]] > 0
        identified_moments(rows.z, drawn.astype(np.float64), self.names)
        bounded = not unbounded_terms(rows, self.weight, function.root)
        if not bounded or (solution := self.root_near(function, start, max_iter, tol)) is None:
            raise DataError("The equation of this replicate has no root.")
        return solution

    @cached_property
    def _prepared(self) -> tuple[RankFunction, Floats]:
        """The function, and a start from least squares that ignores censoring."""
        rows, weight = replace(self.gaps.rows, z=self.design.matrix.copy()), self.weight
        whiten, target = self.smoothing != "identity", np.zeros(len(self.names))
        scale = Smoothing.transform(rows.z, self.sample.weight, self.names, whiten=whiten)
        if not self.names:
            return RankFunction(scale.fast(rows), scale, weight, self.rank_weight, target), target
        total, response = rows.by_subject(weight), weight * (rows.y - weight @ rows.y)
        gram, moment = cross_products(rows.z, total, rows.by_subject(response))
        mean = total @ rows.z
        rough = invert(gram - np.outer(mean, mean)) @ moment
        sums = scale.choose(rows, self.method, rough)
        ties = TieSample.draw(sums, weight, scale.n**-0.5) if isinstance(sums, FastSums) else None
        function = RankFunction(sums, scale, weight, self.rank_weight, target, ties)
        return function, invert(scale.root) @ rough
