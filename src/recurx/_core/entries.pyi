from typing import Any

from recurx._core.types import Array, Floats, Ints

def linear(x: Any, beta: Floats, out: Floats, begin: int) -> None: ...
def gram(
    x: Any,
    weight: Floats | None,
    vector: Floats | None,
    square: bool,
    out: Floats,
    begin: int,
    end: int,
) -> None: ...
def add(
    x: Any,
    target: Ints,
    minus: Ints | None,
    source: Ints | None,
    weight: Floats | None,
    sign: float,
    out: Floats,
    low: int,
    high: int,
    begin: int,
    end: int,
) -> None: ...
def pack(
    column: Array | None,
    first: int,
    value: Floats | None,
    cursor: Ints,
    out_column: Array | None,
    out_value: Floats | None,
) -> None: ...
