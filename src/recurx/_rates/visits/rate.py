"""A proportional rates model for the regular visits, E dO(t) = exp(alpha'W(t)) dLambda(t).

A smoother estimates the mean among those seen. With each visit weighted by exp(-alpha'W) that is
the mean among those at risk (Buzkova and Lumley 2007); Lambda cancels from the ratio. W may hold
the last value of a column of visits, and the model's rows are then the spells cut at the records.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.matrices import linear_predictor, multiply_rows
from recurx._core.risk_sets import RiskIndex
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.formula import Formula
from recurx._data.ordering import after, group_offsets, order_by, search_groups, take
from recurx._data.sample import Sample
from recurx._errors import DataError, first_few
from recurx._inference.newton import UndefinedStart, check_identified, invert, solve
from recurx._rates.partial_likelihood import LikelihoodPoint, PartialLikelihood
from recurx._rates.two_part.averages import strata_of
from recurx._rates.visits.imputed import SpellSegments
from recurx._rates.visits.records import VisitRecords, design_at


class VisitDesign(NamedTuple):
    """Stretches of follow-up over which W is constant, sorted by spell and time."""

    spell: Ints
    start: Floats
    stop: Floats
    x: Floats
    offset: Floats | None
    names: list[str]

    @classmethod
    def empty(cls, sample: Sample) -> "VisitDesign":
        line, every = sample.timeline, np.arange(len(sample.cluster), dtype=np.int64)
        return cls(every, line.start, line.stop, np.zeros((len(every), 0)), None, [])

    @classmethod
    def of(cls, sample: Sample, formula: Formula, records: VisitRecords | None) -> "VisitDesign":
        """``records`` are the columns of visits that the formula uses."""
        if records is None:
            rows, design = cls.empty(sample), sample.design(formula)
        else:
            cuts = SpellSegments.of(records, sample.spells, 1)
            kept = np.flatnonzero(after(cuts.end, cuts.begin))
            spell, start = cuts.spell[kept], cuts.begin[kept]
            last = records.at(sample.spells, spell, start, "carry_forward")
            design = design_at(sample, formula, None, [last])[0]
            rows = cls(spell, start, cuts.end[kept], design.matrix, None, [])
        design = design.centred()
        return rows._replace(x=design.matrix, offset=design.offset, names=design.names)


@dataclass(frozen=True)
class VisitRate:
    """The model of one schedule's visits, at the coefficients `alpha`."""

    sample: Sample
    design: VisitDesign
    sets: RiskIndex
    row: Ints
    """Per visit, in the schedule's order, its row of the design."""
    alpha: Floats

    @classmethod
    def at_zero(cls, sample: Sample, design: VisitDesign, spell: Ints, time: Floats) -> "VisitRate":
        """A visit at entry is set against those at risk just after it."""
        row, line = spell, sample.timeline
        if len(design.spell) > len(line.start):
            offsets = group_offsets(design.spell, len(line.start))
            row = search_groups(offsets, design.stop, spell, time).clip(max=offsets[spell + 1] - 1)
        grid, sets = line._replace(
            start=design.start,
            stop=design.stop,
            stratum=take(line.stratum, design.spell),
            event_spell=row[:0],
            event_time=time[:0],
        ).between_changes()
        cell = grid.at_or_after(time, strata_of(sample, spell))
        order = order_by(row, len(design.spell), time)
        owner = take(row, order)
        cell = take(cell, order).clip(take(sets.enter, owner), take(sets.leave, owner) - 1)
        sets = RiskIndex(len(grid), sets.enter, sets.leave, owner, cell)
        return cls(sample, design, sets, row, np.zeros(len(design.names)))

    def equation(self, x: Floats) -> PartialLikelihood:
        weight = None if self.sample.weight is None else take(self.sample.weight, self.design.spell)
        at_visits = None if weight is None else take(weight, self.sets.event_spell)
        return PartialLikelihood(self.sets, x, self.design.offset, weight, at_visits)

    def fitted(self, sample: Sample) -> "VisitRate":
        """The fit under the weights of ``sample``."""
        model, names = replace(self, sample=sample), self.design.names
        if not names:
            return model
        equation = model.equation(self.design.x)

        def check(_: Floats, point: LikelihoodPoint) -> None:
            check_identified(point.information, point.size, names)

        try:
            solution = solve(equation, self.alpha, scale=equation.cell_events.sum(), check=check)
        except UndefinedStart:
            raise DataError(
                "The offset of visit_rate is too large for a rate to be computed."
            ) from None
        except DataError as error:
            raise DataError(f"In visit_rate, {error}") from None
        if not solution.converged:
            terms = first_few(repr(names[j]) for j in solution.diverging or range(len(names)))
            raise DataError(
                f"visit_rate has no finite coefficient for {terms}, as when one group has no "
                "regular visit after entry. No weight can stand for those who are never seen: "
                "leave them out of the data, or merge their group with another."
            )
        return replace(model, alpha=solution.params)

    @cached_property
    def log_weight(self) -> Floats:
        """Per visit, -alpha'W."""
        return -take(linear_predictor(self.design.x, self.alpha, self.design.offset), self.row)

    @property
    def slope(self) -> Floats:
        """(visits, q): the derivative of `log_weight` in alpha."""
        return -self.design.x.take(self.row, axis=0)

    @cached_property
    def influence(self) -> Floats:
        """(spells, q): the derivative of alpha in the log of each spell's weight."""
        if not len(self.alpha):
            return np.zeros((len(self.sample.cluster), 0))
        equation = self.equation(self.design.x)
        point = equation(self.alpha)
        assert point is not None
        scores = self.by_spell(equation.score_residuals(point.rates))
        multiply_rows(scores, invert(point.information))
        return scores

    def by_spell(self, values: Floats) -> Floats:
        return group_sums(self.design.spell, len(self.sample.cluster), values, ordered=True)

    def describe(self) -> str:
        """The rate ratios, for the summary."""
        pairs = zip(self.design.names, np.exp(self.alpha), strict=True)
        return first_few((f"{name} {ratio:.3g}" for name, ratio in pairs), 8) or "none"
