"""Smoothed Gehan sums with one bandwidth for all pairs, as Gauss transforms on a grid.

Rows are spread over nodes a quarter of a bandwidth apart by cubic B-splines, the nodes are
convolved with the normal kernel, and the result is read back by the same splines. That takes
linear time, and the sums stay smooth in the coefficients, as Newton's method needs.

Rows with spreads go first to a grid for each spread, as coarse as that allows. Each is blurred by
its own normal and added to the common grid in the frequency domain, and is read back the same way.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from recurx._core import splines
from recurx._core.gehan import (
    GehanSums,
    RankRows,
    Spreads,
    contrast,
    sums_after,
    sums_before,
    with_ones,
)
from recurx._core.matrices import cross_products
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats, Ints

NODES_PER_BANDWIDTH = 4
MAX_NODES = 1 << 21
_REACH = 7 * NODES_PER_BANDWIDTH
# Spreading and reading back each add a variance of 1/3, in nodes, which the kernel leaves out.
_SD = np.sqrt(NODES_PER_BANDWIDTH**2 - 2 / 3)
_T = np.arange(-_REACH, _REACH + 1) / _SD
_DENSITY = np.exp(-(_T**2) / 2) / np.sqrt(2 * np.pi) / _SD
#: What smoothing adds to a step and to a ramp.
_STEP = -np.sign(_T) * ndtr(-np.abs(_T))
_RAMP = _SD**2 * _DENSITY + _SD * _T * _STEP


class GridTooLarge(ValueError):
    """The residuals are spread over too many bandwidths."""


@dataclass(frozen=True)
class FastSums:
    rows: RankRows
    scale: float
    """The bandwidth."""

    @cached_property
    def _ones_z(self) -> Floats:
        return with_ones(self.rows.z)

    def gehan(self, beta: Floats, at_risk: Floats, event: Floats) -> GehanSums:
        """The sums for the weights w and d of each row."""
        z, spacing = self.rows.z, self.scale / NODES_PER_BANDWIDTH
        grid = self._grid(beta, self.rows.offsets)
        w, d = grid.deposit(at_risk, self._ones_z), grid.deposit(event, self._ones_z)
        above = sums_after(w) + _convolve(w, _STEP)
        gradient = d[:, 1:].T @ above[:, 0] - above[:, 1:].T @ d[:, 0]
        straddling = np.cumsum(d[:-1, 0]) * np.cumsum(w[:0:-1, 0])[::-1]
        objective = spacing * (straddling @ grid.steps + d[:, 0] @ _convolve(w[:, 0], _RAMP))
        near_w = _convolve(w, _DENSITY)
        own = grid.collect((event, near_w[:, :1]), (at_risk, _convolve(d[:, :1], _DENSITY)))
        cross = d[:, 1:].T @ near_w[:, 1:]
        slope = (cross_products(z, own[:, 0])[0] - cross - cross.T) / spacing

        def shares() -> Floats:
            below = sums_before(d) - _convolve(d, _STEP)
            return contrast(z, grid.collect((event, above), (at_risk, -below)))

        return GehanSums(float(objective), gradient, slope, shares)

    def transform(self, beta: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Per row a, the sums over b of ``values[b] Phi(t)`` and of ``values[b] phi(t) / r``."""
        spacing, ones = self.scale / NODES_PER_BANDWIDTH, np.ones(len(values))
        grid = self._grid(beta, np.arange(len(values) + 1))
        nodes = grid.deposit(ones, values)
        return (
            grid.collect((ones, sums_after(nodes) + _convolve(nodes, _STEP))),
            grid.collect((ones, _convolve(nodes, _DENSITY / spacing))),
        )

    def _grid(self, beta: Floats, offsets: Ints) -> "_GaussGrid | _SpreadGrid":
        where = self.rows.residuals(beta), self.scale / NODES_PER_BANDWIDTH, offsets
        spreads = self.rows.spreads
        return _GaussGrid.of(*where) if spreads is None else _SpreadGrid.of(*where, spreads)


def _convolve(nodes: Floats, kernel: Floats) -> Floats:
    from scipy.ndimage import correlate1d

    return correlate1d(nodes, kernel, axis=0, mode="constant")


