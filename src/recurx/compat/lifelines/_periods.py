"""A frame of periods or of durations, read as lifelines reads it and checked."""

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
    """The rows of a fit, with the role of each column."""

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
        """From the long format, in the order and under the index that lifelines gives it."""
        keys = [*dict.fromkeys(strata if id is None else [*strata, id])]
        roles = [event, start, stop, *keys, *([] if weights is None else [weights])]
        _check_frame(df, roles, keys)
        n_subjects = df.index.nunique()
        if keys:
            df = df.set_index(keys, drop=False)
        if strata and id is not None:
            df = df.sort_index()

        begin, end = _clock(df, start, stop)
        refuse(after(begin, end), df.index, f"{stop!r} is before {start!r}")
        flags, lasts = _flags(df, event), after(end, begin)
        _check_instants(~lasts, flags, end, df.index)
        weight = _weights(df, weights)
        require_events(events := np.flatnonzero(flags & lasts), event)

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

    @classmethod
    def read_durations(
        cls,
        df: Any,
        duration: Any,
        event: Any,
        entry: Any,
        weights: Any,
        cluster: Any,
        strata: list[Any],
    ) -> "FitRows":
        """From one row a subject, in the frame's order. `subject` numbers the clusters."""
        keys = strata if cluster is None else [*strata, cluster]
        roles = [duration, *keys, *(name for name in (event, entry, weights) if name is not None)]
        _check_frame(df, roles, keys)
        end = numbers(df, duration)
        if entry is None:  # everyone is at risk from the first, even at a duration of 0
            begin = np.full(len(df), 2 * end.min(initial=0) - 1)
        else:
            begin = numbers(df, entry)
            problem = f"{entry!r} is not before {duration!r} (entry >= duration)"
            refuse(~after(end, begin), df.index, problem)
        flags = np.ones(len(df), np.bool_) if event is None else _flags(df, event)
        events = np.flatnonzero(flags)
        stratum, labels = _codes(df, strata) if strata else (None, None)
        n_strata = 1 if labels is None else len(labels)
        timeline = Timeline(
            begin, end, events, end[events], stratum if n_strata > 1 else None, n_strata
        )
        subject, ids = (np.arange(len(df)), df.index) if cluster is None else _codes(df, [cluster])
        times = pd.DataFrame({"event": flags, "start": begin, "stop": end}, df.index)
        covariates, weight = df.drop(columns=roles), _weights(df, weights)
        return cls(times, covariates, weight, timeline, labels, subject, len(ids))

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

    def matrix(self, frame: pd.DataFrame, allow_missing: bool = False) -> Floats:
        return stack(self.columns(frame, allow_missing), len(frame))

    def columns(self, frame: pd.DataFrame, allow_missing: bool = False) -> list[Floats]:
        if self._formula is None:
            require_columns(frame, list(self.names))
        else:
            frame = self._formula.columns(frame, allow_missing)
        return [numbers(frame, name, allow_missing) for name in self.names]

    def transform_df(self, df: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The design for a frame, under the key ``"beta_"``."""
        return {"beta_": pd.DataFrame(self.matrix(df), df.index, self.names)}


def require_columns(frame: pd.DataFrame, names: list[Any]) -> None:
    for name in names:
        if name not in frame.columns:
            raise KeyError(str(unknown_column(name, frame.columns, "the frame")))


def require_events(events: Ints, column: Any) -> None:
    if not len(events):
        raise DataError(f"Column {column!r} holds no events, so there is nothing to estimate.")


def numbers(frame: pd.DataFrame, name: Any, allow_missing: bool = False) -> Floats:
    """A column as finite floats. Text that spells numbers is accepted, as in lifelines."""
    column = frame[name]
    if column.dtype.kind in "mMc":
        raise BadValues(f"Column {name!r} holds {column.dtype}; convert it to real numbers.")
    try:
        values = np.ascontiguousarray(column.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        labels = pd.Index(column.dropna().astype(str).unique())
        raise text_error(name, labels, ", or use it in strata or a formula") from None
    if allow_missing:
        refuse(np.isinf(values), frame.index, f"Column {name!r} is infinite", BadValues)
    else:
        refuse(~np.isfinite(values), frame.index, f"Column {name!r} is NaN or infinite", BadValues)
    return values


def refuse(bad: Bools, index: pd.Index, what: str, error: type[DataError] = DataError) -> None:
    if bad.any():
        raise error(f"{what} {_where(bad, index)}.")


def _where(rows: Bools | Ints, index: pd.Index) -> str:
    labels = index[rows]
    return f"in {counted(len(labels), 'row')}: {show(labels.unique().to_flat_index())}"


def _check_frame(df: Any, roles: list[Any], keys: list[Any]) -> None:
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"df must be a pandas DataFrame; got {type(df).__name__}.")
    require_columns(df, roles)
    if df.columns.has_duplicates:
        raise DataError(f"df repeats the columns {show(df.columns[df.columns.duplicated()])}.")
    for name in keys:
        refuse(df[name].isna().to_numpy(), df.index, f"Column {name!r} is missing", BadValues)


def _weights(df: pd.DataFrame, name: Any) -> Floats | None:
    if name is None:
        return None
    weight = numbers(df, name)
    refuse(weight <= 0, df.index, f"Weights must be positive, and {name!r} is not")
    return weight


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


def _check_instants(instant: Bools, event: Bools, time: Floats, index: pd.Index) -> None:
    """Users filter these warnings by their opening words, which are those of lifelines."""
    if not instant.any():
        return
    at_zero, lost = instant & (time == 0), instant & event
    problem = "An event ends a period of no length"
    refuse(at_zero & event, index, f"{problem} at time 0 (give it a later stop)")
    opening = "There exist rows in your DataFrame with start and stop"
    if at_zero.any():
        warn(
            f"{opening} both at time 0, {_where(at_zero, index)}. They add no time at risk, and "
            "can be safely dropped.",
            RuntimeWarning,
        )
    if lost.any():
        warn(
            f"{opening} equal and a death event. {problem} {_where(lost, index)}. Nobody is at "
            "risk in such a period, so these events are left out; give them a later stop to count "
            "them.",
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
