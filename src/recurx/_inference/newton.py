"""The one solver: Newton's method with step halving, and the checks around it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Generic, Protocol, TypeVar, cast

import numpy as np
from scipy.linalg import issymmetric, lapack

from recurx._core import dense
from recurx._core.types import Floats, Ints
from recurx._errors import AliasedError, ConvergenceWarning, first_few, warn
from recurx._inference.progress import count_step

MAX_ITER = 50
TOLERANCE = 1e-8
_HALVINGS, _CLIMB = 40, 60
#: A smaller ``max_iter`` asks for plain Newton steps. From so many columns, symmetry is used.
_FEW_STEPS, _LARGE = 20, 200


class UndefinedStart(ValueError):
    """The model is not defined where the solver was to begin."""


class Point(Protocol):
    """An estimating function U at some coefficients."""

    @property
    def score(self) -> Floats:
        """U."""

    @property
    def slope(self) -> Floats:
        """-dU/dbeta, or a matrix near it."""

    @property
    def objective(self) -> float | None:
        """The function that U is the gradient of and that a root maximises, if there is one."""


P = TypeVar("P", bound=Point)
#: The objective and U without the slope; None where they are not defined.
Gradient = Callable[[Floats], tuple[float, Floats] | None]


@dataclass(frozen=True)
class Solution(Generic[P]):
    params: Floats
    point: P
    """The equation at `params`, or at most one negligible step before."""
    converged: bool
    n_iter: int
    diverging: tuple[int, ...] = ()
    """The coefficients that are heading for infinity."""
    blocked: bool = False
    """Whether the last step was cut short where the equation stops being defined."""
    reason: str | None = None
    """Why it is no fit, where the model knows better than the solver."""
    inverted: tuple[Floats, Floats] | None = None
    """The last slope and its inverse."""

    def inverse_of(self, slope: Floats) -> Floats:
        return self.inverted[1] if self.inverted and self.inverted[0] is slope else invert(slope)

    def warn_if_failed(self, names: Sequence[str]) -> str | None:
        """Warn of a failure, and return the message for the summary. ``max_iter=0`` is silent."""
        if self.converged:
            return None
        if self.reason:
            message = f"Did not converge to a fit: {self.reason}"
        elif self.diverging:
            terms = first_few(names[j] for j in self.diverging)
            message = (
                f"Did not converge: the coefficient of {terms} is heading for infinity, "
                "as when one group has all the events or none."
            )
        elif self.blocked:
            message = (
                f"Did not converge: after {self.n_iter} steps the fit is held at the edge of the "
                "region where the model is defined (every rate positive and finite)."
            )
        elif self.n_iter == 0:
            return "Evaluated at the starting values, not fitted."
        else:
            message = f"Did not converge in {self.n_iter} steps; raise max_iter or pass init."
        warn(message, ConvergenceWarning)
        return message


def solve(
    evaluate: Callable[[Floats], P | None],
    start: Floats,
    *,
    scale: float,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    check: Callable[[Floats, P], None] | None = None,
    gradient: Gradient | None = None,
) -> Solution[P]:
    """Find a root of an estimating function.

    ``evaluate`` returns None where the function is undefined, and steps stay out of there.
    ``scale`` is the amount of information, such as the weighted number of events: the root is
    reached when ``U' slope^-1 U <= scale * tol^2``, when the next step would move the linear
    predictor by about ``tol``. ``check`` sees the start and its point before the first step.
    Where ``gradient`` costs far less than ``evaluate``, the first step is a climb by that alone.
    """
    params, point = start, evaluate(start)
    if point is None:
        raise UndefinedStart("The model is not defined at the starting values; pass another init.")
    if check is not None:
        check(start, point)
    inverse = invert(point.slope)
    first_variance = np.abs(inverse.diagonal())
    metric = 1 / np.maximum(np.abs(np.diag(point.slope)), np.finfo(float).tiny)

    def height(at: Point) -> float:
        return -float(at.score**2 @ metric) if at.objective is None else at.objective

    def lost(at: Point) -> tuple[int, ...]:
        """One long step can land where the score and the information are both rounding error."""
        vanished = np.abs(inverse.diagonal()) > 1e9 * first_variance
        vanished |= np.abs(at.slope.diagonal()) * metric < 1e-9
        return tuple(np.flatnonzero(vanished).tolist()) if n_iter else ()

    previous, blocked, n_iter = np.zeros_like(start), False, 0
    while True:
        step = inverse @ point.score
        if not np.isfinite(step).all():
            return Solution(params, point, False, n_iter, lost(point), blocked)
        distance = abs(float(point.score @ step))
        if point.objective is None:
            distance = max(distance, -height(point))
        # Where the objective only flattens out, the steps keep their length while the information
        # about the coefficient vanishes.
        flat = (np.abs(inverse.diagonal()) > 1e6 * first_variance) & (
            np.abs(step) > np.abs(previous) / 2
        )
        if flat.any() and (distance <= 1e-11 * scale or n_iter == max_iter):
            return Solution(params, point, False, n_iter, tuple(np.flatnonzero(flat).tolist()))
        if distance <= scale * tol**2:
            # At the edge of its domain the slope can explode, which shortens steps without a root.
            if point.score**2 @ metric > scale * max(tol, 1e-8):
                return Solution(params, point, False, n_iter, blocked=True)
            if diverging := lost(point):
                return Solution(params, point, False, n_iter, diverging)
            params = params + step if n_iter < max_iter else params
            return Solution(params, point, True, n_iter, inverted=(point.slope, inverse))
        if n_iter == max_iter:
            return Solution(params, point, False, n_iter, blocked=blocked)
        n_iter += 1
        count_step()
        floor = height(point)
        if point.objective is not None:
            floor -= 1e-11 * (abs(floor) + scale)  # the rounding error of a long sum
        climbed = False
        if gradient is not None and n_iter == 1 and max_iter > _FEW_STEPS:
            # Such a point holds arrays as long as the data, which only a failure would need again.
            kept = {name: getattr(point, name) for name in ("score", "slope", "objective")}
            point, climbed = cast(P, SimpleNamespace(**kept)), True
            step = _climb(gradient, params, point, inverse, scale * tol**2 / 10) - params
        blocked = False
        for _ in range(_HALVINGS):
            trial = evaluate(params + step)
            if trial is not None and height(trial) >= floor:
                break
            blocked |= trial is None
            step = step / 2
        else:
            point = (climbed and evaluate(params)) or point
            return Solution(params, point, False, n_iter, lost(point), blocked)
        params, point, previous = params + step, trial, step
        inverse = invert(point.slope)


def solve_linear(
    evaluate: Callable[[Floats], P], size: Floats, names: Sequence[str]
) -> Solution[P]:
    """The root of a linear estimating function. ``size`` is as in `check_identified`."""
    at_zero = evaluate(np.zeros(len(size)))
    check_identified(at_zero.slope, size, names)
    params = invert(at_zero.slope) @ at_zero.score
    return Solution(params, evaluate(params), True, 0)


def _climb(
    gradient: Gradient, params: Floats, start: Point, inverse: Floats, goal: float
) -> Floats:
    """BFGS from the inverse slope at the start, for as long as it gains."""
    height, score, pairs = start.objective or 0.0, start.score, list[tuple[Floats, Floats, float]]()
    for _ in range(_CLIMB):
        direction, shares = score.copy(), []
        for moved, lost, curvature in reversed(pairs):
            shares.append(moved @ direction / curvature)
            direction -= shares[-1] * lost
        step = inverse @ direction
        for (moved, lost, curvature), share in zip(pairs, reversed(shares), strict=True):
            step += (share - lost @ step / curvature) * moved
        if score @ step <= goal or (found := gradient(params + step)) is None:
            break
        curvature = float(step @ (score - found[1]))
        if not (found[0] >= height - 1e-11 * abs(height) and curvature > 0):
            break
        pairs.append((step, score - found[1], curvature))
        params, (height, score) = params + step, found
    return params if pairs else params + inverse @ score


def invert(slope: Floats) -> Floats:
    """The inverse, whatever the units of the coefficients; NaN if there is none."""
    size = np.sqrt(np.abs(slope.diagonal()))
    size[size == 0] = 1.0
    if len(slope) >= _LARGE and issymmetric(slope):  # Cholesky's factor needs no scaling
        factor, failed = lapack.dpotrf(slope.T, clean=False)
        if not failed:
            dense.mirror(inverse := lapack.dpotri(factor, overwrite_c=True)[0].T)
            return inverse
    units = size[:, None] * size
    try:
        return np.linalg.inv(slope / units) / units
    except np.linalg.LinAlgError:
        return np.full_like(slope, np.nan)


def uphill(information: Floats) -> Floats:
    """The information, with its curvatures turned over where the objective is not concave."""
    size = np.sqrt(np.abs(information.diagonal()))
    units = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    values, vectors = np.linalg.eigh(information / units)
    return information if values[0] > 0 else (vectors * np.abs(values)) @ vectors.T * units


def starting_values(init: object, names: Sequence[str], what: str = "init") -> Floats:
    """Read ``init``: None for zeros, one number per term, or a mapping or Series by name."""
    if init is None:
        return np.zeros(len(names))
    if hasattr(init, "items"):
        given = dict(init.items())
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{what} names {first_few(unknown)}; the terms are {first_few(names, 20)}."
            )
        init = [given.get(name, 0.0) for name in names]
    values = np.array(init, dtype=np.float64, ndmin=1)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"{what} needs one finite number for each of {first_few(names, 20)}.")
    return values


def check_identified(
    information: Floats, size: Floats, names: Sequence[str], within: str = "those at risk together"
) -> None:
    """Name the terms that the data cannot tell from the baseline or from each other.

    ``information`` is symmetric. ``size`` is what its diagonal was before the baseline took its
    share, which sets the rounding error.
    """
    own = information.diagonal()
    if len(constant := np.flatnonzero(~(own > 1e-11 * size))):
        raise AliasedError(
            f"{_listed(constant, names)} is constant among {within} (constant overall, or within "
            "strata or event types, or in a type without events), so it has no estimable effect. "
            "Remove it from the formula, or centre it if it only varies far from zero.",
            constant,
        )
    correlation = information / np.sqrt(own[:, None] * own)
    if collinear := _collinear(correlation, np.maximum(1e-10, 1e-13 * size / own)):
        j = collinear[0]
        share = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        others = _listed(np.flatnonzero(abs(share) > 1e-4), names)
        raise AliasedError(
            f"{names[j]!r} is collinear with {others} among {within}. "
            "Remove one of them from the formula.",
            collinear,
        )


def _collinear(correlation: Floats, noise: Floats) -> list[int]:
    """The columns of which the earlier ones leave no more than rounding error, by Cholesky."""
    with suppress(np.linalg.LinAlgError):
        if (np.linalg.cholesky(correlation).diagonal() ** 2 >= noise).all():
            return []
    factor, found = np.zeros_like(correlation), []
    for j in range(len(correlation)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] < noise[j]:
            found.append(j)
        else:
            factor[j:, j] = column / np.sqrt(column[0])
    return found


def _listed(positions: Ints, names: Sequence[str]) -> str:
    return first_few(repr(names[j]) for j in positions)
