"""Means over those at risk, S(k)/S(0), and the nodes at which the equations need them.

An `Average` is a linear map from rows of covariates to nodes. The rows are spells where the
covariates are known, and visits where they are smoothed. Its transpose gives each row's exposure
and influence, so one equation serves every way of finding the means.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import as_rows, scale_rows
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sums import add_by_group, group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._data.ordering import take
from recurx._data.sample import Sample
from recurx._errors import DataError
from recurx._rates.additive import cell_widths


def strata_of(sample: Sample, spell: Ints | None = None) -> Ints:
    """The strata of some spells; by default of all."""
    stratum = sample.timeline.stratum
    if stratum is None:
        return np.zeros(len(sample.cluster if spell is None else spell), np.int64)
    return take(stratum, spell)


@dataclass(frozen=True)
class Nodes:
    """Points that carry the events, and the weights of integrals over time."""

    sample: Sample
    grid: Grid
    sets: RiskIndex
    width: Floats
    """Per node, its share of dt; 0 where nobody is at risk."""
    counted: Bools | None = None
    """Per event, whether it counts; None if all do."""

    def until(self, time: float) -> "Nodes":
        """The same nodes, without the events and the time at risk after ``time``."""
        grid = self.grid
        ends = grid.after(np.full(grid.n_strata, time), np.arange(grid.n_strata, dtype=np.int64))
        kept = np.arange(len(grid)) < ends[grid.stratum]
        return replace(self, width=self.width * kept, counted=kept[self.sets.event_cell])

    @cached_property
    def event_weight(self) -> Floats | None:
        weight = self.sample.event_weight
        if self.counted is None:
            return weight
        return np.where(self.counted, 1.0 if weight is None else weight, 0.0)

    @cached_property
    def at_risk(self) -> Floats:
        """Y(t), weighted."""
        return self.sets.sums(self.sample.weight).total

    @cached_property
    def exposure(self) -> Floats:
        """Y(t) dt."""
        return self.at_risk * self.width

    @cached_property
    def events(self) -> Floats:
        """dN(t), weighted."""
        return self.sets.events_by_cell(self.event_weight)

    def over_spells(self, values: Floats) -> Floats:
        """Per spell, its weight times the integral of ``values`` dt."""
        out = self.sets.integrals(values, self.width)
        return out if self.sample.weight is None else scale_rows(out, self.sample.weight)


class FittedWeights(Protocol):
    """Weights of rows that come from a model with coefficients alpha."""

    @property
    def log_weight(self) -> Floats:
        """(rows,)"""

    @property
    def slope(self) -> Floats:
        """(rows, q): d log_weight / d alpha."""

    @property
    def influence(self) -> Floats:
        """(spells, q): the derivative of alpha in the log of each spell's weight."""


class Average(ABC):
    """Row r has the share ``weight[r] * K(r, q) / total[q]`` in the mean at node q."""

    fitted: Sequence[FittedWeights] = ()

    def __init__(
        self, nodes: Nodes, spell: Ints | None, fitted: Sequence[FittedWeights] = ()
    ) -> None:
        self.nodes, self.spell, self.fitted = nodes, spell, fitted
        weight = nodes.sample.weight
        self.weight = weight if weight is None or spell is None else weight[spell]
        for each in fitted:
            self.weight = np.exp(each.log_weight) * (1.0 if self.weight is None else self.weight)

    @abstractmethod
    def _gather(self, values: Floats) -> Floats:
        """(nodes, k): K' values."""

    @abstractmethod
    def _spread(self, values: Floats, by_tree: bool) -> Floats:
        """(rows, k): K values."""

    @cached_property
    def _inverse_total(self) -> Floats:
        assert self.spell is not None
        weight = np.ones(len(self.spell)) if self.weight is None else self.weight
        total = self._gather(weight[:, None])[:, 0]
        if (empty := (total <= 0) & (self.nodes.at_risk > 0)).any():
            raise DataError(
                f"No regular visit informs time {self.nodes.grid.times[empty][0]:.6g}, "
                "where someone is at risk."
            )
        return ratio(1.0, total)

    def means(self, values: Floats) -> Floats:
        """(nodes, k): the means of ``values``."""
        sums = self._gather(values if self.weight is None else scale_rows(values, self.weight))
        sums *= self._inverse_total[:, None]
        return sums

    def tilted(self, factor: Floats, values: Floats) -> RiskSums:
        """The mean of ``factor``, and the means of ``values`` weighted by it."""
        means = self.means(np.column_stack([factor, values * factor[:, None]]))
        return RiskSums(means[:, 0], means[:, 1:] * ratio(1.0, means[:, 0])[:, None], False)

    def spread(self, values: Floats, *, by_tree: bool = False) -> Floats:
        """Per row, the sum over nodes of its share times ``values``: a vector, or a matrix."""
        out = self._spread(scale_rows(as_rows(values), self._inverse_total), by_tree)
        if self.weight is not None:
            out = scale_rows(out, self.weight)
        return out if values.ndim == 2 else out[:, 0]

    def add_to_spells(self, out: Floats, values: Floats) -> None:
        """Add each row of ``values`` to its spell's row of ``out``."""
        if self.spell is None:
            out += values
        else:
            add_by_group(out, self.spell, values)

    def add_influence(self, out: Floats, values: Floats) -> None:
        """From derivatives in the rows' log weights, add those in the spells' to ``out``."""
        self.add_to_spells(out, values)
        for each in self.fitted:
            out += each.influence @ (each.slope.T @ values)


