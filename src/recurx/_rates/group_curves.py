"""A curve for each group, without a model: what mean functions and survival functions share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from recurx._core.grid import Grid, Knots
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.threads import parallel
from recurx._core.types import Bools, Floats, Ints
from recurx._data.groups import group_codes
from recurx._data.ordering import after
from recurx._data.parts import Parts, cached_total
from recurx._data.queries import check_size, read_times
from recurx._data.sample import (
    Block,
    DesignedSpells,
    Sample,
    Summable,
    as_names,
    warn_of_lone_strata,
)
from recurx._errors import DataError, DataWarning, check_option, warn
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import FittedModel, Report, Training
from recurx._inference.intervals import ChiSquareTest, chi_square_test, interval_columns
from recurx._inference.options import FitOptions
from recurx._inference.process import Process
from recurx._inference.result import Fit
from recurx._inference.summary import Summary
from recurx._inference.table import CurveTable
from recurx._inference.variance import Variance
from recurx._rates.at_risk import count_at_risk, read_at_risk
from recurx._rates.cell_sums import CellSums, plain_sums
from recurx._rates.coarse_times import caution_if_exits_are_coarse, share_unseen
from recurx._rates.comparisons import (
    Measure,
    contrasts,
    per_spell,
    references,
    shared_clusters,
    up_to,
)
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.survivors import Survivors

_CURRENT_GROUP = (
    "Some subjects change group, and count in the one they are in at the time. A curve is that of "
    "someone who stays in its group, not of those who began in it."
)


@dataclass(frozen=True, kw_only=True)
class MeanEquation(MultiplicativeEquation[Summable]):
    """The rates model without covariates, whose baseline is the mean."""

    death_stops: bool

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        grid, blocks = self.sample.lay_out(self.design, "events")
        curves = blocks.map(_nelson_aalen, blocks.total(plain_sums))
        return grid, self.survivors.mean(curves) if self.death_stops else curves

    @cached_total
    def survivors(self) -> Survivors:
        return Survivors(self.sample, self.design)


def _nelson_aalen(block: Block, sums: CellSums) -> Curve:
    jump = ratio(sums.events, sums.at_risk.total)
    process = Process.of_residuals(*block[:3], sums.at_risk, None, jump[:, None])
    return Curve(
        process, jump, np.empty((len(jump), 0)), influence=np.empty((process.n_clusters, 0))
    )


def curves_model(
    equation: MeanEquation,
    options: FitOptions,
    title: str,
    facts: Mapping[str, object],
    notes: Sequence[str],
    **details: Any,
) -> FittedModel:
    """The curves of the groups ``options.strata``. Those on partitions outlive them."""
    sample, params, cov = equation.sample, np.empty(0), np.empty((0, 0))
    warn_of_lone_strata(sample)
    curve, by = LiveCurve(partial(equation.baseline, params)), as_names(options.strata)
    in_memory = isinstance(sample, Sample)
    if len(by) > 0 and sample.rows(equation.design).total(_changes_group):
        notes = [*notes, _CURRENT_GROUP]
    if in_memory and (unseen := share_unseen(sample.whole, "events")):
        means, middle = curve.through(None), np.median(sample.whole.timeline.event_time)
        value, variance = means.at(means.points(np.arange(means.grid.n_strata), middle)[2])
        caution_if_exits_are_coarse(unseen, value, np.sqrt(np.abs(variance)))
    return FittedModel(
        [],
        params,
        Variance(cov, "robust"),
        Report.of(sample.counts, title, facts, notes),
        outline=sample.outline,
        curves=curve if in_memory else curve.table(),
        details={"by": by, **details, **({} if in_memory else _to_keep(equation, by))},
        training=Training(equation, params, cov, cov, None, options) if in_memory else None,
        partitioned=not in_memory,
        id_names=sample.id_names,
    )


def _changes_group(rows: DesignedSpells) -> bool:
    spells = rows.sample.spells
    if (stratum := rows.sample.timeline.stratum) is None:
        return False
    moved = (stratum[1:] != stratum[:-1]) & (spells.subject[1:] == spells.subject[:-1])
    if spells.event_type is not None:
        moved &= spells.event_type[1:] == spells.event_type[:-1]
    return bool(moved.any())


def _to_keep(equation: MeanEquation, by: Sequence[str]) -> dict[str, Any]:
    """What curves without their data know of it, beside their values."""
    sample, design = equation.sample, equation.design
    reference = references(sample.outline.strata, by)
    shared = sample.lay_out(design, "events")[1].total(shared_clusters, reference)
    kept: dict[str, Any] = {"independent": not shared, "extinct": _extinct(equation)}
    try:
        kept["at_risk"] = count_at_risk(sample, design)
    except DataError as error:
        warn(f"The numbers at risk are left out. {error}", DataWarning)
    return kept


def _extinct(equation: MeanEquation) -> Bools | bool:
    return equation.death_stops and equation.survivors.extinct


class GroupCurves(Fit):
    """Curves with their standard errors, for each group and event type."""

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        assert model.outline is not None
        self._outline, self._strata = model.outline, model.outline.strata
        counts = model.details.get("at_risk")
        if not (counts is None or len(counts.bounds) == len(self._strata) + 1):
            raise ValueError("the numbers at risk do not match the groups")

    def at(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of time, estimate, se, lower, upper and at_risk; by default at every event time.

        A curve stays level past the end of follow-up. ``at_risk`` counts subjects, unweighted; at a
        group's first entry, it is those who enter.

        Returns:
            A row for each group and time.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> curves.at(2)["estimate"].round(2).tolist()
            [1.37, 1.12]
        """
        with parallel(self._model.n_threads):
            curve = self._model.curves.through(None)
            stratum, at, cells = curve.points(np.arange(len(self._strata), dtype=np.int64), times)
            value, variance = curve.at(cells)
            columns: dict[str, Any] = self._columns(self._shown(value), variance, alpha)
            if self._at_risk is not None:
                columns["at_risk"] = read_at_risk(self._at_risk, at, stratum)
        return self._strata.table(stratum, {"time": at, **columns})

    @abstractmethod
    def test(self) -> ChiSquareTest:
        """Test that the groups share one curve.

        Returns:
            The ``statistic``, its ``df`` and the ``pvalue``.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> curves.test().df
            1
        """

    def summary(self, alpha: float = 0.05) -> Summary:
        """The curves at four round times across follow-up, with the counts used.

        Returns:
            Text to print, with the figures in its ``table``.

        Examples:
            >>> curves = rx.mean_function(rx.simulate.terminal_trial(200, seed=0), by="trt")
            >>> len(curves.summary().table)
            8
        """
        first, last = self._outline.first.min(), self._outline.last.max()
        step = 10.0 ** np.floor(np.log10((last - first) / 4))
        table = self.at(np.floor(np.linspace(first, last, 5)[1:] / step) * step, alpha=alpha)
        keys = list(table.columns[: len(self._strata.labels) + 1])
        return self._model.report.summary(table.set_index(keys), "robust")

    def __stored__(self) -> dict[str, Any]:
        """What needs the data is made now, where there is any."""
        model = self._model
        if model.training is not None:
            model = model.with_details(**_to_keep(model.training.equation, model.details["by"]))
        with suppress(ValueError):
            model = model.with_details(test=self.test())
        return {"model": model}

    def _shown(self, value: Floats, span: float = 1.0) -> Floats:
        """What is reported for a mean count, or for its integral over a ``span`` of time."""
        return value

    def _columns(self, estimate: Floats, variance: Floats, alpha: float) -> dict[str, Floats]:
        return interval_columns(estimate, variance, alpha)

    def _curve_to_test(self) -> Curve:
        return self._model.curves.through(None)

    @cached_property
    def _at_risk(self) -> CurveTable | None:
        if (fit := self._model.training) is None:
            return self._model.details.get("at_risk")
        return count_at_risk(fit.equation.sample, fit.equation.design)

    def _groups(self) -> list[str]:
        if not (by := self._model.details["by"]):
            raise DataError("There are no groups to compare; pass by= when making the curves.")
        return by

    def _horizons(self, horizon: Any) -> Floats:
        """Past its follow-up a group's curve is unknown, unless nobody is left."""
        horizons, last, fit = read_times(horizon), self._outline.last, self._model.training
        check_size(7 * len(horizons) * len(last), "The table")
        extinct = _extinct(fit.equation) if fit else self._model.details.get("extinct", False)
        latest = horizons.max(initial=last.min())
        past = after(np.full(len(last), latest), last) & np.logical_not(extinct)
        if len(short := np.flatnonzero(past)):
            raise DataError(
                f"The horizon {latest:g} is past the end of follow-up in "
                f"{self._strata.name(short)}. Choose one of at most {last[short].min()}."
            )
        return horizons

    def _measure(self, measure: str, horizon: float) -> Measure:
        model, area = self._model, measure == "area"
        curve = model.curves.through(None)
        if not area and model.details.get("independent"):
            every = np.arange(len(self._strata), dtype=np.int64)
            value, variance = curve.at(curve.points(every, horizon)[2])
            return Measure(self._shown(value), csr_array(diags_array(variance)))
        sample = model.trained().equation.sample
        value, influence = up_to(curve, horizon, area=area)
        span = horizon - self._outline.first.min() if area else 1.0
        return Measure.of(sample, self._shown(value, span), per_spell(sample, influence))

    def _compared(self, horizon: Any, measure: str, scale: str, alpha: float) -> pd.DataFrame:
        check_option("scale", scale, ("difference", "ratio", "log_ratio"))
        strata, by, horizons = self._strata, self._groups(), self._horizons(horizon)
        reference = references(strata, by)
        if not len(own := np.flatnonzero(reference != np.arange(len(strata)))):
            raise DataError(f"{by} has one value, so there are no groups to compare.")
        if any(strata.labels[name][reference].nunique() > 1 for name in by):
            raise DataError("The first group is not at risk of every event type; select one type.")
        if not len(horizons):
            raise ValueError("horizon is empty.")
        if len(late := np.flatnonzero(self._outline.first >= horizons.min())):
            raise DataError(
                f"Nobody in {strata.name(late)} is at risk before the horizon {horizons.min():g}."
            )
        with parallel(self._model.n_threads):
            measures = (self._measure(measure, time) for time in horizons)
            found = [contrasts(each, strata, reference, scale, alpha) for each in measures]
        columns = {name: np.ravel([each[name] for each in found], "F") for name in found[0]}
        return strata.table(
            own.repeat(len(horizons)), {"time": np.tile(horizons, len(own)), **columns}
        )

    def _tested(self, name: str) -> ChiSquareTest:
        if "test" in self._model.details:
            return self._model.details["test"]
        by = self._groups()
        sample, curve = self._model.trained().equation.sample, self._curve_to_test()
        group, labels = group_codes([sample.spells.columns[each] for each in by])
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
        return chi_square_test(name, statistic, cov)


def _test_weights(sample: Sample, sets: RiskIndex, group: Ints, n_groups: int) -> Floats:
    """(groups, cells): each statistic's weight on each jump of each group's curve."""
    types = max(len(sample.spells.event_types), 1)
    pooled: RiskIndex = sample.timeline._replace(
        stratum=sample.spells.event_type, n_strata=types
    ).at_event_times()[1]
    at_risk = pooled.sums(sample.weight, np.eye(n_groups)[group], means=True)
    cell, owner = np.empty((2, sets.n_cells), dtype=np.int64)
    cell[sets.event_cell], owner[sets.event_cell] = pooled.event_cell, group[sets.event_spell]
    share = at_risk.values[cell].T
    own = at_risk.total[cell] * share[owner, np.arange(sets.n_cells)]
    return own * ((np.arange(n_groups)[:, None] == owner) - share)
