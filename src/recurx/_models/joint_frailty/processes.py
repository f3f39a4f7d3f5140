"""One process, the events or death: what it observed, what it expects, and their derivatives.

A process's parameters are its terms' coefficients and then its baseline's, stratum by stratum.
The baseline is only ever integrated between distinct times, of which whole days have few.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import column_sums, cross_products, exp_risk
from recurx._core.sparse import Matrix
from recurx._core.sums import add_items, group_sums
from recurx._core.types import Floats, Ints
from recurx._data.sample import Sample
from recurx._rates.parametric import ParametricBaseline, SpellIntegrals
from recurx._rates.spline_baseline import SplineBaseline


def _distinct(stratum: Ints, time: Floats) -> tuple[Ints, Ints, Floats]:
    """Each pair's position among the sorted distinct ones, and those."""
    rank, times = pd.factorize(time, sort=True)
    if not stratum.any():
        return rank.astype(np.int64, copy=False), np.zeros(len(times), np.int64), times
    position, keys = pd.factorize(stratum * len(times) + rank, sort=True)
    return position.astype(np.int64, copy=False), keys // len(times), times[keys % len(times)]


class CellRuns:
    """Stretches of time, each the cells ``before + 1`` to ``last`` of a grid."""

    def __init__(
        self, form: ParametricBaseline, stratum: Ints, start: Floats, stop: Floats
    ) -> None:
        n, strata = len(start), np.arange(stratum.max() + 1, dtype=np.int64)
        smooth = isinstance(form, SplineBaseline)
        mesh = form.mesh(start.min(), stop.max()) if smooth else np.empty(0)  # type: ignore[attr-defined]
        position, self.stratum, times = _distinct(
            np.concatenate([stratum, stratum, strata.repeat(len(mesh))]),
            np.concatenate([start, stop, np.tile(mesh, len(strata))]),
        )
        self.form, self.before, self.last = form, position[:n], position[n : 2 * n]
        opens = np.diff(self.stratum, prepend=-1) > 0
        self.spans = form.spans(np.where(opens, times, np.roll(times, 1)), times)

    def cells(self, coef: Floats) -> SpellIntegrals:
        return self.form.integrals(coef, self.stratum, self.spans)

    def across(self, by_cell: Floats) -> Floats:
        """Per stretch, the sum over its cells."""
        running = by_cell.cumsum()
        return running.take(self.last) - running.take(self.before)

    def covering(self, weight: Floats) -> Floats:
        """Per cell, the sum over the stretches that cover it."""
        n = len(self.stratum)
        net = group_sums(self.before, n, weight=weight) - group_sums(self.last, n, weight=weight)
        return np.append(0.0, net.cumsum()[:-1])


@dataclass(frozen=True)
class RateModel:
    """A design on some spells, with the form of their baseline."""

    x: Matrix
    offset: Floats | None
    form: ParametricBaseline
    n_strata: int
    stratum: Ints
    subject: Ints
    n_subjects: int

    def by_subject(self, values: Floats) -> Floats:
        return group_sums(self.subject, self.n_subjects, values, ordered=True)

    def spells_of(self, low: int, high: int) -> Ints:
        return np.arange(*self.subject.searchsorted([low, high]), dtype=np.int64)

    def rows(
        self, low: int, high: int, of_x: Floats, table: Floats, *items: tuple[Ints, Ints, Floats]
    ) -> Floats:
        """(subjects ``low:high``, parameters): sums of the design's rows, and of a table's.

        ``of_x`` weights their spells. An item is a spell, a row of the table, and its weight.
        """
        spells, n = self.spells_of(low, high), high - low
        terms, base = np.zeros((n, self.x.shape[1])), np.zeros((n * self.n_strata, table.shape[1]))
        if terms.size and len(spells):
            group = self.subject[spells] - low
            add_items(self.x, group, None, spells, of_x[spells], 1.0, terms, 0, n, 0, len(spells))
        for spell, row, weight in items:
            if len(spell):
                group = (self.subject[spell] - low) * self.n_strata + self.stratum[spell]
                add_items(table, group, None, row, weight, 1.0, base, 0, len(base), 0, len(spell))
        return np.hstack([terms, base.reshape(n, -1)])


