"""The result of `additive_rates` where the covariates are known at all times."""

from functools import cached_property

import numpy as np

from recurx._core.matrices import multiply_rows
from recurx._core.types import Floats
from recurx._data.formula import Design
from recurx._data.sample import Sample
from recurx._inference.curve import Curve, Process
from recurx._inference.newton import invert
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._models.additive.drift import DriftResult, Effects
from recurx._rates.additive import Additive


class AdditiveResult(DriftResult):
    """A fitted additive rates model. Its coefficients are rate differences."""

    # What a second stage, such as a rate ratio or a model check, builds on:
    #   _sample              the spells, clusters and weights
    #   _x, _centre          (spells, p), the design less _centre; and (p,)
    #   _cells               an `Additive` on the grid of all starts, stops and event times, with
    #                        grid, sets, at_risk.total (S0), at_risk.values (Zbar, centred as _x),
    #                        width, event_jump and baseline_jump(beta)
    #   _information         (p, p), minus dU/dbeta
    #   _variance.influence  (clusters, p); None under variance=None
    # In a cell, a spell expects baseline_jump(_params) + _x @ _params * width events. Of these,
    # event_jump falls at the cell's end and the rest is spread evenly.

    def __init__(
        self,
        design: Design,
        params: Floats,
        variance: Variance,
        report: Report,
        sample: Sample,
        centre: Floats,
        information: Floats,
        n_threads: int | None,
    ) -> None:
        super().__init__(design.names, params, variance, report)
        self._sample, self._encoder, self._n_threads = sample, design.encoder, n_threads
        self._x, self._centre, self._information = design.matrix, centre, information

    @cached_property
    def _cells(self) -> Additive:
        grid, sets = self._sample.timeline.between_changes(split_at_events=True)
        return Additive(self._sample, self._x, grid, sets)

    def _curve_parts(self) -> tuple[type[Curve], Process, Floats, Floats, Floats]:
        index = self._sample.timeline.between_changes(split_at_events=True, also=self._extra_times)
        cells = Additive(self._sample, self._x, *index)
        return Curve, *cells.curve(self._params), cells.width

    def _effects(self, x: Floats, offset: Floats) -> Effects:
        x = x - self._centre
        return Effects(x @ self._params, x, np.ones(len(x)), np.zeros_like(x))

    def _baseline_effects(self) -> Effects:
        return self._effects(np.zeros((1, len(self._names))), np.zeros(1))

    def _refit(self) -> bool:
        vars(self).pop("_cells", None)
        cells = Additive(self._sample, self._x, *self._sample.timeline.between_changes())
        self._params, self._information = cells.solve(self._names)
        return True

    def _spell_residuals(self, kind: str) -> Floats:
        if kind == "martingale":
            return self._cells.martingale_residuals(self._params)
        scores = self._cells.score_residuals(self._params)
        if kind == "dfbeta":
            multiply_rows(scores, invert(self._information))
        return scores
