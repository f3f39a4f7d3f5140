"""Solving the four equations: Gehan or log-rank, smoothed or not."""

from dataclasses import replace
from functools import partial

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.gehan_fast import MAX_NODES, NODES_PER_BANDWIDTH, FastSums, GridTooLarge
from recurx._core.matrices import cross_products
from recurx._core.types import Floats
from recurx._inference.newton import Solution, invert, solve
from recurx._inference.progress import count_step
from recurx._models.gap_time.ranks import RankEvaluation, RankFunction

_REWEIGHTINGS = 3
_NARROWINGS, _NARROWING = 7, 4.0
_CHORD_STEPS = 200


def find_root(
    equation: RankFunction, start: Floats, smoothed: bool, max_iter: int, tol: float
) -> Solution[RankEvaluation]:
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


def smoothed_root(
    equation: RankFunction, start: Floats, max_iter: int, tol: float
) -> Solution[RankEvaluation]:
    """Newton's method, which for the log-rank weight follows rounds of reweighting.

    The log-rank function is not monotone. Each round freezes its weights and minimises the convex
    Gehan objective that results (section 2.6). That converges linearly, so every few rounds
    Newton's method tries to finish, at the same fixed point.
    """
    scale = float(equation.weight @ equation.sums.rows.event)
    newton = partial(solve, scale=scale, max_iter=max_iter, tol=tol)
    if equation.rank_weight == "gehan" or max_iter == 0:
        return newton(equation, start)
    for rounds in range(1, max_iter + 1):
        try:
            frozen = partial(equation.gehan, equation.logrank_weights(start))
        except GridTooLarge:
            return newton(equation, start)  # which refuses the start in the usual words
        start = newton(frozen, start, tol=max(tol, 1e-3)).params
        if rounds % _REWEIGHTINGS == 0 or rounds == max_iter:
            solution = newton(equation, start, max_iter=min(max_iter, 8))
            if solution.converged:
                break
    return replace(solution, n_iter=rounds + solution.n_iter)


def unsmoothed_root(equation: RankFunction, start: Floats, slope: Floats) -> Floats | None:
    """From a start near the root and the smoothed slope there. None if no root is found."""
    if equation.rank_weight == "gehan":
        return _narrow(equation, start, slope)
    return _chord_search(equation, start, slope)


def _narrow(equation: RankFunction, beta: Floats, slope: Floats) -> Floats | None:
    """Follow the smoothed minimum as the bandwidth shrinks to nothing."""
    sums, move = equation.sums, np.zeros_like(beta)
    stages = _NARROWINGS
    if isinstance(sums, FastSums):
        nodes = np.ptp(sums.rows.y) / sums.scale * NODES_PER_BANDWIDTH
        stages = int(np.clip(np.log(MAX_NODES / 8 / max(nodes, 1)) / np.log(_NARROWING), 1, stages))
    for stage in range(1, stages + 1):
        factor = _NARROWING**-stage
        narrow = partial(_with_ridge, equation.narrowed(factor), 1e-3 * slope)
        tol = min(1e-2 * factor * len(sums.rows.z) ** -0.5, 1e-4)
        # Close to a corner of the objective the path is a straight line in the bandwidth.
        solution = solve(narrow, beta + move / _NARROWING, scale=1.0, tol=tol)
        beta, move = solution.params, solution.params - beta
    left = solution.point.score
    return beta if len(sums.rows.z) * (left @ invert(slope) @ left) < 1e-2 else None


def _with_ridge(equation: RankFunction, ridge: Floats, beta: Floats) -> RankEvaluation | None:
    """Between corners no pair is near, and the slope alone would be singular."""
    point = equation(beta)
    return None if point is None else replace(point, slope=point.slope + ridge)


def _chord_search(equation: RankFunction, beta: Floats, slope: Floats) -> Floats | None:
    """Steps along a fixed slope, halved when the score turns round or stops falling.

    A step function may have no zero, so the answer is the point seen with the smallest norm.
    """
    inverse, whiten = invert(slope), invert(equation.root.T @ equation.root)
    best, smallest, previous = beta, np.inf, np.zeros_like(beta)
    length, idle, turned = 1.0, 0, False
    for _ in range(_CHORD_STEPS):
        count_step()
        score, idle = equation.unsmoothed_logrank(beta), idle + 1
        if (norm := float(score @ whiten @ score)) < smallest:
            best, smallest, idle = beta, norm, 0
        turns = float(score @ whiten @ previous) < 0
        if turns or idle > 4:
            length, idle, turned = length / 2, 0, turned or turns
        if length < 2**-8:
            break
        beta, previous = beta + length * (inverse @ score), score
    # The norm is about 1 / n at one standard error from the root.
    return best if turned or smallest * len(equation.sums.rows.z) < 0.05 else None


def unbounded_terms(rows: RankRows, weight: Floats, root: Floats) -> tuple[int, ...]:
    """The coefficients along which the objective falls for ever.

    That happens when all subjects with events lie on one face of the covariates' convex hull.
    """
    has_event = np.add.reduceat(weight * rows.event, rows.offsets[:-1]) > 0
    second, first = cross_products(rows.z, *[has_event / has_event.sum()] * 2)
    size = np.sqrt(np.einsum("ij,ij->j", rows.z, rows.z) / len(rows.z))
    values, vectors = np.linalg.eigh((second - np.outer(first, first)) / np.outer(size, size))
    flat = vectors[:, values < 1e-12] / size[:, None]
    if not flat.size:
        return ()
    from scipy.optimize import linprog

    counts = np.add.reduceat(weight, rows.offsets[:-1]) > 0
    sides = np.unique(((rows.z[counts] - first) @ flat).round(9), axis=0)
    best = linprog(-sides.sum(axis=0), -sides, np.full(len(sides), 1e-8), bounds=(-1, 1))
    if not best.success or best.fun > -1e-4:
        return ()
    direction = np.abs(np.linalg.solve(root, flat @ best.x)) * np.linalg.norm(
        size[:, None] * root, axis=0
    )
    return tuple(np.flatnonzero(direction > 1e-4 * direction.max()).tolist())
