"""The operators of a formula, which give what they would give on floats whatever the dtype."""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.columns import EXACT_INTEGERS

BRACKETS = "Put each comparison in brackets, as in (age > 40) & (age < 65)"
POWER = "Write a power with **, as in I(x**2)"
_REPEATING = ("mul", "multiply", "mod", "remainder", "pow", "power")


class OperatorError(TypeError):
    """A logical operator was given numbers."""


def _kind(value: Any) -> str:
    return str((value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind)


def _cast(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else np.asarray(value, dtype)[()]


def as_on_floats(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Apply a function to floats. Flags and integers stay so, for labels, where that is exact."""
    # Python's integers have no limit.
    operands = tuple(float(x) if isinstance(x, int) and abs(x) >= 2**63 else x for x in operands)
    kinds = {_kind(each) for each in operands}
    # Text and lists would repeat, or format, where numbers multiply or divide.
    repeats = getattr(function, "__name__", "") in _REPEATING and bool(kinds & set("OUST"))
    if not (kinds <= set("biuf") or repeats):
        return function(*operands, **options)
    if function is operator.add and all(isinstance(each, list | tuple) for each in operands):
        return function(*operands)
    floats = [
        x if getattr(x, "dtype", None) == "float64" else _cast(x, np.float64) for x in operands
    ]
    try:
        wide = function(*floats, **options)
    except TypeError:
        return function(*operands, **options)
    if "f" in kinds or repeats:
        return wide
    whole = [each if hasattr(each, "dtype") else np.asarray(each)[()] for each in operands]
    with suppress(TypeError, ValueError, NotImplementedError, OverflowError):
        exact = function(*whole, **options)
        if _kind(exact) == "f":
            return wide
        rounded = any(np.any(abs(each) >= EXACT_INTEGERS) for each in floats)
        if np.all(exact == wide) or (rounded and np.all((wide >= 0) & (wide < 2**63))):
            return exact
        if np.all((abs(wide) < EXACT_INTEGERS) & (wide == np.rint(wide))):
            return _cast(wide, np.int64)
    return wide


def _flag(value: Any, advice: str) -> Any:
    """Flags arrive as 0 and 1 from a column with missing values, or from new data."""
    if _kind(value) == "b":
        return value if hasattr(value, "dtype") else np.asarray(value)[()]
    if not np.ndim(value) or not np.all((value == 0) | (value == 1)):
        raise OperatorError(f"&, |, ^ and ~ take flags, or columns of 0 and 1. {advice}")
    return value == 1


def _logical(function: Callable[..., Any], *operands: Any) -> Any:
    if function in (operator.and_, operator.or_) and all(_kind(x) in "iu" for x in operands):
        return function(*operands)
    advice = POWER if function is operator.xor else BRACKETS
    return function(*(_flag(each, advice) for each in operands))


def widened(column: pd.Series) -> pd.Series:
    """Narrow numbers in 64 bits."""
    kind = column.dtype.kind
    if kind not in "iuf" or getattr(column.dtype, "itemsize", 8) == 8:
        return column
    dtype = "float64" if kind == "f" else "int64"
    return column.astype(dtype if isinstance(column.dtype, np.dtype) else dtype.title())


_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow"}
_ARITHMETIC |= {"FloorDiv": "floordiv", "Mod": "mod", "USub": "neg", "UAdd": "pos"}
_LOGICAL = {"BitAnd": "and_", "BitOr": "or_", "BitXor": "xor", "Invert": "invert"}

#: By the name of the operator's class in `ast`.
OPERATORS: dict[str, Callable[..., Any]] = {
    name: partial(rule, getattr(operator, function))
    for rule, names in ((as_on_floats, _ARITHMETIC), (_logical, _LOGICAL))
    for name, function in names.items()
}
