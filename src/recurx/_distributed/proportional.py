"""The proportional rates model and the mean function, from sums over partitions.

An iteration is two rounds. The first adds up S0 and S1. The second hands those back, and adds up
the score and the information.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.grid import Grid
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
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
)
from recurx._distributed.reading import Source
from recurx._distributed.tasks import Task, compute, keep, task, total
from recurx._errors import DataError, DataWarning, check_option, needs_memory, warn
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution
from recurx._inference.result import Report, Result
from recurx._inference.variance import Variance
from recurx._models.links import LINKS, Link, read_link
from recurx._models.mean_function import MeanFunction
from recurx._models.proportional.equation import Equation, Fitted, Rates
from recurx._models.proportional.fit import solve_rates, with_offset
from recurx._models.proportional.result import ProportionalResult
from recurx._models.sample import Names, as_names


def proportional_rates(
    source: Source,
    formula: str,
    link: str | Link,
    strata: Names,
    event_strata: int | None,
    timescale: str,
    by_type: Names | bool,
    cluster: str | None,
    weights: str | None,
    offset: str | None,
    tau: float | None,
    variance: str | None,
    missing: str,
    init: Any,
    max_iter: int,
    tol: float,
) -> ProportionalResult:
    g = read_link(link)
    text = formula if offset is None else with_offset(formula, offset)
    cohort = prepare(
        source,
        Formula(text, list(source.frame.columns)),
        by_type=by_type,
        centre=g is LINKS["exp"],
        strata=strata,
        event_strata=event_strata,
        timescale=timescale,
        cluster=cluster,
        weights=weights,
        tau=tau,
        missing=missing,
    )
    cohort.sketch.check_events()
    equation: Any = _Equation(cohort, g)
    solution: Any = solve_rates(equation, cohort.design.names, init, max_iter, tol)
    failure = solution.warn_if_failed(cohort.design.names)
    if variance == "model" and cohort.counts.sized:
        warn("The model-based variance reads increments as Poisson counts.", DataWarning)
    spread, curve = equation.conclude(solution.params, solution.point, variance)

    facts: dict[str, object] = {"link": g.name, "ties": "breslow", "time scale": timescale}
    report = cohort.report(
        "Proportional rates" if event_strata is None else "Partially conditional rates",
        facts if tau is None else facts | {"tau": f"{tau:g}"},
        [failure, cohort.sketch.survivor_note()],
        ratio="rate ratio" if g is LINKS["exp"] else None,
        terms=cohort.design.terms,
    )
    return LazyProportionalResult(cohort, solution, spread, report, g, curve, variance)


def mean_function(
    source: Source, by: Names, death: str, cluster: str | None, weights: str | None, missing: str
) -> MeanFunction:
    """Nelson and Aalen's estimate is the baseline of a model without covariates."""
    check_option("death", death, ("stop", "censor"))
    cohort = prepare(
        source, Formula("1", ()), strata=by, cluster=cluster, weights=weights, missing=missing
    )
    if death == "stop" and cohort.counts.deaths:
        raise needs_memory('mean_function with deaths and death="stop", unlike death="censor",')
    cohort.sketch.warn_of_lone_strata()
    equation, beta = _Equation(cohort, LINKS["exp"]), np.empty(0)
    _, curve = equation.conclude(beta, None, "robust")
    return LazyMeanFunction(cohort, as_names(by), curve)


@dataclass(frozen=True)
class _Point(Fitted):
    beta: Floats
    pooled: Task


