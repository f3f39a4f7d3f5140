"""The Kaplan-Meier estimate of the chance of being free of an outcome.

1 - S(t) is the integral of S(s-) dN/Y: the mean number of an event that ends risk. So it is Ghosh
and Lin's mean, with its robust variance, where the event and death are one.
"""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.endpoints import ENDPOINTS
from recurx._data.event_data import EventData
from recurx._data.sample import Names
from recurx._errors import check_option
from recurx._inference.curve import Curve
from recurx._inference.intervals import ChiSquareTest, survival_columns
from recurx._inference.options import NOT_A_REGRESSION, FitOptions, Shared, fit_call
from recurx._rates.group_curves import GroupCurves, MeanEquation, curves_model
from recurx._rates.means import DEATH_COMPETES
from recurx._storage.values import stored

#: Jumps that add up to 1 miss it by less than this.
_ROUNDING = 1e-12


@fit_call(without=NOT_A_REGRESSION)
def survival_function(
    data: EventData, by: Names = None, *, outcome: str = "terminal", **shared: Unpack[Shared]
) -> "SurvivalFunction":
    """Estimate the probability of being alive, or free of events, for each group.

    Args:
        data: The events.
        by: Columns whose combinations get a curve each.
        outcome: ``"terminal"`` for death, ``"first"`` for the first event of any type, or
            ``"first_or_terminal"``.

    Returns:
        Kaplan-Meier curves, with robust standard errors.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.survival_function(data).at(0)[["estimate", "at_risk"]].to_numpy().tolist()
        [[1.0, 200.0]]
    """
    options = replace(FitOptions(**shared), strata=by)
    check_option("outcome", outcome, ENDPOINTS)
    sample = options.sample(data, [], outcome=outcome)
    notes, spells = [DEATH_COMPETES] * (sample.counts.deaths > 0), sample.spells
    ends = np.bincount(spells.event_spell, minlength=len(spells.start)) > 0
    sample = replace(sample, spells=replace(spells, terminal=ends))
    equation = MeanEquation(sample, sample.design(options.formula(data, "1")), death_stops=True)
    equation.survivors.warn_of_early_end("has had the outcome", "do not count")
    title, facts = "Survival function (Kaplan-Meier)", {"outcome": ENDPOINTS[outcome]}
    return SurvivalFunction(curves_model(equation, options, title, facts, notes, outcome=outcome))


@stored("survival_function")
class SurvivalFunction(GroupCurves):
    """Survival curves with their standard errors. Intervals are on the scale of log(-log)."""

    def compare(
        self,
        horizon: Any,
        *,
        measure: str = "survival",
        scale: str = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group against the first, as in a mean function's ``compare``.

        The ``measure`` is ``"survival"`` at the horizon, or the ``"area"`` under the curve from the
        first entry in the data: the restricted mean survival time.

        Returns:
            A frame of the group, time, estimate, se, lower, upper and pvalue.

        Examples:
            >>> curves = rx.survival_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> curves.compare(2, measure="area")["estimate"].round(2).tolist()
            [0.02]
        """
        check_option("measure", measure, ("survival", "area"))
        return self._compared(horizon, measure, scale, alpha)

    def test(self) -> ChiSquareTest:
        """The log-rank test that the groups share one curve, with a robust variance.

        Returns:
            The ``statistic``, its ``df`` and the ``pvalue``.

        Examples:
            >>> curves = rx.survival_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> round(curves.test().pvalue, 2)
            0.34
        """
        return self._tested("Log-rank test")

    def _shown(self, value: Floats, span: float = 1.0) -> Floats:
        return np.where(value > span * (1 - _ROUNDING), 0.0, span - value)

    def _columns(self, estimate: Floats, variance: Floats, alpha: float) -> dict[str, Floats]:
        return survival_columns(estimate, variance * (estimate > 0), alpha)

    def _curve_to_test(self) -> Curve:
        fit = self._model.trained()
        return replace(fit.equation, death_stops=False).baseline(fit.params, None)[1].whole
