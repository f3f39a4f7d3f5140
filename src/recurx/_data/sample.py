"""The spells of a fit, each with its stratum, cluster and weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import RiskIndex, Timeline
from recurx._core.sparse import Matrix
from recurx._core.sums import group_sums
from recurx._core.types import Array, Floats, Ints
from recurx._data.design import Design, split_by_type
from recurx._data.formula import Formula
from recurx._data.groups import dense_codes
from recurx._data.parts import Parts, Whole
from recurx._data.spells import Spells
from recurx._data.strata import Strata
from recurx._data.study import Study
from recurx._errors import DataError, DataWarning, first_few, warn
from recurx._storage.values import stored

Names = str | Sequence[str] | None
#: The times that bound the cells of a grid: those of the events; those at which a risk set changes;
#: both; or whichever of the first two are fewer, for sums that treat events alike between changes.
Cells = Literal["events", "changes", "both", "fewer"]
_MANY_SPELLS = 2**20


def as_names(names: Names) -> list[str]:
    if names is None:
        return []
    return [*dict.fromkeys(names)] if pd.api.types.is_list_like(names) else [names]  # type: ignore[list-item]


@dataclass(frozen=True)
class Counts:
    """How much a sample holds."""

    subjects: int
    events: int
    clusters: int
    event_weight: float
    """The events, each times its weight and increment."""
    deaths: int = 0
    sized: bool = False
    """Whether some event's increment is not its count."""
    facts: dict[str, object] = field(default_factory=dict)
    """What a summary shows of the types, strata and weights."""
    dropped: dict[str, int] = field(default_factory=dict)

    def check_events(self) -> None:
        """Refuse a sample with nothing to fit."""
        if not self.event_weight:
            raise DataError(
                "There are no events (of positive weight and size), so there is nothing to "
                "estimate."
            )


@stored("outline")
@dataclass(frozen=True)
class Outline:
    """Where a sample's curves live, without its subjects."""

    strata: Strata
    first: Floats
    last: Floats
    """Per stratum, the first entry and the last exit."""
    unit: str | None = None
    clock: str = "total"
    conditional: bool = False
    """Whether the strata or the clock depend on earlier events, so that a curve is no mean."""


class Block(NamedTuple):
    """Some whole clusters of a sample with their design, indexed into the grid of all."""

    sample: "Sample"
    grid: Grid
    sets: RiskIndex
    x: Matrix
    offset: Floats | None


class DesignedSpells(NamedTuple):
    """Some whole clusters of a sample with their design, for sums that need no grid."""

    sample: "Sample"
    x: Matrix
    offset: Floats | None


class Summable(Protocol):
    """What a sample answers whether it is in memory or in partitions."""

    @property
    def counts(self) -> Counts: ...

    @property
    def outline(self) -> Outline: ...

    @property
    def id_names(self) -> tuple[str, ...]: ...

    @property
    def whole(self) -> "Sample":
        """The spells themselves, which partitions refuse."""

    def design(
        self, formula: Formula, by_type: Names | bool = None, *, compact: bool = False
    ) -> Design:
        """The formula on the spells, with a column per event type for the terms in ``by_type``.

        A ``compact`` design may hold `SparseRows`, for an equation that takes any `Matrix`.
        """

    def lay_out(
        self, design: Design, cells: Cells, also: Knots | None = None
    ) -> tuple[Grid, Parts[Block]]:
        """A grid, and the spells in it. ``also`` joins a grid that holds the changes."""

    def rows(self, design: Design) -> Parts[DesignedSpells]:
        """The spells, without a grid."""

    def as_read(self) -> Parts["Sample"]:
        """The spells with their ids and columns. Each part numbers its strata for itself."""

    def lone_strata(self) -> Ints:
        """The strata in which fewer than two clusters have any weight."""


