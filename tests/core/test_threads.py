"""Ctrl-C reaches the calling thread alone, and must still end the other threads' tasks."""

import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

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


@pytest.mark.parametrize(
    ("files", "variable", "expected"),
    [
        ({}, None, 64),
        ({"cpu.max": "max 100000"}, "", 64),
        ({"cpu.max": "250000 100000"}, None, 3),
        ({"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "max 100000"}, "8", 2),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, None, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "5,2", 5),
        ({}, "many", 64),
    ],
)
def test_the_default_honours_a_quota_and_a_host(files, variable, expected, tmp_path, monkeypatch):
    for name, text in (files | {"own": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if variable is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    with threads.parallel(None):
        assert threads.thread_count() == expected
    with threads.parallel(7):
        assert threads.thread_count() == 7


@pytest.mark.parametrize("n_threads", [1, 2])
def test_tasks_see_one_blas_thread_whatever_the_others_do(n_threads):
    def blas_threads(_=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), threads.parallel(n_threads):
        before = blas_threads()
        assert all(seen <= {1} for seen in threads.run(blas_threads, range(2)))
        assert blas_threads() == before
