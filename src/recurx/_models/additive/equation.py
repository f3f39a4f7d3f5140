"""The estimating equation of the additive rates model, E dN(t) = dmu0(t) + beta'Z(t) dt.

Lyu's (2018) equation 3.1 is linear in beta, which gives equation 3.2:

    beta = [sum of the integrals of Y (Z - Zbar)(Z - Zbar)' dt]^-1 sum over events of (Z - Zbar).

Zbar is constant on each cell of the grid, so the integrals are exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import combine_rows, cross_products, linear_predictor
from recurx._core.risk_sets import RiskSets, RiskSums, ratio
from recurx._core.sums import add_by_group
from recurx._core.types import Floats
from recurx._inference.curve import Process
from recurx._inference.newton import check_identified, invert
from recurx._models.sample import Sample


def cell_widths(grid: Grid, at_risk: Floats) -> Floats:
    """The length of each cell, and 0 where nobody is at risk."""
    width = np.zeros(len(grid))
    np.subtract(grid.times[1:], grid.times[:-1], out=width[1:], where=at_risk[1:] > 0)
    return width


@dataclass(frozen=True)
class Additive:
    """The model on a grid from `Timeline.between_changes`: cell g is (times[g - 1], times[g]]."""

    sample: Sample
    x: Floats
    """(spells, p): the design, less a constant near each column's mean."""
    grid: Grid
    sets: RiskSets

    @cached_property
    def at_risk(self) -> RiskSums:
        """Per cell, S0 in ``total`` and Zbar, on the scale of `x`, in ``values``."""
        return self.sets.sums(self.sample.weight, self.x, means=True)

    @cached_property
    def width(self) -> Floats:
        """Per cell, its length; 0 where nobody is at risk."""
        return cell_widths(self.grid, self.at_risk.total)

    @cached_property
    def event_jump(self) -> Floats:
        """Per cell, the weighted events over S0."""
        return ratio(self.cell_events, self.at_risk.total)

    @cached_property
    def cell_events(self) -> Floats:
        return self.sets.events_by_cell(self.sample.event_weight)

    @cached_property
    def spell_events(self) -> Floats:
        return self.sets.events_by_spell(self.sample.event_weight)

    @cached_property
    def exposure(self) -> Floats:
        """Per spell, its weight times its length."""
        length = self.sample.timeline.stop - self.sample.timeline.start
        return length if self.sample.weight is None else length * self.sample.weight

    def moments(self) -> tuple[Floats, Floats]:
        """The integral of Y Z Z' dt, and the sum of Z over the events."""
        return cross_products(self.x, self.exposure, self.spell_events)

    def solve(
        self, names: list[str], moments: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """Equation 3.2, and its first bracket, which is minus dU/dbeta.

        ``moments`` are those of all the data, where these spells are only a part.
        """
        spread, at_events = moments or self.moments()
        between, mean_at_events = cross_products(
            self.at_risk.values, self.at_risk.total * self.width, self.cell_events
        )
        information = spread - between
        check_identified(information, spread.diagonal(), names)
        return invert(information) @ (at_events - mean_at_events), information

    def baseline_jump(self, beta: Floats) -> Floats:
        """Per cell, the gain of the mean where `x` is 0: Chen's (2019) equation 3.5."""
        return self.event_jump - linear_predictor(self.at_risk.values, beta) * self.width

    def martingale_residuals(self, beta: Floats) -> Floats:
        """Per spell, its weight times the integral of dM."""
        return self._residuals(self.baseline_jump(beta), linear_predictor(self.x, beta))

    def score_residuals(self, beta: Floats) -> Floats:
        """Per spell, its weight times the integral of (Z - Zbar) dM: xi in Chen's theorem 3.1."""
        sets, mean, careful = self.sets, self.at_risk.values, self.at_risk.careful
        jump, excess = self.baseline_jump(beta), linear_predictor(self.x, beta)
        scores = sets.integrals(mean, self.width, careful=careful)
        combine_rows(scores, excess, None, sets.integrals(mean, jump, careful=careful))
        combine_rows(scores, self.sample.weight, self._residuals(jump, excess), self.x)
        add_by_group(
            scores,
            sets.event_spell,
            mean,
            weight=self.sample.event_weight,
            source=sets.event_cell,
            sign=-1.0,
            ordered=True,
        )
        return scores

    def poisson_meat(self) -> Floats:
        """The variance of U if the events are Poisson (Lin and Ying 1994)."""
        centred = self.x[self.sets.event_spell] - self.at_risk.values[self.sets.event_cell]
        return cross_products(centred, self.sample.event_weight)[0]

    def curve(self, beta: Floats) -> tuple[Process, Floats, Floats]:
        """The baseline's process, jumps and their slope: Chen's equation 3.8."""
        jump = self.baseline_jump(beta)
        loading = np.column_stack([np.ones(len(self.x)), linear_predictor(self.x, beta)])
        process = baseline_process(
            self.sample, self.grid, self.sets, self.at_risk, loading, jump, self.width
        )
        return process, jump, -self.at_risk.values * self.width[:, None]

    def _residuals(self, jump: Floats, excess: Floats) -> Floats:
        expected = self.sets.integrals(jump, careful=self.at_risk.careful)
        if self.sample.weight is not None:
            expected *= self.sample.weight
        return self.spell_events - expected - excess * self.exposure


def baseline_process(
    sample: Sample,
    grid: Grid,
    sets: RiskSets,
    at_risk: RiskSums,
    loading: Floats,
    jump: Floats,
    width: Floats,
) -> Process:
    """The integral of dM/S0, where a spell expects ``loading @ (jump, width)`` events a cell."""
    inverse = ratio(1.0, at_risk.total)
    event_term = inverse[sets.event_cell]
    if (event_weight := sample.event_weight) is not None:
        event_term *= event_weight
    return Process(
        grid,
        sets,
        sample.cluster,
        len(sample.clusters),
        event_term,
        loading if sample.weight is None else loading * sample.weight[:, None],
        np.column_stack([jump * inverse, width * inverse]),
        at_risk.careful,
    )
