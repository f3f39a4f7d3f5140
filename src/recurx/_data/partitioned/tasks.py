"""Task graphs: a function on each partition, and sums across partitions.

Every value on the cluster is made by a task, and none is scattered, so Dask can rebuild whatever a
lost worker held. Parts are combined in a fixed order, so the answer does not depend on the workers.
"""

import pickle
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, TypeAlias
from uuid import uuid4

import dask
from dask.core import get, get_dependencies
from dask.distributed import futures_of, secede, wait
from dask.utils import funcname

from recurx._core.alignment import realigned

#: A value that a task will make, or has made and left on a worker.
Task: TypeAlias = Any

_FAN_IN = 8
_CHECK_SECONDS, _PAUSED_CHECKS = 5.0, 6
#: Work stealing passes over the names that Dask's `default-task-durations` lists as instant. A
#: restriction to a worker stops it too, but only of the kind that cannot outlive that worker.
_NEVER_STOLEN = "split-shuffle"


def task(function: Callable[..., Any], /, *inputs: Task, **constants: Any) -> Task:
    """``function(*inputs, **constants)``. Dask does not look inside the constants."""
    return _named(funcname(function), partial(function, **constants), inputs)


def unmoved(function: Callable[..., Any], /, *inputs: Task, **constants: Any) -> Task:
    """A `task` that no idle worker takes over, which would send it a whole partition."""
    return _named(_NEVER_STOLEN, partial(function, **constants), inputs)


def _named(name: str, function: Callable[..., Any], inputs: Sequence[Task]) -> Task:
    call = dask.delayed(partial(_on_a_worker, function), pure=False)
    return call(*inputs, dask_key_name=f"{name}-{uuid4().hex}")


def _on_a_worker(function: Callable[..., Any], *inputs: Any) -> Any:
    return realigned(partial(function, *inputs))()


def loaders(parts: Sequence[Task]) -> list[Callable[[], Any]]:
    """Functions that make a frame's partitions; none unless all stand alone, as files do."""
    graph = dict(parts[0].dask)
    if futures_of(list(parts)) or any(get_dependencies(graph, part.key) for part in parts):
        return []
    return [partial(_load, {part.key: graph[part.key]}) for part in parts]


def _load(graph: dict[Any, Any]) -> Any:
    return get(graph, list(graph))[0]


def beside(
    functions: Iterable[Callable[..., Any]],
    parts: Sequence[Task],
    *shared: Task,
    aligned: Sequence[Sequence[Task]] = (),
) -> list[Task]:
    """``function(part, *shared, *own)`` for parts from `keep`, each on the worker that holds it.

    ``own`` are the part's entries in the lists ``aligned``.
    """
    homes = {}
    if futures := futures_of(list(parts)):
        _wait(futures)
        homes = futures[0].client.who_has(futures)
    tasks = []
    for function, part, *own in zip(functions, parts, *aligned, strict=False):
        # Other workers are allowed, or the task would wait for ever for one that is gone.
        home = homes.get(part.key)
        with dask.annotate(workers=list(home), allow_other_workers=True) if home else nullcontext():
            tasks.append(unmoved(function, part, *shared, *own))
    return tasks


def combine(function: Callable[..., Any], parts: Sequence[Task], **constants: Any) -> Task:
    """Reduce the parts a few at a time, so that no worker holds them all."""
    while True:
        groups = (parts[begin : begin + _FAN_IN] for begin in range(0, len(parts), _FAN_IN))
        parts = [task(function, *group, **constants) for group in groups]
        if len(parts) == 1:
            return parts[0]


def compute(*tasks: Task) -> tuple[Any, ...]:
    """Run the tasks and fetch their values."""
    kept = keep(*tasks)
    if not (futures := futures_of(kept)):
        return realigned(dask.compute(*kept, optimize_graph=False))
    _wait(futures)
    by_key = {future.key: future for future in futures}
    return realigned(tuple(futures[0].client.gather([by_key[each.key] for each in kept])))


def _wait(futures: list[Any]) -> None:
    """Inside a task, give up the worker's thread, for these may need it.

    It is not taken back, which would be to wait for another task that may be waiting for this.
    """
    with suppress(ValueError, AttributeError, KeyError):  # not a worker's thread, or given up
        secede()
    stalled = 0
    while stalled < _PAUSED_CHECKS:
        try:
            wait(futures, timeout=_CHECK_SECONDS)
            return
        except TimeoutError:
            states = futures[0].client.run(_status, on_error="ignore")
            stalled = stalled + 1 if set(states.values()) == {"paused"} else 0
    raise MemoryError(
        f"Every Dask worker has been paused for {_PAUSED_CHECKS * _CHECK_SECONDS:g} seconds "
        "near its memory limit, so the fit cannot go on. Give the workers more memory, or "
        "use smaller partitions."
    )


def _status(dask_worker: Any) -> str:
    return str(dask_worker.status.name)


def keep(*tasks: Task) -> list[Task]:
    """Start the tasks and leave their values on the workers, while something refers to them."""
    return list(dask.persist(*tasks, optimize_graph=False))


class Spillable:
    """Tells Dask its size, by which a worker short of memory moves values to disk."""

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []
        size = len(pickle.dumps(self, protocol=5, buffer_callback=buffers.append))
        return size + sum(buffer.raw().nbytes for buffer in buffers)
