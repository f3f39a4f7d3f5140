"""Partitions indexed into one grid, and the sums over the risk sets of them all.

A likelihood is no sum over partitions, but S0, S1 and the events in each cell are. Given those, a
partition's spells need nothing else of the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.matrices import scale_rows
from recurx._core.risk_sets import RiskSets, RiskSums, ratio
from recurx._core.types import Floats, Ints
from recurx._data.formula import Design, Formula
from recurx._distributed.reading import Counts, Part, Source, added
from recurx._distributed.sketch import FixedFormula, Sketch, pool, sketch
from recurx._distributed.tasks import Spillable, Task, beside, combine, compute, keep, task, unmoved
from recurx._errors import DataError, DataWarning, first_few, warn
from recurx._inference.result import Report
from recurx._models.proportional.equation import Origin
from recurx._models.sample import Names, Sample

#: The most numbers in one partition's table of sums.
MAX_SUMS = 20_000_000
_SMALL_GRID = 100_000
_COARSER = "Round the times to the precision they really have, such as whole days."


@dataclass(frozen=True)
class Block(Spillable):
    """A partition's spells on the shared grid, with their design less the shared origin."""

    sample: Sample
    sets: RiskSets
    x: Floats
    offset: Floats | None


class Pooled(NamedTuple):
    """The sums over all partitions, per cell."""

    at_risk: RiskSums
    events: Floats


class PooledSets(RiskSets):
    """A partition's spells in the risk sets of all the data, at one set of coefficients."""

    def __init__(self, own: RiskSets, pooled: Pooled) -> None:
        vars(self).update(vars(own), _pooled=pooled)

    def sums(self, *_: Any, **__: Any) -> RiskSums:
        return self._pooled.at_risk  # type: ignore[attr-defined]

    def events_by_cell(self, *_: Any, **__: Any) -> Floats:
        return self._pooled.events  # type: ignore[attr-defined]


def summands(at_risk: RiskSums, events: Floats) -> tuple[Floats, Floats, Floats, int]:
    """A partition's S0 and means, in the form that adds up."""
    return at_risk.total, scale_rows(at_risk.values, at_risk.total), events, int(at_risk.careful)


def pooled_from(sums: tuple[Floats, Floats, Floats, int] | None) -> Pooled | None:
    """From the sum of the `summands`."""
    if sums is None:
        return None
    total, first, events, careful = sums
    # Huge risks may have a partition to themselves, where nothing cancels against them.
    uneven = total.max(initial=0) > 1e9 * total.min(where=total > 0, initial=np.inf)
    means = scale_rows(first, ratio(1.0, total))
    return Pooled(RiskSums(total, means, bool(careful or uneven)), events)


@dataclass(frozen=True)
class Cohort:
    """The data of one fit: the blocks on the workers, and what the client knows of them."""

    blocks: list[Task]
    grid: Task
    times: Task
    """The grid of the data's own times, which `grid` may refine."""
    sketch: Sample
    counts: Counts
    design: Design
    origin: Origin

    def report(
        self, title: str, facts: dict[str, object], notes: Sequence[str | None], **rest: Any
    ) -> Report:
        report, counts = self.sketch.report(title, facts, notes, **rest), self.counts
        weightless = {"with weight zero": f"{counts.weightless:,} subjects"}
        return replace(
            report,
            n_subjects=counts.subjects,
            n_events=counts.events,
            clusters=pd.RangeIndex(counts.clusters),
            facts={name: weightless.get(name, fact) for name, fact in report.facts.items()},
            dropped=dict(counts.dropped),
        )


def prepare(
    source: Source,
    formula: Formula,
    *,
    by_type: Names | bool = None,
    centre: bool = True,
    drifts: bool = False,
    **selection: Any,
) -> Cohort:
    """Read and check the data, fix the strata, design and grid, and leave blocks on the workers.

    The grid holds the event times. For a mean that ``drifts`` between them it also holds the starts
    and stops, and two points inside each cell. ``selection`` is as in `Source.read`.
    """
    parts = source.read(formula.variables, **selection)
    by_subject = None
    if selection.get("cluster") not in (None, source.options["id"]):
        # Only while subjects are whole can it be seen that clusters do not split them.
        by_subject = added(compute(*(unmoved(attrgetter("counts"), part) for part in parts)))
        parts = source.read(formula.variables, selection["cluster"], **selection)
    tasks = [
        (part, unmoved(_describe, part, formula=formula), unmoved(_own_grid, part, drifts=drifts))
        for part in parts
    ]
    kept = keep(*(each for three in tasks for each in three))
    told = compute(*kept[1::3])
    if by_subject is None:
        counts = added([each for each, _ in told])
    else:
        counts = replace(by_subject, clusters=sum(each.clusters for each, _ in told))
    filled = [j for j, (_, each) in enumerate(told) if each is not None]
    sketches = [told[j][1] for j in filled]

    sample = pool(sketches, source.types, source.options["event_type"] or "event_type")
    formulas = FixedFormula.for_each(formula, sample, sketches)
    design = sample.design(formula, by_type)
    origin = Origin(np.zeros(len(design.names)), 0.0)
    if centre:
        origin = Origin.subtract(design.matrix, design.offset)

    numbers, line = _stratum_numbers(sample, sketches), sample.timeline
    own = [task(_renumbered, kept[3 * j + 2], numbers=numbers[k]) for k, j in enumerate(filled)]
    width = (3 if drifts else 1) * (1 + len(design.names))
    merged = combine(_merged, own, n_strata=line.n_strata, slack=line.slack, width=width)
    times = task(_grid, merged, n_strata=line.n_strata, slack=line.slack)
    times, grid = keep(times, task(_with_thirds, times) if drifts else times)
    (n_cells,) = compute(task(len, grid))
    if n_cells > max(_SMALL_GRID, counts.spells / len(filled)):
        warn(
            f"The grid has {n_cells:,} cells, more than a partition has spells, so the sums that "
            f"travel outweigh the data. {_COARSER} Or use fewer, larger partitions.",
            DataWarning,
        )
    index = [
        partial(_block, numbers=own, formula=fixed, by_type=by_type, origin=origin)
        for own, fixed in zip(numbers, formulas, strict=True)
    ]
    blocks = beside(index, [kept[3 * j] for j in filled], grid)
    return Cohort(keep(*blocks), grid, times, sample, counts, design, origin)


