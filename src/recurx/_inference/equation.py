"""The estimating equation: all that the pipeline needs to know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.design import Design, Encoding
from recurx._data.parts import Parts
from recurx._data.sample import Counts, Sample, Summable
from recurx._errors import AliasedError
from recurx._inference.newton import (
    Gradient,
    P,
    Solution,
    check_identified,
    invert,
    solve,
    starting_values,
)

S = TypeVar("S", bound=Summable)

_MANY_TERMS, _MANY_SCORES = 12, 2**20


@dataclass(frozen=True)
class Evaluation:
    """An estimating function U at some parameters."""

    score: Floats
    """U."""
    slope: Floats
    """-dU/dparams."""
    objective: float | None = None
    """The function that U is the gradient of, if there is one."""


class EstimatingEquation(ABC, Generic[P]):
    """U(params) = 0, where U is nearly a sum over independent clusters."""

    #: Parameters that follow the coefficients and stay out of ``params``: whether each is positive.
    ancillary: Mapping[str, bool] = {}

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the coefficients."""

    @property
    @abstractmethod
    def counts(self) -> Counts: ...

    @abstractmethod
    def clusters(self) -> pd.Series:
        """By cluster's label, its size, such as its weighted subjects."""

    @abstractmethod
    def __call__(self, params: Floats) -> P | None:
        """U and its slope; None where the model is not defined."""

    @abstractmethod
    def scores(self, point: P) -> Floats | Parts[Floats]:
        """(clusters, parameters): the derivative of U in the log of each cluster's weight."""

    @abstractmethod
    def reweighted(self, copies: Floats) -> Self:
        """The equation on so many copies of each cluster."""

    @abstractmethod
    def without(self, positions: Sequence[int]) -> Self:
        """The equation without some coefficients."""

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        """The positions of each formula term's coefficients."""
        return {}

    @property
    def encoder(self) -> Encoding | None:
        """What makes the design of new data."""
        return None

    def start(self, init: Any) -> Floats:
        """The starting values, from the option ``init``."""
        return starting_values(init, self.names)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[P]:
        """Newton's method, once the terms are known to be identified."""
        scale = self.counts.event_weight
        more: Any = {"check": self._checked, "gradient": self.cheap_gradient()}
        return solve(self, start, scale=scale, max_iter=max_iter, tol=tol, **more)

    def cheap_gradient(self) -> Gradient | None:
        """The objective and U alone, where those cost far less than the slope."""
        return None

    def check(self, point: P) -> None:
        """Raise `AliasedError` for the terms that the data cannot tell apart."""
        p = len(self.names)
        check_identified(point.slope[:p, :p], point.slope.diagonal()[:p], self.names)

    def settled(self, solution: Solution[P]) -> Self:
        """The equation with what solving it chose, which the variance and replicates keep."""
        return self

    def shed(self) -> None:
        """Let go of large caches, which are rebuilt on demand: a result keeps its equation."""
        return

    def derivative(self, point: P) -> Floats:
        """-dU/dparams, where the solver steps by something else."""
        return point.slope

    def meat(self, point: P) -> Floats | None:
        """The cross-product of `scores`, where it is better found without holding them all."""
        return None

    def model_cov(self, point: P) -> Floats:
        """The covariance if the model is the whole truth about the events."""
        return invert(self.derivative(point))

    def _checked(self, start: Floats, point: P) -> None:
        try:
            self.check(point)
        except AliasedError:
            # Far from zero a few spells can hold all the risk, and a sound term looks constant.
            if not start.any() or (at_zero := self(np.zeros_like(start))) is None:
                raise
            self.check(at_zero)


@dataclass(frozen=True)
class Regression(EstimatingEquation[P], Generic[S, P]):
    """An equation on one sample and one design. Cache what is derived from them."""

    sample: S
    design: Design

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        return self.design.terms

    @property
    def encoder(self) -> Encoding:
        return self.design.encoder

    @property
    def counts(self) -> Counts:
        return self.sample.counts

    def clusters(self) -> pd.Series:
        sample = self.sample.whole
        subject, weight = sample.spells.subject, 1.0 if sample.weight is None else sample.weight
        return pd.Series(sample.by_cluster(weight / np.bincount(subject)[subject]), sample.clusters)

    @property
    def has_many_scores(self) -> bool:
        """Whether an array of clusters by terms would weigh on the memory of this process."""
        p, in_memory = len(self.names), isinstance(self.sample, Sample)
        return in_memory and p >= _MANY_TERMS and self.counts.clusters * p > _MANY_SCORES

    def reweighted(self, copies: Floats) -> Self:
        return replace(self, sample=self.sample.whole.resampled(copies))  # type: ignore[arg-type]

    def without(self, positions: Sequence[int]) -> Self:
        return replace(self, design=self.design.without(positions))
