"""How each cluster moves a cumulative estimate directly, and the sums of that over clusters.

Each sum is a prefix sum over the cells, so no array of clusters by times is ever held.
"""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core import squares
from recurx._core.grid import Grid
from recurx._core.matrices import combine_rows, scale_rows
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.types import Floats, Ints
from recurx._data.ordering import take
from recurx._data.sample import Sample


@dataclass(frozen=True)
class Process:
    """A_c(t): the derivative of a curve in the log of cluster c's weight, at fixed coefficients.

    It gains ``event_term`` at each of the cluster's events, and loses
    ``loading[spell] @ increments[cell]`` in each cell of each of its spells.
    """

    grid: Grid
    sets: RiskIndex
    cluster: Ints
    """(spells,)"""
    n_clusters: int
    event_term: Floats
    """(events,)"""
    loading: Floats
    """(spells, k), k from 1 to 4."""
    increments: Floats
    """(cells, k)"""
    by_tree: bool = False

    @classmethod
    def of_residuals(
        cls,
        sample: Sample,
        grid: Grid,
        sets: RiskIndex,
        at_risk: RiskSums,
        loading: Floats | None,
        increments: Floats,
    ) -> "Process":
        """The integral of dM / S0, where a spell expects ``loading @ increments`` events a cell.

        No ``loading`` stands for 1. The sample's weights are applied here.
        """
        inverse, weight = ratio(1.0, at_risk.total), sample.weight
        event_term = take(inverse, sets.event_cell)
        if sample.event_weight is not None:
            event_term *= sample.event_weight
        loading = np.ones((sets.n_spells, 1)) if loading is None else loading
        return cls(
            grid,
            sets,
            sample.cluster,
            len(sample.clusters),
            event_term,
            loading if weight is None else scale_rows(loading, weight),
            scale_rows(increments, inverse),
            at_risk.by_tree,
        )

    def weighted(self, integrand: Floats) -> "Process":
        """The process of the curve whose jumps are multiplied by ``integrand``."""
        return replace(
            self,
            event_term=self.event_term * integrand[self.sets.event_cell],
            increments=self.increments * integrand[:, None],
        )

    def by_spell(self) -> Floats:
        """Each spell's part of A at the end of time."""
        lost = self.sets.integrals(self.increments, by_tree=self.by_tree)
        return self.sets.events_by_spell(self.event_term) - np.einsum(
            "ik,ik->i", self.loading, lost
        )

    def by_cluster(self) -> Floats:
        """A_c at the end of time, summed over the strata."""
        return group_sums(self.cluster, self.n_clusters, self.by_spell())

    def cross(self, values: Floats) -> Floats:
        """(cells, p): the sum over clusters of ``A_c(t) * values[c]``."""
        sets, steps = self.sets, np.zeros((self.sets.n_cells, values.shape[1]))
        of_events = take(self.cluster, sets.event_spell)
        add_by_group(steps, sets.event_cell, values, weight=self.event_term, source=of_events)
        for loading, increments in zip(self.loading.T, self.increments.T, strict=True):
            for sign in (1.0, -1.0):  # a risk set's weights are never negative
                if (weight := np.maximum(sign * loading, 0.0)).any():
                    sums = sets.sums(weight, values, source=self.cluster).values
                    combine_rows(steps, None, -sign * increments, sums)
        return running_sums(steps, self.grid.bounds, in_place=True)

    def squares(self) -> Floats:
        """(cells,): the sum over clusters of ``A_c(t)^2``."""
        sets, out = self.sets, np.zeros(self.sets.n_cells)
        first_event = np.zeros(sets.n_spells + 1, dtype=np.int64)
        np.cumsum(np.bincount(sets.event_spell, minlength=sets.n_spells), out=first_event[1:])
        arguments = (
            *self.units(),
            sets.enter,
            sets.leave,
            np.ascontiguousarray(self.loading),
            first_event,
            sets.event_cell,
            self.event_term,
            self.grid.bounds,
        )
        if self.by_tree or not squares.sum_of_squares(
            *arguments, self.grid.cumulate(self.increments), False, out
        ):
            squares.sum_of_squares(*arguments, _tree_sums(self.increments), True, out)
        return out

    def units(self) -> tuple[Ints, Ints, Ints]:
        """Spells grouped by cluster and stratum: their order, the groups' bounds and strata."""
        n_strata = len(self.grid.bounds) - 1
        # A spell in no cell may be given a neighbour's stratum; it adds nothing there.
        stratum = np.searchsorted(self.grid.bounds[1:-1], self.sets.enter, side="right")
        key = self.cluster * n_strata + stratum
        order = np.argsort(key, kind="stable")
        key = key[order]
        begins = np.flatnonzero(np.diff(key, prepend=-1))
        return order, np.append(begins, len(key)), key[begins] % n_strata


def _tree_sums(increments: Floats) -> Floats:
    leaves = 1 << max(len(increments) - 1, 1).bit_length()
    nodes = np.zeros((2 * leaves, increments.shape[1]))
    nodes[leaves : leaves + len(increments)] = increments
    while leaves := leaves // 2:
        children = nodes[2 * leaves : 4 * leaves]
        nodes[leaves : 2 * leaves] = children[::2] + children[1::2]
    return nodes