def _describe(part: Part, formula: Formula) -> tuple[Counts, Sketch | None]:
    return part.counts, sketch(part, formula)


def _stratum_numbers(sample: Sample, sketches: Sequence[Sketch]) -> list[Ints]:
    """Per partition, the shared number of each of its strata."""
    shared, numbers, end = sample.timeline.stratum, [], 0
    for each in sketches:
        numbers.append(np.zeros(each.stratum.max() + 1, np.int64))
        end += len(each.rows)
        if shared is not None:
            numbers[-1][each.stratum] = shared[end - len(each.rows) : end]
    return numbers


def _own_grid(part: Part, drifts: bool) -> tuple[Floats, Ints] | None:
    if part.sample is None:
        return None
    line = part.sample.timeline
    times = [line.event_time, *([line.start, line.stop] if drifts else [])]
    of_events = None if line.stratum is None else line.stratum[line.event_spell]
    grid = Grid(times, [of_events, line.stratum, line.stratum][: len(times)], line.n_strata)
    return grid.times, grid.stratum


def _renumbered(cells: tuple[Floats, Ints], numbers: Ints) -> tuple[Floats, Ints]:
    return cells[0], numbers[cells[1]]


def _grid(*cells: tuple[Floats, Ints], n_strata: int, slack: float = 0.0) -> Grid:
    return Grid([each[0] for each in cells], [each[1] for each in cells], n_strata, slack)


def _merged(
    *cells: tuple[Floats, Ints], n_strata: int, slack: float, width: int
) -> tuple[Floats, Ints]:
    grid = _grid(*cells, n_strata=n_strata, slack=slack)
    if len(grid) * width > MAX_SUMS:
        raise DataError(
            f"The data have at least {len(grid):,} distinct times, counted by stratum, so each "
            f"partition would send {len(grid) * width:,} sums; the limit is {MAX_SUMS:,}. "
            + _COARSER
        )
    return grid.times, grid.stratum


def thirds(grid: Grid, cells: Ints) -> list[Floats]:
    """The start of each of some cells, and the times one and two thirds of the way through."""
    begin, end = grid.times[cells - 1], grid.times[cells]
    return [begin + (end - begin) * k / 3 for k in range(3)]


def _with_thirds(grid: Grid) -> Grid:
    cells, stratum = np.delete(np.arange(len(grid)), grid.bounds[:-1]), grid.stratum
    inner = [(times, stratum[cells]) for times in thirds(grid, cells)[1:]]
    return _grid((grid.times, stratum), *inner, n_strata=len(grid.bounds) - 1)


def _block(
    part: Part,
    grid: Grid,
    numbers: Ints,
    formula: FixedFormula,
    by_type: Names | bool,
    origin: Origin,
) -> Block:
    assert part.sample is not None
    sample, line = part.sample, part.sample.timeline
    design = sample.design(formula, by_type)
    x, offset = design.matrix, design.offset
    x -= origin.x

    stratum = np.full(len(x), numbers[0]) if line.stratum is None else numbers[line.stratum]
    enter, leave = grid.after(line.start, stratum), grid.after(line.stop, stratum)
    event_cell = grid.at_or_after(line.event_time, stratum[line.event_spell])
    if len(early := line.event_time[event_cell < enter[line.event_spell]]):
        raise DataError(
            "Some events are within rounding error of the start of their interval, at times "
            f"{first_few(early)}. {_COARSER}"
        )
    sets = RiskSets(len(grid), enter, leave, line.event_spell, event_cell)

    # Labels and raw columns have served, and would be read from disk in every round.
    spells = replace(sample.spells, ids=pd.RangeIndex(part.counts.subjects), columns={})
    sample = replace(sample, spells=spells, clusters=pd.RangeIndex(part.counts.clusters))
    return Block(sample, sets, x, None if offset is None else offset - origin.offset)
