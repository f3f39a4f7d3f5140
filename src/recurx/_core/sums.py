"""Threaded sums by group, and running sums within groups."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from recurx._core import entries, scatter
from recurx._core.matrices import as_rows
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.threads import CHUNK, run, run_chunks, thread_count
from recurx._core.types import Floats, Ints

R = TypeVar("R")


def add_by_group(
    out: Floats,
    group: Ints,
    values: Matrix | None = None,
    *,
    weight: Floats | None = None,
    source: Ints | None = None,
    sign: float = 1.0,
    ordered: bool = False,
    minus: Ints | None = None,
) -> None:
    """``out[group[i]] += sign * weight[i] * values[source[i]]`` for every i; group -1 is skipped.

    ``out`` is a contiguous matrix. If it has one more column than ``values``, that first column
    sums the weights. ``ordered`` promises that ``group`` never decreases. The same is taken off at
    the groups ``minus``.
    """
    is_sparse = isinstance(values, SparseRows)
    rows = as_rows(values) if isinstance(values, np.ndarray) else values
    add = partial(add_items, rows, group, minus, source, weight, sign)
    n, n_groups = len(group), len(out)
    if n <= CHUNK:
        add(out, 0, n_groups, 0, n)
    elif ordered:
        cuts = np.unique(np.append(np.searchsorted(group, group[::CHUNK]), n))
        run(lambda span: add(out, 0, n_groups, *span), list(pairwise(cuts)))
    elif n >= 32 * n_groups and (not is_sparse or out.size < CHUNK):

        def into_own_table(begin: int, end: int) -> Floats:
            table = np.zeros_like(out)
            add(table, 0, n_groups, begin, end)
            return table

        for table in run_chunks(into_own_table, n, max(CHUNK, 16 * n_groups)):
            out += table
    else:
        # Each thread owns a range of groups. A group meets its items in their order whatever the
        # ranges are, so they may depend on the thread count.
        cuts = np.linspace(0, n_groups, min(thread_count(), 8) + 1).astype(np.int64)
        run(lambda span: add(out, *span, 0, n), list(pairwise(cuts)))


def add_items(
    values: Matrix | None,
    group: Ints,
    minus: Ints | None,
    source: Ints | None,
    weight: Floats | None,
    sign: float,
    out: Floats,
    *ranges: int,
) -> None:
    """`add_by_group` on one thread, for rows ``low:high`` of ``out`` and items ``begin:end``."""
    if isinstance(values, SparseRows):
        entries.add(values, group, minus, source, weight, sign, out, *ranges)
        return
    scatter.add(group, source, weight, sign, values, out, *ranges)
    if minus is not None:
        scatter.add(minus, source, weight, -sign, values, out, *ranges)


def group_sums(
    group: Ints,
    n_groups: int,
    values: Matrix | None = None,
    *,
    weight: Floats | None = None,
    source: Ints | None = None,
    ordered: bool = False,
) -> Floats:
    """Per group, the sum of ``weight * values[source]``: a vector, or a matrix if ``values`` is."""
    is_matrix = values is not None and values.ndim == 2
    out = np.zeros((n_groups, values.shape[1] if values is not None and is_matrix else 1))
    add_by_group(out, group, values, weight=weight, source=source, ordered=ordered)
    return out if is_matrix else out[:, 0]


def run_by_bounds(function: Callable[[Ints], R], bounds: Ints) -> list[R]:
    """Call ``function`` on consecutive slices of ``bounds`` that each span about a chunk."""
    if len(bounds) <= 2 or bounds[-1] <= CHUNK:
        return [function(bounds)]
    cuts = np.searchsorted(bounds, np.arange(0, bounds[-1], CHUNK))
    cuts = np.unique(np.append(cuts, len(bounds) - 1))
    return run(function, [bounds[begin : end + 1] for begin, end in pairwise(cuts)])


def running_sums(
    values: Floats, bounds: Ints, weight: Floats | None = None, *, in_place: bool = False
) -> Floats:
    """Cumulative sums of ``weight * values`` down the rows, restarted at each bound."""
    out = values if in_place else np.empty(values.shape)
    run_by_bounds(partial(scatter.running_sums, weight, as_rows(values), as_rows(out)), bounds)
    return out
