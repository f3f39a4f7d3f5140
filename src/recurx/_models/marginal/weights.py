"""Risk sets that keep the dead, with inverse-censoring weights (Ghosh and Lin 2002).

The model is E N(t) = exp(beta'Z) mu0(t), where N stops at death. Its equation is that of the
proportional rates model, with subject i in the risk set by the weight

    w_i(t) = 1 during follow-up,    G(t-) / G(D_i-) after a death at D_i,    0 after censoring,

where G is the Kaplan-Meier estimate of the censoring distribution in i's group. The weight
factors, so the dead of a group act as one subject between two of its exits: a *piece*.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.grid import Grid
from recurx._core.matrices import as_rows, combine_rows, scale_rows
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sparse import Matrix
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.sums import add_by_group, running_sums
from recurx._core.types import Floats, Ints
from recurx._data.groups import dense_codes
from recurx._data.parts import Parts
from recurx._data.sample import Sample
from recurx._inference.process import Process
from recurx._inference.product_limit import ProductLimit, life_counts, stratum_ends, with_tails
from recurx._rates.partial_likelihood import PartialLikelihood, Rates


class Groups(NamedTuple):
    """The baselines' strata crossed with the levels of the censoring strata."""

    n_levels: int
    keys: Ints
    """Per group that occurs, ``stratum * n_levels + level``."""
    grid: Grid
    """The times of each group's exits."""

    @classmethod
    def of(cls, samples: Parts[Sample], levels: Parts[Ints], n_levels: int) -> "Groups":
        own = samples.total(_own_groups, levels, n_levels)
        if len(own) == 1:
            return own[0]
        keys = np.unique(np.concatenate([each.keys for each in own]))
        groups = [keys.searchsorted(each.keys)[each.grid.stratum] for each in own]
        return cls(n_levels, keys, Grid([each.grid.times for each in own], groups, len(keys)))


def _keys(sample: Sample, level: Ints, n_levels: int) -> Ints:
    stratum = sample.timeline.stratum
    return level if stratum is None else stratum * n_levels + level


def _own_groups(sample: Sample, level: Ints, n_levels: int) -> list[Groups]:
    group, keys = dense_codes(_keys(sample, level, n_levels))
    return [Groups(n_levels, keys, Grid([sample.timeline.stop], [group], len(keys)))]


class Exits:
    """Where the follow-ups of a block end. Each spell is a whole one, from the common origin.

    Piece m runs from the time of cell m to the group's next exit. Those who die at a time are not
    at risk of censoring then.
    """

    def __init__(self, sample: Sample, level: Ints, groups: Groups) -> None:
        self.level, self.groups, self.weight = level, groups, sample.weight
        self.group = groups.keys.searchsorted(_keys(sample, level, groups.n_levels))
        self.cell = groups.grid.at_or_after(sample.timeline.stop, self.group)
        self.dies = np.asarray(sample.spells.terminal)

    @cached_property
    def stays(self) -> RiskIndex:
        """For the `ProductLimit` of the censoring."""
        grid, censored = self.groups.grid, np.flatnonzero(~self.dies)
        enter = grid.bounds[self.group]
        return RiskIndex(len(grid), enter, self.cell, censored, self.cell[censored])

    def counts(self) -> tuple[Floats, Floats]:
        return life_counts(self.stays, self.weight)


class WeightedDead(ABC):
    """The dead of a block, by group."""

    def __init__(self, exits: Exits) -> None:
        n_levels, keys, self.grid = exits.groups
        self.level, self.dead = exits.level, np.flatnonzero(exits.dies)
        self.piece_stratum, self.piece_level = (
            np.repeat(part, np.diff(self.grid.bounds)) for part in np.divmod(keys, n_levels)
        )
        self.first_piece = exits.cell[self.dead]

    @abstractmethod
    def kept(self, weight: Floats | None, values: Matrix | None) -> Floats:
        """(pieces, 1 + k): the sums over the dead of w * weight, and of that times ``values``."""

    @abstractmethod
    def after_death(self, values: Floats) -> Floats:
        """Per death, the sum over the pieces of w times the rows of ``values``."""

    @abstractmethod
    def scores(self, rates: Rates, drift: Floats, exposure: Floats, dead: Any) -> SpellSums:
        """Per spell, what it adds to U by moving G, given each piece's E dmu0 and dmu0.

        ``dead`` is the total of `Censoring.dead_so_far`, where G is Kaplan and Meier's.
        """


