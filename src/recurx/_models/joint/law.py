"""A fit as the simulator reads it, and the states from which its paths start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.dynamics import Law, Paths
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.encoders import Encoding
from recurx._data.event_data import EventData, study_of
from recurx._data.frames import Table, read_columns
from recurx._data.messages import name_ids, show, tally
from recurx._data.ordering import after
from recurx._data.spells import Column
from recurx._errors import DataError, DataWarning, check_count, check_numbers, check_option, warn
from recurx._models.joint.ages import Age, age_columns, age_line, read_ages, reset_flags
from recurx._models.joint.histories import read_histories
from recurx._models.joint.simulation import Labels
from recurx._models.joint.terms import CountEffect, count_features
from recurx._storage.values import stored

ROLES = ("marker", "health")


@stored("joint_hazard")
class BaselineHazard(NamedTuple):
    """One event type's entries in a `Law`."""

    shape: float
    rate: float
    youngest: float
    oldest: float
    knots: Floats
    cumulative: Floats


class Starts(NamedTuple):
    """A path for each subject, and what was left out."""

    ids: pd.Index
    paths: Paths
    dropped: dict[str, int]


def _read_landmark(at: Any) -> float | None:
    if at is not None:
        check_numbers("any", at=at)
    return None if at is None else float(at)


@stored("joint_law")
@dataclass(frozen=True)
class FittedLaw:
    """Baselines are taken at the centre of the terms, so covariates far from zero do no harm.

    Each array of effects has a row for each event type, one for the marker and one for health.
    """

    labels: Labels
    ages: list[Age]
    form: str
    hazards: list[BaselineHazard]
    generators: dict[str, Floats]
    """By role. The diagonal is zero, and a state in which nobody was followed has a row of NaN."""
    count_effect: CountEffect
    encoder: Encoding
    centre: Floats
    """Of the covariates."""
    intercept: Floats
    """Each linear predictor at that centre, where the other terms are zero."""
    on_covariates: Floats
    on_counts: Floats
    on_states: dict[str, Floats]

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "FittedLaw":
        """The simulator indexes these arrays without checks, so their shapes must be right."""
        law = cls(**state)
        n_types, p = len(law.labels.types), len(law.centre)
        rows, spaces = n_types + 2, law.labels.spaces
        arrays = [(law.centre, (p,)), (law.intercept, (rows,)), (law.on_covariates, (rows, p))]
        arrays.append((law.on_counts, (rows, n_types, law.on_counts.shape[-1])))
        sound = len(read_ages(dict(enumerate(law.ages)), range(n_types))) == len(law.hazards) > 0
        sound &= spaces.keys() == law.generators.keys() == law.on_states.keys() <= set(ROLES)
        for role, space in spaces.items():
            n = len(space)
            arrays += [(law.generators[role], (n, n)), (law.on_states[role], (rows, n))]
            sound &= n > 0 and space.labels.is_unique and not (law.generators[role] < 0).any()
        for *numbers, knots, cumulative in law.hazards:
            sound &= all(isinstance(each, float) for each in numbers) and len(knots) != 1
            for each in (knots, cumulative):
                arrays.append((each, (len(knots),)))
                sound &= bool(np.isfinite(each).all() and (np.diff(each) >= 0).all())
        if not (sound and all(a.dtype == np.float64 and a.shape == shape for a, shape in arrays)):
            raise ValueError("the arrays of a joint model do not fit together")
        return law

    def arrays(self, tail: str, largest_count: int, max_events: int) -> Law:
        check_option("tail", tail, ("constant", "zero"))
        check_count("max_events", max_events, 1)
        shape, rate, youngest, oldest, knots, hazards = zip(*self.hazards, strict=True)
        features = count_features(self.count_effect, largest_count + max_events)
        if features.shape[1] != self.on_counts.shape[2]:
            raise DataError(
                f"count_effect gives {features.shape[1]} values for each count, but gave "
                f"{self.on_counts.shape[2]} in the fit. Pass the same function to load."
            )
        effects, generators = zip(*map(self._states, ROLES), strict=True)
        health = self.labels.spaces.get("health")
        return Law(
            np.array(shape),
            np.where(tail == "zero" and self.form == "nonparametric", 0.0, rate),
            np.cumsum([0, *map(len, knots)], dtype=np.int64),
            np.concatenate(knots),
            np.concatenate(hazards),
            np.array(youngest),
            np.array(oldest),
            reset_flags(self.ages),
            features,
            self.on_counts,
            effects[0],
            effects[1],
            generators[0],
            generators[1],
            np.zeros(1, np.uint8) if health is None else health.absorbs.astype(np.uint8),
        )

    def _states(self, role: str) -> tuple[Floats, Floats]:
        """Each state's effect on each process, and the rates between the states."""
        if role not in self.generators:
            return np.zeros((len(self.intercept), 1)), np.zeros((1, 1))
        space, rates = self.labels.spaces[role], self.generators[role]
        unknown, rates = np.isnan(rates.diagonal()), np.nan_to_num(rates)
        if (reached := unknown & rates.any(axis=0)).any():
            warn(
                f"Nobody was followed in state {show(space.labels[reached])} of {space.column!r}. "
                "Paths that reach it stay there, with the effects of the reference state.",
                DataWarning,
            )
        return self.on_states[role], rates

    def _paths(
        self,
        time: Floats,
        columns: Mapping[str, Column],
        ids_of: Callable[[Array], Any],
    ) -> Paths:
        """Paths without a past, from their covariates and states."""
        x, _ = self.encoder.encode(columns, len(time))
        offset = (x - self.centre) @ self.on_covariates.T + self.intercept
        states = dict.fromkeys(ROLES, np.zeros(len(time), np.int64))
        for role, space in self.labels.spaces.items():
            states[role] = space.settled(columns[space.column], ids_of)[1]
            unknown = np.isnan(self.generators[role].diagonal())
            if (bad := unknown[states[role]]).any():
                raise DataError(
                    f"The fit followed nobody in state {show(space.labels[unknown])} of "
                    f"{space.column!r}, so it has no future for {name_ids(ids_of(bad))}."
                )
        paths = Paths.fresh(time, states["marker"], states["health"], np.ascontiguousarray(offset))
        paths.age[:, [age == "calendar" for age in self.ages]] = time[:, None]
        return paths

    @property
    def _variables(self) -> list[str]:
        return [*self.encoder.variables, *(s.column for s in self.labels.spaces.values())]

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
        ages, types, at = self.ages, self.labels.types, _read_landmark(at)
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
        dead = study_of(data).dies_at(data.ids.get_indexer(histories.ids_of(segments)), time)
        if dead is not None:
            tally(dropped, "subjects who have died", dead.sum())
            segments, time = segments[~dead], time[~dead]
            if not len(segments):
                raise DataError("Every subject has died, so there is nothing to forecast.")
        ids = histories.ids_of(segments)
        columns = {name: histories.column(name, segments) for name in self._variables}
        paths = self._paths(time, columns, ids.__getitem__)
        for kind, counts in enumerate(histories.counts(len(types), segments)):
            origin, slope = age_line(histories, ages[kind], kind, segments)
            paths.counts[:, kind] = counts
            paths.speed[:, kind] = 1.0 if slope is None else slope
            if ages[kind] != "calendar":
                paths.age[:, kind] = np.maximum(time - origin, 0.0) * paths.speed[:, kind]
        return Starts(ids.rename(study_of(data).id_name), paths, dropped)

    def _kinds(self, data: EventData) -> Ints:
        """Per event type of a history, its position among those of the fit."""
        types = self.labels.types.astype(object)
        if study_of(data).selected and len(types) > 1:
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
