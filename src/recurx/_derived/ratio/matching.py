"""Matching two margins on id, which gives their `Pairs`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.double_sums import Events
from recurx._core.threads import run
from recurx._core.types import Floats, Ints
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids, show, unknown_column
from recurx._data.ordering import after, group_offsets, search_groups, take
from recurx._data.queries import check_size
from recurx._data.spells import Column
from recurx._derived.ratio.lattice import Lattice
from recurx._derived.ratio.margins import FittedMargin
from recurx._derived.ratio.pairs import Group, Pairs
from recurx._errors import DataError

_MAX_RECTANGLES = 50_000_000


class Margins(NamedTuple):
    both: tuple[FittedMargin, FittedMargin]
    lattices: tuple[Lattice | None, Lattice | None]
    """Where each one's events are recorded; None for continuous times."""


@dataclass(frozen=True)
class Segments:
    """A margin's spells, cut where the covariates of the rate ratio change."""

    spell: Ints
    subject: Ints
    start: Floats
    stop: Floats
    columns: Mapping[str, Column]
    events: Events
    dropped: dict[str, int]


def column_sources(margins: tuple[FittedMargin, FittedMargin]) -> dict[str, list[tuple[int, str]]]:
    """The names that a form may use, each with the margins and columns that it stands for."""
    sources: dict[str, list[tuple[int, str]]] = {}
    names = [margin.sample.study.names() if margin.sample.study else [] for margin in margins]
    for side, columns in enumerate(names):
        for name in columns:
            sources.setdefault(name, []).append((side, name))
    for side, columns in enumerate(names):
        for name in columns:
            sources.setdefault(f"{name}_{'st'[side]}", [(side, name)])
    return sources


def match(given: Margins, variables: Sequence[str], missing: str) -> Pairs:
    """Pair the margins' follow-up by subject, with the covariates ``variables``."""
    margins, lattices = given
    sources = column_sources(margins)
    for name in variables:
        if name not in sources:
            raise unknown_column(name, sources)
    wanted = [source for name in variables for source in sources[name]]
    a, b = run(
        lambda j: _segments(
            margins[j], lattices[j], [name for side, name in wanted if side == j], missing
        ),
        [0, 1],
    )
    ids, other_ids = (margin.sample.spells.ids for margin in margins)
    rows = _join(label_positions(ids, other_ids)[a.subject], b.subject, len(other_ids))
    if not len(rows[0]):
        raise DataError(
            f"The margins have no subject in common: fit_a has {name_ids(ids)}, and fit_b "
            f"{name_ids(other_ids)}. They are matched on id."
        )
    subject, spells = a.subject[rows[0]], (a.spell[rows[0]], b.spell[rows[1]])

    def agreed(first: Column, second: Column, problem: str) -> Column:
        if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
            left, right = pd.Categorical(first), pd.Categorical(second)
            differ = label_positions(left.categories, right.categories)[left.codes] != right.codes
        else:
            differ = first != second
        if differ.any():
            raise DataError(f"{problem} See {name_ids(ids[subject[differ]])}.")
        return first

    columns = {}
    for name in variables:
        values = [take((a, b)[j].columns[column], rows[j]) for j, column in sources[name]]
        columns[name] = agreed(
            values[0],
            values[-1],
            f"Column {name!r} differs between s and t. Write {name}_s for its value at s, in "
            f"fit_a, or {name}_t for its value at t.",
        )
    weights = [
        np.ones(len(spell)) if margin.sample.weight is None else margin.sample.weight[spell]
        for margin, spell in zip(margins, spells, strict=True)
    ]
    agreed(weights[0], weights[1], "A subject must have one weight throughout both margins.")
    clusters, places = _pooled_clusters(margins)
    cluster = [
        np.arange(len(clusters))[place][margin.sample.cluster[spell]]
        for margin, place, spell in zip(margins, places, spells, strict=True)
    ]
    agreed(cluster[0], cluster[1], "Both margins must be fitted with the same cluster=.")

    pattern, example = np.zeros(len(subject), np.int64), np.zeros(1, np.int64)
    if columns:
        pattern, labels = group_codes(list(columns.values()))
        example = np.empty(len(labels), np.int64)
        example[pattern] = np.arange(len(pattern))
    edges = [(side.start[row], side.stop[row]) for side, row in zip((a, b), rows, strict=True)]
    (s_start, s_stop), (t_start, t_stop) = edges
    return Pairs(
        margins,
        margins[0] is margins[1],
        int(np.count_nonzero(np.diff(subject))) + 1,
        (_events_of(a, rows[0]), _events_of(b, rows[1])),
        rows,
        _groups(margins, spells, edges, pattern, cluster[0]),
        weights[0],
        cluster[0],
        clusters,
        places,
        pattern,
        {name: take(column, example) for name, column in columns.items()},
        len(example),
        (float(s_start.min()), float(s_stop.max()), float(t_start.min()), float(t_stop.max())),
        a.dropped | b.dropped,
        lattices,
    )


def _events_of(segments: Segments, rows: Ints) -> Events:
    return segments.events._replace(span=segments.events.span.take(rows, axis=0))


