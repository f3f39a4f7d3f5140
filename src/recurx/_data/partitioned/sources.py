"""The Dask tables behind each constructor: how their partitions are lined up, and then read."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import dask.dataframe as dd
import numpy as np
import pandas as pd

from recurx._data.frames import Table, index_levels, is_dask
from recurx._data.intervals import read_intervals
from recurx._data.partitioned.partitions import Tables, align, gathered, no_rows, regroup
from recurx._data.partitioned.reading import Checked, check_part
from recurx._data.partitioned.survey import Survey, survey
from recurx._data.partitioned.tasks import Task, unmoved
from recurx._data.parts import cached_total
from recurx._data.registry import Agreement, read_registry
from recurx._data.roles import id_columns
from recurx._data.study import Study
from recurx._errors import NoRowsError, holding_warnings, needs_memory


@dataclass(frozen=True)
class LazyTables(ABC):
    """Dask DataFrames by their arguments' names, and the options by which to read them."""

    frames: Mapping[str, Any]
    options: Mapping[str, Any]

    #: The table that holds the event types.
    typed: ClassVar[str]
    #: Whether a subject's rows may go separate ways when clusters are brought together.
    may_split_subjects: ClassVar[bool]

    def check(self) -> None:
        """Check the options and the columns' names and types, without reading a row."""
        empty = {role: no_rows(frame) for role, frame in self.frames.items()}
        with suppress(NoRowsError), holding_warnings():
            self.read(self.options, empty, Agreement((), tuple))

    @property
    def ids(self) -> tuple[str, ...]:
        return id_columns(self.options["id"])

    @cached_total
    def survey(self) -> Survey:
        times = {role: self._times(role) for role in self.frames}
        return survey(self.frames, self.ids, times, {self.typed: self.options["event_type"]})

    def parts(
        self, columns: Collection[str], cluster: str | None, types: tuple[object, ...], then: Any
    ) -> list[Task]:
        """``then`` of each `Checked` partition, with some covariates, and with whole clusters."""
        _, times, levels = self.survey
        check = partial(check_part, partial(self.read, self.options), times, types)
        run = partial(_run, levels=levels, check=check, then=then)
        return [unmoved(run, *frames) for frames in self._lined_up(columns, cluster)]

    def at_visits(self) -> list[str]:
        """The covariates that are known only at visits."""
        return []

    @abstractmethod
    def names(self) -> list[str]:
        """Every column that a model may name."""

    @staticmethod
    @abstractmethod
    def read(options: Mapping[str, Any], tables: Tables, agreement: Agreement) -> Study:
        """One partition, through the builder of data in memory."""

    @abstractmethod
    def _times(self, role: str) -> list[Any]:
        """The names that a table's columns of times may have."""

    @abstractmethod
    def _lined_up(self, columns: Collection[str], cluster: str | None) -> list[list[Task]]:
        """Per partition, a pandas frame of each table."""


def _run(*frames: pd.DataFrame, levels: Any, check: Any, then: Any) -> Any:
    checked: Checked = check(gathered(*frames, levels=levels))
    return checked if then is None else then(checked)


class LazyIntervals(LazyTables):
    typed, may_split_subjects = "frame", True

    def names(self) -> list[str]:
        return list(self.frames["frame"].columns)

    @staticmethod
    def read(options: Mapping[str, Any], tables: Tables, agreement: Agreement) -> Study:
        study = read_intervals(tables["frame"], **options, elsewhere=agreement.times)
        if not (own := study.event_types) or (types := agreement.types(own)) == own:
            return study
        kind = np.array([types.index(each) for each in own], np.int64)[study.rows.kind]
        return replace(study, rows=replace(study.rows, kind=kind), event_types=types)

    def _times(self, role: str) -> list[Any]:
        return _names(self.options, "start", "stop", "origin")

    def _lined_up(self, columns: Collection[str], cluster: str | None) -> list[list[Task]]:
        roles = _names(self.options, "event", "event_type", "terminal", "increment")
        frame = _only(self.frames["frame"], [*columns, *self.ids, *roles, *self._times("frame")])
        # Rows that agree in an id agree in its last column, which as a rule has the most values.
        return [[part] for part in regroup(frame, self.ids[-1] if cluster is None else cluster)]


class LazyEvents(LazyTables):
    typed, may_split_subjects = "events", False

    def names(self) -> list[str]:
        names = [*self.ids, *_names(self.options, "event_type"), *self._values("changes")]
        return list(dict.fromkeys([*names, *self.frames["subjects"].columns, *self.at_visits()]))

    def at_visits(self) -> list[str]:
        return self._values("visits")

    @staticmethod
    def read(options: Mapping[str, Any], tables: Tables, agreement: Agreement) -> Study:
        given: Any = dict.fromkeys(("events", "changes", "visits", "periods")) | tables
        return read_registry(**given, **options, agreement=agreement)

    def _values(self, role: str) -> list[str]:
        names = self.frames[role].columns if role in self.frames else []
        return [name for name in names if name not in (*self.ids, self.options["time"])]

    def _times(self, role: str) -> list[Any]:
        options, exit = self.options, self.options["exit"]
        if role not in ("subjects", "periods"):
            return [options["time"], *([options["episodes"].end] if role == "events" else [])]
        exits = exit.values() if isinstance(exit, Mapping) else ()
        return ["entry", "exit", *exits, *_names(options, "entry", "exit", "death", "origin")]

    def _lined_up(self, columns: Collection[str], cluster: str | None) -> list[list[Task]]:
        subjects, roles = self.frames["subjects"], _names(self.options, "terminal", "event_type")
        if cluster is not None and (
            cluster not in subjects.columns or cluster in self._values("changes")
        ):
            raise needs_memory(f"cluster={cluster!r}, unless the subjects table alone has it,")
        # A name that another table has too may give a first value, or be refused.
        wanted = [*columns, *self.ids, *roles, *self._values("changes"), *self.at_visits()]
        frames = {**self.frames, "subjects": _only(subjects, wanted + self._times("subjects"))}
        return align(frames, self.ids, cluster)


def lazy(frame: Any, role: str, index: Collection[str]) -> Any:
    """Any table as a Dask DataFrame, in which the names ``index`` are columns."""
    if not is_dask(frame):
        table = Table(frame, f"the {role} table", index=index)
        columns = {name: pd.Series(table.raw(name)).array for name in table.names}
        return dd.from_pandas(pd.DataFrame(columns), npartitions=1)
    return frame.reset_index() if index_levels(no_rows(frame), index) else frame.copy()


def _names(options: Mapping[str, Any], *roles: str) -> list[Any]:
    return [options[role] for role in roles if isinstance(options[role], str | int)]


def _only(frame: Any, wanted: Collection[object]) -> Any:
    return frame[[name for name in frame.columns if name in wanted]]
