"""The additive rates model, from sums over partitions.

Inside a cell each cluster's influence on the baseline is linear in time, so the sum of their
squares is a parabola. Two more points in each cell fix it, and the result is exact at any time
without another pass over the data.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from recurx._core.grid import Grid
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats, Ints
from recurx._data.formula import Formula
from recurx._distributed.absent import LazyResult, SummedProcess, outline, robust
from recurx._distributed.blocks import (
    Block,
    Cohort,
    Pooled,
    PooledSets,
    pooled_from,
    prepare,
    summands,
    thirds,
)
from recurx._distributed.reading import Source
from recurx._distributed.tasks import beside, compute, keep, task, total
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.newton import invert
from recurx._inference.result import Report, Result
from recurx._inference.variance import Variance
from recurx._models.additive.equation import Additive
from recurx._models.additive.result import AdditiveResult
from recurx._models.sample import Names


def additive_rates(
    source: Source,
    formula: str,
    strata: Names,
    by_type: Names | bool,
    cluster: str | None,
    weights: str | None,
    tau: float | None,
    variance: str | None,
    missing: str,
) -> AdditiveResult:
    cohort = prepare(
        source,
        Formula(formula, list(source.frame.columns)),
        by_type=by_type,
        drifts=True,
        strata=strata,
        cluster=cluster,
        weights=weights,
        tau=tau,
        missing=missing,
    )
    if cohort.design.offset is not None:
        raise DataError("An additive part takes no offset.")
    cohort.sketch.check_events()
    blocks, grid = cohort.blocks, cohort.grid
    sums = total(_own_sums, blocks, grid)
    pooled = task(_pooled, sums)
    (solved,) = beside([partial(_solve, names=cohort.design.names)], blocks[:1], grid, pooled, sums)
    pooled, solved = keep(pooled, solved)
    params, information, linear = compute(solved)[0]

    spread = Variance.none(len(params))
    squares = np.zeros((len(linear), 1 + len(params)))
    if variance is not None:
        given: Any = {"beta": params, "information": information, "poisson": variance == "model"}
        cov, squares, meat = compute(total(_squares, blocks, grid, pooled, **given))[0]
        spread = robust(cov, cohort.counts.clusters)
    of_curves = spread
    if variance == "model":
        bread = invert(information)
        spread = replace(spread, cov=bread @ meat @ bread, method="model-based")
    facts: dict[str, object] = {} if tau is None else {"tau": f"{tau:g}"}
    notes = [cohort.sketch.survivor_note()]
    report = cohort.report("Additive rates", facts, notes, terms=cohort.design.terms)
    times, fine = compute(cohort.times, grid)
    table = _Table(times, fine, np.hstack([linear, squares]))
    return LazyAdditiveResult(cohort, params, spread, report, table, of_curves)


def _model(block: Block, grid: Grid, pooled: Pooled | None = None) -> Additive:
    sets = block.sets if pooled is None else PooledSets(block.sets, pooled)
    return Additive(block.sample, block.x, grid, sets)


def _own_sums(block: Block, grid: Grid) -> tuple[Any, ...]:
    model = _model(block, grid)
    return *summands(model.at_risk, model.cell_events), *model.moments()


def _pooled(sums: Any) -> Pooled | None:
    return pooled_from(sums[:-2])


def _solve(
    block: Block, grid: Grid, pooled: Pooled, sums: Any, names: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The estimate, its information, and the cumulated width, baseline and slope in beta."""
    model = _model(block, grid, pooled)
    beta, information = model.solve(names, sums[-2:])
    _, jump, slope = model.curve(beta)
    return beta, information, grid.cumulate(np.column_stack([model.width, jump, slope]))


def _squares(
    block: Block, grid: Grid, pooled: Pooled, beta: Floats, information: Floats, poisson: bool
) -> tuple[Floats, Floats, Floats | float]:
    """The block's clusters' part in the sandwich, the baseline's variance and the Poisson meat."""
    model = _model(block, grid, pooled)
    own = Variance.sandwich(information, block.sample.by_cluster(model.score_residuals(beta)))
    assert own.influence is not None
    process = replace(model.curve(beta)[0], sets=block.sets)
    squares = np.column_stack([process.squares(), process.cross(own.influence)])
    return own.cov, squares, model.poisson_meat() if poisson else 0.0


class _Table:
    """Functions of time that are parabolas inside the cells of ``grid``, and jump at their ends."""

    def __init__(self, grid: Grid, fine: Grid, values: Floats) -> None:
        self.grid, self._fine, self._values = grid, fine, values

    def at(self, times: Floats, stratum: Ints) -> Floats:
        grid = self.grid
        first, last = grid.bounds[stratum], grid.bounds[stratum + 1] - 1
        times = np.clip(times, grid.times[first], grid.times[last])
        cell = grid.at_or_after(times, stratum)
        out = self._known(grid.times[cell], stratum)
        inside = np.flatnonzero(grid.after(times, stratum) == cell)
        t, (t0, t1, t2) = times[inside], thirds(grid, cell[inside])
        v0, v1, v2 = (self._known(node, stratum[inside]).T for node in (t0, t1, t2))
        slope = (v1 - v0) * ratio(1.0, t1 - t0)
        bend = ((v2 - v1) * ratio(1.0, t2 - t1) - slope) * ratio(1.0, t2 - t0)
        out[inside] = (v0 + (t - t0) * (slope + (t - t1) * bend)).T
        return out

    def _known(self, times: Floats, stratum: Ints) -> Floats:
        return self._values[self._fine.at_or_after(times, stratum)]


class LazyAdditiveResult(LazyResult, AdditiveResult):
    def __init__(
        self,
        cohort: Cohort,
        params: Floats,
        spread: Variance,
        report: Report,
        table: _Table,
        of_curves: Variance,
    ) -> None:
        Result.__init__(self, cohort.design.names, params, spread, report)
        self._sample, self._encoder = outline(cohort.sketch), cohort.design.encoder
        self._centre, self._n_threads = cohort.origin.x, 1
        self._table, self._of_curves = table, of_curves

    @cached_property
    def _curve_and_width(self) -> tuple[Curve, Floats]:
        grid, n_strata = self._table.grid, len(self._sample.strata)
        if (extra := self._extra_times) is not None:
            every = np.repeat(np.arange(n_strata, dtype=np.int64), len(extra))
            grid = Grid([grid.times, np.tile(extra, n_strata)], [grid.stratum, every], n_strata)
        linear, squares = np.split(
            self._table.at(grid.times, grid.stratum), [2 + len(self._names)], 1
        )
        steps = np.diff(linear, axis=0, prepend=0.0)
        steps[grid.bounds[:-1]] = 0.0
        width, jump, slope = (np.ascontiguousarray(steps[:, j]) for j in (0, 1, slice(2, None)))
        process: Any = SummedProcess(grid, squares[:, 0], squares[:, 1:])
        return Curve(process, jump, slope, self._of_curves.cov, self._of_curves.influence), width
