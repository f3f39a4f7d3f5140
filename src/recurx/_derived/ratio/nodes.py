"""The rate ratio's estimating function on given tiles.

The observed and the expected measure are moved once onto the tiles' nodes, so a Newton step does
not touch the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from recurx._core.matrices import cross_products
from recurx._core.types import Floats
from recurx._data.queries import check_size
from recurx._data.spells import Column
from recurx._derived.ratio.forms import Evaluated, Form, Predictor, crossed
from recurx._derived.ratio.integrals import Integrals
from recurx._derived.ratio.tiles import Rule, Tiling, TimePairs
from recurx._errors import DataError
from recurx._inference.equation import Evaluation
from recurx._inference.newton import Solution, solve

Weight = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, kw_only=True)
class RatioPoint(Evaluation):
    theta: Floats
    sums: "NodeSums"


@dataclass
class NodeSums:
    """U as a weighted sum over nodes, each with every pattern of covariates."""

    integrals: Integrals
    tiling: Tiling
    rules: list[Rule]
    rho: Evaluated
    weight: Floats | None = None
    """A weight function W(s, t) at the nodes."""

    @classmethod
    def on(
        cls, integrals: Integrals, tiling: Tiling, form: Form, weight: Weight | None = None
    ) -> "NodeSums":
        pairs, rules = integrals.pairs, [tiling.rule(tile) for tile in tiling.tiles]
        size = sum(max(len(rule.left), len(rule.nodes.s)) for rule in rules) * pairs.n_patterns
        check_size(size * (3 + len(form.names)), "The form, at each node and row of covariates,")
        nodes = TimePairs.joined([rule.nodes for rule in rules])
        rho = crossed(form, nodes, pairs.patterns, pairs.n_patterns)
        by_node = None if weight is None else np.repeat(_weight_at(weight, nodes), pairs.n_patterns)
        return cls(integrals, tiling, rules, rho, by_node)

    def over(self, tiling: Tiling, form: Form) -> "NodeSums":
        """The sums of some form over other tiles, which make up whole bands of lags."""
        return self.on(self.integrals, tiling, form)

    def reweighted(self, integrals: Integrals) -> "NodeSums":
        """The same nodes, with the measures of reweighted pairs."""
        return replace(self, integrals=integrals)

    @cached_property
    def measures(self) -> tuple[Floats, Floats]:
        """The observed and the expected number of pairs that each node stands for."""
        moments = self.integrals.moments(self.tiling.tiles)
        observed, expected = (
            np.concatenate([r.weights(m).T.ravel() for m, r in zip(of, self.rules, strict=True)])
            for of in zip(*moments, strict=True)
        )
        if self.weight is None:
            return observed, expected
        return observed * self.weight, expected * self.weight

    @cached_property
    def rows(self) -> list[slice]:
        """Each tile's part of the nodes."""
        sizes = [len(rule.nodes.s) * self.integrals.pairs.n_patterns for rule in self.rules]
        return [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def __call__(self, theta: Floats) -> RatioPoint | None:
        observed, expected = self.measures
        with np.errstate(all="ignore"):
            rho, gradient = self.rho(theta)
            residual = observed - rho * expected
            information, score = cross_products(gradient, expected, residual)
            objective = float(rho @ (observed + residual)) / 2
            derivative = information - self.rho.curvature(theta, residual)
        if not (np.isfinite(objective) and np.isfinite(derivative).all()):
            return None
        uphill = (derivative.diagonal() > 0).all() and np.linalg.eigvalsh(_unit(derivative))[0] > 0
        slope = derivative if uphill else information
        return RatioPoint(score, slope, objective, theta=theta, sums=self)

    def score(self, theta: Floats) -> Floats:
        """U."""
        (observed, expected), (rho, gradient) = self.measures, self.rho(theta)
        return (observed - rho * expected) @ gradient

    def information(self, theta: Floats) -> Floats:
        """The expected value of -dU/dtheta."""
        return cross_products(self.rho(theta).gradient, self.measures[1])[0]

    def derivative(self, theta: Floats) -> Floats:
        """-dU/dtheta: I of equation 4.14."""
        observed, expected = self.measures
        residual = observed - self.rho(theta).rho * expected
        return self.information(theta) - self.rho.curvature(theta, residual)

    def solve(
        self, start: Floats, max_iter: int, tol: float, *, cold: bool
    ) -> Solution[RatioPoint]:
        """Under the log link U also vanishes as rho goes to 0. So a ``cold`` start begins from the
        root of the Poisson-type equation, which has x in place of d rho / d theta."""
        scale = float(self.measures[0].sum())
        found: Solution[Any] | None = None
        if cold and max_iter and isinstance(self.rho, Predictor) and self.rho.log:
            found = solve(partial(self._poisson, self.rho), start, scale=scale)
            start = found.params
        if found is None or found.converged:
            found = solve(self, start, scale=scale, max_iter=max_iter, tol=tol)
        at = RatioPoint(found.point.score, found.point.slope, theta=found.params, sums=self)
        return replace(found, point=at)

    def scores(self, theta: Floats) -> Floats:
        """(clusters, q): W_k of equation 4.15."""
        rho, gradient = self.rho(theta)
        if self.weight is not None:
            gradient = gradient * self.weight[:, None]
        polynomials = self._polynomials(gradient), self._polynomials(gradient * rho[:, None])
        return self.integrals.scores(self.tiling.tiles, *polynomials)

    def _poisson(self, form: Predictor, theta: Floats) -> Evaluation | None:
        observed, expected = self.measures
        with np.errstate(all="ignore"):
            fitted = form(theta).rho * expected
            slope, score = cross_products(form.x, fitted, observed - fitted)
            objective = float(observed @ (form.x @ theta) - fitted.sum())
        return Evaluation(score, slope, objective) if np.isfinite(objective) else None

    def _polynomials(self, values: Floats) -> list[Floats]:
        found, q = [], values.shape[1]
        for tile, rule, rows in zip(self.tiling.tiles, self.rules, self.rows, strict=True):
            coef = rule.coefficients(values[rows].reshape(len(rule.nodes.s), -1))
            found.append(coef.reshape(tile.order, tile.order, -1, q).transpose(2, 0, 3, 1).copy())
        return found


def _weight_at(weight: Weight | None, times: TimePairs) -> Floats:
    found = weight(times.s.copy(), times.t.copy()) if callable(weight) else None
    if found is None or np.shape(found) not in ((), times.s.shape):
        raise ValueError("weight must be a function W(s, t) that returns a number for each pair.")
    return np.zeros(len(times.s)) + found


def _unit(matrix: Floats) -> Floats:
    size = np.sqrt(matrix.diagonal())
    return matrix / size / size[:, None]


@dataclass(frozen=True)
class Integrands:
    """What must be a polynomial on each tile, for a sample of the patterns."""

    form: Form
    patterns: dict[str, Column]
    n_patterns: int
    theta: Floats
    weight: Weight | None = None

    def __call__(self, times: TimePairs) -> Floats:
        with np.errstate(all="ignore"):
            rho, gradient = crossed(self.form, times, self.patterns, self.n_patterns)(self.theta)
            values = np.hstack([gradient, gradient * rho[:, None]]).reshape(len(times.s), -1)
            if self.weight is not None:
                values *= self.weights(times)
        return values

    def weights(self, times: TimePairs) -> Floats:
        """(points, 1): the weight function."""
        return _weight_at(self.weight, times)[:, None]

    def finite(self, times: TimePairs) -> Floats:
        values = self(times)
        if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            s, t = times.s[bad[0]], times.t[bad[0]]
            raise DataError(f"The form is not finite at s = {s:.6g}, t = {t:.6g}.")
        return values
