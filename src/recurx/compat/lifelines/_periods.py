"""A frame in lifelines' long format, read as lifelines reads it and checked."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.efron import Ties
from recurx._core.grid import Grid
from recurx._core.risk_sets import Timeline
from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import text_error, to_column
from recurx._data.formula import stack
from recurx._data.groups import group_codes
from recurx._data.messages import counted, show, unknown_column
from recurx._data.ordering import after, order_by
from recurx._errors import DataError, DataWarning, warn
from recurx._rates.partial_likelihood import PartialLikelihood
from recurx.compat.lifelines._errors import BadValues, convergence_warning


@dataclass(frozen=True)
class FitRows:
    """The rows of a fit, in the order and under the index that lifelines gives them."""

    times: pd.DataFrame
    """The columns event, start and stop."""
    covariates: pd.DataFrame
    """The columns that have no other role."""
    weight: Floats | None
    timeline: Timeline
    strata: pd.Index | None
    subject: Ints | None
    n_subjects: int

    @classmethod
    def read(
        cls, df: Any, event: Any, start: Any, stop: Any, weights: Any, id: Any, strata: list[Any]
    ) -> "FitRows":
        if not isinstance(df, pd.DataFrame):
            raise TypeError(f"df must be a pandas DataFrame; got {type(df).__name__}.")
        keys = [*dict.fromkeys(strata if id is None else [*strata, id])]
        roles = [event, start, stop, *keys, *([] if weights is None else [weights])]
        require_columns(df, roles)
        if df.columns.has_duplicates:
            raise DataError(f"df repeats the columns {show(df.columns[df.columns.duplicated()])}.")
        for name in keys:
            refuse(df[name].isna().to_numpy(), df.index, f"Column {name!r} is missing", BadValues)
        n_subjects = df.index.nunique()
        if keys:
            df = df.set_index(keys, drop=False)
        if strata and id is not None:
            df = df.sort_index()

        begin, end = _clock(df, start, stop)
        refuse(after(begin, end), df.index, f"{stop!r} is before {start!r}")
        flags, lasts = _flags(df, event), after(end, begin)
        _check_instant_events(flags & ~lasts, end, df.index)
        weight = None if weights is None else numbers(df, weights)
        if weight is not None:
            refuse(weight <= 0, df.index, f"Weights must be positive, and {weights!r} is not")
        if not len(events := np.flatnonzero(flags & lasts)):
            raise DataError(f"Column {event!r} holds no events, so there is nothing to estimate.")

        stratum, labels = _codes(df, strata) if strata else (None, None)
        subject = None
        if id is not None:
            subject, ids = _codes(df, [id])
            n_subjects = len(ids)
            _warn_of_overlaps(_codes(df, keys)[0] if strata else subject, begin, end, df.index)
        n_strata = 1 if labels is None else len(labels)
        timeline = Timeline(
            begin, end, events, end[events], stratum if n_strata > 1 else None, n_strata
        )
        times = pd.DataFrame(
            {"event": flags, "start": df[start].array, "stop": df[stop].array}, df.index
        )
        return cls(times, df.drop(columns=roles), weight, timeline, labels, subject, n_subjects)

    def likelihood(self, x: Floats) -> tuple[Grid, PartialLikelihood]:
        """The event times, and Efron's partial likelihood with the design ``x``."""
        grid, sets = self.timeline.at_event_times()
        event_weight = None if self.weight is None else self.weight[sets.event_spell]
        ties = Ties.find(sets, event_weight)
        return grid, PartialLikelihood(sets, x, None, self.weight, event_weight, ties=ties)


