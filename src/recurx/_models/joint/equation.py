"""The three profile likelihoods of Tong, Liu and Peña (2024), section 5.

The intensities of an event of type q, and of a move of the marker or of health, are

    lambda0_q(E_q(t)) exp{g(N)'alpha_q + theta_R'(W, V, X)},
    eta(w1, w2) exp{theta_W'(g(N), V, X)},        xi(v1, v2) exp{theta_V'(g(N), W, X)},

with N, W and V taken just before t. With the baselines profiled out, each part's score is

    U = sum over events of {Z - S1/S0},

the equation of the proportional rates model. For type q, S0 sums exp(.)/E_q' over the segments
that pass through the event's effective age. For a move, and for an event under a constant baseline,
it sums exp(.) times length over all the segments spent in the state that is left.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from recurx._core.sums import group_sums
from recurx._core.threads import run
from recurx._core.types import Floats, Ints
from recurx._data.encoders import Encoding
from recurx._data.sample import Counts
from recurx._errors import AliasedError, DataError
from recurx._inference.equation import EstimatingEquation
from recurx._inference.newton import Solution, UndefinedStart, check_identified
from recurx._models.joint.ages import AgeScales
from recurx._models.joint.exposure import Exposure
from recurx._models.joint.processes import ProcessLikelihood
from recurx._models.joint.terms import DynamicTerms
from recurx._rates.partial_likelihood import Rates

T = TypeVar("T")
_PILOT_TOLERANCE, _PILOT_STEPS = 1e-2, 10


@dataclass(frozen=True)
class PartEvaluation:
    objective: float
    score: Floats
    slope: Floats
    size: Floats
    """The diagonal of `slope` before the baselines took their share."""
    params: Floats


@dataclass(frozen=True)
class PartEquation(EstimatingEquation[PartEvaluation]):
    """The sum of some processes' likelihoods."""

    role: str
    exposure: Exposure
    n_events: int
    processes: Sequence[ProcessLikelihood]
    labels: list[str]
    """The coefficients' names within the part."""
    column: Ints
    """Per coefficient, the column of the model's terms that it multiplies; -1 for log(age)."""
    centre: Floats
    """Per coefficient, what was taken off its column."""
    design: DynamicTerms
    scales: AgeScales

    @property
    def names(self) -> list[str]:
        return [f"{self.role}.{label}" for label in self.labels]

    @property
    def counts(self) -> Counts:
        rows = self.exposure
        total = sum(float(each.segments.event_weight.sum()) for each in self.processes)
        return Counts(len(rows.ids), self.n_events, len(rows.clusters), total, dropped=rows.dropped)

    def clusters(self) -> pd.Series:
        rows = self.exposure
        size = group_sums(rows.cluster, len(rows.clusters), weight=rows.weight)
        return pd.Series(size, rows.clusters)

    def __call__(self, beta: Floats) -> PartEvaluation | None:
        objective = 0.0
        score, slope, size = np.zeros_like(beta), np.zeros((len(beta),) * 2), np.zeros_like(beta)
        for own, point in self._each(lambda process: process(beta[process.index])):
            if point is None:
                return None
            objective += point.objective
            score[own] += point.score
            slope[own[:, None], own] += point.information
            size[own] += point.size
        return PartEvaluation(objective, score, slope, size, beta)

    def _each(self, task: Callable[[ProcessLikelihood], T]) -> Iterator[tuple[Ints, T]]:
        """Each `index` and result. Threads share out the processes, or with one cell the rows."""
        each, free = self.processes, self.scales.form == "nonparametric"
        return zip(
            (p.index for p in each), run(task, each) if free else map(task, each), strict=True
        )

    def rates(self, beta: Floats) -> Iterator[Rates]:
        """Those of each process in turn."""
        return (each.rates(beta[each.index]) for each in self.processes)

    def check(self, point: PartEvaluation) -> None:
        check_identified(point.slope, point.size, self.names)

    def solve_after(
        self, pilot: Ints | None, start: Floats, max_iter: int, tol: float
    ) -> Solution[PartEvaluation]:
        """A fit to the segments ``pilot``, if they have one, takes the first steps at less cost."""
        if pilot is not None:
            x = self.processes[0].segments.x.take(pilot)
            few = replace(self, processes=[each.subset(pilot, x) for each in self.processes])
            if all(each.segments.event_weight.any() for each in few.processes):
                with suppress(DataError, UndefinedStart):
                    if (near := few.solve(start, _PILOT_STEPS, _PILOT_TOLERANCE)).converged:
                        return self.solve(near.params, max_iter, tol)
        return self.solve(start, max_iter, tol)

    def scores(self, point: PartEvaluation) -> Floats:
        rows = self.exposure
        return self.scores_by(rows.subject_cluster, len(rows.clusters), point.params)

    def scores_by(self, group: Ints, n_groups: int, beta: Floats) -> Floats:
        """The integral of {Z - S1/S0} dM, summed over groups, given by subject."""
        units = self.processes[0].segments.x.bounds[:-1]
        group = group[self.exposure.first.searchsorted(units, "right") - 1]
        scores = np.zeros((n_groups, len(self.labels)))
        for own, sums in self._each(lambda each: each.scores(beta[each.index], group, n_groups)):
            scores[:, own] += sums
        return scores

    def reweighted(self, copies: Floats) -> Self:
        factor = copies[self.exposure.cluster]
        return replace(self, processes=[each.reweighted(factor) for each in self.processes])

    def without(self, positions: Sequence[int]) -> Self:
        if (self.column[list(positions)] < 0).any():
            raise DataError("These data cannot tell a Weibull shape. Choose another baseline.")
        kept = np.delete(np.arange(len(self.labels), dtype=np.int64), list(positions))
        return replace(
            self,
            processes=[each.keeping(kept) for each in self.processes],
            labels=[self.labels[j] for j in kept],
            column=self.column[kept],
            centre=self.centre[kept],
        )