class _Equation:
    """An `Equation` whose spells are on the workers."""

    def __init__(self, cohort: Cohort, link: Link) -> None:
        self._cohort, self.link = cohort, link
        self.cell_events = np.array([cohort.counts.event_weight])  # the solver reads their sum

    def __call__(self, beta: Floats) -> _Point | None:
        pooled = self._pooled(beta)
        (sums,) = compute(total(_fitted, self._cohort.blocks, pooled, link=self.link, beta=beta))
        if sums is None:
            return None
        objective, score, information, derivative, size = sums
        absent: Any = None
        return _Point(objective, score, information, derivative, size, absent, beta, pooled)

    def conclude(
        self, beta: Floats, point: _Point | None, variance: str | None
    ) -> tuple[Variance, Curve]:
        """The covariance at the solver's last ``point``, and the baseline at ``beta``."""
        cohort, p = self._cohort, len(beta)
        pooled = self._pooled(beta)
        sums = None
        if variance == "robust":
            at = (np.empty((0, 0)), beta) if point is None else (point.derivative, point.beta)
            shared = cohort.grid, pooled, pooled if point is None else point.pooled
            sums = total(_squares, cohort.blocks, *shared, link=self.link, beta=beta, at=at)
        grid, found, sums = compute(cohort.grid, pooled, sums)
        if found is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        jump = ratio(found.events, found.at_risk.total)
        slope = -found.at_risk.values * jump[:, None]

        spread, jump_variance = Variance.none(p), None
        process: Any = SummedProcess(grid, *(sums[1:] if sums else (jump[:0], slope[:0])))
        if sums is not None:
            spread = robust(sums[0], cohort.counts.clusters)
        elif variance == "model" and point is not None:
            spread = spread.model_based(point.information)
            jump_variance = ratio(jump, found.at_risk.total)
        return spread, Curve(process, jump, slope, spread.cov, spread.influence, jump_variance)

    def _pooled(self, beta: Floats) -> Task:
        sums = total(_own_sums, self._cohort.blocks, link=self.link, beta=beta)
        return keep(task(pooled_from, sums))[0]


def _equation(block: Block, link: Link) -> Equation:
    sample = block.sample
    return Equation(block.sets, block.x, block.offset, sample.weight, sample.event_weight, link)


def _rates(equation: Equation, beta: Floats, pooled: Pooled | None = None) -> Rates | None:
    if pooled is not None:
        equation = equation.reindexed(PooledSets(equation.sets, pooled))
    with np.errstate(all="ignore"):
        return equation.rates(beta)


def _own_sums(block: Block, link: Link, beta: Floats) -> tuple[Any, ...] | None:
    equation = _equation(block, link)
    rates = _rates(equation, beta)
    return None if rates is None else summands(rates.at_risk, equation.cell_events)


def _fitted(block: Block, pooled: Pooled | None, link: Link, beta: Floats) -> Any:
    """With the pooled rates and the block's own events, every part of `Fitted` adds up."""
    equation = _equation(block, link)
    if pooled is None or (rates := _rates(equation, beta, pooled)) is None:
        return None
    with np.errstate(all="ignore"):
        if (own := equation.fitted(rates)) is None:
            return None
    return own.objective, own.score, own.information, own.derivative, own.size


def _squares(
    block: Block,
    grid: Grid,
    pooled: Pooled | None,
    pooled_at: Pooled,
    link: Link,
    beta: Floats,
    at: tuple[Floats, Floats],
) -> tuple[Floats, Floats, Floats] | None:
    """The block's clusters' part in the sandwich, and in the variance of the baseline."""
    equation, sample, (derivative, last) = _equation(block, link), block.sample, at
    rates, before = _rates(equation, beta, pooled), _rates(equation, last, pooled_at)
    if pooled is None or rates is None or before is None:
        return None
    own = Variance.sandwich(derivative, sample.by_cluster(equation.score_residuals(before)))
    assert own.influence is not None
    process = equation.process(rates, grid, sample.cluster, len(sample.clusters))
    return own.cov, process.squares(), process.cross(own.influence)


class LazyProportionalResult(LazyResult, ProportionalResult):
    def __init__(
        self,
        cohort: Cohort,
        solution: Solution[_Point],
        spread: Variance,
        report: Report,
        link: Link,
        curve: Curve,
        variance: str | None,
    ) -> None:
        point, names = solution.point, cohort.design.names
        fitted: Any = {"converged": solution.converged, "n_iter": solution.n_iter}
        Result.__init__(self, names, solution.params, spread, report, **fitted)
        self._sample, self._encoder = outline(cohort.sketch), cohort.design.encoder
        self._origin, self._link, self._variance_kind = cohort.origin, link, variance
        self._score, self._information = point.score, point.information
        self.llf, self._curve, self._n_threads = point.objective, curve, 1


class LazyMeanFunction(MeanFunction):
    def __init__(self, cohort: Cohort, by: list[str], curve: Curve) -> None:
        self._sample, self._by, self._curve = outline(cohort.sketch), by, curve
        self._death_stops, self._n_threads = True, 1
        report = self._report = cohort.report("Mean function", {}, [cohort.sketch.survivor_note()])
        self.nobs, self.n_events = report.n_subjects, report.n_events
        self.dropped = dict(report.dropped)
