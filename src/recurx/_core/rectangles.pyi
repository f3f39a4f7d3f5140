from recurx._core.double_sums import Axis, Events, Steps
from recurx._core.sparse import Entries
from recurx._core.types import Floats, Ints

def sweep(
    s: Axis,
    t: Axis,
    step: int,
    shift: float,
    pattern: Ints,
    weight: Floats,
    coef: Floats | None,
    moments: Floats | None,
    totals: Floats | None,
    gradient: Floats | None,
    stride: int,
) -> None: ...
def own_pairs(
    s: Events,
    t: Events,
    low: float,
    high: float,
    pattern: Ints,
    weight: Floats | None,
    coef: Floats | None,
    moments: Floats | None,
    totals: Floats | None,
    begin: int,
    end: int,
) -> None: ...
def merge(a: Floats, shift: float, b: Floats, out: Floats) -> None: ...
def step_points(
    steps: Steps,
    out: Floats | None,
    by_mass: Floats | None,
    by_jump: Floats | None,
    by_drift: Floats | None,
) -> int: ...
def strip_integrals(
    times: Floats,
    jump: Floats,
    drift: Floats | None,
    low: float,
    high: float,
    first: int,
    cells: list[Ints],
    edges: list[Floats],
) -> tuple[Floats, Ints, Floats]: ...
def subtract_spells(
    enter: Ints, leave: Ints, target: Ints, size: Floats, low: int, running: Floats, out: Floats
) -> None: ...
def add_outer(entries: Entries, row: Ints, weight: Floats, values: Floats, out: Floats) -> None: ...
