"""The supremum test of a form, with Gaussian multipliers (Chen 2019, sections 3.2 and 4.2).

V(s, t) is U over the pairs up to (s, t), with a weight W (equation 2.4). Given the data, the
multiplier process of equation 3.27 is normal with the covariance of the clusters' terms, so it is
drawn from that covariance: the cost of a draw does not grow with the data.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import run, thread_count
from recurx._core.types import Floats
from recurx._data.queries import check_size, read_times
from recurx._derived.ratio.breaks import first_tiling
from recurx._derived.ratio.integrals import Integrals
from recurx._derived.ratio.nodes import Integrands, NodeSums
from recurx._derived.ratio.pairs import Pairs
from recurx._derived.ratio.strips import grid_residuals
from recurx._derived.ratio.tiles import Tile, Tiling, TimePairs
from recurx._errors import DataError, check_count
from recurx._inference.progress import progress_bar
from recurx._inference.resampling import Seed
from recurx._plottable import Plottable
from recurx._storage.archive import Savable
from recurx._storage.values import stored

GRID = 20
N_DRAWS = 1000
_MAX_DIMENSION = 5000


@stored("supremum_test")
@dataclass(frozen=True, eq=False, repr=False)
class SupremumTest(Plottable, Savable):
    """A supremum test.

    Attributes:
        statistic: T, the largest norm of V(s, t) on the grid.
        draws: The multiplier draws of T under the hypothesis.
        process: V, as a frame of ``s``, ``t``, ``term``, ``estimate`` and ``se``.
    """

    name: str
    statistic: float
    draws: Floats
    process: pd.DataFrame = field(repr=False)

    @property
    def pvalue(self) -> float:
        """The share of the draws, and of T itself, that are at least T."""
        return (1 + int(np.count_nonzero(self.draws >= self.statistic))) / (1 + len(self.draws))

    def __repr__(self) -> str:
        draws = f"{len(self.draws):,} multiplier draws"
        return f"{self.name}: T = {self.statistic:.4g}, p = {self.pvalue:.3g} ({draws})"


def supremum_test(
    name: str,
    integrals: Integrals,
    tiling: Tiling,
    integrands: Integrands,
    influence: Floats | None,
    grid: Any,
    n_draws: int,
    seed: Seed,
    progress: bool | None,
) -> SupremumTest:
    """``influence`` is that of theta, or None where theta is fixed by the hypothesis."""
    check_count("n_draws", n_draws, 1)
    pairs, theta, rng = integrals.pairs, integrands.theta, np.random.default_rng(seed)
    (s, t), edges = grid_edges(pairs, grid)
    shape, n_clusters = (len(s), len(t), len(theta)), len(pairs.clusters)
    size = len(s) * len(t) * len(theta)
    if size > _MAX_DIMENSION:
        raise DataError(
            f"The grid times the terms makes {size:,} values; the limit is {_MAX_DIMENSION:,}."
        )
    check_size(size * max(n_clusters, n_draws), "The test, by grid point and cluster or draw,")
    timeless = not set(integrands.form.variables) & set(TimePairs._fields)
    if timeless and integrands.weight is None and not pairs.own_past:
        form = integrands.form.at(pairs.patterns, pairs.n_patterns)
        process, slope, terms = grid_residuals(pairs, edges, form, theta)
    else:
        process, slope, terms = _cell_by_cell(integrals, tiling, integrands, edges, progress)
    terms, root_n = terms.reshape(n_clusters, size), np.sqrt(pairs.n_subjects)
    if influence is not None:
        for rows in (slice(begin, begin + 512) for begin in range(0, n_clusters, 512)):
            terms[rows] -= influence[rows].dot(slope.reshape(size, -1).T)
    terms = terms.T
    if n_clusters > size:
        values, vectors = np.linalg.eigh(terms @ terms.T)
        terms = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root = terms.reshape(*shape, -1).cumsum(axis=0).cumsum(axis=1).reshape(size, -1) / root_n
    if not root.any():
        raise DataError("The residuals do not vary on this grid: it holds no expected event pairs.")
    process = process.reshape(shape).cumsum(axis=0).cumsum(axis=1).ravel() / root_n
    draws = rng.standard_normal((n_draws, root.shape[1])) @ root.T
    keys = pd.MultiIndex.from_product([s, t, integrands.form.names], names=["s", "t", "term"])
    table = keys.to_frame(index=False).assign(estimate=process, se=np.linalg.norm(root, axis=1))
    statistic = float(_supremum(process[None], len(theta))[0])
    return SupremumTest(name, statistic, _supremum(draws, len(theta)), table)


def grid_edges(pairs: Pairs, grid: Any) -> tuple[list[Floats], list[Floats]]:
    """For s and for t, the grid's times; and the edges of the strips that end at them."""
    times, plane = _read_grid(grid, pairs.box), pairs.plane
    return times, [
        np.append(min(low, at[0]), pairs.snap(name, at) + pairs.slack)
        for name, low, at in zip("st", (plane.s0, plane.t0), times, strict=True)
    ]


