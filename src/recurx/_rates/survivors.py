"""The mean number of events where death stops them (Ghosh and Lin 2000).

    mu(t) = integral to t of S(s-) dR(s),

with S the Kaplan-Meier estimate of survival and R the Nelson-Aalen estimate among survivors.
At one time events come first, then deaths, then censoring.
"""

from dataclasses import replace

import numpy as np

from recurx._core.risk_sets import RiskIndex
from recurx._core.sums import group_sums, running_sums
from recurx._core.types import Bools, Floats
from recurx._data.design import Design
from recurx._data.parts import Parts
from recurx._data.sample import Block, Summable
from recurx._errors import DataError, DataWarning, warn
from recurx._inference.curve import Curve
from recurx._inference.product_limit import (
    GridLifeTable,
    ProductLimit,
    life_counts,
    stratum_ends,
    with_tails,
)
from recurx._rates.comparisons import Measure, per_spell, up_to


class Survivors:
    """Survival in each stratum, on the grid of all starts and stops."""

    def __init__(self, sample: Summable, design: Design) -> None:
        grid, self._blocks = sample.lay_out(design, "changes")
        stays = self._blocks.map(_stays)
        counts, at_risk = self._blocks.total(_counts, stays)
        self._parts = self._blocks.map(_product_limit, stays, counts)
        self._grid, self._name, self._followed = grid, sample.outline.strata.name, at_risk > 0
        self._survival = GridLifeTable(grid, *counts)

    def warn_of_early_end(self, what: str, consequence: str) -> None:
        """With late entry, a few early deaths can be the whole risk set."""
        ended = self._survival.before == 0
        if len(cells := np.flatnonzero(ended & self._followed)):
            warn(
                f"Everyone at risk in {self._name(self._grid.stratum[cells])} {what} before time "
                f"{self._grid.times[cells[0]]:g}, so survival is zero and later entrants' events "
                f"{consequence}. Start follow-up where more subjects are at risk.",
                DataWarning,
            )

    def mean(self, rate: Parts[Curve]) -> Parts[Curve]:
        """From the curve R to the curve mu."""
        return self._blocks.map(_mean, self._parts, rate)

    def while_alive(self, mean: Curve, horizon: float) -> tuple[Measure, Floats, Floats]:
        """Per stratum: mu over the mean time alive, and those two means."""
        sample, grid, survival = self._blocks.whole.sample, self._grid, self._parts.whole
        n_strata, stratum = len(sample.strata), grid.stratum
        reached = np.minimum(grid.times, horizon)
        alive = survival.before * self._followed * (reached - survival.previous(reached, 0.0))
        time = group_sums(stratum, n_strata, alive)
        if not time.all():
            raise DataError(
                f"Nobody in {self._name(np.flatnonzero(time == 0))} is at risk before the horizon "
                f"{horizon:g}."
            )
        events, of_events = up_to(mean, horizon)
        rate, own = events / time, stratum[survival.stays.enter]
        of_time = survival.influence(time[stratum] - running_sums(alive, grid.bounds))
        influence = (per_spell(sample, of_events) - rate[own] * of_time) / time[own]
        return Measure.of(sample, rate, influence), events, time

    @property
    def extinct(self) -> Bools:
        """Per stratum, whether survival reaches zero."""
        return self._survival.after[self._grid.bounds[1:] - 1] == 0


def _stays(block: Block) -> RiskIndex:
    """The spells, of which those that end in death do not get through their last cell."""
    terminal, sets = block.sample.spells.terminal, block.sets
    dead = np.empty(0, np.int64) if terminal is None else np.flatnonzero(terminal)
    leave = sets.leave.copy()
    leave[dead] -= 1
    return RiskIndex(sets.n_cells, sets.enter, leave, dead, leave[dead])


def _counts(block: Block, stays: RiskIndex) -> tuple[tuple[Floats, Floats], Floats]:
    return life_counts(stays, block.sample.weight), block.sets.sums(block.sample.weight).total


def _product_limit(block: Block, stays: RiskIndex, counts: tuple[Floats, Floats]) -> ProductLimit:
    return ProductLimit(block.grid, stays, block.sample.weight, counts)


def _mean(block: Block, survival: ProductLimit, rate: Curve) -> Curve:
    grid, changes = rate.grid, survival.grid
    cell = changes.at_or_after(grid.times, grid.stratum)
    curve = rate.weighted(survival.before[cell])
    process, gained = curve.process, survival.previous(changes.cumulate(survival.gain), 0.0)
    # A spell moves each later jump by its influence on log S so far. That is its weight times
    # the gain since its start while it lasts, and a constant afterwards.
    weight = process.loading[:, 0]
    process = replace(
        process,
        loading=np.column_stack([weight, weight * gained[survival.stays.enter]]),
        increments=np.column_stack(
            [process.increments[:, 0] - gained[cell] * curve.jump, curve.jump]
        ),
    )
    end = stratum_ends(grid, block.sample.timeline.stratum, len(weight))
    lasting = -survival.influence(np.ones(len(changes)))
    return replace(curve, process=with_tails(process, end, lasting))
