"""What the two ways to the smoothed Gehan sums share.

Rows have residuals ``e = y - beta'z``, a weight w at risk and a weight d as an event. With
``t = (e_b - e_a) / r`` for a bandwidth r, the sums run over all pairs of rows:

    objective = sum d_a w_b r (t Phi(t) + phi(t))
    gradient  = sum d_a w_b (z_a - z_b) Phi(t)
    slope     = sum d_a w_b (z_a - z_b) (z_a - z_b)' phi(t) / r

Rows may have spreads s, as rounded responses do. A pair then has ``r^2 + s_a^2 + s_b^2`` for r^2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recurx._core.matrices import linear_predictor
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints


class Spreads(NamedTuple):
    """Row i is normal around its response, with the standard deviation ``sd[level[i]]``."""

    sd: Floats
    """A few values."""
    level: Ints

    @classmethod
    def of(cls, sd: Floats, level: Ints) -> "Spreads":
        """Without the values that no row has."""
        used = np.bincount(level, minlength=len(sd)) > 0
        return cls(sd[used], (np.cumsum(used) - 1)[level])


@dataclass(frozen=True)
class RankRows:
    """Responses grouped by subject, with covariates per subject. No array may be empty."""

    y: Floats
    event: Bools
    offsets: Ints
    """Each subject's first row, then the number of rows."""
    z: Floats
    """Subjects by covariates, C-contiguous and centred."""
    spreads: Spreads | None = None

    @property
    def spread(self) -> Floats:
        """Per row."""
        return (
            np.zeros(len(self.y)) if self.spreads is None else self.spreads.sd[self.spreads.level]
        )

    @cached_property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self.z)), np.diff(self.offsets))

    def residuals(self, beta: Floats) -> Floats:
        fitted = linear_predictor(self.z, beta).take(self.subject)
        return np.subtract(self.y, fitted, out=fitted)

    def key(self) -> Floats:
        """Per row, a number that equal rows share and others almost never do."""
        key = self.residuals(np.sqrt(np.pi + np.arange(self.z.shape[1]))) + np.e * self.event
        return key if self.spreads is None else key + self.spread

    def by_subject(self, values: Floats) -> Floats:
        return group_sums(self.subject, len(self.z), values, ordered=True)


class GehanSums(NamedTuple):
    objective: float
    gradient: Floats
    slope: Floats
    shares: Callable[[], Floats]
    """Computes, per subject, the gradient's derivative in the log of the subject's weights."""


def with_ones(z: Floats) -> Floats:
    """``[1, z]``, whose weighted sums are S0 and S1."""
    out = np.empty((len(z), 1 + z.shape[1]))
    out[:, 0], out[:, 1:] = 1.0, z
    return out


def sums_after(values: Floats) -> Floats:
    """Per row, the sum of the later rows and half its own."""
    return np.cumsum(values[::-1], axis=0)[::-1] - values / 2


def sums_before(values: Floats) -> Floats:
    """Per row, the sum of the earlier rows and half its own."""
    return np.cumsum(values, axis=0) - values / 2


def contrast(z: Floats, sums: Floats) -> Floats:
    """``z S0 - S1``, from sums of ``[1, z]``."""
    out = z * sums[:, :1]
    out -= sums[:, 1:]
    return out
