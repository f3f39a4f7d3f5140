"""The one penalised solver, for `penalized_rates` and the lifelines drop-in. It minimises

    loss + sum(lasso |beta| + ridge beta^2 / 2).

The lasso has no derivative at zero. Each step therefore goes to the exact minimum of the loss's
quadratic approximation plus the penalty: a proximal Newton step.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from recurx._core import descent
from recurx._core.types import Floats
from recurx._inference.newton import invert

_ROUNDS, _SWEEPS, _HALVINGS = 20, 50, 50

P = TypeVar("P")


class Loss(Protocol[P]):
    """A smooth convex function. A point is what it has worked out at some coefficients."""

    def at(self, beta: Floats) -> tuple[float, P] | None:
        """The value and the point; None where it is not defined."""

    def gradient(self, point: P) -> Floats: ...

    def target(self, net: "ElasticNet", last: "Iterate[P]") -> Floats:
        """The minimum of the penalty plus a quadratic approximation at ``last``."""


@dataclass(frozen=True)
class Iterate(Generic[P]):
    beta: Floats
    point: P
    gradient: Floats
    violation: Floats
    converged: bool
    n_iter: int


@dataclass(frozen=True)
class ElasticNet:
    lasso: Floats
    ridge: Floats

    @classmethod
    def read(cls, penalizer: object, l1_ratio: object, scale: float, n_terms: int) -> "ElasticNet":
        """From one number, or one a term. The penalty is ``scale`` times ``penalizer``."""
        strength = scale * _per_term("penalizer", penalizer, n_terms, np.inf)
        share = _per_term("l1_ratio", l1_ratio, n_terms, 1.0)
        return cls(strength * share, strength * (1 - share))

    def cost(self, beta: Floats) -> float:
        return float(self.lasso @ np.abs(beta) + self.ridge @ beta**2 / 2)

    def violation(self, gradient: Floats, beta: Floats) -> Floats:
        """How far each coefficient is from its optimality condition, given the loss's gradient."""
        slope = gradient + self.ridge * beta + self.lasso * np.sign(beta)
        return np.abs(slope) - self.lasso * (beta == 0)

    def minimum(self, a: Floats, gradient: Floats, start: Floats, tol: float = 0.0) -> Floats:
        """Minimise the penalty plus a quadratic with this Hessian, and this gradient at ``start``.

        Where coordinate descent is slow, it has found the signs, and a linear solve does the rest.
        """
        a, x, gradient = np.ascontiguousarray(a), start.copy(), gradient.copy()
        for _ in range(_ROUNDS):
            if descent.on_matrix(a, gradient, self.lasso, self.ridge, x, tol, _SWEEPS):
                break
            free, step = (x != 0) | (self.lasso == 0), np.zeros_like(x)
            slope = gradient + self.ridge * x + self.lasso * np.sign(x)
            step[free] = -invert(a[np.ix_(free, free)] + np.diag(self.ridge[free])) @ slope[free]
            crossing = ((x + step) * x < 0) & (self.lasso > 0)
            step *= (-x[crossing] / step[crossing]).min(initial=1.0)
            change = a @ step
            if step @ (gradient + change / 2) + self.cost(x + step) <= self.cost(x):
                x, gradient = x + step, gradient + change
                if self.violation(gradient, x).max() <= max(tol, 1e-12 * self.lasso.max()):
                    break
        return x

    def solve(
        self,
        loss: Loss[P],
        start: Floats,
        tol: Floats | float,
        max_iter: int,
        below: float = np.inf,
    ) -> Iterate[P] | None:
        """Step until each violation is within ``tol``.

        None unless the objective at ``start`` is defined, and ``below`` that number.
        """
        beta, found, n_iter = start, loss.at(start), 0
        if found is None or not found[0] + self.cost(beta) < below:
            return None
        while True:
            violation = self.violation(gradient := loss.gradient(found[1]), beta)
            converged = bool((violation <= tol).all())
            last = Iterate(beta, found[1], gradient, violation, converged, n_iter)
            if converged or n_iter == max_iter:
                return last
            step, value = loss.target(self, last) - beta, found[0] + self.cost(beta)
            ceiling = value + 1e-12 * (1 + abs(value))  # the rounding error of a long sum
            for _ in range(_HALVINGS):
                found = loss.at(beta + step)
                if found is not None and found[0] + self.cost(beta + step) <= ceiling:
                    break
                step /= 2
            else:
                return last
            beta, n_iter = beta + step, n_iter + 1


def _per_term(name: str, value: object, n_terms: int, most: float) -> Floats:
    values = np.asarray(value, np.float64)
    if values.shape not in ((), (1,), (n_terms,)):
        raise ValueError(f"{name} needs one number, or one for each of {n_terms} coefficients.")
    if not (np.isfinite(values) & (values >= 0) & (values <= most)).all():
        raise ValueError(f"{name} must be finite and from 0 to {most:g}; got {value!r}.")
    return np.broadcast_to(values, n_terms)
