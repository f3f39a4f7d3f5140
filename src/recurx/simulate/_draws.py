"""The random draws that the generators share."""

from collections.abc import Callable

import numpy as np

from recurx._core.types import Bools, Floats, Ints

Seed = int | np.random.SeedSequence | np.random.Generator | None

#: Each event costs tens of bytes, so beyond this a setting is taken for a mistake.
MAX_EXPECTED_EVENTS = 1e9


def unit_gamma(rng: np.random.Generator, variance: float, n: int) -> Floats:
    """Gamma draws, such as frailties, with mean 1 and the given variance, which may be 0."""
    return rng.gamma(1 / variance, variance, n) if variance > 0 else np.ones(n)


def poisson_events(rng: np.random.Generator, expected: Floats, set_by: str) -> tuple[Ints, Floats]:
    """Draw Poisson processes that have ``expected`` events each.

    Returns each event's process, and its place in (0, 1] on the scale of that process's
    cumulative rate. A process's events are in no order. ``set_by`` names the settings to blame
    when there would be too many.
    """
    total = expected.sum()
    if not total <= MAX_EXPECTED_EVENTS:
        raise ValueError(
            f"{set_by} ask for about {total:.2g} events; the limit is {MAX_EXPECTED_EVENTS:.0e}."
        )
    process = np.repeat(np.arange(len(expected)), rng.poisson(expected))
    return process, 1 - rng.random(len(process))


def successive_gaps(
    rng: np.random.Generator, follow_up: Floats, rate: Callable[[Ints, int], Floats]
) -> list[tuple[Ints, Floats]]:
    """Draw exponential gaps, one per subject and round, until all follow-up has run out.

    ``rate(subjects, k)`` is the intensity of those subjects after their k-th event. Round k holds
    the subjects with at least k events, and the times at which their next gaps end: at an event,
    or else at the end of follow-up.
    """
    rounds: list[tuple[Ints, Floats]] = []
    subjects, now = np.arange(len(follow_up)), np.zeros(len(follow_up))
    while len(subjects):
        with np.errstate(divide="ignore", over="ignore"):
            now = now + rng.standard_exponential(len(subjects)) / rate(subjects, len(rounds))
        rounds.append((subjects, np.minimum(now, follow_up)))
        going = np.flatnonzero(now < follow_up)
        subjects, now, follow_up = subjects[going], now[going], follow_up[going]
    return rounds


def cut_follow_up(
    follow_up: Floats, process: Ints, time: Floats
) -> tuple[Ints, Floats, Floats, Bools]:
    """Cut each process's ``(0, follow_up]`` at its times, which may be in any order.

    Returns, per piece in order: its process, its start, its stop, and whether it ends at a cut.
    """
    owner = np.concatenate([process, np.arange(len(follow_up))])
    stop = np.concatenate([time, follow_up])
    order = np.lexsort((stop, owner))
    stop, at_cut = stop[order], order < len(time)
    return owner[order], np.roll(np.where(at_cut, stop, 0), 1), stop, at_cut
