"""The thread pool that runs kernels on chunks.

A pool lives for one fit, so nothing is left to hang after ``fork``. Chunk borders depend on the
data alone and results come back in order, so the thread count never changes a result.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from math import ceil
from pathlib import Path
from threading import Event, Lock
from typing import Any, TypeVar

from recurx._errors import check_count

T = TypeVar("T")
R = TypeVar("R")

CHUNK = 1 << 16
_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class _Pool:
    """Worker threads, started only when some job has more than one task."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.executor: ThreadPoolExecutor | None = None


_SERIAL = _Pool(1)
_current: ContextVar[_Pool] = ContextVar("recurx_pool", default=_SERIAL)
_interrupted: ContextVar[Event | None] = ContextVar("recurx_interrupted", default=None)


def _available_cores() -> int:
    """The cores that this process may run on, within its container's quota and its host's limit.

    joblib and Dask tell their workers that limit through ``OMP_NUM_THREADS``.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = cores, _quota(_CGROUPS, _OWN_CGROUP), int(asked) if asked.isdecimal() else None
    return min((limit for limit in limits if limit), default=1)


@cache
def _quota(root: Path, own: Path) -> int | None:
    """The cores' worth of time that Linux allows this process's control group, or one above it."""
    names = [line.rpartition(":")[2].lstrip("/") for line in _words(own)]
    groups = {each for name in ["", *names] for each in (Path(name), *Path(name).parents)}
    shares = []
    for group in groups:
        old = root / "cpu" / group
        words = _words(root / group / "cpu.max") or (
            _words(old / "cpu.cfs_quota_us") + _words(old / "cpu.cfs_period_us")
        )
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            shares.append(ceil(int(words[0]) / int(words[1])))
    return min(shares, default=None)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="ascii", errors="replace").split()
    except OSError:
        return []


@contextmanager
def parallel(n_threads: int | None) -> Iterator[None]:
    """Let the kernels called inside use ``n_threads`` threads; None means every available core."""
    if n_threads is not None:
        check_count("n_threads", n_threads, 1)
    pool = _Pool(_available_cores() if n_threads is None else int(n_threads))
    token = _current.set(pool)
    try:
        yield
    finally:
        _current.reset(token)
        if pool.executor is not None:
            pool.executor.shutdown()


class _BlasLimit:
    """BLAS has one setting for the process, so the last of several fits to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                from threadpoolctl import ThreadpoolController

                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_blas_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_limit.__init__)  # type: ignore[misc]


def one_blas_thread() -> _BlasLimit:
    """For tasks that call BLAS, whose own threads would fight ours."""
    return _blas_limit


def thread_count() -> int:
    """The threads available here: 1 outside `parallel`, and inside a task."""
    return _current.get().size


def checkpoint() -> None:
    """End a task here after Ctrl-C, which only the main thread sees by itself."""
    if (interrupted := _interrupted.get()) is not None and interrupted.is_set():
        raise CancelledError


def run(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Apply ``function`` to each task and return the results in order.

    Ctrl-C is seen between tasks, nested ones too. A long task calls `checkpoint` as it goes.
    BLAS keeps to one thread throughout: a task that limited it alone would change the rounding of
    whichever ran beside it.
    """
    with _blas_limit if len(tasks) > 1 else nullcontext():
        return _share_out(function, tasks)


def _share_out(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    def checked(task: T) -> R:
        checkpoint()
        return function(task)

    pool = _current.get()
    if pool.size == 1 or len(tasks) < 2:
        return [checked(task) for task in tasks]
    if pool.executor is None:
        pool.executor = ThreadPoolExecutor(pool.size - 1, thread_name_prefix="recurx")
    results: list[Any] = [None] * len(tasks)
    waiting = list(range(len(tasks) - 1, -1, -1))

    def work() -> None:
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = checked(tasks[index])
        finally:
            waiting.clear()

    def assist() -> None:
        _interrupted.set(interrupted)
        work()

    interrupted = _interrupted.get() or Event()
    futures = [pool.executor.submit(assist) for _ in range(min(pool.size, len(tasks)) - 1)]
    token = _current.set(_SERIAL)
    try:
        work()
        wait(futures)
    except KeyboardInterrupt:
        interrupted.set()
        raise
    finally:
        _current.reset(token)
        wait(futures)
    for future in futures:
        future.result()
    return results


def run_chunks(function: Callable[[int, int], R], size: int, chunk: int = CHUNK) -> list[R]:
    """Call ``function(begin, end)`` on fixed chunks of ``range(size)``, at least once."""
    if size <= chunk:
        return [function(0, size)]
    return _share_out(
        lambda begin: function(begin, min(begin + chunk, size)), range(0, size, chunk)
    )
