"""The events and death as Poisson processes, on times that may be rounded up to a unit.

A spline is costly to integrate, so the baseline is only ever integrated between distinct times, of
which whole days have few.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import exp_risk
from recurx._core.risk_sets import ratio
from recurx._core.spell_sums import Gathered
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.sample import DesignedSpells
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.parametric import EventLogRates, ParametricBaseline, SpellIntegrals
from recurx._rates.poisson_process import Expected, PoissonProcess
from recurx._rates.spline_baseline import SplineBaseline
from recurx._storage.values import stored


@stored("joint_frailty_form")
class JointForm(NamedTuple):
    """The baselines of the events and of death, and how time is read."""

    recurrent: ParametricBaseline
    terminal: ParametricBaseline
    origin: float
    """The time at which the frailty is gamma among the living."""
    whole: bool
    """Whether times are rounded up to whole `units`."""
    units: tuple[float, float] = (1.0, 1.0)
    """Those of the events and of the deaths; 0 for exact times."""


class CellRuns:
    """Stretches of time, each the cells ``before + 1`` to ``last`` of a grid.

    Running sums restart in each stratum, since one's baseline may dwarf another's.
    """

    def __init__(self, process: PoissonProcess, stratum: Ints, start: Floats, stop: Floats) -> None:
        form, n_strata = process.form, process.n_strata
        mesh = form.mesh(start.min(), stop.max()) if isinstance(form, SplineBaseline) else start[:0]
        also = Knots.everywhere(mesh, n_strata)
        grid = Grid([start, stop, also.time], [stratum, stratum, also.stratum], n_strata)
        self.before, self.last = grid.at_or_after(start, stratum), grid.at_or_after(stop, stratum)
        self.stratum, opens = grid.stratum, np.diff(grid.stratum, prepend=-1) > 0
        self.cumulate = grid.cumulate
        self.spans = form.spans(np.where(opens, grid.times, np.roll(grid.times, 1)), grid.times)

    def across(self, by_cell: Floats) -> Floats:
        """Per stretch, the sum over its cells."""
        running = self.cumulate(by_cell)
        return running.take(self.last, axis=0) - running.take(self.before, axis=0)

    def covering(self, weight: Floats) -> Floats:
        """Per cell, the sum over the stretches that cover it."""
        n = len(self.stratum)
        net: Any = np.bincount(self.before, weight, n) - np.bincount(self.last, weight, n)
        return self.cumulate(net) - net


class GridProcess(PoissonProcess):
    """Its integrals are those of cells. Subjects are numbered as in the sample of deaths."""

    def __init__(
        self,
        rows: DesignedSpells,
        stretches: tuple[Floats, Floats],
        form: JointForm,
        part: int,
        subject: Ints,
        n: int,
        *around: int,
    ) -> None:
        """``stretches`` stand in for the starts and stops of the spells."""
        super().__init__(rows, (form.recurrent, form.terminal)[part], *around)
        self.subject, self.n_subjects = subject, n
        self.origin, self.unit = form.origin, form.whole * form.units[part]
        self._runs = CellRuns(self, self.stratum, *stretches)

    @property
    def events(self) -> Floats:
        """Not kept: they are wanted only at the start and the end of a fit."""
        return self._of_events(None)

    def by_subject(self, values: Floats) -> Floats:
        return group_sums(self.subject, self.n_subjects, values, ordered=True)

    def of_subjects(self, terms: Iterable[Gathered]) -> list[Gathered]:
        """Terms for a `SpellSums` that has a row for each subject."""
        owner = self.subject
        return [t._replace(spell=owner if t.spell is None else owner[t.spell]) for t in terms]

    def _integrated(self, beta: Floats, coef: Floats) -> tuple[SpellIntegrals, Floats, Floats]:
        cells = self.form.integrals(coef, self._runs.stratum, self._runs.spans)
        value = self._runs.across(cells.value)
        return cells, exp_risk(self.x, beta, self.offset, value), ratio(1.0, value)

    def _pooled(self, found: Expected, fitted: Floats) -> tuple[Ints, Floats]:
        covering = self._runs.covering(fitted * found.inverse)
        return self._runs.stratum, covering * found.integrals.value

    def _spell_slopes(self, found: Expected, fitted: Floats) -> Iterable[Floats]:
        risk = fitted * found.inverse
        return (risk * self._runs.across(each) for each in found.integrals.slope.T)

    def _baseline_rows(self, found: Expected, fitted: Floats) -> list[Gathered]:
        runs, risk = self._runs, fitted * found.inverse
        running = self.in_strata(runs.cumulate(found.integrals.slope), runs.stratum)
        return [Gathered(running, risk, runs.last), Gathered(running, risk, runs.before, sign=-1.0)]


class RoundedProcess(GridProcess):
    """An event fell in the unit that ends at its time, and adds the log of the integral over it."""

    @cached_property
    def _units(self) -> tuple[Grid, Ints, Floats, Floats]:
        """The distinct times, each event's among them, their weights and their spans."""
        time, stratum = self.sample.spells.event_time, self.stratum[self.sample.spells.event_spell]
        grid = Grid([time], [stratum], self.n_strata)
        cell = grid.at_or_after(time, stratum)
        spans = self.form.spans((grid.times - self.unit).clip(min=self.origin), grid.times)
        return grid, cell, group_sums(cell, len(grid), weight=self.sample.event_weight), spans

    def _summed(self, values: Floats | None) -> Floats:
        grid, _, weight, _ = self._units
        sums = group_sums(grid.stratum, self.n_strata, values, weight=weight)
        return sums.reshape(self.n_strata, -1)

    def _basis_by_stratum(self) -> Floats:
        return self._summed(self.form.basis(self._units[0].times))

    def _over_units(self, coef: Floats) -> tuple[Floats, Floats, Floats | None]:
        grid, _, _, spans = self._units
        value, log_slope, bend = self.form.integrals(coef, grid.stratum, spans)
        return value, np.ones((len(grid), 1)) if log_slope is None else log_slope, bend

    def _baseline_log_rates(self, coef: Floats, basis: Floats | None) -> EventLogRates:
        value, slope, bend = self._over_units(coef)
        squares = self._summed((slope[:, :, None] * slope[:, None]).reshape(-1, self.k**2))
        slope = self._summed(slope)
        curvature = self.form.curvature(slope, None if bend is None else self._summed(bend))
        value = self._summed(np.log(np.where(self._units[2] > 0, value, 1.0)))
        return EventLogRates(value, slope, squares.reshape(curvature.shape) - curvature)

    def _event_rows(self, coef: Floats) -> Gathered:
        grid, cell, _, _ = self._units
        table = self.in_strata(self._over_units(coef)[1], grid.stratum)
        return Gathered(table, self.sample.event_weight, cell, self.sample.spells.event_spell)


