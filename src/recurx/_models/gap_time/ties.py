"""A sample of the gaps on which to measure how far one bandwidth is from a bandwidth per pair.

With continuous times that difference averages out over the pairs. With tied times and small
effects it does not: the residuals of tied pairs all differ by less than a bandwidth. The
difference is itself a mean over pairs, so a sample estimates it well.
"""

from dataclasses import dataclass

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.gehan_exact import ExactSums
from recurx._core.gehan_fast import FastSums
from recurx._core.types import Floats, Ints

#: The sample holds about this many times the square root of the number of gaps, up to a limit.
SIZE, MAX_SIZE = 80, 50_000


@dataclass(frozen=True)
class TieSample:
    gaps: Ints
    factor: Floats
    """Per gap drawn, one over its chance of being drawn."""
    exact: ExactSums
    fast: FastSums

    @classmethod
    def draw(cls, sums: FastSums, weight: Floats, scale: float) -> "TieSample | None":
        """None if gaps are spread or have less than one tie each. ``scale`` is the exact sums'."""
        rows = sums.rows
        if rows.spreads is not None:
            return None
        counts = np.unique(rows.y.round(9), return_counts=True)[1]
        if counts @ (counts - 1) < len(rows.y):
            return None
        # Rare and outlying covariates carry much of the slope, so they are drawn more often.
        squares = np.einsum("ij,ij->i", rows.z, rows.z)
        chance = weight * (squares + squares.mean())[rows.subject]
        chance *= min(SIZE * np.sqrt(len(chance)), MAX_SIZE) / chance.sum()
        # Fixed draws, dealt in an order of the values, leave the ids no part in the result.
        uniform = np.empty(len(chance))
        uniform[np.argsort(rows.key() + chance)] = np.random.default_rng(0).random(len(chance))
        gaps = np.flatnonzero(uniform < chance)
        drawn = RankRows(
            rows.y[gaps], rows.event[gaps], np.arange(len(gaps) + 1), rows.z[rows.subject[gaps]]
        )
        factor = np.maximum(1 / chance[gaps], 1.0)
        return cls(gaps, factor, ExactSums.of(drawn, scale), FastSums(drawn, sums.scale))
