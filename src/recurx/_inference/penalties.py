"""The elastic net on a log likelihood, in a form that the one solver can follow.

    objective = log likelihood - sum(lasso |beta| + ridge beta^2 / 2)

The lasso has no derivative at zero. Each step therefore goes to the exact maximum of the
likelihood's quadratic approximation less the penalty: a proximal Newton step.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from recurx._core.types import Bools, Floats
from recurx._inference.newton import invert

_SWEEPS = 1000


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

    def apply(self, beta: Floats, fitted: L) -> Penalized[L]:
        objective = fitted.objective - float(self.lasso @ np.abs(beta) + self.ridge @ beta**2 / 2)
        score, curvature = (
            fitted.score - self.ridge * beta,
            fitted.information + np.diag(self.ridge),
        )
        if not self.lasso.any():
            return Penalized(objective, score, curvature, curvature, self.lasso > 0, fitted)
        # A term that is constant within strata has no information but rounding error.
        own = np.maximum(curvature.diagonal(), 1e-11 * fitted.size)
        np.fill_diagonal(curvature, own)
        target = _lasso(curvature, score + curvature @ beta, self.lasso, beta)
        held = (target == 0) & (self.lasso > 0)
        return Penalized(objective, own * (target - beta), np.diag(own), curvature, held, fitted)


def _per_term(name: str, value: object, n_terms: int, most: float) -> Floats:
    values = np.asarray(value, np.float64)
    if values.shape not in ((), (1,), (n_terms,)):
        raise ValueError(f"{name} needs one number, or one for each of {n_terms} coefficients.")
    if not (np.isfinite(values) & (values >= 0) & (values <= most)).all():
        raise ValueError(f"{name} must be finite and from 0 to {most:g}; got {value!r}.")
    return np.broadcast_to(values, n_terms)


def _lasso(a: Floats, b: Floats, penalty: Floats, start: Floats) -> Floats:
    """Minimise ``x'ax / 2 - b'x + penalty'|x|``.

    Coordinate descent finds the signs, and a linear solve then gives the exact minimum.
    """
    x = start.copy()
    for _ in range(_SWEEPS):
        before = x.copy()
        for j in range(len(x)):
            rest = b[j] - a[j] @ x + a[j, j] * x[j]
            x[j] = np.sign(rest) * max(abs(rest) - penalty[j], 0.0) / a[j, j]
        free, exact = x != 0, np.zeros_like(x)
        exact[free] = invert(a[np.ix_(free, free)]) @ (b - penalty * np.sign(x))[free]
        gradient, slack = b - a @ exact, 1e-12 * np.abs(b).max()
        kept_signs = (exact * x * penalty >= 0).all()
        if (
            kept_signs
            and (np.abs(gradient - penalty * np.sign(x)) <= slack + penalty * ~free).all()
        ):
            return exact
        if np.abs(x - before).max() < 1e-13:
            break
    return x
