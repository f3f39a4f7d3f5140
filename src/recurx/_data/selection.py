"""From the data and the options that models share to a sample."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from recurx._core.risk_sets import Timeline
from recurx._core.types import TIME_TOLERANCE, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.endpoints import Endpoint, to_endpoint
from recurx._data.groups import group_codes
from recurx._data.history import caution_of_lost_events, split_at_events
from recurx._data.messages import name_ids
from recurx._data.outcomes import caution_of_outcomes
from recurx._data.roles import id_columns, warn_of_lookalikes
from recurx._data.sample import Names, Sample, as_names
from recurx._data.spells import Column, Spells
from recurx._data.strata import Strata
from recurx._data.study import Study
from recurx._data.trim import until
from recurx._errors import DataError, check_count, check_option


def select_sample(
    study: Study,
    columns: Sequence[str],
    *,
    strata: Names = None,
    event_strata: int | None = None,
    timescale: str = "total",
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    tau: float | None = None,
    trim: Callable[[Spells], Spells] | None = None,
    outcome: Endpoint | None = None,
) -> Sample:
    """Read the spells over which ``columns`` and those that the options name are constant.

    ``trim`` may leave out more of their follow-up than ``tau`` does. An ``outcome`` takes the place
    of the events, and ends follow-up.
    """
    check_option("timescale", timescale, ("total", "gap"))
    if event_strata is not None:
        check_count("event_strata", event_strata, 1)
    needed = [*columns, *as_names(strata), *as_names(cluster), *as_names(weights)]
    if outcome is not None:
        study = to_endpoint(study, outcome, needed)
    spells = study.spells(list(dict.fromkeys(needed)), missing)
    incomplete, spells = spells.dropped != study.dropped, until(spells, tau)
    if trim is not None:
        spells = trim(spells)

    history = None
    if event_strata is not None or timescale == "gap":
        up_to, whole = None if timescale == "gap" else event_strata, None
        if incomplete:
            whole = study.spells([])
        history = split_at_events(spells, up_to=up_to, whole=whole)
        spells = history.spells
    if history is not None or outcome not in (None, "terminal"):
        caution_of_lost_events(study.dropped)
    type_name = study.type_name or "event_type"
    stratifiers: dict[str, Column] = {}
    if spells.event_type is not None and len(spells.event_types) > 1:
        stratifiers[type_name] = pd.Categorical.from_codes(
            spells.event_type, list(spells.event_types)
        )
    for name in as_names(strata):
        column = stratifiers[name] = spells.columns[name]
        if isinstance(column, pd.Categorical):
            warn_of_lookalikes(column.categories, name)
    if history is not None and event_strata is not None:
        name = "prior_events_" if "prior_events" in stratifiers else "prior_events"
        stratifiers[name] = np.minimum(history.prior_events, event_strata)
    labels, stratum = Strata.of(stratifiers)
    if list(stratifiers) == [type_name] and len(labels) == len(spells.event_types) > 1:
        stratum = spells.event_type  # the same numbers, so one array will do

    caution_of_outcomes(study, columns, spells, stratum)

    timeline = Timeline(
        spells.start, spells.stop, spells.event_spell, spells.event_time, stratum, len(labels)
    )
    if history is not None and timescale == "gap":
        timeline = since(timeline, history.last_event)
    return Sample(
        spells,
        timeline,
        labels,
        *_clusters(spells, cluster),
        _weights(spells, weights),
        study,
        id_columns(study.id_name),
        type_name,
        study.unit,
        timescale,
        conditional=history is not None,
    )


def since(timeline: Timeline, origin: Floats) -> Timeline:
    """Measure time from each spell's origin. The differences keep the rounding of the totals."""
    largest = max(-timeline.start.min(), timeline.stop.max())
    whole = all(
        (times == np.rint(times)).all() for times in (timeline.start, timeline.stop, origin)
    )
    return timeline._replace(
        start=timeline.start - origin,
        stop=timeline.stop - origin,
        event_time=timeline.event_time - origin[timeline.event_spell],
        slack=0.0 if whole else TIME_TOLERANCE / 2 * float(largest),
    )


def _clusters(spells: Spells, name: str | None) -> tuple[Ints, pd.Index]:
    if name is None:
        return spells.subject, spells.ids
    codes, labels = group_codes([spells.columns[name]])
    moved = (np.diff(codes) != 0) & (np.diff(spells.subject) == 0)
    if moved.any():
        raise DataError(
            f"Column {name!r} puts a subject in more than one cluster: "
            f"{name_ids(spells.ids[spells.subject[1:][moved]])}. Clusters must hold whole subjects."
        )
    return codes, labels.rename(name)


def _weights(spells: Spells, name: str | None) -> Floats | None:
    if name is None:
        return None
    weight = np.ascontiguousarray(as_numbers(spells.columns[name], name), dtype=np.float64)
    if (weight < 0).any():
        ids = name_ids(spells.ids[spells.subject[weight < 0]])
        raise DataError(f"Column {name!r} holds negative weights: {ids}.")
    return weight
