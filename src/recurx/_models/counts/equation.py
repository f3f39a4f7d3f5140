"""The count model's score, in the parameters that users see.

Those are the intercept, the terms, the baseline's other coefficients, and the frailty's variance.
The intercept is the first log rate that has events, and the other log rates are relative to it.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from recurx._core.types import Bools, Floats
from recurx._data.encoders import AfterIntercept, Encoding
from recurx._data.parts import Parts
from recurx._data.sample import Summable
from recurx._errors import AliasedError
from recurx._inference.equation import Regression
from recurx._inference.newton import (
    Solution,
    check_identified,
    invert,
    solve,
    starting_values,
    uphill,
)
from recurx._models.counts.likelihood import CountLikelihood, CountParameters, EventTotals, Expected
from recurx._rates.parametric import ParametricBaseline, PiecewiseBaseline

#: A Poisson fit to this tolerance shows overdispersion of this size beyond doubt.
_ROUGH, _PLAIN = 0.05, 0.1


class _NearZero(Exception):
    """The frailty's variance may be 0."""


@dataclass(frozen=True)
class CountPoint:
    objective: float
    score: Floats
    information: Floats
    params: Floats
    expected: Parts[Expected]

    @cached_property
    def slope(self) -> Floats:
        return uphill(self.information)


