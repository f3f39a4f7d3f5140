"""Sorting, searching and gathering in arrays grouped by subject."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core import intervals
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import TIME_TOLERANCE, Array, Bools, Floats, Ints

_SMALL_GROUP = 64


def after(later: Floats, earlier: Floats) -> Bools:
    """Where ``later`` is after ``earlier`` by more than rounding."""
    out = np.empty(len(later), np.bool_)
    times = np.asarray(later, np.float64), np.asarray(earlier, np.float64)
    if times[1].shape != out.shape:
        times = times[0], np.broadcast_to(times[1], out.shape)
    run_chunks(partial(intervals.are_after, *times, TIME_TOLERANCE, out.view(np.uint8)), len(out))
    return out


def same_time(a: Floats, b: Floats) -> Bools:
    """Where two times differ by rounding at most."""
    return ~(after(a, b) | after(b, a))


def take(values: Any, rows: Ints | None) -> Any:
    """``values[rows]`` for valid positions, on the thread pool; None stands for every row."""
    if rows is None or values is None:
        return values
    if isinstance(values, pd.Categorical):
        codes = take(values.codes, rows)
        return pd.Categorical.from_codes(codes, dtype=values.dtype, validate=False)
    if len(rows) <= CHUNK:
        return values.take(rows, mode="clip")
    out = np.empty(len(rows), values.dtype)
    # The default mode would copy through a buffer.
    run_chunks(lambda a, b: values.take(rows[a:b], out=out[a:b], mode="clip"), len(rows))
    return out


def group_offsets(group: Ints, n_groups: int) -> Ints:
    """Where each group begins once sorted, and where the last one ends."""
    offsets = np.zeros(n_groups + 1, np.int64)
    np.cumsum(np.bincount(group, minlength=n_groups), out=offsets[1:])
    return offsets


def order_by(group: Ints, n_groups: int, time: Floats) -> Ints:
    """The stable order by group, in ``range(n_groups)``, and then by time: a counting sort."""
    offsets = group_offsets(group, n_groups)
    if (group[1:] >= group[:-1]).all():
        order, dealt = np.arange(len(group), dtype=np.int64), time.copy()
    else:
        order, place = np.empty(len(group), np.int64), np.empty(len(group), np.int64)
        intervals.deal(group, offsets.copy(), place)
        run_chunks(partial(intervals.invert, place, order), len(group))
        dealt = take(time, order)
    run_chunks(partial(intervals.sort_small_groups, offsets, dealt, order, _SMALL_GROUP), n_groups)
    for large in np.flatnonzero(np.diff(offsets) > _SMALL_GROUP):
        rows = slice(offsets[large], offsets[large + 1])
        order[rows] = order[rows][np.argsort(dealt[rows], kind="stable")]
    return order


def order_words(words: Array) -> Ints:
    """The order of distinct rows of integers. Only ties on the first word need the slow sort."""
    varying = [column for column in words.T if (column != column[:1]).any()] or [words[:, 0]]
    key = varying[0]
    if len(varying) > 1:  # the bits that all share give way to those of the next word
        shared = 64 - int(np.bitwise_or.reduce(key ^ key[0])).bit_length()
        if shared:
            key = key << np.uint64(shared) | varying[1] >> np.uint64(64 - shared)
    order = np.argsort(key)
    tied = np.zeros(len(order), np.bool_)
    tied[1:] = np.diff(key[order]) == 0
    tied[:-1] |= tied[1:]
    rows = order[tied]
    order[tied] = rows[np.lexsort([column[rows] for column in varying[::-1]])]
    return order


def locate(borders: Ints, rows: Ints) -> Ints:
    """For ascending ``rows``, none before the first border, the last border at or before each."""
    out = np.empty(len(rows), np.int64)

    def work(a: int, b: int) -> None:
        first = int(borders.searchsorted(rows[a], "right")) - 1 if a else 0
        intervals.locate(borders, rows[a:b], out[a:b], first)

    run_chunks(work, len(rows))
    return out


def search_groups(offsets: Ints, anchors: Floats, group: Ints, time: Floats) -> Ints:
    """For each time, the first of its group's anchors that it is not after, or the group's end."""
    out = np.empty(len(group), np.int64)
    run_chunks(
        lambda a, b: intervals.search_groups(
            offsets, anchors, group[a:b], time[a:b], TIME_TOLERANCE, out[a:b]
        ),
        len(group),
    )
    return out


def match_times(offsets: Ints, anchors: Floats, group: Ints, time: Floats) -> Ints:
    """For each time, the anchor of its group that is the same time, or -1."""
    if not len(anchors):
        return np.full(len(group), -1, np.int64)
    place = search_groups(offsets, anchors, group, time)
    found = (place < offsets[group + 1]) & ~after(take(anchors, place), time)
    return np.where(found, place, -1)


def opens_time(group: Ints, time: Floats) -> Bools:
    """In arrays sorted by group and time, which entries are the first of their group and time."""
    opens = np.ones(len(group), np.bool_)
    opens[1:] = (group[1:] != group[:-1]) | after(time[1:], time[:-1])
    return opens
