"""Where rounded times put a fit's intervals off."""

from dataclasses import replace

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.types import Floats
from recurx._errors import caution
from recurx._inference.newton import invert
from recurx._inference.pipeline import Estimate
from recurx._inference.variance import sandwich
from recurx._models.gap_time.equation import GapTimeEquation
from recurx._models.gap_time.ranks import RankEvaluation


def caution_of_rounding(found: Estimate[GapTimeEquation]) -> None:
    gaps = found.equation.gaps
    if found.solution.converged:
        doubt = _too_coarse(found) if gaps.unheeded is None else _pinned(found, gaps.unheeded)
        if doubt is not None:
            caution(f"Times are rounded to {gaps.unit:.4g}, {doubt}")


def _pinned(found: Estimate[GapTimeEquation], spread_rows: RankRows) -> str | None:
    """Whether the equation that heeds the rounding has another root or slope."""
    function, params = found.equation.function, found.solution.params
    rows = replace(spread_rows, z=function.sums.rows.z)
    noise = rows.residuals(function.root @ params).std() / np.sqrt(len(rows.z))
    heeding = replace(function, sums=function.scale.fast(rows), ties=None)
    if np.median(rows.spread) < noise or (point := heeding(params)) is None:
        return None
    inverse, se = invert(point.slope), _errors(found.equation, point)
    steeper = (inverse @ found.solution.point.slope).diagonal()
    if (abs(inverse @ point.score) < 0.5 * se).all() and (abs(steeper - 1) < 0.25).all():
        return None
    return (
        "and this estimator takes them as exact. Tied gaps distort its estimates and standard "
        'errors. Use smoothing="scaled", which allows for the rounding.'
    )


def _too_coarse(found: Estimate[GapTimeEquation]) -> str | None:
    """The two relative biases follow simulations of log-normal and exponential gaps."""
    gaps = found.equation.gaps
    coarse, lost = 0.3 * gaps.short**2, 1.5 * gaps.lost
    if coarse + lost < 1e-4:
        return None
    se = np.sqrt(found.training.robust_cov.diagonal())
    if found.training.influence is None:
        se = _errors(found.equation, found.solution.point)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.max(abs(found.solution.params) / se)
    # A bias of half a standard error brings the coverage down to 0.92.
    if gaps.short < 0.75 and not (coarse + lost) * size > 0.5:
        return None
    keep = f'{"" if gaps.merged else "give each its row, and "}pass zero_gaps="keep".'
    if lost > coarse:
        return (
            f"and about {gaps.lost:.1%} of gaps are lost because a subject's events in one "
            "unit count as one. If those are real, distinct events, the effects are too small by "
            f"roughly {min(lost, 0.5):.0%}: {keep}"
        )
    return (
        f"which is too coarse: {gaps.short:.0%} of gaps last one unit at most, so the effects "
        "may be off by more than their standard errors allow. Use finer times, or model the "
        "counts with proportional_rates."
        + (f" If the merged events are real, distinct ones, {keep}" if gaps.merged else "")
    )


def _errors(equation: GapTimeEquation, point: RankEvaluation) -> Floats:
    return np.sqrt(sandwich(point.slope, equation.scores(point))[0].diagonal())
