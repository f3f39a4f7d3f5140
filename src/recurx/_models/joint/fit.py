"""`joint_dynamic`: from the options to a result."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.sample import Names, as_names
from recurx._data.design import columns_by_type
from recurx._data.event_data import check_data
from recurx._errors import DataError, check_option, first_few
from recurx._inference.newton import MAX_ITER, TOLERANCE, Solution, starting_values
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.fitted import Report
from recurx._inference.variance import Variance
from recurx._models.joint.ages import Age, age_columns, read_ages
from recurx._models.joint.equation import Part, Point
from recurx._models.joint.histories import read_histories
from recurx._models.joint.part_results import Fit, RecurrentResult, TransitionResult
from recurx._models.joint.parts import Exposure, recurrent_part, transition_part
from recurx._models.joint.result import JointResult
from recurx._models.joint.states import Space
from recurx._models.joint.terms import CountEffect, build_terms

#: A cohort of this many subjects starts from a fit to one in so many of them.
_PILOT_FROM, _PILOT_STEP = 2000, 13


def joint_dynamic(
    data: EventData,
    formula: str = "1",
    *,
    marker: str | None = None,
    health: str | None = None,
    absorbing: Any = None,
    effective_age: Age | Mapping[Any, Age] = "same_type",
    count_effect: CountEffect = np.log1p,
    state_effects: bool = True,
    baseline: str = "nonparametric",
    by_type: Names | bool = None,
    marker_states: Any = None,
    health_states: Any = None,
    cluster: str | None = None,
    weights: str | None = None,
    variance: str | None = "robust",
    missing: str = "raise",
    after_absorption: str = "raise",
    init: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    n_boot: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> JointResult:
    """Fit competing recurrent events, a marker and health status (Tong, Liu and Peña 2024).

    Args:
        data: The events, with the states as step covariates.
        formula: The covariates, which act on all three parts.
        marker: The column of the marker's states, if there is a marker.
        health: The column of health states, if there are any.
        absorbing: The health states that end follow-up.
        effective_age: What sets a type's age back to zero: an event of the ``"same_type"``, of
            ``"any_type"``, or ``"any_change"`` of a count or a state. Or ``"calendar"`` time, an
            `EffectiveAge`, or a dict of these by event type.
        count_effect: g, applied to the number of earlier events of each type; None for no effect.
            It maps an array of counts to a value, or a row of values, for each.
        state_effects: Whether the marker and health act on the events and on each other.
        baseline: The events' baseline hazards: ``"nonparametric"``, ``"constant"``, ``"weibull"``.
        by_type: Terms that get a coefficient per event type, as the counts do; True for all.
        marker_states: The marker's states, the reference first. By default those seen, sorted.
        health_states: The same for health.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        variance: ``"robust"``, ``"model"`` (the paper's), ``"bootstrap"`` (of clusters) or None.
        missing: ``"drop"`` ends a subject's follow-up at its first missing value.
        after_absorption: ``"drop"`` leaves out events and changes recorded after absorption.
        init: Starting values, in order or by name. ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps in each part.
        tol: The size of a step in the linear predictor that counts as converged.
        n_boot: The number of bootstrap replicates.
        seed: For the bootstrap.
        executor: Runs the bootstrap's replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """
    check_data(data)
    check_option("baseline", baseline, ("nonparametric", "constant", "weibull"))
    check_option("variance", variance, ("robust", "model", "bootstrap", None))
    covariates, types = Formula(formula, data.columns), data.event_types or ("event",)
    spaces = _spaces(marker, marker_states, health, health_states, absorbing)
    ages = read_ages(effective_age, types)
    modelled = [data._study.type_name, marker, health]
    if clash := [name for name in covariates.variables if name in modelled]:
        raise DataError(
            f"The formula uses {first_few(map(repr, clash))}, which the model describes. States "
            "have effects already, and by_type gives a term a coefficient per event type."
        )
    with parallel(n_threads), fitting(progress):
        histories = read_histories(
            data,
            [*covariates.variables, *age_columns(ages)],
            spaces,
            cluster=cluster,
            weights=weights,
            missing=missing,
            after_absorption=after_absorption,
        )
        exposure = Exposure.of(histories)
        terms, x = build_terms(
            histories, exposure.segments, covariates, types, count_effect, state_effects
        )
        centre = Origin.subtract(x, None).x
        typed = columns_by_type(terms.names, terms.groups, by_type or None)
        typed.update(terms.spans["counts"])
        recurrent, baselines = recurrent_part(
            histories, exposure, terms, x, centre, types, ages, typed, baseline
        )
        parts, moves = {"recurrent": recurrent}, {}
        for role in spaces:
            parts[role], moves[role] = transition_part(histories, exposure, terms, x, centre, role)
        n_events = int(histories.event_size.sum())
        caution = histories.sample.caution
        del histories
        stack = _Stack(parts, exposure.cluster)
        pilot = None
        if init is None and max_iter and len(exposure.ids) >= _PILOT_FROM:
            pilot = np.flatnonzero(exposure.subject % _PILOT_STEP == 0)
        solutions = stack.solve(starting_values(init, stack.names), tol, max_iter, pilot)
        params = np.concatenate([solution.params for solution in solutions.values()])
        failures = {
            role: solution.warn_if_failed(stack.names[stack.slices[role]])
            for role, solution in solutions.items()
        }
        spread = stack.variance(solutions, variance, len(exposure.clusters))
        if variance == "bootstrap":
            draws = bootstrap(
                partial(stack.refit, params, tol),
                len(exposure.clusters),
                n_boot,
                seed=seed,
                executor=executor,
                progress=progress,
            )
            spread = spread.resampled(draws, n_boot)

        report = Report(
            "Joint dynamic model",
            len(exposure.ids),
            n_events,
            exposure.clusters,
            notes=(*exposure.notes, *filter(None, [caution])),
            dropped=exposure.dropped,
            ratio="rate ratio",
        )
        fits = {
            role: Fit(
                parts[role],
                solution,
                _share(spread, stack.slices[role]),
                variance,
                exposure,
                replace(
                    report,
                    notes=tuple(filter(None, [failures[role]])),
                    terms=terms.groups_at(parts[role].column),
                ),
                n_threads,
            )
            for role, solution in solutions.items()
        }
        type_name = data._study.type_name or "event_type"
        return JointResult(
            stack.names,
            spread,
            report,
            RecurrentResult(fits["recurrent"], baselines, type_name),
            {role: TransitionResult(fits[role], moves[role]) for role in moves},
            terms,
            centre,
        )


def _spaces(
    marker: str | None, marker_states: Any, health: str | None, health_states: Any, absorbing: Any
) -> dict[str, Space]:
    spaces = {}
    if marker is not None:
        spaces["marker"] = Space.declare("marker", marker, marker_states)
    elif marker_states is not None:
        raise ValueError("marker_states needs marker=, the column that holds them.")
    if health is not None:
        spaces["health"] = Space.declare("health", health, health_states, absorbing)
    elif health_states is not None or as_names(absorbing):
        raise ValueError("absorbing and health_states need health=, the column that holds them.")
    if marker is not None and marker == health:
        raise ValueError(f"marker and health must be two columns; both are {marker!r}.")
    return spaces


@dataclass(frozen=True)
class _Stack:
    """The parts, with their coefficients end to end. They share none, so each is solved alone."""

    parts: dict[str, Part]
    cluster: Ints

    @property
    def names(self) -> list[str]:
        return [f"{role}.{name}" for role, part in self.parts.items() for name in part.names]

    @property
    def slices(self) -> dict[str, slice]:
        ends = [0, *accumulate(len(part.names) for part in self.parts.values())]
        return {role: slice(ends[j], ends[j + 1]) for j, role in enumerate(self.parts)}

    def solve(
        self, start: Floats, tol: float, max_iter: int, pilot: Ints | None = None
    ) -> dict[str, Solution[Point]]:
        return {
            role: self.parts[role].solve(start[own], self.names[own], tol, max_iter, pilot)
            for role, own in self.slices.items()
        }

    def variance(
        self, solutions: Mapping[str, Solution[Point]], kind: str | None, n_clusters: int
    ) -> Variance:
        size = len(self.names)
        if kind is None:
            return Variance.none(size)
        slope, scores = np.zeros((size, size)), np.empty((n_clusters, size))
        for role, own in self.slices.items():
            point = solutions[role].point
            slope[own, own] = point.slope
            scores[:, own] = self.parts[role].scores(point.rates, self.cluster, n_clusters)
        robust = Variance.sandwich(slope, scores)
        return robust.model_based(slope) if kind == "model" else robust

    def refit(self, start: Floats, tol: float, copies: Floats) -> Floats | None:
        factor = copies[self.cluster]
        drawn = replace(self, parts={k: part.reweighted(factor) for k, part in self.parts.items()})
        try:
            solutions = drawn.solve(start, tol, MAX_ITER).values()
        except DataError:
            return None
        if not all(solution.converged for solution in solutions):
            return None
        return np.concatenate([solution.params for solution in solutions])


def _share(whole: Variance, own: slice) -> Variance:
    """The variance of some of the coefficients."""
    influence, draws = (None if a is None else a[:, own] for a in (whole.influence, whole.draws))
    return Variance(whole.cov[own, own], whole.method, influence, draws)
