"""Recurrent-event data, built and checked once and then fitted many times."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from recurx._core.alignment import Portable
from recurx._core.threads import parallel
from recurx._data import display
from recurx._data.encoding import as_text
from recurx._data.episodes import EpisodeOptions
from recurx._data.frames import is_dask
from recurx._data.intervals import read_intervals
from recurx._data.messages import unknown_column
from recurx._data.registry import read_registry
from recurx._data.roles import id_name
from recurx._data.sample import Summable
from recurx._data.selection import select_sample
from recurx._data.study import Study
from recurx._data.subsets import subset
from recurx._errors import DataError, first_few, needs_memory
from recurx._plottable import Plottable

if TYPE_CHECKING:
    from recurx._data.partitioned.study import PartitionedStudy


class EventData(Plottable, Portable):
    """Subjects, their time at risk, their events and their covariates.

    Build one with `from_intervals` or `from_events`. It is a snapshot: later edits of the frames
    do not reach it. It can be pickled, and shared between threads.
    """

    def __init__(self, contents: "Study | PartitionedStudy") -> None:
        if not hasattr(contents, "of_type"):
            raise TypeError("Build data with EventData.from_intervals or EventData.from_events.")
        self._contents = contents

    @classmethod
    def from_intervals(
        cls,
        frame: Any,
        *,
        id: str | Sequence[str] = "id",
        start: str = "start",
        stop: str = "stop",
        event: str = "event",
        event_value: Any = None,
        event_type: str | None = None,
        terminal: str | None = None,
        terminal_value: Any = None,
        increment: str | None = None,
        origin: Any = None,
        unit: str | None = None,
        missing: str = "raise",
        zero_length: str = "raise",
        n_threads: int | None = None,
    ) -> "EventData":
        """Read one row per at-risk interval ``(start, stop]``, in any order.

        Parameters
        ----------
        frame
            A pandas, Polars (eager or lazy) or Arrow frame, a DuckDB relation, or a dict of
            arrays. Other columns are covariates.
            A Dask DataFrame stays lazy: each fit reads and checks it, unless you `persist`.
        id, start, stop, event
            Columns: the subject, the interval, and whether it ends in an event. ``id`` may be a
            list of columns, or name a pandas index.
        event_value
            The code, or list of codes, that marks an event where the column is not 0/1.
        event_type
            Column: which type's process the row belongs to. Each type has rows of its own.
        terminal, terminal_value
            Column, and code, for death at ``stop``. It may be the column of ``event``.
        increment
            Column: the size of the event, such as a cost. Read only on rows with an event.
        origin, unit
            For dates: time zero, as a column or one date, and ``"days"`` (the default),
            ``"weeks"``, ``"months"`` or ``"years"``.
        missing
            ``"drop"`` leaves out rows that lack an id, time, status, type or increment.
        zero_length
            ``"drop"`` leaves out rows that stop where they start. ``"merge"`` first moves their
            events and deaths to the row that ends at that time.
        n_threads
            None uses every available core.

        Returns:
            The checked data, for any model.

        Examples:
            >>> rows = {"id": [1, 1, 2], "start": [0, 2, 0], "stop": [2, 5, 4], "event": [1, 0, 1]}
            >>> rx.EventData.from_intervals(rows).n_events
            2
        """
        options: dict[str, Any] = {
            "id": id_name(id),
            "start": start,
            "stop": stop,
            "event": event,
            "event_value": event_value,
            "event_type": event_type,
            "terminal": terminal,
            "terminal_value": terminal_value,
            "increment": increment,
            "origin": origin,
            "unit": unit,
            "missing": missing,
            "zero_length": zero_length,
        }
        if is_dask(frame):
            from recurx._data.partitioned.study import PartitionedStudy

            return cls(PartitionedStudy.of_intervals(frame, options))
        with parallel(n_threads):
            return cls(read_intervals(frame, **options))

    @classmethod
    def from_events(
        cls,
        subjects: Any,
        events: Any,
        *,
        id: str | Sequence[str] = "id",
        time: str = "time",
        entry: str | None = None,
        exit: str | Mapping[Any, str] | None = "exit",
        study_end: Any = None,
        death: str | None = None,
        periods: Any = None,
        origin: Any = None,
        unit: str | None = None,
        event_type: str | None = None,
        terminal: str | None = None,
        terminal_value: Any = None,
        increment: str | None = None,
        changes: Any = None,
        visits: Any = None,
        episode_end: str | None = None,
        episode_duration: str | None = None,
        washout: Any = None,
        episode_scope: str = "all_types",
        in_episode: str = "raise",
        outside: str = "raise",
        missing: str = "raise",
        zero_length: str = "raise",
        n_threads: int | None = None,
    ) -> "EventData":
        """Read one row per subject and one row per event. Times are numbers or dates.

        Parameters
        ----------
        subjects, events
            pandas, Polars (eager or lazy) or Arrow frames, DuckDB relations, or dicts of arrays.
            The subjects' other columns are covariates. If any table is a Dask DataFrame, the data
            stay lazy: each fit reads and checks them, unless you `persist`.
        id, time
            Columns: the subject in every table, and the time in ``events``, ``changes`` and
            ``visits``. ``id`` may be a list of columns, or name a pandas index.
        entry, exit
            Columns of ``subjects``, who are at risk over ``(entry, exit]``. No entry means 0.
            ``exit`` may be a dict from event type to column, or None if there is no such column.
        study_end
            A date or number at which follow-up stops. A missing exit means still followed.
            Whatever comes later is left out, and counted in `dropped`.
        death
            Column of ``subjects``: the time of death, missing while alive. It ends follow-up.
            One who dies after exit is censored at exit.
        periods
            A frame of id, entry and exit: the spells of enrolment, outside which a subject is not
            at risk. ``subjects`` then needs no entry or exit; any that it has bound the periods.
        origin, unit
            For dates: time zero, as a column of ``subjects`` or one date, and ``"days"`` (the
            default), ``"weeks"``, ``"months"`` or ``"years"``. With both given, numbers beside
            dates are times since the origin.
        event_type, increment
            Columns of ``events``: the type, and the size of the event, such as a cost.
        terminal, terminal_value
            Column of ``subjects``, and code, for death at exit; at the last exit, if several.
        changes
            A frame of id, time and step covariates. Each value holds after its time, and a missing
            one changes nothing. Before any, the subjects' column of that name holds.
        visits
            A frame of id, time and covariates seen only then. Values seen at events are rows of it,
            or columns of the same name in ``events``.
        episode_end, episode_duration
            A column of ``events``: when the episode that the event starts ends, or how long it
            lasts. The subject is out of the risk set until then.
        washout
            Further time out of the risk set after each episode, or after each event if they have
            no length: a number on the time scale, or a duration such as ``"30 days"``.
        episode_scope
            Whether an episode stops the risk of ``"all_types"`` or only of the ``"same_type"``.
        in_episode
            ``"drop"`` leaves out events within an earlier episode or its washout, such as
            transfers. They still prolong it.
        outside
            ``"drop"`` leaves out events outside ``(entry, exit]``, or between periods.
        missing
            ``"drop"`` leaves out rows that lack an id, time, status, type or increment.
        zero_length
            ``"drop"`` leaves out follow-up that ends at entry.
        n_threads
            None uses every available core.

        Returns:
            The checked data, for any model.

        Examples:
            >>> subjects, events = {"id": [1, 2], "exit": [5, 4]}, {"id": [1, 1], "time": [2, 3]}
            >>> rx.EventData.from_events(subjects, events).n_events
            2
        """
        tables = {"subjects": subjects, "events": events}
        tables |= {"changes": changes, "visits": visits, "periods": periods}
        options: dict[str, Any] = {
            "id": id_name(id),
            "time": time,
            "entry": entry,
            "exit": exit,
            "study_end": study_end,
            "death": death,
            "origin": origin,
            "unit": unit,
            "event_type": event_type,
            "terminal": terminal,
            "terminal_value": terminal_value,
            "increment": increment,
            "episodes": EpisodeOptions(
                episode_end, episode_duration, washout, episode_scope, in_episode
            ),
            "outside": outside,
            "missing": missing,
            "zero_length": zero_length,
        }
        if any(map(is_dask, tables.values())):
            from recurx._data.partitioned.study import PartitionedStudy

            return cls(PartitionedStudy.of_events(tables, options))
        with parallel(n_threads):
            return cls(read_registry(**tables, **options))

    def persist(self, *, cluster: str | None = None) -> "EventData":
        """Read and check Dask data now, and leave them on the workers for any number of fits.

        They are held until the result is let go. Data in memory are returned as they are.

        Args:
            cluster: The column that the fits will name in ``cluster=``. Its groups are brought
                together now; a fit with another one has to read the tables again.

        Returns:
            The `EventData` to fit from then on.

        Examples:
            >>> rx.simulate.terminal_trial(200, seed=0).persist().n_subjects
            200
        """
        if cluster is not None and cluster not in self.columns:
            raise unknown_column(cluster, self.columns)
        contents = self._contents
        return self if isinstance(contents, Study) else type(self)(contents.persisted(cluster))

    def select(self, event_type: object) -> "EventData":
        """The data of one event type, with all the subjects, visits and deaths.

        Returns:
            A new `EventData`.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> data.n_events, data.select(1).n_events
            (1033, 65)
        """
        types, event_type = self.event_types, as_text(event_type)
        if event_type not in types:
            known = f"The types are {first_few(map(repr, types), 12)}."
            hint = known if types else "These data were built without event_type=."
            if types and isinstance(event_type, list):
                hint += " To count several as one, build from their events without event_type=."
            raise DataError(f"There is no event type {event_type!r}. {hint}")
        return type(self)(self._contents.of_type(types[types.index(event_type)]))

    def where(self, condition: Any, *, missing: str = "raise") -> "EventData":
        """Some of the subjects, with all their follow-up, events, changes, visits and deaths.

        Args:
            condition: Text such as ``"age >= 65 and sex == 'F'"``, as for pandas' ``query``, in
                which a column has its value at the subject's entry. Or a list of ids.
            missing: ``"drop"`` leaves out subjects who lack a value that the condition needs.

        Returns:
            A new `EventData`.

        Examples:
            >>> data = rx.simulate.terminal_trial(200, seed=0)
            >>> data.where("trt == 1").n_subjects + data.where("trt == 0").n_subjects
            200
        """
        return type(self)(subset(study_of(self), condition, missing))

    def to_frame(self) -> pd.DataFrame:
        """Counting-process rows, sorted, and cut at every event and change.

        The columns are the id and any event type under their own names; ``start``, ``stop`` and
        ``event`` (0 or 1); ``increment`` if events have sizes or share a time; ``terminal`` if
        deaths are recorded; and the covariates, with ``_`` added to a name already taken.

        Returns:
            A pandas frame, with a row for each interval at risk.

        Examples:
            >>> data = rx.simulate.terminal_trial(200, seed=0)
            >>> data.to_frame().columns.tolist()
            ['id', 'start', 'stop', 'event', 'terminal', 'trt']
        """
        return display.as_frame(study_of(self))

    def __repr__(self) -> str:
        return str(self._contents) if is_partitioned(self) else display.as_text(study_of(self))

    def _repr_html_(self) -> str:
        if is_partitioned(self):
            return f"<p>{escape(repr(self))}</p>"
        return display.as_html(study_of(self))

    @property
    def ids(self) -> pd.Index:
        """The subjects' ids, sorted: a MultiIndex where several columns make one."""
        return study_of(self).ids.view()

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self._contents.n_subjects

    @property
    def n_events(self) -> int:
        """The number of events of all types, whatever their increments."""
        return self._contents.n_events

    @property
    def event_types(self) -> tuple[object, ...]:
        """The labels of the event types; empty when the data name none."""
        return self._contents.event_types

    @property
    def columns(self) -> list[str]:
        """The columns that a formula or an option of a model may name."""
        return self._contents.names()

    @property
    def dropped(self) -> dict[str, int]:
        """What was left out while building, as counts by reason."""
        return dict(self._contents.dropped)


def check_data(data: object) -> None:
    if not isinstance(data, EventData):
        raise TypeError(
            f"Models take an EventData, not {type(data).__name__}. "
            "Build one with EventData.from_intervals or EventData.from_events."
        )


def is_partitioned(data: EventData) -> bool:
    check_data(data)
    return not isinstance(data._contents, Study)


def study_of(data: EventData) -> Study:
    """The checked contents of data in memory: the way in for the rest of the package."""
    check_data(data)
    if not isinstance(data._contents, Study):
        raise needs_memory()
    return data._contents


def summable_of(data: EventData, columns: Sequence[str], **selection: Any) -> Summable:
    """A sample, in memory or in partitions, with the options of `select_sample`."""
    check_data(data)
    if isinstance(data._contents, Study):
        return select_sample(data._contents, columns, **selection)
    return data._contents.sample(columns, **selection)
