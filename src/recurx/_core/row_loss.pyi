from recurx._core.types import Floats, Ints

def steps(events: Floats, total: Floats, out: Floats) -> None: ...
def derivatives(
    risk: Floats,
    events: Floats,
    integrals: Floats,
    eta: Floats,
    top: float,
    gradient: Floats,
    hessian: Floats,
) -> float: ...
def efron_steps(
    cells: Ints,
    count: Floats,
    tied_risk: Floats,
    events: Floats,
    total: Floats,
    steps: Floats,
    spared: Floats,
    begin: int,
    end: int,
) -> float: ...
