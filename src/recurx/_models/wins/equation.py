"""The log win ratio and log win odds as explicit functions of the subjects' weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.sample import Counts, Sample
from recurx._errors import DataError
from recurx._inference.equation import Evaluation, Regression
from recurx._inference.newton import Solution
from recurx._models.wins.pairs import Pairing

#: A share of the pairs this small is what rounding leaves of none.
_NONE = 1e-12


class WinTally(NamedTuple):
    shares: Floats
    """Of the pairs, those that the treated subject wins and loses."""
    estimate: Floats
    influence: Floats
    """(subjects, 2): the projection of the U-statistics, through the logs."""


@dataclass(frozen=True)
class WinEquation(Regression[Sample, Evaluation]):
    """U = estimate - params. A pair counts as the product of its weights over its stratum's."""

    pairs: Pairing
    ancillary = {"log_win_odds": False}  # noqa: RUF012

    @property
    def encoder(self) -> None:  # type: ignore[override]
        """The estimate compares two arms, and is no slope to apply to new data."""
        return None

    @property
    def counts(self) -> Counts:
        """Deaths alone can decide pairs."""
        counts = self.sample.counts
        return replace(counts, event_weight=counts.event_weight + counts.deaths)

    @cached_property
    def weight(self) -> Floats:
        weight, first = self.sample.weight, self.pairs.first_spell
        return np.ones(len(first)) if weight is None else weight[first]

    @cached_property
    def arms(self) -> Floats:
        """(strata, 2): the weight of the controls and of the treated."""
        stratum, treated = self.pairs.stratum, self.pairs.treated
        return group_sums(2 * stratum + treated, 2 * stratum.max() + 2, self.weight).reshape(-1, 2)

    @cached_property
    def tally(self) -> WinTally:
        stratum, weight = self.pairs.stratum, self.weight
        opponents = self.arms[stratum, 1 - self.pairs.treated]
        size = self.arms.sum(axis=1)[stratum]
        share = ratio(weight, size)[:, None]
        own = share * np.column_stack([self.pairs.contests.tally(weight), opponents])
        by_stratum = group_sums(stratum, len(self.arms), own) / 2
        wins, losses, total = by_stratum.sum(axis=0)
        if not total:
            raise DataError("There are no pairs: no stratum has weight in both arms.")
        if min(wins, losses) <= _NONE * total:
            who = "The treated arm wins no" if wins < losses else "The control arm wins no"
            who = "Neither arm wins any" if max(wins, losses) <= _NONE * total else who
            raise DataError(f"{who} pair, so the win ratio has no finite log and no interval.")
        # Wins over losses; and the same with half of the ties added to each.
        sides = np.array([[1, 0, 0], [1, -1, 1], [0, 1, 0], [-1, 1, 1]], np.float64).T
        sums = by_stratum.sum(axis=0) @ sides
        slopes = (own - share * by_stratum[stratum]) @ (sides / sums)
        shares = np.array([wins, losses]) / total
        return WinTally(shares, np.log(sums[:2] / sums[2:]), slopes[:, :2] - slopes[:, 2:])

    def __call__(self, params: Floats) -> Evaluation:
        return Evaluation(self.tally.estimate - params, np.eye(2))

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[Evaluation]:
        return Solution(self.tally.estimate, self(self.tally.estimate), True, 0)

    def scores(self, point: Evaluation) -> Floats:
        cluster, n = self.sample.grouping
        return group_sums(cluster[self.pairs.first_spell], n, self.tally.influence)
