"""The likelihood of a Poisson process with a gamma frailty, on one block of subjects.

With the posterior mean u and variance v of each frailty, and the mu and Lambda of `PoissonProcess`,

    U = sum over events of d log rate - sum over spells of u d mu,
    -dU = the events' own part + sum over spells of u d2 mu - sum over subjects of v dLambda^2.

Vectors hold the process's parameters, and then theta.
"""

from functools import cached_property

import numpy as np

from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.types import Floats, Ints
from recurx._core.wide_rows import placed
from recurx._rates.gamma_frailty import log_likelihoods, theta_derivatives, total_theta_score
from recurx._rates.poisson_process import Expected, PoissonProcess


class CountLikelihood(PoissonProcess):
    """With a frailty, subjects have one weight."""

    def weight_changes(self) -> int:
        """How often a subject's weight changes."""
        weight = self.sample.weight
        return 0 if weight is None else int((weight != self._weight[self.subject]).sum())

    def dispersion(self, found: Expected) -> tuple[float, float]:
        """Twice the score for theta at 0, and twice its variance if the counts are Poisson."""
        excess = (self.count - found.total) ** 2 - self.count
        return _dot(self._weight, excess), _dot(self._weight, found.total**2)

    def likelihood(self, found: Expected, theta: float) -> tuple[float, Floats]:
        """The log likelihood and U."""
        events, fitted = self.log_rates(found), self._given_history(found, theta)
        score = events.score - self.gradient(found, fitted)
        if not theta:
            return events.value - float(fitted.sum()), score
        score[-1] = total_theta_score(self.count, found.total, theta, self._weight)
        own = log_likelihoods(self.count, found.total, theta)
        return events.value + _dot(self._weight, own), score

    def frailty_information(self, found: Expected, theta: float, observed: bool) -> Floats:
        """-dU; or its expectation, in which theta keeps its own."""
        events = self.log_rates(found, None if observed else self.exposure(found))
        fitted = self._given_history(found, theta * observed)
        out = self.information(found, fitted, events.information)
        if not theta:
            return out
        shrink = 1 / (1 + theta * found.total)
        variance = theta * shrink * ((1 + theta * self.count) * shrink if observed else 1.0)
        rows = self.rows(found, self.fitted(found, np.sqrt(self._weight * variance)))
        out -= SpellSums(len(fitted), rows).squares(self.subject, len(self.count))
        if observed:
            moved = self.fitted(found, self._weight * (self.count - found.total) * shrink**2)
            out[-1] = out[:, -1] = self.gradient(found, moved)
        out[-1, -1] = -_dot(self._weight, theta_derivatives(self.count, found.total, theta)[1])
        return out

    def residuals(self, found: Expected, theta: float) -> Floats:
        """Per spell, its weight times its events less those expected given the frailty."""
        return self.events - self._given_history(found, theta)

    def spell_scores(self, found: Expected, theta: float) -> SpellSums:
        """Each spell's part of U. A subject's first spell holds its score for theta."""
        terms = self.scores(found, self._given_history(found, theta))
        if theta:
            of_theta = self._weight * theta_derivatives(self.count, found.total, theta)[0]
            rows = placed(of_theta[:, None], self.width - 1, self.width)
            terms.append(Gathered(rows, spell=self._first))
        return SpellSums(len(self.x), terms)

    def meat(self, found: Expected, theta: float) -> Floats:
        return self.spell_scores(found, theta).squares(*self.sample.grouping)

    def _given_history(self, found: Expected, theta: float) -> Floats:
        """Per spell, its weight times u times mu."""
        if not theta:
            return self.fitted(found)
        frailty = (1 + theta * self.count) / (1 + theta * found.total)
        return self.fitted(found, self._weight * frailty)

    @cached_property
    def _first(self) -> Ints:
        return np.flatnonzero(np.append(True, self.subject[1:] != self.subject[:-1]))

    @cached_property
    def _weight(self) -> Floats:
        weight = self.sample.weight
        return np.ones(len(self.count)) if weight is None else weight[self._first]


def _dot(a: Floats, b: Floats) -> float:
    """Summed in one order, whatever the threads."""
    return float(np.einsum("i,i", a, b))
