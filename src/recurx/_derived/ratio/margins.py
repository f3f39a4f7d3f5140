"""The first stage, as the second sees it. Only this module looks inside the marginal fits.

Either model gives a spell the measure ``loadings[0] dA(t) + loadings[1] dt``, where A is its
stratum's baseline. A proportional margin has the one loading g(beta'Z), and A only jumps. An
additive margin has 1 and beta'Z, and A also drifts between its jumps (Chen 2019, equation 3.5).
On rounded times, dt and that drift are masses at the points where events are recorded.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recurx._core import rectangles
from recurx._core.grid import Grid
from recurx._core.matrices import combine_rows, linear_predictor, scale_rows
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.sums import add_by_group, group_sums, running_sums
from recurx._core.types import Floats, Ints
from recurx._data.sample import Sample
from recurx._derived.ratio.lattice import Lattice
from recurx._derived.ratio.recording import in_whole_units
from recurx._derived.ratio.rounded import RoundedEquation
from recurx._errors import DataError, first_few
from recurx._inference.fitted import Training
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import influence_at, refit
from recurx._inference.result import fitted_model
from recurx._models.proportional import ProportionalResult
from recurx._rates.additive import AdditiveEquation
from recurx._rates.additive_result import AdditiveResult
from recurx._rates.multiplicative import MultiplicativeEquation


class Gradient:
    """The derivatives of q sums in the parts of a margin's measure, as they are added up."""

    def __init__(self, margin: "FittedMargin", cells: slice, q: int) -> None:
        #: The window outside which they are zero.
        self.cells = cells
        #: `jump` and `drift` below a row of zeros, so that they can become prefix sums in place.
        self.tables = [np.zeros((cells.stop - cells.start + 1, q)) for _ in margin.loadings]
        self.jump = self.tables[0][1:]
        self.drift = None if margin.drift is None else self.tables[1][1:]
        #: Through the loadings, in beta.
        self.beta = np.zeros((margin.design.shape[1], q))

    def rows(self, cells: slice) -> slice:
        """Where some cells are in `jump` and `drift`."""
        return slice(cells.start - self.cells.start, cells.stop - self.cells.start)

    def add(self, other: "Gradient") -> None:
        """Add the derivatives in a window that lies within this one."""
        self.beta += other.beta
        for table, part in zip(self.tables, other.tables, strict=True):
            table[1:][self.rows(other.cells)] += part[1:]


@dataclass(frozen=True)
class FirstStage:
    """A margin's equation and its root."""

    equation: MultiplicativeEquation[Sample] | AdditiveEquation[Sample]
    params: Floats
    options: FitOptions

    def refitted(self, copies: Floats | None = None) -> "FirstStage | None":
        """The fit to so many copies of each cluster, by default one; None if there is none."""
        found = refit(self.equation, self.params, self.options, copies)
        return None if found is None else replace(self, equation=found[0], params=found[1].params)


