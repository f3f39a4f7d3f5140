"""The mean number of events by time t, without a model (Lawless and Nadeau 1995).

The estimate is Nelson and Aalen's sum of dN/Y. Its variance adds, over clusters, the square of the
integral of (dN_i - Y_i dmu)/Y, which assumes nothing about how a subject's events depend.
Where the data record deaths, each jump is multiplied by the chance of being alive: see `survivors`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.alignment import Portable
from recurx._core.risk_sets import RiskSets, ratio
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.groups import group_codes
from recurx._errors import DataError, check_option
from recurx._inference.curve import Curve, Process
from recurx._inference.intervals import ChiSquareTest, chi_square_test, interval_columns
from recurx._inference.summary import Summary
from recurx._models.queries import check_size, curve_points, read_times
from recurx._models.sample import Names, Sample, as_names, check_data, is_lazy, select_sample
from recurx._models.survivors import Survivors
from recurx._plottable import Plottable


def mean_function(
    data: EventData,
    by: Names = None,
    *,
    death: str = "stop",
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "raise",
    n_threads: int | None = None,
) -> "MeanFunction":
    """Estimate the mean cumulative number of events, for each group and event type.

    Args:
        data: The events.
        by: Columns whose combinations get a curve each.
        death: Where the data record deaths, ``"stop"`` gives Ghosh and Lin's mean, to which the
            dead add no events. ``"censor"`` gives the cumulative rate among survivors.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        missing: ``"drop"`` leaves out follow-up with a missing value in a column used.
        n_threads: By default every available core. The result does not depend on it.
    """
    if is_lazy(data):
        return data._hand_over(mean_function, locals())
    check_data(data)
    check_option("death", death, ("stop", "censor"))
    with parallel(n_threads):
        sample = select_sample(
            data, [], strata=by, cluster=cluster, weights=weights, missing=missing
        )
        sample.warn_of_lone_strata()
        return MeanFunction(sample, as_names(by), death == "stop", n_threads)


def _nelson_aalen(sample: Sample) -> Curve:
    grid, sets = sample.timeline.at_event_times()
    weight, event_weight = sample.weight, sample.event_weight
    at_risk = sets.sums(weight)
    inverse = ratio(1.0, at_risk.total)
    jump = sets.events_by_cell(event_weight) * inverse
    process = Process(
        grid,
        sets,
        sample.cluster,
        len(sample.clusters),
        event_term=inverse[sets.event_cell] * (1.0 if event_weight is None else event_weight),
        loading=np.ones((sets.n_spells, 1)) if weight is None else weight[:, None],
        increments=(jump * inverse)[:, None],
        careful=at_risk.careful,
    )
    return Curve(
        process, jump, np.empty((len(jump), 0)), np.empty((0, 0)), np.empty((process.n_clusters, 0))
    )


class MeanFunction(Plottable, Portable):
    """Mean cumulative functions with their standard errors.

    Attributes:
        nobs: The number of subjects used.
        n_events: The number of events used.
        dropped: What was left out, as counts by reason.
    """

    def __init__(
        self, sample: Sample, by: list[str], death_stops: bool, n_threads: int | None
    ) -> None:
        self._sample, self._by, self._n_threads = sample, by, n_threads
        self._curve, self._death_stops = _nelson_aalen(sample), death_stops
        if death_stops and (n_deaths := sample.n_deaths):
            self._survivors.warn_of_early_end()
            self._curve = self._survivors.mean(self._curve)
            report = sample.report(
                "Mean function, with death (Ghosh-Lin)", {"deaths": n_deaths}, []
            )
        else:
            report = sample.report("Mean function", {}, [sample.survivor_note()])
        self._report = report
        self.nobs, self.n_events, self.dropped = (
            report.n_subjects,
            report.n_events,
            dict(report.dropped),
        )

    def at(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of time, estimate, se, lower and upper; by default at every event time.

        Intervals are made on the log scale. A curve stays level past the end of follow-up.
        """
        strata = self._sample.strata
        with parallel(self._n_threads):
            stratum, at, cells = curve_points(self._curve, np.arange(len(strata)), times)
            columns = interval_columns(*self._curve.at(cells), alpha)
        return strata.table(stratum, {"time": at, **columns})

    def while_alive(self, horizon: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """The event rate while alive, up to one horizon or each of several.

        The ``estimate`` is the mean number of ``events`` over the mean ``time_alive``.
        """
        if not self._death_stops:
            raise ValueError('The while-alive rate needs a mean function with death="stop".')
        horizons, strata = read_times(horizon), self._sample.strata
        check_size(7 * len(horizons) * len(strata), "The table")
        with parallel(self._n_threads):
            found = [self._survivors.while_alive(self._curve, time) for time in horizons]
        rate, variance, events, alive = np.reshape(found, (-1, 4, len(strata))).transpose(1, 2, 0)
        columns = {
            "time": np.tile(horizons, len(strata)),
            **interval_columns(rate.ravel(), variance.ravel(), alpha),
            "events": events.ravel(),
            "time_alive": alive.ravel(),
        }
        return strata.table(np.repeat(np.arange(len(strata)), len(horizons)), columns)

    @cached_property
    def _survivors(self) -> Survivors:
        return Survivors(self._sample)

    def test(self) -> ChiSquareTest:
        """Lawless and Nadeau's test that the groups share one mean function, within each type.

        Group j's statistic sums, over groups l, the integral of Y_j (1[j = l] - Y_l/Y) dmu_l,
        and its variance comes from each group's own residuals. With deaths, mu is Ghosh and Lin's
        mean, and this is their test.
        """
        sample = self._sample
        if not self._by:
            raise DataError("There are no groups to compare; pass by= to mean_function.")
        group, labels = group_codes([sample.spells.columns[name] for name in self._by])
        if sample.type_name in self._by and sample.spells.event_types:
            raise DataError(
                "Groups are compared within each event type; leave the type out of by=."
            )
        if len(sample.lone_strata()):
            raise DataError("A test needs at least two clusters with weight in every group.")
        if len(labels) < 2:
            raise DataError(f"{self._by} has one value, so there are no groups to compare.")
        check_size(len(labels) * (len(group) + len(self._curve.jump)), "The test between groups")
        with parallel(self._n_threads):
            # The statistics sum to zero, so the last adds nothing.
            integrands = self._test_weights(group, len(labels))[:-1]
            statistic = np.array([weight @ self._curve.jump for weight in integrands])
            cov = self._curve.covariance([weight.copy for weight in integrands])
        if not (cov.diagonal() > 1e-20 * (np.abs(integrands) @ self._curve.jump) ** 2).all():
            raise DataError(
                "Some group is never at risk beside another, or its subjects are all alike."
            )
        return chi_square_test("Test of equal mean functions", statistic, cov)

    def _test_weights(self, group: Ints, n_groups: int) -> Floats:
        """(groups, cells): each statistic's weight on each jump of each group's curve."""
        sample, sets = self._sample, self._curve.process.sets
        types = max(len(sample.spells.event_types), 1)
        pooled: RiskSets = sample.timeline._replace(
            stratum=sample.spells.event_type, n_strata=types
        ).at_event_times()[1]
        at_risk = pooled.sums(sample.weight, np.eye(n_groups)[group], means=True)
        cell, owner = np.empty((2, sets.n_cells), dtype=np.int64)
        cell[sets.event_cell], owner[sets.event_cell] = pooled.event_cell, group[sets.event_spell]
        share = at_risk.values[cell].T
        own = at_risk.total[cell] * share[owner, np.arange(sets.n_cells)]
        return own * ((np.arange(n_groups)[:, None] == owner) - share)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The curves at four round times across follow-up, with the counts used."""
        first, last = self._sample.timeline.start.min(), self._sample.timeline.stop.max()
        step = 10.0 ** np.floor(np.log10((last - first) / 4))
        table = self.at(np.floor(np.linspace(first, last, 5)[1:] / step) * step, alpha=alpha)
        return self._report.summary(table.set_index(list(table.columns[:-4])), "robust")

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
