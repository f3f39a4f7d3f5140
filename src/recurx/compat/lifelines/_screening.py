"""Warnings from a look at the data. Users filter them by their opening words, as in lifelines."""

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._errors import warn
from recurx.compat.lifelines._errors import convergence_warning, statistical_warning

_LOW_VARIANCE = 1e-4
_GLANCE = 2000


def warn_of_low_variance(
    columns: list[Floats], names: pd.Index, event: Bools | None = None
) -> None:
    """Over all rows; and given ``event``, among the rows with an event and among those without."""
    low = _has_low_variance(columns, slice(None))
    if low.any():
        warn(
            f"Column(s) {names[low].tolist()} have very low variance. Remove a column that is "
            "all but constant; one that is only in large units does no harm.",
            convergence_warning(),
        )
    if event is None:
        return
    among_events, among_rest = (
        _has_low_variance(columns, np.flatnonzero(e)) for e in (event, ~event)
    )
    for name in names[(among_events | among_rest) & ~low][:1]:
        warn(
            f"Column {name} have very low variance when conditioned on death event present or "
            "not. If it tells the rows with an event from the others ('complete separation'), its "
            "coefficient has no finite estimate without a penalizer.",
            convergence_warning(),
        )


def warn_of_sampling_weights(weight: Floats | None) -> None:
    if weight is not None and (weight != np.floor(weight)).any():
        warn(
            "It appears your weights are not integers. These standard errors take a weight to "
            "count identical subjects; for sampling or propensity weights, pass robust=True.",
            statistical_warning(),
        )


def _has_low_variance(columns: list[Floats], rows: Ints | slice) -> Bools:
    """The sum of squares of some rows is at most that of all, so a glance clears most columns."""

    def is_low(values: Floats) -> bool:
        limit, some = _LOW_VARIANCE * (len(values) - 1), values[:: len(values) // _GLANCE + 1]
        return limit > 0 and all(len(each) * each.var() < limit for each in (some, values))

    return np.array([is_low(column[rows]) for column in columns], np.bool_)
