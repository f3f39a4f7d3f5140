"""`proportional_rates`: from the options to a result."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.trim import until
from recurx._errors import DataError, DataWarning, check_option, warn
from recurx._inference.newton import (
    MAX_ITER,
    TOLERANCE,
    Solution,
    check_identified,
    solve,
    starting_values,
)
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.variance import Variance
from recurx._models.additive.general import GeneralResult, fit_general
from recurx._models.additive.parts import TwoFormulas
from recurx._models.additive.visits.read import VisitOptions
from recurx._models.links import LINKS, Link, read_link
from recurx._models.proportional.efron import Ties
from recurx._models.proportional.equation import Equation, Fitted, Origin
from recurx._models.proportional.result import ProportionalResult
from recurx._models.sample import Names, Sample, check_data, is_lazy, select_sample


def proportional_rates(
    data: EventData,
    formula: str = "1",
    *,
    link: str | Link = "exp",
    ties: str = "breslow",
    strata: Names = None,
    event_strata: int | None = None,
    timescale: str = "total",
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    tau: float | None = None,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    variance: str | None = "robust",
    missing: str = "raise",
    init: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    n_boot: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> ProportionalResult | GeneralResult:
    """Fit ``E[dN(t) | Z(t)] = g(beta'Z(t)) dmu0(t)``, with a baseline per stratum and event type.

    Where the formula uses a column of ``visits``, the options ``between_visits``, ``bandwidth``,
    ``kernel``, ``at_events``, ``regular`` and ``visit_rate`` are those of `additive_rates`.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
        link: g: ``"exp"``, ``"linear"`` (1 + x), ``"softplus"`` (log(1 + e^x)) or a `Link`.
        ties: ``"breslow"`` or ``"efron"``.
        strata: Columns whose combinations get a baseline each.
        event_strata: k, to stratify on min(N(t-), k): the partially conditional model.
        timescale: ``"total"``, or ``"gap"`` for the time since entry or the last event.
        by_type: Terms that get a coefficient per event type; True for all.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        offset: A column added to the linear predictor, like ``offset(...)`` in the formula.
        tau: The end of the analysis. Later events, exposure and visits are left out.
        variance: ``"robust"``, ``"model"`` (Poisson), ``"bootstrap"`` (of clusters) or None.
        missing: ``"drop"`` leaves out follow-up with a missing value in a column used.
        init: Starting values, in order or by name. ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps.
        tol: The size of a step in the linear predictor that counts as converged.
        n_boot: The number of bootstrap replicates.
        seed: For the bootstrap.
        executor: Runs the bootstrap's replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """
    if is_lazy(data):
        return data._hand_over(proportional_rates, locals())
    check_data(data)
    check_option("ties", ties, ("breslow", "efron"))
    check_option("variance", variance, ("robust", "model", "bootstrap", None))
    g = read_link(link)
    text = formula if offset is None else with_offset(formula, offset)
    terms = Formula(text, data.columns)
    visits = VisitOptions(
        between_visits, bandwidth, kernel, tau, at_events, regular, visit_rate=visit_rate
    )
    with parallel(n_threads), fitting(progress):
        if visits.records(terms, data) is not None:
            check_option("ties, with covariates seen at visits,", ties, ("breslow",))
            check_option("timescale, with covariates seen at visits,", timescale, ("total",))
            result = fit_general(
                "Proportional rates" if event_strata is None else "Partially conditional rates",
                data,
                TwoFormulas("1", text, data.columns),
                visits,
                h=g,
                strata=strata,
                event_strata=event_strata,
                by_type=by_type,
                cluster=cluster,
                weights=weights,
                variance=variance,
                missing=missing,
                init=init,
                max_iter=max_iter,
                tol=tol,
                n_threads=n_threads,
            )
            if variance == "bootstrap":
                result._resample(n_boot, seed, executor, progress)
            return result
        sample = select_sample(
            data,
            terms.variables,
            strata=strata,
            event_strata=event_strata,
            timescale=timescale,
            cluster=cluster,
            weights=weights,
            missing=missing,
            trim=partial(until, tau=tau),
        )
        design = sample.design(terms, by_type)
        x, shift = design.matrix, design.offset
        origin = (
            Origin.subtract(x, shift) if g is LINKS["exp"] else Origin(np.zeros(x.shape[1]), 0.0)
        )
        equation = _equation(sample, x, None if shift is None else shift - origin.offset, g, ties)
        solution = solve_rates(equation, design.names, init, max_iter, tol)
        failure = solution.warn_if_failed(design.names)

        if variance is None:
            spread = Variance.none(len(design.names))
        else:
            scores = sample.by_cluster(equation.score_residuals(solution.point.rates))
            spread = Variance.sandwich(solution.point.derivative, scores)
        if variance == "model":
            if np.any(sample.spells.event_size != sample.spells.event_count):
                warn("The model-based variance reads increments as Poisson counts.", DataWarning)
            spread = spread.model_based(solution.point.information)
        if variance == "bootstrap":
            refit = partial(_refit, equation, sample, ties, solution.params, tol)
            draws = bootstrap(
                refit, len(sample.clusters), n_boot, seed=seed, executor=executor, progress=progress
            )
            spread = spread.resampled(draws, n_boot)

    facts = {"link": g.name, "ties": ties, "time scale": timescale, **visits.facts}
    report = sample.report(
        "Proportional rates" if event_strata is None else "Partially conditional rates",
        facts,
        [failure, sample.survivor_note()],
        ratio="rate ratio" if g is LINKS["exp"] else None,
        terms=design.terms,
    )
    return ProportionalResult(
        design, solution, spread, report, sample, equation, origin, variance, n_threads
    )


def with_offset(formula: str, column: str) -> str:
    if not isinstance(column, str) or "`" in column:
        raise TypeError(f"offset is the name of one column, without back quotes; got {column!r}.")
    return f"{formula.strip() or '1'} + offset(`{column}`)"


def _equation(sample: Sample, x: Floats, offset: Floats | None, link: Link, ties: str) -> Equation:
    sample.check_events()
    timeline, event_weight = sample.timeline, sample.event_weight
    # Breslow's sums treat events alike until the risk set changes, so the smaller grid will do.
    if ties == "breslow" and len(timeline.start) < len(timeline.event_time):
        _, sets = timeline.between_changes()
    else:
        _, sets = timeline.at_event_times()
    tied = Ties.find(sets, event_weight) if ties == "efron" else None
    return Equation(sets, x, offset, sample.weight, event_weight, link, tied)


def solve_rates(
    equation: Equation, names: list[str], init: Any, max_iter: int, tol: float
) -> Solution[Fitted]:
    start, scale = starting_values(init, names), float(equation.cell_events.sum())
    # Far from zero a few spells can hold all the risk, and a sound term then looks constant.
    if start.any() and equation.link in LINKS.values() and _checked(equation, 0 * start, names):
        return solve(equation, start, scale=scale, max_iter=max_iter, tol=tol)
    return solve(
        equation,
        start,
        scale=scale,
        max_iter=max_iter,
        tol=tol,
        first=_checked(equation, start, names),
    )


def _checked(equation: Equation, beta: Floats, names: list[str]) -> Fitted | None:
    if (point := equation(beta)) is not None:
        check_identified(point.information, point.size, names)
    return point


def _refit(
    equation: Equation, sample: Sample, ties: str, start: Floats, tol: float, copies: Floats
) -> Floats | None:
    drawn = sample.resampled(copies)
    event_weight = drawn.event_weight
    tied = (
        Ties.find(equation.sets, event_weight, copies[sample.cluster]) if ties == "efron" else None
    )
    equation = replace(equation, weight=drawn.weight, event_weight=event_weight, ties=tied)
    try:
        first = _checked(equation, start, [""] * len(start))
    except DataError:
        return None
    if first is None:
        return None
    solution = solve(equation, start, scale=float(equation.cell_events.sum()), tol=tol, first=first)
    return solution.params if solution.converged else None
