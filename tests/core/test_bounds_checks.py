import os

import numpy as np
import pytest

from recurx._core import intervals


@pytest.mark.skipif(os.environ.get("RECURX_BOUNDSCHECK") != "1", reason="not a checked build")
def test_the_checked_build_checks():
    # The cursor is a view of a longer array, so a build without checks does no harm here.
    group, cursor = np.array([1], np.int64), np.zeros(2, np.int64)[:1]
    with pytest.raises(IndexError):
        intervals.deal(group, cursor, np.zeros(1, np.int64))
