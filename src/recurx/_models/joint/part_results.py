"""The results of the three parts, with their baselines and generators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import cross_products
from recurx._core.sums import group_sums
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.messages import counted
from recurx._data.queries import check_size, read_times
from recurx._data.strata import Strata
from recurx._errors import DataError, DataWarning, check_option, first_few, warn
from recurx._inference.curve import Curve
from recurx._inference.intervals import interval_columns
from recurx._inference.newton import Solution
from recurx._inference.fitted import Report
from recurx._inference.result import Result
from recurx._inference.variance import Variance
from recurx._models.joint.equation import Part, Point
from recurx._models.joint.parts import Baselines, Exposure, Moves
from recurx._rates.partial_likelihood import Rates


@dataclass(frozen=True)
class Fit:
    """A solved part, and what its result is to report."""

    part: Part
    solution: Solution[Point]
    variance: Variance
    variance_kind: str | None
    exposure: Exposure
    report: Report
    n_threads: int | None


class LogRates(NamedTuple):
    """Occurrence-exposure rates at covariates zero."""

    events: Floats
    exposure: Floats
    cov: Floats
    """Of the block's coefficients, and then the logs of the rates; 0 for a rate of 0."""
    unit: float
    """What one event counts for: the mean sampling weight, or 1 where weights are frequencies."""


class PartResult(Result):
    """One fitted part.

    Attributes:
        llf: The part's log likelihood, with the baselines profiled out and constants left out.
    """

    def __init__(self, fit: Fit, report: Report) -> None:
        solution = fit.solution
        super().__init__(
            fit.part.names,
            solution.params,
            fit.variance,
            report,
            converged=solution.converged,
            n_iter=solution.n_iter,
        )
        self._part, self._exposure, self._n_threads = fit.part, fit.exposure, fit.n_threads
        self._variance_kind, self.llf = fit.variance_kind, solution.point.objective

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """By subject, weighted: events less expected events, or with ``"score"`` its part of U."""
        check_option("kind", kind, ("martingale", "score"))
        subject, ids = self._exposure.subject, self._exposure.ids
        with parallel(self._n_threads):
            if kind == "score":
                scores = self._part.scores(self._fitted, subject, len(ids))
                return pd.DataFrame(scores, ids, self._names)
            pairs = zip(self._part.blocks, self._fitted, strict=True)
            left = np.sum([b.equation.spell_events - rates.expected for b, rates in pairs], axis=0)
            return pd.Series(group_sums(subject, len(ids), left), ids, name=kind)

    @cached_property
    def _fitted(self) -> list[Rates]:
        if (point := self._part(self._params)) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return point.rates

    def _spread(self, index: Ints) -> tuple[Floats, Floats | None]:
        """The covariance of some coefficients, and their influence if baselines are to use it."""
        influence = self._variance.influence
        if influence is None or self._variance_kind == "model":
            return self._variance.cov[index[:, None], index], None
        if len(influence) < 2:
            warn(
                'Robust standard errors from one cluster mean nothing; use variance="model".',
                DataWarning,
            )
        influence = influence.take(index, axis=1)
        return cross_products(influence)[0], influence

    def _to_zero(self, index: Ints) -> float:
        """The factor from a block's baseline at the centre to that at covariates zero."""
        shift = self._part.centre[index] * self._params[index]
        if not abs(shift.sum()) < 300:
            raise DataError(
                f"The baseline is at covariates zero, which is too far from the values of "
                f"{self._names[index[np.abs(shift).argmax()]]} in the data. Centre the covariates."
            )
        return float(np.exp(-shift.sum()))

    def _log_rates(self, block: int, cell: Ints, kind: Ints) -> LogRates:
        """Theorem 6.1, or its sandwich. Event e is of ``kind[e]``; kind k leaves ``cell[k]``."""
        own, rates = self._part.blocks[block], self._fitted[block]
        sets, size, n = own.equation.sets, own.equation.event_weight, len(cell)
        count, total = group_sums(kind, n, weight=size), rates.at_risk.total[cell]
        seen = count > 0
        inverse = np.divide(1.0, count, out=np.zeros(n), where=seen)
        slope = (
            -(own.used(rates.at_risk.values[cell]) + self._part.centre[own.index]) * seen[:, None]
        )
        cov, influence = self._spread(own.index)
        if influence is None:
            through = np.vstack([np.eye(len(cov)), slope])
            cov = through @ cov @ through.T + np.diag(np.append(np.zeros(len(cov)), inverse))
            if self._variance_kind is None:
                cov[:] = np.nan
        else:
            cluster, m = self._exposure.cluster, len(influence)
            check_size(m * (n + sets.n_cells), "The influence on the rates")
            moves = group_sums(cluster[sets.event_spell] * n + kind, m * n, weight=size)
            risk = group_sums(cluster * sets.n_cells + sets.enter, m * sets.n_cells, rates.risk)
            share = np.divide(1.0, total, out=np.zeros(n), where=seen)
            direct = moves.reshape(m, n) * inverse - risk.reshape(m, -1)[:, cell] * share
            cov = cross_products(np.hstack([influence, direct + influence @ slope.T]))[0]
        weight = self._exposure.weight
        unit = (
            1.0 if weight is None or self._variance_kind == "model" else weight[weight > 0].mean()
        )
        return LogRates(count, total / self._to_zero(own.index), cov, float(unit))


