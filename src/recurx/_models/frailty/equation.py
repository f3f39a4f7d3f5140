"""The gamma frailty model's profile score, in the coefficients and the frailty's variance."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats, Ints
from recurx._data.parts import Parts, Whole
from recurx._data.sample import Cells, Sample
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, solve
from recurx._inference.pointwise import PointwiseCurve
from recurx._models.frailty.likelihood import (
    EXACT,
    Posterior,
    Profiled,
    ProfileLikelihood,
    SubjectCounts,
    profile,
)
from recurx._rates.equation import RatesEquation, spaced_event_times
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.partial_likelihood import PartialLikelihood


@dataclass(frozen=True)
class FrailtyEquation(RatesEquation[Sample, Profiled]):
    theta: float | None
    """The frailty's variance; None where it is the last parameter."""
    group: Ints | None = None
    """Per spell, whose frailty it has; None for its subject's own."""
    fitted: Any = None
    """The likelihood at the estimate, once there is one."""

    ancillary = MappingProxyType({"frailty_variance": True})

    def __call__(self, params: Floats) -> Profiled | None:
        """Without a last parameter, an estimated theta stays at 0."""
        p = len(self.names)
        theta = None if len(params) > p else self.theta or 0.0
        return ProfileLikelihood(self._subjects, theta).at(
            np.append(params[:p], np.log(params[p:])), EXACT
        )

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[Profiled]:
        """Start from the fit without a frailty, whose score for theta also says if theta is 0."""
        p, subjects, theta = len(self.names), self._subjects, self.theta
        poisson = MultiplicativeEquation(self.sample, self.design).solve(start[:p], max_iter, tol)
        start, diverging = poisson.params, poisson.diverging
        if theta is None:
            expected = subjects.by_owner(poisson.point.rates.whole.expected)
            expected, weight = ratio(expected, subjects.weight), subjects.weight
            excess = (
                weight
                @ ((subjects.count - expected) ** 2 - subjects.count)
                / (weight @ expected**2)
            )
            if excess > 1e-8:
                start = np.append(start, np.log(excess))
            else:
                theta = 0.0
        del poisson
        likelihood = ProfileLikelihood(subjects, None if theta is None else float(theta))
        scale, max_iter = self.counts.event_weight, 0 if diverging else max_iter
        climb = likelihood.gradient if self.has_many_scores else None
        found: Any = solve(
            likelihood, start, scale=scale, max_iter=max_iter, tol=tol, gradient=climb
        )
        point = likelihood.exact if found.converged else None
        point = point or likelihood.at(found.params, EXACT) or likelihood.best
        params = np.append(found.params[:p], np.exp(found.params[p:]))
        found = replace(found, params=params, point=point)
        return replace(found, converged=False, diverging=diverging) if diverging else found

    def settled(self, solution: Solution[Profiled]) -> Self:
        return replace(self, fitted=solution.point)

    def scores(self, point: Profiled) -> Floats:
        return point.scores(*self.sample.grouping)

    def martingale_residuals(self, params: Floats) -> Floats:
        return self.fitted.posterior.residual.copy()

    def score_residuals(self, params: Floats) -> Floats:
        n_spells = len(self.sample.cluster)
        return self.fitted.scores(np.arange(n_spells, dtype=np.int64), n_spells)

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        (grid, subjects), fitted = self._on("events"), self.fitted.posterior
        at_risk = subjects.sets.sums(fitted.risk * fitted.spell_frailty)
        jump = ratio(subjects.equation.cell_events, at_risk.total)
        posterior = Posterior(subjects, fitted.risk, fitted.theta, jump, at_risk.by_tree)
        point = profile(posterior, params[: len(self.names)], self.fitted.has_theta, EXACT)
        process: Any = _BaselineProcess(grid, posterior, np.ones(len(jump)))
        return grid, Whole(PointwiseCurve(process, jump, -point.response))

    def default_times(self) -> Floats:
        return spaced_event_times(self.sample)

    @cached_property
    def _subjects(self) -> SubjectCounts:
        return self._on("changes")[1]

    def _on(self, cells: Cells) -> tuple[Grid, SubjectCounts]:
        grid, blocks = self.sample.lay_out(self.design, cells)
        return grid, SubjectCounts(self.sample, PartialLikelihood.of(blocks.whole), self.group)


@dataclass(frozen=True)
class _BaselineProcess:
    """How each cluster moves an integral against the baseline, at fixed parameters."""

    grid: Grid
    posterior: Posterior
    integrand: Floats

    @property
    def n_clusters(self) -> int:
        return len(self.posterior.subjects.sample.clusters)

    def weighted(self, integrand: Floats) -> "_BaselineProcess":
        return replace(self, integrand=self.integrand * integrand)

    def by_cluster(self) -> Floats:
        posterior = self.posterior
        scores = posterior.baseline_scores(posterior.solve(self.integrand[:, None], EXACT))
        return -scores.by_group(*posterior.subjects.sample.grouping)[:, 0]