@dataclass(frozen=True)
class Sample:
    """A `Summable` in memory."""

    spells: Spells
    timeline: Timeline
    strata: Strata
    cluster: Ints
    """Per spell, a position in `clusters`."""
    clusters: pd.Index
    weight: Floats | None
    """Per spell; None when all are 1."""
    study: Study | None = None
    """Where a second stage finds further columns."""
    id_names: tuple[str, ...] = ()
    type_name: str = "event_type"
    """What the event type is called in new data and in tables."""
    unit: str | None = None
    clock: str = "total"
    conditional: bool = False
    """Whether the strata or the clock depend on earlier events."""
    copies: Floats | None = None
    """Per spell, how often a resample holds it. `weight` includes this."""
    _indexed: dict[str, tuple[Grid, RiskIndex]] = field(default_factory=dict, repr=False)

    @property
    def whole(self) -> "Sample":
        return self

    @cached_property
    def event_weight(self) -> Floats | None:
        """Per event, its spell's weight times its increment; None when all are 1."""
        size = self.spells.event_size
        if self.weight is None:
            return size
        weight = self.weight[self.spells.event_spell]
        return weight if size is None else weight * size

    def resampled(self, copies: Floats) -> "Sample":
        """The sample with so many copies of each cluster. It shares this one's grids."""
        factor = copies[self.cluster]
        weight = factor if self.weight is None else self.weight * factor
        return replace(self, weight=weight, copies=factor)

    def retimed(self, spells: Spells, timeline: Timeline) -> "Sample":
        """The same spells with other ends and events, and so with grids of their own."""
        return replace(self, spells=spells, timeline=timeline, _indexed={})

    def index(self, cells: Cells, also: Knots | None = None) -> tuple[Grid, RiskIndex]:
        """A grid, and who is at risk in its cells."""
        line = self.timeline
        if cells == "fewer":
            cells = "changes" if len(line.start) < len(line.event_time) else "events"
        if also is not None:
            return line.between_changes(split_at_events=cells == "both", also=also)
        if cells not in self._indexed:
            self._indexed[cells] = (
                line.at_event_times()
                if cells == "events"
                else line.between_changes(split_at_events=cells == "both")
            )
        return self._indexed[cells]

    def shed(self) -> bool:
        """Forget the grids if they are large, and say whether they were."""
        if large := len(self.cluster) > _MANY_SPELLS:
            self._indexed.clear()
        return large

    def lay_out(
        self, design: Design, cells: Cells, also: Knots | None = None
    ) -> tuple[Grid, Parts[Block]]:
        grid, sets = self.index(cells, also)
        return grid, Whole(Block(self, grid, sets, design.matrix, design.offset))

    def rows(self, design: Design) -> Parts[DesignedSpells]:
        return Whole(DesignedSpells(self, design.matrix, design.offset))

    def as_read(self) -> Parts["Sample"]:
        return Whole(self)

    def design(
        self, formula: Formula, by_type: Names | bool = None, *, compact: bool = False, **more: Any
    ) -> Design:
        more["unit"] = self.spells.subject if compact else None
        design = formula.build(self.spells.columns, len(self.cluster), row_ids=self.ids_of, **more)
        if not by_type:
            return design
        chosen: Any = True if isinstance(by_type, bool) else as_names(by_type)
        return split_by_type(design, self.spells, self.type_name, chosen)

    @property
    def grouping(self) -> tuple[Ints, int]:
        """Each spell's cluster, and the number of clusters."""
        return self.cluster, len(self.clusters)

    def by_cluster(self, values: Floats) -> Floats:
        """Sum rows from spells to clusters. Where those are the same, ``values`` is returned."""
        if self.cluster is self.spells.subject:
            return self.by_subject(values)
        return group_sums(self.cluster, len(self.clusters), values)

    def by_subject(self, values: Floats) -> Floats:
        """Sum rows from spells to subjects. Where those are the same, ``values`` is returned."""
        if len(self.spells.ids) == len(values):
            return values
        return group_sums(self.spells.subject, len(self.spells.ids), values, ordered=True)

    def ids_of(self, spells: Array) -> pd.Index:
        """The subject ids of some spells."""
        return self.spells.ids[self.spells.subject[spells]]

    def lone_strata(self) -> Ints:
        stratum, n_clusters = self.timeline.stratum, len(self.clusters)
        unit = self.cluster if stratum is None else stratum * n_clusters + self.cluster
        units = dense_codes(unit if self.weight is None else unit[self.weight > 0])[1]
        return np.flatnonzero(np.bincount(units // n_clusters, minlength=len(self.strata)) < 2)

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.strata, *self.timeline.span(), self.unit, self.clock, self.conditional)

    @cached_property
    def counts(self) -> Counts:
        spells, weight = self.spells, self.event_weight
        count, size, n = spells.event_count, spells.event_size, len(spells.event_time)
        dead = () if spells.terminal is None else spells.subject[spells.terminal]
        return Counts(
            len(spells.ids),
            n if count is None else int(count.sum()),
            len(self.clusters),
            float(n if weight is None else weight.sum()),
            int(np.count_nonzero(np.diff(dead, prepend=-1))),
            size is not None and bool((size != (1 if count is None else count)).any()),
            self._facts(),
            spells.dropped,
        )

    def _facts(self) -> dict[str, object]:
        spells, stratum, facts = self.spells, self.timeline.stratum, dict[str, object]()
        if len(spells.event_types) > 1:
            facts["event types"] = first_few(spells.event_types, 8)
        if stratum is not None:
            events = np.bincount(stratum[spells.event_spell], minlength=len(self.strata))
            empty = np.count_nonzero(events == 0)
            facts["strata"] = (
                f"{len(self.strata):,} by {', '.join(map(str, self.strata.labels))}"
                + (f" ({empty:,} without events)" if empty else "")
            )
        if self.weight is not None and not self.weight.all():
            weightless = self.by_subject(self.weight) == 0
            facts["with weight zero"] = f"{np.count_nonzero(weightless):,} subjects"
        return facts


def warn_of_lone_strata(sample: Summable) -> None:
    """A robust variance compares clusters, so a curve from one cluster has none."""
    if len(lone := sample.lone_strata()):
        warn(
            f"Fewer than two clusters have any weight in {sample.outline.strata.name(lone)}, "
            "so the standard errors of curves there mean nothing.",
            DataWarning,
        )
