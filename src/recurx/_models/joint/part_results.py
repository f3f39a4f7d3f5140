"""The results of the three parts, with their baselines and generators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from recurx._core.sums import group_sums
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.queries import read_times
from recurx._errors import DataError, check_option
from recurx._inference.curve import LiveCurve
from recurx._inference.intervals import interval_columns
from recurx._inference.newton import invert
from recurx._inference.result import Result
from recurx._inference.table import CurveTable
from recurx._models.joint.covariance import baseline_covariance
from recurx._models.joint.states import Space
from recurx._storage.values import stored

T = TypeVar("T")


@dataclass(frozen=True)
class Deferred(Generic[T]):
    """A value that takes a pass over the data, so it is made when first read or saved."""

    make: Callable[[], T]

    @cached_property
    def value(self) -> T:
        return self.make()

    def __stored__(self) -> T:
        return self.value


@stored("log_rates")
class LogRates(NamedTuple):
    """Occurrence-exposure rates."""

    events: Floats
    exposure: Floats
    """The time at risk, each stretch times its rate ratio to the centre of the terms."""
    person_time: Floats
    cov: Floats
    """Of the coefficients, and then the logs of the rates at terms zero; 0 for a rate of 0."""
    unit: float
    """What one event counts for: the mean sampling weight, or 1 where weights are frequencies."""


@stored("transition_rates")
class TransitionRates(NamedTuple):
    space: Space
    generator: Floats | Deferred[Floats]
    """At the centre of the terms, with zeros on the diagonal."""
    rates: LogRates | Deferred[LogRates]


@stored("type_baseline")
@dataclass(frozen=True)
class TypeBaseline:
    """One event type's baseline at the centre of the terms: a curve, or a parametric rate."""

    index: Ints
    """The positions of the type's coefficients."""
    ages: Floats
    """The distinct ages of its events."""
    curve: LiveCurve | CurveTable | None = None
    rates: LogRates | Deferred[LogRates] | None = None

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "TypeBaseline":
        own = cls(**state)
        if isinstance(own.curve, CurveTable) and own.index.shape != (len(own.curve.cov),):
            raise ValueError("a baseline does not match its coefficients")
        return own


class JointFit(Result):
    """The joint dynamic model, or a part of it."""

    @property
    def llf(self) -> float:
        """The log likelihood, with the baselines profiled out and constants left out."""
        return self._model.details["llf"]

    def _ready(self, value: Any) -> Any:
        with parallel(self._model.n_threads):
            return value.value if isinstance(value, Deferred) else value


