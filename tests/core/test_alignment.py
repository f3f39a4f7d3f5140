import gc
import weakref
from functools import partial

import numpy as np

from recurx._core.alignment import realigned


def test_the_arguments_of_a_task_are_moved():
    odd = np.frombuffer(b"." + np.arange(3.0).tobytes(), offset=1)
    task = realigned(partial(max, (odd, [odd]), key=odd))
    (first, (second,)), third = task.args[0], task.keywords["key"]
    assert not odd.flags.aligned and first.flags.aligned and first is second is third
    np.testing.assert_array_equal(first, odd)


def test_nothing_is_kept_alive():
    """A worker that has spilled a partition must get its memory back at once."""
    values = [np.ones(3)]
    watched = weakref.ref(values[0])
    gc.disable()
    try:
        realigned(values).clear()
        assert watched() is None
    finally:
        gc.enable()
