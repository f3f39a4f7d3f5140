"""A few spells of each partition that stand for all the data.

They show every stratum and factor level, so the in-memory code can number the strata, fix the
design and word the report from them alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.risk_sets import Timeline
from recurx._core.types import Array, Bools, Ints
from recurx._data.columns import concatenate
from recurx._data.groups import group_codes
from recurx._data.ordering import take
from recurx._data.partitioned.reading import Part
from recurx._data.roles import warn_of_lookalikes
from recurx._data.sample import Sample
from recurx._data.spells import Column, Spells, held_by_subject
from recurx._data.strata import Strata

_SPREAD = 64
_LABELS = ("id_names", "type_name", "unit", "clock", "conditional")
#: More values than a factor may have, so that one with too many is refused.
_MOST_VALUES = 1_100


@dataclass(frozen=True)
class Sketch:
    rows: Ints
    """The spells chosen."""
    ids: pd.Index
    stratum: Ints
    values: dict[str, Array]
    """Per spell chosen: its times, cluster, weight, event type and whether it has events."""
    stratifiers: dict[str, Column]
    columns: dict[str, Column]
    slack: float
    labels: dict[str, Any]
    """The fields of the sample that are the same in every partition."""


def sketch(part: Part, factors: Mapping[str, bool]) -> Sketch | None:
    """Choose a partition's spells. ``factors`` says of each column whether it is declared one."""
    if (sample := part.sample) is None:
        return None
    spells, line, n = sample.spells, sample.timeline, part.tally.spells
    weight, events = sample.weight, spells.event_spell
    stratum = np.broadcast_to(np.int64(0), n) if line.stratum is None else line.stratum

    def per_stratum(among: Bools) -> Ints:
        """One of those spells in each stratum; -1 where it has none."""
        if line.stratum is None:
            return np.where(among.any(), [among.argmax()], -1)
        return _one_each(stratum, len(sample.strata), np.flatnonzero(among))

    # Two clusters with weight, where there are two, tell whether a stratum has a variance.
    positive, has_events = np.ones(n, np.bool_) if weight is None else weight > 0, np.zeros(n, bool)
    weighted, has_events[events] = per_stratum(positive), True
    first = take(sample.cluster[weighted], line.stratum)
    chosen = [weighted, per_stratum(positive & (sample.cluster != first)), per_stratum(~positive)]
    chosen += [per_stratum(has_events), np.array([line.start.argmin(), line.stop.argmax()])]
    if line.stratum is not None:
        earliest, latest = line.span()
        chosen += [per_stratum(line.start == earliest[stratum])]
        chosen += [per_stratum(line.stop == latest[stratum])]
    once, levels = held_by_subject(spells.columns, spells.subject), []
    for name, declared in factors.items():
        column = (once if name in once else spells.columns)[name]
        if isinstance(column, pd.Categorical) or declared:
            found = _each_value(column)
            levels.append(spells.subject.searchsorted(found) if name in once else found)
    spread = np.linspace(0, n - 1, _SPREAD + 2 * max(map(len, levels), default=0))
    rows = np.unique(np.concatenate([*chosen, *levels, spread.astype(np.int64)]))
    rows = rows[rows >= 0]
    subjects = spells.subject[rows]

    values: dict[str, Array] = {"start": line.start, "stop": line.stop, "cluster": sample.cluster}
    values |= {"weight": np.broadcast_to(1.0, n) if weight is None else weight}
    values |= {"has_events": has_events}
    if spells.event_type is not None:
        values["kind"] = spells.event_type
    stratifiers = {}
    for name, labels in sample.strata.labels.items():
        like, found = spells.columns.get(name), labels.take(stratum[rows])
        if name == sample.type_name and spells.event_types:
            stratifiers[name] = pd.Categorical(found, list(spells.event_types))
        elif isinstance(like, pd.Categorical):
            stratifiers[name] = pd.Categorical(found, dtype=like.dtype)
        else:
            stratifiers[name] = found.to_numpy()
    return Sketch(
        rows,
        sample.ids_of(rows),
        stratum[rows],
        {name: each[rows] for name, each in values.items()},
        stratifiers,
        {
            k: take(once[k], subjects) if k in once else take(spells.columns[k], rows)
            for k in factors
        },
        line.slack,
        {name: getattr(sample, name) for name in _LABELS},
    )


def _one_each(group: Ints, n_groups: int, rows: Ints) -> Ints:
    """One of ``rows`` in each group; -1 where it has none."""
    chosen = np.full(n_groups, -1)
    np.maximum.at(chosen, group[rows], rows)
    return chosen


def _each_value(column: Column) -> Ints:
    codes, labels = group_codes([column])
    rows = _one_each(codes, len(labels), np.arange(len(codes)))
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_VALUES)).astype(np.int64)]


def pool(sketches: Sequence[Sketch], types: tuple[object, ...]) -> Sample:
    """The sketches as one sample, in which each spell is a subject with at most one event."""

    def joined(tables: list[Any]) -> dict[str, Any]:
        return {name: concatenate([each[name] for each in tables], name) for name in tables[0]}

    values = joined([each.values for each in sketches])
    stratifiers = joined([each.stratifiers for each in sketches])
    for name, column in stratifiers.items():
        if isinstance(column, pd.Categorical):
            warn_of_lookalikes(column.categories, name)
    strata, stratum = Strata.of(stratifiers)
    part = np.repeat(np.arange(len(sketches)), [len(each.rows) for each in sketches])
    cluster, clusters = group_codes([part, values["cluster"]])
    start, stop, events = values["start"], values["stop"], np.flatnonzero(values["has_events"])
    spells = Spells(
        ids=sketches[0].ids.append([each.ids for each in sketches[1:]]),
        subject=np.arange(len(part), dtype=np.int64),
        start=start,
        stop=stop,
        columns=joined([each.columns for each in sketches]),
        event_spell=events,
        event_time=stop[events],
        event_types=types,
        event_type=values.get("kind"),
    )
    slack = max(each.slack for each in sketches)
    line = Timeline(start, stop, events, stop[events], stratum, len(strata), slack)
    return Sample(spells, line, strata, cluster, clusters, values["weight"], **sketches[0].labels)
