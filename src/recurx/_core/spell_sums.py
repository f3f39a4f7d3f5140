"""A row for each spell that is made of rows of a few tables, such as the spells' scores.

The rows are only ever wanted summed by cluster, so no array of spells by columns is formed, and for
a sandwich none of clusters by columns either.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recurx._core import strips
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.sums import add_by_group, add_items
from recurx._core.threads import CHUNK, checkpoint, one_blas_thread, run
from recurx._core.types import Floats, Ints

#: The numbers in a block of clusters' rows, which should stay in cache; and the tasks at most.
_BLOCK, _TASKS = 2 * CHUNK, 32
#: From this many columns `strips` is the faster, on so many clusters at a time.
_FOR_STRIPS, _AT_A_TIME = 150, 2 * CHUNK


class Gathered(NamedTuple):
    """Item i gives ``sign * weight[i] * table[source[i]]`` to the spell ``spell[i]``.

    None stands for ones, or for i itself. `spell` never decreases.
    """

    table: Matrix
    weight: Floats | None = None
    source: Ints | None = None
    spell: Ints | None = None
    sign: float = 1.0


class Differences(NamedTuple):
    """Spell i gets ``weight[i] * (table[last[i]] - table[before[i]])``; row -1 is zero."""

    table: Floats
    weight: Floats | None
    last: Ints
    before: Ints | None


@dataclass(frozen=True)
class SpellSums:
    n_spells: int
    terms: Sequence[Gathered | Differences]
    transposed: strips.Transposed | None = None
    """A faster product with the dense tables, if there is one."""

    @property
    def n_columns(self) -> int:
        return self.terms[0].table.shape[1]

    def by_spell(self) -> Floats:
        return self.by_group(np.arange(self.n_spells, dtype=np.int64), self.n_spells)

    def by_group(self, group: Ints, n_groups: int) -> Floats:
        """(groups, columns). ``group`` is per spell."""
        out = np.zeros((n_groups, self.n_columns))
        if (group[1:] < group[:-1]).any():
            for term in self.terms:
                for target, rows in self._items(term, group, 0, self.n_spells):
                    weight, source, sign = rows.weight, rows.source, rows.sign
                    add_by_group(out, target, rows.table, weight=weight, source=source, sign=sign)
        else:
            blocks = self._blocks(group, n_groups, _BLOCK // (self.n_columns or 1) + 1)
            run(
                lambda block: self._add(out[block[0] : block[1]], group, *block[::2], block[3]),
                blocks,
            )
        return out

    def squares(self, group: Ints, n_groups: int) -> Floats:
        """The cross-product of `by_group`, a block of groups at a time."""
        p = self.n_columns
        ordered = not (group[1:] < group[:-1]).any()
        n_rows = sum(len(t.table) for t in self.terms if not isinstance(t.table, SparseRows))
        if p >= _FOR_STRIPS and 0 < 2 * n_rows < min(n_groups, _AT_A_TIME):
            whole = [(0, n_groups, 0, self.n_spells)]
            blocks = self._blocks(group, n_groups, _AT_A_TIME) if ordered else whole
            return reduce(iadd, (self._by_strips(group, *block) for block in blocks))
        if not ordered:
            sums = self.by_group(group, n_groups)
            return sums.T @ sums
        blocks = self._blocks(group, n_groups, max(_BLOCK // p, p))

        def square(some: Sequence[tuple[int, int, int, int]]) -> Floats:
            total = np.zeros((p, p))
            for low, high, begin, end in some:
                checkpoint()
                self._add(sums := np.zeros((high - low, p)), group, low, begin, end)
                total += sums.T @ sums
            return total

        n_tasks = min(_TASKS, max(2, 2**24 // p**2), len(blocks))
        with one_blas_thread():
            return sum(run(square, [blocks[j::n_tasks] for j in range(n_tasks)]), np.zeros((p, p)))

    def _by_strips(self, group: Ints, low: int, high: int, begin: int, end: int) -> Floats:
        def picked(term: Gathered | Differences) -> strips.Picks | sparse.csc_array:
            """The groups by the rows of a dense table, or else by the columns."""
            parts = []
            for target, (_, weight, source, _, sign) in self._items(term, group, begin, end):
                signed = np.where(target < 0, 0.0, sign if weight is None else sign * weight)
                parts.append(((target - low).clip(0), source, signed))
            to, sources, weights = zip(*parts, strict=True)
            row, column = (np.concatenate(each, dtype=np.int32) for each in (to, sources))
            picks = strips.Picks(row, column, np.concatenate(weights))
            if not isinstance(term.table, SparseRows):
                return picks
            shape = high - low, len(term.table)
            return term.table.combined(
                sparse.coo_array((picks.weight, (row, column)), shape)
            ).tocsc()

        found = run(picked, self.terms)
        w = [each for each in found if isinstance(each, strips.Picks)]
        own = [each for each in found if not isinstance(each, strips.Picks)]
        a = reduce(iadd, own) if own else sparse.csc_array((high - low, self.n_columns))
        tables = [term.table for term in self.terms if not isinstance(term.table, SparseRows)]
        return strips.cross_product(a, w, tables, self.transposed)

    def _blocks(self, group: Ints, n_groups: int, size: int) -> list[tuple[int, int, int, int]]:
        """Runs of groups: the first and the end, and then those of their spells."""
        cuts = [*range(0, n_groups, size), n_groups]
        spans = zip(pairwise(cuts), pairwise(group.searchsorted(cuts).tolist()), strict=True)
        return [(*groups, *spells) for groups, spells in spans]

    def _add(self, out: Floats, group: Ints, low: int, begin: int, end: int) -> None:
        for term in self.terms:
            for target, rows in self._items(term, group, begin, end):
                items = target - low, None, rows.source, rows.weight, rows.sign
                add_items(rows.table, *items, out, 0, len(out), 0, len(target))

    def _items(
        self, term: Gathered | Differences, group: Ints, begin: int, end: int
    ) -> list[tuple[Ints, Gathered]]:
        """What a term gives to the spells ``begin:end``: each item's group, or -1, and its row."""
        if isinstance(term, Gathered):
            own = slice(
                *((begin, end) if term.spell is None else term.spell.searchsorted([begin, end]))
            )
            source = np.arange(own.start, own.stop) if term.source is None else term.source[own]
            weight = None if term.weight is None else term.weight[own]
            target = group[own] if term.spell is None else group.take(term.spell[own])
            return [(target, Gathered(term.table, weight, source, sign=term.sign))]
        target, last = group[begin:end], term.last[begin:end]
        weight = np.ones(end - begin) if term.weight is None else term.weight[begin:end]
        if term.before is None:
            return [(np.where(last < 0, -1, target), Gathered(term.table, weight, last.clip(0)))]
        # Where a spell starts as the one before ends, the row between them is read once.
        before = term.before[begin:end]
        joined = np.zeros(end - begin, np.bool_)
        joined[1:] = (before[1:] == last[:-1]) & (target[1:] == target[:-1])
        net = weight.copy()
        net[:-1] -= weight[1:] * joined[1:]
        late = np.flatnonzero((before >= 0) & ~joined)
        return [
            (np.where(last < 0, -1, target), Gathered(term.table, net, last.clip(0))),
            (target[late], Gathered(term.table, weight[late], before[late], sign=-1.0)),
        ]
