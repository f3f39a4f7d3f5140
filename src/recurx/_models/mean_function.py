"""The mean number of events by time t, without a model (Lawless and Nadeau 1995).

The estimate is Nelson and Aalen's sum of dN/Y. Its variance adds, over clusters, the square of the
integral of (dN_i - Y_i dmu)/Y, which assumes nothing about how a subject's events depend.
Where the data record deaths, each jump is multiplied by the chance of being alive: see `survivors`.
"""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.sample import Names
from recurx._errors import check_option
from recurx._inference.intervals import ChiSquareTest, interval_columns
from recurx._inference.options import NOT_A_REGRESSION, FitOptions, Shared, fit_call
from recurx._rates.comparisons import Measure
from recurx._rates.group_curves import GroupCurves, MeanEquation, curves_model
from recurx._rates.means import AMONG_SURVIVORS
from recurx._storage.values import stored


@fit_call(without=NOT_A_REGRESSION)
def mean_function(
    data: EventData, by: Names = None, *, death: str = "stop", **shared: Unpack[Shared]
) -> "MeanFunction":
    """Estimate the mean cumulative number of events, for each group and event type.

    Args:
        data: The events.
        by: Columns whose combinations get a curve each.
        death: Where the data record deaths, ``"stop"`` gives Ghosh and Lin's mean, to which the
            dead add no events. ``"censor"`` gives the cumulative rate among survivors.

    Returns:
        The curves, to read with ``at``, compare, test and plot.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.mean_function(data, by="trt").at(2)["estimate"].round(2).tolist()
        [1.37, 1.12]
    """
    options = replace(FitOptions(**shared), strata=by)
    check_option("death", death, ("stop", "censor"))
    sample = options.summable(data, [])
    deaths = sample.counts.deaths
    design, stops = sample.design(options.formula(data, "1")), death == "stop" and deaths > 0
    equation = MeanEquation(sample, design, death_stops=stops)
    if stops:
        equation.survivors.warn_of_early_end("has died", "add nothing to the mean")
    title = "Mean function, with death (Ghosh-Lin)" if stops else "Mean function"
    facts, notes = ({"deaths": deaths}, []) if stops else ({}, [AMONG_SURVIVORS] * (deaths > 0))
    return MeanFunction(curves_model(equation, options, title, facts, notes, death=death))


@stored("mean_function")
class MeanFunction(GroupCurves):
    """Mean cumulative functions with their standard errors. Intervals are on the log scale."""

    def compare(
        self, horizon: Any, *, measure: str = "mean", scale: str = "difference", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each group against the first, within each event type.

        Args:
            horizon: A time within every group's follow-up, or several.
            measure: The ``"mean"`` at the horizon, the ``"area"`` under the curve until then, or
                the rate ``"while_alive"``.
            scale: ``"difference"``, ``"ratio"`` or ``"log_ratio"``.
            alpha: The level of the intervals. That of a ratio is made on the log scale.

        Returns:
            A frame of the group, time, estimate, se, lower, upper and pvalue. The errors allow for
            subjects or clusters that are in several groups.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> curves.compare(2, scale="ratio")["estimate"].round(2).tolist()
            [0.82]
        """
        check_option("measure", measure, ("mean", "area", "while_alive"))
        return self._compared(horizon, measure, scale, alpha)

    def while_alive(self, horizon: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """The event rate while alive, up to one horizon or each of several.

        The ``estimate`` is the mean number of ``events`` over the mean ``time_alive``.

        Returns:
            A row for each group and horizon: those three, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> curves.while_alive(2)["estimate"].round(2).tolist()
            [0.81, 0.65]
        """
        horizons, strata = self._horizons(horizon), self._strata
        with parallel(self._model.n_threads):
            parts = map(self._while_alive, horizons)
            found = [(each.value, each.cov.diagonal(), n, time) for each, n, time in parts]
        rate, variance, events, alive = np.reshape(found, (-1, 4, len(strata))).transpose(1, 2, 0)
        columns = {
            "time": np.tile(horizons, len(strata)),
            **interval_columns(rate.ravel(), variance.ravel(), alpha),
            "events": events.ravel(),
            "time_alive": alive.ravel(),
        }
        return strata.table(np.repeat(np.arange(len(strata)), len(horizons)), columns)

    def test(self) -> ChiSquareTest:
        """Lawless and Nadeau's test that the groups share one mean function, within each type.

        Group j's statistic sums, over groups l, the integral of Y_j (1[j = l] - Y_l/Y) dmu_l,
        and its variance comes from each group's own residuals. With deaths, mu is Ghosh and Lin's
        mean, and this is their test.

        Returns:
            The ``statistic``, its ``df`` and the ``pvalue``.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> round(curves.test().pvalue, 2)
            0.03
        """
        return self._tested("Test of equal mean functions")

    def _measure(self, measure: str, horizon: float) -> Measure:
        if measure == "while_alive":
            return self._while_alive(horizon)[0]
        return super()._measure(measure, horizon)

    def _while_alive(self, horizon: float) -> tuple[Measure, Floats, Floats]:
        if self._model.details["death"] != "stop":
            raise ValueError('The while-alive rate needs a mean function with death="stop".')
        survivors = self._model.trained().equation.survivors
        return survivors.while_alive(self._model.curves.through(None), horizon)
