from recurx._core.types import Array, Floats, Ints

STRIP: int

def add(
    target: Ints,
    source: Ints | None,
    weight: Floats | None,
    sign: float,
    x: Floats | None,
    out: Floats,
    low: int,
    high: int,
    begin: int,
    end: int,
) -> None: ...
def add_strip(
    target: Array, source: Array, weight: Floats, x: Floats, out: Floats, begin: int, end: int
) -> None: ...
def differences(
    last: Ints, before: Ints | None, table: Floats, out: Floats, begin: int, end: int
) -> None: ...
def running_sums(weight: Floats | None, x: Floats, out: Floats, bounds: Ints) -> None: ...
def sweep_back(table: Floats, means: bool, totals: Floats, bounds: Ints) -> float: ...
