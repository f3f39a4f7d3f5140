"""What a file gives a class is held to the annotations of its fields."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Protocol, Union, get_args, get_origin

import numpy as np


def check_fields(cls: type, state: Mapping[str, Any]) -> None:
    """Refuse a field of the wrong type, before anything computes with it."""
    kinds = ChainMap(*(vars(base).get("__annotations__", {}) for base in cls.__mro__))
    for name, kind in kinds.items():
        if name in state and not _conforms(state[name], kind):
            raise TypeError(f"the {name} of a {cls.__name__} has the wrong type")


def _conforms(value: Any, kind: Any) -> bool:
    """True also where the annotation says nothing that can be checked."""
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return any(_conforms(value, each) for each in inner)
    if origin is np.ndarray:
        scalar = get_args(inner[1])[0] if inner else Any
        exact = scalar in (np.float64, np.int64, np.bool_)
        return isinstance(value, np.ndarray) and (not exact or value.dtype == scalar)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and (
            not inner or all(_conforms(each, inner[1]) for each in value.values())
        )
    if origin in (list, tuple, Sequence):
        alike = len(inner) == 1 or inner[1:] == (...,)
        return isinstance(value, list | tuple) and (
            not alike or all(_conforms(each, inner[0]) for each in value)
        )
    if origin is Any or not isinstance(origin, type):
        return True
    if Protocol in origin.__bases__:
        return all(hasattr(value, name) for name in vars(origin) if not name.startswith("_"))
    return isinstance(value, int | float if origin is float else origin)
