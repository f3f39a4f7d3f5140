"""Events over person-time, by group and by band of time.

With N_c and T_c a cluster's events and time in a cell, the rate is sum N / sum T, and its robust
variance is sum (N_c - rate T_c)^2 / (sum T)^2.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.endpoints import read_endpoint
from recurx._data.event_data import EventData
from recurx._data.groups import dense_codes
from recurx._data.ordering import after
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Block, Names, Outline
from recurx._data.times import conversion
from recurx._errors import DataError, DataWarning, check_numbers, warn
from recurx._inference.intervals import interval_columns
from recurx._inference.options import NOT_A_REGRESSION, FitOptions, Shared, fit_call


class _Totals(NamedTuple):
    """Each is (groups, bands), and a sum over clusters."""

    subjects: Floats
    clusters: Floats
    events: Floats
    time: Floats
    events_squared: Floats
    events_by_time: Floats
    time_squared: Floats
    time_by_weight: Floats


@fit_call(without=NOT_A_REGRESSION)
def rate_table(
    data: EventData,
    by: Names = None,
    *,
    per: float = 1,
    unit: str | None = None,
    breaks: Any = None,
    outcome: Any = None,
    alpha: float = 0.05,
    **shared: Unpack[Shared],
) -> pd.DataFrame:
    """Count the events and the time at risk, and give their ratio, for each group and event type.

    Args:
        data: The events.
        by: Columns whose combinations get a row each. One that changes divides a subject's time.
        per: The person-time that the rate refers to, such as 100.
        unit: ``"days"``, ``"weeks"``, ``"months"`` or ``"years"``, for person-time, ``per`` and
            ``breaks``. The column is then named for it, as ``person_years``. By default the data's.
        breaks: Times at which to cut follow-up into bands ``(start, stop]``.
        outcome: By default every event counts. Otherwise as in `proportional_hazards`.
        alpha: The level of the intervals, which allow for overdispersion.

    Returns:
        A frame of ``subjects``, ``events``, ``person_time``, ``rate``, ``lower`` and ``upper``,
        after the columns that name the row. Events and time are weighted, and events count by
        their increments. The rate is NaN where nobody is at risk. ``attrs["dropped"]`` counts
        what was left out, and ``attrs["unit"]`` is the unit of person-time.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.rate_table(data, by="trt", per=100).columns.tolist()
        ['trt', 'subjects', 'events', 'person_time', 'rate', 'lower', 'upper']
    """
    options = replace(FitOptions(**shared), strata=by)
    check_numbers("positive", per=per)
    sample = options.summable(data, [], outcome=None if outcome is None else read_endpoint(outcome))
    scale = 1.0 if unit is None else conversion(sample.outline.unit, unit)
    strata, shown = sample.outline.strata, _edges(breaks, sample.outline, scale)
    edges = shown / scale
    check_size(len(_Totals._fields) * len(strata) * len(edges), "The table")
    blocks = sample.lay_out(sample.design(options.formula(data, "1")), "fewer")[1]
    sums = _Totals(*blocks.total(_totals, edges).reshape(len(_Totals._fields), -1))
    stratum, band = np.divmod(np.arange(len(sums.time)), len(edges) - 1)
    if not sums.time.any():
        raise DataError(f"There is no time at risk: column {options.weights!r} is zero throughout.")

    time = np.where(sums.time > 0, sums.time, np.nan)
    rate = sums.events / time
    spread = sums.events_squared - 2 * rate * sums.events_by_time + rate**2 * sums.time_squared
    limits = interval_columns(rate, np.where(sums.clusters > 1, spread, np.nan) / time**2, alpha)
    # Without events there is no spread to see, and the limit is the exact one of a Poisson count.
    none, sized = rate == 0, sample.counts.sized
    poisson = np.nan if sized else -np.log(alpha / 2) * sums.time_by_weight / time**2
    if (lone := (sums.clusters == 1) & ~none).any():
        warn(
            f"Some rates in {strata.name(stratum[lone])} come from one cluster, and have no "
            "interval.",
            DataWarning,
        )
    whole = options.weights is None and not sized
    columns = {} if breaks is None else {"start": shown[band], "stop": shown[band + 1]}
    columns |= {
        "subjects": sums.subjects.astype(np.int64),
        "events": sums.events.astype(np.int64) if whole else sums.events,
        f"person_{unit or 'time'}": scale * sums.time,
        "rate": per / scale * rate,
        "lower": per / scale * np.where(none, 0.0, limits["lower"]),
        "upper": per / scale * np.where(none, poisson, limits["upper"]),
    }
    table = strata.table(stratum, columns)
    table.attrs["dropped"] = dict(sample.counts.dropped)
    table.attrs["unit"] = unit or sample.outline.unit
    return table


def _edges(breaks: Any, outline: Outline, scale: float) -> Floats:
    """The first entry, the breaks within follow-up, and the last exit, in the table's unit."""
    first, last = scale * outline.first.min(), scale * outline.last.max()
    if breaks is None:
        return np.array([first, last])
    cuts = read_times(breaks)
    if not len(cuts) or (np.diff(cuts) <= 0).any():
        raise ValueError(f"breaks must be times that increase; got {breaks!r}.")
    early, late = ~after(cuts, np.full(len(cuts), first)), ~after(np.full(len(cuts), last), cuts)
    if early.sum() > 1 or late.sum() > 1 or cuts[0] >= last or cuts[-1] < first:
        raise DataError(
            f"breaks make a band without time at risk: follow-up is from {first:g} to {last:g}."
        )
    return np.concatenate([[first], cuts[~(early | late)], [last]])


def _totals(block: Block, edges: Floats) -> Floats:
    """(fields of `_Totals`, groups, bands), in a pass over the spells for each band."""
    sample, line = block.sample, block.sample.timeline
    n, n_groups = len(line.start), line.n_strata
    weight = np.ones(n) if sample.weight is None else sample.weight
    size = np.ones(len(line.event_time)) if sample.event_weight is None else sample.event_weight

    def within_groups(owner: Ints) -> tuple[Ints, Ints]:
        """Each spell's pair of owner and group, and each pair's group."""
        pair, keys = dense_codes(owner if line.stratum is None else owner * n_groups + line.stratum)
        return pair, keys % n_groups

    person, of_person = within_groups(sample.spells.subject)
    unit, of_unit = within_groups(sample.cluster)
    out = np.empty((len(_Totals._fields), n_groups, len(edges) - 1))
    waiting = np.ones(len(size), np.bool_)
    for band in range(len(edges) - 1):
        start, stop = np.maximum(line.start, edges[band]), np.minimum(line.stop, edges[band + 1])
        exposure = np.where(after(stop, start), weight * (stop - start), 0.0)
        later = after(line.event_time, np.full(len(size), edges[band + 1]))
        counted, waiting = size * (waiting & ~later), later
        events = group_sums(unit[line.event_spell], len(of_unit), counted)
        time = group_sums(unit, len(of_unit), exposure)
        seen = group_sums(person, len(of_person), exposure) > 0
        by_weight = group_sums(unit, len(of_unit), exposure * weight)
        parts = [time > 0, events, time, events**2, events * time, time**2, by_weight]
        out[0, :, band] = np.bincount(of_person, seen, n_groups)
        out[1:, :, band] = [np.bincount(of_unit, part, n_groups) for part in parts]
    return out
