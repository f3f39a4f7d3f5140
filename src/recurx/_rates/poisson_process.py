"""A Poisson process with a parametric baseline, on one block of subjects.

A spell expects mu = exp(beta'Z) times the integral of its stratum's baseline, and a subject Lambda,
the sum of its spells' mu. A frailty model's likelihood is the sum of the log rates at the events
and a function of each Lambda. So its derivatives are those of a sum of the mu, each times a
constant such as a weight and a posterior mean: the `fitted` values.

The process's parameters are beta and then the baseline's coefficients, stratum by stratum. They
stand in a longer vector, which holds those of a whole model.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.matrices import column_sums, cross_products, exp_risk
from recurx._core.sparse import SparseRows
from recurx._core.spell_sums import Gathered
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._core.wide_rows import placed
from recurx._data.ordering import take
from recurx._data.sample import DesignedSpells, Sample
from recurx._rates.parametric import EventLogRates, ParametricBaseline, SpellIntegrals


class EventTotals(NamedTuple):
    """Weighted sums over the events, which are all that their log rates need."""

    x: Floats
    offset: float
    basis: Floats
    """(strata, k)"""


class Expected(NamedTuple):
    """What some parameters make of a block."""

    beta: Floats
    coef: Floats
    """(strata, k)"""
    integrals: SpellIntegrals
    mu: Floats
    total: Floats
    """Per subject, Lambda."""
    inverse: Any = None
    """Per spell, 1 over its integral, where the `integrals` are not the spells' own."""


class RatesAtEvents(NamedTuple):
    """The weighted sum of the log rates at the events."""

    value: float
    score: Floats
    information: Floats
    """(strata, k, k): minus its second derivatives in the baseline's coefficients."""


def strata_of(sample: Sample) -> Ints:
    stratum = sample.timeline.stratum
    return np.zeros(len(sample.cluster), np.int64) if stratum is None else stratum


