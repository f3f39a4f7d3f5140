"""exp(z'u(t)) as a short sum of products of a number for the spell and a number for the time.

Each product costs one ordinary risk-set sum. Covariates with few values need none of their own:
their spells are kept apart by level. For the others, exp(z'u) is interpolated in u.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import count, product
from math import prod

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebvander

from recurx._core.types import Bools, Floats, Ints

#: The relative error allowed in any subject's rate, along each axis of u.
ACCURACY = 1e-11
#: A stretch of u is halved if z'u moves further than this from its middle, where rounding would
#: spoil the smallest rates, or if it needs more nodes than this.
_REACH, _MOST_NODES = 3.0, 200
#: So many levels are kept apart while their sums fit in so many numbers; any, in so many cells.
_FEW_LEVELS, _MOST_SUMS, _FEW_CELLS = 32, 2**27, 2**14


def find_levels(z: Floats, n_cells: int, n_columns: int) -> tuple[Ints, Floats, Bools]:
    """Each spell's level, each level's z, and the columns to interpolate, which are 0 there."""
    most = max(2, min(_FEW_LEVELS, _MOST_SUMS // (n_cells * n_columns)))
    most = max(most, max(len(z), _FEW_CELLS) // n_cells)
    level, values = np.zeros(len(z), np.int64), np.zeros((1, z.shape[1]))
    left = np.ones(z.shape[1], np.bool_)
    for k, column in enumerate(z.T):
        if len(pd.unique(column[: 100 * most])) > most:
            continue
        codes, distinct = pd.factorize(column)
        codes, pairs = pd.factorize(level * len(distinct) + codes)
        if len(pairs) <= most:
            level, values, left[k] = codes.astype(np.int64), values[pairs // len(distinct)], False
            values[:, k] = distinct[pairs % len(distinct)]
    return level, values, left


def nodes(u: Floats, z: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Pairs (node, share), such that exp(z'u[g]) is the sum of ``exp(z'node) * share[g]``."""
    pending = [np.arange(len(u))]
    while pending:
        own = u[cells := pending.pop()]
        axes = np.linalg.eigh(np.atleast_2d(np.cov(own, rowvar=False, bias=True)))[1]
        along = own @ axes
        middle, half = (along.max(0) + along.min(0)) / 2, np.ptp(along, axis=0) / 2
        reach = half * [np.abs(z.dot(axis)).max() for axis in axes.T]
        sizes = [_nodes_needed(min(each, _REACH)) for each in reach]
        widest = int(reach.argmax())
        codes, distinct = pd.factorize(along[:, widest])
        exact = np.empty((len(distinct), u.shape[1]))
        exact[codes] = own
        shares: Iterator[tuple[Floats, Floats]]
        if len(exact) <= min(prod(sizes), _MOST_NODES) and (exact[codes] == own).all():  # steps
            shares = ((node, 1.0 * (codes == a)) for a, node in enumerate(exact))
        elif reach.sum() > _REACH or prod(sizes) > _MOST_NODES:
            low = along[:, widest] <= middle[widest]
            pending += [cells[low], cells[~low]]
            continue
        else:
            shares = _chebyshev(along, middle, half, sizes, axes)
        for node, share in shares:
            everywhere = np.zeros(len(u))
            everywhere[cells] = share
            yield node, everywhere


def _chebyshev(
    along: Floats, middle: Floats, half: Floats, sizes: list[int], axes: Floats
) -> Iterator[tuple[Floats, Floats]]:
    scaled = (along - middle) / np.where(half > 0, half, 1.0)
    points = [chebpts1(size) for size in sizes]
    weights = [_lagrange(v, size) for v, size in zip(scaled.T, sizes, strict=True)]
    for index in product(*map(range, sizes)):
        node = middle + half * [each[a] for each, a in zip(points, index, strict=True)]
        share = reduce(np.multiply, (each[a] for each, a in zip(weights, index, strict=True)))
        yield axes @ node, share


def _lagrange(v: Floats, size: int) -> Floats:
    """(size, len(v)): the weight of each Chebyshev point in the polynomial's value at v."""
    coefficients = chebvander(chebpts1(size), size - 1) * (2 / size)
    coefficients[:, 0] /= 2
    return coefficients @ chebvander(v, size - 1).T


def _nodes_needed(reach: float) -> int:
    """The fewest that reproduce exp(reach * v) on [-1, 1]: the worst case among the spells."""
    v = np.linspace(-1, 1, 65)

    def error(size: int) -> float:
        found = np.exp(reach * chebpts1(size)) @ _lagrange(v, size)
        return float(np.abs(found * np.exp(-reach * v) - 1).max())

    return next(size for size in count(1) if error(size) <= ACCURACY)
