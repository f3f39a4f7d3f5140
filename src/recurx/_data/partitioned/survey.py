"""What the partitions must agree on before any is read: event types, categories and the clock."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._data.columns import concatenate, unusable
from recurx._data.frames import Table
from recurx._data.partitioned.tasks import compute, task
from recurx._data.roles import type_codes
from recurx._data.spells import Column
from recurx._data.times import Times, read_times
from recurx._errors import DataError


class Survey(NamedTuple):
    types: tuple[object, ...]
    """Of all rows, also of those that will be dropped."""
    times: list[Times]
    """Witnesses of the columns that hold dates, durations or text."""
    levels: dict[str, dict[str, pd.Index]]
    """By table and categorical column, the categories. Joining rows would order them by chance."""


class _Glance(NamedTuple):
    types: list[Column]
    times: list[Times]
    levels: dict[str, Column]


def survey(
    frames: Mapping[str, Any],
    ids: Collection[str],
    times: Mapping[str, Collection[object]],
    types: Mapping[str, str | None],
) -> Survey:
    """Read the few columns that matter. ``times`` and ``types`` name columns by table."""
    tasks = []
    for role, frame in frames.items():
        kinds = frame.dtypes.to_dict()
        dated = [n for n in kinds if n in times[role] and kinds[n].kind not in "biuf"]
        factors = [n for n in kinds if isinstance(kinds[n], pd.CategoricalDtype) and n not in ids]
        if used := [name for name in kinds if name in (*dated, *factors, types.get(role))]:
            asked = {"dated": dated, "factors": factors, "types": types.get(role)}
            tasks += [(role, task(_look, part, **asked)) for part in frame[used].to_delayed()]
    seen, witnesses = list[Column](), dict[Any, list[Times]]()
    levels: dict[str, dict[str, list[Column]]] = {role: {} for role in frames}
    for (role, _), own in zip(tasks, compute(*(each for _, each in tasks)), strict=True):
        seen += own.types
        for each in own.times:
            witnesses.setdefault((role, each.name, each.kind), []).append(each)
        for name, column in own.levels.items():
            levels[role].setdefault(name, []).append(column)
    (name,) = types.values()
    return Survey(
        type_codes(concatenate(seen, name), str(name))[1] if seen else (),
        [_pooled(each) for each in witnesses.values()],
        {role: {n: _categories(c, n) for n, c in own.items()} for role, own in levels.items()},
    )


def _look(frame: pd.DataFrame, dated: list[str], factors: list[str], types: str | None) -> _Glance:
    table, seen = Table(frame, snapshot=False), _Glance([], [], {})
    if types is not None:
        gaps = unusable(column := table.column(types))
        if len(distinct := pd.unique(column if gaps is None else column[~gaps])):
            seen.types.append(distinct)
    for name in dated:
        with suppress(DataError):  # the builder gives it again, if it reads this column
            if len((few := read_times(table, name).witnesses()).values):
                seen.times.append(few)
    for name in factors:
        seen.levels[name] = frame[name].astype("category").array[:0].copy()
    return seen


def _categories(columns: Sequence[Column], name: str) -> pd.Index:
    return pd.Categorical(concatenate(columns, name)).categories


def _pooled(parts: Sequence[Times]) -> Times:
    values, zoned = np.concatenate([each.values for each in parts]), None
    if any(each.utc is not None for each in parts):
        zoned = np.concatenate([each.values if each.utc is None else each.utc for each in parts])
    return Times(parts[0].name, parts[0].kind, values, zoned, parts[0].zone).witnesses()
