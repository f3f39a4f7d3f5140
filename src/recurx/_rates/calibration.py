"""Observed against expected events by a horizon, in groups of predicted risk."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.sample import Outline, Sample
from recurx._errors import DataError, DataWarning, check_count, check_numbers, warn
from recurx._inference.intervals import critical_value
from recurx._inference.summary import Summary
from recurx._plottable import Plottable


@dataclass(frozen=True, repr=False)
class Calibration(Plottable):
    """Observed against expected events, both over the time at risk before the horizon.

    Attributes:
        table: A row per group: its ``subjects`` (weighted), the mean count ``predicted`` for full
            follow-up, the events ``observed`` and ``expected``, and their ``ratio`` with a
            cluster-robust interval, ``lower`` and ``upper``, that takes the model as known.
        horizon: The time up to which events count.
    """

    table: pd.DataFrame
    horizon: float

    def __repr__(self) -> str:
        counts = self.table[["subjects", "observed"]]
        whole = dict.fromkeys(counts.columns[(counts % 1 == 0).all()], int)
        return repr(
            Summary("Calibration", self.table.astype(whole), {"horizon": f"{self.horizon:g}"})
        )


def calibration_of(
    sample: Sample,
    fitted: Outline,
    mean: Callable[[Floats], Floats],
    horizon: float,
    groups: int,
    alpha: float,
) -> Calibration:
    """``mean`` gives each spell's fitted mean, under its own covariates, at a time for each."""
    check_numbers("positive", horizon=horizon)
    check_count("groups", groups, 1)
    if fitted.conditional:
        raise DataError("With event strata or gap times, a fit predicts no count by a horizon.")
    if horizon > fitted.last.max():
        warn(f"The fit's follow-up ends at {fitted.last.max():g}, before the horizon.", DataWarning)
    line, spells = sample.timeline, sample.spells
    weight = np.ones(len(line.start)) if sample.weight is None else sample.weight
    early = weight * (line.start < horizon)
    expected = early * (mean(line.stop.clip(max=horizon)) - mean(line.start.clip(max=horizon)))
    size = (line.event_time <= horizon) * (
        1.0 if sample.event_weight is None else sample.event_weight
    )
    observed = np.bincount(line.event_spell, size, len(weight))

    # Groups go by the covariates at entry, which later events cannot have changed.
    first = np.diff(spells.subject, prepend=-1) != 0
    opens = (
        first
        if spells.event_type is None
        else first | (np.diff(spells.event_type, prepend=-1) != 0)
    )
    predicted = np.bincount(spells.subject, opens * mean(np.full(len(weight), float(horizon))))
    if not (seen := np.bincount(spells.subject, early) > 0).any():
        raise DataError(f"Nobody is at risk before the horizon, {horizon:g}.")
    cuts = np.quantile(predicted[seen], np.arange(1, groups) / groups, method="lower")
    group, own = cuts.searchsorted(predicted), weight[first] * seen
    subjects, total = (np.bincount(group, each, groups) for each in (own, own * predicted))
    group = group[spells.subject]
    events, due = (np.bincount(group, each, groups) for each in (observed, expected))
    units, unit = np.unique(sample.cluster * groups + group, return_inverse=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = events / due
        residual = np.bincount(unit, observed - ratio[group] * expected)
        log_se = np.sqrt(np.bincount(units % groups, residual**2, groups)) / events
        log_se[np.bincount(units % groups, minlength=groups) < 2] = np.nan
        spread = np.exp(critical_value(alpha, None) * log_se)
        columns = {"subjects": subjects, "predicted": total / subjects, "observed": events}
        columns |= {
            "expected": due,
            "ratio": ratio,
            "lower": ratio / spread,
            "upper": ratio * spread,
        }
    table = pd.DataFrame(columns)[subjects > 0]
    return Calibration(table.set_axis(pd.RangeIndex(1, len(table) + 1, name="group")), horizon)
