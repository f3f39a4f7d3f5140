"""The effect of one variable against a reference value: contrasts of the terms that use it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.anatomy import DesignColumn, design_columns
from recurx._data.frames import column_names, read_columns
from recurx._data.ordering import take
from recurx._data.queries import check_size
from recurx._data.sample import Sample
from recurx._data.strata import Strata
from recurx._errors import DataError, first_few
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import interval_columns

_N_VALUES = 101


def dose_response_table(
    model: FittedModel, variable: str, values: Any, reference: Any, newdata: Any, alpha: float
) -> pd.DataFrame:
    """The table of `Result.dose_response`."""
    columns = _columns_of(model, variable)
    if not pd.api.types.is_scalar(reference) or pd.isna(reference):
        raise ValueError(f"reference must be one value of {variable!r}; got {reference!r}.")
    values = _usual_values(model, columns, variable) if values is None else values
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    doses = read_columns({variable: [reference, *values]}, [variable])[0][variable]

    others = [*dict.fromkeys(n for each in columns for n in each.variables if n != variable)]
    given = [] if newdata is None else column_names(newdata)
    if lacking := [name for name in others if name not in given]:
        raise DataError(
            f"The effect of {variable!r} depends on {first_few(map(repr, lacking))}. Give the "
            f"values to read it at, as newdata={{{lacking[0]!r}: [...]}}."
        )
    held, n_rows = read_columns(newdata, others) if others else ({}, 1)
    check_size(n_rows * len(doses) * len(model.params), "The contrasts")
    row, dose = np.divmod(np.arange(n_rows * len(doses), dtype=np.int64), len(doses))
    points = {name: take(column, row) for name, column in held.items()}
    points[variable] = take(doses, dose)
    x = np.zeros((len(row), len(model.params)))
    for each in columns:
        x[:, model.names.index(each.name)] = each.values(points, len(row))
    asked = np.flatnonzero(dose)
    x = x[asked] - x[row[asked] * len(doses)]

    estimate, variance = x @ model.params, model.variance_of(x)
    if log := model.report.ratio is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            estimate = np.exp(estimate)
            variance *= estimate**2
    found = interval_columns(estimate, variance, alpha, log=log, df=model.variance.df)
    labels = {name: pd.Index(np.asarray(column)) for name, column in points.items()}
    return Strata(labels).table(asked, found)


def _columns_of(model: FittedModel, variable: str) -> list[DesignColumn]:
    known = [each for each in design_columns(model.encoder) if each.name in model.names]
    names = dict.fromkeys(n for each in known for one in each.ingredients for n in one.variables)
    if not known and design_columns(model.encoder):
        raise DataError("This fit has several parts. Ask one of them, such as fit.recurrent.")
    if not isinstance(variable, str) or variable not in names:
        raise DataError(
            f"No term of this fit uses {variable!r}. Its variables are "
            f"{first_few(names, 20) or 'none'}."
        )
    unread = set(model.names) - {each.name for each in known}
    if more := sorted(n for n in unread if re.search(rf"(?<!\w){re.escape(variable)}(?!\w)", n)):
        raise DataError(
            f"The effect of {variable!r} also depends on {first_few(more)}, which is no term of "
            "the formula. Use contrast."
        )
    return [each for each in known if variable in each.variables]


def _usual_values(model: FittedModel, columns: list[DesignColumn], variable: str) -> Any:
    """A factor's levels, or else the range of a spline's knots or of the data."""
    for one in (one for each in columns for one in each.ingredients):
        if one.factor.label == variable and one.factor.levels is not None:
            return one.factor.levels
    span: Any = columns[0].encoder.knots().get(variable)
    sample = model.training and getattr(model.training.equation, "sample", None)
    if span is None and isinstance(sample, Sample):
        span = sample.spells.columns.get(variable)
    if span is None:
        raise DataError(f"This fit does not hold the range of {variable!r}; pass values=.")
    if isinstance(span, pd.Categorical) or len(np.unique(span)) <= 2 < len(span):
        return pd.Series(span).drop_duplicates().sort_values()
    return np.linspace(np.min(span), np.max(span), _N_VALUES)