@dataclass(frozen=True)
class FittedMargin:
    fit: FirstStage
    grid: Grid
    sets: RiskIndex
    at_risk: RiskSums
    jump: Floats
    """Per cell, the baseline's jump at its time."""
    drift: Floats | None
    """Per cell, the baseline's slope since the cell before; None if it only jumps."""
    loadings: list[Floats]
    """Per spell, without its weight."""
    design: Matrix
    """(spells, p): the derivative in beta of the log of a proportional margin's loading, or of an
    additive margin's last loading."""
    beta_influence: Floats
    """(clusters, p)"""
    width: Floats | None = None
    """Per cell, the mass of dt at its time, for an additive margin on rounded times."""

    @classmethod
    def of(cls, fit: FirstStage, influence: Floats | None = None) -> "FittedMargin":
        """Efron's method gives beta and its influence; the baseline is Breslow's (equation 4.3)."""
        equation, beta = fit.equation, fit.params
        if influence is None:
            influence = influence_at(equation, beta)
        if isinstance(equation, MultiplicativeEquation):
            on = replace(equation, ties="breslow").on("events")
            rates, weight = on.fitted_rates(beta).whole, equation.sample.weight
            rate = rates.risk if weight is None else ratio(rates.risk, weight)
            index = on.grid, on.blocks.whole.sets, rates.at_risk
            return cls(fit, *index, rates.baseline_jump, None, [rate], rates.z, influence)
        cells = equation.on("both")[2].whole
        index, x = (cells.grid, cells.sets, cells.at_risk), cells.x
        loadings = [np.ones(len(x)), *([linear_predictor(x, beta)] if len(beta) else [])]
        if isinstance(equation, RoundedEquation):
            jump = cells.baseline_jump(beta)
            return cls(fit, *index, jump, None, loadings, x, influence, cells.width)
        drift = -linear_predictor(cells.at_risk.values, beta) if len(beta) else None
        return cls(fit, *index, cells.event_jump, drift, loadings, x, influence)

    @property
    def sample(self) -> Sample:
        return self.fit.equation.sample

    @property
    def kind(self) -> str:
        return "additive" if isinstance(self.fit.equation, AdditiveEquation) else "proportional"

    def reweighted(self, copies: Floats) -> "FittedMargin":
        """The margin fitted to so many copies of each cluster."""
        if (fit := self.fit.refitted(copies)) is None:
            raise DataError(f"the {self.kind} margin cannot be fitted to the rest.")
        return FittedMargin.of(fit)

    def cells_between(self, low: float, high: float, stratum: int | None = None) -> slice:
        """The cells that jump in (low, high], and the one that drifts across ``high``. With
        several strata and none named, all cells."""
        bounds = self.grid.bounds
        if stratum is None and len(bounds) > 2:
            return slice(0, len(self.grid))
        begin, end = bounds[stratum or 0 :][:2]
        first, last = begin + self.grid.times[begin:end].searchsorted([low, high], "right")
        return slice(int(first), int(last if self.drift is None else min(last + 1, end)))

    def by_beta(self, spells: Ints, weight: Floats, values: Floats) -> Floats:
        """(p, q): the derivative of the sum of ``weight * values`` times the last loading of
        ``spells``, where ``values`` is (items, q)."""
        if self.kind == "proportional":
            weight = weight * self.loadings[0].take(spells)
        if not isinstance(x := self.design, SparseRows):
            return scale_rows(x.take(spells, axis=0), weight).T @ values
        if len(spells) > len(x):
            values = group_sums(spells, len(x), values, weight=weight)
            spells, weight = np.arange(len(x), dtype=np.int64), np.ones(len(x))
        out = np.zeros((x.n_columns, values.shape[1]))
        for entries, rows in ((x.shared, x.unit.take(spells)), (x.own, spells)):
            rectangles.add_outer(entries, rows, weight, values, out)
        return out

    def influence(self, gradient: Gradient) -> Floats:
        """(clusters, q): how each cluster moves the sums through beta and the baseline.

        These are the terms h A^-1 xi and g of Chen's theorems 3.3 and 4.3. The baseline moves by
        dM/S0 at fixed beta (equations 3.8 and 4.6). The gradient is overwritten.
        """
        cells, by_jump, by_drift = gradient.cells, gradient.jump, gradient.drift
        inverse, mean = ratio(1.0, self.at_risk.total[cells]), self.at_risk.values[cells]
        jump = self.jump[cells]
        last = jump if self.width is None else self.width[cells]
        through_beta = scale_rows(mean, last).T @ by_jump if by_drift is None else mean.T @ by_drift
        out = self.beta_influence.dot(gradient.beta - through_beta)
        zeros = np.broadcast_to(np.zeros(by_jump.shape[1]), by_jump.shape)
        for table in gradient.tables:
            combine_rows(table[1:], inverse, None, zeros)
        cell, cluster, size = self._events_in(cells)
        add_by_group(out, cluster, by_jump, weight=size, source=cell)
        weights: list[Floats | None] = [jump, last]
        if self.drift is not None and by_drift is not None:
            combine_rows(by_jump, jump, self.drift[cells], by_drift)
            weights = [None, None]
        elif self.width is not None:
            gradient.tables[1][1:] = by_jump
        spells = self.sets.enter, self.sets.leave, self.sample.cluster
        parts = zip(gradient.tables, self._weighted_loadings, weights, strict=False)
        for table, loading, weight in parts:
            running_sums(table[1:], np.array([0, len(jump)], np.int64), weight, in_place=True)
            rectangles.subtract_spells(*spells, loading, cells.start, table, out)
        return out

    def imbalance(self) -> float:
        """How many times the largest rate's running total exceeds the expected counts."""
        rate, stratum = self.loadings[0], self.sample.timeline.stratum
        if rate.max() <= 100 * rate.min():
            return 1.0
        total = group_sums(self.grid.stratum, len(self.sample.strata), self.jump)
        expected = rate * self.sets.integrals(self.jump, by_tree=self.at_risk.by_tree)
        return float((rate * total[0 if stratum is None else stratum]).max() / expected.max())

    def _events_in(self, cells: slice) -> tuple[Ints, Ints, Floats | None]:
        """Each event's place in ``cells``, its cluster and its weight."""
        cell, size = self.sets.event_cell, self.sample.event_weight
        if cells == slice(0, len(self.grid)):
            return cell, self._event_cluster, size
        if cells.stop - cells.start < len(self.grid) // 2:
            order, in_order = self._events_in_order
            kept = order[slice(*in_order.searchsorted([cells.start, cells.stop]))]
        else:
            kept = np.flatnonzero((cells.start <= cell) & (cell < cells.stop))
        size = None if size is None else size.take(kept)
        return cell.take(kept) - cells.start, self._event_cluster.take(kept), size

    @cached_property
    def _event_cluster(self) -> Ints:
        return self.sample.cluster.take(self.sets.event_spell)

    @cached_property
    def _events_in_order(self) -> tuple[Ints, Ints]:
        """The events by cell, and their cells, which pays where many short windows follow."""
        order = np.argsort(self.sets.event_cell, kind="stable")
        return order, self.sets.event_cell.take(order)

    @cached_property
    def _weighted_loadings(self) -> list[Floats]:
        weight = self.sample.weight
        return self.loadings if weight is None else [weight * each for each in self.loadings]


