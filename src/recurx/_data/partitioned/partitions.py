"""Partitions that hold whole subjects, or whole clusters, with as few rows moved as will do."""

from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from recurx._core.types import Array, Bools
from recurx._data.columns import concatenate, unusable
from recurx._data.frames import Table
from recurx._data.partitioned.tasks import Task, compute, keep, task
from recurx._data.roles import Keys, read_ids, type_codes
from recurx._data.spells import Column


def no_rows(frame: Any) -> pd.DataFrame:
    """An empty pandas frame with the columns, types and index of a Dask one."""
    return make_meta(frame)


def survey_types(frame: Any, name: str | None) -> tuple[object, ...]:
    """The event types in the column ``name``, of all partitions."""
    if name is None:
        return ()
    found = compute(*(task(_distinct, part, name=name) for part in frame[[name]].to_delayed()))
    seen = [each for each in found if len(each)]
    return type_codes(concatenate(seen, name), name)[1] if seen else ()


def _distinct(frame: pd.DataFrame, name: str) -> Column:
    column = Table(frame, snapshot=False).column(name)
    return pd.unique(column if (gaps := unusable(column)) is None else column[~gaps])


def regroup(frame: Any, key: str) -> list[Task]:
    """Pandas frames in which each value of ``key`` is in only one.

    Where the partitions' ranges of keys at most touch, only the rows on a border move. Otherwise
    all rows are shuffled.
    """
    parts = frame.to_delayed()
    found = keep(*(task(_survey, part, key=key) for part in parts))
    told = compute(*(task(itemgetter(0), each) for each in found))
    spans = sorted((span, j) for j, (span, _) in enumerate(told) if span is not None)
    if any(left[1] > right[0] for (left, _), (right, _) in pairwise(spans)):
        parts = _shuffled(frame, key)
    else:
        _mend_borders(parts, found, spans, key)
    # Partitions may differ in their categories, and joining rows would order those by chance.
    levels: dict[str, list[Column]] = {}
    for _, own in told:
        for name, column in own.items():
            levels.setdefault(name, []).append(column)
    shared = {name: concatenate(columns, name).dtype for name, columns in levels.items()}
    return [task(_with_levels, part, levels=shared) for part in parts] if shared else parts


def _mend_borders(parts: list[Task], found: list[Task], spans: list[Any], key: str) -> None:
    # A key belongs to the first partition that has it. In later ones it is the smallest.
    owner: dict[Any, int] = {}
    gains: dict[int, list[Task]] = {}
    for (low, high), j in spans:
        if low in owner:
            gains.setdefault(owner[low], []).append(task(itemgetter(1), found[j]))
            parts[j] = task(_without_first, parts[j], key=key)
        owner.setdefault(high, j)
    for j, rows in gains.items():
        parts[j] = task(_joined, parts[j], *rows)


def _with_levels(frame: pd.DataFrame, levels: dict[str, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in levels.items():
        frame[name] = frame[name].astype("category").cat.set_categories(dtype.categories)
    return frame


def _keys(frame: pd.DataFrame, key: str) -> tuple[Keys, Bools]:
    keys = read_ids(Table(frame, snapshot=False), key)
    return keys, np.ones(len(frame), np.bool_) if keys.absent is None else ~keys.absent


def _is_first(keys: Keys, present: Bools) -> Bools:
    return present & (keys.values == keys.values[present].min())


def _survey(frame: pd.DataFrame, key: str) -> tuple[Any, pd.DataFrame | None]:
    """The smallest and largest key with the other columns' categories; the smallest key's rows."""
    levels = {
        name: pd.Categorical([], dtype=dtype)
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and name != key
    }
    keys, present = _keys(frame, key)
    if not len(rows := np.flatnonzero(present)):
        return (None, levels), None
    values = keys.values[rows]
    span = keys.ids(rows[[values.argmin(), values.argmax()]])
    return (tuple(span.tolist()), levels), frame[_is_first(keys, present)]


def _without_first(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    return frame[~_is_first(*_keys(frame, key))]


def _joined(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)


def _shuffled(frame: Any, key: str) -> list[Task]:
    name = "hash"
    while name in frame.columns:
        name += "_"
    meta = no_rows(frame).assign(**{name: np.empty(0, np.uint64)})
    hashed = frame.map_partitions(_with_hash, key, name, meta=meta, enforce_metadata=False)
    return hashed.shuffle(on=name, ignore_index=True).to_delayed()


def _with_hash(frame: pd.DataFrame, key: str, name: str) -> pd.DataFrame:
    """Hash the keys as they are read, so that 7 meets 7.0, and "a" meets "a "."""
    keys, present = _keys(frame, key)
    hashes = np.zeros(len(frame), np.uint64)
    values = keys.values[present]
    hashes[present] = _hash(values) if keys.labels is None else _hash(keys.labels)[values]
    return frame.assign(**{name: hashes})


def _hash(values: Array | pd.Index) -> Array:
    array = np.asarray(values)
    return pd.util.hash_array(array.astype(np.float64) if array.dtype.kind in "iuf" else array)
