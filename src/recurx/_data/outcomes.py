"""Columns that tell how follow-up ended, and so cannot explain it."""

from collections.abc import Sequence

import numpy as np

from recurx._core.types import TIME_TOLERANCE, Ints
from recurx._data.spells import Spells
from recurx._data.study import Study
from recurx._errors import caution, first_few


def caution_of_outcomes(
    study: Study, covariates: Sequence[str], spells: Spells, stratum: Ints | None = None
) -> None:
    """Warn if the outcome is among the covariates."""
    used = [name for name in covariates if name in study.outcomes]
    if study.stop_name in used and _cut_at_every_event(spells, stratum):
        used.remove(study.stop_name)
    if not used:
        return
    caution(
        f"The covariates include {first_few(map(repr, used))}: when or how a row ends is the "
        "outcome, not known while the subject is at risk, so the estimates are biased. For an "
        'effect that changes with time use time_varying=, as in time_varying="trt:log(t)".'
    )


def _cut_at_every_event(spells: Spells, stratum: Ints | None) -> bool:
    """Whether no event of a spell's stratum falls inside it, so that its stop is the time now."""
    times, rank = np.unique(spells.event_time, return_inverse=True)
    base = np.zeros(len(spells.start), np.int64) if stratum is None else stratum * len(times)
    events = np.sort(base[spells.event_spell] + rank)
    first = times.searchsorted(spells.start + TIME_TOLERANCE * np.abs(spells.start), "right")
    end = times.searchsorted(spells.stop - TIME_TOLERANCE * np.abs(spells.stop))
    return bool((events.searchsorted(base + first) >= events.searchsorted(base + end)).all())
