"""The likelihood of a Poisson process with a gamma frailty, on one block of subjects.

A spell expects mu = exp(beta'Z) times the integral of its stratum's baseline, and a subject Lambda,
the sum of its spells' mu. With the posterior mean u and variance v of each frailty,

    U = sum over events of d log rate - sum over spells of u d mu,
    -dU = the events' own part + sum over spells of u d2 mu - sum over subjects of v dLambda^2.

Vectors hold beta, then the baseline's coefficients stratum by stratum, then theta.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.matrices import column_sums, cross_products, exp_risk
from recurx._core.sparse import Entries, SparseRows
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._data.sample import DesignedSpells
from recurx._rates.gamma_frailty import log_likelihoods, theta_derivatives, total_theta_score
from recurx._rates.parametric import ParametricBaseline, SpellIntegrals


class CountParameters(NamedTuple):
    beta: Floats
    coef: Floats
    """(strata, k)"""
    theta: float


class EventTotals(NamedTuple):
    """Weighted sums over the events, which are all that their log rates need."""

    x: Floats
    offset: float
    basis: Floats
    """(strata, k)"""


class Expected(NamedTuple):
    """What some parameters make of a block."""

    at: CountParameters
    integrals: SpellIntegrals
    mu: Floats
    total: Floats
    """Per subject, Lambda."""


class CountLikelihood:
    """The terms that the events' totals do not give. With a frailty, subjects have one weight."""

    def __init__(self, rows: DesignedSpells, form: ParametricBaseline) -> None:
        self.sample, self.x, self.offset, self.form = rows.sample, rows.x, rows.offset, form
        line, self.subject = self.sample.timeline, self.sample.spells.subject
        self.stratum = np.zeros(len(self.x), np.int64) if line.stratum is None else line.stratum
        self.spans = form.spans(line.start, line.stop)
        self.n_strata, self.k, self.p = line.n_strata, len(form.flat), self.x.shape[1]
        self.width = self.p + self.n_strata * self.k + 1
        self.events = self._of_events(None)
        size = self.sample.spells.event_size
        events = group_sums(line.event_spell, len(self.x), weight=size, ordered=True)
        self.count = self.sample.by_subject(events)

    def weight_changes(self) -> int:
        """How often a subject's weight changes."""
        weight = self.sample.weight
        return 0 if weight is None else int((weight != self._weight[self.subject]).sum())

    def event_totals(self) -> EventTotals:
        offset = 0.0 if self.offset is None else float(self.events @ self.offset)
        basis = group_sums(self.stratum, self.n_strata, self._basis)
        return EventTotals(column_sums(self.x, self.events), offset, basis)

    def expected(self, at: CountParameters) -> Expected | None:
        with np.errstate(all="ignore"):
            integrals = self.form.integrals(at.coef, self.stratum, self.spans)
            mu = exp_risk(self.x, at.beta, self.offset, integrals.value)
        total = self.sample.by_subject(mu)
        return Expected(at, integrals, mu, total) if total.max() < 1e75 else None

    def by_stratum(self, found: Expected) -> Floats:
        """(strata, k): the derivatives of the events expected without a frailty."""
        return self._slopes(found, self._fitted(found, None))

    def dispersion(self, found: Expected) -> tuple[float, float]:
        """Twice the score for theta at 0, and twice its variance if the counts are Poisson."""
        excess = (self.count - found.total) ** 2 - self.count
        return _dot(self._weight, excess), _dot(self._weight, found.total**2)

    def gradient(self, found: Expected) -> tuple[float, Floats]:
        """The log likelihood and U, without the events' log rates."""
        theta, fitted = found.at.theta, self._fitted(found, self._frailty(found))
        value, of_theta = -float(fitted.sum()) if not theta else 0.0, 0.0
        if theta:
            value = _dot(self._weight, log_likelihoods(self.count, found.total, theta))
            of_theta = total_theta_score(self.count, found.total, theta, self._weight)
        of_rates = -column_sums(self.x, fitted), -self._slopes(found, fitted).ravel()
        return value, np.concatenate([*of_rates, [of_theta]])

    def information(self, found: Expected, observed: bool = True) -> Floats:
        """-dU without the events' part; or its expectation, in which theta keeps its own."""
        p, k, theta = self.p, self.k, found.at.theta
        frailty = self._frailty(found) if observed else None
        fitted, (_, log_slope, bend) = self._fitted(found, frailty), found.integrals
        out = np.zeros((self.width, self.width))
        out[:p, :p] = cross_products(self.x, fitted)[0]
        for j in range(k if p else 0):
            weight = fitted if log_slope is None else fitted * log_slope[:, j]
            out[p + j : -1 : k, :p] = group_sums(self.stratum, self.n_strata, self.x, weight=weight)
        out[:p, p:] = out[p:, :p].T
        bends = (
            None if bend is None else group_sums(self.stratum, self.n_strata, weight=fitted * bend)
        )
        own = np.arange(p, self.width - 1).reshape(-1, k)
        out[own[:, :, None], own[:, None]] = self.form.curvature(self._slopes(found, fitted), bends)
        if not theta:
            return out
        shrink = 1 / (1 + theta * found.total)
        variance = theta * shrink * (1.0 if frailty is None else frailty)
        scaled = found.mu * take(np.sqrt(self._weight * variance), self.subject)
        terms = [Gathered(self._wide, scaled), Gathered(self._of_baseline(log_slope), scaled)]
        out -= SpellSums(len(scaled), terms).squares(self.subject, len(self.count))
        if observed:
            moved = found.mu * take(
                self._weight * (self.count - found.total) * shrink**2, self.subject
            )
            mixed = np.append(column_sums(self.x, moved), self._slopes(found, moved))
            out[-1, :-1] = out[:-1, -1] = mixed
        out[-1, -1] = -_dot(self._weight, theta_derivatives(self.count, found.total, theta)[1])
        return out

    def residuals(self, found: Expected) -> Floats:
        """Per spell, its weight times its events less those expected given the frailty."""
        return self.events - self._fitted(found, self._frailty(found))

    def scores(self, found: Expected) -> SpellSums:
        """Each spell's part of U. A subject's first spell holds its score for theta."""
        residual, (_, coef, theta) = self.residuals(found), found.at
        own = residual[:, None]
        if (log_slope := found.integrals.log_slope) is not None:
            own = self.form.log_rates(coef[self.stratum], self._basis).slope
            own = own - (self.events - residual)[:, None] * log_slope
        terms = [Gathered(self._wide, residual), Gathered(self._of_baseline(own))]
        if theta:
            of_theta = self._weight * theta_derivatives(self.count, found.total, theta)[0]
            rows = self._sparse(np.full(len(of_theta), self.width - 1), of_theta[:, None])
            terms.append(Gathered(rows, spell=self._first))
        return SpellSums(len(residual), terms)

    def meat(self, found: Expected) -> Floats:
        return self.scores(found).squares(*self.sample.grouping)

    def _frailty(self, found: Expected) -> Floats | None:
        theta = found.at.theta
        return (1 + theta * self.count) / (1 + theta * found.total) if theta else None

    def _fitted(self, found: Expected, frailty: Floats | None) -> Floats:
        """Per spell, its weight times the frailty times mu."""
        if frailty is None:
            return found.mu if self.sample.weight is None else found.mu * self.sample.weight
        fitted = take(self._weight * frailty, self.subject)
        fitted *= found.mu
        return fitted

    def _slopes(self, found: Expected, fitted: Floats) -> Floats:
        sums = group_sums(self.stratum, self.n_strata, found.integrals.log_slope, weight=fitted)
        return sums.reshape(self.n_strata, self.k)

    def _of_events(self, values: Floats | None) -> Floats:
        spell, weight = self.sample.timeline.event_spell, self.sample.event_weight
        return group_sums(spell, len(self.x), values, weight=weight, ordered=True)

    @cached_property
    def _basis(self) -> Floats:
        if self.k == 1:
            return self.events[:, None]
        return self._of_events(self.form.basis(self.sample.timeline.event_time))

    @cached_property
    def _first(self) -> Ints:
        return np.flatnonzero(np.append(True, self.subject[1:] != self.subject[:-1]))

    @cached_property
    def _weight(self) -> Floats:
        weight = self.sample.weight
        return np.ones(len(self.count)) if weight is None else weight[self._first]

    @cached_property
    def _wide(self) -> SparseRows:
        """The design, with an empty column for each further parameter."""
        if isinstance(self.x, SparseRows):
            return replace(self.x, n_columns=self.width)
        return self._sparse(np.zeros(len(self.x), np.int32), self.x)

    def _of_baseline(self, values: Floats | None) -> SparseRows:
        """Each spell's values in the columns of its own stratum."""
        values = np.ones((len(self.x), 1)) if values is None else values
        return self._sparse(self.p + self.k * self.stratum.astype(np.int32), values)

    def _sparse(self, first: np.ndarray, values: Floats) -> SparseRows:
        n, k = values.shape
        column = first.astype(np.int32, copy=False)[:, None] + np.arange(k, dtype=np.int32)
        own = Entries(k * np.arange(n + 1, dtype=np.int64), column.ravel(), values.ravel())
        return SparseRows(self.width, np.zeros(n, np.int64), Entries.of([], 1), own)


def _dot(a: Floats, b: Floats) -> float:
    """Summed in one order, whatever the threads."""
    return float(np.einsum("i,i", a, b))
