"""The residual processes of fits with two parts, or with covariates seen at visits.

Each point of a process is the fit's own estimating function, changed in one of two ways: it is cut
off at a time, or it gets the column 1(Z <= z) with a coefficient of zero. So the equation's scores
and slope give the independent terms, with all that they carry of the smoother and the visits' rate.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from recurx._core.grid import Knots
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._derived.checks.residuals import MAX_GROUPS
from recurx._errors import DataError
from recurx._inference.fitted import Training
from recurx._inference.newton import invert
from recurx._rates.two_part.averages import CovariateBlock, DesignRows, MeansLayout
from recurx._rates.two_part.equation import TwoPartEquation

#: The columns that are added at one time, which bounds the memory.
_BATCH = 10


class Covariate(NamedTuple):
    """Something to cumulate the residuals over, wherever the equation reads it."""

    values: Floats
    """At the events; or per spell, where the covariates are known at all times."""
    blocks: Sequence[Floats | None]
    """In the rows of each block that sees it."""
    column: int | None = None
    """The column whose means it shares; None if one block gives them all."""


class TwoPartResiduals:
    """What `Residuals` is to the other fits, with sums that are exact at the times ``also``."""

    def __init__(self, fit: Training, also: Floats | None = None) -> None:
        self._equation: TwoPartEquation = fit.equation
        sample, self._params = self._equation.sample, fit.params
        knots = None if also is None else Knots.everywhere(also, len(sample.strata))
        self._layout = self._equation.source.lay_out(sample, knots)
        self.n_groups = min(len(sample.clusters), MAX_GROUPS)
        self._group = sample.cluster % self.n_groups
        scores, slope = self._linearised(self._layout, self._params)
        self._influence = scores @ invert(slope).T
        self.score_size = np.linalg.norm(scores, axis=0)
        weight = sample.event_weight
        self.count_size = np.sqrt(sample.counts.events if weight is None else weight @ weight)

    def score_terms(self, times: Floats, columns: list[int], bar: Any) -> Floats:
        """(columns, times, groups): the independent terms of U up to each time."""
        nodes, out = self._layout.nodes, np.empty((len(columns), len(times), self.n_groups))
        for k, time in enumerate(times):
            scores, slope = self._linearised(
                self._layout._replace(nodes=nodes.until(time)), self._params
            )
            out[:, k] = scores.T[columns] - slope[columns] @ self._influence.T
            bar.update()
        return out

    def column(self, j: int) -> Covariate:
        origin = self._equation.design.origin[j]
        blocks = [
            block.rows.x[:, _place(block, j)] + origin if j in block.columns else None
            for block in self._layout.blocks
        ]
        return Covariate(self._rows.x[:, j] + origin, blocks, j)

    def of_spells(self, values: Floats) -> Covariate | None:
        """None where the equation reads visits and not spells."""
        return Covariate(values, [values]) if self._layout.at_events is None else None

    def predictor(self, coefficients: Floats) -> Covariate | None:
        """None where no visit shows all the columns."""
        first, *others = self._layout.blocks
        if len(first.columns) < len(coefficients):
            return None
        origin = self._equation.design.origin @ coefficients
        seen = first.rows.x @ coefficients[first.columns] + origin
        return Covariate(self._rows.x @ coefficients + origin, [seen, *[None] * len(others)])

    def terms_below(self, covariate: Covariate, limits: Floats, bar: Any) -> Floats:
        """(groups, limits): the independent terms of the residuals with values up to each limit."""
        nodes, blocks, at_events = self._layout
        p, out = len(self._params), np.empty((self.n_groups, len(limits)))
        for begin in range(0, len(limits), _BATCH):
            some = limits[begin : begin + _BATCH]
            wider = [
                block if values is None else _widened(block, values, some, covariate.column, p)
                for block, values in zip(blocks, covariate.blocks, strict=True)
            ]
            events = None if at_events is None else _with_steps(at_events, covariate.values, some)
            params = np.append(self._params, np.zeros(len(some)))
            scores, slope = self._linearised(MeansLayout(nodes, wider, events), params)
            out[:, begin : begin + _BATCH] = scores[:, p:] - self._influence @ slope[p:, :p].T
            bar.update(len(some))
        return out

    @property
    def _rows(self) -> DesignRows:
        return self._layout.at_events or self._layout.blocks[0].rows

    def _linearised(self, layout: MeansLayout, params: Floats) -> tuple[Floats, Floats]:
        """Each group's score, and -dU/dparams."""
        equation = replace(self._equation, laid_out=layout)
        if (point := equation(params)) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        scores = group_sums(self._group, self.n_groups, equation.score_residuals(params))
        return scores, equation.derivative(point)


def _place(block: CovariateBlock, column: int) -> int:
    return block.columns.tolist().index(column)


def _with_steps(rows: DesignRows, values: Floats, limits: Floats) -> DesignRows:
    return rows._replace(x=np.hstack([rows.x, values[:, None] <= limits]))


def _widened(
    block: CovariateBlock, values: Floats, limits: Floats, column: int | None, p: int
) -> CovariateBlock:
    """The block with a step at each limit. A block's first column has all its moments there."""
    like = 0 if column is None else _place(block, column)
    source = np.append(np.arange(len(block.columns)), np.full(len(limits), like))
    return block._replace(
        rows=_with_steps(block.rows, values, limits),
        columns=np.append(block.columns, p + np.arange(len(limits))),
        own=block.own[source],
        mask=block.mask[np.ix_(source, source)],
    )
