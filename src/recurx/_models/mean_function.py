"""The mean number of events by time t, without a model (Lawless and Nadeau 1995).

The estimate is Nelson and Aalen's sum of dN/Y. Its variance adds, over clusters, the square of the
integral of (dN_i - Y_i dmu)/Y, which assumes nothing about how a subject's events depend.
Where the data record deaths, each jump is multiplied by the chance of being alive: see `survivors`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import RiskSets, ratio
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.groups import group_codes
from recurx._data.parts import Parts, Whole
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Block, Names, Sample, Summable, as_names, warn_of_lone_strata
from recurx._errors import DataError, check_option, needs_memory
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import FittedModel, Report, Training
from recurx._inference.intervals import ChiSquareTest, chi_square_test, interval_columns
from recurx._inference.options import SOLVER, FitOptions, Shared, fit_call
from recurx._inference.process import Process
from recurx._inference.result import Fit
from recurx._inference.summary import Summary
from recurx._inference.variance import Variance
from recurx._rates.cell_sums import CellSums, plain_sums
from recurx._rates.coarse_times import caution_if_exits_are_coarse, share_unseen
from recurx._rates.means import AMONG_SURVIVORS
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.survivors import Survivors
from recurx._storage.values import stored

_NOT_A_REGRESSION = ["strata", "by_type", "offset", "aliased", "variance", *SOLVER]


@dataclass(frozen=True, kw_only=True)
class MeanEquation(MultiplicativeEquation[Summable]):
    """The rates model without covariates, whose baseline is the mean."""

    death_stops: bool

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        grid, blocks = self.sample.lay_out(self.design, "events")
        curves = blocks.map(_nelson_aalen, blocks.total(plain_sums))
        return grid, Whole(self.survivors.mean(curves.whole)) if self.death_stops else curves

    @cached_property
    def survivors(self) -> Survivors:
        return Survivors(self.sample.whole)


def _nelson_aalen(block: Block, sums: CellSums) -> Curve:
    jump = ratio(sums.events, sums.at_risk.total)
    process = Process.of_residuals(*block[:3], sums.at_risk, None, jump[:, None])
    return Curve(
        process, jump, np.empty((len(jump), 0)), influence=np.empty((process.n_clusters, 0))
    )


@fit_call(without=[*_NOT_A_REGRESSION, "n_boot", "seed", "executor", "progress"])
def mean_function(
    data: EventData, by: Names = None, *, death: str = "stop", **shared: Unpack[Shared]
) -> "MeanFunction":
    """Estimate the mean cumulative number of events, for each group and event type.

    Args:
        data: The events.
        by: Columns whose combinations get a curve each.
        death: Where the data record deaths, ``"stop"`` gives Ghosh and Lin's mean, to which the
            dead add no events. ``"censor"`` gives the cumulative rate among survivors.
    """
    options = replace(FitOptions(**shared), strata=by)
    check_option("death", death, ("stop", "censor"))
    sample = options.summable(data, [])
    warn_of_lone_strata(sample)
    deaths, in_memory = sample.counts.deaths, isinstance(sample, Sample)
    design, stops = sample.design(options.formula(data, "1")), death == "stop" and deaths > 0
    equation = MeanEquation(sample, design, death_stops=stops)
    if stops:
        if not in_memory:
            raise needs_memory('mean_function with deaths and death="stop", unlike death="censor",')
        equation.survivors.warn_of_early_end()
    params, cov = np.empty(0), np.empty((0, 0))
    curve = LiveCurve(partial(equation.baseline, params))
    if in_memory and (unseen := share_unseen(sample.whole, "events")):
        means, middle = curve.through(None), np.median(sample.whole.timeline.event_time)
        value, variance = means.at(means.points(np.arange(means.grid.n_strata), middle)[2])
        caution_if_exits_are_coarse(unseen, value, np.sqrt(np.abs(variance)))
    title = "Mean function, with death (Ghosh-Lin)" if stops else "Mean function"
    facts, notes = ({"deaths": deaths}, []) if stops else ({}, [AMONG_SURVIVORS] * (deaths > 0))
    report = Report.of(sample.counts, title, facts, notes)
    model = FittedModel(
        [],
        params,
        Variance(cov, "robust"),
        report,
        outline=sample.outline,
        curves=curve if in_memory else curve.table(),
        details={"by": as_names(by), "death": death},
        training=Training(equation, params, cov, cov, None, options) if in_memory else None,
        partitioned=not in_memory,
        id_names=sample.id_names,
    )
    return MeanFunction(model)


@stored("mean_function")
class MeanFunction(Fit):
    """Mean cumulative functions with their standard errors."""

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        assert model.outline is not None
        self._outline, self._strata = model.outline, model.outline.strata

    def at(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of time, estimate, se, lower and upper; by default at every event time.

        Intervals are made on the log scale. A curve stays level past the end of follow-up.
        """
        with parallel(self._model.n_threads):
            curve = self._model.curves.through(None)
            stratum, at, cells = curve.points(np.arange(len(self._strata), dtype=np.int64), times)
            estimate, variance = curve.at(cells)
        columns = interval_columns(estimate, variance, alpha)
        return self._strata.table(stratum, {"time": at, **columns})

    def while_alive(self, horizon: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """The event rate while alive, up to one horizon or each of several.

        The ``estimate`` is the mean number of ``events`` over the mean ``time_alive``.
        """
        if self._model.details["death"] != "stop":
            raise ValueError('The while-alive rate needs a mean function with death="stop".')
        equation = self._model.trained().equation
        horizons, strata = read_times(horizon), self._strata
        check_size(7 * len(horizons) * len(strata), "The table")
        with parallel(self._model.n_threads):
            curve = self._model.curves.through(None)
            found = [equation.survivors.while_alive(curve, time) for time in horizons]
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
        """
        if "test" in self._model.details:
            return self._model.details["test"]
        if not (by := self._model.details["by"]):
            raise DataError("There are no groups to compare; pass by= to mean_function.")
        sample, curve = self._model.trained().equation.sample, self._model.curves.through(None)
        group, labels = group_codes([sample.spells.columns[name] for name in by])
        if sample.type_name in by and sample.spells.event_types:
            raise DataError(
                "Groups are compared within each event type; leave the type out of by=."
            )
        if len(sample.lone_strata()):
            raise DataError("A test needs at least two clusters with weight in every group.")
        if len(labels) < 2:
            raise DataError(f"{by} has one value, so there are no groups to compare.")
        check_size(len(labels) * (len(group) + len(curve.jump)), "The test between groups")
        with parallel(self._model.n_threads):
            # The statistics sum to zero, so the last adds nothing.
            integrands = _test_weights(sample, curve.process.sets, group, len(labels))[:-1]
            statistic = np.array([weight @ curve.jump for weight in integrands])
            cov = curve.covariance([weight.copy for weight in integrands])
        if not (cov.diagonal() > 1e-20 * (np.abs(integrands) @ curve.jump) ** 2).all():
            raise DataError(
                "Some group is never at risk beside another, or its subjects are all alike."
            )
        return chi_square_test("Test of equal mean functions", statistic, cov)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The curves at four round times across follow-up, with the counts used."""
        first, last = self._outline.first.min(), self._outline.last.max()
        step = 10.0 ** np.floor(np.log10((last - first) / 4))
        table = self.at(np.floor(np.linspace(first, last, 5)[1:] / step) * step, alpha=alpha)
        return self._model.report.summary(table.set_index(list(table.columns[:-4])), "robust")

    def __stored__(self) -> dict[str, Any]:
        """The test needs the data, so where there is one it is made now."""
        with suppress(ValueError):
            return {"model": self._model.with_details(test=self.test())}
        return {"model": self._model}


def _test_weights(sample: Sample, sets: RiskSets, group: Ints, n_groups: int) -> Floats:
    """(groups, cells): each statistic's weight on each jump of each group's curve."""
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
