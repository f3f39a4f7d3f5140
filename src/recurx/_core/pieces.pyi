from recurx._core.types import Floats, Ints

def gather(
    times: Floats,
    pivot: Ints,
    coefficients: Floats,
    far: Ints,
    near: int,
    step: int,
    values: Floats,
    out: Floats,
    order: Ints,
) -> None: ...
def spread(
    times: Floats,
    pivot: Ints,
    coefficients: Floats,
    far: Ints,
    near: int,
    step: int,
    values: Floats,
    out: Floats,
    order: Ints,
) -> None: ...
