"""One partition through the in-memory checks, and what is told of it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.intervals import read_intervals
from recurx._data.partitioned.tasks import Spillable
from recurx._data.sample import Sample
from recurx._data.selection import select_sample
from recurx._errors import DataError, NoRowsError, caution, cautions, holding_warnings, warn

#: A warning that holds of the data only if it holds of every partition.
_UNSEEN_CODE = " is not among the codes of "


@dataclass
class Tally:
    """What some partitions hold, and what was said while reading them."""

    subjects: int = 0
    events: int = 0
    clusters: int = 0
    spells: int = 0
    deaths: int = 0
    weightless: int = 0
    """The subjects of weight zero."""
    event_weight: float = 0.0
    sized: int = 0
    """The partitions in which some event's increment is not its count."""
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[Warning] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    """Why partitions have no spells."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + vars(other)[name] for name, value in vars(self).items()})


@dataclass(frozen=True)
class Part(Spillable):
    """A partition's spells, if it has any. Its strata and clusters are numbered within it."""

    sample: Sample | None
    tally: Tally


def read_part(
    options: Mapping[str, Any],
    types: tuple[object, ...],
    selected: tuple[object, ...],
    columns: Sequence[str],
    frame: pd.DataFrame,
    /,
    **selection: Any,
) -> Part:
    with holding_warnings() as warnings:
        try:
            study = read_intervals(frame, **options)
            if selected and selected[0] not in study.event_types:
                message = f"No subject is at risk of event type {selected[0]!r}."
                raise NoRowsError(message, study.dropped)
            if types:
                kind = np.array([types.index(each) for each in study.event_types], np.int64)
                rows = replace(study.rows, kind=kind[study.rows.kind])
                study = replace(study, rows=rows, event_types=types)
            study = study.of_type(*selected) if selected else study
            sample = select_sample(study, columns, **selection)
        except NoRowsError as error:
            return Part(None, Tally(dropped=Counter(error.dropped), empty=[str(error)]))
        noted = cautions()
    counts, weight = sample.counts, sample.weight
    tally = Tally(
        subjects=counts.subjects,
        events=counts.events,
        clusters=counts.clusters,
        spells=len(sample.cluster),
        deaths=counts.deaths,
        weightless=0 if weight is None else int(np.sum(sample.by_subject(weight) == 0)),
        event_weight=counts.event_weight,
        sized=counts.sized,
        dropped=Counter(counts.dropped),
        warnings=warnings,
        cautions=noted,
    )
    return Part(replace(sample, study=None), tally)


def added(parts: Sequence[Tally]) -> Tally:
    """The counts of all the data. Repeats the partitions' warnings, and refuses empty data."""
    counts = sum(parts, Tally())
    if not counts.spells:
        raise DataError(max(counts.empty, key=len))
    topics: dict[str, list[Warning]] = {}
    for warning in counts.warnings:
        topics.setdefault(str(warning).partition(": ")[0], []).append(warning)
    for topic, same in topics.items():
        if _UNSEEN_CODE not in topic or len(same) >= len(parts) - len(counts.empty):
            (caution if str(same[0]) in counts.cautions else warn)(str(same[0]), type(same[0]))
    return counts
