"""`check_constancy` and `check_form`: cumulative residuals against time and against covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import linear_predictor
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.queries import check_size
from recurx._data.sample import Names, as_names, refuse_lazy
from recurx._data.spells import Column
from recurx._errors import DataError, DataWarning, check_count, first_few, warn
from recurx._inference.multipliers import N_DRAWS, multiplier_paths, multiplier_pvalue
from recurx._inference.progress import progress_bar
from recurx._inference.resampling import Seed
from recurx._inference.summary import Summary
from recurx._models.additive.result import AdditiveResult
from recurx._models.checks.residuals import MAX_GROUPS, Checkable, Residuals
from recurx._models.proportional.result import ProportionalResult
from recurx._plottable import Plottable

N_POINTS = 50
_PATHS_KEPT = 50
_PREDICTOR = "linear predictor"
#: A standard deviation this far below the residuals' own is rounding error.
_NEGLIGIBLE = 1e-7


class _Process(NamedTuple):
    at: Floats
    terms: Floats
    """(groups, points)"""
    size: float


def check_constancy(
    fit: Checkable,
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
        fit: A result of `proportional_rates` or `additive_rates`.
        terms: The terms to check; by default all.
        n_points: The process is read at this many quantiles of the event times.
        n_draws: The number of multiplier draws.
        seed: For the multipliers.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """
    _check_options(fit, n_points, n_draws)
    names = fit._names if terms is None else as_names(terms)
    chosen = list(dict.fromkeys(j for name in names for j in _positions(fit, name)))
    _check_room(len(chosen), n_points, n_draws)
    timeline = fit._sample.timeline
    ends = [timeline.start.min(), timeline.stop.max()]
    times = np.union1d(_quantiles(timeline.event_time, n_points), ends)
    with parallel(n_threads), progress_bar(len(times), "residuals", progress) as bar:
        residuals = Residuals(fit, times)
        z, mean = (part.take(chosen, axis=1) for part in (residuals.z, residuals.mean))
        sums = np.empty((len(chosen), residuals.n_groups, len(times)))
        for k, time in enumerate(times):
            sums[:, :, k] = residuals.terms(z, mean, time).T
            bar.update()
    processes = {
        fit._names[j]: _Process(times, own, residuals.score_size[j])
        for j, own in zip(chosen, sums, strict=True)
    }
    reason = "its information all comes at one time"
    kept = _testable(processes, terms is not None, reason)
    return ModelCheck("Constancy of effects over time", fit, "time", kept, n_draws, seed)


