"""Data in Dask DataFrames. Each fit reads and checks them anew, unless they are persisted."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

from recurx._data.encoding import as_text
from recurx._data.endpoints import endpoint_types
from recurx._data.messages import counted, unknown_column
from recurx._data.partitioned.reading import Checked, Part, Tally, added, count, select_part
from recurx._data.partitioned.sample import PartitionedSample
from recurx._data.partitioned.sketch import Sketch, sketch
from recurx._data.partitioned.sources import LazyEvents, LazyIntervals, LazyTables, lazy
from recurx._data.partitioned.tasks import Task, beside, compute, keep
from recurx._data.parts import cached_total
from recurx._data.roles import id_columns
from recurx._data.sample import as_names
from recurx._errors import DataError, first_few, needs_memory


class _Persisted(NamedTuple):
    parts: list[Task]
    """A `Checked` for each partition."""
    cluster: str | None


class _Reading(NamedTuple):
    tasks: list[Task]
    kept: list[Task]
    """The tasks' values, on the workers."""
    tallies: Sequence[Tally]
    told: Sequence[Any]

    @classmethod
    def of(cls, tasks: list[Task], tell: Callable[[Any], tuple[Tally, Any]]) -> "_Reading":
        kept = keep(*tasks)
        return cls(tasks, kept, *zip(*compute(*beside(repeat(tell), kept)), strict=True))


@dataclass(frozen=True)
class PartitionedStudy:
    tables: LazyTables
    selected: tuple[object, ...] = ()
    """The one event type that was selected, if any."""
    kept: _Persisted | None = None
    known: dict[str, Any] = field(default_factory=dict)
    """What a reading has settled for all later ones: the event types."""

    @classmethod
    def of_intervals(cls, frame: Any, options: Mapping[str, Any]) -> "PartitionedStudy":
        index = (*id_columns(options["id"]), options["start"], options["stop"])
        (tables := LazyIntervals({"frame": lazy(frame, "", index)}, options)).check()
        return cls(tables)

    @classmethod
    def of_events(cls, given: Mapping[str, Any], options: Mapping[str, Any]) -> "PartitionedStudy":
        ids, frames = id_columns(options["id"]), {}
        for role, frame in given.items():
            if frame is not None or role in ("subjects", "events"):
                index = ids if role in ("subjects", "periods") else (*ids, options["time"])
                frames[role] = lazy(frame, role, index)
        (tables := LazyEvents(frames, options)).check()
        return cls(tables)

    def __str__(self) -> str:
        frames = self.tables.frames.values()
        where = "a Dask DataFrame" if len(frames) == 1 else f"{len(frames)} Dask DataFrames"
        partitions = counted(max(frame.npartitions for frame in frames), "partition")
        return (
            f"EventData in {where} of {partitions}{', persisted' * bool(self.kept)}, "
            f"with the columns {first_few(self.names(), 12)}"
        )

    def names(self) -> list[str]:
        return self.tables.names()

    @property
    def event_types(self) -> tuple[object, ...]:
        if self.selected or self.tables.options["event_type"] is None:
            return self.selected
        if "types" not in self.known:
            _ = self._tally
        return self.known["types"]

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

    def persisted(self, cluster: str | None) -> "PartitionedStudy":
        """The same data, checked and left on the workers with all their columns."""
        cluster, unread = self._cluster(cluster), replace(self, kept=None)
        if self.kept and self.kept.cluster == cluster:
            return self
        by_subject = None
        if cluster is not None and self.tables.may_split_subjects:
            by_subject, clustered = (
                self._tally,
                self._selecting([], cluster=cluster, missing="drop"),
            )
            if self._tallied([cluster], clustered).dropped != by_subject.dropped:
                raise DataError(f"Column {cluster!r} is missing in some rows. Leave cluster= out.")
        read = unread._read(self.names(), cluster, None, partial(_counted, self.selected))
        study = replace(self, kept=_Persisted(read.kept, cluster))
        vars(study)["_tally"] = by_subject or added(read.tallies)
        return study

    def sample(self, columns: Sequence[str], **selection: Any) -> PartitionedSample:
        """Read and check the data, with the options of `select_sample`."""
        named = (as_names(selection.get(each)) for each in ("strata", "cluster", "weights"))
        wanted = [*columns, *(name for names in named for name in names)]
        for name in wanted:
            if name not in self.names():
                raise unknown_column(name, self.names())
            if name in self.tables.at_visits():
                raise needs_memory(f"{name!r}, which is known only at visits,")
        select = self._selecting(columns, **selection)
        cluster, by_subject = self._cluster(selection.get("cluster")), None
        if cluster is not None and self.tables.may_split_subjects and not self._holds(cluster):
            # Only while subjects are whole can it be seen that clusters do not split them.
            by_subject = self._tallied(wanted, select)
        read = self._read(wanted, cluster, select, partial(_sketched, columns))
        clusters = sum(each.clusters for each in read.tallies)
        tally = replace(by_subject or added(read.tallies), clusters=clusters)
        types = endpoint_types(self.event_types, selection.get("outcome"))
        return PartitionedSample(read.tasks, read.kept, read.told, types, tally)

    def _cluster(self, name: str | None) -> str | None:
        return None if name == self.tables.options["id"] else name

    def _holds(self, cluster: str | None) -> bool:
        return self.kept is not None and cluster in (None, self.kept.cluster)

    def _selecting(self, columns: Sequence[str], **selection: Any) -> Callable[[Checked], Part]:
        return partial(select_part, selected=self.selected, columns=columns, **selection)

    @cached_total
    def _tally(self) -> Tally:
        return self._tallied([], partial(count, selected=self.selected))

    def _tallied(self, columns: Collection[str], make: Callable[[Checked], Any]) -> Tally:
        """The tally of what ``make`` makes, which is then let go."""
        return added(self._read(columns, None, partial(_tally_of, make), _alone).tallies)

    def _read(
        self,
        columns: Collection[str],
        cluster: str | None,
        make: Callable[[Checked], Any] | None,
        tell: Callable[[Any], tuple[Tally, Any]],
    ) -> _Reading:
        """Leave what ``make`` makes of each partition on the workers, and fetch what it tells."""
        if make and self.kept and self._holds(cluster):
            return _Reading.of(beside(repeat(partial(_told_already, make)), self.kept.parts), tell)
        listed = self.tables.options.get("exit")
        if isinstance(listed, Mapping):
            self.known["types"] = tuple(map(as_text, listed))
        types = self.known.get("types", self.tables.survey.types)
        read = _Reading.of(self.tables.parts(columns, cluster, types, make), tell)
        if "types" in self.known or any(each.faults for each in read.tallies):
            return read
        # Everyone is at risk of each type, so one that only dropped rows have must go.
        found = {each for tally in read.tallies for each in tally.types}
        self.known["types"] = tuple(each for each in types if each in found)
        return read if self.known["types"] == types else self._read(columns, cluster, make, tell)


def _alone(tally: Tally) -> tuple[Tally, None]:
    return tally, None


def _counted(selected: tuple[object, ...], checked: Checked) -> tuple[Tally, None]:
    return count(checked, selected).tally, None


def _sketched(columns: Sequence[str], part: Part) -> tuple[Tally, Sketch | None]:
    return part.tally, sketch(part, dict.fromkeys(columns, False))


def _tally_of(make: Callable[[Checked], Any], checked: Checked) -> Tally:
    return make(checked).tally


def _told_already(make: Callable[[Checked], Any], checked: Checked) -> Any:
    return make(replace(checked, tally=replace(checked.tally, warnings=[])))
