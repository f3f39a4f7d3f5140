"""What the results of the rates models share: baselines, predictions and residuals."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.sums import group_sums
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.frames import read_columns
from recurx._data.ordering import take
from recurx._errors import DataError, check_option
from recurx._inference.curve import Curve
from recurx._inference.intervals import interval_columns
from recurx._inference.progress import progress_bar
from recurx._inference.result import Result
from recurx._models.queries import check_size, curve_points, read_times
from recurx._models.sample import Sample


class RatesResult(Result, ABC):
    """A fitted rates model.

    Tables have the columns ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, after a column
    per stratifying variable. Curves stay level past the end of follow-up.
    """

    _sample: Sample
    _encoder: Any
    _n_threads: int | None
    #: Whether the curves are positive, so that intervals are made on the log scale.
    _positive = True

    @property
    @abstractmethod
    def _curve(self) -> Curve:
        """The curve that the baseline and the predictions are built from."""

    @abstractmethod
    def _baseline_curve(self) -> Curve:
        """The baseline mean."""

    @abstractmethod
    def _baseline(self, stratum: Ints, times: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """The baseline mean and its variance, each in a stratum, at a time and its last cell."""

    @abstractmethod
    def _mean(
        self, x: Floats, offset: Floats, row: Ints, stratum: Ints, times: Floats, cells: Ints
    ) -> tuple[Floats, Floats]:
        """Means and variances, each for the covariates ``x[row]`` in a stratum, time and cell."""

    @abstractmethod
    def _path(self, x: Floats, offset: Floats, row: Ints) -> Curve:
        """The mean under the covariates ``x[row[cell]]``. It stands still where ``row`` is -1."""

    @abstractmethod
    def _spell_residuals(self, kind: str) -> Floats:
        """Per spell, the weighted residuals of the kind martingale, score or dfbeta."""

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The baseline mean mu0 of each stratum; by default at every event time."""
        strata = self._sample.strata
        with parallel(self._n_threads):
            every = np.arange(len(strata), dtype=np.int64)
            stratum, at, cells = curve_points(self._curve, every, times)
            columns = interval_columns(
                *self._baseline(stratum, at, cells), alpha, log=self._positive
            )
        return strata.table(stratum, {"time": at, **columns})

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row`` of ``newdata``.

        Where ``newdata`` has no column for the event type or a stratifying variable, each of its
        values gets a prediction. With event strata or on the gap time scale, the estimate is a
        cumulative rate and not a mean count.
        """
        x, offset, row, stratum = self._encode(newdata)
        with parallel(self._n_threads):
            pair, at, cells = curve_points(self._curve, stratum, times)
            check_size(len(pair) * len(self._names), "The prediction's gradient")
            estimate, variance = self._mean(x, offset, pair, stratum[pair], at, cells)
        columns = interval_columns(estimate, variance, alpha, log=self._positive)
        return self._sample.strata.table(stratum[pair], {"time": at, **columns}, row[pair])

    def predict_path(
        self, path: Any, times: Any = None, *, time: str = "time", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean number of events for one subject whose covariates change.

        Each row of ``path`` holds after its ``time``, and counting starts at the first of those.
        """
        x, offset, row, stratum = self._encode(path)
        changes = as_numbers(read_columns(path, [time])[0][time], time).astype(np.float64)
        if not len(changes) or (np.diff(changes) <= 0).any():
            raise DataError(f"Column {time!r} of the path must increase from row to row.")
        strata, counts = np.unique(stratum, return_counts=True)
        if (counts != len(changes)).any():
            raise DataError("A path must stay within one stratum.")
        with parallel(self._n_threads):
            grid = self._curve.grid
            in_force = np.full(len(grid), -1, dtype=np.int64)
            for pair, begin in enumerate(grid.after(changes[row], stratum)):
                in_force[begin : grid.bounds[stratum[pair] + 1]] = pair
            curve = self._path(x, offset, in_force)
            which, at, cells = curve_points(self._curve, strata, times)
            columns = interval_columns(*curve.at(cells), alpha, log=self._positive)
        return self._sample.strata.table(strata[which], {"time": at, **columns})

    def baseline_cov(self, times: Any) -> pd.DataFrame:
        """The covariance of the baseline means across times, event types and strata.

        Rows and columns are in the order of ``baseline(times)``. Cai and Schaubel (2004), eq. 10.
        """
        times, strata = read_times(times), self._sample.strata
        check_size((len(strata) * len(times)) ** 2, "The covariance")
        with parallel(self._n_threads):
            curve = self._baseline_curve()
            stratum, at, cells = curve_points(
                self._curve, np.arange(len(strata), dtype=np.int64), times
            )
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
        """
        timeline, strata = self._sample.timeline, self._sample.strata
        first, last = timeline.start.min(), timeline.stop.max()
        times = np.linspace(first, last, 50) if times is None else read_times(times)
        width = (last - first) / 10 if bandwidth is None else bandwidth
        if not 0 < width < np.inf:
            raise ValueError(f"bandwidth must be positive; got {bandwidth!r}.")
        check_size(4 * len(strata) * len(times), "The table")
        rate, variance = np.full((2, len(strata), len(times)), np.nan)
        with parallel(self._n_threads), progress_bar(len(times), "smoothing", progress) as bar:
            curve = self._baseline_curve()
            begin, end, owner = timeline.covered()
            for j, centre in enumerate(times):
                kernel = 0.75 * np.maximum(1 - ((curve.grid.times - centre) / width) ** 2, 0.0)
                low, high = (np.clip((edge - centre) / width, -1, 1) for edge in (begin, end))
                mass = 0.75 * (high - low) - 0.25 * (high**3 - low**3)
                span = width * group_sums(owner, len(strata), mass)
                span[span <= 0] = np.nan
                total, spread = curve.totals(kernel)
                rate[:, j], variance[:, j] = total / span, spread / span**2
                bar.update()
        columns = interval_columns(rate.ravel(), variance.ravel(), alpha, log=self._positive)
        stratum = np.repeat(np.arange(len(strata)), len(times))
        return strata.table(stratum, {"time": np.tile(times, len(strata)), **columns})

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals by subject, each times its weight, so that they sum to zero.

        ``"martingale"`` is events less expected events, and ``"martingale_by_type"`` has a column
        of those per event type. ``"score"`` is the subject's part of the estimating function, and
        ``"dfbeta"`` about how much the coefficients would fall without the subject.
        """
        check_option("kind", kind, ("martingale", "martingale_by_type", "score", "dfbeta"))
        spells = self._sample.spells
        with parallel(self._n_threads):
            values = self._spell_residuals(kind.removesuffix("_by_type"))
            if kind == "martingale_by_type":
                n_types = max(len(spells.event_types), 1)
                unit = spells.subject * n_types + (
                    0 if spells.event_type is None else spells.event_type
                )
                table = group_sums(unit, len(spells.ids) * n_types, values).reshape(-1, n_types)
                return pd.DataFrame(table, spells.ids, list(spells.event_types) or ["martingale"])
            values = self._sample.by_subject(values)
        if kind == "martingale":
            return pd.Series(values, spells.ids, name=kind)
        return pd.DataFrame(values, spells.ids, self._names)

    def _encode(self, newdata: Any) -> tuple[Floats, Floats, Ints, Ints]:
        """Covariates and offsets for each pair of a row of ``newdata`` and one of its strata."""
        strata, variables = self._sample.strata, self._encoder.variables
        columns, n_rows = read_columns(newdata, [v for v in variables if v not in strata.labels])
        check_size(n_rows * (1 + len(self._names)), "The design")
        row, stratum = strata.match(newdata, n_rows)
        columns = {name: take(column, row) for name, column in columns.items()}
        given = {
            name: labels.take(stratum)
            for name, labels in strata.labels.items()
            if name in variables
        }
        columns |= read_columns(given, list(given))[0]
        x, offset = self._encoder.encode(columns, len(row))
        return x, np.zeros(len(row)) if offset is None else offset, row, stratum


def _indicator(size: int, begin: int, end: int) -> Floats:
    values = np.zeros(size)
    values[begin:end] = 1.0
    return values