class Exact(Average):
    """Rows that hold on ranges of nodes: the spells, or else the pieces ``sets`` of ``spell``."""

    def __init__(self, nodes: Nodes, spell: Ints | None = None, sets: RiskIndex | None = None):
        super().__init__(nodes, spell)
        self.sets = nodes.sets if sets is None else sets

    def _gather(self, values: Floats) -> Floats:
        return self.sets.sums(None, values).values

    def _spread(self, values: Floats, by_tree: bool) -> Floats:
        return self.sets.integrals(values, by_tree=by_tree)

    @cached_property
    def _inverse_total(self) -> Floats:
        return ratio(1.0, self.nodes.at_risk)

    def means(self, values: Floats) -> Floats:
        return self.sets.sums(self.weight, values, means=True).values

    def tilted(self, factor: Floats, values: Floats) -> RiskSums:
        risk = factor if self.weight is None else factor * self.weight
        total, means, by_tree = self.sets.sums(risk, values, means=True)
        return RiskSums(total * self._inverse_total, means, by_tree)


class Pooled(Average):
    """One mean per stratum, for all times: Lyu's (2018) section 3.3.1."""

    def __init__(
        self, nodes: Nodes, spell: Ints, stratum: Ints, fitted: Sequence[FittedWeights]
    ) -> None:
        super().__init__(nodes, spell, fitted)
        self._rows, self._nodes = stratum, nodes.grid.stratum

    def _gather(self, values: Floats) -> Floats:
        return group_sums(self._rows, len(self.nodes.sample.strata), values)[self._nodes]

    def _spread(self, values: Floats, by_tree: bool) -> Floats:
        return group_sums(self._nodes, len(self.nodes.sample.strata), values)[self._rows]


class DesignRows(NamedTuple):
    """Rows of the design."""

    x: Floats
    offset: Floats | None = None

    def take(self, rows: Ints | slice) -> "DesignRows":
        return DesignRows(self.x[rows], None if self.offset is None else self.offset[rows])


class CovariateBlock(NamedTuple):
    """An average, with the covariates that it sees."""

    average: Average
    rows: DesignRows
    columns: Ints
    """The design's columns that `rows` holds."""
    own: Bools
    """Per column, whether its mean comes from this block."""
    mask: Bools
    """Per pair of columns, whether their covariance comes from this block."""

    @classmethod
    def whole(
        cls, average: Average, rows: DesignRows, columns: Ints | None = None
    ) -> "CovariateBlock":
        p = rows.x.shape[1]
        columns = np.arange(p) if columns is None else columns
        return cls(average, rows, columns, np.ones(p, np.bool_), np.ones((p, p), np.bool_))


class MeansLayout(NamedTuple):
    """All that an equation reads."""

    nodes: Nodes
    blocks: list[CovariateBlock]
    at_events: DesignRows | None
    """The covariates at each event; None where they are the spells', in the only block."""


class MeanSource(Protocol):
    """A way to find the means."""

    def lay_out(self, sample: Sample, curve_times: Knots | None = None) -> MeansLayout:
        """The layout for a fit; with ``curve_times``, for curves exact there and at the events."""

    def for_resample(self, sample: Sample) -> "MeanSource":
        """The source for a bootstrap sample."""


@dataclass(frozen=True)
class KnownCovariates:
    """Covariates that are constant over each spell."""

    rows: DesignRows

    def lay_out(self, sample: Sample, curve_times: Knots | None = None) -> MeansLayout:
        grid, sets = sample.index("changes" if curve_times is None else "both", curve_times)
        nodes = Nodes(sample, grid, sets, cell_widths(grid, sets.sums(sample.weight).total))
        return MeansLayout(nodes, [CovariateBlock.whole(Exact(nodes), self.rows)], None)

    def for_resample(self, sample: Sample) -> "KnownCovariates":
        return self
