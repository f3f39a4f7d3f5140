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
def add_left_out_losses(
    bandwidths: Floats,
    power: int,
    at: Floats,
    everyone: Floats,
    time: Floats,
    values: Floats,
    place: Ints,
    bounds: Ints,
    room: Floats,
    losses: Floats,
) -> None: ...
