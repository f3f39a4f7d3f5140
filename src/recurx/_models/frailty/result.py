"""The result of `frailty_rates`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._data.formula import Design
from recurx._inference.curve import Curve
from recurx._inference.newton import Solution, invert
from recurx._inference.pointwise import PointwiseCurve
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._models.frailty.likelihood import EXACT, Model, Profiled, State, profile
from recurx._models.proportional.equation import Origin
from recurx._models.proportional.relative import RelativeResult

_DEFAULT_TIMES = 50


@dataclass(frozen=True)
class _BaselineProcess:
    """How each cluster moves an integral against the baseline, at fixed coefficients."""

    grid: Grid
    point: Profiled
    theta_influence: Floats | None
    integrand: Floats

    @property
    def n_clusters(self) -> int:
        return len(self.point.state.model.sample.clusters)

    def weighted(self, integrand: Floats) -> "_BaselineProcess":
        return replace(self, integrand=self.integrand * integrand)

    def by_cluster(self) -> Floats:
        state = self.point.state
        scores = state.baseline_scores(state.solve(self.integrand[:, None], EXACT))
        moves = state.model.sample.by_cluster(scores)[:, 0]
        if self.theta_influence is not None:
            moves -= self.theta_influence * (self.integrand @ self.point.response[:, -1])
        return moves


class FrailtyResult(RelativeResult):
    """A fitted gamma frailty model. Its curves are for a frailty of 1, the population's mean.

    Attributes:
        frailty_variance: The variance of the frailty, as estimated or given.
        frailty_variance_se: Its standard error; NaN if it was given, or is estimated as 0.
        llf: The log likelihood, which at a variance of 0 is the log partial likelihood.
    """

    def __init__(
        self,
        design: Design,
        solution: Solution[Profiled],
        variance: Variance,
        report: Report,
        origin: Origin,
        n_threads: int | None,
    ) -> None:
        p, point = len(design.names), solution.point
        influence, draws = variance.influence, variance.draws
        of_terms = Variance(
            variance.cov[:p, :p],
            variance.method,
            None if influence is None else np.ascontiguousarray(influence[:, :p]),
            None if draws is None else draws[:, :p],
        )
        super().__init__(
            design.names,
            solution.params[:p],
            of_terms,
            report,
            converged=solution.converged,
            n_iter=solution.n_iter,
        )
        self._sample, self._encoder = point.state.model.sample, design.encoder
        self._point, self._origin, self._n_threads = point, origin, n_threads
        self._theta_influence = None
        if point.has_theta and influence is not None:
            self._theta_influence = influence[:, p].copy()
        self.frailty_variance, self.llf = point.state.theta, point.objective
        with np.errstate(invalid="ignore"):
            self.frailty_variance_se = float(
                np.sqrt(variance.cov[p, p] if point.has_theta else np.nan)
            )

    @property
    def frailties(self) -> pd.DataFrame:
        """By subject: the predicted ``frailty``, its posterior ``sd``, and the counts behind them.

        ``expected`` is the number of events that a frailty of 1 would give.
        """
        state = self._point.state
        columns = {
            "frailty": state.frailty,
            "sd": np.sqrt(state.theta * state.frailty * state.shrink),
            "events": state.model.count.astype(np.int64),
            "expected": state.expected,
        }
        return pd.DataFrame(columns, self._sample.spells.ids, copy=True)

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum; by default at up to 50 of the event times."""
        return super().baseline(self._or_default(times), alpha=alpha)

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events for each ``row`` of ``newdata``, at the times of `baseline`."""
        return super().predict(newdata, self._or_default(times), alpha=alpha)

    def predict_path(
        self, path: Any, times: Any = None, *, time: str = "time", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean number of events for one subject whose covariates change after each ``time``."""
        return super().predict_path(path, self._or_default(times), time=time, alpha=alpha)

    def _or_default(self, times: Any) -> Any:
        if times is not None:
            return times
        shares = np.linspace(0, 1, _DEFAULT_TIMES)
        return np.unique(np.quantile(self._sample.timeline.event_time, shares, method="lower"))

    @cached_property
    def _curve(self) -> Curve:
        grid, sets = self._sample.timeline.at_event_times()
        fitted = self._point.state
        model = Model(self._sample, fitted.model.equation.reindexed(sets))
        at_risk = sets.sums(fitted.risk * fitted.spell_frailty)
        jump = ratio(model.equation.cell_events, at_risk.total)
        state = State(model, fitted.risk, fitted.theta, jump, at_risk.careful)
        point = profile(state, self._params, self._point.has_theta, EXACT)
        process: Any = _BaselineProcess(grid, point, self._theta_influence, np.ones(len(jump)))
        influence = self._variance.influence
        if influence is not None:
            self._sample.warn_of_lone_strata()
        cov = self._variance.cov if influence is None else cross_products(influence)[0]
        return PointwiseCurve(process, jump, -point.response[:, : len(cov)], cov, influence)

    def _spell_residuals(self, kind: str) -> Floats:
        point, state = self._point, self._point.state
        if kind == "martingale":
            return state.model.equation.spell_events - state.spell_frailty * state.spell_expected
        scores = point.scores() @ invert(point.information) if kind == "dfbeta" else point.scores()
        return scores[:, : len(self._names)]
