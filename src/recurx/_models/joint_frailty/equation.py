"""The joint frailty's score, in the parameters that users see.

Those are both parts' terms, both baselines' free coefficients, the variance and the power. A fit
whose variance is 0 ends before the variance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._data.design import Design
from recurx._data.sample import Counts
from recurx._inference.equation import EstimatingEquation
from recurx._inference.newton import Solution, check_identified, invert, solve, uphill
from recurx._models.joint_frailty.likelihood import (
    JointData,
    JointForm,
    JointLikelihood,
    Unpacked,
)
from recurx._models.joint_frailty.result import PARTS, joint_names
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.parametric import WeibullBaseline

#: The tolerance of the fit without a frailty, while that shows a variance above `_PLAIN`.
_ROUGH, _PLAIN = 0.05, 0.1
#: Beyond these the variance is as good as 0, and the power as infinite.
_LEAST_VARIANCE, _MOST_POWER = 1e-5, 30.0
_MANY_SCORES = 2**20


@dataclass(frozen=True)
class JointFrailtyPoint:
    objective: float
    score: Floats
    information: Floats
    params: Floats

    @cached_property
    def slope(self) -> Floats:
        return uphill(self.information)


@dataclass(frozen=True)
class JointFrailtyEquation(EstimatingEquation[JointFrailtyPoint]):
    """Give it centred designs."""

    samples: JointSamples
    designs: tuple[Design, Design]
    form: JointForm
    power: float | None
    kept: list[Bools] | None = None
    """`free`, as the whole sample has it."""

    @property
    def names(self) -> list[str]:
        return joint_names(*(design.names for design in self.designs))

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        """Each term in each part, and in both."""
        found: dict[str, list[int]] = {}
        for j, design in enumerate(self.designs):
            for term, own in design.terms.items():
                found[f"{term}[{PARTS[j]}]"] = at = self.positions(j)[own].tolist()
                found[term] = found.get(term, []) + at
        return found

    @cached_property
    def counts(self) -> Counts:
        events, deaths = self.samples.events.counts, self.samples.deaths.counts
        facts = {"deaths": deaths.events, **events.facts}
        return replace(events, subjects=deaths.subjects, clusters=deaths.clusters, facts=facts)

    @cached_property
    def data(self) -> JointData:
        return JointData(self.samples, self.designs, self.form)

    @cached_property
    def free(self) -> list[Bools]:
        """For each part, (strata, k): the coefficients that have events. Other rates are 0."""
        levels = [(own.totals > 0, own.process.form.is_level) for own in self.data.observed]
        return self.kept or [
            np.where(level, seen, (seen & level).any(axis=1, keepdims=True))
            for seen, level in levels
        ]

    @cached_property
    def ancillary(self) -> Mapping[str, bool]:  # type: ignore[override]
        found = {
            f"baseline_{j}[{part}]": False
            for part, free in zip(PARTS, self.free, strict=True)
            for j in range(free.sum())
        }
        return found | {"frailty_variance": True} | ({"power": False} if self.power is None else {})

    def positions(self, part: int) -> Ints:
        """Those of a part's terms and then of its baseline, among the parameters."""
        sizes = [len(each.names) for each in self.designs] + [int(np.sum(f)) for f in self.free]
        return np.concatenate(np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))[part::2])

    def unpack(self, params: Floats) -> Unpacked:
        beta, coef = [], []
        for j, (design, free) in enumerate(zip(self.designs, self.free, strict=True)):
            own, p, form = params[self.positions(j)], len(design.names), self.data.processes[j].form
            beta.append(own[:p])
            coef.append(np.tile(np.where(form.is_level, -np.inf, form.flat), (len(free), 1)))
            coef[j][free] = own[p:]
        theta, power, *_ = [*params[self._n_rates :], self.power or 0.0, 0.0]
        has_frailty = len(params) > self._n_rates
        return Unpacked(beta, coef, float(theta) if has_frailty else 0.0, float(power))

    def likelihood(self, params: Floats) -> JointLikelihood | None:
        at = self.unpack(params)
        if len(params) > self._n_rates and not at.theta > _LEAST_VARIANCE:
            return None
        weibull = isinstance(self.form.recurrent, WeibullBaseline)
        if abs(at.power) > _MOST_POWER or (weibull and min(c[:, 1].min() for c in at.coef) <= 0):
            return None
        found = JointLikelihood(self.data, at)
        return found if np.isfinite(found.value) else None

    def __call__(self, params: Floats) -> JointFrailtyPoint | None:
        if (found := self.likelihood(params)) is None:
            return None
        place = self._place[: len(params)]
        information = found.information()[np.ix_(place, place)]
        if not np.isfinite(information).all():
            return None
        return JointFrailtyPoint(found.value, found.score[place], information, params)

    def gradient(self, params: Floats) -> tuple[float, Floats] | None:
        found = self.likelihood(params)
        return None if found is None else (found.value, found.score[self._place[: len(params)]])

    def start(self, init: Any) -> Floats:
        """The terms' starting values, with flat baselines that fit the events."""
        start = np.append(super().start(init), np.zeros(self._n_rates - len(self.names)))
        data, at = self.data, self.unpack(start)
        flat = [np.tile(own.form.flat, (own.n_strata, 1)) for own in data.processes]
        expected = data.cumulative(at._replace(coef=flat))
        for j, (own, free) in enumerate(zip(data.observed, self.free, strict=True)):
            exposure = expected[j].gradient(data.weight)[-free.size :].reshape(free.shape)
            level = free & own.process.form.is_level
            flat[j][level] = np.log(own.totals[level] / exposure[level].clip(min=1e-300))
            start[self.positions(j)[len(at.beta[j]) :]] = flat[j][free]
        return start

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[JointFrailtyPoint]:
        """Start from the fit without a frailty, whose score for theta says whether theta is 0."""
        more: Any = {"scale": self.counts.event_weight, "max_iter": max_iter}
        more["gradient"] = self.gradient if self._is_large else None
        rough, rates = max(tol, _ROUGH), start[: self._n_rates]
        found = solve(self, rates, tol=rough, check=self._checked, **more | {"gradient": None})
        theta, z = self._at(found.point).dispersion(self.power or 0.0)
        if theta < _PLAIN:
            found = solve(self, found.params, tol=tol, **more)
            theta, z = self._at(found.point).dispersion(self.power or 0.0)
        if found.diverging:
            return found
        if theta < 10 * _LEAST_VARIANCE:
            # A replicate without a variance has no power to set beside the others'.
            return replace(found, converged=found.converged and len(start) < len(rates) + 2)
        if len(start) == len(rates):
            start = np.append(found.params, [min(theta, 2.0), 1.0][: 1 + (self.power is None)])
        joint = solve(self, start, tol=tol, **more)
        if joint.converged or self.power is not None or z > 3 or joint.n_iter == max_iter < 20:
            return joint
        reason = (
            "the frailty variance is too near 0 for the power to be identified. Fix that with "
            "power=1, or fit the events and death apart."
        )
        return replace(joint, reason=reason)

    def check(self, point: JointFrailtyPoint) -> None:
        """The terms must differ from each other once the baselines have their share."""
        p, information = len(self.names), point.information
        forms = (own.form for own in self.data.processes)
        each = (np.resize(f.is_level, s.shape)[s] for f, s in zip(forms, self.free, strict=True))
        levels = p + np.flatnonzero(np.concatenate(list(each)))
        share = information[:p, levels] / information.diagonal()[levels] @ information[levels, :p]
        own = information[:p, :p]
        check_identified(own - share, own.diagonal(), self.names, "the subjects")

    def _checked(self, start: Floats, point: JointFrailtyPoint) -> None:
        self.check(point)

    def derivative(self, point: JointFrailtyPoint) -> Floats:
        return point.information

    def model_cov(self, point: JointFrailtyPoint) -> Floats:
        return invert(point.information)

    def clusters(self) -> pd.Series:
        return pd.Series(self._by_cluster(self.samples.weight), self.samples.deaths.clusters)

    def scores(self, point: JointFrailtyPoint) -> Floats:
        rows = self._at(point).scores(0, self.counts.subjects)
        return self._by_cluster(rows.take(self._place[: len(point.params)], axis=1))

    def meat(self, point: JointFrailtyPoint) -> Floats | None:
        if not self._is_large or self.counts.clusters < self.counts.subjects:
            return None
        place = self._place[: len(point.params)]
        return self._at(point).meat()[np.ix_(place, place)]

    def reweighted(self, copies: Floats) -> Self:
        events, deaths = self.samples.events, self.samples.deaths
        own = copies[deaths.clusters.get_indexer(events.clusters)]
        samples = JointSamples(events.resampled(own), deaths.resampled(copies))
        return replace(self, samples=samples, kept=self.free)

    def without(self, positions: Sequence[int]) -> Self:
        (events, deaths), p = self.designs, len(self.designs[0].names)
        events = events.without([j for j in positions if j < p])
        return replace(self, designs=(events, deaths.without([j - p for j in positions if j >= p])))

    def shed(self) -> None:
        if self._is_large:
            del vars(self)["data"]

    def _at(self, point: JointFrailtyPoint) -> JointLikelihood:
        return JointLikelihood(self.data, self.unpack(point.params))

    def _by_cluster(self, values: Floats) -> Floats:
        cluster, n = self.samples.deaths.grouping
        return group_sums(cluster[self.samples.first], n, values)

    @property
    def _is_large(self) -> bool:
        return self.counts.subjects * self._n_rates > _MANY_SCORES

    @cached_property
    def _n_rates(self) -> int:
        return len(self.names) + int(sum(map(np.sum, self.free)))

    @cached_property
    def _place(self) -> Ints:
        """Each parameter's position in the likelihood's vectors."""
        place = np.arange(self._n_rates + 2) + self.data.width - self._n_rates - 2
        for j, (design, free) in enumerate(zip(self.designs, self.free, strict=True)):
            used = np.append(np.ones(len(design.names), np.bool_), free)
            place[self.positions(j)] = np.arange(self.data.width)[self.data.parts[j]][used]
        return place
