"""The second kind of sample: it answers sums by reducing over partitions.

A likelihood is no sum over partitions, but S0, S1 and the events in each cell are. Given those, a
partition's spells need nothing else of the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import RiskIndex
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.formula import Formula
from recurx._data.partitioned.encoding import encode, typed_columns
from recurx._data.partitioned.reading import Part, Tally
from recurx._data.partitioned.sketch import Sketch, pool, sketch
from recurx._data.partitioned.tasks import (
    Spillable,
    Task,
    beside,
    combine,
    compute,
    keep,
    task,
)
from recurx._data.partitioned.workers import OnWorkers
from recurx._data.parts import Parts
from recurx._data.sample import Block, Cells, Counts, DesignedSpells, Names, Sample
from recurx._errors import DataError, DataWarning, holding_warnings, needs_memory, warn

#: The most numbers in one partition's table of sums.
MAX_SUMS = 20_000_000
_SMALL_GRID = 100_000
_COARSER = "Round the times to the precision they really have, such as whole days."


@dataclass(frozen=True)
class _Encoded(Spillable):
    """A partition's spells in the shared strata, with their design less the shared origin."""

    sample: Sample
    x: Matrix
    offset: Floats | None


@dataclass(frozen=True)
class _InGrid(Spillable):
    sets: RiskIndex


class PartitionedSample:
    """A `Summable` on Dask. A sketch of a few spells stands for it on the client."""

    def __init__(
        self,
        tasks: list[Task],
        kept: list[Task],
        sketches: Sequence[Sketch | None],
        types: tuple[object, ...],
        tally: Tally,
    ) -> None:
        """The ``tasks`` make a `Part` each, and those are ``kept`` on the workers."""
        filled = [j for j, each in enumerate(sketches) if each is not None]
        self._unread, self._parts = [tasks[j] for j in filled], [kept[j] for j in filled]
        self._sketches = [each for each in sketches if each is not None]
        self._types, self._n_spells = types, tally.spells
        self._sketch = pool(self._sketches, types)
        self._numbers = _stratum_numbers(self._sketch, self._sketches)
        self.outline, self.id_names = self._sketch.outline, self._sketch.id_names
        self.lone_strata = self._sketch.lone_strata
        facts = self._sketch.counts.facts
        if "with weight zero" in facts:
            facts["with weight zero"] = f"{tally.weightless:,} subjects"
        self.counts = Counts(
            tally.subjects,
            tally.events,
            tally.clusters,
            tally.event_weight,
            tally.deaths,
            bool(tally.sized),
            facts,
            dict(tally.dropped),
        )
        self._dtypes: dict[str, Any] = {}
        self._design: Design | None = None
        self._encoded: list[Task] = []
        self._layouts: dict[str, tuple[Grid, Parts[Block]]] = {}

    @property
    def whole(self) -> Sample:
        raise needs_memory()

    def design(
        self, formula: Formula, by_type: Names | bool = None, *, compact: bool = False
    ) -> Design:
        """The design of the sketch, whose encoder then makes each partition's."""
        sample, factors = (
            self._sketch,
            {name: name in formula.factors for name in formula.variables},
        )
        if formula.factors or not factors.keys() <= sample.spells.columns.keys():
            sketches = compute(*beside(repeat(partial(sketch, factors=factors)), self._parts))
            with holding_warnings():  # those of the strata have been given
                sample = pool(sketches, self._types)
        self._dtypes = {name: column.dtype for name, column in sample.spells.columns.items()}
        everywhere = self.as_read().map(typed_columns, self._dtypes)
        design = sample.design(formula, by_type, compact=compact, everywhere=everywhere)
        for term in design.learnt:
            raise needs_memory(
                f"{term}, which looks at other rows, but is no center, scale or spline,"
            )
        return design

    def lay_out(
        self, design: Design, cells: Cells, also: Knots | None = None
    ) -> tuple[Grid, Parts[Block]]:
        if design is not self._design:
            self._encode(design)
        cells = "events" if cells == "fewer" else cells
        if also is not None:
            return self._on(cells, [also])
        if cells not in self._layouts:
            self._layouts[cells] = self._on(cells, [])
        return self._layouts[cells]

    def rows(self, design: Design) -> Parts[DesignedSpells]:
        if design is not self._design:
            self._encode(design)
        return OnWorkers.of(self._encoded).map(_rows)

    def as_read(self) -> Parts[Sample]:
        return OnWorkers.of(self._parts or keep(*self._unread)).map(attrgetter("sample"))

    def _encode(self, design: Design) -> None:
        """Once encoded, the rows as they were read are let go."""
        n_strata, parts = len(self.outline.strata), self._parts or keep(*self._unread)
        given: dict[str, Any] = {"n_strata": n_strata, "dtypes": self._dtypes}
        given["design"] = replace(design, matrix=None, offset=None)
        given["compact"] = isinstance(design.matrix, SparseRows)
        steps = [partial(_encoded, numbers=numbers, **given) for numbers in self._numbers]
        self._encoded, self._design = keep(*beside(steps, parts)), design
        self._parts, self._layouts = [], {}

    def _on(self, cells: Cells, more: list[Knots]) -> tuple[Grid, Parts[Block]]:
        assert self._design is not None
        line, parts = self._sketch.timeline, self._encoded
        shape: Any = {"n_strata": line.n_strata, "slack": line.slack}
        width = 1 + len(self._design.names)
        own = beside(repeat(partial(_own_times, cells=cells)), parts)
        (knots,) = compute(combine(_merged, own, width=width, **shape))
        grid = _grid(_merged(knots, *more, width=width, **shape), **shape)
        if not self._layouts and len(grid) > max(_SMALL_GRID, self._n_spells / len(parts)):
            warn(
                f"The grid has {len(grid):,} cells, more than a partition has spells, so the sums "
                f"that travel outweigh the data. {_COARSER} Or use fewer, larger partitions.",
                DataWarning,
            )
        (shared,) = keep(task(_same, value=grid))
        indexed = OnWorkers.of(keep(*beside(repeat(_indexed), parts, shared)))
        return grid, OnWorkers.of(parts).map(_block, indexed, OnWorkers.of([shared] * len(parts)))


