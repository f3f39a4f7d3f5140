"""Inverse-censoring weights from a Cox model (Ghosh and Lin 2002).

After a death at D, a subject with the relative hazard r of censoring has the weight

    G(t- | Z) / G(D- | Z) = exp(-r {L(t-) - L(D-)}),

where L is Breslow's estimate. At one r that is a decaying running sum over the pieces. It is smooth
in log r, so the dead are shared among a few values of r: their own, or else Chebyshev points.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.sparse import Matrix, as_dense
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.ordering import after
from recurx._data.sample import Sample
from recurx._errors import AliasedError, DataError
from recurx._inference.newton import check_identified, invert, solve
from recurx._inference.process import Process
from recurx._models.marginal.weights import Exits, WeightedDead, WeightedSets
from recurx._rates.partial_likelihood import PartialLikelihood, Rates

#: The error allowed in a weight.
_ACCURACY = 1e-10
#: A running sum is rescaled whenever it has decayed by exp(-this).
_SPAN = 200.0


def censored_early(sample: Sample) -> Ints:
    """The spells censored before their stratum's end, where all leave whatever their covariates."""
    line = sample.timeline
    end = line.span()[1][
        np.zeros(len(line.stop), np.int64) if line.stratum is None else line.stratum
    ]
    return np.flatnonzero(after(end, line.stop) & ~np.asarray(sample.spells.terminal))


class CoxCensoring(WeightedDead):
    """The Cox model for the censoring, with a baseline in each group."""

    def __init__(self, exits: Exits, sample: Sample, design: Design) -> None:
        super().__init__(exits)
        grid, weight, gone = self.grid, sample.weight, censored_early(sample)
        leave = exits.cell + ~exits.dies
        sets = RiskIndex(len(grid), grid.bounds[exits.group], leave, gone, exits.cell[gone])
        self.cox = cox = PartialLikelihood(
            sets, design.matrix, design.offset, weight, None if weight is None else weight[gone]
        )
        try:
            found = solve(
                cox,
                np.zeros(len(design.names)),
                scale=float(cox.cell_events.sum()),
                check=lambda _, at: check_identified(at.information, at.size, design.names),
            )
        except AliasedError as error:
            raise DataError(f"In the formula for the censoring: {error}") from None
        found.warn_if_failed([f"{name} (censoring)" for name in design.names])
        self.rates, self._information = found.point.rates, found.point.information
        log_r = design.matrix[self.dead] @ found.params
        self._log_r = log_r if design.offset is None else log_r + design.offset[self.dead]
        #: Per piece, L; per death, L(D-).
        self._total = grid.cumulate(self.rates.baseline_jump)
        self._at_death = (self._total - self.rates.baseline_jump)[self.first_piece]

    def kept(self, weight: Floats | None, values: Matrix | None) -> Floats:
        table = sum(self._so_far(weight, values), np.zeros(1))
        np.maximum(table[:, 0], 0.0, out=table[:, 0])
        return table

    def after_death(self, values: Floats) -> Floats:
        rows = values.reshape(len(values), -1)
        out = np.zeros((len(self.dead), rows.shape[1]))
        for r, share in self._nodes():
            out += share[:, None] * self._to_come(r, rows)[self.first_piece]
        return out

    def scores(self, rates: Rates, drift: Floats, exposure: Floats, dead: None) -> SpellSums:
        moves = self.moves(rates.risk, drift, rates.z, exposure)
        return SpellSums(len(moves), [Gathered(moves)])

    def moves(
        self, risk: Floats, drift: Floats, z: Matrix | None = None, exposure: Floats | None = None
    ) -> Floats:
        """Per spell, the derivative in its log weight, through the Cox model, of the sum over the
        dead and the pieces of ``w * risk * (drift - z * exposure)``."""
        rates, sets, width = self.rates, self.cox.sets, drift.shape[1]
        both = drift if exposure is None else np.column_stack([drift, exposure])
        load = risk.copy()
        load[self.dead] *= np.exp(self._log_r)

        by_jump = np.zeros(drift.shape)
        for (r, _), so_far in zip(self._nodes(), self._so_far(load, z), strict=True):
            to_come = self._to_come(r, both)
            by_jump -= so_far[:, :1] * to_come[:, :width]
            if z is not None:
                by_jump += so_far[:, 1:] * to_come[:, width:]

        lapsed = self.after_death(both * self._total[:, None])
        lapsed -= self._at_death[:, None] * self.after_death(both)
        if z is not None:
            lapsed = lapsed[:, :width] - as_dense(z)[self.dead] * lapsed[:, width:]
        slope = -(as_dense(self.cox.x)[self.dead] * load[self.dead, None]).T @ lapsed
        slope -= self.cox.drift(rates).T @ by_jump

        by_jump *= ratio(1.0, rates.at_risk.total)[:, None]
        out = self._influence @ slope
        out += group_sums(
            sets.event_spell, sets.n_spells, by_jump[sets.event_cell], weight=self.cox.event_weight
        )
        expected = sets.integrals(by_jump, rates.baseline_jump, by_tree=rates.at_risk.by_tree)
        return out - rates.risk[:, None] * expected

    @cached_property
    def _influence(self) -> Floats:
        return self.cox.score_residuals(self.rates) @ invert(self._information)

    def _nodes(self) -> Iterator[tuple[float, Floats]]:
        """Values of r, each with every death's share in it times the decay at the time of death."""
        jump = self.rates.baseline_jump[self.first_piece]
        for node, share in _interpolation(self._log_r, self._levels):
            yield np.exp(node), share * np.exp(-np.exp(node) * jump)

    @cached_property
    def _levels(self) -> Floats:
        return np.unique(self._log_r)

    def _so_far(self, weight: Floats | None, values: Matrix | None) -> Iterator[Floats]:
        """At each value of r, its part of `kept`."""
        for r, share in self._nodes():
            table = np.zeros((len(self.grid), 1 + (0 if values is None else values.shape[1])))
            own = share if weight is None else share * weight[self.dead]
            add_by_group(table, self.first_piece, values, weight=own, source=self.dead)
            yield _decaying_sums(table, r * self._total, self.grid.stratum)

    def _to_come(self, r: float, rows: Floats) -> Floats:
        """Per piece, the decayed sum over it and the later pieces of its group."""
        return _decaying_sums(rows[::-1], -r * self._total[::-1], self.grid.stratum[::-1])[::-1]


