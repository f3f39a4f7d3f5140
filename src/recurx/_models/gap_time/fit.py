"""`gap_time_aft`: from the options to a result."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.gehan_fast import FastSums
from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.sample import check_data, select_sample
from recurx._errors import DataError, check_count, check_option
from recurx._inference.newton import MAX_ITER, TOLERANCE, Solution, invert, starting_values
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed, bootstrap, fitted_draws, replicate
from recurx._inference.variance import Variance
from recurx._models.gap_time.distribution import Residuals
from recurx._models.gap_time.equation import Equation, Point
from recurx._models.gap_time.gaps import GAPS, check_one_type, check_spells
from recurx._models.gap_time.recorded import Recorded, check_resolution
from recurx._models.gap_time.result import GapTimeResult
from recurx._models.gap_time.roots import smoothed_root, unbounded_terms, unsmoothed_root
from recurx._models.gap_time.smoothing import Smoothing
from recurx._models.gap_time.ties import TieSample

#: From this many gaps, a fast fit is the cheapest way to a start for the exact one.
_WARM_START = 1000


def gap_time_aft(
    data: EventData,
    formula: str = "1",
    *,
    smoothing: str | None = "scaled",
    rank_weight: str = "gehan",
    method: str = "auto",
    gaps: str = "weighted",
    zero_gaps: str = "raise",
    resolution: float | str | None = "auto",
    cluster: str | None = None,
    weights: str | None = None,
    variance: str | None = "robust",
    missing: str = "raise",
    init: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    n_boot: int = N_BOOT,
    n_draws: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> GapTimeResult:
    """Fit ``log(gap) = beta'Z + error`` by ranks (Lyu 2018, chapter 2).

    A gap starts at entry and after each event. The errors share one unknown distribution, and
    those of a subject may be correlated.

    Args:
        data: Events of one type, with unbroken follow-up and covariates fixed in time.
        formula: The covariates, such as ``"log(age) + sex"``.
        smoothing: ``"scaled"`` is free of the covariates' units, ``"identity"`` is the published
            form, and None solves the unsmoothed equation.
        rank_weight: ``"gehan"`` or ``"logrank"``.
        method: ``"exact"`` has a bandwidth per pair of gaps; ``"fast"`` has one for all and takes
            O(n log n) time; ``"auto"`` is exact while that is cheap.
        gaps: ``"weighted"``: a subject's m complete gaps with weight 1/m, or its one censored gap.
            For comparison, ``"first"``: first gaps only; ``"clustered"``: all gaps, unweighted.
        zero_gaps: ``"merge"`` counts a subject's events at one time as one. ``"keep"`` takes
            them for distinct events, which rounding has put in one unit.
        resolution: The unit to which times are rounded, over which each gap is then spread.
            ``"auto"`` finds it, for the default ``smoothing``. None takes the times as exact.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        variance: ``"robust"`` (the analytic sandwich), ``"resampled_score"`` (the paper's
            sandwich), ``"bootstrap"``, ``"perturbation"`` (Parzen's) or None.
        missing: ``"drop"`` leaves out follow-up with a missing value in a column used.
        init: Starting values, in order or by name; by default from least squares.
            ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps, and the most rounds of reweighting.
        tol: The size of a step in the linear predictor that counts as converged.
        n_boot: The number of samples for the bootstrap and the resampled score.
        n_draws: The number of perturbations.
        seed: For the resampling.
        executor: Runs the replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """
    check_data(data)
    check_option("smoothing", smoothing, ("scaled", "identity", None))
    check_option("rank_weight", rank_weight, ("gehan", "logrank"))
    check_option("method", method, ("auto", "exact", "fast"))
    check_option("gaps", gaps, GAPS)
    check_option("zero_gaps", zero_gaps, ("raise", "merge", "keep"))
    check_resolution(resolution, smoothing)
    check_option(
        "variance", variance, ("robust", "resampled_score", "bootstrap", "perturbation", None)
    )
    check_count("max_iter", max_iter, 0)
    check_count("n_draws", n_draws, 2)
    check_one_type(data)
    terms = Formula(formula, data.columns)
    with parallel(n_threads), fitting(progress):
        sample = select_sample(
            data, terms.variables, cluster=cluster, weights=weights, missing=missing
        )
        check_spells(data, sample.spells, zero_gaps)
        design = sample.design(terms)
        used = Recorded.of(sample.spells, design, gaps, zero_gaps, resolution, smoothing)
        rows = used.rows
        weight = (used.share if sample.weight is None else used.share * sample.weight)[rows.subject]
        if not weight[rows.event].any():
            raise DataError(
                "There are no events (of positive weight), so no gap is complete and there is "
                "nothing to estimate. Check the event column and event_value."
            )
        weight /= weight.sum()
        names = design.names
        scale = Smoothing.transform(rows.z, sample.weight, names, whiten=smoothing != "identity")

        params, failure, doubt, n_iter = np.zeros(0), None, None, 0
        spread = Variance(np.eye(0), "robust", np.zeros((len(sample.clusters), 0)))
        if names:
            equation, start = _prepare(rows, weight, scale, rank_weight, method, max_iter > 0)
            if init is not None:
                start = starting_values(init, names)
            method = "fast" if isinstance(equation.sums, FastSums) else "exact"
            solution = _solve(equation, start, smoothing is not None, max_iter, tol)
            params, n_iter = solution.params, solution.n_iter
            failure = solution.warn_if_failed(names)
            if solution.converged:
                doubt = used.warn_if_misled(equation, solution, scale)
            if variance is not None:
                scores = sample.by_cluster(solution.point.shares())
                multiply_rows(scores, -scale.root)
                spread = Variance.sandwich(solution.point.slope, scores)
        if variance is None:
            spread = Variance.none(len(names))
        elif variance != "robust" and names:
            again = _Refit(
                equation, sample.cluster, params, solution.point.slope, smoothing is not None, tol
            )
            how: dict[str, Any] = {"seed": seed, "executor": executor, "progress": progress}
            spread = again.variance(spread, variance, n_boot, n_draws, how)

    count, size = sample.spells.event_count, sample.spells.event_size
    facts: dict[str, object] = {
        "gaps": f"{len(rows.y):,} ({GAPS[gaps]})",
        "rank weight": rank_weight,
        "smoothing": smoothing or "none",
        "method": (method := "exact" if method == "auto" else method),
        **used.facts,
    }
    notes = [failure, doubt]
    if sample.survivor_note():
        notes.append("Death is treated as censoring, independent of the gaps given the covariates.")
    if size is not None and (size != (1 if count is None else count)).any():
        notes.append("The events' increments play no part in this model.")
    report = sample.report("Gap-time AFT", facts, notes, ratio="time ratio", terms=design.terms)
    residuals = Residuals(rows, weight, sample.cluster, scale.centre, scale.root, used.half)
    return GapTimeResult(
        design, params, spread, report, residuals, sample.spells.ids, method, not failure, n_iter
    )


def _prepare(
    rows: RankRows, weight: Floats, scale: Smoothing, rank_weight: str, method: str, refine: bool
) -> tuple[Equation, Floats]:
    """The equation, and a start from least squares that ignores censoring."""
    total = rows.by_subject(weight)
    gram, moment = cross_products(
        rows.z, total, rows.by_subject(weight * (rows.y - weight @ rows.y))
    )
    mean = total @ rows.z
    rough = invert(gram - np.outer(mean, mean)) @ moment
    sums = scale.choose(rows, method, rough)
    equation = Equation(sums, scale.root, weight, rank_weight, np.zeros(len(rough)))
    start = invert(scale.root) @ rough
    if isinstance(sums, FastSums):
        equation = replace(equation, ties=TieSample.draw(sums, weight, scale.n**-0.5))
    elif refine and len(sums.y) >= _WARM_START:
        warm = smoothed_root(replace(equation, sums=scale.fast(rows)), start, MAX_ITER, 1e-5)
        start = warm.params if warm.converged else start
    return equation, start


def _solve(
    equation: Equation, start: Floats, smoothed: bool, max_iter: int, tol: float
) -> Solution[Point]:
    """Without smoothing, the point still holds the smoothed slope and scores, for the sandwich."""
    if max_iter and (lost := unbounded_terms(equation.sums.rows, equation.weight, equation.root)):
        solution = smoothed_root(equation, start, min(max_iter, 5), tol)
        return replace(solution, converged=False, diverging=lost)
    solution = smoothed_root(equation, start, max_iter, tol)
    if max_iter and not solution.converged:
        # A failure in no steps would pass for max_iter=0, which is silent.
        return replace(solution, n_iter=max(solution.n_iter, 1))
    if smoothed or not max_iter:
        return solution
    params = unsmoothed_root(equation, solution.params, solution.point.slope)
    if params is None or (point := equation(params)) is None:
        return replace(solution, converged=False, n_iter=max(solution.n_iter, 1))
    return replace(solution, params=params, point=point)


@dataclass(frozen=True)
class _Refit:
    """The variances that resample. Replicates keep the bandwidths of the fit."""

    equation: Equation
    cluster: Ints
    params: Floats
    slope: Floats
    smoothed: bool
    tol: float

    def variance(
        self, robust: Variance, kind: str, n_boot: int, n_draws: int, how: dict[str, Any]
    ) -> Variance:
        assert robust.influence is not None
        if kind != "perturbation":
            refit = self.bootstrap if kind == "bootstrap" else self.resampled_score
            draws = bootstrap(refit, len(robust.influence), n_boot, **how)
            return robust.resampled(draws, n_boot, kind.replace("_", " "))
        factor = self.slope @ np.linalg.qr(robust.influence).R.T
        results = replicate(partial(self.perturbed, factor), n_draws, label=kind, **how)
        return robust.resampled(fitted_draws(results, kind), n_draws, kind)

    def bootstrap(self, copies: Floats) -> Floats | None:
        equation = self._drawn(copies)
        rows, weight = equation.sums.rows, equation.weight
        if not weight[rows.event].any() or unbounded_terms(rows, weight, equation.root):
            return None
        return self._root(equation)

    def resampled_score(self, copies: Floats) -> Floats | None:
        """A step along the fit's slope. The covariance of these is the sandwich of section 2.3."""
        point = self._drawn(copies)(self.params)
        return None if point is None else self.params + invert(self.slope) @ point.score

    def perturbed(self, factor: Floats, rng: np.random.Generator) -> Floats | None:
        """Solve ``U = R`` for a normal R with the covariance of U, which is ``factor factor'``."""
        target = factor @ rng.standard_normal(factor.shape[1])
        return self._root(replace(self.equation, target=target))

    def _drawn(self, copies: Floats) -> Equation:
        factor = copies[self.cluster][self.equation.sums.rows.subject]
        return replace(self.equation, weight=self.equation.weight * factor)

    def _root(self, equation: Equation) -> Floats | None:
        if not self.smoothed:
            return unsmoothed_root(equation, self.params, self.slope)
        solution = smoothed_root(equation, self.params, MAX_ITER, self.tol)
        return solution.params if solution.converged else None
