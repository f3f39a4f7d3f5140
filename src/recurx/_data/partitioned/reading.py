"""One partition through the in-memory checks, and what is told of it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from recurx._data.partitioned.partitions import Tables
from recurx._data.partitioned.tasks import Spillable
from recurx._data.registry import Agreement
from recurx._data.sample import Sample
from recurx._data.selection import select_sample
from recurx._data.study import Study
from recurx._data.times import Times
from recurx._errors import DataError, NoRowsError, caution, cautions, holding_warnings, warn

#: Warnings that hold of the data only if they hold of every partition, or of most.
_OF_ALL = re.compile(" is not among the codes of | is never missing and ")
_OF_MOST = re.compile("Nearly every row|rows outside follow-up|on the day after|not followed over")


@dataclass
class Tally:
    """What some partitions hold, and what was said while reading them."""

    subjects: int = 0
    events: int = 0
    clusters: int = 0
    spells: int = 0
    deaths: int = 0
    weightless: int = 0
    """The subjects of weight zero."""
    event_weight: float = 0.0
    sized: int = 0
    """The partitions in which some event's increment is not its count."""
    dropped: Counter[str] = field(default_factory=Counter)
    types: list[object] = field(default_factory=list)
    """The event types of the rows that were kept."""
    warnings: list[Warning] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    """Why partitions have no spells."""
    faults: list[str] = field(default_factory=list)
    """Why partitions are refused."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + vars(other)[name] for name, value in vars(self).items()})

    def failed(self, error: DataError) -> "Tally":
        if isinstance(error, NoRowsError):
            return replace(self, dropped=Counter(error.dropped), empty=[str(error)])
        return replace(self, faults=[str(error)])


@dataclass(frozen=True)
class Checked(Spillable):
    """A partition's subjects, if it has any. Its tally counts nothing yet."""

    study: Study | None
    tally: Tally


@dataclass(frozen=True)
class Part(Spillable):
    """A partition's spells, if it has any. Its strata and clusters are numbered within it."""

    sample: Sample | None
    tally: Tally


def check_part(
    read: Callable[[Tables, Agreement], Study],
    times: Sequence[Times],
    types: tuple[object, ...],
    tables: Tables,
) -> Checked:
    found: list[object] = []

    def all_types(own: tuple[object, ...]) -> tuple[object, ...]:
        found.extend(own)
        return types

    with holding_warnings() as warnings:
        tally = Tally(types=found, warnings=warnings)
        try:
            return Checked(read(tables, Agreement(times, all_types)), tally)
        except DataError as error:
            return Checked(None, tally.failed(error))


def count(checked: Checked, selected: tuple[object, ...]) -> Part:
    """The subjects and events as data in memory count them, with or without time at risk."""
    if (study := checked.study) is None:
        return Part(None, checked.tally)
    rows = study.rows.of_type(study.event_types.index(selected[0])) if selected else study.rows
    counts = Tally(study.n_subjects, rows.events.total(), spells=1, dropped=Counter(study.dropped))
    return Part(None, checked.tally + counts)


def select_part(
    checked: Checked, selected: tuple[object, ...], columns: Sequence[str], **selection: Any
) -> Part:
    study, before = checked.study, checked.tally
    if study is None:
        return Part(None, before)
    with holding_warnings() as warnings:
        try:
            if selected and not np.any(study.rows.kind == study.event_types.index(selected[0])):
                message = f"No subject is at risk of event type {selected[0]!r}."
                raise NoRowsError(message, study.dropped)
            sample = select_sample(
                study.of_type(*selected) if selected else study, columns, **selection
            )
        except DataError as error:
            return Part(None, before.failed(error))
        noted = cautions()
    counts, weight = sample.counts, sample.weight
    tally = Tally(
        subjects=counts.subjects,
        events=counts.events,
        clusters=counts.clusters,
        spells=len(sample.cluster),
        deaths=counts.deaths,
        weightless=0 if weight is None else int(np.sum(sample.by_subject(weight) == 0)),
        event_weight=counts.event_weight,
        sized=counts.sized,
        dropped=Counter(counts.dropped),
        warnings=warnings,
        cautions=noted,
    )
    return Part(replace(sample, study=None), before + tally)


def added(parts: Sequence[Tally]) -> Tally:
    """The counts of all the data. Gives each of the partitions' errors and warnings once."""
    counts, n = sum(parts, Tally()), len(parts)
    for same in _by_topic(counts.faults):
        raise DataError(_worded(same, n))
    if not counts.spells:
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in counts.dropped.items())
        raise DataError(re.sub(r"(?<= left) \(.*\)", f" ({reasons})", max(counts.empty, key=len)))
    filled = [each for each in parts if each.spells]
    kinds = {str(each): type(each) for each in counts.warnings}
    for same in _by_topic([text for each in filled for text in {str(w): 0 for w in each.warnings}]):
        text = same[0]
        share = 1 if _OF_ALL.search(text) else 0.5 if _OF_MOST.search(text) else 0
        if len(same) < share * len(filled):
            continue
        if text in counts.cautions:
            caution(text, kinds[text])
        else:
            warn(_worded(same, n), kinds[text])
    return counts


def _by_topic(messages: Sequence[str]) -> list[list[str]]:
    """Those that begin with the same columns and words, apart from counts and plurals."""
    topics: dict[str, list[str]] = {}
    for message in messages:
        start = re.split(r": |\. ", message)[0]
        key = re.sub(r"('[^']*')|[\d,]+|s\b|\b(?:has|have|is|are)\b", r"\1", start)
        topics.setdefault(key, []).append(message)
    return list(topics.values())


def _worded(same: Sequence[str], n_parts: int) -> str:
    """The first of some partitions' messages, which does not pass its counts off as the data's."""
    if len(same) > 1 and (len(set(same)) > 1 or re.search(r"\b\d[\d,]* [a-z]", same[0])):
        return f"{same[0]} (This is of one partition; {len(same)} of {n_parts} have the like.)"
    return same[0]