class PartResult(JointFit):
    """One fitted part."""

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals by subject, each times its weight, so that they sum to zero.

        ``"martingale"`` is events (or moves) less those expected, and ``"martingale_by_type"`` has
        a column of those per event type, or per state left. ``"score"`` is the subject's part of U,
        and ``"dfbeta"`` about how much the coefficients would fall without the subject.

        Returns:
            A Series by id for ``"martingale"``, and otherwise a frame by id.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> part = rx.joint_dynamic(data, "x1").recurrent
            >>> part.residuals("martingale_by_type").shape
            (100, 4)
        """
        check_option("kind", kind, ("martingale", "martingale_by_type", "score", "dfbeta"))
        fit = self._model.trained()
        part = fit.equation
        ids = part.exposure.ids
        with parallel(self._model.n_threads):
            if kind in ("score", "dfbeta"):
                scores = part.scores_by(np.arange(len(ids), dtype=np.int64), len(ids), fit.params)
                if kind == "dfbeta":
                    scores = scores @ invert(fit.derivative).T
                return pd.DataFrame(scores, ids, part.labels)
            subject = part.exposure.subject
            pairs = zip(part.processes, part.rates(fit.params), strict=True)
            left = np.column_stack([p.likelihood.spell_events - own.expected for p, own in pairs])
            if kind == "martingale":
                return pd.Series(group_sums(subject, len(ids), left.sum(axis=1)), ids, name=kind)
            if part.role == "recurrent":
                types = self._model.details["types"]
                return pd.DataFrame(group_sums(subject, len(ids), left), ids, types)
            states = self._model.curves.space.labels
            unit = subject * len(states) + part.processes[0].likelihood.sets.enter
            table = group_sums(unit, len(ids) * len(states), left[:, 0])
            return pd.DataFrame(table.reshape(len(ids), -1), ids, states)

    def _to_zero(self, index: Ints | slice) -> float:
        """The factor from a baseline at the centre to that at covariates zero."""
        model = self._model
        shift = (model.details["centre"] * model.params)[index]
        if not abs(shift.sum()) < 300:
            name = np.array(model.names)[index][np.abs(shift).argmax()]
            raise DataError(
                f"The baseline is at covariates zero, which is too far from the values of "
                f"{name} in the data. Centre the covariates."
            )
        return float(np.exp(-shift.sum()))

    def _rates_at_zero(self, rates: Any, index: Ints | slice) -> LogRates:
        rates = self._ready(rates)
        return rates._replace(exposure=rates.exposure / self._to_zero(index))

    def _rate_columns(self, rates: LogRates, alpha: float) -> dict[str, Floats]:
        count, exposure = rates.events, np.where(rates.exposure > 0, rates.exposure, np.nan)
        estimate = count / exposure
        variance = estimate**2 * rates.cov.diagonal()[-len(count) :]
        columns = interval_columns(estimate, variance, alpha, df=self._model.variance.df)
        # The exact Poisson limit for a count of zero.
        columns["upper"] = np.where(
            count > 0, columns["upper"], -np.log(alpha / 2) * rates.unit / exposure
        )
        uncorrected = np.sqrt(count * rates.unit) / exposure
        return {
            "count": count,
            "exposure": rates.person_time,
            **columns,
            "se_uncorrected": uncorrected,
            "adjusted_exposure": rates.exposure,
        }


@stored("joint_transition_result")
class TransitionResult(PartResult):
    """The fitted marker or health part. Its rates hold where every term is zero."""

    @property
    def generator(self) -> pd.DataFrame:
        """The baseline generator matrix. A state in which nobody was followed has a row of NaN."""
        matrix = self._ready(self._model.curves.generator) * self._to_zero(slice(None))
        np.fill_diagonal(matrix, 0.0 - matrix.sum(axis=1))
        labels = self._model.curves.space.labels
        return pd.DataFrame(matrix, labels.rename("from"), labels.rename("to"))

    def rates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each transition's baseline rate, its ``count`` over its ``adjusted_exposure``.

        ``exposure`` is the person-time in the state left, and ``adjusted_exposure`` multiplies each
        stretch of it by its rate ratio. Both, like the count, carry any weights.

        ``se`` allows for the estimation of the coefficients, and ``se_uncorrected`` is the Poisson
        error that does not. A transition never seen has the rate 0, and an exact upper limit.

        Returns:
            A row for each transition.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
            >>> int(fit.marker.rates()["count"].sum())
            830
        """
        space = self._model.curves.space
        index = pd.MultiIndex.from_arrays(
            [space.labels[each] for each in space.transitions], names=["from", "to"]
        )
        return pd.DataFrame(self._rate_columns(self._rates, alpha), index)

    def joint_cov(self) -> pd.DataFrame:
        """The covariance of the coefficients and the rates together: Theorem 6.1.

        Returns:
            A square frame.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
            >>> len(fit.marker.joint_cov()) == len(fit.marker.params) + len(fit.marker.rates())
            True
        """
        estimate = self.rates()["estimate"]
        scale = np.append(np.ones(len(self._model.names)), estimate)
        names = [*self._model.names, *(f"{a} -> {b}" for a, b in estimate.index)]
        return pd.DataFrame(self._rates.cov * np.outer(scale, scale), names, names)

    @property
    def _rates(self) -> LogRates:
        return self._rates_at_zero(self._model.curves.rates, slice(None))