def read_training(fit: object, name: str) -> Training:
    """What a fit keeps of its data, or the reason why it cannot be a margin."""
    refusal = f"{name} is not supported as a margin:"
    model = fitted_model(fit) if isinstance(fit, ProportionalResult | AdditiveResult) else None
    kinds = MultiplicativeEquation, AdditiveEquation
    if model is None or type(model.trained().equation) not in kinds:
        raise (DataError if hasattr(fit, "params") else TypeError)(
            f"{refusal} it must come from proportional_rates or additive_rates, with covariates "
            f"known at all times; got {type(fit).__name__}."
        )
    sample = model.trained().equation.sample
    if len(types := sample.spells.event_types) > 1:
        raise DataError(
            f"{refusal} it has several event types ({first_few(types)}). "
            "Fit each on data.select(type)."
        )
    if sample.conditional:
        raise DataError(
            f"{refusal} with event_strata or timescale='gap' its rate depends on past events, and "
            "a rate ratio compares with marginal rates."
        )
    if not model.converged:
        raise DataError(f"{refusal} it did not converge.")
    return model.trained()


def read_margin(training: Training, lattice: Lattice | None) -> FittedMargin:
    """The margin of a fit that `read_training` accepts."""
    equation = training.equation
    if lattice is not None:
        sample = in_whole_units(equation.sample, lattice)
        if isinstance(equation, AdditiveEquation) and equation.names:
            equation = RoundedEquation.of(sample, equation.design, lattice)
        elif sample is not equation.sample:
            equation = replace(equation, sample=sample)
    fit = FirstStage(equation, training.params, training.options)
    if equation is training.equation:
        return FittedMargin.of(
            fit, None if training.influence is None else training.influence.whole
        )
    if (again := fit.refitted()) is None:
        raise DataError(
            "A margin cannot be fitted to the units of time that are wholly at risk. "
            "Pass resolution=None to use them all."
        )
    return FittedMargin.of(again)