def _cell_by_cell(
    integrals: Integrals,
    tiling: Tiling,
    integrands: Integrands,
    edges: list[Floats],
    progress: bool | None,
) -> tuple[Floats, Floats, Floats]:
    """What `grid_residuals` gives, for any form and weight."""
    pairs, theta, q = integrals.pairs, integrands.theta, len(integrands.theta)
    if integrands.weight is not None:
        tiling = _with_weight(tiling, integrands, pairs.plane, integrals.tolerance)
    cells = [tiling.within(Tile(*s, *t)) for s, t in product(*map(pairwise, edges))]
    score, slope = np.zeros((len(cells), q)), np.zeros((len(cells), q, q))
    terms = np.zeros((len(cells), q, len(pairs.clusters)))

    def fill(cell: int) -> None:
        part = replace(tiling, tiles=cells[cell])
        equation = NodeSums.on(integrals, part, integrands.form, integrands.weight)
        score[cell], slope[cell] = equation.score(theta), equation.derivative(theta)
        terms[cell] = equation.scores(theta).T

    used, batch = [j for j, tiles in enumerate(cells) if tiles], 4 * thread_count()
    with progress_bar(len(used), "grid", progress) as bar:
        for begin in range(0, len(used), batch):
            bar.update(len(run(fill, used[begin : begin + batch])))
    return score, slope, terms.transpose(2, 0, 1)


def _supremum(processes: Floats, q: int) -> Floats:
    return np.sqrt(np.square(processes).reshape(len(processes), -1, q).sum(axis=2).max(axis=1))


def _with_weight(tiling: Tiling, integrands: Integrands, plane: Tile, tolerance: float) -> Tiling:
    """The tiles, cut again where the weight function breaks."""
    own = first_tiling(integrands.weights, plane, tiling.slack, [], {}, lag_only=False)
    tiles = [part for window in own.tiles for part in tiling.within(window)]
    exact = {name: np.append(values, own.exact[name]) for name, values in tiling.exact.items()}
    tiling = Tiling(tiles, tiling.slack, exact, False).refined(integrands.finite, tolerance)
    tiling.warn_if_coarse(tolerance)
    return tiling


def _read_grid(grid: Any, box: tuple[float, float, float, float]) -> list[Floats]:
    both = isinstance(grid, tuple) and len(grid) == 2
    found = []
    for given, (low, high) in zip(grid if both else (grid, grid), (box[:2], box[2:]), strict=True):
        if np.ndim(given) == 0:
            check_count("grid", given, 1)
            check_size(given * 100, "The grid")
            given = np.linspace(low, high, given + 1)[1:]
        found.append(np.unique(read_times(given)))
        if not len(found[-1]):
            raise ValueError("grid holds no times.")
    return found
