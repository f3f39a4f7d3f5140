"""Partitions that hold whole subjects, or whole clusters, with as few rows moved as will do."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from recurx._core.types import Array, Bools
from recurx._data.columns import is_text
from recurx._data.frames import Table
from recurx._data.partitioned.tasks import Task, compute, loaders, task, unmoved
from recurx._data.roles import Keys, read_ids
from recurx._data.text_ids import hash_text

#: One partition of each table, by the argument that the table was given as.
Tables = dict[str, pd.DataFrame]

_HASH = "__recurx_hash__"
#: Partitions are joined up to so many values, unless fewer than so many would be left. Each costs
#: some tasks a round, and arrays below 4 MB are made of small pages, which are slow to get.
_JOINED_CELLS, _FEWEST_JOINED = 2**23, 7


class _KeySpan(NamedTuple):
    low: Any
    high: Any
    rows: int


class _Neighbours(NamedTuple):
    parts: list[int]
    gains: list[int]
    """The partitions whose first key is theirs."""
    loses: bool
    """Whether their own first key is another's."""


def no_rows(frame: Any) -> pd.DataFrame:
    """An empty pandas frame with the columns, types and index of a Dask one."""
    return make_meta(frame)


def regroup(frame: Any, key: str) -> list[Task]:
    """Pandas frames in which each value of ``key`` is in only one.

    Where the partitions' ranges of keys at most touch, only the rows on a border move, and small
    neighbours are joined. Otherwise all rows are shuffled.
    """
    parts, keys = frame.to_delayed(), frame[[key]].to_delayed()
    if not len(parts) == len(keys) == frame.npartitions:
        keys = parts  # Dask has joined files, by how many of their columns are read
    told = compute(*(task(_span, part, key=key) for part in keys))
    spans = sorted((span, j) for j, span in enumerate(told) if span is not None)
    if any(left.high > right.low for (left, _), (right, _) in pairwise(spans)):
        return _shuffled(_hashed(frame, [key]), frame.npartitions)
    most = min(_JOINED_CELLS // len(frame.columns), sum(s.rows for s, _ in spans) / _FEWEST_JOINED)
    loads = loaders(parts)
    groups = [_Neighbours([j], [], False) for j, span in enumerate(told) if span is None]
    owner, rows = dict[Any, _Neighbours](), np.inf
    for span, j in spans:
        # A key belongs to the first group that has it. In later ones it is the smallest.
        earlier = owner.get(span.low)
        if not loads or rows + span.rows > most or (earlier and earlier is not groups[-1]):
            groups.append(_Neighbours([], [], loses=earlier is not None))
            rows = 0
            if earlier:
                earlier.gains.append(j)
        groups[-1].parts.append(j)
        owner.setdefault(span.high, groups[-1])
        rows += span.rows

    def mended(own: list[int], gains: list[int], loses: bool) -> Task:
        rows = [unmoved(_first_rows, parts[j], key=key) for j in gains]
        if len(own) > 1:  # read in one task, so that they meet without travelling
            return unmoved(_joined, *rows, loads=[loads[j] for j in own], key=key, loses=loses)
        part = parts[own[0]]
        return unmoved(_mended, part, *rows, key=key, loses=loses) if rows or loses else part

    return [mended(*group) for group in groups]


def align(frames: Mapping[str, Any], ids: Sequence[str], cluster: str | None) -> list[list[Task]]:
    """Per partition, a pandas frame of each table, with all the rows of some subjects.

    With ``cluster``, a column of the first table, the subjects are those of whole clusters.
    """
    n = max(frame.npartitions for frame in frames.values())
    tables = [_shuffled(_hashed(frame, ids), n) for frame in frames.values()]
    first = tables[0]
    for j, frame in enumerate(frames.values()) if cluster is not None else ():
        # A record's cluster is known only once it lies beside its subject.
        pairs = zip(tables[j], first, strict=True)
        routed = [unmoved(_with_cluster_hash, *pair, ids=ids, cluster=cluster) for pair in pairs]
        tables[j] = _shuffled(dd.from_delayed(routed, _meta(frame), verify_meta=False), n)
    return [list(each) for each in zip(*tables, strict=True)]


def gathered(*frames: pd.DataFrame, levels: Mapping[str, Mapping[str, Any]]) -> Tables:
    """A partition's tables. ``levels`` has, for each, the categories of all partitions."""
    tables = {}
    for frame, (role, own) in zip(frames, levels.items(), strict=True):
        tables[role] = frame = frame.copy(deep=False)
        if _HASH in frame.columns:
            del frame[_HASH]
        for name in own.keys() & set(frame.columns):
            frame[name] = frame[name].astype("category").cat.set_categories(own[name])
    return tables


def _keys(frame: pd.DataFrame, key: str) -> tuple[Keys, Bools]:
    keys = read_ids(Table(frame, snapshot=False), key)
    return keys, np.ones(len(frame), np.bool_) if keys.absent is None else ~keys.absent


def _span(frame: pd.DataFrame, key: str) -> _KeySpan | None:
    keys, present = _keys(frame, key)
    keys = keys if keys.absent is None else keys.take(np.flatnonzero(present))
    if not len(keys.values):
        return None
    low, high = keys.ids([keys.values.argmin(), keys.values.argmax()]).tolist()
    return _KeySpan(low, high, len(frame))


def _is_first(frame: pd.DataFrame, key: str) -> Bools:
    keys, present = _keys(frame, key)
    return present & (keys.values == keys.values.min(where=present, initial=2**63 - 1))


def _first_rows(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    return frame.take(np.flatnonzero(_is_first(frame, key)))


def _mended(frame: pd.DataFrame, *gains: pd.DataFrame, key: str, loses: bool) -> pd.DataFrame:
    if loses:
        n = np.count_nonzero(first := _is_first(frame, key))
        frame = frame.iloc[n:] if first[:n].all() else frame[~first]
    return pd.concat([frame, *gains], ignore_index=True) if gains else frame


def _joined(*gains: pd.DataFrame, loads: Sequence[Any], key: str, loses: bool) -> pd.DataFrame:
    return _mended(*(load() for load in loads), *gains, key=key, loses=loses)


def _meta(frame: Any) -> pd.DataFrame:
    return no_rows(frame).assign(**{_HASH: np.empty(0, np.uint64)})


def _hashed(frame: Any, keys: Sequence[str]) -> Any:
    return frame.map_partitions(_with_hash, tuple(keys), meta=_meta(frame), enforce_metadata=False)


def _shuffled(hashed: Any, n: int) -> list[Task]:
    return hashed.shuffle(on=_HASH, ignore_index=True, npartitions=n).to_delayed()


def _with_hash(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    hashes = _hashes(frame, keys[0])
    for key in keys[1:]:
        hashes = pd.util.hash_array(hashes) + _hashes(frame, key)
    return frame.assign(**{_HASH: hashes})


def _with_cluster_hash(
    frame: pd.DataFrame, subjects: pd.DataFrame, ids: Sequence[str], cluster: str
) -> pd.DataFrame:
    """The rows of no subject may go anywhere, to be refused or counted there."""
    known, own = (_labels(each, ids) for each in (subjects, frame))
    hashes = pd.Series(_hashes(subjects, cluster), known)[~known.duplicated()]
    return frame.assign(**{_HASH: hashes.reindex(own, fill_value=0).to_numpy(np.uint64)})


def _labels(frame: pd.DataFrame, ids: Sequence[str]) -> pd.Index:
    """Each row's id as it is read, and None for a missing one."""
    keys = read_ids(Table(frame, snapshot=False), ids[0] if len(ids) == 1 else tuple(ids))
    rows = np.flatnonzero(keys.present(np.ones(len(frame), np.bool_)))
    labels = np.full(len(frame), None)
    labels[rows] = keys.ids(rows).to_numpy(object)
    return pd.Index(labels, object, tupleize_cols=False)


def _hashes(frame: pd.DataFrame, key: str) -> Array:
    """Hash the keys as they are read, so that 7 meets 7.0, and "a" meets "a "."""
    if (hashes := hash_text(Table(frame, snapshot=False).raw(key), tidy=True)) is not None:
        return hashes
    hashes = np.zeros(len(frame), np.uint64)
    keys, present = _keys(frame, key)
    values = keys.values[present]
    hashes[present] = _hash(values) if keys.labels is None else _hash(keys.labels)[values]
    return hashes


def _hash(values: Array | pd.Index) -> Any:
    if isinstance(values, pd.Index) and is_text(values):
        return hash_text(values, tidy=False)
    array = np.asarray(values)
    return pd.util.hash_array(array.astype(np.float64) if array.dtype.kind in "iuf" else array)
