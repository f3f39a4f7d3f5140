from recurx._core.types import Floats

def linear(
    x: Floats,
    beta: Floats,
    offset: Floats | None,
    weight: Floats | None,
    exponentiate: bool,
    out: Floats,
    begin: int,
    end: int,
) -> None: ...
def weighted_log_sum(values: Floats, weight: Floats, begin: int, end: int) -> float: ...
def gram(
    x: Floats, weight: Floats | None, vector: Floats | None, out: Floats, begin: int, end: int
) -> None: ...
def combine(
    out: Floats, a: Floats | None, b: Floats | None, x: Floats, begin: int, end: int
) -> None: ...
def ratio(numerator: Floats, total: Floats, out: Floats, begin: int, end: int) -> None: ...
def mirror(matrix: Floats) -> None: ...
