"""Harrell's concordance on (start, stop] data, with its infinitesimal jackknife."""

from dataclasses import dataclass

import numpy as np

from recurx._core import ranks
from recurx._core.types import Floats, Ints
from recurx._data.sample import Sample
from recurx._errors import DataError


@dataclass(frozen=True)
class Concordance:
    """How often a subject with an event has a higher risk than one at risk with none just then.

    Attributes:
        estimate: The share of such pairs, within strata. A tie in risk counts half.
        se: Its cluster-robust standard error, with the coefficients taken as known.
        pairs: The weighted number of pairs.
    """

    estimate: float
    se: float
    pairs: float

    def __repr__(self) -> str:
        return f"Concordance {self.estimate:.4f} (se {self.se:.4f}) over {self.pairs:,.0f} pairs"


def _lower_before(time: Ints, rank: Ints, weight: Floats, when: Ints, under: Ints) -> Floats:
    """Per question, the weight of earlier items: of lower rank (a tie counts half), and of all."""
    order = np.argsort(np.append(when, time), kind="stable")
    asks, rank = order < len(when), np.append(under, rank)[order]
    amount, sums = np.append(np.zeros(len(when)), weight)[order], np.zeros((len(order), 2))
    ranks.sweep(rank, amount, asks.view(np.uint8), np.zeros(rank.max() + 1), sums, 0, len(order))
    (lower, higher), total = sums[asks].T, amount.cumsum()[asks]
    found = np.empty((len(when), 2))
    found[order[asks]] = np.column_stack([(lower + total - higher) / 2, total])
    return found


def concordance_of(sample: Sample, risk: Floats) -> Concordance:
    """``risk`` is per spell."""
    sample.counts.check_events()
    sets, rank = sample.index("events")[1], np.unique(risk, return_inverse=True)[1].astype(np.int64)
    case, cell, spells = sets.event_spell, sets.event_cell, np.arange(len(risk))
    weight = np.ones(len(risk)) if sample.weight is None else sample.weight
    size = np.ones(len(case)) if sample.event_weight is None else sample.event_weight
    # A spell joins the controls at entry and after each event, and leaves at exit and at each.
    spell = np.concatenate([spells, case, spells, case])
    time = np.concatenate([sets.enter, cell + 1, sets.leave, cell])
    change = weight[spell] * np.repeat([1.0, -1.0], len(spell) // 2)
    as_case = _lower_before(time, rank[spell], change, cell + 1, rank[case]) * size[:, None]
    rank = rank.max() - rank
    as_control = _lower_before(cell, rank[case], size, time, rank[spell]) * -change[:, None]
    agree, pairs = as_case.sum(axis=0)
    if pairs <= 1e-12 * size.sum() * weight.sum():
        raise DataError("Nobody else is at risk at any event, so there is no pair to compare.")
    estimate = agree / pairs
    parts = np.concatenate([as_case, as_control]) @ np.array([1.0, -estimate])
    influence = np.bincount(sample.cluster[np.append(case, spell)], parts) / pairs
    se = np.sqrt(influence @ influence) if len(sample.clusters) > 1 else np.nan
    return Concordance(float(estimate), float(se), float(pairs))
