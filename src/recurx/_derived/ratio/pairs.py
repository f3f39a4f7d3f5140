"""The follow-up that two margins share: a rectangle of (s, t) for each two spells of a subject."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.double_sums import Ends, Events
from recurx._core.threads import run
from recurx._core.types import TIME_TOLERANCE, Floats, Ints
from recurx._data.ordering import take
from recurx._data.sample import Sample
from recurx._data.spells import Column
from recurx._derived.ratio.lattice import Lattice
from recurx._derived.ratio.margins import FittedMargin, Gradient
from recurx._derived.ratio.tiles import Tile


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
