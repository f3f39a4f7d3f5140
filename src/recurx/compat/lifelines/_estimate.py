"""The fit behind the stand-in: the proportional rates equation with Efron's ties and a penalty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.matrices import exp_risk, linear_predictor
from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats, Ints
from recurx._data.messages import show
from recurx._data.queries import check_size
from recurx._errors import AliasedError, DataError, DataWarning, check_count, first_few, warn
from recurx._inference.elastic_net import ElasticNet, Iterate
from recurx._inference.newton import (
    MAX_ITER,
    Solution,
    UndefinedStart,
    check_identified,
    invert,
    solve,
    starting_values,
)
from recurx._inference.variance import sandwich
from recurx._rates.partial_likelihood import LikelihoodPoint, PartialLikelihood, Rates
from recurx.compat.lifelines._errors import convergence_error, convergence_warning
from recurx.compat.lifelines._periods import FitRows

_FIT_OPTIONS = ("step_size", "precision", "r_precision", "max_steps")
_NOT_UNIQUE = "The lasso keeps collinear columns, whose coefficients and errors are not unique."
_TOO_HEAVY = "The weights are too large to sum; divide them by a constant."
_Point = LikelihoodPoint[Rates]


@dataclass(frozen=True)
class BreslowBaseline:
    """Breslow's jumps at the covariates' means, with each one's time and stratum."""

    jump: Floats
    time: pd.Index
    stratum: Ints
    strata: pd.Index | None

    def cumulative(self) -> pd.DataFrame:
        columns = ["baseline hazard"] if self.strata is None else self.strata.to_flat_index()
        row, times = self.time.factorize(sort=True)
        check_size(len(times) * len(columns), "The baseline at every event time in every stratum")
        table = np.zeros((len(times), len(columns)))
        table[row, self.stratum] = self.jump
        return pd.DataFrame(table.cumsum(axis=0, out=table), times, columns, copy=False)


@dataclass(frozen=True)
class CoxEstimate:
    params: Floats
    cov: Floats
    mean: Floats
    sd: Floats
    log_likelihood: float
    """With the penalty taken off."""
    null_log_likelihood: float
    baseline: BreslowBaseline
    model_cov: Floats
    """The inverse of the information, whether or not `cov` is robust."""
    log_hazard: Floats
    """Per row."""


def estimate(
    periods: FitRows,
    columns: list[Floats],
    names: list[Any],
    penalty: ElasticNet,
    *,
    robust: bool,
    initial_point: Any,
    options: Mapping[str, Any],
    show_progress: bool,
) -> CoxEstimate:
    """Fit on the scale of standard deviations, where lifelines penalizes."""
    if unknown := [name for name in options if name not in _FIT_OPTIONS]:
        raise TypeError(f"fit_options takes {show(_FIT_OPTIONS)}; got {show(unknown)}.")
    check_count("max_steps", max_steps := options.get("max_steps", MAX_ITER), 0)
    x, mean, sd = _standardize(columns, names, len(periods.times))
    grid, equation = periods.likelihood(x)
    sets, weight = equation.sets, periods.weight

    def evaluate(beta: Floats) -> _Point | None:
        point = equation(beta) if beta.any() else null
        if show_progress and point is not None:
            print(f"log partial likelihood {point.objective - penalty.cost(beta):.5f}")
        return point

    start, scale = starting_values(initial_point, names), float(equation.cell_events.sum())
    if (null := equation(np.zeros_like(start))) is None:
        raise DataError(_TOO_HEAVY)
    strength = penalty.lasso + penalty.ridge
    try:
        check_identified(null.information + np.diag(strength), null.size, names)
    except AliasedError as error:
        raise convergence_error(f"{error} Or set a penalizer.") from None
    if strength.any():
        solution = _EfronLoss(evaluate, null).solve(penalty, start, scale, max_steps)
    else:
        solution = solve(evaluate, start, scale=scale, max_iter=max_steps)
    if show_progress:
        print(f"{'Converged' if solution.converged else 'Stopped'} after {solution.n_iter} steps.")
    diverging = solution.diverging
    if solution.blocked and not (solution.converged or diverging):  # the hazards overflow
        diverging = (int(np.abs(solution.params).argmax()),)
    if diverging:
        terms = first_few(repr(names[j]) for j in diverging)
        warn(
            f"Did not converge: the coefficient of {terms} is heading for infinity, as when one "
            "group has all the events or none, or a term orders the events (complete separation). "
            "A penalizer keeps it finite.",
            convergence_warning(),
        )
    elif not solution.converged:
        warn(
            f"Did not converge in {solution.n_iter} steps; raise max_steps in fit_options, or "
            "pass initial_point.",
            convergence_warning(),
        )

    # The copy of a kept column is on the lasso's very edge, where rounding must not free it.
    beta, point = solution.params, solution.point
    held = (np.abs(beta) < 1e-12) & (np.abs(point.score) < penalty.lasso * (1 + 1e-6))
    beta = np.where(held, 0.0, beta)
    curvature = _information(point) + np.diag(penalty.ridge)
    free = np.flatnonzero(~held)
    if penalty.lasso[free].any() and solution.converged:
        kept = [names[j] for j in free]
        try:
            check_identified(curvature[np.ix_(free, free)], point.size[free], kept)
        except AliasedError as error:
            warn(f"{_NOT_UNIQUE} {error} Or set l1_ratio below 1.", convergence_warning())
    covariance = partial(_covariance, equation, point, curvature, free, periods)
    cov, objective = covariance(robust), point.objective - penalty.cost(beta)
    log_hazard = linear_predictor(x, beta)
    risk = exp_risk(log_hazard[:, None], np.ones(1), None, weight)
    jump = ratio(equation.cell_events, sets.sums(risk).total)
    row = np.empty(sets.n_cells, np.int64)
    row[sets.event_cell] = sets.event_spell
    time = pd.Index(periods.times["stop"].array.take(row), copy=False)
    baseline = BreslowBaseline(jump, time, grid.stratum, periods.strata)
    model_cov = covariance(robust=False) if robust else cov
    cov, model_cov = cov / np.outer(sd, sd), model_cov / np.outer(sd, sd)
    return CoxEstimate(
        beta / sd, cov, mean, sd, objective, null.objective, baseline, model_cov, log_hazard
    )


