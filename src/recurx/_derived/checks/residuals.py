"""Weighted sums of a rates model's residuals (Lin, Wei, Yang and Ying 2000).

Each point of a check's process is, for some weight f,

    W = the sum over subjects of the integral of f_i(t) dM_i(t).

If the model holds, W is nearly the sum over clusters of the independent terms

    integral of (f - fbar) dM  -  D A^-1 integral of (Z - E) dM,

where fbar is the mean of f over the risk set, A is the information, and D = -dW/dbeta.
"""

import numpy as np

from recurx._core.grid import Knots
from recurx._core.matrices import combine_rows, linear_predictor, scale_rows
from recurx._core.sparse import as_dense
from recurx._core.sums import add_by_group, group_sums
from recurx._core.types import Floats
from recurx._errors import DataError
from recurx._inference.fitted import Training
from recurx._inference.newton import invert
from recurx._rates.additive import AdditiveCells, AdditiveEquation
from recurx._rates.cell_sums import plain_sums
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.partial_likelihood import PartialLikelihood

#: Beyond this many, clusters share multipliers. Sums of independent clusters are independent too.
MAX_GROUPS = 10_000

CHECKABLE = (MultiplicativeEquation, AdditiveEquation)


class Residuals:
    """A fit's dM on the grid of its starts and stops and the times ``also``.

    Attributes:
        x, centre: The design less ``centre``.
        z, mean: Z per spell and E per cell; under a link other than exp, those of Z g'/g.
        risk: Per spell, its weight in the means over risk sets.
    """

    def __init__(self, fit: Training, also: Floats | None = None) -> None:
        equation, beta = fit.equation, fit.params
        sample, design = equation.sample.whole, equation.design
        knots = None if also is None else Knots.everywhere(also, len(sample.strata))
        self.grid, blocks = sample.lay_out(design, "changes", knots)
        block = blocks.whole
        self.sets, self.x, self.centre = block.sets, as_dense(design.matrix), design.origin
        self._event_weight = sample.event_weight
        # A spell expects loading * increment events in a cell, summed over the pairs in _expected.
        # The derivative of that in beta is risk * _base * (Z - E).
        if isinstance(equation, AdditiveEquation):
            cells = AdditiveCells.of(block, plain_sums(block))
            self.z, at_risk, self._base = self.x, cells.at_risk, cells.width
            self.risk = np.ones(len(self.x)) if sample.weight is None else sample.weight
            self._expected = [
                (self.risk, cells.baseline_jump(beta)),
                (self.risk * linear_predictor(self.x, beta), cells.width),
            ]
        else:
            if (rates := PartialLikelihood.of(block, equation.link).rates(beta)) is None:
                raise DataError("The rates are not positive and finite at these coefficients.")
            self.z, at_risk = self.x if rates.z is block.x else as_dense(rates.z), rates.at_risk
            self.risk, self._base = rates.risk, rates.baseline_jump
            self._expected = [(self.risk, rates.baseline_jump)]
        self._total, self._careful = at_risk.total, at_risk.careful
        self.mean = np.ascontiguousarray(at_risk.values)
        self.n_groups = min(len(sample.clusters), MAX_GROUPS)
        self._group = sample.cluster % self.n_groups

        self._whole = self._within(None)
        scores, information = self._sums(self.z, self.mean, self._whole)
        self._influence = scores @ invert(information).T
        #: The order of size of a sum of residuals whose weight is Z, per term, or is 1.
        self.score_size = np.linalg.norm(scores, axis=0)
        self.count_size = np.linalg.norm(self._whole[0])

    def terms(self, f: Floats, f_mean: Floats, until: float | None = None) -> Floats:
        """(groups, k): the independent terms of W for the columns of ``f``, which add up to W.

        Where the coefficients do not solve Breslow's equation, they add up to W at its root.
        """
        window = self._whole if until is None else self._within(until)
        direct, slope = self._sums(f, f_mean, window)
        return direct - self._influence @ slope.T

    def _within(self, until: float | None) -> tuple[Floats, Floats, Floats, Floats]:
        """Up to a time: the events' weights, the cells, and per spell M and risk times base."""
        sets, cells = self.sets, np.ones(len(self.grid))
        if until is not None:
            strata = np.arange(len(self.grid.bounds) - 1, dtype=np.int64)
            cut = self.grid.after(np.full(len(strata), until), strata)
            cells *= np.arange(len(cells)) < np.repeat(cut, np.diff(self.grid.bounds))
        events = cells.take(sets.event_cell)
        if self._event_weight is not None:
            events *= self._event_weight
        residual = sets.events_by_spell(events)
        for loading, increment in self._expected:
            exposure = sets.integrals(increment, cells, careful=self._careful)
            residual -= loading * exposure
        return events, cells, residual, self.risk * exposure  # the last increment is _base

    def _sums(
        self, f: Floats, f_mean: Floats, window: tuple[Floats, Floats, Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """Per group the integral of (f - fbar) dM, and D."""
        sets, (events, cells, residual, exposure) = self.sets, window
        sums = scale_rows(f, residual)
        for loading, increment in self._expected:
            expected = sets.integrals(f_mean, increment * cells, careful=self._careful)
            combine_rows(sums, None, loading, expected)
        add_by_group(
            sums,
            sets.event_spell,
            f_mean,
            weight=events,
            source=sets.event_cell,
            sign=-1.0,
            ordered=True,
        )
        between = scale_rows(f_mean, self._total * self._base * cells).T @ self.mean
        return group_sums(self._group, self.n_groups, sums), scale_rows(
            f, exposure
        ).T @ self.z - between
