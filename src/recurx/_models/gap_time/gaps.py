"""From spells to gaps: the weighted risk set of Lyu (2018, section 2.2.2), and its rivals."""

from dataclasses import dataclass

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.types import Bools, Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.history import caution_of_lost_events
from recurx._data.messages import counted, name_ids
from recurx._data.ordering import after, group_offsets
from recurx._data.spells import Spells
from recurx._data.study import Study
from recurx._errors import DataError, first_few

GAPS = {
    "weighted": "weighted risk set",
    "first": "first gaps only",
    "clustered": "all gaps, as clustered data",
}


@dataclass(frozen=True)
class Gaps:
    """The gaps that enter the fit, in order of subject. Each subject has at least one."""

    length: Floats
    event: Bools
    offsets: Ints
    share: Floats
    """Per subject, the weight of each of its gaps."""

    @classmethod
    def of(cls, spells: Spells, which: str, keep_zeros: bool = False) -> "Gaps":
        """From one spell per subject."""
        owner, time, n = spells.event_spell, spells.event_time, len(spells.ids)
        if keep_zeros and (copies := spells.event_count) is not None:
            owner, time = owner.repeat(copies.astype(int)), time.repeat(copies.astype(int))
        first_event = group_offsets(owner, n)
        n_events = np.diff(first_event)
        some = n_events > 0
        latest = spells.start.copy()
        latest[some] = time[first_event[1:][some] - 1]
        complete = np.diff(time, prepend=0.0)
        complete[first_event[:-1][some]] = time[first_event[:-1][some]] - spells.start[some]
        if which == "first":
            complete, n_events = complete[first_event[:-1][some]], some.astype(np.int64)
        censored = ~some | after(spells.stop, latest) if which == "clustered" else ~some
        count = n_events + censored
        offsets = np.append(0, np.cumsum(count))
        event = np.ones(offsets[-1], np.bool_)
        event[offsets[1:][censored] - 1] = False
        length = np.empty(len(event))
        length[event], length[~event] = complete, (spells.stop - latest)[censored]
        share = 1 / count if which == "weighted" else np.ones(n)
        return cls(length, event, offsets, share)

    def rows(self, z: Floats, offset: Floats | None) -> RankRows:
        """The log gaps less each subject's offset."""
        y = np.log(self.length)
        if offset is not None:
            y -= np.repeat(offset, np.diff(self.offsets))
        return RankRows(y, self.event, self.offsets, z)


def check_one_type(data: EventData) -> None:
    if len(types := data.event_types) > 1:
        raise DataError(
            f"A gap runs between events of one type, and the data have {len(types)} "
            f"({first_few(map(repr, types))}). Fit one with data.select({types[0]!r})."
        )


def check_spells(study: Study, spells: Spells, zero_gaps: str) -> None:
    """Refuse follow-up that does not divide into gaps of positive length and fixed covariates."""
    if len(spells.subject) > len(spells.ids):
        _refuse_broken(spells)
    caution_of_lost_events(study.dropped)
    if spells.dropped != study.dropped:
        whole = study.spells([])
        entry = whole.start[np.searchsorted(whole.subject, whole.ids.get_indexer(spells.ids))]
        if (late := spells.start > entry).any():
            raise DataError(
                f"Dropping missing values removes the start of a gap: {name_ids(spells.ids[late])}."
                " Fill in the covariates, which are fixed in time, or leave out these subjects."
            )
    count = spells.event_count
    if count is not None and zero_gaps == "raise" and (count > 1).any():
        raise DataError(
            f"Events of one subject at one time make {counted(int((count - 1).sum()), 'gap')} of "
            f"length zero, which has no logarithm: "
            f"{name_ids(spells.ids[spells.event_spell[count > 1]])}. "
            "If they are real, distinct events that rounding put in one unit, pass "
            'zero_gaps="keep". If they are duplicate records, zero_gaps="merge" counts them as one.'
        )


def _refuse_broken(spells: Spells) -> None:
    same, ids = np.diff(spells.subject) == 0, spells.ids[spells.subject[1:]]
    if (hole := same & after(spells.start[1:], spells.stop[:-1])).any():
        raise DataError(
            f"Follow-up has {counted(int(hole.sum()), 'hole')}, across which the length of a gap "
            f"is unknown: {name_ids(ids[hole])}. End each subject at its first hole, or close the "
            'holes if they are no part of a gap; or fit proportional_rates(timescale="gap").'
        )
    for name, column in spells.columns.items():
        values = np.asarray(getattr(column, "codes", column))
        if (changed := same & (values[1:] != values[:-1])).any():
            raise DataError(
                f"Column {name!r} changes within a subject: {name_ids(ids[changed])}. This model "
                'takes its value at entry: use that, or fit proportional_rates(timescale="gap").'
            )
