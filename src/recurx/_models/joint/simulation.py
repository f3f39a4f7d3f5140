"""Simulated paths as the tables that `EventData.from_events` reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.dynamics import Explosion, Law, Paths, advance
from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.resampling import Seed
from recurx._models.joint.states import Space
from recurx._storage.values import stored

MAX_EVENTS = 10_000


@stored("joint_labels")
@dataclass(frozen=True)
class Labels:
    """What the event types and the states are called."""

    type_name: str
    types: pd.Index
    spaces: dict[str, Space]


def run_paths(
    law: Law,
    paths: Paths,
    until: Floats,
    rng: np.random.Generator,
    max_events: int,
    id_of: Callable[[int], object],
    *,
    record: bool = False,
) -> tuple[Floats, Ints]:
    """`advance`, with an explosion worded for the user."""
    try:
        return advance(law, paths, until, rng, max_events, record=record)
    except Explosion as explosion:
        path = explosion.path
        cause = (
            f"passed the limit of {max_events:,} events and changes"
            if paths.steps[path] >= max_events
            else f"has an intensity that is not finite, after {paths.steps[path]:,} steps,"
        )
        raise DataError(
            f"The simulation explodes: id {id_of(path)} {cause} at time {paths.time[path]:.6g}. "
            "Counts that raise their own rates can give endless events in a finite time. Shorten "
            "the time, bound count_effect, or if so many are real raise max_events."
        ) from None


def simulate_tables(
    law: Law,
    labels: Labels,
    subjects: Mapping[str, Any],
    paths: Paths,
    until: Floats,
    id: str,
    exit: str,
    max_events: int,
    seed: Seed,
) -> dict[str, pd.DataFrame]:
    """The subjects, with each exit brought forward to absorption; their events; their changes."""
    ids, rng = pd.Index(subjects[id]), np.random.default_rng(seed)
    time, records = run_paths(law, paths, until, rng, max_events, ids.__getitem__, record=True)
    path, process, *states = records.T
    event = process < len(labels.types)
    kinds = {labels.type_name: labels.types.take(process[event])}
    moved = {
        labels.spaces[role].column: labels.spaces[role].labels.take(state[~event])
        for role, state in zip(("marker", "health"), states, strict=True)
        if role in labels.spaces
    }
    return {
        "subjects": pd.DataFrame({**subjects, exit: paths.time}),
        "events": pd.DataFrame({id: ids.take(path[event]), "time": time[event], **kinds}),
        "changes": pd.DataFrame({id: ids.take(path[~event]), "time": time[~event], **moved}),
    }
