from recurx._core.types import Floats

NODES: int
MOMENTS: int

def integrate(
    count: Floats,
    expected: Floats,
    dead: Floats,
    hazard: Floats,
    shape: float,
    power: float,
    node: Floats,
    width: Floats,
    out: Floats,
    begin: int,
    end: int,
) -> None: ...