def joint_processes(
    samples: JointSamples, designs: Sequence[Design], form: JointForm
) -> list[GridProcess]:
    """The events; death from the origin on; and, if anyone enters late, death before entry.

    A death in a rounded unit ends both exposures in the middle of that.
    """
    events, deaths, n = samples.events.spells, samples.deaths.spells, len(samples.first)
    start, stop, last = deaths.start.copy(), deaths.stop.copy(), deaths.event_spell
    stop[last] -= np.minimum(stop[last] - start[last], form.whole * form.units[1]) / 2
    start[samples.first], end = form.origin, np.full(n, np.inf)
    end[deaths.subject[last]] = stop[last]
    stretches = [(events.start, end.take(samples.subject).clip(events.start, events.stop))]
    stretches += [(start, stop)] + [(start, deaths.start)] * bool((deaths.start > start).any())

    parts = (samples.events, samples.subject), (samples.deaths, deaths.subject)
    sizes = [
        len(design.names) + len(sample.strata) * len(own.flat)
        for design, (sample, _), own in zip(designs, parts, form[:2], strict=True)
    ]
    found = []
    for j, own in zip((0, 1, 1), stretches, strict=False):
        sample, subject = parts[j]
        rows = DesignedSpells(sample, designs[j].matrix, designs[j].offset)
        kind = RoundedProcess if form.whole and form.units[j] else GridProcess
        found.append(kind(rows, own, form, j, subject, n, sum(sizes[:j]), sum(sizes[j + 1 :]) + 2))
    return found