class Censoring(WeightedDead):
    """The Kaplan-Meier estimate of G in each group."""

    def __init__(self, exits: Exits, counts: tuple[Floats, Floats]) -> None:
        super().__init__(exits)
        self.curve = ProductLimit(self.grid, exits.stays, exits.weight, counts)
        #: Per death, 1 / G(D-).
        self.inverse = ratio(1.0, self.curve.before[self.first_piece])

    def kept(self, weight: Floats | None, values: Matrix | None) -> Floats:
        return scale_rows(self.dead_so_far(weight, values), self.curve.after)

    def after_death(self, values: Floats) -> Floats:
        return scale_rows(self.still_to_come(values)[self.first_piece], self.inverse)

    def scores(self, rates: Rates, drift: Floats, exposure: Floats, dead: Any) -> SpellSums:
        """A step in log G at u scales the weights, after u, of those dead by u. Their part of U is
        minus the integral of w exp(beta'Z) (Z - E) dmu0."""
        steps = self.still_to_come(drift).copy()
        combine_rows(steps, dead[:, 0].copy(), -self.still_to_come(exposure), dead[:, 1:])
        return self.curve.influence_sums(steps)

    def dead_so_far(self, weight: Floats | None, values: Matrix | None = None) -> Floats:
        """(pieces, 1 + k): the sums of weight / G(D-), and of that times ``values``."""
        table = np.zeros((len(self.grid), 1 + (0 if values is None else values.shape[1])))
        share = self.inverse if weight is None else self.inverse * weight[self.dead]
        add_by_group(table, self.first_piece, values, weight=share, source=self.dead)
        return self.grid.cumulate(table)

    def still_to_come(self, values: Floats) -> Floats:
        """Per piece, the sum of ``G * values`` over it and the later pieces of its group."""
        bounds = len(self.grid) - self.grid.bounds[::-1]
        return running_sums(values[::-1].copy(), bounds, self.curve.after[::-1].copy())[::-1]


class WeightedSets(RiskIndex):
    """The risk sets ``living``, whose sums and integrals also take in the weighted dead."""

    def __init__(self, grid: Grid, living: RiskIndex, censoring: WeightedDead) -> None:
        events = living.event_spell, living.event_cell
        super().__init__(living.n_cells, living.enter, living.leave, *events)
        self.living, self.censoring = living, censoring
        self.piece_enter = grid.after(censoring.grid.times, censoring.piece_stratum)
        self.piece_leave = np.roll(self.piece_enter, -1)
        last = censoring.grid.bounds[1:] - 1
        self.piece_leave[last] = grid.bounds[censoring.piece_stratum[last] + 1]
        none = np.empty(0, np.int64)
        self.pieces = RiskIndex(living.n_cells, self.piece_enter, self.piece_leave, none, none)

    def sums(
        self,
        weight: Floats | None,
        values: Matrix | None = None,
        *,
        means: bool = False,
        source: Ints | None = None,
        beside: Floats | None = None,
    ) -> RiskSums:
        assert source is None and beside is None
        dead, living = self.censoring.kept(weight, values), super().sums(weight, values)
        mean = scale_rows(dead[:, 1:], ratio(1.0, dead[:, 0]))
        pieces = self.pieces.sums(dead[:, 0].copy(), mean, beside=living.total)
        total, sums = living.total + pieces.total, living.values + pieces.values
        sums = scale_rows(sums, ratio(1.0, total)) if means else sums
        return RiskSums(total, sums, living.by_tree or pieces.by_tree)

    def integral_term(
        self, values: Floats, weight: Floats | None, loading: Floats | None, *, by_tree: bool
    ) -> Gathered:
        return Gathered(self.integrals(values, weight, by_tree=by_tree), loading)

    def integrals(
        self, values: Floats, weight: Floats | None = None, *, by_tree: bool = False
    ) -> Floats:
        censoring = self.censoring
        out = super().integrals(values, weight, by_tree=by_tree)
        by_piece = as_rows(self.pieces.integrals(values, weight, by_tree=by_tree))
        add_by_group(as_rows(out), censoring.dead, censoring.after_death(by_piece), ordered=True)
        return out

    def scores(self, likelihood: PartialLikelihood, rates: Rates, dead: Any) -> SpellSums:
        """A spell moves U during its follow-up, after its death, and through G."""
        jump, mean, by_tree = rates.baseline_jump, rates.at_risk.values, rates.at_risk.by_tree
        censoring, drift = self.censoring, self.pieces.integrals(mean, jump, by_tree=by_tree)
        exposure = self.pieces.integrals(jump, by_tree=by_tree)
        terms = (
            *replace(likelihood, sets=self.living).scores(rates).terms,
            Gathered(
                censoring.after_death(drift), rates.risk[censoring.dead], spell=censoring.dead
            ),
            *censoring.scores(rates, drift, exposure, dead).terms,
        )
        return SpellSums(self.n_spells, terms)


