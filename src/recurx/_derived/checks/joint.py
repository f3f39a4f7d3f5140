"""Cumulative residuals of a part of the joint dynamic model.

A point of a process is W, the integral of f dM, whose independent terms are those in `residuals`.
Here f is 0 once an *axis* has passed the point. An axis is a value that stands still in each row,
or an age that runs in it, and need not be the age that the risk sets are made on.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from recurx._core.risk_sets import RiskIndex, Timeline, ratio
from recurx._core.sparse import as_dense
from recurx._core.spell_sums import Differences, Gathered, SpellSums
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size
from recurx._derived.checks.residuals import MAX_GROUPS
from recurx._derived.checks.supremum import ResidualProcess
from recurx._errors import DataError, first_few
from recurx._inference.fitted import FittedModel
from recurx._inference.newton import invert
from recurx._inference.progress import progress_bar
from recurx._models.joint.ages import NAMES
from recurx._models.joint.equation import PartEquation
from recurx._models.joint.processes import WeibullLikelihood
from recurx._rates.partial_likelihood import Rates

AGES = (*NAMES, "since_entry")
_ALL_AGES, _PREDICTOR = "effective age", "linear predictor"
_NO_EVENTS = np.zeros(0, np.int64)
#: The most values of f that are held at once.
_BLOCK_SIZE = 4_000_000

T = TypeVar("T")
Points = Callable[[Floats], Floats]


class _Line(NamedTuple):
    """An age: per row, its value at the stop, and how much of the own age a unit of it takes."""

    stop: Floats
    pace: Floats | float


class _Cut(NamedTuple):
    """Each row up to the time at which an age passes a point."""

    sets: RiskIndex
    risk: Floats
    z: Floats
    whole: Floats
    """1 for the rows that are not cut, which keep their events."""


@dataclass(frozen=True)
class _Intensity:
    """One event type, or the moves of the marker or of health."""

    part: PartEquation
    kind: int
    params: Floats
    rates: Rates
    group: Ints
    influence: Floats

    @property
    def suffix(self) -> str:
        return f"[{self.part.scales.types[self.kind]}]" * (len(self.part.processes) > 1)

    @property
    def nonparametric(self) -> bool:
        return self.part.role == "recurrent" and self.part.scales.form == "nonparametric"

    @cached_property
    def ages(self) -> Timeline:
        """The rows on the scale of the baseline."""
        if self.part.role == "recurrent":
            return self.part.scales.lines[self.kind].timeline()
        rows, ends = self.part.exposure, self.part.exposure.move_rows[self.part.role]
        return Timeline(rows.start, rows.stop, ends, rows.stop[ends])

    def line(self, name: str) -> _Line:
        rows = self.part.exposure
        slope = self.part.scales.lines[self.kind].slope if self.part.role == "recurrent" else None
        ends = {
            "same_type": self.ages.event_spell,
            "any_type": rows.event_row,
            "any_change": np.concatenate([rows.event_row, *rows.move_rows.values()]),
            "since_entry": _NO_EVENTS,
        }
        origin = 0.0 if name == "calendar" else rows.last_of(ends[name])
        return _Line(rows.stop - origin, 1.0 if slope is None else slope)

    def cut(self, line: _Line, point: float) -> _Cut:
        process, ages = self.part.processes[self.kind], self.ages
        sets, risk, z = process.likelihood.sets, self.rates.risk, as_dense(self.rates.z)
        whole = line.stop <= point + self.rounding
        end = np.where(whole, ages.stop, ages.stop - line.pace * (line.stop - point))
        some = whole | (end > ages.start + line.pace * self.rounding)
        if self.nonparametric:
            inside = self.part.scales.grids[self.kind].after(end + line.pace * self.rounding)
            inside = np.where(some, inside.clip(sets.enter, sets.leave), sets.enter)
            leave = np.where(whole, sets.leave, inside)
            sets = RiskIndex(sets.n_cells, sets.enter, leave, _NO_EVENTS, _NO_EVENTS)
            return _Cut(sets, risk, z, whole.astype(float))
        if isinstance(process, WeibullLikelihood):
            power, stop = self.params[process.index[-1]], np.where(some, end, ages.stop)
            exposure, mean, _ = replace(process, ages=ages._replace(stop=stop)).moments(power)
            share, z = ratio(exposure, process.moments(power)[0]), np.c_[z[:, :-1], mean]
        else:
            share = ratio(end - ages.start, ages.stop - ages.start)
        return _Cut(sets, risk * share * some, z, whole.astype(float))

    @cached_property
    def rounding(self) -> float:
        """Ages are differences of times, so equal ones may differ by this."""
        rows = self.part.exposure
        return 1e-13 * float(max(-rows.start.min(), rows.stop.max()))

    def terms(self, f: Floats | None, cut: _Cut | None = None) -> Floats:
        """(groups, columns) for the weights ``f`` by row, or with None for Z - E."""
        process, rates = self.part.processes[self.kind], self.rates
        own, jump, by_tree = process.likelihood, rates.baseline_jump, rates.at_risk.by_tree
        sets, risk, z, whole = cut or (own.sets, rates.risk, as_dense(rates.z), np.ones(len(own.x)))
        mean_z, weights = np.ascontiguousarray(rates.at_risk.values), z if f is None else f
        expected = risk * sets.integrals(jump, by_tree=by_tree)
        sums = sets.sums(risk, weights)
        total = sums.values if f is not None else sums.values - sums.total[:, None] * mean_z
        mean = np.ascontiguousarray(total * ratio(1.0, rates.at_risk.total)[:, None])
        slope = (weights.T * expected) @ z - (total.T * jump) @ mean_z
        terms: list[Gathered | Differences] = [
            Gathered(weights, own.spell_events * whole - expected),
            own.sets.integral_term(mean, jump, rates.risk, by_tree=by_tree),
            own.sets.event_term(mean, own.event_weight),
        ]
        if f is None:
            slope -= (mean_z.T * jump) @ sums.values
            weight = whole[own.sets.event_spell]
            terms += [
                sets.integral_term(mean_z, jump, risk, by_tree=by_tree),
                own.sets.event_term(
                    mean_z, weight if own.event_weight is None else weight * own.event_weight
                ),
            ]
        direct = SpellSums(len(risk), terms).by_group(self.group, len(self.influence))
        return direct - self.influence[:, process.index] @ process.used(slope).T


class PartResiduals:
    """The processes of a fitted part, each read at the ``points`` of its axis."""

    def __init__(self, model: FittedModel, points: Points, progress: bool | None = None) -> None:
        fit = model.trained()
        part: PartEquation = fit.equation
        n_groups = min(len(part.exposure.clusters), MAX_GROUPS)
        group = part.exposure.subject_cluster % n_groups
        scores = part.scores_by(group, n_groups, fit.params)
        group, influence = part.exposure.by_row(group), scores @ invert(fit.derivative).T
        self._model, self._part, self._points = model, part, points
        self._progress = progress
        self._score_size = np.linalg.norm(scores, axis=0)
        self._each = [
            _Intensity(part, kind, fit.params, rates, group, influence)
            for kind, rates in enumerate(part.rates(fit.params))
        ]

    def constancy(self, names: Sequence[str] | None) -> dict[str, ResidualProcess]:
        """Each term's score process over the scale of the baseline, and over calendar time."""
        part = self._part
        asked = self._positions(part.labels if names is None else names)
        chosen = [j for j in asked if part.column[j] >= 0]  # log(age) is the baseline's own
        scales = {"": [_Line(each.ages.stop, 1.0) for each in self._each]}
        if part.role == "recurrent" and set(part.scales.ages) != {"calendar"}:
            scales[" over time"] = [each.line("calendar") for each in self._each]
        found: dict[str, ResidualProcess] = {}
        for suffix, lines in scales.items() if chosen else ():
            pairs = list(zip(self._each, lines, strict=True))
            at = self._points(np.concatenate([x.stop[own.ages.event_spell] for own, x in pairs]))
            shape = len(chosen), len(self._each[0].influence), len(at)
            check_size(prod(shape), "The processes (terms by n_points)")
            sums = np.zeros(shape)
            for own, line in self._counted(pairs):
                process = part.processes[own.kind]
                _, here, slots = np.intersect1d(chosen, process.index, return_indices=True)
                for k, point in enumerate(at if len(here) else ()):
                    every = own.terms(None, own.cut(line, point))
                    sums[here, :, k] += every.T[process.columns[slots]]
            for j, terms in zip(chosen, sums, strict=True):
                found[part.labels[j] + suffix] = ResidualProcess(at, terms, self._score_size[j])
        return found

    def form(self, names: Sequence[str] | None) -> dict[str, ResidualProcess]:
        """The residuals cumulated over terms, counts, the linear predictor and ages."""
        model, counts = self._model, self._counts()
        stem = next(iter(self._part.design.groups))
        if names is None:
            spans, column = self._part.design.spans, self._part.column
            names = [name for j, name in enumerate(model.names) if column[j] in spans["covariates"]]
            names = [stem, *names, *[_PREDICTOR] * (len(model.names) > 1), _ALL_AGES]
        found: dict[str, ResidualProcess] = {}
        for name in self._counted(names):
            if name == stem or name in counts:
                for label in counts if name == stem else [name]:
                    own, kind = counts[label]
                    values = self._part.exposure.earlier_events(kind)
                    found[label] = self._over_values([own], values)
            elif name in model.names or name in model.terms:
                found |= self._over_terms(self._positions([name]))
            elif name == _PREDICTOR:
                for own in self._each:
                    found[name + own.suffix] = self._over_values([own], self._predictor(own))
            elif name == _ALL_AGES or name in AGES:
                for own in self._each:
                    found |= self._over_ages(own, AGES if name == _ALL_AGES else [name])
            else:
                known = dict.fromkeys([stem, _ALL_AGES, *AGES, _PREDICTOR, *model.terms])
                raise DataError(f"{name!r} cannot be checked; choose from {first_few(known, 30)}.")
        return found

    def _counted(self, items: Sequence[T]) -> Iterator[T]:
        with progress_bar(len(items), "residuals", self._progress) as bar:
            for item in items:
                yield item
                bar.update()

    def _positions(self, names: Iterable[str]) -> list[int]:
        model, found = self._model, list[int]()
        for name in names:
            if name not in model.names and name not in model.terms:
                raise DataError(
                    f"{name!r} is not a term of the fit ({first_few(model.names, 20)})."
                )
            found += [model.names.index(name)] if name in model.names else model.terms[name]
        return list(dict.fromkeys(found))

    def _counts(self) -> dict[str, tuple[_Intensity, int]]:
        """Named as their coefficients are, whether or not the model has any."""
        stem, types = next(iter(self._part.design.groups)), self._part.scales.types
        return {
            stem + f"[{label}]" * (len(types) > 1) + own.suffix: (own, kind)
            for own in self._each
            for kind, label in enumerate(types)
        }

    def _predictor(self, own: _Intensity) -> Floats:
        part, process = self._part, self._part.processes[own.kind]
        index = process.index[part.column[process.index] >= 0]
        x = as_dense(process.likelihood.x)[:, part.column[index]]
        return (x + part.centre[index]) @ own.params[index]

    def _over_terms(self, positions: list[int]) -> dict[str, ResidualProcess]:
        part, found = self._part, {}
        for j in positions:
            if part.column[j] < 0:
                raise DataError(f"To check a Weibull baseline, ask for {_ALL_AGES!r}.")
            values = as_dense(part.processes[0].likelihood.x)[:, part.column[j]] + part.centre[j]
            users = [own for own in self._each if j in part.processes[own.kind].index]
            found[part.labels[j]] = self._over_values(users, values)
        return found

    def _over_values(self, users: list[_Intensity], values: Floats) -> ResidualProcess:
        at = self._points(values)
        limits, step = at + 1e-13 * np.abs(at).max(), max(1, _BLOCK_SIZE // len(values))
        sums = np.zeros((len(users[0].influence), len(at)))
        for begin in range(0, len(at), step):
            f = 1.0 * (values[:, None] <= limits[begin : begin + step])
            sums[:, begin : begin + step] = sum(own.terms(f) for own in users)
        return ResidualProcess(at, sums, self._count_size(users))

    def _over_ages(self, own: _Intensity, names: Sequence[str]) -> dict[str, ResidualProcess]:
        """Of several ages, only those that differ from each other and from a free baseline's."""
        seen = [own.ages.stop] if own.nonparametric and len(names) > 1 else []
        found, ones = {}, np.ones((len(own.ages.stop), 1))
        for name in names:
            line = own.line(name)
            if any(np.abs(line.stop - other).max() <= own.rounding for other in seen):
                continue
            seen.append(line.stop)
            at = self._points(line.stop[own.ages.event_spell])
            sums = np.hstack([own.terms(ones, own.cut(line, point)) for point in at])
            found[name + own.suffix] = ResidualProcess(at, sums, self._count_size([own]))
        return found

    def _count_size(self, users: list[_Intensity]) -> float:
        events = [self._part.processes[own.kind].likelihood.spell_events for own in users]
        return float(np.linalg.norm(events))
