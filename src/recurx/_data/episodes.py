"""Events that last, such as hospital stays, during which a subject is not at risk."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.messages import counted, name_ids, tally
from recurx._data.ordering import after, group_offsets, opens_time, order_by, take
from recurx._data.pauses import Pauses, cut_out
from recurx._data.records import Records
from recurx._data.study import Study
from recurx._data.times import Clock, Times
from recurx._errors import DataError, check_numbers, check_option


@dataclass(frozen=True)
class EpisodeOptions:
    """The options of `EventData.from_events` that describe episodes."""

    end: str | None
    duration: str | None
    washout: Any
    scope: str
    within: str

    def __post_init__(self) -> None:
        check_option("episode_scope", self.scope, ("all_types", "same_type"))
        check_option("in_episode", self.within, ("raise", "drop"))
        if self.end is not None and self.duration is not None:
            raise ValueError("Give episode_end= or episode_duration=, not both.")

    @property
    def column(self) -> str | None:
        return self.duration if self.end is None else self.end

    @property
    def wanted(self) -> bool:
        return self.column is not None or self.washout is not None

    def resumes(
        self, events: Records, given: Times | None, clock: Clock, origin_row: Ints, ids: pd.Index
    ) -> Floats:
        """Per event, when risk resumes. ``given`` is `column`; ``origin_row`` is per subject."""
        end = events.time
        if given is not None:
            if self.end is not None:
                own = replace(
                    given, values=take(given.values, events.line), utc=take(given.utc, events.line)
                )
                end = clock.scale(own, take(origin_row, events.subject))
            else:
                end = end + take(clock.length(given, f"Column {given.name!r}"), events.line)
            if (bad := after(events.time, end)).any():
                raise DataError(
                    f"By column {given.name!r}, "
                    f"{counted(bad.sum(), 'episode ends', 'episodes end')} before the event's "
                    f"time: {name_ids(ids[events.subject[bad]])}."
                )
        return end + _read_washout(self.washout, clock)

    def report(
        self, events: Records, within: Bools, ids: pd.Index, dropped: dict[str, int]
    ) -> None:
        """Refuse the events within an earlier episode, or count them as dropped."""
        if self.within == "raise" and within.any():
            raise DataError(
                f"{counted(within.sum(), 'event falls', 'events fall')} within an earlier episode "
                f"or its washout, by column {events.time_name!r}: "
                f'{name_ids(ids[events.subject[within]])}. Pass in_episode="drop" to count such '
                "an event as part of that episode."
            )
        tally(dropped, "events within an episode", within.sum())


def _read_washout(washout: Any, clock: Clock) -> float:
    if washout is None:
        return 0.0
    kind, value = "numbers", washout
    if isinstance(washout, str | datetime.timedelta | np.timedelta64):
        # pandas would read "30" as nanoseconds.
        named = not isinstance(washout, str) or washout.strip()[-1:].isalpha()
        length = pd.to_timedelta(washout, errors="coerce") if named else pd.NaT
        if pd.isna(length) or length < pd.Timedelta(0):
            raise ValueError(f'washout must be a length such as "30 days"; got {washout!r}.')
        kind, value = "durations", length / pd.Timedelta(microseconds=1)
    check_numbers("non-negative", washout=value)
    return float(clock.length(Times("washout", kind, np.array([value], float)), "washout")[0])


def find_pauses(
    events: Records, resumes: Floats, n_subjects: int, kind: Ints | None, n_types: int
) -> tuple[Pauses, Bools]:
    """Join episodes that overlap or touch, and mark the events within an earlier one.

    With ``kind``, each event type pauses on its own.
    """
    width = 1 if kind is None else n_types
    group = events.subject if kind is None else events.subject * width + kind
    order = order_by(group, n_subjects * width, events.time)
    group, time = take(group, order), take(events.time, order)
    reach = pd.Series(take(resumes, order)).groupby(group, sort=False).cummax().to_numpy()
    opens = opens_time(group, time)
    # Events at one time all find the subject as the events before that time left it.
    before = np.flatnonzero(opens)[np.cumsum(opens) - 1] - 1
    covered = (before >= 0) & (group[before] == group) & ~after(time, reach[before])
    first = np.flatnonzero(opens & ~covered)
    last = np.append(first, len(time))[1:] - 1
    lasting = after(reach[last], time[first])
    first, last = first[lasting], last[lasting]
    within = np.empty(len(order), np.bool_)
    within[order] = covered
    offsets = group_offsets(group[first], n_subjects * width)
    return Pauses(width, offsets, time[first], reach[last]), within


def with_pauses(study: Study, pauses: Pauses) -> Study:
    """The study without the paused time. A death within a pause moves to the last time at risk."""
    rows = cut_out(study.rows, pauses)
    lost = 1 - (rows.stop - rows.start).sum() / (study.rows.stop - study.rows.start).sum()
    words, death, dropped = f"take out {lost:.1%} of follow-up", study.death, dict(study.dropped)
    followed = np.diff(rows.offsets) > 0
    tally(dropped, "subjects never out of an episode", (~followed).sum())
    if death is not None:
        last = np.full(len(death), np.inf)
        last[followed] = np.maximum.reduceat(rows.stop, rows.offsets[:-1][followed])
        moved = np.isfinite(death) & after(death, last)
        death = np.where(moved | ~followed, last, death)
        if moved.any():
            words += f"; {counted(moved.sum(), 'death')} within one counted at its start"
    return replace(study, rows=rows, death=death, dropped=dropped, paused=words, unpaused=study)
