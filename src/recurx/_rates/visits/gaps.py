"""Events at which a column of visits was not measured, and what stands in for the value."""

from dataclasses import replace

import numpy as np

from recurx._core.types import Bools, Floats
from recurx._data.messages import counted, tally
from recurx._data.ordering import after, take
from recurx._data.sample import Sample
from recurx._data.spells import Spells
from recurx._data.trim import narrowed
from recurx._errors import caution
from recurx._rates.visits.records import VisitRecords

#: Beyond this share of events, values that are stale or absent are worth a warning.
MANY = 0.05


def last_measured(records: VisitRecords, spells: Spells) -> Floats:
    """Per event, the time of its oldest value; -inf if some column has had none."""
    subject, time = records.subject(spells)[spells.event_spell], spells.event_time
    for name in records.names:
        record = records.last(name, subject, spells.event_time)
        time = np.minimum(time, np.where(record < 0, -np.inf, records.visits.time[record]))
    return time


def unmeasured(records: VisitRecords, spells: Spells) -> Bools:
    return np.isinf(time := last_measured(records, spells)) | after(
        spells.event_time, np.nan_to_num(time, neginf=0.0)
    )


def once_measured(records: VisitRecords, spells: Spells, regular: str | None) -> Spells:
    """If some events precede all values, everyone's follow-up from the first regular value.

    To cut only the subjects with such events, or to start at an event's value, would select on
    the outcome.
    """
    if np.isfinite(last_measured(records, spells)).all():
        return spells
    visits, first = records.visits, np.full(len(records.ids), -np.inf)
    for given in records.given.values():
        kept, own = given & records.regular(regular), np.full(len(first), np.inf)
        np.minimum.at(own, visits.subject[kept], visits.time[kept])
        first = np.maximum(first, own)
    start = first[records.subject(spells)].clip(spells.start, spells.stop)
    return narrowed(spells, start, spells.stop, "before a first value")


def without_unmeasured(records: VisitRecords, sample: Sample) -> Sample:
    """The sample less the events that lack a value."""
    spells, lacking = sample.spells, unmeasured(records, sample.spells)
    if not lacking.any():
        return sample
    kept, dropped, count = np.flatnonzero(~lacking), dict(spells.dropped), spells.event_count
    n_lost = int((lacking if count is None else count[lacking]).sum())
    tally(dropped, "events without a value", n_lost)
    events = {name: getattr(spells, name)[kept] for name in ("event_spell", "event_time")}
    spells = replace(
        spells,
        event_size=take(spells.event_size, kept),
        event_count=take(count, kept),
        dropped=dropped,
        **events,
    )
    caution(
        f"{counted(n_lost, 'event')} ({lacking.mean():.1%}) had no value and were dropped, while "
        "their subjects stay at risk. Baselines, predictions and additive coefficients are too "
        "small by that share. Rate ratios hold if the covariates do not decide which events are "
        'measured. at_events="carry_forward" keeps the events.'
    )
    return replace(sample, spells=spells, timeline=sample.timeline._replace(**events))


def changes_at_events(records: VisitRecords, spells: Spells) -> bool:
    """Whether some event has a value of its own that differs from the one before."""
    subject, time = records.subject(spells)[spells.event_spell], spells.event_time
    for name in records.names:
        column, record = records.visits.columns[name], records.last(name, subject, time)
        own = record[(record >= 0) & ~after(time, records.visits.time[record])]
        given = np.flatnonzero(records.given[name])
        before = given[np.maximum(given.searchsorted(own) - 1, 0)]
        same_subject = records.visits.subject[before] == records.visits.subject[own]
        if (same_subject & (column[before] != column[own])).any():
            return True
    return False
