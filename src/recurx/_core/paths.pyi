from typing import Any

import numpy as np

from recurx._core.types import Floats, Ints

def advance(
    law: Any,
    guide: Any,
    paths: Any,
    until: Floats,
    generator: np.random.BitGenerator,
    max_events: int,
    tolerance: float,
    scratch: Floats,
    times: Floats | None,
    records: Ints | None,
    begin: int,
    end: int,
) -> tuple[int, int, bool]: ...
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
