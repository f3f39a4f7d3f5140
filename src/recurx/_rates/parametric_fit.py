"""What the fits of a parametric baseline share, with or without a frailty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recurx._core.types import Bools, Floats, Ints
from recurx._data.parts import Parts
from recurx._data.sample import Outline
from recurx._errors import AliasedError, DataError, first_few
from recurx._inference.newton import Solution, check_identified, invert, solve, uphill
from recurx._rates.parametric import ParametricBaseline, PiecewiseBaseline, WeibullBaseline
from recurx._rates.poisson_process import PoissonProcess

#: A fit without a frailty to this tolerance shows a frailty variance of this size beyond doubt.
_ROUGH, PLAIN_VARIANCE = 0.05, 0.1


@dataclass(frozen=True)
class ParametricPoint:
    objective: float
    score: Floats
    information: Floats
    params: Floats
    expected: Any = None
    """What else the model keeps of the evaluation."""

    @cached_property
    def slope(self) -> Floats:
        return uphill(self.information)


class FreeBaseline(NamedTuple):
    """A baseline of which some coefficients are estimated. The other rates are 0."""

    form: ParametricBaseline
    free: Bools
    """(strata, k)"""

    @classmethod
    def of(cls, form: ParametricBaseline, blocks: Parts[Any]) -> "FreeBaseline":
        """Those that have events are free."""
        seen = (blocks.total(PoissonProcess.basis_totals) > 0) & form.is_level
        return cls(form, np.where(form.is_level, seen, seen.any(axis=1, keepdims=True)))

    @property
    def levels(self) -> Bools:
        """The free log rates."""
        return self.free & self.form.is_level

    def filled(self, values: Floats | float) -> Floats:
        """All the coefficients, from the free ones."""
        coef = np.tile(np.where(self.form.is_level, -np.inf, self.form.flat), (len(self.free), 1))
        coef[self.free] = values
        return coef

    def start(self, blocks: Parts[Any], beta: Floats) -> Floats:
        """The coefficients of flat rates that fit their events."""
        coef, levels = np.tile(self.form.flat, (len(self.free), 1)), self.levels
        flat = blocks.map(PoissonProcess.expected, beta, coef.copy())
        if (exposure := blocks.total(PoissonProcess.exposure, flat)) is not None:
            events = blocks.total(PoissonProcess.basis_totals)
            coef[levels] = np.log(events[levels] / exposure[levels].clip(min=1e-300))
        return coef

    def check(self, information: Floats, terms: Ints, own: Ints, names: Sequence[str]) -> None:
        """The terms must differ from each other once the baseline's levels have their share.

        ``terms`` and ``own`` are the positions of those and of the free coefficients.
        """
        levels = own[self.levels[self.free]]
        mixed, whole = information[np.ix_(levels, terms)], information[np.ix_(terms, terms)]
        rest = whole - mixed.T @ invert(information[np.ix_(levels, levels)]) @ mixed
        try:
            check_identified(rest, whole.diagonal(), [names[j] for j in terms], "the subjects")
        except AliasedError as error:
            raise AliasedError(str(error), terms[list(error.positions)].tolist()) from None


def solve_without_frailty(
    equation: Any, start: Floats, check: Any, dispersion: Callable, tol: float, **more: Any
) -> tuple[Solution[ParametricPoint], float, float]:
    """The start of a frailty fit, and its ``dispersion``: an estimate of theta, and its error.

    The score for theta there says whether theta is 0. Only then is this fit needed exactly.
    """
    found = solve(equation, start, tol=max(tol, _ROUGH), check=check, **more)
    theta, se = dispersion(found.point)
    if theta < PLAIN_VARIANCE:
        found = solve(equation, found.params, tol=tol, **more)
        theta, se = dispersion(found.point)
    return found, theta, se


def check_baseline_size(form: ParametricBaseline, outline: Outline, limit: int) -> None:
    if (size := len(form.flat) * len(outline.strata)) > limit:
        raise DataError(
            f"The baseline has {size:,} coefficients over all strata and pieces; the limit is "
            f"{limit:,}. proportional_rates takes any number of strata."
        )


def read_baseline(baseline: Any, outline: Outline) -> ParametricBaseline:
    """``"constant"``, ``"weibull"`` or a list of breaks, checked against the follow-up."""
    first, last = outline.first.min(), outline.last.max()
    if isinstance(baseline, str) and baseline == "weibull":
        if first < 0:
            raise DataError(
                f"A Weibull baseline begins at time 0, and follow-up begins at {first:g}. Build "
                "the data with an earlier origin=, or give baseline= a list of breaks."
            )
        return WeibullBaseline()
    try:
        breaks = np.array([] if str(baseline) == "constant" else baseline, np.float64)
    except (TypeError, ValueError):
        breaks = np.array(np.nan)
    if breaks.ndim != 1 or not (np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
        raise ValueError(
            'baseline must be "constant", "weibull" or a list of increasing breaks, such as '
            f"[30, 365]; got {baseline!r}."
        )
    if len(outside := breaks[(breaks <= first) | (breaks >= last)]):
        raise DataError(
            f"baseline has breaks at {first_few(f'{each:g}' for each in outside)}, which leave a "
            f"piece with zero exposure: follow-up runs from {first:g} to {last:g}. List only the "
            "breaks in between."
        )
    return PiecewiseBaseline(breaks)