class CumulativeRates:
    """Each subject's cumulative rate over some stretches of its spells, at a frailty of 1."""

    def __init__(self, process: RateModel, over: CellRuns, beta: Floats, coef: Floats) -> None:
        self.process, self.over, self.cells = process, over, over.cells(coef)
        self.risk = exp_risk(process.x, beta, process.offset)
        self.mu = self.risk * over.across(self.cells.value)
        self.total = process.by_subject(self.mu)

    def gradient(self, weight: Floats) -> Floats:
        """That of ``weight @ total``."""
        own = weight.take(self.process.subject)
        slopes = self._by_stratum(self.cells.log_slope, self._expected(own))
        return np.append(column_sums(self.process.x, own * self.mu), slopes)

    def curvature(self, weight: Floats) -> Floats:
        """Its second derivatives."""
        process, (_, log_slope, bend) = self.process, self.cells
        own, p, k = weight.take(process.subject), process.x.shape[1], len(process.form.flat)
        expected = self._expected(own)
        bends = None if bend is None else self._by_stratum(bend, expected)
        out = _by_blocks(p, process.form.curvature(self._by_stratum(log_slope, expected), bends))
        if p:
            out[:p, :p] = cross_products(process.x, own * self.mu)[0]
            own *= self.risk
            for j in range(k):
                each = own * self.over.across(self._slopes[:, j])
                out[p + j :: k, :p] = group_sums(
                    process.stratum, process.n_strata, process.x, weight=each
                )
            out[:p, p:] = out[p:, :p].T
        return out

    def rows(self, low: int, high: int) -> Floats:
        """The derivatives of ``total[low:high]``."""
        spells, over = self.process.spells_of(low, high), self.over
        risk = self.risk[spells]
        ends = (spells, over.last[spells], risk), (spells, over.before[spells], -risk)
        return self.process.rows(low, high, self.mu, self._running, *ends)

    @cached_property
    def _slopes(self) -> Floats:
        value, log_slope, _ = self.cells
        return value[:, None] * (1.0 if log_slope is None else log_slope)

    @cached_property
    def _running(self) -> Floats:
        return self._slopes.cumsum(axis=0)

    def _expected(self, weight: Floats) -> Floats:
        return self.over.covering(weight * self.risk) * self.cells.value

    def _by_stratum(self, values: Floats | None, weight: Floats) -> Floats:
        n = self.process.n_strata
        return group_sums(self.over.stratum, n, values, weight=weight).reshape(n, -1)


class LogRateSum(NamedTuple):
    """The weighted sum of the log rates at the events, with its derivatives."""

    value: float
    gradient: Floats
    curvature: Floats
    slopes: Floats
    """Per distinct time, those of the log baseline."""


class Observed:
    """The events of a process. One on a ``whole`` time fell in the unit that ends there."""

    def __init__(self, process: RateModel, sample: Sample, origin: float, whole: bool) -> None:
        self.process, self.spell, time = (
            process,
            sample.spells.event_spell,
            sample.spells.event_time,
        )
        size, n, form = sample.spells.event_size, len(process.subject), process.form
        self.size = np.ones(len(time)) if size is None else size
        self.by_spell = group_sums(self.spell, n, self.size, ordered=True)
        self.count = process.by_subject(self.by_spell)
        self.position, self.stratum, times = _distinct(process.stratum[self.spell], time)
        self.weight = group_sums(self.position, len(times), weight=sample.event_weight)
        weighted = self.by_spell if sample.weight is None else self.by_spell * sample.weight
        self.x = column_sums(process.x, weighted)
        self.offset = 0.0 if process.offset is None else float(weighted @ process.offset)
        self.basis = form.basis(times)
        self.totals = group_sums(self.stratum, process.n_strata, self.basis, weight=self.weight)
        self.units = form.spans((np.ceil(times) - 1).clip(min=origin), times) if whole else None

    def log_rates(self, beta: Floats, coef: Floats) -> LogRateSum:
        form, n, k = self.process.form, *coef.shape

        def summed(values: Floats | None) -> Floats:
            return group_sums(self.stratum, n, values, weight=self.weight).reshape(n, -1)

        if self.units is None:
            value, slopes, information = form.log_rates(coef[self.stratum], self.basis)
            bends = -summed(information)[:, :, None] * np.eye(k)
        else:
            mean, log_slope, bend = form.integrals(coef, self.stratum, self.units)
            value, slopes = np.log(mean), self.basis if log_slope is None else log_slope
            squares = summed((slopes[:, :, None] * slopes[:, None]).reshape(-1, k * k))
            bends = form.curvature(summed(slopes), None if bend is None else summed(bend))
            bends = bends - squares.reshape(n, k, k)
        seen = self.weight > 0
        total = float((self.weight[seen] * value[seen]).sum() + self.x @ beta + self.offset)
        gradient = np.append(self.x, summed(slopes))
        return LogRateSum(total, gradient, _by_blocks(len(beta), bends), slopes)

    def rows(self, found: LogRateSum, low: int, high: int) -> Floats:
        """The derivatives of the log rates of the subjects ``low:high``."""
        own = slice(*self.spell.searchsorted(self.process.subject.searchsorted([low, high])))
        items = self.spell[own], self.position[own], self.size[own]
        return self.process.rows(low, high, self.by_spell, found.slopes, items)


def _by_blocks(p: int, blocks: Floats) -> Floats:
    """Zeros, with a block for each stratum down the diagonal from row ``p``."""
    own = p + np.arange(blocks.shape[0] * blocks.shape[1]).reshape(blocks.shape[:2])
    out = np.zeros((p + own.size, p + own.size))
    out[own[:, :, None], own[:, None]] = blocks
    return out


def strata_of(sample: Sample) -> Ints:
    stratum = sample.timeline.stratum
    return np.zeros(len(sample.cluster), np.int64) if stratum is None else stratum


def alive(deaths: Sample, origin: float, whole: bool) -> tuple[Floats, Floats]:
    """The spells at risk of death: from the origin, and to the middle of a rounded last unit."""
    spells = deaths.spells
    start, stop, last = spells.start, spells.stop.copy(), spells.event_spell
    if whole:
        stop[last] -= np.minimum(stop[last] - start[last], 1.0) / 2
    return np.where(np.diff(spells.subject, prepend=-1) > 0, origin, start), stop
