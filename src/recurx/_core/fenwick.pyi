from recurx._core.types import Floats, Ints

def lower_before(
    time: Ints,
    rank: Ints,
    weight: Floats,
    asked_time: Ints,
    asked_rank: Ints,
    nodes: Floats,
    out: Floats,
) -> None: ...
