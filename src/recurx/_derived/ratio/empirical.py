"""A rate ratio without a form: observed over expected pairs, in bins."""

from dataclasses import replace
from itertools import pairwise, product
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel, run
from recurx._core.types import Floats
from recurx._data.queries import check_size, read_times
from recurx._derived.ratio.forms import UNIT_FORM
from recurx._derived.ratio.intake import read_margins
from recurx._derived.ratio.integrals import INTEGRATION_TOL, Integrals
from recurx._derived.ratio.lattice import Resolution
from recurx._derived.ratio.matching import match
from recurx._derived.ratio.nodes import NodeSums
from recurx._derived.ratio.tiles import Tile, Tiling
from recurx._errors import check_count, check_option
from recurx._inference.intervals import critical_value, interval_columns


def empirical_rate_ratio(
    fit_a: Any,
    fit_b: Any = None,
    *,
    by: str = "lag",
    bins: Any = 10,
    resolution: Resolution = "auto",
    alpha: float = 0.05,
    n_threads: int | None = None,
) -> pd.DataFrame:
    """Observed event pairs over those expected under independence, bin by bin.

    Args:
        fit_a: A margin, as for `rate_ratio`.
        fit_b: The other; without it, ``fit_a`` is set against its own past.
        by: ``"lag"`` for |s - t|; ``"difference"`` for t - s, which tells before from after; or
            ``"grid"`` for cells of (s, t).
        bins: A number of equal bins, or their edges. For a grid, a tuple gives s and t their own.
            A bin holds its upper edge, and the first its lower edge too.
        resolution: As for `rate_ratio`.
        alpha: The level of the intervals, which are made on the log scale.
        n_threads: None uses every available core.

    Returns:
        The bins' edges, then ``observed``, ``expected``, ``estimate``, ``se``, ``lower`` and
        ``upper``. The last four are NaN where no pair is expected, and the last three where none
        is observed.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> rx.empirical_rate_ratio(a, b, bins=[0, 1, 4])["lower"].round(1).tolist()
        [1.4, 1.0]
    """
    check_option("by", by, ("lag", "difference", "grid"))
    critical_value(alpha)
    with parallel(n_threads):
        pairs = match(read_margins(fit_a, fit_b, resolution), [], "raise")
        (s0, s1, t0, t1), slack = pairs.box, pairs.slack
        if by == "grid":
            given = bins if isinstance(bins, tuple) and len(bins) == 2 else (bins, bins)
            edges = {"s": _edges(given[0], s0, s1), "t": _edges(given[1], t0, t1)}
        elif by == "lag" or pairs.own_past:
            edges = {by: _edges(bins, 0.0, max(t1 - s0, s1 - t0))}
        else:
            edges = {by: _edges(bins, t0 - s1, t1 - s0)}
        check_size(1000 * int(np.prod([len(each) for each in edges.values()])), "The bins")
        integrals, tiling = Integrals(pairs, INTEGRATION_TOL), Tiling.plain(pairs.plane, slack)
        negligible = 1e-12 * abs(NodeSums.on(integrals, tiling, UNIT_FORM).measures[1].sum())

        def estimate(limits: tuple[tuple[float, float], ...]) -> list[float]:
            tiles = [tile for window in _windows(by, limits) for tile in tiling.within(window)]
            if not tiles:
                return [0.0, 0.0, np.nan, np.nan]
            equation = NodeSums.on(integrals, replace(tiling, tiles=tiles), UNIT_FORM)
            observed, expected = (float(each.sum()) for each in equation.measures)
            if expected <= negligible:
                return [observed, 0.0, np.nan, np.nan]
            if not observed:
                return [0.0, expected, 0.0, np.nan]
            influence = equation.scores(np.array([observed / expected])) / expected
            return [observed, expected, observed / expected, float(np.square(influence).sum())]

        snapped = [pairs.snap(name, each) for name, each in edges.items()]
        shifted = [[each[0] - slack, *(each[1:] + slack)] for each in snapped]
        found = np.array(run(estimate, list(product(*map(pairwise, shifted))))).T
    limits = np.array(list(product(*map(pairwise, edges.values())))).reshape(found.shape[1], -1)
    names = [f"{name}_{end}" for name in edges for end in ("from", "to")]
    columns = dict(zip([*names, "observed", "expected"], [*limits.T, *found[:2]], strict=True))
    return pd.DataFrame(columns | interval_columns(found[2], found[3], alpha))


def _edges(bins: Any, low: float, high: float) -> Floats:
    if np.ndim(bins) == 0:
        check_count("bins", bins, 1)
        check_size(1000 * bins, "The bins")
        return np.linspace(low, high, bins + 1)
    edges = read_times(bins)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be a count, or at least two increasing edges; got {bins!r}.")
    return edges


def _windows(by: str, limits: tuple[tuple[float, float], ...]) -> list[Tile]:
    if by == "grid":
        return [Tile(*limits[0], *limits[1])]
    low, high = limits[0]
    bands = [(low, high)]
    if by == "lag":
        bands = [(-high, high)] if low < 0 else [(-high, -low), (low, high)]
    return [Tile(-inf, inf, -inf, inf, *band) for band in bands]
