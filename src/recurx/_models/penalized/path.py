"""A path of penalties, by proximal quasi-Newton steps on the columns that screening keeps.

The gradient is exact, so the curvature decides only how many steps a point takes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from recurx._core import descent
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.elastic_net import ElasticNet, Iterate

#: A curvature matrix may hold so many numbers, or so many for each non-zero of the design.
_SMALL_MATRIX, _PER_ENTRY = 2**22, 2
_FLAT = 1e-10


class LossPoint(NamedTuple):
    value: float
    eta: Floats
    expected: Floats
    """Per spell, its expected events."""
    jump: Floats
    """Per cell, Breslow's jump."""


class BreslowLoss:
    """Minus the log partial likelihood over ``n``, as a function of the linear predictor."""

    def __init__(
        self, sets: RiskIndex, weight: Floats | None, event_weight: Floats | None, n: float
    ) -> None:
        self.sets, self.weight = sets, weight
        self.by_cell = sets.events_by_cell(event_weight) / n
        self.by_spell = sets.events_by_spell(event_weight) / n
        self._cells = np.flatnonzero(self.by_cell)

    def __call__(self, eta: Floats) -> LossPoint:
        with np.errstate(all="ignore"):
            risk = np.exp(eta) if self.weight is None else np.exp(eta) * self.weight
            if not np.isfinite(risk.sum()):
                return LossPoint(np.inf, eta, risk, self.by_cell)
            sums = self.sets.sums(risk)
            value = np.einsum("i,i", self.by_cell[self._cells], np.log(sums.total[self._cells]))
            value -= np.einsum("i,i", self.by_spell, eta)
            jump = ratio(self.by_cell, sums.total)
            risk *= self.sets.integrals(jump, by_tree=sums.by_tree)
        return LossPoint(float(value) if np.isfinite(value) else np.inf, eta, risk, jump)


def _arrays(x: Any) -> tuple[Ints, Any, Floats]:
    return x.indptr.astype(np.int64), np.asarray(x.indices, np.int32), x.data


class _HeldCurvature:
    """The columns' covariance under the expected events, then mended by BFGS updates."""

    def __init__(self, x: Any, weight: Floats) -> None:
        half = np.zeros((x.shape[1], x.shape[1]))
        descent.add_products(*_arrays(x), weight, half)
        self.matrix = np.ascontiguousarray(half + half.T)
        self._add(x.T @ weight, -1 / weight.sum())
        np.fill_diagonal(self.matrix, self.matrix.diagonal().clip(min=0) + _FLAT * weight.sum())

    def _add(self, vector: Floats, by: float) -> None:
        self.matrix = dger(by, vector, vector, a=self.matrix.T, overwrite_a=True).T

    def target(self, net: ElasticNet, gradient: Floats, beta: Floats, tol: float) -> Floats:
        return net.minimum(self.matrix, gradient, beta, tol)

    def learn(self, step: Floats, change: Floats) -> None:
        foreseen = self.matrix @ step
        if step @ change > 1e-4 * (step @ foreseen) > 0:
            self._add(change, 1 / float(step @ change))
            self._add(foreseen, -1 / float(step @ foreseen))


class _ImplicitCurvature:
    """The same covariance, for more columns than a matrix should hold. They come by column."""

    def __init__(self, x: Any, weight: Floats) -> None:
        mean = x.T @ weight / np.sqrt(weight.sum())
        own = (x.power(2).T @ weight - mean**2).clip(min=0) + _FLAT * weight.sum()
        self._form, self._n_rows = (*_arrays(x), weight, mean, own), len(weight)

    def target(self, net: ElasticNet, gradient: Floats, beta: Floats, tol: float) -> Floats:
        x, moved = beta.copy(), np.zeros(self._n_rows)
        descent.on_columns(*self._form, gradient, net.lasso, net.ridge, x, moved, tol, 100)
        return x

    def learn(self, step: Floats, change: Floats) -> None:
        """It keeps no matrix to mend."""


class PathPoint(NamedTuple):
    beta: Floats
    loss: LossPoint
    converged: bool


