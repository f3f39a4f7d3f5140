"""Plain state to JSON and arrays, and back.

Only the types below and the classes marked `stored` can be written, so no subject's data reach a
file by accident. Reading calls nothing but those classes.
"""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from typing import Any, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from recurx._core.types import Array
from recurx._errors import DataError
from recurx._storage.fields import check_fields

C = TypeVar("C", bound=type)

_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
#: Functions that a file may name without the reader's say.
_KNOWN = {
    f"numpy.{each.__name__}": each
    for each in (np.log1p, np.log, np.sqrt, np.exp, np.square, np.sign, np.positive, np.tanh)
}


def stored(tag: str) -> Callable[[C], C]:
    """Let a class be saved under ``tag``. The tag and its fields are then part of the format.

    The state is a dataclass's or named tuple's fields, or what ``__stored__()`` returns. It is
    handed to the class, or to ``__restored__(functions, ...)``, which must check that it is sound.
    An object of any class may instead return from ``__stored__()`` another to be saved for it.
    """

    def register(cls: C) -> C:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def users_function(name: str, functions: Mapping[str, Any]) -> Any:
    """Something of the user's own, which a file names but cannot hold."""
    if name not in functions:
        raise DataError(
            f"This result was made with your own {name!r}, and a file holds no code. "
            f"Pass it to load: functions={{{name!r}: ...}}."
        )
    return functions[name]


@dataclass
class Writer:
    """Turns a value into JSON, and collects its arrays."""

    arrays: list[Array] = field(default_factory=list)
    _functions: dict[str, Any] = field(default_factory=dict)

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(each) for each in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
            self.arrays.append(value)
            return {"$": "array", "number": len(self.arrays) - 1}
        state = value.__stored__() if hasattr(value, "__stored__") else None
        if not isinstance(state, dict | None):
            return self(state)
        tag, state = self._described(value, state)
        return {"$": tag} | {name: self(each) for name, each in state.items()}

    def _described(self, value: Any, state: dict[str, Any] | None) -> tuple[str, dict[str, Any]]:
        if tag := _TAGS.get(type(value)):
            if state is None:
                names = getattr(value, "_fields", None) or [each.name for each in fields(value)]
                state = {name: getattr(value, name) for name in names}
            return tag, state
        for tag, (kind, describe, _) in _TYPES.items():
            if isinstance(value, kind):
                return tag, describe(value)
        if callable(value) and hasattr(value, "__name__"):
            return "function", {"name": self._name_of(value)}
        raise TypeError(f"A {type(value).__name__} cannot be saved.")

    def _name_of(self, function: Any) -> str:
        """Its own name, with a number where several functions share one, as lambdas do."""
        if _KNOWN.get(name := f"numpy.{function.__name__}") is function:
            return name
        name, count = function.__name__, 1
        while self._functions.setdefault(name, function) is not function:
            count += 1
            name = f"{function.__name__} {count}"
        return name


@dataclass(frozen=True)
class Reader:
    """Turns JSON back into the value."""

    array: Callable[[int], Array]
    functions: Mapping[str, Any]

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(each) for each in node]
        if not isinstance(node, dict):
            return node
        tag, state = node["$"], {name: self(each) for name, each in node.items() if name != "$"}
        if tag == "array":
            return self.array(state["number"])
        if tag == "float":
            return float(state["text"])
        if tag == "function":
            return _KNOWN.get(state["name"]) or users_function(state["name"], self.functions)
        if tag in _TYPES:
            return _TYPES[tag][2](**state)
        if (cls := _CLASSES.get(tag)) is None:
            raise DataError(
                f"This file holds a {str(tag)[:50]!r}, which this release does not know. "
                "If a newer one wrote it, upgrade recurx."
            )
        restore = getattr(cls, "__restored__", None)
        if restore is None or not hasattr(cls, "__stored__"):
            check_fields(cls, state)
        return cls(**state) if restore is None else restore(self.functions, **state)


def _labels(index: pd.Index) -> dict[str, Any]:
    if isinstance(index.dtype, pd.CategoricalDtype):
        return {"values": index.array, "name": index.name, "objects": False}
    plain = isinstance(index.dtype, np.dtype) and index.dtype != object
    values = index.to_numpy() if plain else index.tolist()
    return {"values": values, "name": index.name, "objects": index.dtype == object}


def _index(values: Any, name: Any, objects: bool) -> pd.Index:
    return pd.Index(values, object if objects else None, name=name, tupleize_cols=False)


def _frame(index: pd.Index, columns: pd.Index, values: list[pd.Index]) -> pd.DataFrame:
    frame = pd.DataFrame({j: each.array for j, each in enumerate(values)}, range(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _moment(value: dt.datetime) -> dict[str, Any]:
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return {"text": value.isoformat(), "zone": zone}


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(ZoneInfo(zone))


#: By tag: a type, its state, and how that state is read. The first that fits is used.
_TYPES: dict[str, tuple[Any, Callable[[Any], dict[str, Any]], Callable[..., Any]]] = {
    "tuple": (tuple, lambda x: {"items": list(x)}, lambda items: tuple(items)),
    "dict": (Mapping, lambda x: {"items": [list(i) for i in x.items()]}, lambda items: dict(items)),
    "multi_index": (
        pd.MultiIndex,
        lambda x: {"levels": [x.get_level_values(j) for j in range(x.nlevels)]},
        lambda levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": (pd.Index, _labels, _index),
    "categorical": (
        pd.Categorical,
        lambda x: {"codes": x.codes, "categories": x.categories, "ordered": x.ordered},
        lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    ),
    "frame": (
        pd.DataFrame,
        lambda x: {
            "index": x.index,
            "columns": x.columns,
            "values": [pd.Index(column) for _, column in x.items()],
        },
        _frame,
    ),
    "interval": (
        pd.Interval,
        lambda x: {"left": x.left, "right": x.right, "closed": x.closed},
        lambda left, right, closed: pd.Interval(left, right, closed),
    ),
    "timestamp": (dt.datetime, _moment, _timestamp),
    "time": (dt.time, lambda x: {"text": x.isoformat()}, lambda text: dt.time.fromisoformat(text)),
    "decimal": (Decimal, lambda x: {"text": str(x)}, lambda text: Decimal(text)),
    "bytes": (bytes, lambda x: {"text": x.hex()}, lambda text: bytes.fromhex(text)),
    "uuid": (UUID, lambda x: {"text": str(x)}, lambda text: UUID(text)),
    "date": (dt.date, lambda x: {"text": x.isoformat()}, lambda text: dt.date.fromisoformat(text)),
    "duration": (
        dt.timedelta,
        lambda x: {"text": pd.Timedelta(x).isoformat()},
        lambda text: pd.Timedelta(text),
    ),
    "period": (
        pd.Period,
        lambda x: {"ordinal": x.ordinal, "frequency": x.freqstr},
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
}
