"""A fitted path: its coefficients, its predictions and their checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.codes import (
    check_complete,
    match_codes,
    read_codes,
    subject_columns,
    table_columns,
)
from recurx._data.design import Encoding
from recurx._data.event_data import EventData
from recurx._data.frames import Table, read_columns
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Outline, Sample
from recurx._errors import DataError
from recurx._inference.fitted import Report
from recurx._inference.summary import Summary
from recurx._plottable import Plottable
from recurx._rates.calibration import Calibration, calibration_of
from recurx._rates.concordance import Concordance, concordance_of
from recurx._rates.scoring import combine, encoded, fitted_strata, own_sample, sample_like
from recurx._storage.archive import Savable
from recurx._storage.values import stored


@stored("penalized_model")
@dataclass(frozen=True)
class PenalizedModel:
    names: list[str]
    """The encoder's columns, then the sparse ones of the subjects' table, then those of codes."""
    n_encoded: int
    n_codes: int
    penalties: Floats
    path: Floats
    chosen: int
    deviance: Floats | None
    """Rows for the cross-validated deviance and its standard error."""
    converged: bool
    report: Report
    encoder: Encoding
    outline: Outline
    centre: float
    """The risk score at which the baseline is held."""
    bounds: Ints
    times: Floats
    baseline: Floats
    """Stratum s has the steps ``bounds[s]:bounds[s + 1]``."""

    def __post_init__(self) -> None:
        if not (
            self.path.shape == (len(self.penalties), len(self.names))
            and 0 <= self.chosen < len(self.penalties)
            and len(self.bounds) == len(self.outline.strata) + 1
            and self.times.shape == self.baseline.shape == (self.bounds[-1],)
        ):
            raise ValueError("a path does not match its model")

    def mean(self, score: Floats, stratum: Ints, times: Floats) -> Floats:
        # Complex numbers sort by their real part first.
        steps = np.arange(len(self.bounds) - 1).repeat(np.diff(self.bounds)) + 1j * self.times
        cell = steps.searchsorted(stratum + 1j * times.clip(-1e300, 1e300), "right")
        level = np.where(cell > self.bounds[stratum], self.baseline[cell - 1], 0.0)
        return np.exp(score - self.centre) * level


@stored("penalized_result")
class PenalizedResult(Plottable, Savable):
    """A path of penalised fits. It has no standard errors, which selection would invalidate.

    Attributes:
        path: The coefficients, penalties by terms, on the scale of the data.
        penalty: The one with the least cross-validated deviance; without folds, the smallest.
        params: The coefficients at `penalty`, which every prediction uses.
        cv: By penalty, the ``deviance`` per subject, its ``se`` and the ``terms`` kept; or None.
        converged: Whether every point met its optimality conditions.
    """

    def __init__(
        self, model: PenalizedModel, training: tuple[Sample, Floats] | None = None
    ) -> None:
        self._model, self._training, self.converged = model, training, model.converged
        self.nobs, self.n_events = model.report.n_subjects, model.report.n_events
        self.dropped = dict(model.report.dropped)
        index = pd.Index(model.penalties, name="penalty")
        self.path = pd.DataFrame(model.path, index, model.names, copy=True)
        self.penalty = float(model.penalties[model.chosen])
        self.params = pd.Series(model.path[model.chosen], model.names, copy=True)
        self.cv = None
        if model.deviance is not None:
            table = pd.DataFrame(model.deviance.T, index, ["deviance", "se"])
            self.cv = table.assign(terms=np.count_nonzero(model.path, axis=1))

    def summary(self) -> Summary:
        """The terms that are not zero, the counts and the method.

        Returns:
            Text to print, with the figures in its ``table``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.penalized_rates(data, "x1 + x2", penalties=[0.1, 0.01], seed=0)
            >>> fit.summary().table.index.tolist()
            ['x1', 'x2']
        """
        kept = self.params[self.params != 0]
        table = pd.DataFrame({"coef": kept, "rate ratio": np.exp(kept)})
        return self._model.report.summary(table, "none: the terms were selected and shrunk")

    def __repr__(self) -> str:
        return repr(self.summary())

    def __stored__(self) -> dict[str, Any]:
        used = {*self._model.encoder.variables, *self._model.outline.strata.labels}
        if self._training and (ids := self._training[0].id_names) and set(ids) <= used:
            raise DataError("This fit has a term or a stratum made of the ids; a file holds no id.")
        return {"model": self._model}

    def predict_risk(self, newdata: Any, *, codes: Any = None) -> pd.Series:
        """The risk score beta'Z, with any offset, for each row of ``newdata`` and of ``codes``.

        Returns:
            A Series with a score for each row.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.penalized_rates(data, "x1 + x2", penalties=[0.1, 0.01], seed=0)
            >>> fit.predict_risk({"x1": [0, 1], "x2": [0, 0]}).round(2).tolist()
            [0.0, -0.41]
        """
        model, table = self._model, Table(newdata, "newdata", snapshot=False)
        x, offset = model.encoder.encode(*read_columns(newdata, model.encoder.variables))
        rows, codes = pd.RangeIndex(table.n_rows, name="row"), self._codes(codes)
        if codes is not None and codes.shape[0] != len(rows):
            raise DataError(f"codes has {codes.shape[0]:,} rows, and newdata has {len(rows):,}.")
        score = combine(x, model.path[model.chosen, : model.n_encoded])
        score += self._sparse_score(table_columns(table, self._columns).tocsr(), codes, rows)
        return pd.Series(score if offset is None else score + offset, rows, name="risk")

    def predict(self, newdata: Any, times: Any = None, *, codes: Any = None) -> pd.DataFrame:
        """The mean number of events by each time, for each ``row``, of someone who stays alive.

        Returns:
            A frame of ``row``, any event type and stratum, ``time`` and ``estimate``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.penalized_rates(data, "x1 + x2", penalties=[0.1, 0.01], seed=0)
            >>> fit.predict({"x1": [0], "x2": [0]}, [365])["estimate"].round(2).tolist()
            [0.66]
        """
        model, score = self._model, self.predict_risk(newdata, codes=codes).to_numpy()
        times = np.unique(model.times) if times is None else read_times(times)
        row, stratum = model.outline.strata.match(newdata, len(score))
        check_size(4 * len(row) * len(times), "The table")
        row, stratum, at = (
            row.repeat(len(times)),
            stratum.repeat(len(times)),
            np.tile(times, len(row)),
        )
        columns = {"time": at, "estimate": model.mean(score[row], stratum, at)}
        return model.outline.strata.table(stratum, columns, row)

    def concordance(
        self,
        data: EventData | None = None,
        *,
        codes: Any = None,
        code_ids: Any = None,
        cluster: str | None = None,
        weights: str | None = None,
    ) -> Concordance:
        """How well the risk score orders subjects: in the fit's own data, or in ``data``.

        Returns:
            A `Concordance`, with its ``estimate`` and ``se``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.penalized_rates(data, "x1 + x2", penalties=[0.1, 0.01], seed=0)
            >>> round(fit.concordance().estimate, 2)
            0.59
        """
        return concordance_of(
            *self._scored(data, codes, code_ids, cluster=cluster, weights=weights)
        )

    def calibration(
        self,
        horizon: float,
        data: EventData | None = None,
        *,
        groups: int = 10,
        codes: Any = None,
        code_ids: Any = None,
        cluster: str | None = None,
        weights: str | None = None,
        alpha: float = 0.05,
    ) -> Calibration:
        """Observed against expected events by ``horizon``, in ``groups`` of predicted risk.

        Returns:
            A `Calibration`, whose ``table`` has a row for each group.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.penalized_rates(data, "x1 + x2", penalties=[0.1, 0.01], seed=0)
            >>> len(fit.calibration(365, groups=3).table)
            3
        """
        sample, score = self._scored(data, codes, code_ids, cluster=cluster, weights=weights)
        model = self._model
        stratum = fitted_strata(sample, model.outline)
        return calibration_of(
            sample, model.outline, lambda t: model.mean(score, stratum, t), horizon, groups, alpha
        )

    @property
    def _columns(self) -> list[str]:
        model = self._model
        return model.names[model.n_encoded : len(model.names) - model.n_codes]

    def _codes(self, codes: Any) -> Any:
        if (codes is None) != (self._model.n_codes == 0):
            raise DataError("Pass codes= if the fit was given codes, and only then.")
        return None if codes is None else read_codes(codes, self._model.n_codes)

    def _sparse_score(self, columns: Any, codes: Any, ids: pd.Index) -> Floats:
        model, score = self._model, np.zeros(len(ids))
        for matrix, begin in (columns, model.n_encoded), (codes, len(model.names) - model.n_codes):
            if matrix is not None:
                check_complete(matrix, model.names[begin:], ids)
                score += (
                    matrix.sorted_indices() @ model.path[model.chosen, begin:][: matrix.shape[1]]
                )
        return score

    def _scored(
        self, data: EventData | None, codes: Any, code_ids: Any, **options: Any
    ) -> tuple[Sample, Floats]:
        model = self._model
        if data is None:
            if self._training is None:
                raise DataError("A loaded result holds no data; pass some as data=.")
            return own_sample(self._training[0], codes=codes, **options), self._training[1]
        sample = sample_like(data, model.outline, model.encoder, **options)
        assert sample.study is not None
        ids, beta = sample.spells.ids, model.path[model.chosen, : model.n_encoded]
        columns = subject_columns(sample.study, self._columns, ids) if self._columns else None
        if (codes := self._codes(codes)) is not None:
            codes = match_codes(codes, code_ids, ids)
        parts = [
            combine(x, beta) + offset for x, offset in encoded(sample, model.encoder, len(beta))
        ]
        fixed = self._sparse_score(columns, codes, ids)
        return sample, np.concatenate(parts) + fixed[sample.spells.subject]
