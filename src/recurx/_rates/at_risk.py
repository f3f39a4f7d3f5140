"""The number of subjects at risk in each stratum, as a step function."""

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.sample import Block, Summable
from recurx._inference.table import CurveSums, CurveTable


def count_at_risk(sample: Summable, design: Design) -> CurveTable:
    """At each start and stop, the subjects at risk until then. Those of weight zero are not."""
    grid, blocks = sample.lay_out(design, "changes")
    count, none = blocks.total(_counts), np.empty((len(grid), 0))
    sums = CurveSums(count, none, np.zeros(len(grid)), none)
    return CurveTable(grid.times, grid.bounds, grid.slack, np.empty((0, 0)), sums)


def _counts(block: Block) -> Floats:
    weight = block.sample.weight
    return block.sets.sums(None if weight is None else np.sign(weight)).total


def read_at_risk(counts: CurveTable, times: Floats, stratum: Ints) -> Ints:
    """Those with start < time <= stop; and at a stratum's first entry, those who enter."""
    grid = counts.grid
    cell, first = grid.at_or_after(times, stratum), grid.bounds[stratum]
    cell += (cell == first) & (grid.after(times, stratum) > first)
    found = np.append(counts.table.value, 0.0).take(cell, mode="clip")
    return np.where(cell < grid.bounds[stratum + 1], np.rint(found), 0).astype(np.int64)
