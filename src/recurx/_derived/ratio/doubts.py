"""Whether a root of the equation is a fit: the integrals held, and the form can follow the data."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from recurx._core.types import Floats
from recurx._derived.ratio.forms import UNIT_FORM, Form
from recurx._derived.ratio.nodes import NodeSums, RatioPoint
from recurx._derived.ratio.tiles import Tile, Tiling
from recurx._errors import caution
from recurx._inference.newton import Solution

#: With a larger relative error in the integrals, a root of them says nothing.
_FAILED = 1e-2
#: So many times the usual pairs at lag 0 pull a smooth form off at every lag.
_TOWERING = 2


class Spike(NamedTuple):
    """Pairs at lag 0, beside the number that the next lags suggest."""

    observed: float
    usual: float

    def __str__(self) -> str:
        return (
            f"{self.observed:,.0f} pairs of events fall at the same time, where the pairs at short "
            f"lags suggest {self.usual:,.0f}, and a smooth form cannot follow that. Add the term "
            "I(lag == 0)."
        )


def assess(solution: Solution[RatioPoint], form: Form) -> Solution[RatioPoint]:
    """Warn of what is wrong, and fail the solution if it is no fit."""
    equation, theta = solution.point.sums, solution.params
    fitted = solution.converged or solution.n_iter > 0
    failed = fitted and not equation.tiling.error <= _FAILED
    spike = _spike(equation, form, theta, failed) if fitted else None
    if spike and (failed or not solution.converged or spike.observed > _TOWERING * spike.usual):
        return replace(solution, converged=False, reason=str(spike))
    equation.tiling.warn_if_coarse(equation.integrals.tolerance)
    if failed and solution.converged:
        return replace(solution, converged=False, reason="the integrals are too coarse.")
    if spike:
        caution(str(spike))
    lowest = equation.rho(theta).rho[equation.measures[1] != 0].min(initial=0)
    if solution.converged and lowest < -1e-9:
        caution(
            f"The fitted rho is negative at some pairs, down to {lowest:.3g}; a rate ratio cannot "
            'be below zero. Use link="log" or another form.'
        )
    return solution


def is_hopeless(equation: NodeSums, form: Form, theta: Floats) -> bool:
    """Whether finer tiles would only follow a smooth form's collapse onto a spike at lag 0."""
    spike = _spike(equation, form, theta, False)
    return spike is not None and spike.observed > 5 * _TOWERING * spike.usual


def _spike(equation: NodeSums, form: Form, theta: Floats, failed: bool) -> Spike | None:
    """A spike at lag 0 that a smooth form either misses, or follows at the cost of other lags."""
    integrals, tiling = equation.integrals, equation.tiling
    pairs, slack = integrals.pairs, equation.tiling.slack
    has_lag = "lag" in form.variables or {"s", "t"} <= set(form.variables)
    if pairs.own_past or not has_lag or all(tile.order == 1 for tile in tiling.tiles):
        return None
    if any(-2 * slack < tile.d0 < tile.d1 < 2 * slack for tile in tiling.tiles):
        return None
    units = [2.5 * lattice.unit for lattice in pairs.lattices if lattice]
    reach = max([(pairs.box[1] - pairs.box[0]) / 200, *units])
    tied, near = [(-slack, slack)], [(-reach, -slack), (slack, reach)]

    def counts(of: Tiling, form: Form, at: Floats, bands: list[tuple[float, float]]) -> Floats:
        """The observed and the fitted pairs with t - s in some bands."""
        tiles = [part for band in bands for part in of.within(Tile(-inf, inf, -inf, inf, *band))]
        if not tiles:
            return np.zeros(2)
        part = equation.over(replace(of, tiles=tiles), form)
        with np.errstate(all="ignore"):
            return np.array([part.measures[0].sum(), part.measures[1] @ part.rho(at).rho])

    def differ(observed: float, fitted: float) -> bool:
        """By a seventh, and by five Poisson errors."""
        least = max(min(observed, fitted) / 7, 5 * np.sqrt(size * max(observed, fitted)))
        return not abs(observed - fitted) <= least

    if not (n_tied := integrals.n_tied):
        return None
    size = float(np.prod([1.0 if e.size is None else e.size.mean() for e in pairs.events]))
    size *= float(pairs.weight.mean())
    plain = Tiling.plain(pairs.plane, slack), UNIT_FORM, np.ones(1)
    at_zero, nearby = counts(*plain, tied), counts(*plain, near)
    usual = at_zero[1] * nearby[0] / nearby[1] if nearby[1] > 0 else inf
    if not (n_tied > usual and differ(n_tied, usual)):
        return None
    # The equation of a form that has collapsed onto lag 0 has too many tiles to sum again.
    if not failed and not any(differ(*counts(tiling, form, theta, each)) for each in (tied, near)):
        return None
    return Spike(n_tied, usual)
