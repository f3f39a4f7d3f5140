"""The arrays that every model is fitted to."""

from collections import UserDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from recurx._core.types import Array, Bools, Floats, Ints
from recurx._data.ordering import take

#: Numbers and booleans are NumPy arrays; text and other labels are categoricals.
Column: TypeAlias = Array | pd.Categorical


class SubjectColumn(NamedTuple):
    """A column that is held once a subject."""

    values: Column
    subject: Ints
    """Per spell, a position in `values`."""


class SpellColumns(UserDict[str, Any]):
    """Columns by spell. One that is held `SubjectColumn` is repeated whenever it is read."""

    def __getitem__(self, name: str) -> Column:
        held = self.data[name]
        return take(*held) if isinstance(held, SubjectColumn) else held


def held_by_subject(columns: Mapping[str, Column], subject: Ints | None) -> dict[str, Column]:
    """The values for each subject, of the columns that are held so."""
    held = columns.data if isinstance(columns, SpellColumns) else {}
    return {
        k: v.values
        for k, v in held.items()
        if isinstance(v, SubjectColumn) and v.subject is subject
    }


@dataclass(frozen=True)
class Spells:
    """At-risk intervals ``(start, stop]`` over which some columns are constant, and their events.

    Spells are sorted by subject, event type and start. Back-to-back rows that agree in every
    column are one spell, so it makes no difference how the input was split. Events are sorted by
    spell and time, with one entry per spell and time. Arrays are contiguous and must not be
    written to: they may be the caller's own.
    """

    ids: pd.Index
    """The subjects' ids, sorted. Each has at least one spell."""
    subject: Ints
    """Per spell, a position in `ids`."""
    start: Floats
    stop: Floats
    columns: Mapping[str, Column]
    """Per spell, the values of the columns asked for; none is missing or infinite."""
    event_spell: Ints
    event_time: Floats
    event_size: Floats | None = None
    """Per event, its increment (2 for two events at one time); None when all are 1."""
    event_count: Floats | None = None
    """Per event, how many events it stands for, whatever their increments; None when all are 1."""
    event_types: tuple[object, ...] = ()
    """The labels of the event types; empty when the data name none."""
    event_type: Ints | None = None
    """Per spell, a position in `event_types`; None when the data name none."""
    terminal: Bools | None = None
    """Per spell, whether the subject dies at its stop; None when the data record no deaths."""
    dropped: dict[str, int] = field(default_factory=dict)
    """What was left out on the way here, as ``{"rows with missing values": 3}``."""
