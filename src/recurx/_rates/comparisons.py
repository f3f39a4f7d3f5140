"""Each group's curve against the first group's, at a horizon.

A cluster may move the estimates of several groups, so a contrast's variance takes in their
covariance: the sum over clusters of the products of their influences.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.groups import dense_codes
from recurx._data.sample import Block, Sample
from recurx._data.strata import Strata
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.intervals import interval_columns, two_sided


class Measure(NamedTuple):
    """A number for each stratum."""

    value: Floats
    cov: csr_array

    @classmethod
    def of(cls, sample: Sample, value: Floats, influence: Floats) -> "Measure":
        """From the derivative of its own stratum's value in each spell's log weight."""
        stratum = sample.timeline.stratum
        place = sample.cluster, np.zeros_like(sample.cluster) if stratum is None else stratum
        moves = csr_array((influence, place), shape=(len(sample.clusters), len(value)))
        return cls(value, csr_array(moves.T @ moves))


def up_to(curve: Curve, horizon: float, *, area: bool = False) -> tuple[Floats, Floats]:
    """Per stratum the curve at the horizon, or the area under it; and their influence by row.

    The rows are those of the curve's process: the spells, and then any tails that they have.
    """
    grid, n_strata = curve.grid, curve.grid.n_strata
    last = curve.last_cell(np.full(n_strata, horizon), np.arange(n_strata, dtype=np.int64))
    integrand = np.where(np.arange(len(grid)) <= last[grid.stratum], 1.0, 0.0)
    if area:
        integrand *= horizon - grid.times
    value = group_sums(grid.stratum, n_strata, curve.jump * integrand)
    return value, curve.process.weighted(integrand).by_spell()


def per_spell(sample: Sample, influence: Floats) -> Floats:
    """The influence of `up_to`, with each spell's tail added to it."""
    return influence.reshape(-1, len(sample.cluster)).sum(axis=0)


def references(strata: Strata, by: Sequence[str]) -> Ints:
    """Per stratum, that of the first group in its event type."""
    types = [labels for name, labels in strata.labels.items() if name not in by]
    family = pd.factorize(types[0])[0] if types else np.zeros(len(strata), np.int64)
    return np.unique(family, return_index=True)[1][family]


def shared_clusters(block: Block, reference: Ints) -> int:
    """How often a cluster is in one more group of an event type that it is in already."""
    cluster, stratum, n = block.sample.cluster, block.sample.timeline.stratum, len(reference)
    if stratum is None:
        return 0
    units = dense_codes(cluster * n + stratum)[1]
    return len(units) - len(dense_codes(units - units % n + reference[units % n])[1])


def contrasts(
    measure: Measure, strata: Strata, reference: Ints, scale: str, alpha: float
) -> dict[str, Floats]:
    """The columns of a comparison, for each stratum that is not its own reference."""
    own = np.flatnonzero(reference != np.arange(len(reference)))
    first, value, slope = reference[own], measure.value, np.ones(len(reference))
    if scale != "difference":
        if len(zero := np.flatnonzero(value <= 0)):
            raise DataError(
                f"The estimate is zero in {strata.name(zero)} at this horizon, so there is no "
                'ratio. Choose another horizon, or scale="difference".'
            )
        value, slope = np.log(value), 1 / value
    alone = slope**2 * measure.cov.diagonal()
    together = slope[own] * slope[first] * measure.cov[own, first]
    estimate, variance = value[own] - value[first], alone[own] + alone[first] - 2 * together
    columns = interval_columns(estimate, variance, alpha, log=False)
    columns["pvalue"] = two_sided(estimate / np.where(columns["se"] > 0, columns["se"], np.nan))
    if scale == "ratio":
        columns |= {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
        columns["se"] *= columns["estimate"]
    return columns
