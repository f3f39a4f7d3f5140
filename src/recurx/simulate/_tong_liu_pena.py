"""The joint dynamic model from given parameters: Tong, Liu and Peña (2024), section 7.1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.dynamics import Law, Paths
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size
from recurx._errors import check_count
from recurx._inference.resampling import Seed
from recurx._models.joint.ages import read_ages, reset_flags
from recurx._models.joint.simulation import MAX_EVENTS, Labels, simulate_tables
from recurx._models.joint.states import Space
from recurx._models.joint.terms import CountEffect, count_features


@dataclass(frozen=True, kw_only=True)
class JointParameters:
    """The parameters of a joint dynamic model; by default, those of the paper's study.

    Event types and states are numbered from 1. A name such as ``events_on_marker`` reads "the
    regression of the events on the marker". Any effect may be 0 for none, whatever its shape.

    Attributes:
        shape: Per event type. Its cumulative baseline is ``(rate * age) ** shape``.
        rate: Per event type.
        effective_age: As in `joint_dynamic`, by name.
        count_effect: As in `joint_dynamic`, with one value for each count.
        marker_generator: None for no marker.
        health_generator: None for no health. A state with a row of zeros is absorbing.
        events_on_counts: A row for each type of event, and a column for each type's count.
        events_on_marker: For each state but the first. So is ``health_on_marker``.
        events_on_health: For each state that is not absorbing, but the first. So is
            ``marker_on_health``.
        events_on_covariates: For each covariate, as for the marker and health.
        marker_on_counts: For each type's count. So is ``health_on_counts``.

    Examples:
        >>> truth = rx.simulate.JointParameters(events_on_counts=0)
        >>> list(rx.simulate.joint_cohort(20, parameters=truth, seed=0))
        ['subjects', 'events', 'changes']
    """

    shape: Any = (2.0, 1.5, 1.0, 0.5)
    rate: Any = (0.11, 0.20, 0.05, 0.15)
    effective_age: Any = "same_type"
    count_effect: CountEffect = np.log1p
    marker_generator: Any = (
        (-0.80, 0.50, 0.25, 0.05),
        (0.25, -0.60, 0.25, 0.10),
        (0.40, 0.10, -1.00, 0.50),
        (0.20, 0.10, 0.60, -0.90),
    )
    health_generator: Any = (
        (-1.0, 0.5, 0.46, 0.04),
        (0.6, -0.9, 0.25, 0.05),
        (0.5, 0.4, -1.00, 0.10),
        (0.0, 0.0, 0.00, 0.00),
    )
    events_on_counts: Any = (
        (0.10, 0.2, 0.05, 0.00),
        (-0.05, 0.3, 0.00, 0.05),
        (0.00, 0.2, -0.10, 0.06),
        (0.00, 0.2, -0.10, -0.04),
    )
    events_on_marker: Any = (-1.0, 0.0, 1.0)
    events_on_health: Any = (1.0, 0.5)
    events_on_covariates: Any = (0.5, -0.3, -0.1)
    marker_on_counts: Any = (-0.5, -0.4, 0.7, 0.3)
    marker_on_health: Any = (1.0, -1.0)
    marker_on_covariates: Any = (0.2, -0.4, 0.1)
    health_on_counts: Any = (-0.2, 0.5, -0.3, 1.0)
    health_on_marker: Any = (0.5, 0.2, -1.0)
    health_on_covariates: Any = (-0.5, 0.4, -0.1)

    def _array(self, name: str, *shape: int) -> Floats:
        values = np.array(getattr(self, name), dtype=np.float64)
        if values.shape not in (shape, ()) or not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, of shape {shape}; got shape {values.shape}.")
        return np.broadcast_to(values, shape).copy()

    def _rates(self, name: str) -> Floats:
        """A generator with zeros on its diagonal; one state where the part is left out."""
        if (given := getattr(self, name)) is None:
            return np.zeros((1, 1))
        rates = self._array(name, len(given), len(given))
        balanced = np.abs(rates.sum(axis=1)) <= 1e-9 * np.abs(rates).sum(axis=1)
        np.fill_diagonal(rates, 0.0)
        if (rates < 0).any() or not balanced.all() or not rates.any():
            raise ValueError(
                f"{name} needs rates that are not negative nor all zero, in rows that sum to zero."
            )
        return rates

    def _effects(self, source: str, n_types: int, size: int) -> Floats:
        """Processes by the ``size`` terms of a source. A part that is left out has no effects."""
        effects = np.zeros((n_types + 2, size))
        if not size:
            return effects
        shape = (n_types, size) if source == "counts" else (size,)
        effects[:n_types] = self._array(f"events_on_{source}", *shape)
        for row, part in enumerate(("marker", "health"), n_types):
            if part != source and getattr(self, f"{part}_generator") is not None:
                effects[row] = self._array(f"{part}_on_{source}", size)
        return effects

    def _law(self, max_events: int) -> Law:
        n_types = np.size(self.shape)
        shape, rate = self._array("shape", n_types), self._array("rate", n_types)
        if not (n_types and (shape > 0).all() and (rate > 0).all()):
            raise ValueError("shape and rate must be positive, for at least one event type.")
        features = count_features(self.count_effect, max_events)
        if features.shape[1] > 1:
            raise ValueError("count_effect must give one value for each count.")
        marker, health = self._rates("marker_generator"), self._rates("health_generator")
        absorbing = ~health.any(axis=1) & (self.health_generator is not None)
        on_marker, on_health = (np.zeros((n_types + 2, len(each))) for each in (marker, health))
        on_marker[:, 1:] = self._effects("marker", n_types, len(marker) - 1)
        indicated = np.flatnonzero(~absorbing)[1:]
        on_health[:, indicated] = self._effects("health", n_types, len(indicated))
        on_counts = self._effects("counts", n_types, n_types * features.shape[1])
        return Law(
            shape,
            rate,
            np.zeros(n_types + 1, np.int64),
            np.empty(0),
            np.empty(0),
            np.zeros(n_types),
            np.full(n_types, np.inf),
            reset_flags(read_ages(self.effective_age, range(1, n_types + 1))),
            features,
            on_counts.reshape(n_types + 2, n_types, features.shape[1]),
            on_marker,
            on_health,
            marker,
            health,
            np.array(absorbing, np.uint8),
        )


def joint_cohort(
    n: int,
    *,
    parameters: JointParameters | None = None,
    covariates: Any = None,
    follow_up: Any = None,
    marker_start: Any = None,
    health_start: Any = None,
    max_events: int = MAX_EVENTS,
    seed: Seed = None,
    n_threads: int | None = None,
) -> dict[str, pd.DataFrame]:
    """Competing recurrent events, a marker ``w`` and health ``v``, drawn exactly, event by event.

    Args:
        n: The number of subjects.
        parameters: By default the paper's.
        covariates: An array of n rows, whose columns become ``x1``, ``x2``, ... By default one
            Bernoulli(0.5) and two standard normals.
        follow_up: The end of monitoring, for all or for each; by default uniform on 5 to 15.
        marker_start: The starting state, for all or for each; by default uniform on the states.
        health_start: The same, by default on the states that are not absorbing.
        max_events: The most events and changes of one subject, past which it is an error.
        seed: The draws depend on it alone.
        n_threads: By default every available core.

    Returns:
        The tables ``subjects``, ``events`` and ``changes``, for
        ``EventData.from_events(**tables, event_type="type")``. A subject's ``exit`` is its
        ``follow_up``, or its absorption if that came first.

    Examples:
        >>> list(rx.simulate.joint_cohort(20, seed=0))
        ['subjects', 'events', 'changes']
    """
    check_count("n", n, 1)
    check_count("max_events", max_events, 1)
    check_size(32 * n, "The cohort")
    parameters = JointParameters() if parameters is None else parameters
    if not isinstance(parameters, JointParameters):
        raise TypeError(f"parameters must be a JointParameters; got {type(parameters).__name__}.")
    law, rng = parameters._law(max_events), np.random.default_rng(seed)
    if covariates is None:
        covariates = np.column_stack([rng.random(n) < 0.5, rng.standard_normal((n, 2))])
    x = np.array(covariates, dtype=np.float64)
    if x.ndim != 2 or len(x) != n or not np.isfinite(x).all():
        raise ValueError(f"covariates must be a finite array of {n} rows; got shape {x.shape}.")
    until = rng.uniform(5, 15, n) if follow_up is None else _for_each(follow_up, n, "follow_up")
    if not ((until > 0) & (until < np.inf)).all():
        raise ValueError("follow_up must be positive and finite.")
    marker = _start(marker_start, np.arange(len(law.marker_rates)), n, rng, "marker_start")
    health = _start(health_start, np.flatnonzero(law.absorbing == 0), n, rng, "health_start")

    subjects = {"id": np.arange(1, n + 1), **{f"x{j}": each for j, each in enumerate(x.T, 1)}}
    spaces = {}
    for role, column, state in (("marker", "w", marker), ("health", "v", health)):
        if (generator := getattr(parameters, f"{role}_generator")) is not None:
            spaces[role] = Space.declare(role, column, range(1, len(generator) + 1))
            subjects[column] = state + 1
    subjects["follow_up"] = until
    n_types = len(law.shape)
    offset = x @ parameters._effects("covariates", n_types, x.shape[1]).T
    paths = Paths.fresh(np.zeros(n), marker, health, np.ascontiguousarray(offset))
    labels = Labels("type", pd.Index(np.arange(1, n_types + 1)), spaces)
    with parallel(n_threads):
        return simulate_tables(law, labels, subjects, paths, until, "id", "exit", max_events, rng)


def _for_each(values: Any, n: int, name: str) -> Floats:
    if np.shape(values) not in ((), (n,)):
        raise ValueError(f"{name} must be one value, or one for each of {n} subjects.")
    return np.full(n, values, dtype=np.float64)


def _start(given: Any, allowed: Ints, n: int, rng: np.random.Generator, name: str) -> Ints:
    if given is None:
        return rng.choice(allowed, n).astype(np.int64)
    states = _for_each(given, n, name) - 1
    if not np.isin(states, allowed).all():
        raise ValueError(f"{name} must be among the states {(allowed + 1).tolist()}.")
    return states.astype(np.int64)