def _rate_columns(rates: LogRates, alpha: float) -> dict[str, Floats]:
    count, exposure = rates.events, np.where(rates.exposure > 0, rates.exposure, np.nan)
    estimate = count / exposure
    variance = estimate**2 * rates.cov.diagonal()[-len(count) :]
    columns = interval_columns(estimate, variance, alpha)
    # The exact Poisson limit for a count of zero.
    columns["upper"] = np.where(
        count > 0, columns["upper"], -np.log(alpha / 2) * rates.unit / exposure
    )
    uncorrected = np.sqrt(count * rates.unit) / exposure
    return {"count": count, "exposure": rates.exposure, **columns, "se_uncorrected": uncorrected}


class TransitionResult(PartResult):
    """The fitted marker or health part. Its rates hold where every term is zero."""

    def __init__(self, fit: Fit, moves: Moves) -> None:
        space, sets = moves.space, fit.part.blocks[0].equation.sets
        possible = ~np.eye(len(space), dtype=np.bool_) & ~space.absorbs[:, None]
        self._from, self._to = (each.astype(np.int64) for each in np.nonzero(possible))
        number = np.cumsum(possible).reshape(possible.shape) - 1
        self._space, self._kind = space, number[sets.event_cell, moves.target]
        facts = {"states": first_few(space.labels, 12)}
        if len(space.absorbing):
            facts["absorbing"] = first_few(space.absorbing, 12)
        if unseen := np.count_nonzero(np.bincount(self._kind, minlength=len(self._from)) == 0):
            facts["never seen"] = counted(int(unseen), "transition")
        title = f"{space.role.capitalize()} transitions of {space.column}"
        super().__init__(
            fit, replace(fit.report, title=title, n_events=len(self._kind), facts=facts)
        )

    @property
    def generator(self) -> pd.DataFrame:
        """The baseline generator matrix. A state in which nobody was followed has a row of NaN."""
        matrix = self._matrix() * self._to_zero(self._part.blocks[0].index)
        np.fill_diagonal(matrix, 0.0 - matrix.sum(axis=1))
        labels = self._space.labels
        return pd.DataFrame(matrix, labels.rename("from"), labels.rename("to"))

    def rates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each transition's baseline rate, its ``count`` over its ``exposure``.

        ``se`` allows for the estimation of the coefficients, and ``se_uncorrected`` is the Poisson
        error that does not. A transition never seen has the rate 0, and an exact upper limit.
        """
        labels = self._space.labels
        index = pd.MultiIndex.from_arrays(
            [labels[self._from], labels[self._to]], names=["from", "to"]
        )
        return pd.DataFrame(_rate_columns(self._rates, alpha), index)

    def joint_cov(self) -> pd.DataFrame:
        """The covariance of the coefficients and the rates together: Theorem 6.1."""
        estimate = self.rates()["estimate"]
        scale = np.append(np.ones(len(self._names)), estimate)
        names = [*self._names, *(f"{a} -> {b}" for a, b in estimate.index)]
        return pd.DataFrame(self._rates.cov * np.outer(scale, scale), names, names)

    @cached_property
    def _rates(self) -> LogRates:
        check_size(len(self._from) ** 2, "The covariance of the rates")
        with parallel(self._n_threads):
            return self._log_rates(0, self._from, self._kind)

    def _matrix(self) -> Floats:
        """The rates at the centre of the terms, with zeros on the diagonal."""
        with parallel(self._n_threads):
            total = self._fitted[0].at_risk.total
        size = self._part.blocks[0].equation.event_weight
        matrix = np.zeros((len(total), len(total)))
        matrix[self._from, self._to] = group_sums(self._kind, len(self._from), weight=size)
        matrix /= np.where(total > 0, total, np.where(self._space.absorbs, 1.0, np.nan))[:, None]
        return matrix


class RecurrentResult(PartResult):
    """The fitted recurrent part.

    Its curves hold where every term is zero, and their ``time`` is the effective age.
    """

    def __init__(self, fit: Fit, baselines: Baselines, type_name: str) -> None:
        self._baselines, self._type_name, types = baselines, type_name, baselines.types
        self._strata = Strata({type_name: pd.Index(types)} if len(types) > 1 else {})
        ages = dict.fromkeys(map(str, baselines.ages))
        facts = {"event types": first_few(types, 8)} if len(types) > 1 else {}
        facts |= {"effective age": first_few(ages), "baseline": baselines.form}
        super().__init__(fit, replace(fit.report, title="Recurrent events", facts=facts))

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's cumulative hazard, with the errors of Theorem 6.7 or their sandwich.

        By default at the age of each of its events. A nonparametric one stays level past the last.
        """
        return self._curves_table(times, alpha)[0]

    def survivor(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's baseline survivor function: the product limit of equation 18.

        Its standard error is the estimate times that of the cumulative hazard, and its intervals
        are made on the log(-log) scale.
        """
        table, survivor = self._curves_table(times, alpha)
        hazard = table["estimate"].to_numpy()
        upper, lower = (
            survivor ** np.divide(table[limit], hazard, out=np.ones(len(table)), where=hazard > 0)
            for limit in ("lower", "upper")
        )
        return table.assign(estimate=survivor, se=survivor * table["se"], lower=lower, upper=upper)

    def rates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's parametric baseline hazard at age 1, with the columns of a transition's."""
        if self._baselines.form == "nonparametric":
            raise ValueError('A nonparametric baseline has no rate; fit with baseline="constant".')
        tables = [pd.DataFrame(_rate_columns(rates, alpha)) for rates in self._rates]
        return pd.concat(tables).set_axis(pd.Index(self._baselines.types))

    def _curves_table(self, times: Any, alpha: float) -> tuple[pd.DataFrame, Floats]:
        at = self._product_limit if self._baselines.form == "nonparametric" else self._parametric
        with parallel(self._n_threads):
            pieces = [at(kind, times) for kind in range(len(self._part.blocks))]
        time, hazard, variance, survivor = map(np.concatenate, zip(*pieces, strict=True))
        kinds = np.repeat(np.arange(len(pieces)), [len(piece[0]) for piece in pieces])
        columns: Mapping[str, Floats] = {"time": time, **interval_columns(hazard, variance, alpha)}
        return self._strata.table(kinds, columns), survivor

    def _product_limit(self, kind: int, times: Any) -> tuple[Floats, ...]:
        curve, index = self._curves[kind], self._part.blocks[kind].index
        _, time, cells = curve_points(curve, np.zeros(1, np.int64), times)
        scale = self._to_zero(index)
        log_slope = np.broadcast_to(-self._part.centre[index], (len(cells), len(index)))
        survivor = np.append(np.cumprod(np.maximum(1 - scale * curve.jump, 0.0)), 1.0)
        return time, *curve.at(cells, scale, log_slope), survivor[cells]

    def _parametric(self, kind: int, times: Any) -> tuple[Floats, ...]:
        rates, shape = self._rates[kind], self._shape(kind)
        ages = self._baselines.timelines[kind].event_time
        time = np.unique(ages) if times is None else read_times(times)
        hazard = rates.events / rates.exposure * np.maximum(time, 0.0) ** shape / shape
        variance = np.full(len(time), rates.cov[-1, -1])
        if self._baselines.form == "weibull":
            slope = np.log(np.where(time > 0, time, 1.0)) - 1 / shape
            variance += slope * (2 * rates.cov[-1, -2] + slope * rates.cov[-2, -2])
        return time, hazard, hazard**2 * variance, np.exp(-hazard)

    def _shape(self, kind: int) -> float:
        weibull = self._baselines.form == "weibull"
        return 1 + self._params[self._part.blocks[kind].index[-1]] if weibull else 1.0

    @cached_property
    def _rates(self) -> list[LogRates]:
        with parallel(self._n_threads):
            return [
                self._log_rates(kind, np.zeros(1, np.int64), block.equation.sets.event_cell)
                for kind, block in enumerate(self._part.blocks)
            ]

    @cached_property
    def _curves(self) -> list[Curve]:
        curves, exposure = [], self._exposure
        grids = self._baselines.grids
        for block, rates, grid in zip(self._part.blocks, self._fitted, grids, strict=True):
            process = block.equation.process(rates, grid, exposure.cluster, len(exposure.clusters))
            own = process.increments[:, 0].copy() if self._variance_kind == "model" else None
            slope = -block.equation.drift(rates)
            curves.append(
                Curve(process, rates.baseline_jump, slope, *self._spread(block.index), own)
            )
        return curves