@dataclass(frozen=True, kw_only=True)
class WeightedProcess(Process):
    """The baseline's process: the integral of w dM / S0, and each subject's effect through G.

    Each level of the censoring strata gives a plain process. Their `squares` add only if no cluster
    lies in two levels.
    """

    sets: WeightedSets
    censoring: Censoring
    sample: Sample
    dead: Floats
    """Per piece, the total of `Censoring.dead_so_far` for the risks."""

    def by_spell(self) -> Floats:
        out = np.empty(self.sets.n_spells)
        for spells, part in self._parts():
            out[spells] = part.by_spell().reshape(2, -1).sum(axis=0)
        return out

    def cross(self, values: Floats) -> Floats:
        return sum((part.cross(values) for _, part in self._parts()), np.zeros(1))

    def squares(self) -> Floats:
        return sum((part.squares() for _, part in self._parts()), np.zeros(1))

    @cached_property
    def _effects(self) -> tuple[Floats, Floats]:
        """How far S0 / G moves: per piece for a unit of weight in follow-up; per spell after it."""
        censoring, risk, dead = self.censoring, self.loading[:, 0], self.dead
        lasting = censoring.curve.influence(dead)
        lasting[censoring.dead] += risk[censoring.dead] * censoring.inverse
        return censoring.grid.cumulate(dead, censoring.curve.gain), lasting

    def _parts(self) -> Iterator[tuple[Ints, Process]]:
        sets, censoring, (gained, lasting) = self.sets, self.censoring, self._effects
        weight = np.ones(sets.n_spells) if self.sample.weight is None else self.sample.weight
        end = stratum_ends(self.grid, self.sample.timeline.stratum, sets.n_spells)
        none, base = np.empty(0, np.int64), self.increments[:, 0]
        for level in np.flatnonzero(np.bincount(censoring.level)):
            own, pieces = censoring.level == level, censoring.piece_level == level
            spells, events = np.flatnonzero(own), own[sets.event_spell]
            g = RiskIndex(
                sets.n_cells, sets.piece_enter[pieces], sets.piece_leave[pieces], none, none
            ).sums(censoring.curve.after[pieces], gained[pieces])
            living = RiskIndex(
                sets.n_cells,
                sets.enter[spells],
                sets.leave[spells],
                (np.cumsum(own) - 1)[sets.event_spell[events]],
                sets.event_cell[events],
            )
            part = Process(
                self.grid,
                living,
                self.cluster[spells],
                self.n_clusters,
                self.event_term[events],
                np.column_stack([self.loading[spells, 0], weight[spells], np.zeros(len(spells))]),
                np.column_stack([base, base * g.values[:, 0], base * g.total]),
                self.by_tree,
            )
            yield spells, with_tails(part, end[spells], lasting[spells])
