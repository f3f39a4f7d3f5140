"""Array aliases for annotations, and the rule for when two times are one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

#: Times ``a <= b`` are one time when ``b <= a + TIME_TOLERANCE * |a|``: a few rounding errors.
TIME_TOLERANCE = 4 * float(np.finfo(np.float64).eps)
