from typing import Any

from recurx._core.types import Floats, Ints

def scratch_size(n_types: int, n_features: int) -> int: ...
def advance(
    law: Any,
    guide: Any,
    paths: Any,
    until: Floats,
    max_events: int,
    tolerance: float,
    scratch: Floats,
    streams: Ints,
    room: int,
    times: Floats | None,
    records: Ints | None,
) -> tuple[int, int]: ...
def add_risks(
    own: Any, pattern_risk: Floats, unit_risk: Floats, table: Floats, begin: int, end: int
) -> None: ...
def add_expected(
    own: Any,
    pattern_risk: Floats,
    unit_risk: Floats,
    hazard: Floats,
    drift: Floats | None,
    by_unit: Floats,
    by_pattern: Floats,
    begin: int,
    end: int,
) -> None: ...
