from recurx._core.types import Floats, Ints

def add_sums(
    source: Floats,
    source_bounds: Ints,
    values: Floats,
    target: Floats,
    target_bounds: Ints,
    bandwidth: float,
    power: int,
    out: Floats,
    group: int,
    begin: int,
    end: int,
) -> None: ...
def left_out_loss(values: Floats, own: Floats, everyone: Floats, place: Ints) -> float: ...
