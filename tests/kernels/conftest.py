from types import SimpleNamespace

import numpy as np
import pytest

from recurx.kernels import Margin


@pytest.fixture
def rows():
    """Rows with late entry, ties, strata and some weights of zero. Nothing is writable."""
    rng, n = np.random.default_rng(0), 300
    start = rng.integers(0, 20, n).astype(float)
    columns = {
        "start": start,
        "stop": start + rng.integers(1, 15, n),
        "event": rng.random(n) < 0.6,
        "strata": rng.choice([-5, 3, 2**60], n),
        "weights": rng.integers(0, 4, n) / 2,
        "eta": rng.normal(size=n),
        "x": np.column_stack([rng.normal(size=n), rng.integers(0, 2, n), rng.random(n)]),
    }
    for column in columns.values():
        column.flags.writeable = False
    return SimpleNamespace(**columns)


@pytest.fixture
def margins():
    """Whole-day times, so that points fall on the rectangles' sides and on the limits of lags."""
    rng = np.random.default_rng(1)
    sides = np.sort(rng.integers(-2, 45, (2, 2, 50)), axis=1).astype(float)
    return [Margin(rng.integers(0, 40, 60).astype(float), rng.random(60), *side) for side in sides]