@dataclass(frozen=True)
class PathProblem:
    """Columns of unit variance, with each one's share of a unit penalty.

    They are compressed by row, so that a product jumps about only in the short vector.
    """

    x: Any
    offset: Floats | float
    unit: ElasticNet
    tol: Floats
    max_iter: int

    def gradient(self, loss: BreslowLoss, point: LossPoint) -> Floats:
        return self.x.T @ (point.expected - loss.by_spell)

    def null(self, loss: BreslowLoss) -> PathPoint:
        """The fit of the unpenalised terms alone."""
        free = np.flatnonzero(self.unit.lasso + self.unit.ridge == 0)
        return _WorkingSet(self, loss, free).solve(0.0, np.zeros(self.x.shape[1]))[0]

    def follow(self, loss: BreslowLoss, penalties: Floats) -> Iterator[PathPoint]:
        """The minimum at each penalty, from the largest."""
        point, lasso, p = self.null(loss), self.unit.lasso, self.x.shape[1]
        gradient, pool = self.gradient(loss, point.loss), None
        before = np.array([point.beta, gradient])
        for k, penalty in enumerate(penalties):
            last, now, ahead = penalties[max(k - 1, 0)], np.array([point.beta, gradient]), None
            # The sequential strong rule of Tibshirani and others (2012).
            wanted = (np.abs(gradient) >= lasso * (2 * penalty - last)) | (point.beta != 0)
            if k > 1:  # between knots the path is nearly straight, and so is its gradient
                reach = min((last - penalty) / (penalties[k - 2] - last), 1.0)
                ahead = now + reach * (now - before)
                wanted |= ahead[0] != 0
            before = now
            while True:
                if pool is None or wanted[pool.columns].sum() < wanted.sum():
                    # Taking in the next most likely too, the pool is seldom rebuilt.
                    order = np.argsort(-np.where(wanted, np.inf, ratio(np.abs(gradient), lasso)))
                    size = 2 * wanted.sum() + 32
                    pool = _WorkingSet(self, loss, np.sort(order[: p if 2 * size > p else size]))
                guess = None if ahead is None else pool.foresee(penalty, point, *ahead)
                point, gradient = guess or pool.solve(penalty, point.beta)
                if len(pool.columns) == p:
                    break
                gradient = self.gradient(loss, point.loss)
                missed = np.abs(gradient) > penalty * lasso
                missed[pool.columns] = False
                if not missed.any():
                    break
                wanted, ahead = wanted | missed | (point.beta != 0), None
            yield point


class _WorkingSet:
    """The problem on some columns, with the rest at zero."""

    def __init__(self, problem: PathProblem, loss: BreslowLoss, columns: Ints) -> None:
        self.problem, self.loss, self.columns = problem, loss, columns
        self.x = problem.x if len(columns) == problem.x.shape[1] else problem.x[:, columns]
        held = len(columns) ** 2 <= max(_SMALL_MATRIX, _PER_ENTRY * problem.x.nnz)
        self._kind = _HeldCurvature if held else _ImplicitCurvature
        if not held:
            self.x = self.x.tocsc()
        self._curvature: _HeldCurvature | _ImplicitCurvature | None = None

    def at(self, beta: Floats) -> tuple[float, LossPoint] | None:
        point = self.loss(self.x @ beta + self.problem.offset)
        return None if point.value == np.inf else (point.value, point)

    def gradient(self, point: LossPoint) -> Floats:
        return self.x.T @ (point.expected - self.loss.by_spell)

    def target(self, net: ElasticNet, last: Iterate[LossPoint]) -> Floats:
        if self._curvature is None or last.n_iter % 15 == 14:
            self._curvature = self._kind(self.x, last.point.expected)
        elif last.n_iter > 3:
            self._curvature.learn(last.beta - self._before[0], last.gradient - self._before[1])
        self._before: tuple[Floats, Floats] = last.beta, last.gradient
        return self._curvature.target(net, last.gradient, last.beta, last.violation.max() / 100)

    def solve(self, penalty: float, start: Floats) -> tuple[PathPoint, Floats]:
        """The minimum, and the loss's gradient there in the pool's columns."""
        if found := self._descend(self._net(penalty), start[self.columns], np.inf):
            return found
        raise DataError("The offset or the weights are too large; an offset is a logarithm.")

    def foresee(
        self, penalty: float, last: PathPoint, beta: Floats, gradient: Floats
    ) -> tuple[PathPoint, Floats] | None:
        """The same, with a first step from a foreseen gradient, which takes no pass over the data.

        None if that step is no better than the ``last`` point.
        """
        net, columns = self._net(penalty), self.columns
        self._curvature = self._curvature or self._kind(self.x, last.loss.expected)
        beta, gradient = beta[columns], gradient[columns]
        tol = max(net.violation(gradient, beta).max() / 100, self.problem.tol.min() / 10)
        start = self._curvature.target(net, gradient, beta, tol)
        return self._descend(net, start, last.loss.value + net.cost(last.beta[columns]))

    def _net(self, penalty: float) -> ElasticNet:
        unit = self.problem.unit
        return ElasticNet(penalty * unit.lasso[self.columns], penalty * unit.ridge[self.columns])

    def _descend(
        self, net: ElasticNet, start: Floats, below: float
    ) -> tuple[PathPoint, Floats] | None:
        problem, whole = self.problem, np.zeros(self.problem.x.shape[1])
        found = net.solve(self, start, problem.tol[self.columns], problem.max_iter, below)
        if found is None:
            return None
        whole[self.columns] = found.beta
        return PathPoint(whole, found.point, found.converged), found.gradient
