"""The likelihood of Liu, Wolfe and Huang (2004), with parametric baselines.

A subject with N events against A expected, D deaths against a cumulative hazard H, and H0 of that
before its entry, adds to the log rates at its events and its death

    log I(N, A, D, H) - log I(0, 0, 0, H0),

with the I of `frailty_integrals`. The second term conditions on being alive at entry.
Vectors hold the events' parameters, then death's, then theta and the power.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.frailty_integrals import FrailtyIntegrals, frailty_integrals
from recurx._core.risk_sets import ratio
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.types import Floats
from recurx._core.wide_rows import placed
from recurx._models.joint_frailty.processes import GridProcess
from recurx._rates.poisson_process import Expected
from recurx._storage.values import stored


@stored("joint_frailty_parameters")
class Unpacked(NamedTuple):
    beta: list[Floats]
    coef: list[Floats]
    """For the events and for death, (strata, k)."""
    theta: float
    power: float

    def expected(self, processes: Sequence[GridProcess]) -> list[Any]:
        """What each of the `joint_processes` expects."""
        each = zip(processes, (0, 1, 1), strict=False)
        return [process.expected(self.beta[j], self.coef[j]) for process, j in each]


class JointLikelihood:
    """The likelihood at some parameters. Its `value` is not finite where they are out of reach."""

    def __init__(self, processes: Sequence[GridProcess], weight: Floats, at: Unpacked) -> None:
        self.processes, self.weight, self.at, self.value = processes, weight, at, -np.inf
        self.expected, self.width = at.expected(processes), processes[0].width
        if any(found is None for found in self.expected):
            return
        (events, deaths, *_), (a, h, *late) = processes, self.expected
        with np.errstate(all="ignore"):
            self.log_rates = [events.log_rates(a), deaths.log_rates(h)]
            found = frailty_integrals(events.count, a.total, deaths.count, h.total, *at[2:])
            #: Each log I, with its signed weight.
            self.integrals = [(found, weight)]
            for before in late:
                none = np.zeros(len(weight))
                found = frailty_integrals(none, none, none, before.total, *at[2:])
                self.integrals.append((found, -weight))
            self.value = sum(own.value for own in self.log_rates)
            self.value += sum(float((w * found.value).sum()) for found, w in self.integrals)

    @cached_property
    def score(self) -> Floats:
        out = sum(own.score for own in self.log_rates) + self._gradient(lambda of, j: of.first[j])
        out[-2:] = sum(np.einsum("ji,i", found.first[2:], w) for found, w in self.integrals)
        return out

    def information(self) -> Floats:
        out: Floats = np.zeros((self.width, self.width))
        for i, (process, expected, fitted) in enumerate(self._given_history()):
            of_events = self.log_rates[i].information if i < 2 else 0.0
            out += process.information(expected, fitted, of_events)
        if not self.at.theta:
            return out
        for i in (2, 3):
            mixed = self._gradient(lambda of, j, i=i: of.second(j, i))  # type: ignore[misc]
            mixed[-2:] = [
                sum((w * of.second(i, j)).sum() for of, w in self.integrals) for j in (2, 3)
            ]
            out[i - 4] = out[:, i - 4] = -mixed
        # The second derivatives in A and H are a covariance, whose Cholesky factor makes squares.
        found, weight = self.integrals[0]
        on_a = np.sqrt(weight * found.second(0, 0).clip(min=0.0))
        on_h = ratio(weight * found.second(0, 1), on_a)
        rest = np.sqrt((weight * found.second(1, 1) - on_h**2).clip(min=0.0))
        out -= self._squares({0: on_a, 1: on_h}) + self._squares({1: rest})
        for found, _ in self.integrals[1:]:
            out += self._squares({2: np.sqrt(weight * found.second(1, 1).clip(min=0.0))})
        return out

    def scores(self) -> SpellSums:
        """Each subject's weighted score."""
        own = sum(w * found.first[2:] for found, w in self.integrals)
        terms = [Gathered(placed(np.transpose(own), self.width - 2, self.width))]
        for i, (process, found, fitted) in enumerate(self._given_history()):
            rows = process.scores(found, fitted) if i < 2 else process.rows(found, -fitted)
            terms += process.of_subjects(rows)
        return SpellSums(len(self.weight), terms)

    def dispersion(self, power: float) -> tuple[float, float]:
        """At theta = 0, a moment estimate of theta from its score there, and its error."""
        count, dead = (process.count for process in self.processes[:2])
        a, h, *late = (found.total for found in self.expected)
        excess = (count - a + power * (dead - h)) ** 2 - count - power * dead
        excess -= power * (power - 1) * h
        for before in late:
            excess -= power * before * (power * before - power + 1)
        excess *= self.weight
        size = (self.weight * (a + power**2 * h) ** 2).sum()
        return excess.sum() / size, np.sqrt((excess**2).sum()) / size

    def _fitted(
        self, slope: Callable[[FrailtyIntegrals, int], Floats]
    ) -> Iterator[tuple[GridProcess, Expected, Floats]]:
        """A, H and H0 by spell, each times the ``slope`` of its log I in it."""
        for i, (process, found) in enumerate(zip(self.processes, self.expected, strict=True)):
            integrals, weight = self.integrals[i // 2]
            yield process, found, process.fitted(found, weight * slope(integrals, min(i, 1)))

    def _given_history(self) -> Iterator[tuple[GridProcess, Expected, Floats]]:
        return self._fitted(lambda of, j: -of.first[j])

    def _gradient(self, slope: Callable[[FrailtyIntegrals, int], Floats]) -> Any:
        each = self._fitted(slope)
        return np.sum([process.gradient(found, fitted) for process, found, fitted in each], axis=0)

    def _squares(self, factors: dict[int, Floats]) -> Floats:
        """Over subjects, of a combination of the derivatives of A, H and H0."""
        terms, n = [], len(self.weight)
        for i, factor in factors.items():
            process, found = self.processes[i], self.expected[i]
            terms += process.of_subjects(process.rows(found, process.fitted(found, factor)))
        return SpellSums(n, terms).squares(np.arange(n, dtype=np.int64), n)
