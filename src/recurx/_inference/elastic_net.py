"""The elastic net on a log likelihood, in a form that the one solver can follow.

    objective = log likelihood - sum(lasso |beta| + ridge beta^2 / 2)

The lasso has no derivative at zero. Each step therefore goes to the exact maximum of the
likelihood's quadratic approximation less the penalty: a proximal Newton step.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from recurx._core import descent
from recurx._core.types import Bools, Floats
from recurx._inference.newton import invert

_ROUNDS, _SWEEPS = 20, 50


class Likelihood(Protocol):
    """A log likelihood at some coefficients."""

    @property
    def objective(self) -> float: ...

    @property
    def score(self) -> Floats: ...

    @property
    def information(self) -> Floats: ...

    @property
    def size(self) -> Floats:
        """What sets the rounding error of the information, as in `check_identified`."""


L = TypeVar("L", bound=Likelihood)


@dataclass(frozen=True)
class Penalized(Generic[L]):
    objective: float
    score: Floats
    slope: Floats
    """With a lasso, any pair for which ``slope^-1 score`` is the step."""
    curvature: Floats
    """The information plus the ridge."""
    held: Bools
    """Whether the lasso holds each coefficient at zero."""
    fitted: L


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

    def apply(self, beta: Floats, fitted: L) -> Penalized[L]:
        objective = fitted.objective - self.cost(beta)
        score, curvature = (
            fitted.score - self.ridge * beta,
            fitted.information + np.diag(self.ridge),
        )
        if not self.lasso.any():
            return Penalized(objective, score, curvature, curvature, self.lasso > 0, fitted)
        # A term that is constant within strata has no information but rounding error.
        own = np.maximum(curvature.diagonal(), 1e-11 * fitted.size)
        np.fill_diagonal(curvature, own)
        target = ElasticNet(self.lasso, np.zeros_like(beta)).minimum(curvature, -score, beta)
        held = (target == 0) & (self.lasso > 0)
        return Penalized(objective, own * (target - beta), np.diag(own), curvature, held, fitted)


def _per_term(name: str, value: object, n_terms: int, most: float) -> Floats:
    values = np.asarray(value, np.float64)
    if values.shape not in ((), (1,), (n_terms,)):
        raise ValueError(f"{name} needs one number, or one for each of {n_terms} coefficients.")
    if not (np.isfinite(values) & (values >= 0) & (values <= most)).all():
        raise ValueError(f"{name} must be finite and from 0 to {most:g}; got {value!r}.")
    return np.broadcast_to(values, n_terms)
