"""Values between visits carried forward or interpolated: the methods that smoothing replaces.

A record's value holds from its own time, so an event counts with the value measured at it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recurx._core.grid import Knots
from recurx._core.risk_sets import RiskIndex
from recurx._core.smoothing import Pieces, multiply_polynomials
from recurx._core.types import Bools, Floats, Ints
from recurx._data.sample import Sample
from recurx._data.spells import Spells
from recurx._rates.two_part.averages import (
    Average,
    CovariateBlock,
    DesignRows,
    Exact,
    FittedWeights,
    MeansLayout,
    Nodes,
    strata_of,
)
from recurx._rates.visits.quadrature import make_nodes
from recurx._rates.visits.records import VisitRecords

#: Under interpolation, no piece of an integral is longer than this share of follow-up.
_STEPS = 200


class Polynomial(Average):
    """Rows whose kernels are polynomials on ranges of nodes."""

    def __init__(
        self, nodes: Nodes, spell: Ints, pieces: Pieces, fitted: Sequence[FittedWeights] = ()
    ) -> None:
        super().__init__(nodes, spell, fitted)
        self._pieces = pieces

    def _gather(self, values: Floats) -> Floats:
        return self._pieces.gather(values)

    def _spread(self, values: Floats, by_tree: bool) -> Floats:
        return self._pieces.spread(values)


@dataclass(frozen=True)
class SpellSegments:
    """The spells cut at their records."""

    spell: Ints
    begin: Floats
    end: Floats
    opens: Bools
    """Whether a segment is the first of its spell."""
    places: Floats
    """Where within a segment, from 0 to 1, the design is computed."""

    @classmethod
    def of(cls, records: VisitRecords, spells: Spells, n_places: int) -> "SpellSegments":
        """With several places, any function of the covariates is the polynomial through them."""
        owner, record = records.within(spells, at_entry=False)
        n = len(spells.start)
        spell = np.repeat(np.arange(n, dtype=np.int64), np.bincount(owner, minlength=n) + 1)
        opens = np.diff(spell, prepend=-1) > 0
        begin, end = spells.start[spell], spells.stop[spell]
        begin[~opens] = end[:-1][~opens[1:]] = records.visits.time[record]
        chebyshev = (1 - np.cos(np.pi * (np.arange(n_places) + 0.5) / n_places)) / 2
        return cls(spell, begin, end, opens, chebyshev if n_places > 1 else np.zeros(1))

    def points(self) -> tuple[Ints, Floats]:
        """The spell and time of each row of the design."""
        time = self.begin[:, None] + (self.end - self.begin)[:, None] * self.places
        return self.spell.repeat(len(self.places)), time.ravel()

    def lagrange(self, origin: Floats) -> Floats:
        """Per row, the polynomial in ``t - origin`` that is 1 at its place and 0 at the others."""
        n = len(self.places)
        width = np.where(self.end > self.begin, self.end - self.begin, 1.0).repeat(n)
        shift, out = (origin - self.begin.repeat(n)) / width, np.ones((len(origin), 1))
        own = np.tile(self.places, len(self.spell))
        for turn in range(1, n):
            other = np.tile(np.roll(self.places, turn), len(self.spell))
            line = np.column_stack([shift - other, 1 / width]) / (own - other)[:, None]
            out = multiply_polynomials(out, line)
        return out


@dataclass(frozen=True)
class Imputed:
    segments: SpellSegments
    rows: DesignRows
    at_events: DesignRows

    def lay_out(self, sample: Sample, curve_times: Knots | None = None) -> MeansLayout:
        cuts, line, n = self.segments, sample.timeline, len(self.segments.places)
        stratum = strata_of(sample, cuts.spell)
        longest = (line.stop.max() - line.start.min()) / _STEPS
        nodes = make_nodes(
            sample,
            [Knots(cuts.begin, stratum)],
            curve_times,
            (lambda left, right, _: (right - left) / longest) if n > 1 else None,
        )
        grid, sets = nodes.grid, nodes.sets
        enter, leave = sets.enter[cuts.spell], sets.leave[cuts.spell]
        later = ~cuts.opens
        enter[later] = leave[:-1][later[1:]] = grid.at_or_after(cuts.begin[later], stratum[later])
        average: Average
        if n == 1:
            average = Exact(nodes, cuts.spell, RiskIndex(len(grid), enter, leave, *[enter[:0]] * 2))
        else:
            pieces = Pieces(grid.times, enter.repeat(n), leave.repeat(n), cuts.lagrange)
            average = Polynomial(nodes, cuts.spell.repeat(n), pieces)
        return MeansLayout(nodes, [CovariateBlock.whole(average, self.rows)], self.at_events)

    def for_resample(self, sample: Sample) -> "Imputed":
        return self
