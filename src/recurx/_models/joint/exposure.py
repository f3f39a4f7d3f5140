"""The time at risk that the three parts share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recurx._core.risk_sets import Timeline
from recurx._core.sums import group_sums
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.groups import group_codes
from recurx._data.messages import counted, tally
from recurx._data.ordering import take
from recurx._data.study import Study
from recurx._errors import DataError
from recurx._models.joint.histories import Histories
from recurx._rates.coarse_times import share_out_of_order


@dataclass(frozen=True)
class Exposure:
    """The segments that are time at risk: the rows of every part."""

    start: Floats
    stop: Floats
    first: Ints
    """Each subject's first row."""
    ids: pd.Index
    subject_cluster: Ints
    clusters: pd.Index
    weight: Floats | None
    notes: tuple[str, ...]
    dropped: dict[str, int]
    out_of_order: float
    """The share of events and moves whose order rounding has lost."""
    event_row: Ints
    event_type: Ints
    event_size: Floats
    move_rows: dict[str, Ints]
    """By role, the rows that end in a move."""

    @classmethod
    def of(
        cls, histories: Histories, study: Study, cluster_name: str | None, weights: str | None
    ) -> "Exposure":
        dropped, at_risk = dict(histories.dropped), histories.stop > histories.start
        segments = histories.at_risk
        if not len(histories.event_segment):
            raise DataError("There are no events, so there is nothing to estimate.")
        bounds = np.unique(np.append(segments.searchsorted(histories.first), len(segments)))
        first, cluster = bounds[:-1], np.arange(len(bounds) - 1, dtype=np.int64)
        clusters = ids = histories.ids_of(segments[first])
        if histories.tau is not None:
            tally(dropped, "subjects after tau", len(histories.first) - len(ids))
        if cluster_name is not None:
            cluster, clusters = group_codes([histories.column(cluster_name, segments[first])])
        weight = None
        if weights is not None:
            weight = np.asarray(as_numbers(histories.column(weights, segments), weights), float)
        for role, state in histories.states.items():
            differs = (state[1:] != state[:-1]) & ~histories.past_tau[1:]
            differs[histories.last[:-1]] = False
            unseen = np.count_nonzero(differs) - len(histories.moves[role])
            tally(dropped, f"{role} moves during gaps in follow-up", unseen)

        last = histories.last
        dies = study.dies_at(histories.subject[last], histories.start[last])
        dies = ~histories.past_tau[last] & (False if dies is None else dies)
        if "health" in histories.spaces:
            dies &= ~histories.spaces["health"].absorbs[histories.states["health"][last]]
        note = (
            f"{counted(dies.sum(), 'death is', 'deaths are')} no move to an absorbing state, "
            "and treated as censoring."
        )
        start, stop = take(histories.start, segments), take(histories.stop, segments)
        row, ends = np.cumsum(at_risk, dtype=np.int64), np.zeros(len(segments), np.bool_)
        row -= at_risk
        event_row = row[histories.event_segment]
        moves = {role: row[own] for role, own in histories.moves.items()}
        del row
        for each in (event_row, *moves.values()):
            ends[each] = True
        rows = np.flatnonzero(ends)
        sizes = np.append(histories.event_size, np.ones(sum(map(len, moves.values()))))
        return cls(
            start,
            stop,
            first,
            ids,
            cluster,
            clusters,
            weight,
            (note,) if dies.any() else (),
            dropped,
            share_out_of_order(Timeline(start, stop, rows, stop[rows]), sizes),
            event_row,
            histories.event_type,
            histories.event_size,
            moves,
        )

    @cached_property
    def subject(self) -> Ints:
        return self.by_row(np.arange(len(self.first), dtype=np.int64))

    @cached_property
    def cluster(self) -> Ints:
        return self.by_row(self.subject_cluster)

    def by_row(self, per_subject: Array) -> Array:
        return per_subject.repeat(np.diff(self.first, append=len(self.start)))

    @cached_property
    def person_time(self) -> Floats:
        """Per row, its length times its weight."""
        return self.weighted(self.stop - self.start)

    def earlier_events(self, kind: int) -> Floats:
        """Per row, its subject's count of one type."""
        own = self.event_type == kind
        count = group_sums(self.event_row[own], len(self.start), weight=self.event_size[own])
        before = np.cumsum(count) - count
        return before - before[self.subject.searchsorted(self.subject)]

    def last_of(self, ends: Ints) -> Floats:
        """Per row, the stop of its subject's latest earlier row among ``ends``, or its entry."""
        time, resets = np.append(0.0, self.stop[:-1]), np.zeros(len(self.stop) + 1, np.bool_)
        first = self.first
        time[first], resets[first], resets[ends + 1] = self.start[first], True, True
        return time[resets[:-1]][np.cumsum(resets[:-1]) - 1]

    def weighted(self, values: Floats, rows: Ints | None = None) -> Floats:
        return values if self.weight is None else values * take(self.weight, rows)
