"""Measures of the martingale residuals for comparing links (Cai and Schaubel 2004, section 6)."""

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.risk_sets import RiskIndex
from recurx._core.sums import running_sums
from recurx._core.types import Floats, Ints
from recurx._data.sample import Sample
from recurx._rates.partial_likelihood import PartialLikelihood, Rates


def link_measures(
    sample: Sample, grid: Grid, equation: PartialLikelihood, rates: Rates
) -> pd.Series:
    """The sum of M(tau)^2 and the supremum of the sum of |M(t)|, each term weighted once."""
    spells = sample.spells
    opens = np.diff(spells.subject, prepend=-1) != 0
    if spells.event_type is not None:
        opens |= np.diff(spells.event_type, prepend=-1) != 0
    first = np.flatnonzero(opens)
    residual = equation.spell_events - rates.expected
    unweighted = residual
    if sample.weight is not None:
        unweighted = residual / np.where(sample.weight > 0, sample.weight, np.inf)
    squares = np.add.reduceat(residual, first) @ np.add.reduceat(unweighted, first)
    supremum = _supremum(grid, equation, rates, first) if sample.clock == "total" else np.nan
    return pd.Series({"sum_of_squares": squares, "supremum": supremum})


def _supremum(grid: Grid, equation: PartialLikelihood, rates: Rates, first: Ints) -> float:
    """Between its events a residual only falls, so |M| is linear in the baseline up to one turn."""
    sets, jump = equation.sets, rates.baseline_jump
    size = (
        np.ones(len(sets.event_cell))
        if equation.event_weight is None
        else equation.event_weight.copy()
    )
    if (efron := rates.efron) is not None:
        spared = (efron.breslow_jump * efron.u_mean)[efron.ties.slot]
        size[efron.ties.event] += rates.risk[efron.ties.spell] * spared

    # A piece ends at each event and at each spell's end.
    at_event = np.arange(len(size)) + sets.event_spell
    per_spell = np.bincount(sets.event_spell, minlength=sets.n_spells) + 1
    spell = np.repeat(np.arange(sets.n_spells), per_spell)
    enter, leave, gain = sets.enter[spell], sets.leave[spell], np.zeros(len(spell))
    leave[at_event] = enter[at_event + 1] = sets.event_cell + 1
    gain[at_event] = size
    risk = rates.risk[spell]

    def exposure(begin: Ints, end: Ints) -> Floats:
        return risk * _ranges(sets, begin, end).integrals(jump, by_tree=rates.at_risk.by_tree)

    change = gain - exposure(enter, leave)
    end = running_sums(change, np.append((np.cumsum(per_spell) - per_spell)[first], len(spell)))
    begin = end - change
    baseline = np.concatenate([[0.0], np.cumsum(jump)])
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = np.searchsorted(baseline, baseline[enter] + begin / risk, side="right") - 1
    turn = np.where(begin > 0, np.clip(crossing, enter, leave), enter)

    steps = jump * (
        _ranges(sets, turn, leave).sums(risk).total - _ranges(sets, enter, turn).sums(risk).total
    )
    turns = (begin > 0) & (turn < leave)
    steps -= 2 * np.bincount(turn[turns], (begin - exposure(enter, turn))[turns], len(jump))
    steps += sets.events_by_cell((np.abs(end) - np.abs(end - gain))[at_event])
    order = np.argsort(grid.times, kind="stable")
    complete = np.diff(grid.times[order], append=np.inf) > 0
    return float(np.cumsum(steps[order])[complete].max())


def _ranges(sets: RiskIndex, enter: Ints, leave: Ints) -> RiskIndex:
    return RiskIndex(sets.n_cells, enter, leave, enter[:0], enter[:0])
