"""The estimating equation of the rate ratio, Chen's (2019) equation 2.3:

    U(theta) = sum over subjects of the double integral of
               d rho / d theta {dN1(s) dN2(t) - rho Y1(s) dmu1(s) Y2(t) dmu2(t)}.

A cluster's score includes its influence through the margins, and a reweighted copy refits them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.sample import Counts
from recurx._derived.ratio.breaks import first_tiling
from recurx._derived.ratio.by_lag import sums_on
from recurx._derived.ratio.doubts import assess, is_hopeless
from recurx._derived.ratio.forms import Form, LinkedFormula, crossed
from recurx._derived.ratio.integrals import Integrals
from recurx._derived.ratio.nodes import Integrands, NodeSums, RatioPoint
from recurx._derived.ratio.pairs import Pairs
from recurx._derived.ratio.tiles import Tile, Tiling, TimePairs
from recurx._errors import AliasedError, DataError, first_few
from recurx._inference.equation import EstimatingEquation
from recurx._inference.newton import Solution, check_identified

_ROUNDS = 8


@dataclass(frozen=True)
class RatioEquation(EstimatingEquation[RatioPoint]):
    integrals: Integrals
    form: Form
    breaks: dict[str, list[float]]
    """Where the form is known to jump or bend in s, t and lag."""
    cold: bool
    """Whether the starting values are no guess at the root."""
    sums: NodeSums | None = None
    """U on the tiles that solving chose."""

    @property
    def pairs(self) -> Pairs:
        return self.integrals.pairs

    @property
    def names(self) -> list[str]:
        return self.form.names

    @property
    def encoder(self) -> LinkedFormula | None:
        return self.form if isinstance(self.form, LinkedFormula) else None

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        return {} if self.encoder is None else self.encoder.terms

    @cached_property
    def counts(self) -> Counts:
        pairs, margins = self.pairs, [sample.counts for sample in self.pairs.samples]
        return Counts(
            pairs.n_subjects,
            sum(each.events for each in margins),
            len(pairs.clusters),
            sum(each.event_weight for each in margins),
            sized=any(each.sized for each in margins),
            dropped=_dropped([each.dropped for each in margins], pairs.dropped),
        )

    def clusters(self) -> pd.Series:
        size = np.zeros(len(self.pairs.clusters))
        for margin, place in zip(self.pairs.margins, self.pairs.margin_clusters, strict=True):
            size[place] += margin.fit.equation.clusters().to_numpy()
        return pd.Series(size, self.pairs.clusters)

    def __call__(self, theta: Floats) -> RatioPoint | None:
        assert self.sums is not None
        return self.sums(theta)

    def derivative(self, point: RatioPoint) -> Floats:
        return point.sums.derivative(point.theta)

    def scores(self, point: RatioPoint) -> Floats:
        return point.sums.scores(point.theta)

    def reweighted(self, copies: Floats) -> Self:
        integrals = replace(self.integrals, pairs=self.pairs.reweighted(copies))
        sums = self.sums and self.sums.reweighted(integrals)
        return replace(self, integrals=integrals, sums=sums)

    def without(self, positions: Sequence[int]) -> Self:
        assert self.encoder is not None
        return replace(self, form=self.encoder.without(positions), sums=None)

    def integrands(self, theta: Floats) -> Integrands:
        return Integrands(self.form, *self.pairs.sampled_patterns, theta)

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[RatioPoint]:
        """A replicate keeps the tiles of the fit."""
        if self.sums is None:
            return assess(self._refine_and_solve(start, max_iter, tol), self.form)
        self._check_estimable(self.sums, start)
        return self.sums.solve(start, max_iter, tol, cold=False)

    def settled(self, solution: Solution[RatioPoint]) -> Self:
        return replace(self, sums=solution.point.sums)

    def _refine_and_solve(self, start: Floats, max_iter: int, tol: float) -> Solution[RatioPoint]:
        """Refine the tiles and solve in turn, until the tiles are fine enough at the root."""
        integrals, form, cold = self.integrals, self.form, self.cold
        trial = self.integrands(_trial_values(form, self.pairs, start))
        hints = [] if self.encoder is None else self.encoder.hints
        tiling = _first_tiling(integrals, trial, hints, self.breaks)
        tiling = tiling.refined(trial.finite, integrals.tolerance)
        sums = sums_on(integrals, tiling, form)
        for attempt in range(_ROUNDS):
            if attempt == 0:
                self._check_estimable(sums, trial.theta)
            solution = sums.solve(start, max_iter, tol, cold=cold)
            theta = solution.params
            if solution.n_iter and is_hopeless(sums, form, theta):
                break
            if solution.converged:
                start, cold = theta, False
            elif solution.n_iter:
                # Coarse tiles can hide a root. Refine them some way towards where the search went.
                theta = _towards(sums, start, theta, 4.0 * 2**attempt)
            finer = tiling.refined(self.integrands(theta).finite, integrals.tolerance)
            if finer.tiles == tiling.tiles:
                sums.tiling = finer  # the same tiles, with their error at the root
                return solution
            tiling, sums = finer, sums.over(finer, form)
        return replace(solution, converged=False)

    def _check_estimable(self, sums: NodeSums, theta: Floats) -> None:
        observed, expected = sums.measures
        if not observed.any():
            which = "two events" if self.pairs.own_past else "an event in both margins"
            raise DataError(f"There are no event pairs: no subject has {which}.")
        gradient = sums.rho(theta).gradient
        if not np.isfinite(gradient).all():
            raise DataError("The form is not finite for some subject's covariates.")
        information = sums.information(theta)
        size = np.square(gradient).max(axis=0) * abs(expected.sum())
        try:
            if len(absent := np.flatnonzero(~(information.diagonal() > 1e-12 * size))):
                raise AliasedError(
                    f"The data cannot identify {first_few(repr(self.names[j]) for j in absent)}: "
                    "it does not move rho at any pair of times at which a subject's events are "
                    "expected.",
                    absent,
                )
            check_identified(information, information.diagonal(), self.names, "the pairs at risk")
        except AliasedError as error:
            if self.encoder is None or len(error.positions) == len(self.names):
                raise DataError(str(error)) from None  # there is no rest to fit
            raise


def _trial_values(form: Form, pairs: Pairs, start: Floats) -> Floats:
    """Coefficients near the start at which every term matters, to lay out the first tiles."""
    gradient = crossed(form, TimePairs.spread(pairs.box), *pairs.sampled_patterns)(start).gradient
    reach = np.abs(np.nan_to_num(gradient, posinf=0, neginf=0)).max(axis=0)
    size = 0.25 if isinstance(form, LinkedFormula) else 0.01
    nudge = size * np.cos(np.arange(len(start)) / len(start)) / np.sqrt(len(start))
    return start + nudge / np.where(reach > 0, reach, 1.0)


def _first_tiling(
    integrals: Integrals, integrands: Integrands, hints: list[float], breaks: dict[str, list[float]]
) -> Tiling:
    pairs, times = integrals.pairs, set(integrands.form.variables) & set(TimePairs._fields)
    if not times:
        return Tiling.plain(pairs.plane, pairs.slack)
    tiling = first_tiling(
        integrands,
        pairs.plane,
        pairs.slack,
        hints,
        breaks,
        lag_only=times == {"lag"},
        snap=pairs.snap,
    )

    def needed(tile: Tile) -> bool:
        """A form may be infinite on a line that holds no pairs, as log(lag) is without ties."""
        if not tiling.is_thin(tile) or np.isfinite(integrands(tiling.rule(tile).nodes)).all():
            return True
        observed, expected = integrals.moments([tile])[0]
        return bool(observed.any() or abs(expected.sum()) > 1e-11 * pairs.weight.sum())

    return replace(tiling, tiles=[tile for tile in tiling.tiles if needed(tile)])


def _towards(sums: NodeSums, start: Floats, end: Floats, reach: float) -> Floats:
    rho, gradient = sums.rho(start)
    distance = np.abs(gradient @ (end - start)).max() / max(np.abs(rho).max(), 1.0)
    return start + (end - start) * min(1.0, reach / max(distance, reach))


def _dropped(margins: list[Mapping[str, int]], own: Mapping[str, int]) -> dict[str, int]:
    """What the margins left out, named by margin unless they agree, and then this stage."""
    dropped = {}
    for name, counts in zip(("fit_a", "fit_b"), margins, strict=False):
        for what, n in counts.items():
            shared = what not in own and all(each.get(what) == n for each in margins)
            dropped[what if shared else f"{what} in {name}"] = n
    return {**dropped, **own}
