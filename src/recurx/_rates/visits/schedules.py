"""The regular visits at which some columns of the design are seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.smoothing import GroupedTimes
from recurx._core.types import Floats, Ints
from recurx._data.ordering import group_offsets, search_groups, take
from recurx._data.sample import Sample
from recurx._rates.two_part.averages import Average, CovariateBlock, DesignRows, Exact, Nodes
from recurx._rates.visits.rate import VisitRate


class BySubject(NamedTuple):
    """A schedule's visits by unit, which is a subject within a stratum, and then by time."""

    place: Ints
    """Their positions in the schedule."""
    unit: Ints
    times: GroupedTimes


@dataclass(frozen=True)
class Schedule:
    """Visits sorted by stratum and time."""

    label: str
    spell: Ints
    stratum: Ints
    times: GroupedTimes
    rank: Ints
    """Increases with each visit's spell and time."""
    spell_unit: Ints
    """Per spell of the sample, its unit."""
    rows: DesignRows
    columns: Ints
    """The design's columns in `rows`. The first ``n_own`` are this schedule's, the rest known."""
    n_own: int
    rate: VisitRate | None = None
    """The fitted ``visit_rate``, by whose inverse the visits are weighted."""

    @property
    def fitted(self) -> list[VisitRate]:
        return [] if self.rate is None else [self.rate]

    def for_resample(self, sample: Sample) -> "Schedule":
        return self if self.rate is None else replace(self, rate=self.rate.fitted(sample))

    @cached_property
    def by_subject(self) -> BySubject:
        place = np.full(self.rank.max(initial=-1) + 1, -1)
        place[self.rank] = np.arange(len(self.rank))
        place = place[place >= 0]
        unit = take(self.spell_unit, take(self.spell, place))
        if (unit[1:] < unit[:-1]).any():
            order = np.argsort(unit, kind="stable")
            place, unit = place[order], unit[order]
        bounds = group_offsets(unit, int(self.spell_unit.max()) + 1)
        return BySubject(place, unit, GroupedTimes(take(self.times.time, place), bounds))

    def weight(self, spell_weight: Floats | None) -> Floats:
        own = np.ones(len(self.spell)) if spell_weight is None else take(spell_weight, self.spell)
        return own if self.rate is None else own * np.exp(self.rate.log_weight)

    def block(self, average: Average) -> CovariateBlock:
        own = np.arange(len(self.columns)) < self.n_own
        return CovariateBlock(average, self.rows, self.columns, own, own[:, None] | own)

    def partners(self, other: "Schedule", shift: float) -> Ints:
        """Per visit by subject, its unit's first in ``other`` from its time plus ``shift``."""
        mine, (time, bounds) = self.by_subject, other.by_subject.times
        return search_groups(bounds, time, mine.unit, mine.times.time + shift)


class KnownColumns(NamedTuple):
    """The columns of an additive design that need no visits: Lyu's (2018) section 3.3.2."""

    x: Floats
    columns: Ints

    def blocks(self, nodes: Nodes) -> list[CovariateBlock]:
        return (
            [CovariateBlock.whole(Exact(nodes), DesignRows(self.x), self.columns)]
            if len(self.columns)
            else []
        )