def check_form(
    fit: Checkable,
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
        fit: A result of `proportional_rates` or `additive_rates`.
        covariates: Terms of the formula, numeric columns that it uses, or ``"linear predictor"``,
            which checks the link. By default, every term with more than two values, and the linear
            predictor if there are several terms.
        n_points: The process is read at this many quantiles of the covariate.

    The other options are those of `check_constancy`.
    """
    _check_options(fit, n_points, n_draws)
    names = as_names(covariates)
    if covariates is None:
        names = [*fit._names, *[_PREDICTOR] * (len(fit._names) > 1)]
    with parallel(n_threads):
        residuals = Residuals(fit)
        columns: dict[str, Floats] = {}
        for name in names:
            columns |= _values(fit, residuals, name)
        _check_room(len(columns), n_points, n_draws)
        processes = {}
        with progress_bar(len(columns) * n_points, "residuals", progress) as bar:
            for name, values in columns.items():
                processes[name] = _over_values(residuals, values, n_points, bar)
    reason = "the model already fits each of its values, as with a binary covariate"
    kept = _testable(processes, covariates is not None, reason)
    return ModelCheck("Form of the covariates", fit, "value", kept, n_draws, seed)


class ModelCheck(Plottable):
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
        fit: Checkable,
        axis: str,
        processes: Mapping[str, _Process],
        n_draws: int,
        seed: Seed,
    ) -> None:
        terms = np.hstack([process.terms for process in processes.values()])
        cov = terms.T @ terms
        paths = np.vstack([terms.sum(axis=0), multiplier_paths(cov, n_draws, seed)])
        self._paths, largest, begin = {}, np.empty((len(paths), len(processes))), 0
        labels = ["observed", *(f"draw {k + 1}" for k in range(min(n_draws, _PATHS_KEPT)))]
        for j, (name, process) in enumerate(processes.items()):
            own = slice(begin, begin := begin + len(process.at))
            largest[:, j] = np.abs(paths[:, own]).max(axis=1) / np.sqrt(cov.diagonal()[own].max())
            index = pd.Index(process.at, name=axis)
            self._paths[name] = pd.DataFrame(paths[: len(labels), own].T.copy(), index, labels)
        pvalues = multiplier_pvalue(largest[0], largest[1:])
        self.table = pd.DataFrame({"statistic": largest[0], "p": pvalues}, list(processes))
        self.statistic = float(largest[0].max())
        self.pvalue = float(multiplier_pvalue(self.statistic, largest[1:].max(axis=1)))
        self._title = title
        self._facts = {
            "model": fit._report.title,
            "subjects": fit.nobs,
            "events": fit.n_events,
            "multiplier draws": n_draws,
            "p, all terms": f"{self.pvalue:.4f}",
        }

    def paths(self, term: str) -> pd.DataFrame:
        """A term's process by time or value: ``observed``, and the first 50 simulated draws."""
        if term not in self._paths:
            raise ValueError(f"{term!r} was not checked; choose from {first_few(self._paths, 20)}.")
        return self._paths[term].copy()

    def summary(self) -> Summary:
        """The table, with the counts used."""
        return Summary(self._title, self.table, self._facts)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _check_options(fit: Any, n_points: int, n_draws: int) -> None:
    refuse_lazy(fit)
    if type(fit) not in (ProportionalResult, AdditiveResult):
        raise TypeError(
            "The checks take a result of proportional_rates or additive_rates whose covariates are "
            f"known at all times, not {type(fit).__name__}."
        )
    check_count("n_points", n_points, 2)
    check_count("n_draws", n_draws, 1)
    if not fit.converged:
        raise DataError("The fit did not converge, so its residuals cannot be checked.")
    if (n_clusters := len(fit._sample.clusters)) <= len(fit._names) + 1:
        raise DataError(f"{n_clusters} clusters are too few to check {len(fit._names)} terms.")


def _check_room(n_terms: int, n_points: int, n_draws: int) -> None:
    if not n_terms:
        raise DataError("There are no terms to check.")
    width = n_terms * n_points
    check_size(width * max(MAX_GROUPS, width, n_draws), "The processes (terms by n_points)")


def _positions(fit: Checkable, name: str) -> list[int]:
    if name in fit._names:
        return [fit._names.index(name)]
    if name in fit._report.terms:
        return list(fit._report.terms[name])
    raise DataError(f"{name!r} is not a term of the fit ({first_few(fit._names, 20)}).")


def _values(fit: Checkable, residuals: Residuals, name: str) -> dict[str, Floats]:
    """Per spell, what a name stands for: one column, or those of a term."""
    column: Column | None = fit._sample.spells.columns.get(name)
    if isinstance(column, np.ndarray):
        return {name: column.astype(np.float64, copy=False)}
    if name == _PREDICTOR:
        return {name: linear_predictor(residuals.x, fit._params) + residuals.centre @ fit._params}
    return {fit._names[j]: residuals.x[:, j] + residuals.centre[j] for j in _positions(fit, name)}


def _quantiles(values: Floats, n_points: int) -> Floats:
    """The distinct values if they are few, and otherwise some quantiles, up to the largest."""
    ordered = np.sort(values)
    distinct = ordered[np.append(ordered[1:] != ordered[:-1], True)]
    if len(distinct) <= n_points:
        return distinct
    return np.unique(ordered[np.arange(1, n_points + 1) * len(ordered) // n_points - 1])


def _over_values(residuals: Residuals, values: Floats, n_points: int, bar: Any) -> _Process:
    points = _quantiles(values, n_points)
    rounding = 1e-13 * np.abs(points).max()
    sums = np.zeros((residuals.n_groups, len(points)))
    for k, point in enumerate(points[:-1]):  # over all values, the residuals add to zero
        below = 1.0 * (values <= point + rounding)[:, None]
        share = residuals.sets.sums(residuals.risk, below, means=True).values
        sums[:, k] = residuals.terms(below, share)[:, 0]
        bar.update()
    bar.update(n_points + 1 - len(points))
    return _Process(points, sums, float(residuals.count_size))


def _testable(processes: dict[str, _Process], asked: bool, reason: str) -> dict[str, _Process]:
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
