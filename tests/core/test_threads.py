"""Ctrl-C reaches the calling thread alone, and must still end the other threads' tasks."""

import threading
import time

import pytest

from recurx._core import threads


@pytest.mark.parametrize("pause", [threads.checkpoint, lambda: threads.run(abs, [0])])
def test_an_interrupt_cuts_short_the_task_of_another_thread(pause):
    started, finished = threading.Event(), []

    def task(_):
        if threading.current_thread() is threading.main_thread():
            assert started.wait(60)
            raise KeyboardInterrupt
        started.set()
        for _ in range(10_000):
            time.sleep(0.001)
            pause()
        finished.append(True)

    with threads.parallel(2):
        with pytest.raises(KeyboardInterrupt):
            threads.run(task, [0, 1])
        assert threads.run(abs, [-1, -2, -3]) == [1, 2, 3]
    assert not finished