def label_positions(labels: pd.Index, among: pd.Index) -> Ints:
    """Where each label is among the others, or -1."""
    if labels is among or labels.equals(among):
        return np.arange(len(labels), dtype=np.int64)
    if labels.dtype != among.dtype:  # as Python objects, large integers compare exactly
        labels, among = labels.astype(object), among.astype(object)
    return among.get_indexer(labels).astype(np.int64, copy=False)


def _pooled_clusters(
    margins: tuple[FittedMargin, FittedMargin],
) -> tuple[pd.Index, tuple[Ints | slice, Ints | slice]]:
    first, second = (margin.sample.clusters for margin in margins)
    if first is second or first.equals(second):
        return first, (slice(None), slice(None))
    place = label_positions(second, first)
    new = np.flatnonzero(place < 0)
    place[new] = len(first) + np.arange(len(new))
    return first.append(second[new]) if len(new) else first, (slice(len(first)), place)


def _join(key: Ints, sorted_key: Ints, n_keys: int) -> tuple[Ints, Ints]:
    """Every two positions with equal keys. The key -1 matches nothing."""
    offsets = np.append(group_offsets(sorted_key, n_keys), 0)
    begin = offsets[key]
    count = np.where(key < 0, 0, offsets[key + 1] - begin)
    if (total := int(count.sum())) > _MAX_RECTANGLES:
        raise DataError(
            f"The spells of each subject make {total:,} pairs; the limit is "
            f"{_MAX_RECTANGLES:,}. Use covariates that change less often."
        )
    left = np.repeat(np.arange(len(key), dtype=np.int64), count)
    return left, np.arange(total) + (begin - count.cumsum() + count)[left]


def _segments(
    margin: FittedMargin, lattice: Lattice | None, names: list[str], missing: str
) -> Segments:
    spells, study = margin.sample.spells, margin.sample.study
    spell = np.arange(len(spells.start), dtype=np.int64)
    start, stop, columns, dropped = spells.start, spells.stop, spells.columns, {}
    segment, time, size = spells.event_spell, spells.event_time, spells.event_size
    if study is not None and not set(names) <= set(columns):
        other = study.spells(list(dict.fromkeys(names)), missing)
        if lattice is not None:
            other = replace(other, start=lattice.snap(other.start), stop=lattice.snap(other.stop))
        dropped = {what: n for what, n in other.dropped.items() if what not in study.dropped}
        key = label_positions(spells.ids, other.ids)[spells.subject]
        spell, row = _join(key, other.subject, len(other.ids))
        start = np.maximum(start[spell], other.start[row])
        stop = np.minimum(stop[spell], other.stop[row])
        overlap = after(stop, start)
        spell, row, start, stop = spell[overlap], row[overlap], start[overlap], stop[overlap]
        if not len(spell):
            raise DataError(f"No follow-up of a margin is complete in {show(names)}.")
        columns = {name: take(column, row) for name, column in other.columns.items()}
        offsets = group_offsets(spell, len(spells.start))
        segment = search_groups(offsets, stop, spells.event_spell, time)
        inside = segment < offsets[spells.event_spell + 1]
        inside &= after(time, start.take(segment, mode="clip"))
        segment, time, size = segment[inside], time[inside], None if size is None else size[inside]
    offsets = group_offsets(segment, len(spell))
    events = Events(time, size, np.column_stack([offsets[:-1], offsets[1:]]))
    return Segments(spell, spells.subject[spell], start, stop, columns, events, dropped)


def _groups(
    margins: tuple[FittedMargin, FittedMargin],
    spells: tuple[Ints, Ints],
    edges: list[tuple[Floats, Floats]],
    pattern: Ints,
    cluster: Ints,
) -> list[Group]:
    # In order of exit, a sweep meets the rectangles nearly in their order in memory.
    order = np.argsort(edges[0][1]).astype(np.int64, copy=False)
    first, second = (
        np.zeros(len(spell), np.int64) if (of := m.sample.timeline.stratum) is None else of[spell]
        for m, spell in zip(margins, spells, strict=True)
    )
    bounds = [0, len(order)]
    if (key := first * len(margins[1].sample.strata) + second).any():
        order = order[np.argsort(key[order], kind="stable")]
        bounds = [0, *(np.flatnonzero(np.diff(key[order])) + 1).tolist(), len(order)]
    check_size(1000 * len(bounds), "The sums by pair of strata")

    def group(rows: Ints) -> Group:
        strata = int(first[rows[0]]), int(second[rows[0]])

        def side(j: int) -> tuple[Ints, list[Floats], list[Ints]]:
            times = [each.take(rows) for each in edges[j]]
            stratum = np.full(len(rows), strata[j], np.int64) if strata[j] else None
            cells = [margins[j].grid.after(each, stratum) for each in times]
            return spells[j].take(rows), times, cells

        own, times, cells = zip(*run(side, [0, 1]), strict=True)
        return Group(rows, strata, own, times, cells, pattern.take(rows), cluster.take(rows))

    return [group(order[begin:end]) for begin, end in pairwise(bounds)]
