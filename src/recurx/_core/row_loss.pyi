from recurx._core.types import Floats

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
def efron_moments(count: Floats, share: Floats, out: Floats, begin: int, end: int) -> None: ...
