"""`check_constancy` and `check_form`: cumulative residuals against time and against covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import linear_predictor
from recurx._core.sparse import as_dense, take_columns
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.queries import check_size
from recurx._data.sample import Names, as_names
from recurx._data.spells import Column
from recurx._derived.checks.joint import PartResiduals
from recurx._derived.checks.residuals import MAX_GROUPS, Residuals
from recurx._derived.checks.two_part import Covariate, TwoPartResiduals
from recurx._errors import DataError, DataWarning, check_count, first_few, warn
from recurx._inference.fitted import FittedModel
from recurx._inference.multipliers import N_DRAWS, multiplied_sums, multiplier_pvalue
from recurx._inference.progress import progress_bar
from recurx._inference.resampling import Seed
from recurx._inference.result import Fit, Result, fitted_model
from recurx._inference.summary import Summary
from recurx._models.joint.part_results import JointFit, PartResult
from recurx._plottable import Plottable
from recurx._rates.additive import AdditiveEquation
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.two_part.equation import TwoPartEquation
from recurx._rates.visits.imputed import Imputed
from recurx._storage.archive import Savable
from recurx._storage.values import stored

N_POINTS = 50
_PATHS_KEPT = 50
_PREDICTOR = "linear predictor"
#: A standard deviation this far below the residuals' own is rounding error.
_NEGLIGIBLE = 1e-7


class _ResidualProcess(NamedTuple):
    at: Floats
    terms: Floats
    """(groups, points)"""
    size: float


def check_constancy(
    fit: Result,
    terms: Names = None,
    *,
    n_points: int = N_POINTS,
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> "ModelCheck":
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
        model.names[j]: _ResidualProcess(times, own.T, residuals.score_size[j])
        for j, own in zip(chosen, sums, strict=True)
    }
    reason = "its information all comes at one time"
    kept = _testable(processes, terms is not None, reason)
    return _tested("Constancy of effects over time", model, "time", kept, n_draws, seed)


def check_form(
    fit: Result,
    covariates: Names = None,
    *,
    n_points: int = N_POINTS,
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> "ModelCheck":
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
    kept = _testable(processes, covariates is not None, reason)
    return _tested("Form of the covariates", model, "value", kept, n_draws, seed)


@stored("model_check")
class ModelCheck(Plottable, Savable):
    """Supremum tests of cumulative residuals.

    Attributes:
        table: By term, the ``statistic`` and its p-value ``p``. The statistic is the process's
            largest absolute value over its largest standard deviation.
        statistic: The largest of those statistics.
        pvalue: Its p-value, which tests all the terms at once.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, object],
        table: pd.DataFrame,
        pvalue: float,
        paths: Mapping[str, pd.DataFrame],
    ) -> None:
        self.table, self.statistic, self.pvalue = table, float(table["statistic"].max()), pvalue
        self._title, self._facts, self._paths = title, facts, paths

    def paths(self, term: str) -> pd.DataFrame:
        """A term's process by time or value: ``observed``, and the first 50 simulated draws.

        Returns:
            A frame with a column for each path.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> check = rx.check_constancy(fit, seed=0)
            >>> check.paths("trt").shape[1]
            51
        """
        if term not in self._paths:
            raise ValueError(f"{term!r} was not checked; choose from {first_few(self._paths, 20)}.")
        return self._paths[term].copy()

    def summary(self) -> Summary:
        """The table, with the counts used.

        Returns:
            Text to print, with the figures in its ``table``.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> check = rx.check_constancy(fit, seed=0)
            >>> check.summary().table.index.tolist()
            ['trt']
        """
        facts = {**self._facts, "p, all terms": f"{self.pvalue:.4f}"}
        term = self.table["statistic"].idxmax()
        rejects = self.pvalue < 0.05 and self._paths[term].index.name == "time"
        advice = (
            f"The effect of {term} changes with time. The option time_varying fits that, as in "
            'time_varying="x:ns(t, df=3)" for a covariate x, in a proportional or additive model '
            "without visits."
        )
        return Summary(self._title, self.table, facts, (advice,) if rejects else ())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __stored__(self) -> dict[str, Any]:
        state = {"title": self._title, "facts": self._facts, "paths": self._paths}
        return {**state, "table": self.table, "pvalue": self.pvalue}


def _tested(
    title: str,
    model: FittedModel,
    axis: str,
    processes: Mapping[str, _ResidualProcess],
    n_draws: int,
    seed: Seed,
) -> ModelCheck:
    terms = np.hstack([process.terms for process in processes.values()])
    variance = np.einsum("ij,ij->j", terms, terms)
    paths = np.vstack([terms.sum(axis=0), multiplied_sums(terms, n_draws, seed)])
    kept, largest, begin = {}, np.empty((len(paths), len(processes))), 0
    labels = ["observed", *(f"draw {k + 1}" for k in range(min(n_draws, _PATHS_KEPT)))]
    for j, (name, process) in enumerate(processes.items()):
        own = slice(begin, begin := begin + len(process.at))
        largest[:, j] = np.abs(paths[:, own]).max(axis=1) / np.sqrt(variance[own].max())
        index = pd.Index(process.at, name=axis)
        kept[name] = pd.DataFrame(paths[: len(labels), own].T.copy(), index, labels)
    pvalues, report = multiplier_pvalue(largest[0], largest[1:]), model.report
    table = pd.DataFrame({"statistic": largest[0], "p": pvalues}, list(processes))
    pvalue = float(multiplier_pvalue(largest[0].max(), largest[1:].max(axis=1)))
    facts = {"model": report.title, "subjects": report.n_subjects, "events": report.n_events}
    return ModelCheck(title, {**facts, "multiplier draws": n_draws}, table, pvalue, kept)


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
        found = residuals.constancy(asked) if axis == "age" else residuals.form(asked)
    _check_room(len(found), n_points, n_draws)
    processes = {name: _ResidualProcess(*process) for name, process in found.items()}
    kept = _testable(processes, asked is not None, "the model already fits each of its values")
    title = "Constancy of effects" if axis == "age" else "Form of the covariates, counts and ages"
    return _tested(title, model, axis, kept, n_draws, seed)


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
) -> _ResidualProcess:
    values = covariate.values if isinstance(covariate, Covariate) else covariate
    points = _quantiles(values, n_points)
    limits = points[:-1] + 1e-13 * np.abs(points).max()
    sums = np.zeros((residuals.n_groups, len(points)))  # over all values, the residuals add to zero
    sums[:, :-1] = residuals.terms_below(covariate, limits, bar)
    bar.update(n_points - len(limits))
    return _ResidualProcess(points, sums, float(residuals.count_size))


def _testable(
    processes: dict[str, _ResidualProcess], asked: bool, reason: str
) -> dict[str, _ResidualProcess]:
    """Clear the points that the fit pins at zero, and leave out the processes with no others."""
    for process in processes.values():
        pinned = np.linalg.norm(process.terms, axis=0) <= _NEGLIGIBLE * process.size
        process.terms[:, pinned] = 0.0
    kept = {name: process for name, process in processes.items() if process.terms.any()}
    empty = first_few(repr(name) for name in processes if name not in kept)
    if not kept:
        raise DataError(f"There is nothing to check in {empty}: {reason}.")
    if empty and asked:
        warn(f"There is nothing to check in {empty}: {reason}.", DataWarning)
    return kept
