from recurx._core.double_sums import Events
from recurx._core.lag_sums import RowEnds
from recurx._core.types import Floats, Ints

def spread(
    ends: RowEnds,
    weight: Floats,
    a: Floats,
    b: Floats,
    steps: Floats,
    out: Floats,
    begin: int,
    end: int,
) -> None: ...
def gather(
    ends: RowEnds,
    weight: Floats,
    a: Floats,
    b: Floats,
    values: Floats,
    steps: Floats,
    corner: Floats,
    totals: Floats,
    by_a: Floats,
    by_b: Floats,
    begin: int,
    end: int,
) -> None: ...
def own_pairs(
    s: Events,
    t: Events,
    pattern: Ints,
    weight: Floats,
    table: Floats,
    totals: Floats | None,
    begin: int,
    end: int,
) -> None: ...
