from recurx._core.types import Floats, Ints

def deposit(
    offsets: Ints,
    position: Floats,
    weight: Floats,
    values: Floats,
    grid: Floats,
    begin: int,
    end: int,
) -> None: ...
def collect(
    offsets: Ints, position: Floats, weight: Floats, grid: Floats, out: Floats, begin: int, end: int
) -> None: ...
