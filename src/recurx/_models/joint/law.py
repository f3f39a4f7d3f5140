"""A fit as the simulator reads it, and the states from which its paths start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.dynamics import Law, Paths
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.event_data import EventData
from recurx._data.frames import Table, read_columns
from recurx._data.messages import name_ids, show, tally
from recurx._data.ordering import after
from recurx._data.spells import Column
from recurx._errors import DataError, DataWarning, check_count, check_numbers, check_option, warn
from recurx._models.joint.ages import age_columns, age_line, reset_flags
from recurx._models.joint.histories import read_histories
from recurx._models.joint.part_results import RecurrentResult, TransitionResult
from recurx._models.joint.simulation import Labels
from recurx._models.joint.terms import Terms, count_features

_ROLES = ("marker", "health")
#: A constant tail rests on this share of a type's events, and on at least this many if it has them.
_TAIL_SHARE, _TAIL_EVENTS = 0.1, 10


class Starts(NamedTuple):
    """A path for each subject, and what was left out."""

    ids: pd.Index
    paths: Paths
    dropped: dict[str, int]


def _read_landmark(at: Any) -> float | None:
    if at is not None:
        check_numbers("any", at=at)
    return None if at is None else float(at)


@dataclass(frozen=True)
class FittedLaw:
    """Baselines are taken at the centre of the terms, so covariates far from zero do no harm."""

    recurrent: RecurrentResult
    transitions: dict[str, TransitionResult]
    terms: Terms
    centre: Floats

    @cached_property
    def labels(self) -> Labels:
        spaces = {role: result._space for role, result in self.transitions.items()}
        return Labels(self.recurrent._type_name, pd.Index(self.recurrent._baselines.types), spaces)

    @cached_property
    def coefficients(self) -> Floats:
        """Processes by columns of the terms, with zeros where a process has no such term."""
        n_types = len(self.labels.types)
        matrix = np.zeros((n_types + 2, len(self.centre) + 1))  # the last takes any log(age)
        results = [(0, self.recurrent)] + [
            (n_types + _ROLES.index(role), result) for role, result in self.transitions.items()
        ]
        for first, result in results:
            for process, block in enumerate(result._part.blocks, first):
                matrix[process, result._part.column[block.index]] = result._params[block.index]
        return matrix[:, :-1]

    def arrays(self, tail: str, largest_count: int, max_events: int) -> Law:
        check_option("tail", tail, ("constant", "zero"))
        check_count("max_events", max_events, 1)
        terms, n_types = self.terms, len(self.labels.types)
        baselines = [self._baseline(kind, tail) for kind in range(n_types)]
        shape, rate, youngest, oldest, knots, hazards = zip(*baselines, strict=True)
        features = count_features(terms.count_effect, largest_count + max_events)
        on_counts = self.coefficients.take(np.array(terms.spans["counts"], np.int64), axis=1)
        effects, generators = zip(*map(self._states, _ROLES), strict=True)
        health = self.labels.spaces.get("health")
        return Law(
            np.array(shape),
            np.array(rate),
            np.cumsum([0, *map(len, knots)], dtype=np.int64),
            np.concatenate(knots),
            np.concatenate(hazards),
            np.array(youngest),
            np.array(oldest),
            reset_flags(self.recurrent._baselines.ages),
            features,
            on_counts.reshape(n_types + 2, n_types, features.shape[1]),
            effects[0],
            effects[1],
            generators[0],
            generators[1],
            np.zeros(1, np.uint8) if health is None else health.absorbs.astype(np.uint8),
        )

    def _baseline(self, kind: int, tail: str) -> tuple[float, float, float, float, Floats, Floats]:
        """One type's shape, rate, range of known ages, knots and cumulative hazards."""
        result = self.recurrent
        ages, rates = result._baselines.timelines[kind], result._fitted[kind]
        block, youngest = result._part.blocks[kind], float(ages.start.min())
        if result._baselines.form != "nonparametric":
            shape = result._shape(kind)
            level = rates.baseline_jump[0] / shape
            if result._baselines.form == "weibull":
                level *= np.exp((1 - shape) * result._part.centre[block.index[-1]])
            return shape, level ** (1 / shape), youngest, ages.stop.max(), np.empty(0), np.empty(0)
        events = block.equation.cell_events
        knots = np.append(youngest, result._baselines.grids[kind].times[events > 0])
        hazards = np.append(0.0, np.cumsum(rates.baseline_jump[events > 0]))
        rate = 0.0
        if tail == "constant":
            events = events[events > 0]
            first = max(len(events) - max(int(_TAIL_SHARE * len(events)), _TAIL_EVENTS), 0)
            older = np.maximum(ages.stop - np.maximum(ages.start, knots[first]), 0.0)
            rate = events[first:].sum() / (rates.risk @ older)
        return 1.0, rate, youngest, knots[-1], knots, hazards

    def _states(self, role: str) -> tuple[Floats, Floats]:
        """Each state's effect on each process, and the rates between the states."""
        if role not in self.transitions:
            return np.zeros((len(self.coefficients), 1)), np.zeros((1, 1))
        space, rates = self.labels.spaces[role], self.transitions[role]._matrix()
        effect = np.zeros((len(self.coefficients), len(space)))
        if role in self.terms.indicated:
            effect[:, self.terms.indicated[role]] = self.coefficients[:, self.terms.spans[role]]
        unknown, rates = np.isnan(rates.diagonal()), np.nan_to_num(rates)
        if (reached := unknown & rates.any(axis=0)).any():
            warn(
                f"Nobody was followed in state {show(space.labels[reached])} of {space.column!r}. "
                "Paths that reach it stay there, with the effects of the reference state.",
                DataWarning,
            )
        return effect, rates

    def _paths(
        self,
        time: Floats,
        columns: Mapping[str, Column],
        ids_of: Callable[[Array], Any],
    ) -> Paths:
        """Paths without a past, from their covariates and states."""
        x, _ = self.terms.encoder.encode(columns, len(time))
        span, centre = self.terms.spans["covariates"], self.centre.copy()
        x, centre[span] = x - centre[span], 0.0
        offset = x @ self.coefficients[:, span].T - self.coefficients @ centre
        states = dict.fromkeys(_ROLES, np.zeros(len(time), np.int64))
        for role, space in self.labels.spaces.items():
            states[role] = space.settled(columns[space.column], ids_of)[1]
            unknown = np.isnan(self.transitions[role]._matrix().diagonal())
            if (bad := unknown[states[role]]).any():
                raise DataError(
                    f"The fit followed nobody in state {show(space.labels[unknown])} of "
                    f"{space.column!r}, so it has no future for {name_ids(ids_of(bad))}."
                )
        paths = Paths.fresh(time, states["marker"], states["health"], np.ascontiguousarray(offset))
        paths.age[:, [age == "calendar" for age in self.recurrent._baselines.ages]] = time[:, None]
        return paths

    @property
    def _variables(self) -> list[str]:
        return [*self.terms.encoder.variables, *(s.column for s in self.labels.spaces.values())]

    def from_frame(self, frame: Any, at: Any) -> Starts:
        """A path for each row of covariates and states, numbered from 0."""
        columns, n = read_columns(frame, self._variables)
        ids = pd.RangeIndex(n, name="row")
        if not n:
            raise DataError("The history has no rows.")
        time = np.full(n, _read_landmark(at) or 0.0)
        return Starts(ids, self._paths(time, columns, ids.__getitem__), {})

    def newcomers(
        self, subjects: Any, id: str, entry: str | None, exit: str
    ) -> tuple[dict[str, Any], Paths, Floats]:
        """A table's columns, a path for each of its rows, and their exits."""
        times = [exit] if entry is None else [entry, exit]
        columns, n = read_columns(subjects, [id, *times, *self._variables])
        ids = pd.Index(np.asarray(columns[id]))
        start = np.zeros(n) if entry is None else as_numbers(columns[entry], entry)
        until = as_numbers(columns[exit], exit)
        if (bad := ~after(until, start) | ids.duplicated()).any():
            raise DataError(
                f"Each subject needs one row, with an {exit!r} after entry: {name_ids(ids[bad])}."
            )
        paths = self._paths(start, columns, ids.__getitem__)
        health = self.labels.spaces.get("health")
        if health is not None and (bad := health.absorbs[paths.health]).any():
            raise DataError(f"Some subjects start in an absorbing state: {name_ids(ids[bad])}.")
        table = Table(subjects, "the subjects table", snapshot=False)
        every = {name: pd.Series(table.raw(name)).array for name in table.names}
        return every, paths, until

    def continuing(self, data: EventData, at: Any, missing: str, after_absorption: str) -> Starts:
        """A path for each subject followed at ``at``, or else from its exit."""
        ages, types, at = self.recurrent._baselines.ages, self.labels.types, _read_landmark(at)
        names = [*self._variables, *age_columns(ages)]
        histories = read_histories(
            data, names, self.labels.spaces, missing=missing, after_absorption=after_absorption
        )
        kinds = self._kinds(data)[histories.event_type]
        histories, segments = replace(histories, event_type=kinds), histories.last
        dropped = dict(histories.dropped)
        if at is not None:
            now = np.full(len(histories.start), at)
            covers = ~after(histories.start, now) & ~after(now, histories.stop)
            segments = np.flatnonzero(covers)
            segments = segments[np.diff(histories.subject[segments], append=-1) != 0]
            tally(dropped, f"subjects not followed at {at:g}", len(histories.last) - len(segments))
            if not len(segments):
                raise DataError(f"No subject is followed at time {at:g}.")
        time = histories.stop[segments] if at is None else np.full(len(segments), at)
        dead = data._study.dies_at(data.ids.get_indexer(histories.ids_of(segments)), time)
        if dead is not None:
            tally(dropped, "subjects who have died", dead.sum())
            segments, time = segments[~dead], time[~dead]
            if not len(segments):
                raise DataError("Every subject has died, so there is nothing to forecast.")
        ids = histories.ids_of(segments)
        columns = {name: histories.column(name, segments) for name in self._variables}
        paths = self._paths(time, columns, ids.__getitem__)
        for kind in range(len(types)):
            origin, slope = age_line(histories, ages[kind], kind, segments)
            paths.counts[:, kind] = histories.counts(kind, segments)
            paths.speed[:, kind] = 1.0 if slope is None else slope
            if ages[kind] != "calendar":
                paths.age[:, kind] = np.maximum(time - origin, 0.0) * paths.speed[:, kind]
        return Starts(ids.rename(data._study.id_name), paths, dropped)

    def _kinds(self, data: EventData) -> Ints:
        """Per event type of a history, its position among those of the fit."""
        types = self.labels.types.astype(object)
        if data._study.selected and len(types) > 1:
            raise DataError("A history needs the events of every type; pass it without select.")
        if not data.event_types:
            if data.n_events and len(types) > 1:
                raise DataError("The history's events have no types; build it with event_type=.")
            return np.zeros(1, np.int64)
        given = pd.Index(data.event_types, dtype=object)
        kinds = types.get_indexer(given).astype(np.int64)
        if (kinds < 0).any():
            raise DataError(
                f"The history has the unknown event type {show(given[kinds < 0])}; "
                f"the fit has {show(types)}."
            )
        return kinds
