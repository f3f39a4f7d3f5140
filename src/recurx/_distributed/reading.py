"""One partition through the in-memory checks, and what is told of it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.event_data import EventData
from recurx._data.intervals import read_intervals
from recurx._data.messages import unknown_column
from recurx._data.roles import id_columns
from recurx._data.trim import until
from recurx._distributed.partitions import regroup, survey_types
from recurx._distributed.tasks import Spillable, Task, task
from recurx._errors import DataError, NoRowsError, holding_warnings, warn
from recurx._models.sample import Sample, as_names, select_sample

_ROLES = ("start", "stop", "event", "event_type", "terminal", "increment", "origin")
#: A warning that holds of the data only if it holds of every partition.
_UNSEEN_CODE = " is not among the codes of "


@dataclass
class Counts:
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
    """The events whose increment is not their count."""
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[Warning] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    """Why partitions have no spells."""

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: value + vars(other)[name] for name, value in vars(self).items()})


@dataclass(frozen=True)
class Part(Spillable):
    """A partition's spells, if it has any. Its strata and clusters are numbered within it."""

    sample: Sample | None
    counts: Counts


@dataclass(frozen=True)
class Source:
    """A Dask DataFrame, and the options of `EventData.from_intervals` by which to read it."""

    frame: Any
    options: Mapping[str, Any]
    selected: tuple[object, ...] = ()
    """The one event type that was selected, if any."""

    @cached_property
    def _all_types(self) -> tuple[object, ...]:
        return survey_types(self.frame, self.options["event_type"])

    @property
    def types(self) -> tuple[object, ...]:
        return self.selected or self._all_types

    def read(
        self, columns: Sequence[str], together: str | None = None, **selection: Any
    ) -> list[Task]:
        """A `Part` per partition.

        Rows that agree in ``together``, by default the id, are in one part. ``selection`` holds
        ``tau`` and options of `select_sample`.
        """
        known = list(self.frame.columns)
        named = (as_names(selection.get(each)) for each in ("strata", "cluster", "weights"))
        wanted = [*columns, *(name for names in named for name in names)]
        for name in wanted:
            if name not in known:
                raise unknown_column(name, known)
        ids = id_columns(self.options["id"])
        wanted += [*ids, *(self.options[role] for role in _ROLES)]
        frame = self.frame[[name for name in known if name in wanted]]
        read = partial(_read, self.options, self._all_types, self.selected, columns, **selection)
        # Rows that agree in an id agree in its last column, which as a rule has the most values.
        key = ids[-1] if together is None else together
        return [task(read, part) for part in regroup(frame, key)]


def _read(
    options: Mapping[str, Any],
    types: tuple[object, ...],
    selected: tuple[object, ...],
    columns: Sequence[str],
    frame: pd.DataFrame,
    /,
    tau: float | None = None,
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
            data = EventData(study).select(*selected) if selected else EventData(study)
            sample = select_sample(data, columns, trim=partial(until, tau=tau), **selection)
        except NoRowsError as error:
            return Part(None, Counts(dropped=Counter(error.dropped), empty=[str(error)]))
    spells, weight = sample.spells, sample.weight
    count = 1.0 if spells.event_count is None else spells.event_count
    event_weight = sample.event_weight
    counts = Counts(
        subjects=len(spells.ids),
        events=int(np.broadcast_to(count, spells.event_time.shape).sum()),
        clusters=len(sample.clusters),
        spells=len(spells.start),
        deaths=sample.n_deaths,
        weightless=0 if weight is None else int(np.sum(sample.by_subject(weight) == 0)),
        event_weight=len(spells.event_time) if event_weight is None else event_weight.sum(),
        sized=0 if spells.event_size is None else int(np.sum(spells.event_size != count)),
        dropped=Counter(spells.dropped),
        warnings=warnings,
    )
    return Part(replace(sample, data=None), counts)


def added(parts: Sequence[Counts]) -> Counts:
    """The counts of all the data. Repeats the partitions' warnings, and refuses empty data."""
    counts = sum(parts, Counts())
    if not counts.spells:
        raise DataError(max(counts.empty, key=len))
    topics: dict[str, list[Warning]] = {}
    for warning in counts.warnings:
        topics.setdefault(str(warning).partition(": ")[0], []).append(warning)
    for topic, same in topics.items():
        if _UNSEEN_CODE not in topic or len(same) >= len(parts) - len(counts.empty):
            warn(str(same[0]), type(same[0]))
    return counts