class Covariates:
    """Makes the design: from a formula, from a list of columns, or from every column."""

    def __init__(self, formula: Any, frame: pd.DataFrame, penalised: bool = False) -> None:
        self._formula = None
        if isinstance(formula, str):
            from recurx.compat.lifelines._formula import FittedFormula

            self._formula = FittedFormula(
                formula, frame, penalised, partial(refuse, error=BadValues)
            )
            names = self._formula.names
        else:
            names = list(frame.columns if formula is None else formula)
        self.names = pd.Index(names, name="covariate")

    def matrix(self, frame: pd.DataFrame) -> Floats:
        if self._formula is None:
            require_columns(frame, list(self.names))
        else:
            frame = self._formula.columns(frame)
        return stack([numbers(frame, name) for name in self.names], len(frame))

    def transform_df(self, df: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The design for a frame, under the key ``"beta_"``."""
        return {"beta_": pd.DataFrame(self.matrix(df), df.index, self.names)}


def require_columns(frame: pd.DataFrame, names: list[Any]) -> None:
    for name in names:
        if name not in frame.columns:
            raise KeyError(str(unknown_column(name, frame.columns, "the frame")))


def numbers(frame: pd.DataFrame, name: Any) -> Floats:
    """A column as finite floats. Text that spells numbers is accepted, as in lifelines."""
    column = frame[name]
    if column.dtype.kind in "mMc":
        raise BadValues(f"Column {name!r} holds {column.dtype}; convert it to real numbers.")
    try:
        values = np.ascontiguousarray(column.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        labels = pd.Index(column.dropna().astype(str).unique())
        raise text_error(name, labels, ", or use it in strata or a formula") from None
    refuse(~np.isfinite(values), frame.index, f"Column {name!r} is NaN or infinite", BadValues)
    return values


def refuse(bad: Bools, index: pd.Index, what: str, error: type[DataError] = DataError) -> None:
    if bad.any():
        raise error(f"{what} {_where(bad, index)}.")


def _where(rows: Bools | Ints, index: pd.Index) -> str:
    labels = index[rows]
    return f"in {counted(len(labels), 'row')}: {show(labels.unique().to_flat_index())}"


def _clock(df: pd.DataFrame, start: Any, stop: Any) -> tuple[Floats, Floats]:
    if df[stop].dtype.kind in "mM":
        origin = df[start].min()
        df = pd.DataFrame({c: (df[c] - origin).dt.total_seconds().array for c in (start, stop)})
    return numbers(df, start), numbers(df, stop)


def _flags(df: pd.DataFrame, name: Any) -> Bools:
    values = numbers(df, name)
    flags = values != 0
    if len(odd := values[flags & (values != 1)]):
        warn(
            f"Column {name!r} holds {show(np.unique(odd))}. Every value but 0 counts as one event.",
            DataWarning,
        )
    return flags


def _codes(df: pd.DataFrame, names: list[Any]) -> tuple[Ints, pd.Index]:
    columns = [df[name] for name in names]
    plain = [isinstance(c.dtype, np.dtype) and c.dtype.kind in "biuf" for c in columns]
    return group_codes(
        [
            to_column(column.to_numpy()) if is_plain else pd.Categorical(column)
            for column, is_plain in zip(columns, plain, strict=True)
        ]
    )


def _check_instant_events(instant: Bools, time: Floats, index: pd.Index) -> None:
    problem = "An event ends a period of no length"
    refuse(instant & (time == 0), index, f"{problem} at time 0 (give it a later stop)")
    if instant.any():
        warn(
            f"{problem} {_where(instant, index)}. Nobody is at risk in such a period, so these "
            "events are left out; give them a later stop to count them.",
            convergence_warning(),
        )


def _warn_of_overlaps(unit: Ints, start: Floats, stop: Floats, index: pd.Index) -> None:
    order = order_by(unit, int(unit.max()) + 1, start)
    order = order[after(stop, start)[order]]
    earlier, later = order[:-1], order[1:]
    overlapping = later[(unit[earlier] == unit[later]) & after(stop[earlier], start[later])]
    if len(overlapping):
        warn(
            f"A subject's periods overlap {_where(overlapping, index)}. "
            "The subject is at risk once for each.",
            DataWarning,
        )