@dataclass(frozen=True)
class CountEquation(Regression[Summable, CountPoint]):
    """Give it a centred design. Without a last parameter for it, the frailty's variance is 0."""

    form: ParametricBaseline
    has_frailty: bool
    centred: bool = True
    """Whether the intercept is at the design's centre, where it is solved for, or at zero."""
    kept: Bools | None = None
    """`free`, as the whole sample has it."""

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.design.names]

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        return {term: [j + 1 for j in own] for term, own in self.design.terms.items()}

    @property
    def encoder(self) -> Encoding:
        return AfterIntercept(self.design.encoder)

    @cached_property
    def ancillary(self) -> Mapping[str, bool]:  # type: ignore[override]
        labels, is_level = self.sample.outline.strata.labels.values(), self.form.is_level
        breaks = self.form.breaks if isinstance(self.form, PiecewiseBaseline) else np.empty(0)
        pieces = [f"to {each:.12g}" for each in breaks[:1]] + [f"after {b:.12g}" for b in breaks]
        found = {}
        for stratum, j in np.argwhere(self.free)[1:]:
            where = ":".join([*(str(each[stratum]) for each in labels), *pieces[j : j + 1]])
            name = "baseline" if is_level[j] else "weibull_shape"
            found[f"{name}[{where}]" if where else name] = not is_level[j]
        return found | ({"frailty_variance": True} if self.has_frailty else {})

    @cached_property
    def blocks(self) -> Parts[CountLikelihood]:
        return self.sample.rows(self.design).map(CountLikelihood, self.form)

    @cached_property
    def totals(self) -> EventTotals:
        return self.blocks.total(CountLikelihood.event_totals)

    @cached_property
    def free(self) -> Bools:
        """(strata, k): which of the baseline's coefficients have events. Other rates are 0."""
        if self.kept is not None:
            return self.kept
        is_level = self.form.is_level
        seen = (self.totals.basis > 0) & is_level
        return np.where(is_level, seen, seen.any(axis=1, keepdims=True))

    @cached_property
    def layout(self) -> tuple[Floats, Floats]:
        """A matrix and a vector that take all parameters to the likelihood's vector."""
        p, free = len(self.design.names), self.free.ravel()
        is_level = np.resize(self.form.is_level, len(free))
        flat = np.resize(self.form.flat, len(free))
        others = p + np.flatnonzero(free)[1:]
        matrix = np.zeros((p + len(free) + 1, p + len(others) + 2))
        matrix[[*range(p), *others, -1], np.arange(1, matrix.shape[1])] = 1.0
        levels, fixed = p + np.flatnonzero(free & is_level), np.zeros(len(matrix))
        fixed[p:-1] = np.where(free, 0.0, np.where(is_level, -np.inf, flat))
        matrix[levels, 0] = 1.0
        if not self.centred:
            matrix[levels, 1 : p + 1], fixed[levels] = self.design.origin, self.design.offset_centre
        return matrix, fixed

    def unpack(self, params: Floats) -> CountParameters:
        full, p = self._jacobian(params) @ params + self.layout[1], len(self.design.names)
        return CountParameters(full[:p], full[p:-1].reshape(self.free.shape), float(full[-1]))

    def expected(self, params: Floats) -> Parts[Expected]:
        return self.blocks.map(CountLikelihood.expected, self.unpack(params))

    def __call__(self, params: Floats) -> CountPoint | None:
        if not self._is_allowed(params):
            return None
        expected, basis = self.expected(params), self.totals.basis
        if (found := self._gradient(params, expected)) is None:
            return None
        information = self.blocks.total(CountLikelihood.information, expected)
        return CountPoint(*found, self._information(params, information, basis), params, expected)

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
        start, rough = self._completed(start), max(tol, _ROUGH) if self.has_frailty else tol
        if self.has_frailty and self.has_many_scores:
            with suppress(_NearZero):
                return self._directly(start, tol=tol, **more)
        found = solve(self, start, tol=rough, check=self._identified, **more)
        if not self.has_frailty:
            return found
        if (theta := self.dispersion(found.point)[0]) < _PLAIN:
            found = solve(self, found.params, tol=tol, **more)
            theta = self.dispersion(found.point)[0]
        if theta < 1e-8 or found.diverging:
            return found
        start = np.append(found.params, theta)
        del found
        return solve(self, start, tol=tol, **more)

    def _directly(self, start: Floats, **more: Any) -> Solution[CountPoint]:
        """Spare large data the Poisson fit, for as long as theta stays far from 0."""

        def evaluate(params: Floats) -> CountPoint | None:
            if not params[-1] > _PLAIN:
                raise _NearZero
            return self(params)

        found = self.blocks.total(CountLikelihood.dispersion, self.expected(start))
        # The terms will explain some of the dispersion, and Newton's method is safer from below.
        theta = 0.0 if found is None else 0.7 * found[0] / found[1]
        return solve(evaluate, np.append(start, theta), check=self._identified, **more)

    def dispersion(self, point: CountPoint) -> tuple[float, float]:
        """At a Poisson fit, the moment estimate of theta and its error if theta is 0."""
        excess, size = self.blocks.total(CountLikelihood.dispersion, point.expected)
        return excess / size, (2 / size) ** 0.5

    def derivative(self, point: CountPoint) -> Floats:
        return point.information

    def scores(self, point: CountPoint) -> Parts[Floats]:
        return self.blocks.map(_cluster_scores, point.expected, self._jacobian(point.score))

    def meat(self, point: CountPoint) -> Floats:
        matrix = self._jacobian(point.score)
        return matrix.T @ self.blocks.total(CountLikelihood.meat, point.expected) @ matrix

    def model_cov(self, point: CountPoint) -> Floats:
        """The inverse of the expected information."""
        information = self.blocks.total(CountLikelihood.information, point.expected, False)
        events = self.blocks.total(CountLikelihood.by_stratum, point.expected)
        return invert(self._information(point.params, information, events))

    def martingale_residuals(self, params: Floats) -> Floats:
        return self.blocks.whole.residuals(self.expected(params).whole)

    def score_residuals(self, params: Floats) -> Floats:
        scores = self.blocks.whole.scores(self.expected(params).whole)
        return scores.by_spell() @ self._jacobian(params)

    def score_units(self, params: Floats) -> float:
        return 1.0

    def reweighted(self, copies: Floats) -> Self:
        return replace(super().reweighted(copies), kept=self.free)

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

    def _gradient(self, params: Floats, expected: Parts[Expected]) -> tuple[float, Floats] | None:
        if (found := self.blocks.total(CountLikelihood.gradient, expected)) is None:
            return None
        (beta, coef, _), totals = self.unpack(params), self.totals
        events = self.form.log_rates(coef, totals.basis)
        value = found[0] + totals.x @ beta + totals.offset + events.value.sum()
        score = found[1] + np.concatenate([totals.x, events.slope.ravel(), [0.0]])
        return (float(value), score @ self._jacobian(params)) if np.isfinite(value) else None

    def _information(self, params: Floats, of_blocks: Floats, basis: Floats) -> Floats:
        events = self.form.log_rates(self.unpack(params).coef, basis).information
        own, matrix = np.arange(len(self.design.names), len(of_blocks) - 1), self._jacobian(params)
        of_blocks[own, own] += events.ravel()
        return matrix.T @ of_blocks @ matrix

    def _completed(self, start: Floats) -> Floats:
        """A Poisson model's starting values. Rates that are not given fit their events."""
        size = self.layout[0].shape[1] - 1
        if len(start) >= size and not np.isnan(start[0]):
            return start[:size]
        coef, levels = np.tile(self.form.flat, (len(self.free), 1)), self.free & self.form.is_level
        flat = self.blocks.map(CountLikelihood.expected, CountParameters(start[1:], coef.copy(), 0))
        if (exposure := self.blocks.total(CountLikelihood.by_stratum, flat)) is not None:
            coef[levels] = np.log(self.totals.basis[levels] / exposure[levels].clip(min=1e-300))
        first = coef[self.free][0]
        coef[levels] -= first
        first -= self._shift(start) * (not self.centred)
        return np.concatenate([np.nan_to_num(start[:1], nan=first), start[1:], coef[self.free][1:]])

    def _identified(self, start: Floats, point: CountPoint) -> None:
        try:
            self.check(point)
        except AliasedError:
            # Far from zero a few spells can hold all the risk, and a sound term looks constant.
            if not start[1 : len(self.names)].any():
                raise
            at_zero = self(self._completed(self.start(None)))
            self.check(at_zero or point)

    def check(self, point: CountPoint) -> None:
        """The terms must differ from each other once the baseline's levels have their share."""
        terms, information = np.arange(1, len(self.names)), point.information
        is_level = np.broadcast_to(self.form.is_level, self.free.shape)[self.free]
        levels = np.append(0, len(self.names) + np.flatnonzero(is_level[1:]))
        mixed = information[np.ix_(levels, terms)]
        own = information[np.ix_(terms, terms)]
        rest = own - mixed.T @ invert(information[np.ix_(levels, levels)]) @ mixed
        try:
            check_identified(rest, own.diagonal(), self.design.names, "the subjects")
        except AliasedError as error:
            raise AliasedError(str(error), [j + 1 for j in error.positions]) from None


def _cluster_scores(block: CountLikelihood, found: Expected, matrix: Floats) -> Floats:
    return block.scores(found).by_group(*block.sample.grouping) @ matrix
