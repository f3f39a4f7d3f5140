"""The joint frailty's score, in the parameters that users see.

Those are both parts' terms, both baselines' free coefficients, the variance and the power. A fit
whose variance is 0 ends before the variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.parts import Whole
from recurx._inference.newton import Solution, solve
from recurx._models.joint_frailty.likelihood import JointLikelihood, Unpacked
from recurx._models.joint_frailty.parts import PARTS, EventsAndDeath, part_positions
from recurx._models.joint_frailty.processes import GridProcess, JointForm, joint_processes
from recurx._rates.parametric_fit import FreeBaseline, ParametricPoint, solve_without_frailty

#: Beyond these the variance is as good as 0, and the power as infinite.
_LEAST_VARIANCE, _MOST_POWER = 1e-5, 30.0
_MANY_SCORES = 2**20
_NOT_IDENTIFIED = (
    "the frailty variance is too near 0 for the power to be identified. Fix that with power=1, or "
    "fit the events and death apart."
)
_RUNS_AWAY = (
    "the power is heading for infinity, as when deaths are too few for the baselines. Fix it, as "
    "with power=1, or choose a simpler baseline."
)


@dataclass(frozen=True)
class JointFrailtyEquation(EventsAndDeath[ParametricPoint]):
    form: JointForm
    power: float | None
    kept: list[FreeBaseline] | None = None
    """`baselines`, as the whole sample has them."""

    @cached_property
    def processes(self) -> list[GridProcess]:
        return joint_processes(self.samples, self.designs, self.form)

    @cached_property
    def baselines(self) -> list[FreeBaseline]:
        return self.kept or [FreeBaseline.of(own.form, Whole(own)) for own in self.processes[:2]]

    @cached_property
    def ancillary(self) -> Mapping[str, bool]:  # type: ignore[override]
        each = zip(PARTS, self.baselines, strict=True)
        found = {f"baseline_{j}[{part}]": False for part, b in each for j in range(b.free.sum())}
        return found | {"frailty_variance": True} | ({"power": False} if self.power is None else {})

    @cached_property
    def positions(self) -> list[list[Ints]]:
        """For each part, those of its terms and those of its baseline."""
        own = (part_positions([*self.names, *self.ancillary], j) for j in (0, 1))
        return [np.split(at, [len(d.names)]) for at, d in zip(own, self.designs, strict=True)]

    def unpack(self, params: Floats) -> Unpacked:
        beta = [params[terms] for terms, _ in self.positions]
        coef = [self.baselines[j].filled(params[self.positions[j][1]]) for j in (0, 1)]
        rest = params[self._n_rates :].tolist() or [0.0]
        return Unpacked(beta, coef, rest[0], rest[1] if len(rest) > 1 else self.power or 0.0)

    def __call__(self, params: Floats) -> ParametricPoint | None:
        if (found := self._likelihood(params)) is None:
            return None
        place = self._place[: len(params)]
        information = found.information()[np.ix_(place, place)]
        if not np.isfinite(information).all():
            return None
        kept = None if self._is_large else found
        return ParametricPoint(found.value, found.score[place], information, params, kept)

    def gradient(self, params: Floats) -> tuple[float, Floats] | None:
        found = self._likelihood(params)
        return None if found is None else (found.value, found.score[self._place[: len(params)]])

    def start(self, init: Any) -> Floats:
        """The terms' starting values, with flat baselines that fit the events."""
        start = super().start(init)
        for process, own, (terms, _) in zip(
            self.processes, self.baselines, self.positions, strict=False
        ):
            start = np.append(start, own.start(Whole(process), start[terms])[own.free])
        return start

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[ParametricPoint]:
        more: Any = {"scale": self.counts.event_weight, "max_iter": max_iter, "tol": tol}
        more["gradient"] = self.gradient if self._is_large else None
        found, theta, se = solve_without_frailty(
            self,
            start[: self._n_rates],
            lambda _, point: self.check(point),
            lambda point: self._at(point).dispersion(self.power or 0.0),
            **more,
        )
        if found.diverging:
            return found
        if theta < 10 * _LEAST_VARIANCE:
            # A replicate without a variance has no power to set beside the others'.
            return replace(found, converged=found.converged and len(start) < self._n_rates + 2)
        if len(start) == self._n_rates:
            start = np.append(found.params, [min(theta, 2.0), 1.0][: 1 + (self.power is None)])
        joint = solve(self, start, **more)
        if joint.converged or self.power is not None or joint.n_iter == max_iter < 20:
            return joint
        if joint.params[-2] > theta / 2 and abs(joint.params[-1]) > _MOST_POWER / 2:
            return replace(joint, reason=_RUNS_AWAY)
        return joint if theta > 3 * se else replace(joint, reason=_NOT_IDENTIFIED)

    def check(self, point: ParametricPoint) -> None:
        for baseline, (terms, own) in zip(self.baselines, self.positions, strict=True):
            baseline.check(point.information, terms, own, self.names)

    def derivative(self, point: ParametricPoint) -> Floats:
        return point.information

    def scores(self, point: ParametricPoint) -> Floats:
        rows = self._at(point).scores().by_group(*self.samples.grouping)
        return rows.take(self._place[: len(point.params)], axis=1)

    def meat(self, point: ParametricPoint) -> Floats:
        place = self._place[: len(point.params)]
        return self._at(point).scores().squares(*self.samples.grouping)[np.ix_(place, place)]

    def reweighted(self, copies: Floats) -> Self:
        return replace(super().reweighted(copies), kept=self.baselines)

    def shed(self) -> None:
        if self._is_large:
            del vars(self)["processes"]

    def _likelihood(self, params: Floats) -> JointLikelihood | None:
        at = self.unpack(params)
        if len(params) > self._n_rates and not at.theta > _LEAST_VARIANCE:
            return None
        if abs(at.power) > _MOST_POWER:
            return None
        found = JointLikelihood(self.processes, self.samples.weight, at)
        return found if np.isfinite(found.value) else None

    def _at(self, point: ParametricPoint) -> Any:
        return point.expected or self._likelihood(point.params)

    @property
    def _is_large(self) -> bool:
        return self.counts.subjects * self._n_rates > _MANY_SCORES

    @cached_property
    def _n_rates(self) -> int:
        return len(self.names) + sum(int(own.free.sum()) for own in self.baselines)

    @cached_property
    def _place(self) -> Ints:
        """Each parameter's position in the likelihood's vectors."""
        (events, deaths), every = self.processes[:2], np.arange(self.processes[0].width)
        free = (every[self.processes[j].baseline][self.baselines[j].free.ravel()] for j in (0, 1))
        return np.concatenate([every[events.terms], every[deaths.terms], *free, every[-2:]])
