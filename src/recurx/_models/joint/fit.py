"""`joint_dynamic`: from the options to a result."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from recurx._data.design import columns_by_type
from recurx._data.event_data import EventData, study_of
from recurx._data.sample import as_names
from recurx._errors import DataError, check_option, first_few
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._models.joint.ages import Age, AgeLine, AgeScales, age_columns, read_ages
from recurx._models.joint.equation import JointEquation
from recurx._models.joint.exposure import Exposure
from recurx._models.joint.histories import read_histories
from recurx._models.joint.parts import recurrent_part, transition_part
from recurx._models.joint.report import joint_model
from recurx._models.joint.result import JointResult
from recurx._models.joint.states import Space
from recurx._models.joint.terms import CountEffect, build_terms

#: A cohort of this many subjects starts from a fit to one in so many of them.
_PILOT_FROM, _PILOT_STEP = 2000, 13


@fit_call(without=["strata", "offset"], variances=["model"])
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
    marker_states: Any = None,
    health_states: Any = None,
    after_absorption: str = "raise",
    **shared: Unpack[Shared],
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
        missing: ``"drop"`` ends a subject's follow-up at its first missing value.
        after_absorption: ``"drop"`` leaves out events and changes recorded after absorption.

    Returns:
        The fit of all parts together, and each as ``recurrent``, ``marker`` and ``health``.

    Examples:
        >>> tables = rx.simulate.joint_cohort(100, seed=1)
        >>> data = rx.EventData.from_events(**tables, event_type="type")
        >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
        >>> round(float(fit.recurrent.params["x1"]), 2)
        0.44
    """
    options, study = FitOptions(**shared), study_of(data)
    check_option("baseline", baseline, ("nonparametric", "constant", "weibull"))
    covariates, types = options.formula(data, formula), data.event_types or ("event",)
    spaces = _spaces(marker, marker_states, health, health_states, absorbing)
    ages = read_ages(effective_age, types)
    modelled = [study.type_name, marker, health]
    if clash := [name for name in covariates.variables if name in modelled]:
        raise DataError(
            f"The formula uses {first_few(map(repr, clash))}, which the model describes. States "
            "have effects already, and by_type gives a term a coefficient per event type."
        )
    histories = read_histories(
        data,
        [*covariates.variables, *age_columns(ages)],
        spaces,
        cluster=options.cluster,
        weights=options.weights,
        missing=options.missing,
        after_absorption=after_absorption,
    ).until(options.tau)
    exposure = Exposure.of(histories, study, options.cluster, options.weights)
    terms, x = build_terms(histories, exposure, covariates, types, count_effect, state_effects)
    chosen = options.by_type or None
    typed = columns_by_type(
        terms.names, terms.groups, True if isinstance(chosen, bool) else as_names(chosen)
    )
    typed.update(terms.spans["counts"])
    lines = [AgeLine.of(histories, exposure, age, kind) for kind, age in enumerate(ages)]
    scales, parts, moves = AgeScales(baseline, types, ages, lines, [], []), {}, {}
    for role in spaces:
        parts[role], moves[role] = transition_part(histories, exposure, terms, x, role, scales)
    del histories
    parts = {"recurrent": recurrent_part(exposure, terms, x, scales, typed), **parts}
    pilot = None
    if options.init is None and options.max_iter and len(exposure.ids) >= _PILOT_FROM:
        pilot = np.flatnonzero(exposure.by_row(np.arange(len(exposure.ids)) % _PILOT_STEP == 0))
    found = estimate(JointEquation(parts, terms, pilot), options)
    return JointResult(joint_model(found, scales, moves, study))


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
