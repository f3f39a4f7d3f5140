"""Encoders make the columns of a fitted design for new data. They hold none of the fitted rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.messages import counted, name_ids, show, unknown_column
from recurx._data.spells import Column
from recurx._errors import DataError, first_few

_MAX_BY_TYPE = 500_000_000

State: TypeAlias = dict[str, Any]
AnyEncoder: TypeAlias = "Encoder | TypedEncoder | JoinedEncoder"


@dataclass(frozen=True)
class Encoder:
    """The encoder of one formula. Without a recipe its columns are the variables themselves."""

    variables: list[str]
    _intercept: bool = False
    _recipe: Any = None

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
        if self._recipe is None:
            values = [as_numbers(columns[name], name) for name in self.variables]
            return stack(values, n_rows, self._intercept), None
        matrix, offset = self._recipe.encode(columns, n_rows)
        check_finite(matrix, offset, self._recipe.names, row_ids)
        return matrix, offset

    @property
    def n_columns(self) -> int:
        plain = self._intercept + len(self.variables)
        return plain if self._recipe is None else len(self._recipe.names)

    def knots(self) -> dict[str, list[float]]:
        """By variable, the knots and bounds of the splines in it."""
        return {} if self._recipe is None else self._recipe.knots()

    def state(self) -> State:
        """Nested dicts and lists of JSON's values and of numeric arrays."""
        if self._recipe is None:
            return {"kind": "plain", "variables": [*self.variables], "intercept": self._intercept}
        from recurx._data.recipe_state import recipe_state

        return {"kind": "recipe", "intercept": self._intercept, **recipe_state(self._recipe)}

    @classmethod
    def from_state(cls, state: State, functions: Mapping[str, Any] | None = None) -> AnyEncoder:
        """The encoder, of whichever kind, that gave ``state``, which need not be trusted.

        What its formula uses beyond the functions known to be safe comes from ``functions``.
        """
        try:
            return _restore(state, functions or {})
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise DataError(f"The saved design is damaged: {error!r}.") from None


@dataclass(frozen=True)
class TypedEncoder:
    """An encoder whose columns are spread over the event types."""

    inner: Any
    type_name: str
    types: tuple[object, ...]
    source: Ints
    """Per column, the inner encoder's column."""
    kind: Ints
    """Per column, the event type that it is kept for; -1 for all."""

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys([*self.inner.variables, self.type_name])]

    @property
    def n_columns(self) -> int:
        return len(self.source)

    def encode(self, columns: Mapping[str, Column], n_rows: int) -> tuple[Floats, Floats | None]:
        matrix, offset = self.inner.encode(columns, n_rows)
        kinds = level_codes(columns[self.type_name], self.types, self.type_name)
        return self.spread(matrix, kinds), offset

    def spread(self, matrix: Floats, kinds: Array) -> Floats:
        if (size := len(matrix) * len(self.source)) > _MAX_BY_TYPE:
            raise DataError(
                f"The design with by_type would hold {size:,} numbers; the limit is "
                f"{_MAX_BY_TYPE:,}."
            )
        out = matrix.take(self.source, axis=1)
        out *= (self.kind < 0) | (self.kind == kinds[:, None])
        return out

    def state(self) -> State:
        return {
            "kind": "by_type",
            "inner": self.inner.state(),
            "type_name": self.type_name,
            "types": [plain_label(each) for each in self.types],
            "source": self.source.tolist(),
            "type": self.kind.tolist(),
        }


@dataclass(frozen=True)
class JoinedEncoder:
    """The columns of two encoders side by side, with the offset of the second."""

    first: Any
    second: Any

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys([*self.first.variables, *self.second.variables])]

    @property
    def n_columns(self) -> int:
        return int(self.first.n_columns + self.second.n_columns)

    def encode(self, columns: Mapping[str, Column], n_rows: int) -> tuple[Floats, Floats | None]:
        x, offset = self.second.encode(columns, n_rows)
        return np.hstack([self.first.encode(columns, n_rows)[0], x]), offset

    def state(self) -> State:
        return {"kind": "joined", "first": self.first.state(), "second": self.second.state()}


def _restore(state: State, functions: Mapping[str, Any]) -> AnyEncoder:
    match state["kind"]:
        case "plain":
            return Encoder([str(name) for name in state["variables"]], bool(state["intercept"]))
        case "recipe":
            from recurx._data.recipe_state import recipe_from_state

            recipe = recipe_from_state(state, functions)
            return Encoder(
                [each.name for each in recipe.variables], bool(state["intercept"]), recipe
            )
        case "joined":
            return JoinedEncoder(*(_restore(state[key], functions) for key in ("first", "second")))
        case "by_type":
            inner, types = _restore(state["inner"], functions), read_labels(state["types"])
            source = read_positions(state["source"], inner.n_columns)
            kind = read_positions(np.asarray(state["type"]) + 1, len(types) + 1) - 1
            if len(kind) != len(source):
                raise ValueError("each column needs one type")
            return TypedEncoder(inner, str(state["type_name"]), tuple(types), source, kind)
    raise ValueError(f"unknown kind {state['kind']!r:.40}")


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
    given, place = pd.Categorical(values), {level: j for j, level in enumerate(levels)}
    places = [place.get(each, place.get(plain_label(each), -1)) for each in given.categories]
    codes = np.array([*places, -1], np.int64)[given.codes]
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


def check_finite(
    matrix: Floats, offset: Floats | None, names: list[str], row_ids: Callable[[Ints], Any] | None
) -> None:
    suspects = [] if np.isfinite(matrix).all() else list(zip(names, matrix.T, strict=True))
    for name, values in suspects + ([] if offset is None else [("offset", offset)]):
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            where = name_ids(row_ids(rows)) if row_ids else f"positions {first_few(rows)}"
            raise DataError(f"Term {name!r} is not finite in {counted(len(rows), 'row')}: {where}.")
