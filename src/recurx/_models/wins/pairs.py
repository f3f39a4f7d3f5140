"""Who is compared with whom, and by what."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recurx._core.contests import Contests
from recurx._core.types import Array, Bools, Floats, Ints
from recurx._data.design import Design
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._data.sample import Sample
from recurx._data.whole_subjects import check_unbroken
from recurx._errors import DataError, first_few


@dataclass(frozen=True)
class Pairing:
    """The arrays are by subject."""

    first_spell: Ints
    treated: Bools
    stratum: Ints
    contests: Contests


def pairs_of(sample: Sample, design: Design, strata: Sequence[str]) -> Pairing:
    """Check that each subject has one arm, stratum and weight, and rank the histories."""
    spells = sample.spells
    if spells.terminal is None:
        raise DataError(
            "The win ratio ranks death first, and these data record none. Build them with "
            "terminal= or death=."
        )
    first = np.flatnonzero(np.diff(spells.subject, prepend=-1))

    def fixed(values: Array, what: str) -> Array:
        if (moved := values != values[first][spells.subject]).any():
            raise DataError(
                f"{what} changes during follow-up: {name_ids(sample.ids_of(moved))}. The win ratio "
                "compares whole histories; use the value at entry."
            )
        return values[first]

    x = np.asarray(design.matrix)
    if x.shape[1] != 1 or len(np.unique(x)) != 2 or design.offset is not None:
        raise DataError(
            "The treatment must be one column with exactly two values, and "
            f"{first_few(list(design.terms)) or 'this'} is not. Choose two arms with "
            "data.where(); other covariates can go in strata=."
        )
    treated = fixed(x[:, 0] == x.max(), f"The treatment {design.names[0]!r}")
    stratum = np.zeros(len(first), np.int64)
    if strata:
        codes = group_codes([spells.columns[name] for name in strata])[0]
        stratum = fixed(codes, f"The stratum ({first_few(strata)})").astype(np.int64)
    if sample.weight is not None:
        fixed(sample.weight, "The weight")
    exit = np.maximum.reduceat(spells.stop, first)
    _check_follow_up(sample, exit)
    places = _places(np.concatenate([exit, spells.event_time]))
    end, dead = places[: len(exit)], np.logical_or.reduceat(spells.terminal, first)
    states = _states(sample, places[len(exit) :], end, dead)
    return Pairing(first, treated, stratum, Contests.of(*states, end, stratum, treated))


def _check_follow_up(sample: Sample, exit: Floats) -> None:
    """Counts can be compared only if everyone is watched from one origin, without a break."""
    why = "The win ratio compares counts from a common origin, so it must see every event."
    check_unbroken(
        sample,
        gaps=f"{why} End follow-up at the first gap, or join the rows.",
        changes=None,
        late=f"{why} Measure time from entry with origin=.",
    )
    spells = sample.spells
    reaches_exit = ~after(exit[spells.subject], spells.stop)
    uneven = np.bincount(spells.subject, reaches_exit) < len(spells.event_types)
    if uneven.any():
        raise DataError(
            "Some subjects are followed longer for some event types: "
            f"{name_ids(spells.ids[uneven])}. {why} Choose one with data.select()."
        )


def _places(times: Floats) -> Ints:
    """Number the distinct times from 1. Those that differ by rounding alone are one."""
    distinct, inverse = np.unique(times, return_inverse=True)
    return np.append(1, after(distinct[1:], distinct[:-1])).cumsum()[inverse]


def _states(sample: Sample, time: Ints, end: Ints, dead: Bools) -> tuple[Ints, Ints, Ints]:
    """The subject, start and rank of a state from entry, from each event, and from death.

    The living rank before the dead, then fewer events before more, then a later last event.
    """
    spells, n, span = sample.spells, len(end), end.max() + 1
    count = np.ones(len(time)) if spells.event_count is None else spells.event_count
    subject = np.concatenate([np.arange(n), spells.subject[spells.event_spell], dead.nonzero()[0]])
    since = np.concatenate([np.zeros(n, np.int64), time, end[dead]])
    added = np.concatenate([np.zeros(n), count, np.zeros(dead.sum())]).astype(np.int64)
    order = np.argsort(subject * span + since, kind="stable")
    subject, since, total = subject[order], since[order], added[order].cumsum()
    count_so_far, death = total - total[order < n][subject], order >= n + len(time)
    last_event = np.where(death, np.roll(since, 1), since)
    badness = (death * (count_so_far.max() + 1) + count_so_far) * span - last_event
    return subject, since, np.unique(badness, return_inverse=True)[1].astype(np.int64)
