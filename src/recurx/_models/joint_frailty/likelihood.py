"""The likelihood of Liu, Wolfe and Huang (2004), with parametric baselines.

A subject with N events against A expected, D deaths against a cumulative hazard H, and H0 of that
before its entry, adds to the log rates at its events and its death

    log I(N, A, D, H) - log I(0, 0, 0, H0),

with the I of `frailty_integrals`. The second term conditions on being alive at entry.
Vectors hold the events' parameters, then death's, then theta and the power.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.frailty_integrals import FrailtyIntegrals, frailty_integrals
from recurx._core.threads import CHUNK, one_blas_thread, run_chunks
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._models.joint_frailty.processes import (
    CellRuns,
    CumulativeRates,
    Observed,
    RateModel,
    alive,
    strata_of,
)
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.parametric import ParametricBaseline
from recurx._storage.values import stored


@stored("joint_frailty_form")
class JointForm(NamedTuple):
    """The baselines of the events and of death, and how time is read."""

    recurrent: ParametricBaseline
    terminal: ParametricBaseline
    origin: float
    """The time at which the frailty is gamma among the living."""
    whole: bool
    """Whether times are rounded up to whole units."""


@stored("joint_frailty_parameters")
class Unpacked(NamedTuple):
    beta: list[Floats]
    coef: list[Floats]
    """For the events and for death, (strata, k)."""
    theta: float
    power: float


class JointData:
    """All that the likelihood needs of the samples, whatever the parameters."""

    def __init__(self, samples: JointSamples, designs: Sequence[Design], form: JointForm) -> None:
        events, deaths, n = samples.events, samples.deaths, len(samples.first)
        self.weight, self.processes, self.observed = samples.weight, [], []
        parts = (events, samples.subject, form[0]), (deaths, deaths.spells.subject, form[1])
        for (sample, subject, own), design in zip(parts, designs, strict=True):
            strata = len(sample.strata), strata_of(sample)
            self.processes.append(RateModel(design.matrix, design.offset, own, *strata, subject, n))
            self.observed.append(Observed(self.processes[-1], sample, form.origin, form.whole))

        (start, stop), spells = alive(deaths, form.origin, form.whole), events.spells
        until = spells.stop
        if form.whole:  # death ends the events' exposure too
            end = np.full(n, np.inf)
            end[deaths.spells.subject[deaths.spells.event_spell]] = stop[deaths.spells.event_spell]
            until = end.take(samples.subject).clip(spells.start, spells.stop)
        self.stretches = [
            CellRuns(form.recurrent, self.processes[0].stratum, spells.start, until),
            CellRuns(form.terminal, self.processes[1].stratum, start, stop),
        ]
        if (deaths.spells.start > start).any():
            before = start, deaths.spells.start
            self.stretches.append(CellRuns(form.terminal, self.processes[1].stratum, *before))
        sizes = [each.x.shape[1] + each.n_strata * len(each.form.flat) for each in self.processes]
        self.parts, self.width = (slice(sizes[0]), slice(sizes[0], sum(sizes))), sum(sizes) + 2

    def cumulative(self, at: Unpacked) -> list[CumulativeRates]:
        """A, H, and H0 if anyone enters late."""
        return [
            CumulativeRates(self.processes[j], over, at.beta[j], at.coef[j])
            for j, over in zip((0, 1, 1), self.stretches, strict=False)
        ]


class _Term(NamedTuple):
    """A log I in the likelihood: its sign, and its A (if any) and H by their places in it."""

    sign: float
    integrals: FrailtyIntegrals
    arguments: dict[int, CumulativeRates]


class JointLikelihood:
    """The likelihood at some parameters. Its `value` is not finite where they are out of reach."""

    def __init__(self, data: JointData, at: Unpacked) -> None:
        self.data, self.at, self.value = data, at, -np.inf
        with np.errstate(all="ignore"):
            self.cumulative = events, deaths, *late = data.cumulative(at)
            if not events.total.max() + deaths.total.max() < 1e50:
                return
            each = zip(data.observed, at.beta, at.coef, strict=True)
            self.log_rates = [own.log_rates(beta, coef) for own, beta, coef in each]
            count, dead = (own.count for own in data.observed)
            found = frailty_integrals(count, events.total, dead, deaths.total, at.theta, at.power)
            self.terms = [_Term(1.0, found, {0: events, 1: deaths})]
            for before in late:
                none = np.zeros(len(count))
                found = frailty_integrals(none, none, none, before.total, at.theta, at.power)
                self.terms.append(_Term(-1.0, found, {1: before}))
            self.value = sum(own.value for own in self.log_rates) + sum(
                term.sign * float((data.weight * term.integrals.value).sum()) for term in self.terms
            )

    @cached_property
    def score(self) -> Floats:
        out = np.concatenate([*(own.gradient for own in self.log_rates), np.zeros(2)])
        for sign, found, arguments in self.terms:
            weight = sign * self.data.weight
            out[-2:] += np.einsum("ji,i", found.first[2:], weight)
            for j, own in arguments.items():
                out[self.data.parts[j]] += own.gradient(weight * found.first[j])
        return out

    def information(self) -> Floats:
        parts, out = self.data.parts, np.zeros((self.data.width,) * 2)
        for part, own in zip(parts, self.log_rates, strict=True):
            out[part, part] += own.curvature
        for sign, found, arguments in self.terms:
            for j, each in arguments.items():
                out[parts[j], parts[j]] += each.curvature(sign * self.data.weight * found.first[j])
        if self.at.theta:
            out += self._summed(self._through_frailty)
        return -(np.triu(out) + np.triu(out, 1).T)

    def scores(self, low: int, high: int) -> Floats:
        """The weighted scores of the subjects ``low:high``."""
        data, out = self.data, np.zeros((high - low, self.data.width))
        for part, own, rates in zip(data.parts, data.observed, self.log_rates, strict=True):
            out[:, part] = own.rows(rates, low, high)
        for sign, found, arguments in self.terms:
            first = sign * found.first[:, low:high]
            out[:, -2:] += first[2:].T
            for j, each in arguments.items():
                out[:, data.parts[j]] += each.rows(low, high) * first[j, :, None]
        out *= data.weight[low:high, None]
        return out

    def meat(self) -> Floats:
        """The cross-product of all the subjects' `scores`."""
        return self._summed(lambda low, high: (rows := self.scores(low, high)).T @ rows)

    def dispersion(self, power: float) -> tuple[float, float]:
        """At theta = 0, a moment estimate of theta from its score there, and that score's z."""
        (count, dead), weight = (own.count for own in self.data.observed), self.data.weight
        a, h, *late = (own.total for own in self.cumulative)
        excess = (count - a + power * (dead - h)) ** 2 - count - power * dead
        excess -= power * (power - 1) * h
        for before in late:
            excess -= power * before * (power * before - power + 1)
        total = (weight * excess).sum()
        size = (weight * (a + power**2 * h) ** 2).sum()
        return total / size, total / np.sqrt(((weight * excess) ** 2).sum())

    def _through_frailty(self, low: int, high: int) -> Floats:
        """The upper triangle of the second derivatives that come from those of log I."""
        parts, own, out = self.data.parts, slice(low, high), np.zeros((self.data.width,) * 2)
        for sign, found, arguments in self.terms:
            weight = sign * self.data.weight[own]
            rows = {j: each.rows(low, high) for j, each in arguments.items()}
            rows |= dict.fromkeys((2, 3), np.ones((high - low, 1)))
            places = [*parts, slice(-2, -1), slice(-1, None)]
            for i, j in ((i, j) for i in rows for j in rows if i <= j):
                right = rows[j] * (weight * found.second(i, j)[own])[:, None]
                out[places[i], places[j]] += rows[i].T @ right
        return out

    def _summed(self, function: Callable[[int, int], Floats]) -> Floats:
        """Over blocks of subjects whose rows stay in cache."""
        size = max(2 * CHUNK // self.data.width, self.data.width)

        def task(begin: int, end: int) -> Floats:
            return sum(function(low, min(low + size, end)) for low in range(begin, end, size))  # type: ignore[return-value]

        n = len(self.data.weight)
        with one_blas_thread():
            return np.sum(run_chunks(task, n, max(size, n // 16 + 1)), axis=0)
