"""`frailty_rates`: from the options to a result."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.messages import name_ids
from recurx._errors import DataError, check_numbers, check_option
from recurx._inference.newton import MAX_ITER, TOLERANCE, Solution, solve
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.variance import Variance
from recurx._models.frailty.likelihood import EXACT, Likelihood, Model, Profiled
from recurx._models.frailty.result import FrailtyResult
from recurx._models.proportional.equation import Equation, Origin
from recurx._models.proportional.fit import solve_rates
from recurx._models.sample import Names, Sample, check_data, select_sample


def frailty_rates(
    data: EventData,
    formula: str = "1",
    *,
    frailty_variance: float | None = None,
    strata: Names = None,
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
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
) -> FrailtyResult:
    """Fit the intensity ``u exp(beta'Z(t)) dmu0(t)``, where each subject has a gamma frailty u.

    Args:
        data: The events and covariates.
        formula: The covariates.
        frailty_variance: The variance of u, whose mean is 1. By default it is estimated.
        cluster: Independent groups of subjects, for the standard errors. The frailty remains the
            subject's own, shared by its event types.
        variance: ``"robust"``, ``"model"`` (the inverse information), ``"bootstrap"`` or None.

    The other options are those of `proportional_rates`.
    """
    check_data(data)
    check_option("variance", variance, ("robust", "model", "bootstrap", None))
    if frailty_variance is not None:
        check_numbers("non-negative", frailty_variance=frailty_variance)
    terms = Formula(formula, data.columns)
    with parallel(n_threads), fitting(progress):
        sample = select_sample(
            data, terms.variables, strata=strata, cluster=cluster, weights=weights, missing=missing
        )
        _check_sample(sample, weights)
        design = sample.design(terms, by_type)
        origin = Origin.subtract(design.matrix, design.offset)
        offset = None if design.offset is None else design.offset - origin.offset
        sets = sample.timeline.between_changes()[1]
        model = Model(
            sample, Equation(sets, design.matrix, offset, sample.weight, sample.event_weight)
        )
        solution = _estimate(model, design.names, frailty_variance, init, max_iter, tol)
        failure, point = solution.warn_if_failed([*design.names, "the frailty"]), solution.point

        if variance is None:
            spread = Variance.none(len(point.gradient))
        else:
            spread = Variance.sandwich(point.information, sample.by_cluster(point.scores()))
        if variance == "model":
            spread = spread.model_based(point.information)
        if variance == "bootstrap":
            start = solution.params[: len(design.names)]
            fixed = None if point.has_theta else point.state.theta
            draws = bootstrap(
                partial(_refit, model, fixed, start, tol),
                len(sample.clusters),
                n_boot,
                seed=seed,
                executor=executor,
                progress=progress,
            )
            spread = spread.resampled(draws, n_boot)

    theta, notes = f"{point.state.theta:.4g}", [failure, sample.survivor_note()]
    if frailty_variance is not None:
        theta += " (fixed)"
    elif point.has_theta:
        theta += "" if variance is None else f" (se {np.sqrt(abs(spread.cov[-1, -1])):.3g})"
    else:
        notes.append("The counts vary no more than Poisson counts, so the frailty variance is 0.")
    report = sample.report(
        "Proportional rates with a gamma frailty",
        {"frailty variance": theta},
        notes,
        ratio="rate ratio",
        terms=design.terms,
    )
    return FrailtyResult(design, solution, spread, report, origin, n_threads)


def _check_sample(sample: Sample, weights: str | None) -> None:
    sample.check_events()
    spells = sample.spells
    if spells.event_size is not None and np.any(
        spells.event_size != (1 if spells.event_count is None else spells.event_count)
    ):
        raise DataError(
            "A frailty model is for counts of events; build the data without increment=."
        )
    if sample.weight is not None:
        changes = np.flatnonzero((np.diff(sample.weight) != 0) & (np.diff(spells.subject) == 0))
        if len(changes):
            raise DataError(
                f"Column {weights!r} changes within subjects: {name_ids(sample.ids_of(changes))}. "
                "A frailty model weights whole subjects."
            )


def _estimate(
    model: Model, names: list[str], theta: float | None, init: Any, max_iter: int, tol: float
) -> Solution[Profiled]:
    """Start from the fit without a frailty, whose score for theta also says if theta is 0."""
    poisson = solve_rates(model.equation, names, init, max_iter, tol)
    start, diverging = poisson.params, poisson.diverging
    if theta is None:
        weight = model.weight
        expected = model.sample.by_subject(poisson.point.rates.expected) / np.where(
            weight, weight, 1
        )
        excess = weight @ ((model.count - expected) ** 2 - model.count) / (weight @ expected**2)
        if excess > 1e-8:
            start = np.append(start, np.log(excess))
        else:
            theta = 0.0
    del poisson
    likelihood = Likelihood(model, None if theta is None else float(theta))
    scale = float(model.equation.cell_events.sum())
    solution = solve(likelihood, start, scale=scale, max_iter=0 if diverging else max_iter, tol=tol)
    solution = replace(solution, point=likelihood(solution.params, EXACT) or solution.point)
    return replace(solution, converged=False, diverging=diverging) if diverging else solution


def _refit(
    model: Model, theta: float | None, start: Floats, tol: float, copies: Floats
) -> Floats | None:
    sample = model.sample.resampled(copies)
    equation = replace(model.equation, weight=sample.weight, event_weight=sample.event_weight)
    try:
        sample.check_events()
        found = _estimate(Model(sample, equation), [""] * len(start), theta, start, MAX_ITER, tol)
    except DataError:
        return None
    if not found.converged:
        return None
    beta = found.params[: len(start)]
    return np.append(beta, found.point.state.theta) if theta is None else beta