@dataclass(frozen=True)
class _GaussGrid:
    position: Floats
    """Per row, in nodes."""
    offsets: Ints
    steps: Floats
    """The distance from each node to the next: 1, or more where empty nodes were cut out."""

    @classmethod
    def of(
        cls, residuals: Floats, spacing: float, offsets: Ints, margin: int = 0, stride: int = 1
    ) -> "_GaussGrid":
        """Overwrites ``residuals``. Nodes are whole multiples of the spacing, wherever rows lie.

        So is each ``stride``-th node of ``stride`` spacings. Rows get ``margin`` nodes either side.
        """
        position = np.divide(residuals, spacing, out=residuals)
        position -= np.floor((position.min() - margin - 2) / stride) * stride
        span = position.max()
        if not span < 2**50:
            raise GridTooLarge("The residuals are too large, or not finite.")
        cuts, lengths = np.empty(0, np.int64), np.empty(0)
        if span > min(len(position) + 1024 + 4 * margin, MAX_NODES // 8):
            order = np.argsort(position)
            excess = np.diff(position[order]) - (_REACH + 8 + 2 * margin)
            excess = np.maximum(np.floor(excess / stride) * stride, 0.0)
            position[order[1:]] -= np.cumsum(excess)
            cuts = position[order[:-1][excess > 0]].astype(np.int64) + 4 + margin
            lengths, span = excess[excess > 0], position.max()
        if span > MAX_NODES:
            raise GridTooLarge(f"The residuals need a grid of over {MAX_NODES:,} nodes.")
        steps = np.ones(int(span) + 3 + margin)
        steps[cuts] += lengths
        return cls(position, offsets, steps)

    def deposit(self, weight: Floats, values: Floats) -> Floats:
        """Per node, its share of each row's weight times the values of the row's group."""

        def chunk(begin: int, end: int) -> Floats:
            nodes = np.zeros((len(self.steps) + 1, values.shape[1]))
            splines.deposit(self.offsets, self.position, weight, values, nodes, begin, end)
            return nodes

        total, *rest = run_chunks(chunk, len(values), max(CHUNK, 4 * len(self.steps)))
        for part in rest:
            total += part
        return total

    def collect(self, *terms: tuple[Floats, Floats]) -> Floats:
        """Per group, the sum over rows and terms of a weight times the nodes' values there."""
        out = np.zeros((len(self.offsets) - 1, terms[0][1].shape[1]))
        for weight, nodes in terms:
            add = partial(
                splines.collect, self.offsets, self.position, weight, np.ascontiguousarray(nodes)
            )
            run_chunks(partial(add, out), len(out))
        return out


@dataclass(frozen=True)
class _SpreadGrid:
    """A `_GaussGrid` over which each row is also spread by its own normal."""

    steps: Floats
    stacked: _GaussGrid
    """The grids of the spreads, end to end. Each spans the whole of the common grid."""
    parts: list[tuple[slice, Floats]]
    """Per spread, its nodes in ``stacked`` and the gain of its blur at each frequency."""

    @classmethod
    def of(
        cls, residuals: Floats, spacing: float, offsets: Ints, spreads: Spreads
    ) -> "_SpreadGrid":
        from scipy.fft import next_fast_len

        sd = spreads.sd / spacing
        stride = 2 ** np.log2(np.maximum(sd / 3, 1)).astype(np.int64)
        widest = int(stride.max())
        common = _GaussGrid.of(residuals, spacing, offsets, int(6 * sd.max()) + 4, widest)
        size = widest * next_fast_len(len(common.steps) // widest + 1, real=True)
        ends = np.append(0, np.cumsum(size // stride))
        # This is the squared frequency to fourth order, and keeps a blur of under a node local.
        chord = 2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(size))[:, None]
        square = chord + chord**2 / 12
        # The splines of a coarser grid have already done part of the blur.
        left = sd**2 - (stride**2 - 1) / 3
        parts = [
            (slice(begin, end), np.exp(-variance / 2 * square[: (end - begin) // 2 + 1]))
            for begin, end, variance in zip(ends[:-1], ends[1:], left, strict=True)
        ]
        position = common.position
        position *= (1 / stride).take(spreads.level)
        position += ends.astype(np.float64).take(spreads.level)
        steps = np.append(common.steps, np.ones(size - 1 - len(common.steps)))
        return cls(steps, _GaussGrid(position, offsets, np.ones(ends[-1] - 1)), parts)

    def deposit(self, weight: Floats, values: Floats) -> Floats:
        nodes, size = self.stacked.deposit(weight, values), len(self.steps) + 1
        spectrum = np.zeros((size // 2 + 1, values.shape[1]), np.complex128)
        for part, gain in self.parts:
            spectrum[: len(gain)] += gain * np.fft.rfft(nodes[part], axis=0)
        return np.fft.irfft(spectrum, size, axis=0)

    def collect(self, *terms: tuple[Floats, Floats]) -> Floats:
        return self.stacked.collect(*((weight, self._blurred(nodes)) for weight, nodes in terms))

    def _blurred(self, nodes: Floats) -> Floats:
        spectrum = np.fft.rfft(nodes, axis=0, norm="forward")
        out = np.empty((len(self.stacked.steps) + 1, nodes.shape[1]))
        for part, gain in self.parts:
            size = part.stop - part.start
            out[part] = np.fft.irfft(gain * spectrum[: len(gain)], size, axis=0, norm="forward")
        return out
