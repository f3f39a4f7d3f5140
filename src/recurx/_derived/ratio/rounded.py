"""The additive model with dt on a lattice: a spell is at risk for the points that it holds."""

from dataclasses import dataclass, replace
from functools import cached_property

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import cross_products
from recurx._core.risk_sets import RiskIndex
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.parts import Parts, Whole
from recurx._data.queries import check_size
from recurx._data.sample import Block, Cells, Sample
from recurx._derived.ratio.lattice import Lattice
from recurx._rates.additive import AdditiveCells, AdditiveEquation
from recurx._rates.cell_sums import CellSums, plain_sums


@dataclass(frozen=True)
class RoundedCells(AdditiveCells):
    @cached_property
    def exposure(self) -> Floats:
        length = self.sets.integrals(self.width)
        return length if self.sample.weight is None else length * self.sample.weight


@dataclass(frozen=True)
class RoundedEquation(AdditiveEquation[Sample]):
    """It has one grid, of the points and of any events, entries and exits between them."""

    grid: Grid
    sets: RiskIndex
    width: Floats
    """Per cell, the mass of dt at its time."""

    @classmethod
    def of(cls, sample: Sample, design: Design, lattice: Lattice) -> "RoundedEquation":
        check_size(20 * len(lattice.points) * len(sample.strata), "The units, in each stratum,")
        grid, sets = sample.index("both", Knots.everywhere(lattice.points, len(sample.strata)))
        return cls(sample, design, grid, sets, lattice.widths(grid.times))

    def on(
        self, cells: Cells, also: Knots | None = None
    ) -> tuple[Grid, CellSums, Parts[AdditiveCells]]:
        return self.grid, self._cells[0], Whole(self._cells[1])

    @cached_property
    def _cells(self) -> tuple[CellSums, AdditiveCells]:
        block = Block(self.sample, self.grid, self.sets, self.design.matrix, None)
        sums = plain_sums(block)
        width = self.width * (sums.at_risk.total > 0)
        return sums, replace(RoundedCells.of(block, sums), width=width)

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Floats, Parts[AdditiveCells]]:
        sums, cells = self._cells
        (total, mean, _), (moments, at_events) = sums.at_risk, cells.moments()
        between, mean_at_events = cross_products(mean, total * cells.width, sums.events)
        return at_events - mean_at_events, moments - between, moments.diagonal(), Whole(cells)
