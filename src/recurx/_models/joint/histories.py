"""Follow-up cut into segments over which the counts, the states and the covariates stand still.

Whatever happens at a segment's stop sees that segment's values, so changes recorded at one instant
all see the state just before it. A subject's last segment has no length: it holds the values that
follow-up ends with.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from recurx._core.types import Array, Bools, Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.history import caution_of_lost_events
from recurx._data.messages import tally
from recurx._data.ordering import after, group_offsets, opens_time, search_groups, take
from recurx._data.spells import Column
from recurx._errors import check_numbers
from recurx._models.joint.follow_up import firsts, read_follow_up
from recurx._models.joint.states import Space


@dataclass(frozen=True)
class Histories:
    """Segments sorted by subject and time, and the events at their stops."""

    ids: pd.Index
    """The ids of the data; some may have no segment."""
    subject: Ints
    start: Floats
    stop: Floats
    source: Ints | None
    """Per segment, a position in the arrays of `columns`, if there are any."""
    columns: dict[str, Column]
    fixed: dict[str, Column]
    """The columns that are held by subject."""
    spaces: dict[str, Space]
    states: dict[str, Array]
    """By role, each segment's state."""
    event_segment: Ints
    event_type: Ints
    event_size: Floats
    dropped: dict[str, int]
    tau: float | None = None

    def until(self, tau: float | None) -> "Histories":
        """Without the events and the time after ``tau``. Later segments stay, with no length."""
        if tau is None:
            return self
        check_numbers("any", tau=tau)
        end, dropped = np.full(len(self.stop), float(tau)), dict(self.dropped)
        late = after(self.stop, end)
        kept = ~late[self.event_segment]
        tally(dropped, "events after tau", self.event_size[~kept].sum())
        return replace(
            self,
            stop=np.where(late, np.where(after(end, self.start), end, self.start), self.stop),
            event_segment=self.event_segment[kept],
            event_type=self.event_type[kept],
            event_size=self.event_size[kept],
            dropped=dropped,
            tau=tau,
        )

    @cached_property
    def past_tau(self) -> Bools:
        """Whether each segment starts after the analysis ends."""
        n = len(self.start)
        if self.tau is None:
            return np.zeros(n, np.bool_)
        return after(self.start, np.full(n, float(self.tau)))

    @cached_property
    def at_risk(self) -> Ints:
        """The segments that have a length."""
        return np.flatnonzero(self.stop > self.start)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first segment."""
        return firsts(self.subject)

    @cached_property
    def last(self) -> Ints:
        """Each subject's last segment."""
        return np.append(self.first[1:], len(self.subject)) - 1

    @cached_property
    def moves(self) -> dict[str, Ints]:
        """By role, the segments that end in a change of state."""
        joined = ~after(self.start[1:], self.stop[:-1])
        joined[self.last[:-1]] = False
        return {
            role: np.flatnonzero(joined & (state[1:] != state[:-1]))
            for role, state in self.states.items()
        }

    def column(self, name: str, segments: Ints) -> Column:
        if name in self.fixed:
            return take(self.fixed[name], take(self.subject, segments))
        return take(self.columns[name], take(self.source, segments))

    def ids_of(self, segments: Array) -> pd.Index:
        return self.ids[self.subject[segments]]

    def counts(self, n_types: int, segments: Ints) -> list[Ints]:
        """N(t-) of each type during some segments."""
        before = self.event_segment.searchsorted(segments)
        others = group_offsets(self.subject[self.event_segment], len(self.ids))
        others, size = others[self.subject[segments]], self.event_size.astype(np.int64)
        running = (np.append(0, np.cumsum(size * (self.event_type == q))) for q in range(n_types))
        return [each[before] - each[others] for each in running]

    def last_reset(self, ends: Sequence[Ints], segments: Ints) -> Floats:
        """During ascending segments, the latest stop among ``ends``, or else the entry."""
        resets = np.zeros(len(self.subject), np.bool_)
        for each in ends:
            resets[each + 1] = True
        resets[self.first] = True
        at = np.flatnonzero(resets)
        time = self.stop[at - 1]
        time[at.searchsorted(self.first)] = self.start[self.first]
        return time.repeat(np.diff(segments.searchsorted(at), append=len(segments)))


def read_histories(
    data: EventData,
    names: Sequence[str],
    spaces: Mapping[str, Space],
    *,
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    after_absorption: str = "raise",
) -> Histories:
    """Cut follow-up wherever an event happens, or a state or one of the columns changes."""
    known = read_follow_up(data, names, spaces, cluster, weights, missing, after_absorption)
    caution_of_lost_events(data.dropped)
    rows, events = known.rows, known.events
    opens = opens_time(events.subject, events.time)
    owner, time = events.subject[opens], events.time[opens]
    row = search_groups(group_offsets(rows.subject, data.n_subjects), rows.stop, owner, time)
    cuts = after(rows.stop[row], time)
    ends = row + np.cumsum(cuts) - cuts
    parent = np.arange(len(rows.stop)).repeat(np.bincount(row[cuts], minlength=len(rows.stop)) + 1)
    subject, start, stop = (take(each, parent) for each in rows[:3])
    source = take(rows.source, parent)
    del parent
    columns = {k: v for k, v in known.columns.items() if k in (*names, cluster, weights)}
    stop[ends[cuts]] = start[ends[cuts] + 1] = time[cuts]
    return Histories(
        data.ids,
        subject,
        start,
        stop,
        source if columns else None,
        columns,
        known.fixed,
        known.spaces,
        {role: take(state, source) for role, state in known.states.items()},
        ends[np.cumsum(opens) - 1],
        events.kind,
        events.size,
        known.dropped,
    )
