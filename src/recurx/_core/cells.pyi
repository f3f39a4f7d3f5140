from recurx._core.types import Array, Floats, Ints

def partition(times: Floats, stratum: Ints, cursor: Ints, out: Floats) -> None: ...
def keep_distinct(times: Floats, bounds: Ints, tolerance: float, slack: float) -> bool: ...
def fill_buckets(
    times: Floats, bounds: Ints, origin: Floats, scale: Floats, first: Ints
) -> None: ...
def locate(
    times: Floats,
    bounds: Ints,
    origin: Floats,
    scale: Floats,
    first: Ints,
    tolerance: float,
    slack: float,
    query: Floats,
    stratum: Ints | None,
    inclusive: bool,
    out: Ints,
    begin: int,
    end: int,
) -> None: ...
def find_runs(
    enter: Ints, leave: Ints, reach: Ints, starts: Array, last: Ints, before: Ints
) -> bool: ...
