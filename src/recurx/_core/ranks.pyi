from recurx._core.types import Array, Floats, Ints

def sweep(
    rank: Ints, amount: Floats, asks: Array, tree: Floats, out: Floats, begin: int, end: int
) -> None: ...