def _same(value: Any) -> Any:
    return value


def _stratum_numbers(sample: Sample, sketches: Sequence[Sketch]) -> list[Ints]:
    """Per partition, the shared number of each of its strata."""
    shared, numbers, end = sample.timeline.stratum, [], 0
    for each in sketches:
        numbers.append(np.zeros(each.stratum.max() + 1, np.int64))
        end += len(each.rows)
        if shared is not None:
            numbers[-1][each.stratum] = shared[end - len(each.rows) : end]
    return numbers


def _encoded(
    part: Part,
    numbers: Ints,
    n_strata: int,
    design: Design,
    dtypes: Mapping[str, Any],
    compact: bool,
) -> _Encoded:
    assert part.sample is not None
    sample, line, spells = part.sample, part.sample.timeline, part.sample.spells
    x, offset = encode(sample, design, dtypes, compact)
    stratum = np.full(len(x), numbers[0]) if line.stratum is None else numbers[line.stratum]
    # Labels and raw columns have served, and would be read from disk in every round.
    slim = replace(
        sample,
        spells=replace(spells, ids=pd.RangeIndex(part.tally.subjects), columns={}),
        timeline=line._replace(stratum=stratum if n_strata > 1 else None, n_strata=n_strata),
        clusters=pd.RangeIndex(part.tally.clusters),
    )
    return _Encoded(slim, x, offset)


def _own_times(part: _Encoded, cells: Cells) -> Knots:
    grid = part.sample.timeline.grid(changes=cells != "events", events=cells != "changes")
    return Knots(grid.times, grid.stratum)


def _grid(*knots: Knots, n_strata: int, slack: float) -> Grid:
    return Grid([each.time for each in knots], [each.stratum for each in knots], n_strata, slack)


def _merged(*knots: Knots, n_strata: int, slack: float, width: int) -> Knots:
    grid = _grid(*knots, n_strata=n_strata, slack=slack)
    if len(grid) * width > MAX_SUMS:
        raise DataError(
            f"The data have at least {len(grid):,} distinct times, counted by stratum, so each "
            f"partition would send {len(grid) * width:,} sums; the limit is {MAX_SUMS:,}. "
            + _COARSER
        )
    return Knots(grid.times, grid.stratum)


def _indexed(part: _Encoded, grid: Grid) -> _InGrid:
    return _InGrid(part.sample.timeline.in_grid(grid))


def _rows(part: _Encoded) -> DesignedSpells:
    return DesignedSpells(part.sample, part.x, part.offset)


def _block(part: _Encoded, indexed: _InGrid, grid: Grid) -> Block:
    return Block(part.sample, grid, indexed.sets, part.x, part.offset)
