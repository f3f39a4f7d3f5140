"""What the results of the rates models share: baselines, predictions and residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.matrices import multiply_rows
from recurx._core.sums import group_sums
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.event_data import EventData
from recurx._data.frames import read_columns
from recurx._data.ordering import take
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Sample
from recurx._errors import DataError, DataWarning, check_option, warn
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import interval_columns
from recurx._inference.newton import invert
from recurx._inference.progress import progress_bar
from recurx._inference.result import Result
from recurx._rates.calibration import Calibration, calibration_of
from recurx._rates.concordance import Concordance, concordance_of
from recurx._rates.means import STAYS_ALIVE, Means
from recurx._rates.rate import Effects
from recurx._rates.scoring import scored_sample, spell_means, spell_risks
from recurx._rates.standardised import standardised_means
from recurx._storage.values import stored

#: From this share of subjects who die, the count of a survivor is far from the subjects' own.
_MANY_DIE = 0.1
#: Under a kernel, the drift between events enters in so many steps.
_RATE_STEPS = 2000


@stored("rates_result")
class RatesResult(Result):
    """A fitted rates model.

    Tables have the columns ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, after a column
    per stratifying variable. Curves stay level past the end of follow-up. Where each time costs a
    pass over the data, as with a frailty or visits, the default is some 50 times.
    """

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        assert model.outline is not None
        self._means: Means = model.curves
        self._outline, self._strata = model.outline, model.outline.strata
        if {(self._means.n_strata,), (len(self._strata),), self._outline.first.shape} != {
            self._outline.last.shape
        }:
            raise ValueError("the curves do not match the strata")

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum; by default at every event time.

        Returns:
            A row for each event type, stratum and ``time``, with ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline([1, 2])["estimate"].round(2).tolist()
            [0.93, 1.68]
        """
        with parallel(self._model.n_threads):
            return self._table(*self._means.baseline(times), alpha)

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row`` of ``newdata``.

        Where ``newdata`` has no column for the event type or a stratifying variable, each of its
        values gets a prediction. With event strata or on the gap time scale, the estimate is a
        cumulative rate and not a mean count. Where death is censoring, it is the count for someone
        who stays alive; `marginal_means` gives the count that subjects really have.

        Returns:
            A frame of ``row``, any event type and stratum, ``time``, ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.predict({"x1": [0, 1], "x2": [0, 0]}, [365])["estimate"].round(2).tolist()
            [0.66, 0.44]
        """
        effects, row, stratum = self._effects(newdata)
        means, times = self._means, self._means.times(times)
        with parallel(self._model.n_threads):
            curve = means.through(times)
            pair, at, cells = curve.points(stratum, times)
            check_size(len(pair) * len(means.params), "The prediction's gradient")
            found = means.at(curve, cells, effects, pair)
        return self._table(stratum[pair], at, *found, alpha, row[pair])

    def predict_average(
        self, settings: Any, times: Any, *, compare: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The standardised mean: `predict` averaged over the subjects, with some covariates set.

        Each subject keeps its other covariates, its stratum and its weight as they were at entry.
        The standard errors carry both the fit and the averaging. It needs the data.

        Args:
            settings: A row for each setting, such as ``{"trt": [0, 1]}``; None sets nothing.
            times: Within follow-up. Each costs a pass over the data.
            compare: ``"difference"`` or ``"ratio"``, for each setting against the first.
            alpha: The level of the intervals.

        Returns:
            A row for each setting, event type and ``time``, with ``estimate``, ``se``, ``lower``
            and ``upper``; with ``compare``, also ``pvalue``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.predict_average({"x1": [0, 1]}, [365])["estimate"].round(2).tolist()
            [0.68, 0.45]
        """
        with parallel(self._model.n_threads):
            table = standardised_means(self._model, settings, times, compare, alpha)
        self._warn_of_deaths()
        return table

    def predict_path(
        self, path: Any, times: Any = None, *, time: str = "time", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean number of events for one subject whose covariates change.

        Each row of ``path`` holds after its ``time``, and counting starts at the first of those.

        Returns:
            A frame by ``time``, with ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> path = {"time": [0, 365], "x1": [0, 1], "x2": [0, 0]}  # x1 from day 365
            >>> fit.predict_path(path, [365, 730])["estimate"].round(2).tolist()
            [0.66, 1.12]
        """
        self._model.trained()
        effects, row, stratum = self._effects(path)
        changes = as_numbers(read_columns(path, [time])[0][time], time).astype(np.float64)
        if not len(changes) or (np.diff(changes) <= 0).any():
            raise DataError(f"Column {time!r} of the path must increase from row to row.")
        strata, counts = np.unique(stratum, return_counts=True)
        if (counts != len(changes)).any():
            raise DataError("A path must stay within one stratum.")
        means, times = self._means, self._means.times(times)
        with parallel(self._model.n_threads):
            curve = means.through(changes if times is None else np.append(changes, times))
            grid = curve.grid
            in_force = np.full(len(grid), -1, dtype=np.int64)
            for pair, begin in enumerate(grid.after(changes[row], stratum)):
                in_force[begin : grid.bounds[stratum[pair] + 1]] = pair
            which, at, cells = curve.points(strata, times)
            found = means.along(curve, effects, in_force).at(cells)
        return self._table(strata[which], at, *found, alpha)

    def baseline_cov(self, times: Any) -> pd.DataFrame:
        """The covariance of the baseline means across times, event types and strata.

        Rows and columns are in the order of ``baseline(times)``. Cai and Schaubel (2004), eq. 10.

        Returns:
            A square frame.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline_cov([1, 2]).round(3).to_numpy().tolist()
            [[0.013, 0.015], [0.015, 0.026]]
        """
        self._model.trained()
        times, strata = read_times(times), self._strata
        check_size((len(strata) * len(times)) ** 2, "The covariance")
        with parallel(self._model.n_threads):
            curve = self._means.baseline_curve(times)
            stratum, at, cells = curve.points(self._means.strata, times)
            windows = zip(curve.grid.bounds[stratum], cells + 1, strict=True)
            cov = curve.covariance([partial(_indicator, len(curve.grid), *w) for w in windows])
        keys = strata.table(stratum, {"time": at})
        index = pd.MultiIndex.from_frame(keys) if strata.labels else pd.Index(keys["time"])
        return pd.DataFrame(cov, index, index)

    def baseline_rate(
        self,
        times: Any = None,
        *,
        bandwidth: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The baseline rate: the baseline's jumps under an Epanechnikov kernel.

        The kernel is rescaled to the part of its window in which the stratum has someone at risk,
        and the rate is NaN where that is empty. By default there are 50 times across follow-up, and
        ``bandwidth``, the window's half-width, is a tenth of it.

        Returns:
            A row for each event type, stratum and ``time``, with ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline_rate([1, 2])["estimate"].round(2).tolist()
            [0.72, 0.75]
        """
        timeline = self._model.trained().equation.sample.timeline
        first, last = self._outline.first.min(), self._outline.last.max()
        n_strata = len(self._strata)
        times = np.linspace(first, last, 50) if times is None else read_times(times)
        width = (last - first) / 10 if bandwidth is None else bandwidth
        if not 0 < width < np.inf:
            raise ValueError(f"bandwidth must be positive; got {bandwidth!r}.")
        check_size(4 * n_strata * len(times), "The table")
        rate, variance = np.full((2, n_strata, len(times)), np.nan)
        with (
            parallel(self._model.n_threads),
            progress_bar(len(times), "smoothing", progress) as bar,
        ):
            curve = self._means.baseline_curve(np.linspace(first, last, _RATE_STEPS + 1))
            begin, end, owner = timeline.covered()
            for j, centre in enumerate(times):
                kernel = 0.75 * np.maximum(1 - ((curve.grid.times - centre) / width) ** 2, 0.0)
                low, high = (np.clip((edge - centre) / width, -1, 1) for edge in (begin, end))
                mass = 0.75 * (high - low) - 0.25 * (high**3 - low**3)
                span = width * group_sums(owner, n_strata, mass)
                span[span <= 0] = np.nan
                total, of_total = curve.totals(kernel)
                rate[:, j], variance[:, j] = total / span, of_total / span**2
                bar.update()
        stratum = self._means.strata.repeat(len(times))
        return self._table(stratum, np.tile(times, n_strata), rate.ravel(), variance.ravel(), alpha)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals by subject, each times its weight, so that they sum to zero.

        ``"martingale"`` is events less expected events, and ``"martingale_by_type"`` has a column
        of those per event type. ``"score"`` is the subject's part of the estimating function, and
        ``"dfbeta"`` about how much the coefficients would fall without the subject.

        Returns:
            A Series by id for ``"martingale"``, and otherwise a frame by id.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.residuals("dfbeta").shape
            (500, 2)
        """
        check_option("kind", kind, ("martingale", "martingale_by_type", "score", "dfbeta"))
        fit, names = self._model.trained(), self._model.names
        equation, spells = fit.equation, fit.equation.sample.spells
        with parallel(self._model.n_threads):
            if kind.startswith("martingale"):
                values = equation.martingale_residuals(fit.params)
                if kind == "martingale":
                    return pd.Series(equation.sample.by_subject(values), spells.ids, name=kind)
                n_types = max(len(spells.event_types), 1)
                unit = spells.subject * n_types + (
                    0 if spells.event_type is None else spells.event_type
                )
                table = group_sums(unit, len(spells.ids) * n_types, values).reshape(-1, n_types)
                return pd.DataFrame(table, spells.ids, list(spells.event_types) or ["martingale"])
            scores = equation.sample.by_subject(equation.score_residuals(fit.params))
            if kind == "dfbeta":
                multiply_rows(scores, invert(fit.derivative).T)
            else:
                scores *= equation.score_units(fit.params)
        return pd.DataFrame(scores[:, : len(names)], spells.ids, names)

    def concordance(
        self,
        data: EventData | None = None,
        *,
        cluster: str | None = None,
        weights: str | None = None,
    ) -> Concordance:
        """How well the fitted rates order subjects: ``estimate`` and a cluster-robust ``se``.

        By default it is on the fit's own data. ``cluster`` and ``weights`` are columns of ``data``.

        Returns:
            A `Concordance`. A score that orders at random has 0.5.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> round(fit.concordance().estimate, 2)
            0.59
        """
        sample = self._scored(data, cluster=cluster, weights=weights)
        return concordance_of(sample, spell_risks(self._model, sample))

    def calibration(
        self,
        horizon: float,
        data: EventData | None = None,
        *,
        groups: int = 10,
        cluster: str | None = None,
        weights: str | None = None,
        alpha: float = 0.05,
    ) -> Calibration:
        """Observed against expected events by ``horizon``, in ``groups`` of predicted risk.

        By default it is on the fit's own data. ``cluster`` and ``weights`` are columns of ``data``.

        Returns:
            A `Calibration`, whose ``table`` has a row for each group.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.calibration(365, groups=2).table["expected"].round().tolist()
            [103.0, 171.0]
        """
        sample = self._scored(data, cluster=cluster, weights=weights)
        mean = spell_means(self._model, sample)
        return calibration_of(sample, self._outline, mean, horizon, groups, alpha)

    def _scored(self, data: EventData | None, **options: Any) -> Sample:
        sample, encoder = scored_sample(self._model, data, **options), self._model.encoder
        visits = sample.study and sample.study.visits
        if visits and encoder and set(encoder.variables) & set(visits.columns):
            raise DataError("A covariate seen only at visits gives no risk score between them.")
        return sample

    def _table(
        self,
        stratum: Ints,
        time: Floats,
        estimate: Floats,
        variance: Floats,
        alpha: float,
        row: Ints | None = None,
    ) -> pd.DataFrame:
        log, df = self._means.rate.is_positive, self._model.variance.df
        columns = interval_columns(estimate, variance, alpha, log=log, df=df)
        return self._strata.table(stratum, {"time": time, **columns}, row)

    def _warn_of_deaths(self) -> None:
        dying = self._model.details.get("share_dying", 0.0)
        if dying >= _MANY_DIE and not self._outline.conditional:
            warn(f"In these data {dying:.0%} of the subjects die. {STAYS_ALIVE}", DataWarning)

    def _effects(self, newdata: Any) -> tuple[Effects, Ints, Ints]:
        """Per pair of a row of ``newdata`` and one of its strata: the effects, row and stratum."""
        x, offset, row, stratum = self._covariates(newdata)
        return self._means.rate.effects(x, offset, self._means.params), row, stratum

    def _covariates(self, newdata: Any) -> tuple[Floats, Floats, Ints, Ints]:
        """For the same pairs: the design, the offset, the row and the stratum."""
        strata, encoder = self._strata, self._model.encoder
        assert encoder is not None
        variables = encoder.variables
        columns, n_rows = read_columns(newdata, [v for v in variables if v not in strata.labels])
        check_size(n_rows * (1 + len(self._model.names)), "The design")
        row, stratum = strata.match(newdata, n_rows)
        columns = {name: take(column, row) for name, column in columns.items()}
        given = {
            name: labels.take(stratum)
            for name, labels in strata.labels.items()
            if name in variables
        }
        x, offset = encoder.encode(columns | read_columns(given, list(given))[0], len(row))
        self._warn_of_deaths()
        return x, np.zeros(len(row)) if offset is None else offset, row, stratum


def _indicator(size: int, begin: int, end: int) -> Floats:
    values = np.zeros(size)
    values[begin:end] = 1.0
    return values
