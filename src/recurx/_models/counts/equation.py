"""The count model's score, in the parameters that users see.

Those are the intercept, the terms, the baseline's other coefficients, and the frailty's variance.
The intercept is the first log rate that has events, and the other log rates are relative to it.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from recurx._core.types import Floats
from recurx._data.encoders import AfterIntercept, Encoding
from recurx._data.parts import Parts, cached_total
from recurx._data.sample import Summable
from recurx._errors import AliasedError
from recurx._inference.equation import Regression
from recurx._inference.newton import Solution, invert, solve, starting_values
from recurx._models.counts.likelihood import CountLikelihood
from recurx._rates.parametric import ParametricBaseline, PiecewiseBaseline
from recurx._rates.parametric_fit import (
    PLAIN_VARIANCE,
    FreeBaseline,
    ParametricPoint,
    solve_without_frailty,
)
from recurx._rates.poisson_process import Expected


class _NearZero(Exception):
    """The frailty's variance may be 0."""


class CountParameters(NamedTuple):
    beta: Floats
    coef: Floats
    """(strata, k)"""
    theta: float


@dataclass(frozen=True)
class CountEquation(Regression[Summable, ParametricPoint]):
    """Give it a centred design. Without a last parameter for it, the frailty's variance is 0."""

    form: ParametricBaseline
    has_frailty: bool
    centred: bool = True
    """Whether the intercept is at the design's centre, where it is solved for, or at zero."""
    kept: FreeBaseline | None = None
    """`baseline`, as the whole sample has it."""

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.design.names]

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        return {term: [j + 1 for j in own] for term, own in self.design.terms.items()}

    @property
    def encoder(self) -> Encoding:
        return AfterIntercept(self.design.encoder)

    @cached_total
    def ancillary(self) -> Mapping[str, bool]:
        labels, is_level = self.sample.outline.strata.labels.values(), self.form.is_level
        breaks = self.form.breaks if isinstance(self.form, PiecewiseBaseline) else np.empty(0)
        pieces = [f"to {each:.12g}" for each in breaks[:1]] + [f"after {b:.12g}" for b in breaks]
        found = {}
        for stratum, j in np.argwhere(self.baseline.free)[1:]:
            where = ":".join([*(str(each[stratum]) for each in labels), *pieces[j : j + 1]])
            name = "baseline" if is_level[j] else "weibull_shape"
            found[f"{name}[{where}]" if where else name] = not is_level[j]
        return found | ({"frailty_variance": True} if self.has_frailty else {})

    @cached_total
    def blocks(self) -> Parts[CountLikelihood]:
        return self.sample.rows(self.design).map(CountLikelihood, self.form, 0, 1)

    @cached_total
    def baseline(self) -> FreeBaseline:
        return self.kept or FreeBaseline.of(self.form, self.blocks)

    @cached_total
    def layout(self) -> tuple[Floats, Floats]:
        """A matrix and a vector that take all parameters to the likelihood's vector."""
        p, free = len(self.design.names), self.baseline.free.ravel()
        others = p + np.flatnonzero(free)[1:]
        matrix = np.zeros((p + len(free) + 1, p + len(others) + 2))
        matrix[[*range(p), *others, -1], np.arange(1, matrix.shape[1])] = 1.0
        levels, fixed = p + np.flatnonzero(self.baseline.levels), np.zeros(len(matrix))
        fixed[p:-1] = self.baseline.filled(0.0).ravel()
        matrix[levels, 0] = 1.0
        if not self.centred:
            matrix[levels, 1 : p + 1], fixed[levels] = self.design.origin, self.design.offset_centre
        return matrix, fixed

    def unpack(self, params: Floats) -> CountParameters:
        full, p = self._jacobian(params) @ params + self.layout[1], len(self.design.names)
        return CountParameters(
            full[:p], full[p:-1].reshape(self.baseline.free.shape), float(full[-1])
        )

    def expected(self, params: Floats) -> Parts[Expected]:
        return self.blocks.map(CountLikelihood.expected, *self.unpack(params)[:2])

    def __call__(self, params: Floats) -> ParametricPoint | None:
        if not self._is_allowed(params):
            return None
        if (found := self._gradient(params, expected := self.expected(params))) is None:
            return None
        return ParametricPoint(*found, self._information(params, expected, True), params, expected)

    def gradient(self, params: Floats) -> tuple[float, Floats] | None:
        return self._gradient(params, self.expected(params)) if self._is_allowed(params) else None

    def start(self, init: Any) -> Floats:
        """By default the intercept is NaN, which stands for the crude rate."""
        start = starting_values(init, self.names)
        start[0] += np.nan if init is None else self._shift(start) * self.centred
        return start

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[Any]:
        """Start from the Poisson fit, whose score for theta also says whether theta is 0."""
        more: Any = {"scale": self.counts.event_weight, "max_iter": max_iter}
        more["gradient"] = self.gradient if self.has_many_scores else None
        start = self._completed(start)
        if not self.has_frailty:
            return solve(self, start, tol=tol, check=self._identified, **more)
        if self.has_many_scores:
            with suppress(_NearZero):
                return self._directly(start, tol=tol, **more)
        found, theta, _ = solve_without_frailty(
            self, start, self._identified, self.dispersion, tol, **more
        )
        if theta < 1e-8 or found.diverging:
            return found
        start = np.append(found.params, theta)
        del found
        return solve(self, start, tol=tol, **more)

    def _directly(self, start: Floats, **more: Any) -> Solution[ParametricPoint]:
        """Spare large data the Poisson fit, for as long as theta stays far from 0."""

        def evaluate(params: Floats) -> ParametricPoint | None:
            if not params[-1] > PLAIN_VARIANCE:
                raise _NearZero
            return self(params)

        found = self.blocks.total(CountLikelihood.dispersion, self.expected(start))
        # The terms will explain some of the dispersion, and Newton's method is safer from below.
        theta = 0.0 if found is None else 0.7 * found[0] / found[1]
        return solve(evaluate, np.append(start, theta), check=self._identified, **more)

    def dispersion(self, point: ParametricPoint) -> tuple[float, float]:
        """At a Poisson fit, the moment estimate of theta and its error if theta is 0."""
        excess, size = self.blocks.total(CountLikelihood.dispersion, point.expected)
        return excess / size, (2 / size) ** 0.5

    def derivative(self, point: ParametricPoint) -> Floats:
        return point.information

    def scores(self, point: ParametricPoint) -> Parts[Floats]:
        theta, matrix = self._theta(point.params), self._jacobian(point.params)
        return self.blocks.map(_cluster_scores, point.expected, theta, matrix)

    def meat(self, point: ParametricPoint) -> Floats:
        theta, matrix = self._theta(point.params), self._jacobian(point.params)
        return matrix.T @ self.blocks.total(CountLikelihood.meat, point.expected, theta) @ matrix

    def model_cov(self, point: ParametricPoint) -> Floats:
        """The inverse of the expected information."""
        return invert(self._information(point.params, point.expected, False))

    def martingale_residuals(self, params: Floats) -> Floats:
        return self.blocks.whole.residuals(self.expected(params).whole, self._theta(params))

    def score_residuals(self, params: Floats) -> Floats:
        scores = self.blocks.whole.spell_scores(self.expected(params).whole, self._theta(params))
        return scores.by_spell() @ self._jacobian(params)

    def score_units(self, params: Floats) -> float:
        return 1.0

    def reweighted(self, copies: Floats) -> Self:
        return replace(super().reweighted(copies), kept=self.baseline)

    def without(self, positions: Sequence[int]) -> Self:
        return super().without([j - 1 for j in positions])

    def _shift(self, start: Floats) -> float:
        """The intercept at the design's centre, less that at zero."""
        return float(self.design.origin @ start[1:]) + self.design.offset_centre

    def _jacobian(self, params: Floats) -> Floats:
        return self.layout[0][:, : len(params)]

    def _is_allowed(self, params: Floats) -> bool:
        positive = np.array(list(self.ancillary.values()), np.bool_)
        own = params[len(self.names) :]
        return bool((own[positive[: len(own)]] > 0).all())

    def _theta(self, params: Floats) -> float:
        return self.unpack(params).theta

    def _gradient(self, params: Floats, expected: Parts[Expected]) -> tuple[float, Floats] | None:
        found = self.blocks.total(CountLikelihood.likelihood, expected, self._theta(params))
        if found is None or not np.isfinite(found[0]):
            return None
        return float(found[0]), found[1] @ self._jacobian(params)

    def _information(self, params: Floats, expected: Parts[Expected], observed: bool) -> Floats:
        theta, matrix = self._theta(params), self._jacobian(params)
        found = self.blocks.total(CountLikelihood.frailty_information, expected, theta, observed)
        return matrix.T @ found @ matrix

    def _completed(self, start: Floats) -> Floats:
        """A Poisson model's starting values. Rates that are not given fit their events."""
        size = self.layout[0].shape[1] - 1
        if len(start) >= size and not np.isnan(start[0]):
            return start[:size]
        coef, free = self.baseline.start(self.blocks, start[1:]), self.baseline.free
        first = coef[free][0]
        coef[self.baseline.levels] -= first
        first -= self._shift(start) * (not self.centred)
        return np.concatenate([np.nan_to_num(start[:1], nan=first), start[1:], coef[free][1:]])

    def _identified(self, start: Floats, point: ParametricPoint) -> None:
        try:
            self.check(point)
        except AliasedError:
            # Far from zero a few spells can hold all the risk, and a sound term looks constant.
            if not start[1 : len(self.names)].any():
                raise
            at_zero = self(self._completed(self.start(None)))
            self.check(at_zero or point)

    def check(self, point: ParametricPoint) -> None:
        p = len(self.names)
        own = np.append(0, np.arange(p, p + self.baseline.free.sum() - 1))
        self.baseline.check(point.information, np.arange(1, p), own, self.names)


def _cluster_scores(
    block: CountLikelihood, found: Expected, theta: float, matrix: Floats
) -> Floats:
    return block.spell_scores(found, theta).by_group(*block.sample.grouping) @ matrix
