"""A factor of a formula: one expression, which gives either numbers or the codes of levels."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS as FORMULAIC
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.cast import as_columns

from recurx._core.types import Array, Floats
from recurx._data.encoders import level_codes
from recurx._data.expressions import Scope, call, evaluate, parse
from recurx._errors import DataError

MAX_LEVELS = 5_000
#: Beyond these many levels, a factor needs two and twenty rows a level or it is taken for an id.
_FEW_LEVELS, _MANY_LEVELS = 50, 1_000
CONTRASTS = {
    name: FORMULAIC[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
}


@dataclass(frozen=True)
class Factor:
    label: str
    """What messages call it."""
    expression: str | None
    """It needs only one row. None if there is no such expression."""
    levels: list[Any] | None
    """None for numbers."""
    width: int
    """The number of its levels or of its columns."""

    def read(self, value: Any, n_rows: int) -> Array:
        """What the expression gave, as a code for each row or as rows by columns."""
        if self.levels is not None:
            return level_codes(_unwrapped(value), self.levels, self.label)
        return as_table(value, n_rows).reshape(n_rows, self.width)

    def columns(self, values: Array, coding: Array) -> Array:
        """Some rows of the design. A vector picks columns or levels; a matrix holds contrasts."""
        if self.levels is None:
            return values.take(coding, axis=1)
        return values[:, None] == coding if coding.ndim == 1 else coding.take(values, axis=0)


@dataclass(frozen=True)
class Coder:
    """How a factor being fitted is coded, in full and where the model spans its constant."""

    name: str
    factor: Factor
    spans_intercept: bool
    fields: Sequence[Any] | None = None
    """The labels of numeric columns, if there may be several."""
    contrasts: Any = None

    def coding(self, reduced: bool) -> tuple[Array, list[str]]:
        """The argument of `Factor.columns`, and the columns' names."""
        if (levels := self.factor.levels) is None:
            names = (
                [self.name] if self.fields is None else [f"{self.name}[{k}]" for k in self.fields]
            )
            return np.arange(int(reduced), len(names)), names[reduced:]
        if reduced and len(levels) == 1:
            return np.arange(0), []
        fields = self.contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        pattern = self.contrasts.get_factor_format(levels, reduced_rank=reduced)
        names = [pattern.format(name=self.name, field=field) for field in fields]
        if isinstance(self.contrasts, TreatmentContrasts):  # each column is one of the levels
            place = {level: j for j, level in enumerate(levels)}
            return np.array([place[field] for field in fields], np.int64), names
        table = self.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        matrix: Array = np.ascontiguousarray(table, np.float64)
        if ((matrix == 0) | (matrix == 1)).all() and (matrix.sum(axis=0) == 1).all():
            matrix = matrix.argmax(axis=0)
        return matrix, names


def declaration(text: str, scope: Scope) -> tuple[str, Any, Any]:
    """Of ``C(x, contrasts, levels=...)``, those three. The contrasts are None without a ``C``."""
    node = parse(text)
    match node:
        case ast.Call(ast.Name("I"), [ast.Call(ast.Name("C")) as inner], []):
            node = inner
    match node:
        case ast.Call(ast.Name("C"), [data, *rest], keywords):
            pass
        case ast.Call(ast.Name("C"), rest, [ast.keyword("data", data), *keywords]):
            pass
        case _:
            return text, None, None
    options = ast.unparse(call("C", *rest, keywords=keywords))
    contrasts, levels = evaluate(options, {**CONTRASTS, **scope, "C": _options})
    return ast.unparse(data), contrasts, levels


def _options(contrasts: Any = None, *, levels: Any = None) -> tuple[Any, Any]:
    if isinstance(contrasts := CONTRASTS["Treatment"]() if contrasts is None else contrasts, type):
        contrasts = contrasts()
    if not hasattr(contrasts, "get_coding_matrix"):
        contrasts = CONTRASTS["contr"].custom(contrasts)
    return contrasts, levels


def coder_of(
    name: str, label: str, text: str, value: Any, contrasts: Any, levels: Any, n_rows: int
) -> Coder:
    """Learn the levels, or the columns, of the ``value`` that the expression ``text`` gave."""
    if contrasts is None and not _is_labels(value):
        meta, parts = getattr(value, "__formulaic_metadata__", None), as_columns(value)
        fields = list(parts) if isinstance(parts, dict) else None
        factor = Factor(label, text, None, 1 if fields is None else len(fields))
        return Coder(name, factor, meta is not None and meta.spans_intercept, fields)
    if levels is None:
        column = pd.Categorical(_unwrapped(value))
        seen = np.bincount(column.codes + np.int64(1), minlength=len(column.categories) + 1)[1:]
        levels = column.categories[seen > 0]
        if is_like_an_id(len(levels), n_rows):
            raise DataError(
                f"As a factor, {label!r} has {len(levels):,} levels in {n_rows:,} rows, like "
                f"an id. The limit is {MAX_LEVELS:,} levels; beyond {_FEW_LEVELS} one level for "
                f"two rows, and beyond {_MANY_LEVELS:,} one for twenty. "
                "Such a column can go in strata= or cluster=."
            )
    levels = list(levels)
    if len(set(levels)) < len(levels):
        raise ValueError("A level is listed twice")
    factor = Factor(label, text, levels, len(levels))
    return Coder(name, factor, True, None, contrasts or _options()[0])


def is_like_an_id(n_levels: int, n_rows: int) -> bool:
    rows_needed = 0 if n_levels <= _FEW_LEVELS else 2 if n_levels <= _MANY_LEVELS else 20
    return n_levels > MAX_LEVELS or n_levels * rows_needed > n_rows


def _is_labels(value: Any) -> bool:
    return np.ndim(value) == 1 and getattr(value, "dtype", np.dtype(float)).kind in "OUT"


def _unwrapped(value: Any) -> Any:
    return getattr(value, "__wrapped__", value)


def as_table(value: Any, n_rows: int) -> Floats:
    """A number, a column or several columns, as rows by columns."""
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    if np.iscomplexobj(value):
        raise TypeError("It is not a real number")
    table = np.asarray(value, np.float64)
    if table.ndim and (len(table) != n_rows or table.ndim > 2):
        raise ValueError(f"It has {len(table):,} values for {n_rows:,} rows")
    return table if table.ndim == 2 else np.broadcast_to(table, n_rows)[:, None]