class PoissonProcess:
    """The model has ``before`` parameters before these, and ``after`` after them."""

    def __init__(
        self, rows: DesignedSpells, form: ParametricBaseline, before: int = 0, after: int = 0
    ) -> None:
        self.sample, self.x, self.offset, self.form = rows.sample, rows.x, rows.offset, form
        self.subject, self.stratum = self.sample.spells.subject, strata_of(self.sample)
        self.n_strata, self.k = self.sample.timeline.n_strata, len(form.flat)
        self.terms = slice(before, before + self.x.shape[1])
        self.baseline = slice(self.terms.stop, self.terms.stop + self.n_strata * self.k)
        self.width = self.baseline.stop + after

    @cached_property
    def count(self) -> Floats:
        """Per subject, its events."""
        spells = self.sample.spells
        by_spell = group_sums(
            spells.event_spell, len(self.x), weight=spells.event_size, ordered=True
        )
        return self.by_subject(by_spell)

    @cached_property
    def events(self) -> Floats:
        """Per spell, its events times its weight."""
        return self._of_events(None)

    def by_subject(self, values: Floats) -> Floats:
        return self.sample.by_subject(values)

    def basis_totals(self) -> Floats:
        return self._totals.basis

    def expected(self, beta: Floats, coef: Floats) -> Expected | None:
        """None where the parameters are out of reach."""
        with np.errstate(all="ignore"):
            integrals, mu, inverse = self._integrated(beta, coef)
        total = self.by_subject(mu)
        return Expected(beta, coef, integrals, mu, total, inverse) if total.max() < 1e50 else None

    def fitted(self, found: Expected, factor: Floats | None = None) -> Floats:
        """Per spell, mu times its subject's ``factor``; by default times its weight."""
        if factor is None:
            return found.mu if self.sample.weight is None else found.mu * self.sample.weight
        fitted = take(factor, self.subject)
        fitted *= found.mu
        return fitted

    def exposure(self, found: Expected) -> Floats:
        """(strata, k): the derivatives of the events expected without a frailty."""
        return self._slopes(found, *self._pooled(found, self.fitted(found)))

    def log_rates(self, found: Expected, basis: Floats | None = None) -> RatesAtEvents:
        """A ``basis`` stands in for the events' own."""
        (x, offset, _), own = self._totals, self._baseline_log_rates(found.coef, basis)
        value = float(x @ found.beta + offset + own.value.sum())
        return RatesAtEvents(value, self._vector(x, own.slope), own.information)

    def gradient(self, found: Expected, fitted: Floats) -> Floats:
        """That of the sum of the ``fitted`` values."""
        slopes = self._slopes(found, *self._pooled(found, fitted))
        return self._vector(column_sums(self.x, fitted), slopes)

    def information(self, found: Expected, fitted: Floats, of_events: Floats | float) -> Floats:
        """The second derivatives of that sum, plus the information of the `log_rates`."""
        out, terms, baseline = np.zeros((self.width, self.width)), self.terms, self.baseline
        if self.x.shape[1]:
            out[terms, terms] = cross_products(self.x, fitted)[0]
            for j, weight in enumerate(self._spell_slopes(found, fitted)):
                mixed = group_sums(self.stratum, self.n_strata, self.x, weight=weight)
                out[baseline, terms][j :: self.k] = mixed
            out[terms, baseline] = out[baseline, terms].T
        (stratum, weight), bend = self._pooled(found, fitted), found.integrals.bend
        bends = None if bend is None else group_sums(stratum, self.n_strata, bend, weight=weight)
        blocks = self.form.curvature(self._slopes(found, stratum, weight), bends)
        own = np.arange(baseline.start, baseline.stop).reshape(-1, self.k)
        out[own[:, :, None], own[:, None]] = blocks + of_events
        return out

    def rows(self, found: Expected, fitted: Floats) -> list[Gathered]:
        """Each spell's part of the `gradient`."""
        return [Gathered(self.wide, fitted), *self._baseline_rows(found, fitted)]

    def scores(self, found: Expected, fitted: Floats) -> list[Gathered]:
        """Each spell's part of the score of the `log_rates`, less its `rows`."""
        rest = self._event_rows(found.coef), *self._baseline_rows(found, -fitted)
        return [Gathered(self.wide, self.events - fitted), *rest]

    @cached_property
    def wide(self) -> SparseRows:
        """The design, in the columns of beta."""
        return placed(self.x, self.terms.start, self.width)

    def in_strata(self, values: Floats, stratum: Ints) -> SparseRows:
        """Each row of k values in the columns of its own stratum."""
        return placed(values, self.baseline.start + self.k * stratum.astype(np.int32), self.width)

    def _integrated(self, beta: Floats, coef: Floats) -> tuple[SpellIntegrals, Floats, Any]:
        integrals = self.form.integrals(coef, self.stratum, self._spans)
        return integrals, exp_risk(self.x, beta, self.offset, integrals.value), None

    def _pooled(self, found: Expected, fitted: Floats) -> tuple[Ints, Floats]:
        """The stratum and the fitted value of each of the `Expected.integrals`."""
        return self.stratum, fitted

    def _spell_slopes(self, found: Expected, fitted: Floats) -> Iterable[Floats]:
        """For each of the k coefficients in turn, the derivatives of the fitted values."""
        log_slope = found.integrals.log_slope
        return [fitted] if log_slope is None else (fitted * each for each in log_slope.T)

    def _baseline_rows(self, found: Expected, fitted: Floats) -> list[Gathered]:
        log_slope = found.integrals.log_slope
        values = np.ones((len(fitted), 1)) if log_slope is None else log_slope
        return [Gathered(self.in_strata(values, self.stratum), fitted)]

    def _baseline_log_rates(self, coef: Floats, basis: Floats | None) -> EventLogRates:
        with np.errstate(all="ignore"):
            found = self.form.log_rates(coef, self._totals.basis if basis is None else basis)
        return found._replace(information=found.information[:, :, None] * np.eye(self.k))

    def _event_rows(self, coef: Floats) -> Gathered:
        slope = self.form.log_rates(coef[self.stratum], self._basis).slope
        return Gathered(self.in_strata(slope, self.stratum))

    def _slopes(self, found: Expected, stratum: Ints, weight: Floats) -> Floats:
        sums = group_sums(stratum, self.n_strata, found.integrals.log_slope, weight=weight)
        return sums.reshape(self.n_strata, self.k)

    def _vector(self, of_terms: Floats, of_baseline: Floats) -> Floats:
        out = np.zeros(self.width)
        out[self.terms], out[self.baseline] = of_terms, of_baseline.ravel()
        return out

    def _of_events(self, values: Floats | None) -> Floats:
        spell, weight = self.sample.timeline.event_spell, self.sample.event_weight
        return group_sums(spell, len(self.x), values, weight=weight, ordered=True)

    @cached_property
    def _spans(self) -> Floats:
        return self.form.spans(self.sample.timeline.start, self.sample.timeline.stop)

    @cached_property
    def _basis(self) -> Floats:
        if self.k == 1:
            return self.events[:, None]
        return self._of_events(self.form.basis(self.sample.timeline.event_time))

    @cached_property
    def _totals(self) -> EventTotals:
        offset = 0.0 if self.offset is None else float(self.events @ self.offset)
        return EventTotals(column_sums(self.x, self.events), offset, self._basis_by_stratum())

    def _basis_by_stratum(self) -> Floats:
        return group_sums(self.stratum, self.n_strata, self._basis)