@stored("joint_recurrent_result")
class RecurrentResult(PartResult):
    """The fitted recurrent part.

    Its curves hold where every term is zero, and their ``time`` is the effective age.
    """

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's cumulative hazard, with the errors of Theorem 6.7 or their sandwich.

        By default at the age of each of its events. A nonparametric one stays level past the last.

        Returns:
            A row for each event type and age, with ``estimate``, ``se``, ``lower`` and
            ``upper``.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> part = rx.joint_dynamic(data, "x1").recurrent
            >>> part.baseline([1])["estimate"].round(2).tolist()
            [0.02, 0.21, 0.08, 0.87]
        """
        return self._curves_table(times, alpha)[0]

    def baseline_cov(self, times: Any) -> pd.DataFrame:
        """The covariance of the cumulative hazards across effective ages and event types.

        It is that of Theorem 6.7 under ``variance="model"``, and otherwise its sandwich. Rows and
        columns are in the order of ``baseline(times)``.

        Returns:
            A square frame.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> part = rx.joint_dynamic(data, "x1").recurrent
            >>> part.baseline_cov([1, 2]).shape
            (8, 8)
        """
        model, times = self._model, read_times(times)
        fit, scales = model.trained(), [self._to_zero(own.index) for own in model.curves]
        assert model.outline is not None
        with parallel(model.n_threads):
            cov = baseline_covariance(fit, times, scales)
        strata, kinds = model.outline.strata, np.arange(len(scales)).repeat(len(times))
        keys = strata.table(kinds, {"time": np.tile(times, len(scales))})
        index = pd.MultiIndex.from_frame(keys) if strata.labels else pd.Index(keys["time"])
        return pd.DataFrame(cov, index, index)

    def survivor(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's baseline survivor function: the product limit of equation 18.

        Its standard error is the estimate times that of the cumulative hazard, and its intervals
        are made on the log(-log) scale.

        Returns:
            A row for each event type and age, with ``estimate``, ``se``, ``lower`` and
            ``upper``.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> part = rx.joint_dynamic(data, "x1").recurrent
            >>> part.survivor([1])["estimate"].round(2).tolist()
            [0.98, 0.81, 0.92, 0.42]
        """
        table, survivor = self._curves_table(times, alpha)
        hazard = table["estimate"].to_numpy()
        upper, lower = (
            survivor ** np.divide(table[limit], hazard, out=np.ones(len(table)), where=hazard > 0)
            for limit in ("lower", "upper")
        )
        return table.assign(estimate=survivor, se=survivor * table["se"], lower=lower, upper=upper)

    def rates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each type's parametric baseline hazard at age 1, with the columns of a transition's.

        Returns:
            A row for each event type.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> part = rx.joint_dynamic(data, "x1", baseline="weibull").recurrent
            >>> len(part.rates())
            4
        """
        if self._model.details["steps"]:
            raise ValueError('A nonparametric baseline has no rate; fit with baseline="constant".')
        rates = [self._rates_at_zero(own.rates, own.index) for own in self._model.curves]
        tables = [pd.DataFrame(self._rate_columns(each, alpha)) for each in rates]
        return pd.concat(tables).set_axis(self._model.details["types"])

    def _curves_table(self, times: Any, alpha: float) -> tuple[pd.DataFrame, Floats]:
        model = self._model
        assert model.outline is not None
        at = self._product_limit if model.details["steps"] else self._parametric
        with parallel(model.n_threads):
            pieces = [at(own, times) for own in model.curves]
        time, hazard, variance, survivor = map(np.concatenate, zip(*pieces, strict=True))
        kinds = np.repeat(np.arange(len(pieces)), [len(piece[0]) for piece in pieces])
        columns: Mapping[str, Floats] = interval_columns(
            hazard, variance, alpha, df=model.variance.df
        )
        return model.outline.strata.table(kinds, {"time": time, **columns}), survivor

    def _product_limit(self, own: TypeBaseline, times: Any) -> tuple[Floats, ...]:
        assert own.curve is not None
        curve, scale = own.curve.through(None), self._to_zero(own.index)
        _, time, cells = curve.points(np.zeros(1, np.int64), times)
        log_slope = -self._model.details["centre"][own.index].astype(np.float64)
        log_slope = np.broadcast_to(log_slope, (len(cells), len(own.index)))
        spared = 1 - scale * np.diff(curve.levels()[0], prepend=0.0)
        spared[spared < 1e-12] = 0.0  # a jump of 1, but for rounding
        return time, *curve.at(cells, scale, log_slope), np.append(spared.cumprod(), 1.0)[cells]

    def _parametric(self, own: TypeBaseline, times: Any) -> tuple[Floats, ...]:
        rates = self._rates_at_zero(own.rates, own.index)
        weibull = self._model.details["baseline"] == "weibull"
        shape = 1 + self._model.params[own.index[-1]] if weibull else 1.0
        time = own.ages if times is None else read_times(times)
        hazard = rates.events / rates.exposure * np.maximum(time, 0.0) ** shape / shape
        variance = np.full(len(time), rates.cov[-1, -1])
        if weibull:
            slope = np.log(np.where(time > 0, time, 1.0)) - 1 / shape
            variance += slope * (2 * rates.cov[-1, -2] + slope * rates.cov[-2, -2])
        return time, hazard, hazard**2 * variance, np.exp(-hazard)
