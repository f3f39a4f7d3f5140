"""What the options shared by the models select: spells, strata, clusters, weights and a design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.risk_sets import Timeline
from recurx._core.sums import group_sums
from recurx._core.types import TIME_TOLERANCE, Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.encoders import TypedEncoder
from recurx._data.event_data import EventData
from recurx._data.formula import Design, Formula
from recurx._data.groups import dense_codes, group_codes
from recurx._data.history import split_at_events
from recurx._data.messages import name_ids
from recurx._data.outcomes import warn_of_outcomes
from recurx._data.roles import warn_of_lookalikes
from recurx._data.spells import Column, Spells
from recurx._errors import (
    DataError,
    DataWarning,
    check_count,
    check_option,
    first_few,
    needs_memory,
    warn,
)
from recurx._inference.result import Report
from recurx._models.strata import Strata

Names = str | Sequence[str] | None


def as_names(names: Names) -> list[str]:
    if names is None:
        return []
    return [*dict.fromkeys(names)] if pd.api.types.is_list_like(names) else [names]  # type: ignore[list-item]


def is_lazy(data: object) -> bool:
    """Whether these are data in a Dask DataFrame, or a fit to such data."""
    return getattr(data, "_lazy", False) is True


def refuse_lazy(data: object) -> None:
    if is_lazy(data):
        raise needs_memory()


def check_data(data: object) -> None:
    refuse_lazy(data)
    if not isinstance(data, EventData):
        raise TypeError(
            f"Models take an EventData, not {type(data).__name__}. "
            "Build one with EventData.from_intervals or EventData.from_events."
        )


@dataclass(frozen=True)
class Sample:
    """The spells of a fit, each with its stratum, cluster and weight."""

    spells: Spells
    timeline: Timeline
    strata: Strata
    type_name: str
    """What the event type is called in new data and in tables."""
    cluster: Ints
    """Per spell, a position in `clusters`."""
    clusters: pd.Index
    weight: Floats | None
    """Per spell; None when all are 1."""
    data: EventData | None = None
    """Where a second stage finds further columns; None if spells were cut by past events."""
    caution: str | None = None
    """What a summary must say of the columns used."""

    @property
    def event_weight(self) -> Floats | None:
        """Per event, its spell's weight times its increment; None when all are 1."""
        size = self.spells.event_size
        if self.weight is None:
            return size
        weight = self.weight[self.spells.event_spell]
        return weight if size is None else weight * size

    def resampled(self, copies: Floats) -> "Sample":
        """The sample with each cluster's weight multiplied by its number of copies."""
        factor = copies[self.cluster]
        return replace(self, weight=factor if self.weight is None else self.weight * factor)

    def by_cluster(self, values: Floats) -> Floats:
        """Sum rows from spells to clusters. Where those are the same, ``values`` is returned."""
        if self.cluster is self.spells.subject:
            return self.by_subject(values)
        return group_sums(self.cluster, len(self.clusters), values)

    def by_subject(self, values: Floats) -> Floats:
        """Sum rows from spells to subjects. Where those are the same, ``values`` is returned."""
        if len(self.spells.ids) == len(values):
            return values
        return group_sums(self.spells.subject, len(self.spells.ids), values, ordered=True)

    def lone_strata(self) -> Ints:
        """The strata in which fewer than two clusters have any weight."""
        stratum, n_clusters = self.timeline.stratum, len(self.clusters)
        unit = self.cluster if stratum is None else stratum * n_clusters + self.cluster
        units = dense_codes(unit if self.weight is None else unit[self.weight > 0])[1]
        return np.flatnonzero(np.bincount(units // n_clusters, minlength=len(self.strata)) < 2)

    def warn_of_lone_strata(self) -> None:
        """A robust variance compares clusters, so a curve from one cluster has none."""
        if len(lone := self.lone_strata()):
            labels = self.strata.table(lone[:6], {}).to_dict("records")
            warn(
                f"Fewer than two clusters have any weight in {first_few(labels) or 'the data'}, "
                "so the standard errors of curves there mean nothing.",
                DataWarning,
            )

    def ids_of(self, spells: Array) -> pd.Index:
        """The subject ids of some spells."""
        return self.spells.ids[self.spells.subject[spells]]

    def design(self, formula: Formula, by_type: Names | bool = None) -> Design:
        """The formula on the spells, with a column per event type for the terms in ``by_type``."""
        design = formula.build(self.spells.columns, len(self.cluster), row_ids=self.ids_of)
        return _split_by_type(design, self, by_type) if by_type else design

    def report(
        self, title: str, facts: Mapping[str, object], notes: Sequence[str | None], **rest: Any
    ) -> Report:
        """The counts that every summary shows, with a model's own facts and notes."""
        spells, shared = self.spells, dict[str, object]()
        if len(spells.event_types) > 1:
            shared["event types"] = first_few(spells.event_types, 8)
        if self.timeline.stratum is not None:
            events = np.bincount(
                self.timeline.stratum[spells.event_spell], minlength=len(self.strata)
            )
            empty = np.count_nonzero(events == 0)
            shared["strata"] = (
                f"{len(self.strata):,} by {', '.join(map(str, self.strata.labels))}"
                + (f" ({empty:,} without events)" if empty else "")
            )
        if self.weight is not None and not self.weight.all():
            weightless = self.by_subject(self.weight) == 0
            shared["with weight zero"] = f"{np.count_nonzero(weightless):,} subjects"
        count = spells.event_count
        n_events = len(spells.event_time) if count is None else int(count.sum())
        kept = tuple(note for note in (*notes, self.caution) if note)
        return Report(
            title,
            len(spells.ids),
            n_events,
            self.clusters,
            {**shared, **facts},
            kept,
            spells.dropped,
            **rest,
        )

    def check_events(self) -> None:
        """Refuse a sample with nothing to fit."""
        weight = self.event_weight
        if not (len(self.spells.event_time) if weight is None else weight.any()):
            raise DataError(
                "There are no events (of positive weight and size), so there is nothing to "
                "estimate."
            )

    @property
    def n_deaths(self) -> int:
        """The subjects whose follow-up ends in death."""
        terminal = self.spells.terminal
        return (
            0
            if terminal is None
            else int(np.count_nonzero(self.by_subject(np.where(terminal, 1.0, 0.0))))
        )

    def survivor_note(self) -> str | None:
        """What a model that treats death as censoring must say."""
        if self.spells.terminal is None or not self.spells.terminal.any():
            return None
        return "Death is treated as censoring: these are rates among survivors."


def select_sample(
    data: EventData,
    columns: Sequence[str],
    *,
    strata: Names = None,
    event_strata: int | None = None,
    timescale: str = "total",
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    trim: Callable[[Spells], Spells] | None = None,
) -> Sample:
    """Read the spells over which ``columns`` and those that the options name are constant.

    ``trim`` may leave some of their follow-up out.
    """
    check_option("timescale", timescale, ("total", "gap"))
    if event_strata is not None:
        check_count("event_strata", event_strata, 1)
    for option, name in (("cluster", cluster), ("weights", weights)):
        if not (name is None or np.isscalar(name)):
            raise TypeError(f"{option} is the name of one column; got {type(name).__name__}.")
    needed = [*columns, *as_names(strata), *as_names(cluster), *as_names(weights)]
    spells = data._spells(list(dict.fromkeys(needed)), missing=missing)
    incomplete = spells.dropped != data.dropped
    if trim is not None:
        spells = trim(spells)

    history = None
    if event_strata is not None or timescale == "gap":
        history = split_at_events(
            spells,
            up_to=None if timescale == "gap" else event_strata,
            whole=data._spells([]) if incomplete else None,
        )
        spells = history.spells
    type_name = data._study.type_name or "event_type"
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

    timeline = Timeline(
        spells.start, spells.stop, spells.event_spell, spells.event_time, stratum, len(labels)
    )
    if history is not None and timescale == "gap":
        timeline = since(timeline, history.last_event)
    codes, clusters = _clusters(spells, cluster)
    weight, source = _weights(spells, weights), data if history is None else None
    caution = warn_of_outcomes(data._study, columns, spells, stratum)
    return Sample(spells, timeline, labels, type_name, codes, clusters, weight, source, caution)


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


def columns_by_type(
    names: Sequence[str], terms: dict[str, list[int]], by_type: Names | bool
) -> set[int]:
    """The columns that the option ``by_type`` names."""
    known = {name: [j] for j, name in enumerate(names)} | terms
    known = {"".join(name.replace("`", "").split()): value for name, value in known.items()}
    split: set[int] = set()
    for name in names if isinstance(by_type, bool) else as_names(by_type):
        if (key := "".join(str(name).replace("`", "").split())) not in known:
            raise DataError(
                f"by_type names {name!r}, which is not a term of the formula "
                f"({first_few(terms, 20)}). Give several terms as a list."
            )
        split.update(known[key])
    return split


def _split_by_type(design: Design, sample: Sample, by_type: Names | bool) -> Design:
    spells = sample.spells
    if spells.event_type is None or len(spells.event_types) < 2:
        raise DataError("by_type needs data with several event types; build them with event_type=.")
    split = columns_by_type(design.names, design.terms, by_type)
    types = spells.event_types
    pairs = [
        (j, k)
        for j in range(len(design.names))
        for k in (range(len(types)) if j in split else [-1])
    ]
    source, kind = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    encoder: Any = TypedEncoder(design.encoder, sample.type_name, types, source, kind)
    names = [design.names[j] + (f"[{types[k]}]" if k >= 0 else "") for j, k in pairs]
    terms = {
        term: np.flatnonzero(np.isin(source, js)).tolist() for term, js in design.terms.items()
    }
    matrix = encoder.spread(design.matrix, spells.event_type)
    return replace(design, matrix=matrix, names=names, terms=terms, encoder=encoder)
