"""Counting-process rows in a Dask DataFrame. Each fit reads and checks them anew."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

from recurx._data.endpoints import endpoint_types
from recurx._data.frames import index_levels
from recurx._data.intervals import read_intervals
from recurx._data.messages import counted, unknown_column
from recurx._data.partitioned.partitions import no_rows, regroup, survey_types
from recurx._data.partitioned.reading import Tally, added, read_part
from recurx._data.partitioned.sample import PartitionedSample
from recurx._data.partitioned.tasks import Task, compute, task, unmoved
from recurx._data.roles import id_columns
from recurx._data.sample import as_names
from recurx._errors import NoRowsError, first_few

_ROLES = ("start", "stop", "event", "event_type", "terminal", "increment", "origin")


@dataclass(frozen=True)
class PartitionedStudy:
    """A Dask DataFrame, and the options of `EventData.from_intervals` by which to read it."""

    frame: Any
    options: Mapping[str, Any]
    selected: tuple[object, ...] = ()
    """The one event type that was selected, if any."""

    @classmethod
    def of(cls, frame: Any, options: Mapping[str, Any]) -> "PartitionedStudy":
        """Check the options and the columns' names and types, without reading a row."""
        if index_levels(no_rows(frame), id_columns(options["id"])):
            frame = frame.reset_index()
        with suppress(NoRowsError):
            read_intervals(no_rows(frame), **options)
        return cls(frame.copy(), options)

    def __str__(self) -> str:
        partitions, names = (
            counted(self.frame.npartitions, "partition"),
            first_few(self.names(), 12),
        )
        return f"EventData in a Dask DataFrame of {partitions}, with the columns {names}"

    def names(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def event_types(self) -> tuple[object, ...]:
        return self.selected or self._all_types

    @property
    def n_subjects(self) -> int:
        return self._tally.subjects

    @property
    def n_events(self) -> int:
        return self._tally.events

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self._tally.dropped)

    def of_type(self, event_type: object) -> "PartitionedStudy":
        return replace(self, selected=(event_type,))

    def sample(self, columns: Sequence[str], **selection: Any) -> PartitionedSample:
        """Read and check the data, with the options of `select_sample`."""
        parts, by_subject = self._read(columns, **selection), None
        if selection.get("cluster") not in (None, self.options["id"]):
            # Only while subjects are whole can it be seen that clusters do not split them.
            by_subject = _tallied(parts)
            parts = self._read(columns, selection["cluster"], **selection)
        types = endpoint_types(self.event_types, selection.get("outcome"))
        return PartitionedSample(parts, types, by_subject)

    @cached_property
    def _all_types(self) -> tuple[object, ...]:
        return survey_types(self.frame, self.options["event_type"])

    @cached_property
    def _tally(self) -> Tally:
        return _tallied(self._read([]))

    def _read(
        self, columns: Sequence[str], together: str | None = None, **selection: Any
    ) -> list[Task]:
        """A `Part` per partition, which keeps together the rows of an id or of ``together``."""
        known, ids = self.names(), id_columns(self.options["id"])
        named = (as_names(selection.get(each)) for each in ("strata", "cluster", "weights"))
        wanted = [*columns, *(name for names in named for name in names)]
        for name in wanted:
            if name not in known:
                raise unknown_column(name, known)
        wanted += [*ids, *(self.options[role] for role in _ROLES)]
        frame = self.frame[[name for name in known if name in wanted]]
        read = partial(
            read_part, self.options, self._all_types, self.selected, columns, **selection
        )
        # Rows that agree in an id agree in its last column, which as a rule has the most values.
        key = ids[-1] if together is None else together
        return [task(read, part) for part in regroup(frame, key)]


def _tallied(parts: Sequence[Task]) -> Tally:
    return added(compute(*(unmoved(attrgetter("tally"), part) for part in parts)))
