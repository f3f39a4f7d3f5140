"""The one way from an estimating equation to a fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from recurx._core.strips import by_panels
from recurx._core.types import Floats
from recurx._data.parts import OnDemand, Parts
from recurx._errors import (
    AliasedError,
    ConvergenceWarning,
    DataError,
    caution,
    first_few,
    holding_warnings,
)
from recurx._inference.equation import EstimatingEquation, Regression
from recurx._inference.fitted import E, FittedModel, Report, Training
from recurx._inference.jackknife import jackknife
from recurx._inference.newton import MAX_ITER, Solution, UndefinedStart
from recurx._inference.options import FitOptions
from recurx._inference.resampling import bootstrap
from recurx._inference.variance import Variance, influence_of, sandwich

#: With fewer clusters than this, the summary points to the jackknife.
FEW_CLUSTERS = 40


@dataclass(frozen=True)
class Estimate(Generic[E]):
    """A solved equation with its variance, on the way to a `FittedModel`."""

    solution: Solution
    """Its point may be as large as the data, and is not kept."""
    variance: Variance
    training: Training[E]
    aliased: tuple[str, ...]
    failure: str | None

    @property
    def equation(self) -> E:
        return self.training.equation

    def model(
        self,
        title: str,
        facts: Mapping[str, object] | None = None,
        notes: Sequence[str | None] = (),
        *,
        ratio: str | None = None,
        curves: Any = None,
        **details: Any,
    ) -> FittedModel:
        """Add what the model has to say. ``ratio`` is what exp(coefficient) is called."""
        equation, solution, tau = self.equation, self.solution, self.training.options.tau
        counts, facts, notes = equation.counts, dict(facts or {}), [self.failure, *notes]
        if tau is not None:
            facts["tau"] = f"{tau:g}"
        if self.aliased:
            facts["aliased, left out"] = first_few(self.aliased, 20)
        if self.variance.method == "robust" and equation.names and counts.clusters < FEW_CLUSTERS:
            notes.append(
                f"With {counts.clusters} clusters, robust intervals are too short. "
                'variance="jackknife" widens them.'
            )
        estimated = list(equation.ancillary.items())[: len(solution.params) - len(equation.names)]
        sample = equation.sample if isinstance(equation, Regression) else None
        equation.shed()
        return FittedModel(
            list(equation.names),
            solution.params,
            self.variance,
            Report.of(counts, title, facts, notes, ratio),
            solution.converged,
            solution.n_iter,
            equation.terms,
            dict(estimated),
            self.aliased,
            equation.encoder,
            sample and sample.outline,
            curves,
            details,
            self.training,
            id_names=() if sample is None else sample.id_names,
        )


def estimate(equation: E, options: FitOptions) -> Estimate[E]:
    """Solve an equation and find the variance. One that this does not know starts as robust."""
    equation.counts.check_events()
    start, aliased = equation.start(options.init), list[str]()
    while True:
        try:
            solution = equation.solve(start, options.max_iter, options.tol)
            break
        except AliasedError as error:
            if not error.positions:
                raise DataError(str(error)) from None
            if options.aliased == "raise":
                raise DataError(f'{error} Or pass aliased="drop" to fit the rest.') from None
            aliased += [equation.names[j] for j in error.positions]
            equation, start = equation.without(error.positions), np.delete(start, error.positions)
    failure = solution.warn_if_failed([*equation.names, *equation.ancillary])
    equation, params = equation.settled(solution), solution.params

    derivative, influence = equation.derivative(solution.point), None
    variance = Variance.none(len(params))
    if options.variance is not None:
        cov, influence = _robust(equation, solution, derivative)
        variance = Variance(cov, "robust")
    kept = replace(options, init=None, seed=None, executor=None)
    training = Training(equation, params, derivative, variance.cov, influence, kept)
    variance = _other_variance(training, solution, options) or variance
    if options.variance == "model":
        training = replace(training, model_cov=variance.cov)
    return Estimate(solution, variance, training, tuple(aliased), failure)


def _robust(
    equation: EstimatingEquation, solution: Solution, derivative: Floats
) -> tuple[Floats, Parts[Floats]]:
    if (meat := equation.meat(solution.point)) is None:
        return sandwich(derivative, equation.scores(solution.point))
    bread = solution.inverse_of(derivative)
    cov = by_panels(len(meat), lambda a, b: bread[a:] @ (meat @ bread[a:b].T))
    return cov, OnDemand(partial(_influence, equation, solution.params, derivative))


def _influence(equation: EstimatingEquation, params: Floats, derivative: Floats) -> Floats:
    return influence_of(derivative, equation.scores(equation(params))).whole


def _other_variance(fit: Training, solution: Solution, options: FitOptions) -> Variance | None:
    equation, kind = fit.equation, options.variance
    counts, p = equation.counts, len(equation.names)
    if kind == "robust" and 0 < p >= counts.clusters - 1:  # the scores sum to zero
        caution(
            f"{counts.clusters} clusters are too few for the robust covariance of {p} "
            "coefficients; the standard errors are too small."
        )
    if kind == "model":
        if counts.sized:
            caution("The model-based variance reads increments as Poisson counts.")
        return Variance(equation.model_cov(solution.point), "model-based")
    if kind == "jackknife" and fit.influence is not None:
        return jackknife(equation, fit.params, fit.derivative, fit.influence.whole)
    if kind == "bootstrap":
        draw = partial(_refitted_params, equation, fit.params, fit.options)
        try:
            draws = bootstrap(draw, counts.clusters, options.n_boot, **options.resampling)
        except DataError as error:
            if not 0 < options.max_iter < MAX_ITER:
                raise
            caution(f"{error} Or raise max_iter.", ConvergenceWarning)
            return Variance.none(len(fit.params))
        return Variance.of_draws(draws, options.n_boot)
    return None


def refit(
    equation: E, start: Floats, options: FitOptions, copies: Floats | None
) -> tuple[E, Solution] | None:
    """The equation on so many copies of each cluster, if given, and its root; or else None."""
    try:
        with holding_warnings():
            drawn = equation if copies is None else equation.reweighted(copies)
            drawn.counts.check_events()
            solution = drawn.solve(start, options.max_iter or MAX_ITER, options.tol)
    except (DataError, UndefinedStart):
        return None
    return (drawn, solution) if solution.converged else None


def influence_at(equation: EstimatingEquation, params: Floats) -> Floats:
    """(clusters, parameters): that of a replicate, or of a fit made without a variance."""
    if (point := equation(params)) is None:
        raise DataError("The model is not defined at its estimate.")
    return influence_of(equation.derivative(point), equation.scores(point)).whole


def _refitted_params(
    equation: EstimatingEquation, start: Floats, options: FitOptions, copies: Floats
) -> Floats | None:
    if (found := refit(equation, start, options, copies)) is None:
        return None
    # An ancillary parameter that ends on its boundary, at zero, is left off the solution.
    return np.append(found[1].params, np.zeros(len(start)))[: len(start)]
