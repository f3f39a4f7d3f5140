"""Two margins matched on id: a rectangle of (s, t) for each two spells of one subject."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.double_sums import Ends, Events
from recurx._core.threads import run
from recurx._core.types import TIME_TOLERANCE, Floats, Ints
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids, show, unknown_column
from recurx._data.ordering import after, group_offsets, search_groups, take
from recurx._data.queries import check_size
from recurx._data.resolution import find_resolution
from recurx._data.sample import Sample
from recurx._data.spells import Column
from recurx._derived.ratio.lattice import Lattice, Resolution, find_lattices, is_crowded
from recurx._derived.ratio.margins import FittedMargin, Gradient, read_margin, read_training
from recurx._derived.ratio.recording import compare_scales, cut_note
from recurx._derived.ratio.tiles import Tile
from recurx._errors import DataError, caution

_DEATHS = (
    "Death is treated as censoring. If it is related to either process, rho differs from 1 even "
    "where the processes are independent."
)
_NO_UNIT = (
    "The event times are heavily tied, yet not whole units apart, as when months are counted in "
    "days from each entry. That can overstate rho at the shortest lags: round them to one unit."
)
_MAX_RECTANGLES = 50_000_000
#: The standard errors lose about 1e-17 times the product of the margins' imbalances.
_MAX_IMBALANCE = 1e10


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


@dataclass(frozen=True)
class Group:
    """The rectangles with the same stratum in each margin."""

    rectangles: Ints
    strata: tuple[int, int]
    spells: tuple[Ints, ...]
    edges: tuple[list[Floats], ...]
    """On each side, the starts and the stops."""
    cells: tuple[list[Ints], ...]
    """The margin's first cell after each of the `edges`."""
    pattern: Ints
    cluster: Ints

    @cached_property
    def ends(self) -> list[Ends]:
        """The `edges` in order, for a sweep."""
        return run(lambda edges: Ends.of(*edges), self.edges)


class Side(NamedTuple):
    """Intervals of one stratum of a margin. The fields are those of `Group`, for that margin."""

    margin: FittedMargin
    stratum: int
    spells: Ints
    edges: list[Floats]
    cells: list[Ints]
    loadings: list[Floats]

    def take(self, rows: Ints) -> "Side":
        edges = [each.take(rows) for each in self.edges]
        cells = [each.take(rows) for each in self.cells]
        loadings = [each.take(rows) for each in self.loadings]
        return Side(self.margin, self.stratum, self.spells.take(rows), edges, cells, loadings)


@dataclass(frozen=True)
class Pairs:
    margins: tuple[FittedMargin, FittedMargin]
    own_past: bool
    n_subjects: int
    events: tuple[Events, Events]
    segments: tuple[Ints, Ints]
    """Per rectangle, which of each margin's `Segments` it spans."""
    groups: list[Group]
    weight: Floats
    cluster: Ints
    """Per rectangle, a position in `clusters`."""
    clusters: pd.Index
    """Those of either margin: a subject in one alone still moves that margin's estimates."""
    margin_clusters: tuple[Ints | slice, Ints | slice]
    """The positions of each margin's clusters in `clusters`."""
    pattern: Ints
    """Per rectangle, a position in the columns of `patterns`."""
    patterns: dict[str, Column]
    """The distinct rows of covariates."""
    n_patterns: int
    box: tuple[float, float, float, float]
    """The first and last s, and the first and last t."""
    dropped: dict[str, int]
    lattices: tuple[Lattice | None, Lattice | None] = (None, None)
    _gathered: dict[tuple[object, ...], Any] = field(default_factory=dict, init=False)

    def loadings(self, group: Group, side: int) -> list[Floats]:
        """Per rectangle, those of one margin."""
        if (key := (group.strata, side)) not in self._gathered:
            spells = group.spells[side]
            self._gathered[key] = [each.take(spells) for each in self.margins[side].loadings]
        return self._gathered[key]

    def side(self, group: Group, j: int) -> Side:
        """The group's rectangles, as one margin sees them."""
        own = group.spells[j], group.edges[j], group.cells[j], self.loadings(group, j)
        return Side(self.margins[j], group.strata[j], *own)

    def products(self, group: Group) -> Iterator[tuple[tuple[int, int], Floats]]:
        """Each two loadings, one of each margin, and the rectangles' weights times both."""
        for j, k in product(*(range(len(margin.loadings)) for margin in self.margins)):
            if (key := (group.strata, j, k)) not in self._gathered:
                self._gathered[key] = self._loaded(group, 0, j) * self.loadings(group, 1)[k]
            yield (j, k), self._gathered[key]

    def by_beta(
        self, group: Group, rows: Ints | slice, parts: tuple[int, int], values: Floats, side: int
    ) -> Floats:
        """(p, q): the derivative in one margin's beta of the sum of ``values``, which has a row for
        each of the group's ``rows``, times the weights of one of the `products`."""
        margin = self.margins[side]
        if parts[side] < len(margin.loadings) - 1:
            return np.zeros((margin.design.shape[1], values.shape[1]))
        weight = self._loaded(group, 1 - side, parts[1 - side])[rows]
        return margin.by_beta(group.spells[side][rows], weight, values)

    def less_first_stage(self, scores: Floats, gradients: Sequence[Gradient]) -> Floats:
        """Take off ``scores`` how each cluster moves the expected sums through both margins."""
        moved = run(lambda j: self.margins[j].influence(gradients[j]), [0, 1])
        for place, part in zip(self.margin_clusters, moved, strict=True):
            scores[place] -= part
        return scores

    def _loaded(self, group: Group, side: int, j: int) -> Floats:
        if (key := (group.strata, "weight")) not in self._gathered:
            self._gathered[key] = self.weight.take(group.rectangles)
        weight: Floats = self._gathered[key]
        return weight * self.loadings(group, side)[j]

    @cached_property
    def sampled_patterns(self) -> tuple[dict[str, Column], int]:
        """The rows on which a form is probed: a spread, and each column's levels or extremes."""
        rows = [np.linspace(0, self.n_patterns - 1, 8).astype(np.int64)]
        for column in self.patterns.values():
            _, first = np.unique(getattr(column, "codes", column), return_index=True)
            rows.append(first if len(first) <= 64 else first[[0, -1]])
        chosen = np.unique(np.concatenate(rows)).astype(np.int64, copy=False)
        return {name: take(column, chosen) for name, column in self.patterns.items()}, len(chosen)

    @property
    def samples(self) -> list[Sample]:
        """Those of the margins; one for a process and its own past."""
        return [margin.sample for margin in self.margins[: 2 - self.own_past]]

    @property
    def slack(self) -> float:
        """Times, or differences of times, that are this close are one."""
        return 2 * TIME_TOLERANCE * max(map(abs, self.box))

    def snap(self, name: str, values: Floats) -> Floats:
        """Values of s, of t or of their difference, moved onto the rounded ones that they tie."""
        if name in ("s", "t"):
            lattice = self.lattices["st".index(name)]
            return values if lattice is None else lattice.threshold(values, lags=False)
        found = [lattice for lattice in self.lattices if lattice]
        finest = min(found, key=lambda each: each.unit, default=None)
        return values if finest is None else finest.threshold(values, lags=True)

    @property
    def plane(self) -> Tile:
        """All pairs of times, or for a process and its own past those with s < t."""
        (s0, s1, t0, t1), slack = self.box, self.slack
        return Tile(
            s0 - slack, s1 + slack, t0 - slack, t1 + slack, slack if self.own_past else -inf
        )

    def reweighted(self, copies: Floats) -> "Pairs":
        """The same rectangles, with both margins fitted to so many copies of each cluster."""
        a = b = self.margins[0].reweighted(copies[self.margin_clusters[0]])
        if not self.own_past:
            b = self.margins[1].reweighted(copies[self.margin_clusters[1]])
        return replace(self, margins=(a, b), weight=self.weight * copies[self.cluster])


