"""A large design without repeated work: each factor is evaluated once a subject, or once for each
distinct value, and goes straight from its codes and numbers into `SparseRows`."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.sparse import (
    FEWEST_SPARSE_COLUMNS,
    MOST_SPARSE_DENSITY,
    Entries,
    Matrix,
    Slot,
    SparseRows,
)
from recurx._core.types import Array, Floats, Ints
from recurx._data.expressions import evaluate
from recurx._data.factors import Factor
from recurx._data.recipe import STAND_IN, Recipe
from recurx._data.spells import Column, held_by_subject


class FactorRows(NamedTuple):
    """A factor's codes or numbers."""

    values: Array
    per_unit: bool
    """Whether there is a row for each unit, and not for each row of the design."""

    def per_row(self, unit: Ints | None) -> Array:
        return self.values.take(unit, axis=0) if self.per_unit and unit is not None else self.values


class FirstRows:
    """The first row of each unit."""

    def __init__(self, unit: Ints) -> None:
        self._follows = unit[1:] == unit[:-1]
        self._rows = np.flatnonzero(np.append(True, ~self._follows))

    def hold_all_of(self, columns: Mapping[str, pd.Series]) -> bool:
        """Whether no column changes within a unit."""
        arrays = (np.asarray(getattr(each.array, "codes", each)) for each in columns.values())
        return not any(((values[1:] != values[:-1]) & self._follows).any() for values in arrays)

    def of(self, column: pd.Series) -> pd.Series:
        return pd.Series(column.array.take(self._rows), copy=False)


def fewest_rows(
    columns: dict[str, pd.Series], first: FirstRows, *, distinct: bool
) -> tuple[dict[str, pd.Series], Ints | None, bool]:
    """What a function of one row needs of ``columns``: `distinct_rows`, and whether by unit."""
    if per_unit := first.hold_all_of(columns):
        columns = {key: first.of(column) for key, column in columns.items()}
    return *(distinct_rows(columns) if distinct else (columns, None)), per_unit


def encode_spells(
    recipe: Recipe, columns: Mapping[str, Column], unit: Ints
) -> tuple[Matrix, Floats | None]:
    """`Recipe.encode`, without its repeated work, where every factor is a function of one row."""
    once, first, found = held_by_subject(columns, unit), FirstRows(unit), []
    for factor in recipe.factors:
        text = str(factor.expression)
        names = recipe.names_in(text)
        per_unit = once.keys() >= names
        scope = recipe.scope({name: (once if per_unit else columns)[name] for name in names})
        few, back = {key: scope[key] for key in scope if STAND_IN.fullmatch(key)}, None
        if not per_unit:
            few, back, per_unit = fewest_rows(few, first, distinct=text not in few)
        elif text not in few:
            few, back = distinct_rows(few)
        with recipe.plain_errors(factor.label):
            n_rows = max(map(len, few.values()), default=int(unit[-1]) + 1)
            values = factor.read(evaluate(text, scope | few), n_rows)
        found.append(FactorRows(values if back is None else values.take(back, axis=0), per_unit))
    return assemble(recipe, found, len(unit), unit)


def distinct_rows(columns: dict[str, pd.Series]) -> tuple[dict[str, pd.Series], Ints | None]:
    """One column's distinct values and each row's place among them, where they are few."""
    if len(columns) == 1:
        ((key, column),) = columns.items()
        if column.iloc[:: len(column) // 1000 + 1].nunique() < 500:
            back, values = pd.factorize(column, use_na_sentinel=False)
            return {key: pd.Series(values)}, back
    return columns, None


def assemble(
    recipe: Recipe, factors: Sequence[FactorRows], n_rows: int, unit: Ints | None
) -> tuple[Matrix, Floats | None]:
    """The matrix and the offset. The matrix is sparse where there are units, and that pays."""
    if unit is not None and len(recipe.names) >= FEWEST_SPARSE_COLUMNS:
        matrix = _sparse_rows(recipe, factors, unit)
        if matrix.density <= MOST_SPARSE_DENSITY:
            used = {j: factors[j].per_row(unit) for each in recipe.offsets for j in each.factors}
            return matrix, recipe.offset(used, n_rows)
    return recipe.assemble([each.per_row(unit) for each in factors], n_rows)


def _sparse_rows(recipe: Recipe, factors: Sequence[FactorRows], unit: Ints) -> SparseRows:
    """A product of factors that are all fixed within units is stored once a unit."""
    slots: dict[bool, list[Slot]] = {True: [], False: []}
    first = 0
    for block in recipe.blocks:
        shared, stride, options = all(factors[j].per_unit for j in block.factors), 1, []
        for j, coding in zip(block.factors, block.codings, strict=True):
            values = factors[j].values if shared else factors[j].per_row(unit)
            options.append(_slots(recipe.factors[j], values, coding, stride))
            stride *= coding.shape[-1]
        n_rows = int(unit[-1]) + 1 if shared else len(unit)
        scale = Slot(first, None, None if block.scale == 1 else np.full(n_rows, block.scale))
        slots[shared] += [_product([scale, *each]) for each in product(*options)]
        first += stride
    shared_entries = Entries.of(slots[True], int(unit[-1]) + 1)
    return SparseRows(first, unit, shared_entries, Entries.of(slots[False], len(unit)))


def _slots(factor: Factor, values: Array, coding: Array, stride: int) -> list[Slot]:
    """The entries of `Factor.columns`, whose columns lie ``stride`` apart."""
    if factor.levels is None:
        return [Slot(k * stride, None, values[:, j]) for k, j in enumerate(coding)]
    if coding.ndim == 2:
        return [Slot(k * stride, None, column.take(values)) for k, column in enumerate(coding.T)]
    column = np.full(factor.width, -1, np.int32)
    column[coding] = np.arange(len(coding)) * stride
    return [Slot(0, column.take(values))]


@np.errstate(all="ignore")
def _product(slots: Sequence[Slot]) -> Slot:
    first, column, value = slots[0]
    for slot in slots[1:]:
        first += slot.first
        if column is None or slot.column is None:
            column = slot.column if column is None else column
        else:
            column = np.where((column < 0) | (slot.column < 0), np.int32(-1), column + slot.column)
        if slot.value is not None:
            value = slot.value if value is None else value * slot.value
    return Slot(first, column, value)
