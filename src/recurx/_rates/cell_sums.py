"""What the blocks of a sample must tell each other: the risk sets and events of each cell."""

from dataclasses import dataclass

import numpy as np

from recurx._core.matrices import scale_rows
from recurx._core.risk_sets import RiskSums, ratio
from recurx._core.types import Floats
from recurx._data.sample import Block


@dataclass(frozen=True)
class CellSums:
    at_risk: RiskSums
    """S0, and the means S1/S0."""
    events: Floats
    tied: Floats | None = None
    """`Ties.sums`, for Efron's method."""

    def __add__(self, other: "CellSums") -> "CellSums":
        one, two = self.at_risk, other.at_risk
        total = one.total + two.total
        means = scale_rows(one.values, ratio(one.total, total))
        means += scale_rows(two.values, ratio(two.total, total))
        # Huge risks may have a block to themselves, where nothing cancels against them.
        uneven = total.max(initial=0) > 1e9 * total.min(where=total > 0, initial=np.inf)
        by_tree = bool(one.by_tree or two.by_tree or uneven)
        tied = None if self.tied is None or other.tied is None else self.tied + other.tied
        return CellSums(RiskSums(total, means, by_tree), self.events + other.events, tied)


def plain_sums(block: Block) -> CellSums:
    """The sums where each spell counts by its weight alone."""
    sample, sets = block.sample, block.sets
    at_risk = sets.sums(sample.weight, block.x, means=True)
    return CellSums(at_risk, sets.events_by_cell(sample.event_weight))
