"""The one resampler: seeded replicates on any executor, and the cluster bootstrap."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

import numpy as np

from recurx._core.alignment import realigned
from recurx._core.types import Floats
from recurx._errors import ConvergenceWarning, DataError, check_count, warn
from recurx._inference.progress import progress_bar

R = TypeVar("R")
Seed = int | np.random.SeedSequence | np.random.Generator | None

N_BOOT = 200
MAX_REPLICATES = 1_000_000
_BATCHES = 50


def replicate(
    function: Callable[[np.random.Generator], R],
    n: int,
    *,
    seed: Seed,
    label: str,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> list[R]:
    """Call ``function`` n times, each with a random stream of its own.

    The results depend on the seed alone, not on the executor or its number of workers.
    """
    if n > MAX_REPLICATES:
        raise ValueError(f"{n:,} {label} replicates are too many; the limit is {MAX_REPLICATES:,}.")
    entropy = np.random.default_rng(seed).integers(2**32, size=4).tolist()
    size = 1 if executor is None else -(-n // _BATCHES)
    batches = [range(begin, min(begin + size, n)) for begin in range(0, n, size)]
    task = partial(_run_batch if executor is None else _run_elsewhere, function, entropy)
    futures = [] if executor is None else [executor.submit(task, batch) for batch in batches]
    done: Iterable[list[R]] = (f.result() for f in futures) if futures else map(task, batches)
    results: list[R] = []
    try:
        with progress_bar(n, label, progress) as bar:
            for batch in done:
                results += batch
                bar.update(len(batch))
    finally:
        for future in futures:
            future.cancel()
    return results


def _run_batch(
    function: Callable[[np.random.Generator], R], entropy: Sequence[int], batch: range
) -> list[R]:
    streams = (np.random.SeedSequence(entropy, spawn_key=(index,)) for index in batch)
    with progress_bar(len(batch), "", False):  # keeps a worker's own fits quiet too
        return [function(np.random.default_rng(stream)) for stream in streams]


def _run_elsewhere(
    function: Callable[[np.random.Generator], R], entropy: Sequence[int], batch: range
) -> list[R]:
    return _run_batch(realigned(function), entropy, batch)


def bootstrap(
    refit: Callable[[Floats], Floats | None],
    n_clusters: int,
    n_boot: int,
    *,
    seed: Seed,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Floats:
    """Draw clusters with replacement, and return one row per replicate that could be fitted.

    ``refit`` takes the number of copies of each cluster, and returns None if it fails.
    """
    check_count("n_boot", n_boot, 2)
    draw = partial(_refit_a_draw, refit, n_clusters)
    results = replicate(
        draw, n_boot, seed=seed, label="bootstrap", executor=executor, progress=progress
    )
    return fitted_draws(results, "bootstrap")


def fitted_draws(results: Sequence[Floats | None], label: str) -> Floats:
    """One row per replicate that could be fitted, with a warning of those that could not."""
    fitted, n = [result for result in results if result is not None], len(results)
    if len(fitted) < 2:
        raise DataError(
            f'Only {len(fitted)} of {n} {label} replicates could be fitted; use variance="robust".'
        )
    if len(fitted) < n:
        warn(
            f"{n - len(fitted)} of {n} {label} replicates could not be fitted and were left out.",
            ConvergenceWarning,
        )
    return np.array(fitted)


def _refit_a_draw(
    refit: Callable[[Floats], Floats | None], n_clusters: int, rng: np.random.Generator
) -> Floats | None:
    copies = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    return refit(copies.astype(np.float64))
