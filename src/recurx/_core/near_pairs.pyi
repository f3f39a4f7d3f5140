from recurx._core.types import Floats, Ints

REACH: float

def gehan(
    rows: Floats,
    variance: float,
    block: Ints,
    out_a: Floats,
    out_b: Floats,
    added: Floats | None = None,
) -> float: ...
def weights(
    rows: Floats,
    variance: float,
    block: Ints,
    tail: Floats,
    density: Floats,
    added: Floats | None = None,
) -> None: ...
