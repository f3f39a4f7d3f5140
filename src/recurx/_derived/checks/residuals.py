"""Weighted sums of a rates model's residuals (Lin, Wei, Yang and Ying 2000).

Each point of a check's process is, for some weight f,

    W = the sum over subjects of the integral of f_i(t) dM_i(t).

If the model holds, W is nearly the sum over clusters of the independent terms

    integral of (f - fbar) dM  -  D A^-1 integral of (Z - E) dM,

where fbar is the mean of f over the risk set, A is the information, and D = -dW/dbeta.
"""

from typing import Any, NamedTuple

import numpy as np

from recurx._core.grid import Knots
from recurx._core.matrices import column_sums, cross_products, linear_predictor
from recurx._core.risk_sets import RiskIndex
from recurx._core.sparse import Matrix
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.threads import one_blas_thread, run
from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.fitted import Training
from recurx._inference.newton import invert
from recurx._rates.additive import AdditiveCells, AdditiveEquation
from recurx._rates.cell_sums import plain_sums
from recurx._rates.partial_likelihood import PartialLikelihood

#: Beyond this many, clusters share multipliers. Sums of independent clusters are independent too.
MAX_GROUPS = 10_000


class _Period(NamedTuple):
    """The spells that are at risk in some cells, cut to those cells."""

    sets: RiskIndex
    spells: Ints | None
    """Which spells; None for all."""
    group: Ints
    events: Floats
    """The events' weights."""
    expected: list[tuple[Floats, Floats]]
    residual: Floats
    exposure: Floats
    """For every spell of the fit, risk times the integral of the base."""
    mass: Floats
    """The same per cell."""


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
        self.sets, self.x, self.centre = block.sets, design.matrix, design.origin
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
            self.z, at_risk = rates.z, rates.at_risk
            self.risk, self._base = rates.risk, rates.baseline_jump
            self._expected = [(self.risk, rates.baseline_jump)]
        self._total, self._by_tree = at_risk.total, at_risk.by_tree
        self.mean = np.ascontiguousarray(at_risk.values)
        self.n_groups = min(len(sample.clusters), MAX_GROUPS)
        self._group = sample.cluster % self.n_groups

        self._whole = self._during(self.sets, None)
        scores = self._direct(self.z, self.mean, self._whole)
        self._influence = scores @ invert(self._information(self._whole)).T
        #: The order of size of a sum of residuals whose weight is Z, per term, or is 1.
        self.score_size = np.linalg.norm(scores, axis=0)
        self.count_size = np.linalg.norm(self._whole.events)

    def terms_below(self, values: Floats, limits: Floats, bar: Any) -> Floats:
        """(groups, limits): the independent terms of the residuals with values up to each limit."""
        out = np.empty((self.n_groups, len(limits)))
        for k, limit in enumerate(limits):
            out[:, k] = self.terms(1.0 * (values <= limit))
            bar.update()
        return out

    def terms(self, f: Floats) -> Floats:
        """Per group, the independent term of W for a weight per spell. They add up to W.

        Where the coefficients do not solve Breslow's equation, they add up to W at its root.
        """
        whole, mean = self._whole, self.sets.sums(self.risk, f[:, None], means=True).values
        slope = column_sums(self.z, f * whole.exposure) - (mean[:, 0] * whole.mass) @ self.mean
        return self._direct(f[:, None], mean, whole)[:, 0] - self._influence @ slope

    def score_terms(self, times: Floats, columns: list[int], bar: Any) -> Floats:
        """(columns, times, groups): the same for some columns of Z, up to each time."""
        strata = np.arange(self.grid.n_strata, dtype=np.int64)
        cuts = [self.grid.bounds[:-1]]
        cuts += [self.grid.after(np.full(len(strata), time), strata) for time in times]
        stratum = self.grid.stratum.take(self.sets.enter, mode="clip")
        steps = np.empty((len(columns), len(times), self.n_groups))

        def step(k: int) -> None:
            period = self._between(cuts[k][stratum], cuts[k + 1][stratum])
            direct = self._direct(self.z, self.mean, period).T[columns]
            steps[:, k] = direct - self._information(period)[columns] @ self._influence.T

        with one_blas_thread():
            run(bar.counting(step), range(len(times)))
        for k in range(1, len(times)):
            steps[:, k] += steps[:, k - 1]
        return steps

    def _between(self, low: Ints, high: Ints) -> _Period:
        """Each spell's part in its own range of cells."""
        sets = self.sets
        enter, leave = np.maximum(sets.enter, low), np.minimum(sets.leave, high)
        spells, owner = np.flatnonzero(enter < leave), sets.event_spell
        kept = np.flatnonzero((enter[owner] <= sets.event_cell) & (sets.event_cell < leave[owner]))
        events = spells.searchsorted(owner[kept]), sets.event_cell[kept]
        part = RiskIndex(sets.n_cells, enter[spells], leave[spells], *events)
        return self._during(part, spells, kept)

    def _during(self, sets: RiskIndex, spells: Ints | None, events: Ints | None = None) -> _Period:
        own = slice(None) if spells is None else spells
        weight = np.ones(len(sets.event_cell))
        if self._event_weight is not None:
            weight = self._event_weight if events is None else self._event_weight[events]
        expected = [(loading[own], increment) for loading, increment in self._expected]
        residual, exposure = sets.events_by_spell(weight), np.zeros(self.sets.n_spells)
        for loading, increment in expected:
            length = sets.integrals(increment, by_tree=self._by_tree)
            residual -= loading * length
        exposure[own] = self.risk[own] * length  # the last increment is _base
        mass = self._total * self._base * (sets.sums(None).total > 0)
        return _Period(sets, spells, self._group[own], weight, expected, residual, exposure, mass)

    def _direct(self, f: Matrix, f_mean: Floats, period: _Period) -> Floats:
        """Per group, the integral of (f - fbar) dM."""
        sets = period.sets
        terms = [
            Gathered(f, period.residual, period.spells),
            *(
                sets.integral_term(f_mean, increment, loading, by_tree=self._by_tree)
                for loading, increment in period.expected
            ),
            sets.event_term(f_mean, period.events),
        ]
        return SpellSums(sets.n_spells, terms).by_group(period.group, self.n_groups)

    def _information(self, period: _Period) -> Floats:
        """D for the weight Z."""
        used = np.flatnonzero(period.mass)
        between = cross_products(self.mean[used], period.mass[used])[0]
        return cross_products(self.z, period.exposure)[0] - between
