from recurx._core.types import Array, Floats, Ints

def on_matrix(
    a: Floats, gradient: Floats, lasso: Floats, ridge: Floats, x: Floats, tol: float, sweeps: int
) -> bool: ...
def on_columns(
    bounds: Ints,
    row: Array,
    value: Floats,
    weight: Floats,
    mean: Floats,
    own: Floats,
    gradient: Floats,
    lasso: Floats,
    ridge: Floats,
    x: Floats,
    moved: Floats,
    tol: float,
    sweeps: int,
) -> bool: ...
def add_products(
    bounds: Ints, column: Array, value: Floats, weight: Floats, out: Floats
) -> None: ...