@dataclass(frozen=True)
class JointEvaluation:
    parts: Mapping[str, PartEvaluation]
    solutions: Mapping[str, Solution[PartEvaluation]]
    """Where this is the solver's last point, how each part came to it."""

    @property
    def objective(self) -> float:
        return sum(point.objective for point in self.parts.values())

    @property
    def score(self) -> Floats:
        return np.concatenate([point.score for point in self.parts.values()])

    @property
    def slope(self) -> Floats:
        return block_diag(*(point.slope for point in self.parts.values()))


@dataclass(frozen=True)
class JointEquation(EstimatingEquation[JointEvaluation]):
    """The parts, with their coefficients end to end. They share none, so each is solved alone."""

    parts: Mapping[str, PartEquation]
    design: DynamicTerms
    pilot: Ints | None = None
    """Segments to fit first."""

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts.values() for name in part.names]

    @property
    def slices(self) -> dict[str, slice]:
        ends = [0, *accumulate(len(part.labels) for part in self.parts.values())]
        return {role: slice(ends[j], ends[j + 1]) for j, role in enumerate(self.parts)}

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each term in each part, as ``"marker.x1"``, and in all three."""
        groups: dict[str, list[int]] = {}
        for role, span in self.slices.items():
            for term, own in self.design.groups_at(self.parts[role].column).items():
                groups[f"{role}.{term}"] = positions = [span.start + j for j in own]
                groups[term] = groups.get(term, []) + positions
        return groups

    @property
    def encoder(self) -> Encoding:
        return self.design.encoder

    @property
    def counts(self) -> Counts:
        return self.parts["recurrent"].counts

    def clusters(self) -> pd.Series:
        return self.parts["recurrent"].clusters()

    def __call__(self, params: Floats) -> JointEvaluation | None:
        points = {}
        for role, own in self.slices.items():
            if (point := self.parts[role](params[own])) is None:
                return None
            points[role] = point
        return JointEvaluation(points, {})

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[JointEvaluation]:
        found, diverging = {}, list[int]()
        for role, own in self.slices.items():
            try:
                found[role] = self.parts[role].solve_after(self.pilot, start[own], max_iter, tol)
            except AliasedError as error:
                raise AliasedError(str(error), [own.start + j for j in error.positions]) from None
            diverging += [own.start + j for j in found[role].diverging]
        return Solution(
            np.concatenate([each.params for each in found.values()]),
            JointEvaluation({role: each.point for role, each in found.items()}, found),
            all(each.converged for each in found.values()),
            max(each.n_iter for each in found.values()),
            tuple(diverging),
            any(each.blocked for each in found.values()),
        )

    def scores(self, point: JointEvaluation) -> Floats:
        scores = np.empty((self.counts.clusters, len(self.names)))
        for role, own in self.slices.items():
            scores[:, own] = self.parts[role].scores(point.parts[role])
        return scores

    def reweighted(self, copies: Floats) -> Self:
        parts = {role: part.reweighted(copies) for role, part in self.parts.items()}
        return replace(self, parts=parts, pilot=None)

    def without(self, positions: Sequence[int]) -> Self:
        parts = {
            role: self.parts[role].without(
                [j - s.start for j in positions if s.start <= j < s.stop]
            )
            for role, s in self.slices.items()
        }
        return replace(self, parts=parts)
