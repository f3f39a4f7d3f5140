"""What a transform may learn of a column, in memory or in partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.parts import Parts, Whole
from recurx._errors import needs_memory

_PROBES = 512
#: The most numbers that partitions send for the distinct values.
_MOST_DISTINCT = 10_000_000


@dataclass(frozen=True)
class PooledColumn:
    parts: Parts[Floats]

    def count(self) -> int:
        return self.parts.total(len)

    def sum(self, function: Callable[..., Floats] = np.asarray, *arguments: Any) -> Any:
        """Of ``function(x, *arguments)``, over the rows."""
        return self.parts.map(function, *arguments).total(np.sum, 0)

    def range(self) -> tuple[float, float]:
        ends = self.parts.total(_ends)
        return np.nanmin(ends), np.nanmax(ends)

    def between(self, lower: float, upper: float) -> "PooledColumn":
        return PooledColumn(self.parts.map(_between, lower, upper))

    def distinct(self) -> "PooledColumn":
        own = self.parts.map(np.unique)
        if isinstance(own, Whole):
            return PooledColumn(own)
        if own.total(len) > _MOST_DISTINCT:
            raise needs_memory("cr or cc without knots, of so many distinct values,")
        return PooledColumn(Whole(np.unique(np.concatenate(own.total(_listed)))))

    def quantiles(self, levels: Floats) -> Floats:
        """Exactly NumPy's, which lie between two neighbours in the sorted values."""
        if isinstance(self.parts, Whole):
            return np.quantile(self.parts.whole, levels)
        ordered = self.parts.map(np.sort, None).kept()
        n = ordered.total(len)
        rank, share = np.divmod((n - 1) * levels, 1)
        ranks = np.append(rank, np.minimum(rank + 1, n - 1)).astype(np.int64)
        pairs = _of_rank(ordered, ranks).reshape(2, -1).T
        return np.array([np.quantile(*each) for each in zip(pairs, share, strict=True)])


def _of_rank(ordered: Parts[Floats], ranks: Ints) -> Floats:
    """A few values of each part cut the line, and only those beside a rank are fetched."""
    probes = np.unique(np.concatenate(ordered.total(_probes)))
    below, up_to = ordered.total(_places, probes)
    probe = below.searchsorted(ranks, "right") - 1
    found, beyond = probes[probe], ranks - up_to[probe]
    if len(gaps := np.unique(probe[beyond >= 0])):
        near = np.sort(np.concatenate(ordered.total(_within, probes[gaps], probes[gaps + 1])))
        found[beyond >= 0] = near[(near.searchsorted(found, "right") + beyond)[beyond >= 0]]
    return found


def _ends(x: Floats) -> list[float]:
    return [np.fmin.reduce(x, None), np.fmax.reduce(x, None)]


def _between(x: Floats, lower: float, upper: float) -> Floats:
    return x[(x >= lower) & (x <= upper)]


def _listed(x: Floats) -> list[Floats]:
    return [x]


def _probes(x: Floats) -> list[Floats]:
    return [np.append(x[:: len(x) // _PROBES + 1], x[-1:])]


def _places(x: Floats, probes: Floats) -> tuple[Ints, Ints]:
    return x.searchsorted(probes), x.searchsorted(probes, "right")


def _within(x: Floats, lower: Floats, upper: Floats) -> list[Floats]:
    bounds = zip(x.searchsorted(lower, "right"), x.searchsorted(upper), strict=True)
    return [x[begin:end] for begin, end in bounds]