def _interpolation(x: Floats, levels: Floats) -> Iterator[tuple[float, Floats]]:
    """Nodes, and their weights in exp(-u exp(x)), which is bounded for |Im x| < pi/2."""
    middle, half = (levels[-1] + levels[0]) / 2, (levels[-1] - levels[0]) / 2
    n = 2 + int(-np.log(_ACCURACY) / np.arcsinh(np.pi / 2 / max(half, 1e-12)))
    if len(levels) <= n:
        yield from ((level, (x == level).astype(float)) for level in levels)
        return
    angles = np.pi * (np.arange(n) + 0.5) / n
    nodes, signs = middle + half * np.cos(angles), (-1.0) ** np.arange(n) * np.sin(angles)

    def term(k: int) -> Floats:
        return signs[k] / np.where(x == nodes[k], 1e-100, x - nodes[k])

    total = sum(map(term, range(n)))
    yield from ((nodes[k], term(k) / total) for k in range(n))


def _decaying_sums(rows: Floats, clock: Floats, group: Ints) -> Floats:
    """Per row m, the sum over its group's rows j <= m of ``exp(clock[j] - clock[m]) * rows[j]``."""
    opens = np.append(True, (np.diff(clock // _SPAN) != 0) | (np.diff(group) != 0))
    begins, block = np.flatnonzero(opens), np.cumsum(opens) - 1
    grown = np.exp(clock - clock[begins][block])
    sums = running_sums(rows * grown[:, None], np.append(begins, len(clock)))
    sums /= grown[:, None]
    # Only the block before still counts: earlier ones have decayed by a whole span.
    last = begins[block] - 1
    if len(on := np.flatnonzero((last >= 0) & (group[last] == group))):
        sums[on] += sums[last[on]] * np.exp(clock[last[on]] - clock[on])[:, None]
    return sums


@dataclass(frozen=True, kw_only=True)
class CoxWeightedProcess(Process):
    """The baseline's process, for a `PointwiseCurve`."""

    sets: WeightedSets
    censoring: CoxCensoring

    def by_spell(self) -> Floats:
        sets, risk, increments = self.sets, self.loading[:, 0], self.increments
        expected = risk * sets.integrals(increments[:, 0].copy(), by_tree=self.by_tree)
        by_piece = sets.pieces.integrals(increments, by_tree=self.by_tree)
        through_weights = self.censoring.moves(risk, by_piece)[:, 0]
        return sets.events_by_spell(self.event_term) - expected - through_weights