def read_margins(fit_a: object, fit_b: object, resolution: Resolution) -> Margins:
    """The two margins; the same one twice for a process and its own past."""
    fits = {"fit_a": fit_a} | ({} if fit_b is None else {"fit_b": fit_b})
    trained = [read_training(fit, name) for name, fit in fits.items()]
    samples, notes = [each.equation.sample for each in trained], []
    if fit_b is not None:
        first, second = (sample.spells for sample in samples)
        if samples[0].study is samples[1].study or (
            first.event_types == second.event_types
            and first.ids.equals(second.ids)
            and np.array_equal(first.event_time, second.event_time)
            and np.array_equal(first.subject[first.event_spell], second.subject[second.event_spell])
        ):
            raise DataError(
                "Both fits are of the same events, so each event would be paired with itself. "
                "For a process and its own past, pass one fit alone."
            )
        notes.append(compare_scales(samples[0], samples[1], _positions(first.ids, second.ids)))
    every = [sample.spells for sample in samples]
    span = min(each.start.min() for each in every), max(each.stop.max() for each in every)
    lattices = find_lattices([each.event_time for each in every], span, resolution)
    margins = run(lambda given: read_margin(*given), list(zip(trained, lattices, strict=True)))
    a, b = margins[0], margins[-1]
    if a.imbalance() * b.imbalance() > _MAX_IMBALANCE:
        raise DataError(
            "Some spell's fitted rate is so far above all others that the double sums would lose "
            "their digits. Look for an outlying covariate or offset in the margins."
        )
    if resolution is not None and any(map(_lacks_unit, margins, lattices)):
        notes.append(_NO_UNIT)
    notes.append(cut_note([margin.sample for margin in margins]))
    if any(sample.counts.deaths for sample in samples):
        notes.append(_DEATHS)
    for note in filter(None, notes):
        caution(note)
    return Margins((a, b), (lattices[0], lattices[-1]))


def _lacks_unit(margin: FittedMargin, lattice: Lattice | None) -> bool:
    times = margin.sample.spells.event_time
    if lattice is not None or not is_crowded(times):
        return False
    return margin.drift is not None or find_resolution(times) is not None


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
    rows = _join(_positions(ids, other_ids)[a.subject], b.subject, len(other_ids))
    if not len(rows[0]):
        raise DataError(
            f"The margins have no subject in common: fit_a has {name_ids(ids)}, and fit_b "
            f"{name_ids(other_ids)}. They are matched on id."
        )
    subject, spells = a.subject[rows[0]], (a.spell[rows[0]], b.spell[rows[1]])

    def agreed(first: Column, second: Column, problem: str) -> Column:
        if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
            left, right = pd.Categorical(first), pd.Categorical(second)
            differ = _positions(left.categories, right.categories)[left.codes] != right.codes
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


def _positions(labels: pd.Index, among: pd.Index) -> Ints:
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
    place = _positions(second, first)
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
        key = _positions(spells.ids, other.ids)[spells.subject]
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
