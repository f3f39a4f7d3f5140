"""The time at risk that the three parts share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recurx._core.risk_sets import Timeline
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.groups import dense_codes
from recurx._data.messages import counted, tally
from recurx._data.ordering import take
from recurx._errors import DataError
from recurx._models.joint.histories import Histories
from recurx._rates.coarse_times import share_out_of_order


@dataclass(frozen=True)
class Exposure:
    """The segments that are time at risk: the rows of every part."""

    segments: Ints
    start: Floats
    stop: Floats
    subject: Ints
    ids: pd.Index
    cluster: Ints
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
    def of(cls, histories: Histories) -> "Exposure":
        sample, dropped = histories.sample, dict(histories.dropped)
        segments = np.flatnonzero(histories.stop > histories.start)
        if not len(histories.event_segment):
            raise DataError("There are no events, so there is nothing to estimate.")
        spell = take(histories.spell, take(histories.source, segments))
        subject, subjects = dense_codes(take(histories.subject, segments))
        if histories.tau is not None:
            tally(dropped, "subjects after tau", len(histories.first) - len(subjects))
        cluster, clusters = subject, histories.ids[subjects]
        if sample.cluster is not sample.spells.subject:
            cluster, used = dense_codes(take(sample.cluster, spell))
            clusters = sample.clusters[used]
        for role, state in histories.states.items():
            differs = (np.diff(state) != 0) & ~histories.past_tau[1:]
            differs[histories.last[:-1]] = False
            unseen = np.count_nonzero(differs) - len(histories.moves[role])
            tally(dropped, f"{role} moves during gaps in follow-up", unseen)

        dies = np.zeros(0, np.bool_)
        if sample.spells.terminal is not None:
            last = histories.last
            dies = sample.spells.terminal[histories.spell[histories.source[last]]]
            dies &= ~histories.past_tau[last]
            if "health" in histories.spaces:
                dies &= ~histories.spaces["health"].absorbs[histories.states["health"][last]]
        note = (
            f"{counted(dies.sum(), 'death is', 'deaths are')} no move to an absorbing state, "
            "and treated as censoring."
        )
        start, stop = take(histories.start, segments), take(histories.stop, segments)
        moves = list(histories.moves.values())
        ends = np.zeros(len(histories.stop), np.bool_)
        ends[np.concatenate([histories.event_segment, *moves])] = True
        rows = np.flatnonzero(ends[segments])
        sizes = np.append(histories.event_size, np.ones(sum(map(len, moves))))
        return cls(
            segments,
            start,
            stop,
            subject,
            histories.ids[subjects],
            cluster,
            clusters,
            take(sample.weight, spell),
            (note,) if dies.any() else (),
            dropped,
            share_out_of_order(Timeline(start, stop, rows, stop[rows]), sizes),
            segments.searchsorted(histories.event_segment),
            histories.event_type,
            histories.event_size,
            {role: segments.searchsorted(own) for role, own in histories.moves.items()},
        )

    @cached_property
    def person_time(self) -> Floats:
        """Per row, its length times its weight."""
        return self.weighted(self.stop - self.start)

    def rows(self, segments: Ints) -> Ints:
        """The rows of some segments."""
        return self.segments.searchsorted(segments)

    def earlier_events(self, kind: int) -> Floats:
        """Per row, its subject's count of one type."""
        own = self.event_type == kind
        count = group_sums(self.event_row[own], len(self.start), weight=self.event_size[own])
        before = np.cumsum(count) - count
        return before - before[self.subject.searchsorted(self.subject)]

    def last_of(self, ends: Ints) -> Floats:
        """Per row, the stop of its subject's latest earlier row among ``ends``, or its entry."""
        time, resets = np.append(0.0, self.stop[:-1]), np.zeros(len(self.stop) + 1, np.bool_)
        first = np.flatnonzero(np.diff(self.subject, prepend=-1))
        time[first], resets[first], resets[ends + 1] = self.start[first], True, True
        return time[resets[:-1]][np.cumsum(resets[:-1]) - 1]

    def weighted(self, values: Floats, rows: Ints | None = None) -> Floats:
        return values if self.weight is None else values * take(self.weight, rows)
