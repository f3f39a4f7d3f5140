"""Smoothed Gehan sums with a bandwidth per pair, ``r = scale * |z_a - z_b|``.

A smoothed step is a step plus a correction that vanishes beyond a few bandwidths. Prefix sums over
the sorted rows give the steps. The kernel adds the corrections of the near pairs, of which there
are O(n^1.5) when ``scale`` is n^-1/2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from recurx._core import near_pairs
from recurx._core.gehan import GehanSums, RankRows, contrast, sums_after, sums_before, with_ones
from recurx._core.matrices import linear_predictor
from recurx._core.sums import group_sums
from recurx._core.threads import run
from recurx._core.types import Floats, Ints

R = TypeVar("R")

_BLOCK_ROWS, _BLOCK_COLUMNS = 256, 2048
#: Blocks whose results are held at once.
_WAVE = 256


@dataclass(frozen=True)
class ExactSums:
    """Build it with `of`. Equal rows are merged, so each needs the same ratio of d to w."""

    rows: RankRows
    scale: float
    merged: Ints
    """Per row, its position among the distinct rows, to which the arrays below belong."""
    y: Floats
    z: Floats
    norm: Floats
    spread: Floats
    band: Ints
    """Ascending. Rows of a band reach alike, so an outlier widens no window but its own."""

    @classmethod
    def of(cls, rows: RankRows, scale: float) -> "ExactSums":
        norm = np.sqrt(np.einsum("ij,ij->i", rows.z, rows.z))
        band, spread = np.zeros(len(rows.y), np.int64), rows.spread
        if len(rows.y) > 4 * _BLOCK_ROWS and (usual := np.median(norm) or norm.mean()):
            reach = (norm[rows.subject] + spread / scale) / usual
            band -= np.ceil(2 * np.log2(np.maximum(reach, 1.0))).astype(np.int64)
        order = np.lexsort((rows.key(), band))
        table = np.column_stack([rows.y, rows.event, spread, rows.z[rows.subject]])[order]
        opens = np.append(True, (table[1:] != table[:-1]).any(axis=1))
        merged = np.empty(len(order), np.int64)
        merged[order] = np.cumsum(opens) - 1
        first = order[opens]
        z, norm = rows.z[rows.subject[first]], norm[rows.subject[first]]
        return cls(rows, scale, merged, rows.y[first], z, norm, spread[first], band[first])

    def n_pairs(self, beta: Floats) -> int:
        """About how many pairs an evaluation visits."""
        blocks = self._blocks(self._sorted(beta, 0.0, 0.0)[0])
        return int((blocks[:, 1] - blocks[:, 0]) @ (blocks[:, 3] - blocks[:, 2]))

    def gehan(self, beta: Floats, at_risk: Floats, event: Floats) -> GehanSums:
        """The sums for the weights w and d of each row."""
        total = group_sums(self.merged, len(self.y), at_risk)
        table, place, order = self._sorted(beta, total, group_sums(self.merged, len(self.y), event))
        p, ranked = len(beta), table[order]
        e, w, d, z = ranked[:, 0], ranked[:, 1:2], ranked[:, 2:3], ranked[:, 4:]
        ones_z = with_ones(z)
        above, below = sums_after(w * ones_z), sums_before(d * ones_z)
        objective = float(np.diff(e) @ (np.cumsum(d)[:-1] * (above[1:, 0] + w[1:, 0] / 2)))
        # A spread row also pairs with itself.
        objective += float((table[:, 1] * table[:, 2])[place] @ self.spread) / np.sqrt(np.pi)
        sums = np.zeros((len(table), 2 * p))
        sums[order, :p] = contrast(z, d * above - w * below)
        for a, b, (part, own, others) in self._near(_gehan_block, table, place):
            objective += part
            sums[a] += own
            sums[b] += others
        slope = sums[:, p:].T @ table[:, 4:]

        def shares() -> Floats:
            fraction = at_risk / np.where(total > 0, total, 1.0)[self.merged]
            return self.rows.by_subject(fraction[:, None] * sums[place[self.merged], :p])

        return GehanSums(objective, sums[:, :p].sum(axis=0) / 2, (slope + slope.T) / 2, shares)

    def transform(self, beta: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Per row a, the sums over b of ``values[b] Phi(t)`` and of ``values[b] phi(t) / r``.

        The second leaves out pairs with equal covariates and no spread, which have no bandwidth.
        """
        table, place, order = self._sorted(beta, 0.0, 0.0)
        position = place[self.merged]
        totals = group_sums(position, len(table), values)
        above, density = np.zeros((2, *totals.shape))
        above[order] = sums_after(totals[order])
        spread = place[self.spread > 0]
        density[spread] = totals[spread] / (2 * np.sqrt(np.pi) * self.spread[self.spread > 0, None])
        for a, b, (own, others) in self._near(partial(_transform_block, totals), table, place):
            above[a] -= own[0]
            above[b] += others[0]
            density[a] += own[1]
            density[b] += others[1]
        return above[position], density[position]

    def _sorted(
        self, beta: Floats, at_risk: Floats | float, event: Floats | float
    ) -> tuple[Floats, Ints, Ints]:
        """The kernel's table by band and residual; each row's place in it; its order by residual.

        Both sorts are stable, so the steps and the kernel agree on which of two ties comes first.
        """
        table = np.empty((len(self.y), 4 + len(beta)))
        table[:, 0] = self.y - linear_predictor(self.z, beta)
        table[:, 1], table[:, 2], table[:, 4:] = at_risk, event, self.z
        table[:, 3] = near_pairs.REACH * (self.scale * self.norm + self.spread + 1e-11)
        by_residual = np.argsort(table[:, 0], kind="stable")
        layout = by_residual[np.argsort(self.band[by_residual].astype(np.int16), kind="stable")]
        place = np.empty_like(layout)
        place[layout] = np.arange(len(layout))
        return table[layout], place, place[by_residual]

    def _blocks(self, table: Floats) -> Ints:
        """Ranges ``a0, a1, b0, b1`` of the table that hold each near pair a < b once."""
        n, e, radius = len(table), np.ascontiguousarray(table[:, 0]), table[:, 3]
        if n <= _BLOCK_ROWS and self.band[0] == self.band[-1]:  # a block is sorted by residual
            return np.array([[0, n, 0, n]], dtype=np.int64)
        bands = list(pairwise([0, *(np.flatnonzero(np.diff(self.band)) + 1).tolist(), n]))
        starts = np.concatenate([np.arange(begin, end, _BLOCK_ROWS) for begin, end in bands])
        stops = np.append(starts[1:], n)
        low, high = np.minimum.reduceat(e - radius, starts), np.maximum.reduceat(e + radius, starts)
        blocks = []
        for begin, end in bands:
            widest = radius[begin:end].max()
            first = np.maximum(begin + np.searchsorted(e[begin:end], low - widest), starts)
            last = begin + np.searchsorted(e[begin:end], high + widest, "right")
            blocks += [
                (a0, a1, b, min(b + _BLOCK_COLUMNS, b1))
                for a0, a1, b0, b1 in np.column_stack([starts, stops, first, last]).tolist()
                for b in range(b0, b1, _BLOCK_COLUMNS)
            ]
        return np.array(blocks, dtype=np.int64)

    def _near(
        self, function: Callable[[Floats, float, Floats, Ints], R], table: Floats, place: Ints
    ) -> Iterator[tuple[slice, slice, R]]:
        """Run a function on each block in threads, and yield its rows and result in order."""
        blocks, added = self._blocks(table), np.empty(len(table))
        added[place] = self.spread**2
        for begin in range(0, len(blocks), _WAVE):
            wave = list(blocks[begin : begin + _WAVE])
            results = run(partial(function, table, self.scale**2, added), wave)
            for (a0, a1, b0, b1), result in zip(wave, results, strict=True):
                yield slice(a0, a1), slice(b0, b1), result


def _gehan_block(
    table: Floats, variance: float, added: Floats, block: Ints
) -> tuple[float, Floats, Floats]:
    a0, a1, b0, b1 = block.tolist()
    width = 2 * (table.shape[1] - 4)
    own, others = np.empty((a1 - a0, width)), np.empty((b1 - b0, width))
    return near_pairs.gehan(table, variance, block, own, others, added), own, others


def _transform_block(
    values: Floats, table: Floats, variance: float, added: Floats, block: Ints
) -> tuple[Floats, Floats]:
    a0, a1, b0, b1 = block.tolist()
    weights = np.zeros((2, a1 - a0, b1 - b0))
    near_pairs.weights(table, variance, block, weights[0], weights[1], added)
    return weights @ values[b0:b1], weights.transpose(0, 2, 1) @ values[a0:a1]
