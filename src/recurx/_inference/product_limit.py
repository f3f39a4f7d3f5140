"""The Kaplan-Meier estimate for one cause of exit, and what its influence is made of."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from recurx._core.grid import Grid
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.spell_sums import SpellSums
from recurx._core.types import Floats, Ints
from recurx._inference.process import Process

#: Stands for log 0: its exponential is exactly 0, and it survives being summed.
_LOG_ZERO = -1e3


def product_limit(hazard: Floats, cumulate: Callable[[Floats], Floats] = np.cumsum) -> Floats:
    """The running product of 1 - hazard, which ends at 0 where a hazard reaches 1."""
    steps = np.log1p(-hazard, out=np.full(len(hazard), _LOG_ZERO), where=hazard < 1)
    return np.exp(cumulate(steps))


class LifeTable:
    """S, the product over cells of 1 - exits / (exits + those who stay)."""

    def __init__(
        self, exits: Floats, staying: Floats, cumulate: Callable[[Floats], Floats] = np.cumsum
    ) -> None:
        self.staying, self.at_risk = staying, staying + exits
        self.hazard = ratio(exits, self.at_risk)
        #: Per cell, S just after its time.
        self.after = product_limit(self.hazard, cumulate)

    @cached_property
    def gain(self) -> Floats:
        """Per cell, what a unit of weight that stays adds to log S."""
        return ratio(self.hazard, self.staying)


class GridLifeTable(LifeTable):
    """A life table for each stratum of a grid."""

    def __init__(self, grid: Grid, exits: Floats, staying: Floats) -> None:
        super().__init__(exits, staying, grid.cumulate)
        self.grid = grid
        #: Per cell, S just before its time.
        self.before = self.previous(self.after, 1.0)

    def previous(self, values: Floats, first: float) -> Floats:
        """Per cell, the value in the cell before, and ``first`` at the start of a stratum."""
        out = np.append(first, values)
        out[self.grid.bounds] = first
        return out[:-1]


def life_counts(stays: RiskIndex, weight: Floats | None) -> tuple[Floats, Floats]:
    """Per cell, the exits and those who stay."""
    exits = stays.events_by_cell(None if weight is None else weight[stays.event_spell])
    return exits, stays.sums(weight).total


class ProductLimit(GridLifeTable):
    """The life table with some of its spells. ``counts`` are the `life_counts` of all.

    A spell of ``stays`` holds the cells that it gets through, and an event of ``stays`` is an exit.
    """

    def __init__(
        self, grid: Grid, stays: RiskIndex, weight: Floats | None, counts: tuple[Floats, Floats]
    ) -> None:
        super().__init__(grid, *counts)
        self.stays, self._weight = stays, weight

    def influence(self, values: Floats) -> Floats:
        """Per spell, the derivative in its log weight of the sum of ``values * d log S``."""
        out = self.influence_sums(values).by_spell()
        return out if values.ndim == 2 else out[:, 0]

    def influence_sums(self, values: Floats) -> SpellSums:
        """The `influence`, yet to be summed."""
        stays, weight = self.stays, self._weight
        own = 1.0 if weight is None else weight[stays.event_spell]
        terms = (
            stays.integral_term(values, self.gain, weight, by_tree=False),
            stays.event_term(values, ratio(own, self.at_risk[stays.event_cell])),
        )
        return SpellSums(stays.n_spells, terms)


def stratum_ends(grid: Grid, stratum: Ints | None, n_spells: int) -> Ints:
    """Per spell, the cell after the last of its stratum."""
    return np.full(n_spells, len(grid)) if stratum is None else grid.bounds[stratum + 1]


def with_tails(process: Process, end: Ints, loading: Floats) -> Process:
    """Let each spell go on from its exit to the cell ``end``, with a loading on the last increment.

    A subject's part in a Kaplan-Meier estimate outlasts its follow-up.
    """
    sets, tails = process.sets, np.zeros_like(process.loading)
    tails[:, -1] = loading
    enter, leave = np.append(sets.enter, sets.leave), np.append(sets.leave, end)
    return replace(
        process,
        sets=RiskIndex(sets.n_cells, enter, leave, sets.event_spell, sets.event_cell),
        cluster=np.tile(process.cluster, 2),
        loading=np.concatenate([process.loading, tails]),
    )
