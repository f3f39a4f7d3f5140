from recurx._core.types import Floats, Ints

def sum_of_squares(
    order: Ints,
    unit_bounds: Ints,
    unit_stratum: Ints,
    enter: Ints,
    leave: Ints,
    loading: Floats,
    first_event: Ints,
    event_cell: Ints,
    event_term: Floats,
    bounds: Ints,
    basis: Floats,
    by_tree: bool,
    out: Floats,
) -> bool: ...