@dataclass(frozen=True)
class _EfronLoss:
    """The likelihood as the penalised solver takes it, with the exact information at each step."""

    evaluate: Callable[[Floats], _Point | None]
    null: _Point

    def at(self, beta: Floats) -> tuple[float, _Point] | None:
        return None if (point := self.evaluate(beta)) is None else (-point.objective, point)

    def gradient(self, point: _Point) -> Floats:
        return -point.score

    def target(self, net: ElasticNet, last: Iterate[_Point]) -> Floats:
        tol = 1e-9 * last.violation.max()
        return net.minimum(_information(last.point), last.gradient, last.beta, tol)

    def solve(self, net: ElasticNet, start: Floats, scale: float, steps: int) -> Solution[_Point]:
        """Only a term without a penalty can head for infinity. Its variance then explodes."""
        if (end := net.solve(self, start, 1e-11 * scale, steps)) is None:
            raise UndefinedStart("The model is not defined at initial_point; pass another.")
        free = np.flatnonzero(net.lasso + net.ridge == 0)
        first, last = (
            np.abs(invert(_information(point)[np.ix_(free, free)]).diagonal())
            for point in (self.null, end.point)
        )
        lost = tuple(free[~(last < 1e6 * first)].tolist())
        return Solution(end.beta, end.point, end.converged and not lost, end.n_iter, lost)


def _information(point: _Point) -> Floats:
    """A term that is constant within strata has none but rounding error, which may be negative."""
    information = point.information.copy()
    np.fill_diagonal(information, np.maximum(information.diagonal(), 1e-11 * point.size))
    return information


def _standardize(columns: list[Floats], names: list[Any], n: int) -> tuple[Floats, Floats, Floats]:
    """The design on the scale of standard deviations, with the means and those deviations."""
    (mean, sd), centred = np.empty((2, len(columns))), np.empty(n)
    for j, column in enumerate(columns):
        mean[j] = column.mean()
        np.subtract(column, mean[j], out=centred)
        sd[j] = np.sqrt(np.einsum("i,i", centred, centred) / max(n - 1, 1))
        if sd[j] <= 1e-8 * abs(mean[j]) and np.ptp(column) == 0:
            raise convergence_error(f"{names[j]!r} is constant, so it has no effect. Remove it.")
    x, step = np.empty((n, len(columns))), max(1024, CHUNK // (2 * len(columns) + 1))

    def fill(begin: int, end: int) -> None:
        """Arithmetic along the columns, since NumPy is slow along short rows."""
        block = np.empty((len(columns), end - begin))
        for row, column, centre in zip(block, columns, mean, strict=True):
            np.subtract(column[begin:end], centre, out=row)
        block *= 1 / sd[:, None]
        x[begin:end] = block.T

    run_chunks(fill, n, step)
    return x, mean, sd


def _covariance(
    equation: PartialLikelihood,
    point: _Point,
    curvature: Floats,
    free: Ints,
    periods: FitRows,
    robust: bool,
) -> Floats:
    """A coefficient that the lasso holds at zero stays there when the data change a little."""
    block, cov = np.ix_(free, free), np.zeros_like(curvature)
    if not (robust and len(free)):
        cov[block] = invert(curvature[block])
        return cov
    scores = equation.score_residuals(point.rates).take(free, axis=1)
    if periods.subject is not None:
        scores = group_sums(periods.subject, periods.n_subjects, scores)
    elif np.ptp(periods.timeline.start) > 0:
        warn("Without id_col, robust=True takes each row for a subject of its own.", DataWarning)
    if len(free) >= len(scores) - 1:  # the scores sum to zero
        warn(f"{len(scores)} subjects are too few for robust standard errors.", DataWarning)
    cov[block] = sandwich(curvature[block], scores)[0]
    return cov
