"""`check_constancy` and `check_form`: cumulative residuals against time and against covariates."""

from typing import Any

import numpy as np

from recurx._core.matrices import linear_predictor
from recurx._core.sparse import as_dense, take_columns
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.queries import check_size
from recurx._data.sample import Names, as_names
from recurx._data.spells import Column
from recurx._derived.checks.joint import PartResiduals
from recurx._derived.checks.residuals import MAX_GROUPS, Residuals
from recurx._derived.checks.supremum import ModelCheck, ResidualProcess, supremum_tests, testable
from recurx._derived.checks.two_part import Covariate, TwoPartResiduals
from recurx._errors import DataError, check_count, first_few
from recurx._inference.fitted import FittedModel
from recurx._inference.multipliers import N_DRAWS
from recurx._inference.progress import progress_bar
from recurx._inference.resampling import Seed
from recurx._inference.result import Fit, Result, fitted_model
from recurx._models.joint.part_results import JointFit, PartResult
from recurx._rates.additive import AdditiveEquation
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.two_part.equation import TwoPartEquation
from recurx._rates.visits.imputed import Imputed

N_POINTS = 50
_PREDICTOR = "linear predictor"


def check_constancy(
    fit: Result,
    terms: Names = None,
    *,
    n_points: int = N_POINTS,
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> ModelCheck:
    """Test that each effect is constant over time, by the supremum of its score process.

    Args:
        fit: A result of `proportional_rates`, `additive_rates` or `additive_multiplicative_rates`.
            Its covariates may be seen at visits. Or a part of `joint_dynamic`.
        terms: The terms to check; by default all.
        n_points: The process is read at this many quantiles of the event times.
        n_draws: The number of multiplier draws.
        seed: For the multipliers.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.

    Returns:
        A p-value for each term and for all together, with the paths to plot.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
        >>> rx.check_constancy(rx.proportional_rates(data, "x1 + x2"), seed=0).table.index.tolist()
        ['x1', 'x2']
    """
    if isinstance(fit, JointFit):
        return _check_part(fit, "age", terms, n_points, n_draws, seed, progress, n_threads)
    model = _checkable(fit, n_points, n_draws)
    names = model.names if terms is None else as_names(terms)
    chosen = list(dict.fromkeys(j for name in names for j in _positions(model, name)))
    _check_room(len(chosen), n_points, n_draws)
    timeline = model.trained().equation.sample.timeline
    ends = [timeline.start.min(), timeline.stop.max()]
    times = np.union1d(_quantiles(timeline.event_time, n_points), ends)
    with parallel(n_threads), progress_bar(len(times), "residuals", progress) as bar:
        residuals = _residuals(model, times)
        sums = residuals.score_terms(times, chosen, bar)
    processes = {
        model.names[j]: ResidualProcess(times, own.T, residuals.score_size[j])
        for j, own in zip(chosen, sums, strict=True)
    }
    reason = "its information all comes at one time"
    kept = testable(processes, terms is not None, reason)
    return supremum_tests("Constancy of effects over time", model, "time", kept, n_draws, seed)


def check_form(
    fit: Result,
    covariates: Names = None,
    *,
    n_points: int = N_POINTS,
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> ModelCheck:
    """Test the form of each covariate, by the supremum of the residuals cumulated over its values.

    Args:
        fit: A result of `proportional_rates`, `additive_rates` or `additive_multiplicative_rates`.
            Its covariates may be seen at visits. Or a part of `joint_dynamic`.
        covariates: Terms of the formula, numeric columns that it uses, or ``"linear predictor"``,
            which checks the link. By default, every term with more than two values, and the linear
            predictor if there are several terms. A joint model's part also takes ``"count"`` and
            ``"effective age"``.
        n_points: The process is read at this many quantiles of the covariate.

    The other options are those of `check_constancy`.

    Returns:
        A p-value for each covariate and for all together, with the paths to plot.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
        >>> rx.check_form(rx.proportional_rates(data, "x1 + x2"), "x2", seed=0).table.index.tolist()
        ['x2']
    """
    if isinstance(fit, JointFit):
        return _check_part(fit, "value", covariates, n_points, n_draws, seed, progress, n_threads)
    model = _checkable(fit, n_points, n_draws)
    names = as_names(covariates)
    if covariates is None:
        names = [*model.names, *[_PREDICTOR] * (len(model.names) > 1)]
    with parallel(n_threads):
        residuals = _residuals(model)
        columns: dict[str, Floats | Covariate] = {}
        for name in names:
            if isinstance(residuals, Residuals):
                columns |= _values(model, residuals, name)
            else:
                columns |= _covariates(model, residuals, name, asked=covariates is not None)
        _check_room(len(columns), n_points, n_draws)
        processes = {}
        with progress_bar(len(columns) * n_points, "residuals", progress) as bar:
            for name, values in columns.items():
                processes[name] = _over_values(residuals, values, n_points, bar)
    reason = "the model already fits each of its values, as with a binary covariate"
    kept = testable(processes, covariates is not None, reason)
    return supremum_tests("Form of the covariates", model, "value", kept, n_draws, seed)


def _check_part(
    fit: JointFit,
    axis: str,
    names: Names,
    n_points: int,
    n_draws: int,
    seed: Seed,
    progress: bool | None,
    n_threads: int | None,
) -> ModelCheck:
    """Either check, of a part of the joint dynamic model."""
    if not isinstance(fit, PartResult):
        raise TypeError("Check one part at a time: fit.recurrent, fit.marker or fit.health.")
    model, asked = _sound(fit, n_points, n_draws), None if names is None else as_names(names)
    with parallel(n_threads):
        residuals = PartResiduals(model, lambda values: _quantiles(values, n_points), progress)
        processes = residuals.constancy(asked) if axis == "age" else residuals.form(asked)
    _check_room(len(processes), n_points, n_draws)
    kept = testable(processes, asked is not None, "the model already fits each of its values")
    title = "Constancy of effects" if axis == "age" else "Form of the covariates, counts and ages"
    return supremum_tests(title, model, axis, kept, n_draws, seed)


def _checkable(fit: Any, n_points: int, n_draws: int) -> FittedModel:
    equation = fitted_model(fit).trained().equation if isinstance(fit, Fit) else None
    if isinstance(equation, TwoPartEquation):
        if isinstance(equation.source, Imputed):
            raise TypeError(
                "Values carried forward or interpolated between visits bias the residuals even "
                'where the model holds. Check the fit with between_visits="smooth".'
            )
    elif type(equation) not in (MultiplicativeEquation, AdditiveEquation):
        what = f" ({fitted_model(fit).report.title})" if isinstance(fit, Fit) else ""
        raise TypeError(
            "The checks take a result of proportional_rates, additive_rates or "
            "additive_multiplicative_rates whose effects are constant, "
            f"not {type(fit).__name__}{what}."
        )
    return _sound(fit, n_points, n_draws)


def _sound(fit: Fit, n_points: int, n_draws: int) -> FittedModel:
    check_count("n_points", n_points, 2)
    check_count("n_draws", n_draws, 1)
    model = fitted_model(fit)
    if not model.converged:
        raise DataError("The fit did not converge, so its residuals cannot be checked.")
    if (n_clusters := model.report.n_clusters) <= len(model.names) + 1:
        raise DataError(f"{n_clusters} clusters are too few to check {len(model.names)} terms.")
    return model


def _residuals(model: FittedModel, also: Floats | None = None) -> Residuals | TwoPartResiduals:
    fit = model.trained()
    return (TwoPartResiduals if isinstance(fit.equation, TwoPartEquation) else Residuals)(fit, also)


def _check_room(n_terms: int, n_points: int, n_draws: int) -> None:
    if not n_terms:
        raise DataError("There are no terms to check.")
    width = n_terms * n_points
    check_size(width * max(MAX_GROUPS, n_draws), "The processes (terms by n_points)")


def _positions(model: FittedModel, name: str) -> list[int]:
    if name in model.names:
        return [model.names.index(name)]
    if name in model.terms:
        return list(model.terms[name])
    raise DataError(f"{name!r} is not a term of the fit ({first_few(model.names, 20)}).")


def _values(model: FittedModel, residuals: Residuals, name: str) -> dict[str, Floats]:
    """Per spell, what a name stands for: one column, or those of a term."""
    column: Column | None = model.trained().equation.sample.spells.columns.get(name)
    if isinstance(column, np.ndarray):
        return {name: column.astype(np.float64, copy=False)}
    if name == _PREDICTOR:
        return {name: linear_predictor(residuals.x, model.params) + residuals.centre @ model.params}
    chosen = np.array(_positions(model, name), np.int64)
    x = as_dense(take_columns(residuals.x, chosen)) + residuals.centre[chosen]
    return {model.names[j]: column for j, column in zip(chosen, x.T, strict=True)}


def _covariates(
    model: FittedModel, residuals: TwoPartResiduals, name: str, *, asked: bool
) -> dict[str, Covariate]:
    """The same for a fit with two parts or visits. Each part has a predictor of its own."""
    equation = model.trained().equation
    column = equation.sample.spells.columns.get(name)
    if isinstance(column, np.ndarray) and (own := residuals.of_spells(column.astype(np.float64))):
        return {name: own}
    if name != _PREDICTOR:
        return {model.names[j]: residuals.column(j) for j in _positions(model, name)}
    additive = np.arange(len(model.params)) < equation.rate.n_additive
    parts = {name: np.ones_like(additive)}
    if additive.any() and not additive.all():
        both = {"additive predictor": additive, "multiplicative predictor": ~additive}
        parts = {label: part for label, part in both.items() if asked or part.sum() > 1}
    found = {label: residuals.predictor(model.params * part) for label, part in parts.items()}
    if asked and None in found.values():
        raise DataError(
            "The linear predictor is never seen: its terms come from different schedules of visits."
        )
    return {label: each for label, each in found.items() if each is not None}


def _quantiles(values: Floats, n_points: int) -> Floats:
    """The distinct values if they are few, and otherwise some quantiles, up to the largest."""
    ordered = np.sort(values)
    distinct = ordered[np.append(ordered[1:] != ordered[:-1], True)]
    if len(distinct) <= n_points:
        return distinct
    return np.unique(ordered[np.arange(1, n_points + 1) * len(ordered) // n_points - 1])


def _over_values(
    residuals: Residuals | TwoPartResiduals, covariate: Any, n_points: int, bar: Any
) -> ResidualProcess:
    values = covariate.values if isinstance(covariate, Covariate) else covariate
    points = _quantiles(values, n_points)
    limits = points[:-1] + 1e-13 * np.abs(points).max()
    sums = np.zeros((residuals.n_groups, len(points)))  # over all values, the residuals add to zero
    sums[:, :-1] = residuals.terms_below(covariate, limits, bar)
    bar.update(n_points - len(limits))
    return ResidualProcess(points, sums, float(residuals.count_size))
