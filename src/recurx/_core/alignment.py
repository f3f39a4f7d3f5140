"""Arrays that have travelled, made fit for the kernels again.

The C code assumes that a number lies at a multiple of its size. Dask, like any transport that uses
pickle's out-of-band buffers, may rebuild an array at any byte of a message.
"""

from functools import partial
from types import MethodType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def realigned(value: T) -> T:
    """``value``, with a copy in place of each misaligned array in it.

    It looks into containers, partials, bound methods and the objects of this package. Those that
    can be changed are mended in place, so that the copy is made once.
    """
    seen: dict[int, tuple[Any, Any]] = {}  # holding the original keeps its id from being reused

    def visit(item: Any) -> Any:
        if id(item) not in seen:
            seen[id(item)] = item, item
            seen[id(item)] = item, mend(item)
        return seen[id(item)][1]

    def mend(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return item if item.flags.aligned else item.copy(order="K")
        if isinstance(item, tuple):
            parts = [visit(part) for part in item]
            if any(new is not old for new, old in zip(parts, item, strict=True)):
                return getattr(item, "_make", tuple)(parts)
        elif isinstance(item, list | dict):
            for key, part in list(item.items() if isinstance(item, dict) else enumerate(item)):
                if (new := visit(part)) is not part:
                    item[key] = new
        elif isinstance(item, partial):
            visit(item.keywords)
            function, args = visit(item.func), visit(item.args)
            if function is not item.func or args is not item.args:
                return partial(function, *args, **item.keywords)
        elif isinstance(item, MethodType):
            if (owner := visit(item.__self__)) is not item.__self__:
                return MethodType(item.__func__, owner)
        elif type(item).__module__.startswith("recurx."):
            visit(getattr(item, "__dict__", None))
        return item

    try:
        return visit(value)
    finally:
        seen.clear()  # the closures form a cycle, which would hold every array until a collection


class Portable:
    """An object that users may pickle, and that calls kernels afterwards."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(realigned(state))
