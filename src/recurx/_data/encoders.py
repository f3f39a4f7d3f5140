"""Encoders make the columns of a fitted design for new data. They hold none of the fitted rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from recurx._core.sparse import Matrix, SparseRows, as_dense, take_columns
from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.messages import counted, name_ids, show, unknown_column
from recurx._data.queries import check_size
from recurx._data.spells import Column
from recurx._errors import DataError, first_few
from recurx._storage.values import stored

State: TypeAlias = dict[str, Any]
RowIds = Callable[[Ints], Any] | None


class Encoding(Protocol):
    """Makes the columns of a fitted design for new data. It holds none of the data."""

    @property
    def variables(self) -> list[str]: ...

    def encode(
        self, columns: Mapping[str, Column], n_rows: int, row_ids: RowIds = None
    ) -> tuple[Floats, Floats | None]:
        """The matrix and the offset, with the levels and knots of the fit."""


@stored("formula")
@dataclass(frozen=True)
class Encoder:
    """The encoder of one formula. Without a recipe its columns are the variables themselves."""

    variables: list[str]
    intercept: bool = False
    recipe: Any = None

    def encode(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        row_ids: Callable[[Ints], Any] | None = None,
    ) -> tuple[Floats, Floats | None]:
        """The matrix and the offset, with the levels and knots of the fit."""
        for name in self.variables:
            if name not in columns:
                raise unknown_column(name, columns, "newdata")
        if self.recipe is None:
            values = [as_numbers(columns[name], name) for name in self.variables]
            return stack(values, n_rows, self.intercept), None
        matrix, offset = self.recipe.encode(columns, n_rows)
        check_finite(matrix, offset, self.recipe.names, row_ids)
        return matrix, offset

    def knots(self) -> dict[str, list[float]]:
        """By variable, the knots and bounds of the splines in it."""
        return {} if self.recipe is None else self.recipe.knots()


@dataclass(frozen=True)
class _Rearranged(ABC):
    """An encoder that makes its columns of another's, and keeps that one's offset."""

    inner: Encoding

    @property
    def variables(self) -> list[str]:
        return self.inner.variables

    def encode(
        self, columns: Mapping[str, Column], n_rows: int, row_ids: RowIds = None
    ) -> tuple[Floats, Floats | None]:
        matrix, offset = self.inner.encode(columns, n_rows, row_ids)
        return self.rearrange(matrix, columns), offset

    @abstractmethod
    def rearrange(self, matrix: Any, columns: Mapping[str, Column]) -> Any: ...


@stored("chosen_columns")
@dataclass(frozen=True)
class ChosenColumns(_Rearranged):
    """An encoder of which only some columns are used."""

    source: Ints

    def rearrange(self, matrix: Any, columns: Mapping[str, Column]) -> Any:
        return take_columns(matrix, self.source)


@stored("after_intercept")
@dataclass(frozen=True)
class AfterIntercept(_Rearranged):
    """An encoder whose columns follow one for an intercept. That is zero: a baseline holds it."""

    def rearrange(self, matrix: Any, columns: Mapping[str, Column]) -> Any:
        return np.column_stack([np.zeros(len(matrix)), matrix])


@stored("columns_by_type")
@dataclass(frozen=True)
class ColumnsByType(_Rearranged):
    """An encoder whose columns are repeated for each event type."""

    type_name: str
    types: tuple[object, ...]
    source: Ints
    """Per column, the inner encoder's column."""
    kind: Ints
    """Per column, the event type that it is kept for; -1 for all."""

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys([*self.inner.variables, self.type_name])]

    def rearrange(self, matrix: Any, columns: Mapping[str, Column]) -> Any:
        kinds = level_codes(columns[self.type_name], self.types, self.type_name)
        return self.repeated(matrix, kinds)

    def repeated(self, matrix: Matrix, kinds: Array) -> Matrix:
        if isinstance(matrix, SparseRows):
            first = self.source.searchsorted(np.arange(matrix.n_columns))
            place = first + np.arange(len(self.types))[:, None] * (self.kind[first] >= 0)
            return matrix.spread(place, kinds)
        check_size(len(matrix) * len(self.source), "The design with by_type")
        out = matrix.take(self.source, axis=1)
        out *= (self.kind < 0) | (self.kind == kinds[:, None])
        return out


@stored("joined_columns")
@dataclass(frozen=True)
class JoinedEncoder:
    """The columns of two encoders side by side, with the offset of the second."""

    first: Encoding
    second: Encoding

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys([*self.first.variables, *self.second.variables])]

    def encode(
        self, columns: Mapping[str, Column], n_rows: int, row_ids: RowIds = None
    ) -> tuple[Floats, Floats | None]:
        x, offset = self.second.encode(columns, n_rows, row_ids)
        return np.hstack([self.first.encode(columns, n_rows, row_ids)[0], x]), offset


def read_positions(saved: Any, limit: int) -> Ints:
    """A saved list of whole numbers in ``range(limit)``."""
    values = np.asarray(saved)
    if values.ndim != 1 or not ((values >= 0) & (values < limit) & (values % 1 == 0)).all():
        raise ValueError("a position is out of range")
    return values.astype(np.int64)


def plain_label(level: Any) -> Any:
    """A level as JSON can hold it: dates, intervals and the like become text."""
    if isinstance(level, np.bool_ | np.integer | np.floating | np.str_):
        level = level.item()
    if isinstance(level, str | int) or (isinstance(level, float) and math.isfinite(level)):
        return level
    return str(level)


def read_labels(saved: Any) -> list[Any]:
    """A saved list of distinct labels."""
    labels = [plain_label(each) for each in saved]
    if len(set(labels)) < len(labels):
        raise ValueError("a label stands twice")
    return labels


def level_codes(values: Any, levels: Sequence[Any], name: str) -> Ints:
    """Each value's position in ``levels``, where True, 1 and 1.0 are one level."""
    given = pd.Categorical(values, copy=False)
    place = {level: j for j, level in enumerate(levels)}
    places = [place.get(each, place.get(plain_label(each), -1)) for each in given.categories]
    codes = np.array([*places, -1], np.int64).take(given.codes, mode="wrap")
    if (codes < 0).any():
        raise DataError(
            f"Factor {name!r} has values that are not among the levels of the fit: "
            f"{show(given[codes < 0].unique())}. The levels are {show(list(levels))}."
        )
    return codes


def stack(columns: Sequence[Array], n_rows: int, intercept: bool = False) -> Floats:
    """Interleave columns into a new matrix, in blocks that stay in cache."""
    matrix = np.empty((n_rows, intercept + len(columns)))
    step = max(1024, (1 << 16) // max(matrix.shape[1], 1))

    def fill(begin: int, end: int) -> None:
        for a in range(begin, end, step):
            b = min(a + step, end)
            if intercept:
                matrix[a:b, 0] = 1.0
            for j, values in enumerate(columns, intercept):
                matrix[a:b, j] = values[a:b]

    run_chunks(fill, n_rows)
    return matrix


def check_finite(matrix: Matrix, offset: Floats | None, names: list[str], row_ids: RowIds) -> None:
    held = [matrix.shared.value, matrix.own.value] if isinstance(matrix, SparseRows) else [matrix]
    is_finite = all(np.isfinite(values).all() for values in held)
    suspects = [] if is_finite else list(zip(names, as_dense(matrix).T, strict=True))
    for name, values in suspects + ([] if offset is None else [("offset", offset)]):
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            where = name_ids(row_ids(rows)) if row_ids else f"positions {first_few(rows)}"
            raise DataError(f"Term {name!r} is not finite in {counted(len(rows), 'row')}: {where}.")
