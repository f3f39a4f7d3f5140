"""The result of `joint_dynamic`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._inference.resampling import Seed
from recurx._inference.fitted import Report
from recurx._inference.result import Result
from recurx._inference.variance import Variance
from recurx._rates.coarse_times import warn_if_coarse
from recurx._models.joint.forecast import Forecast, forecast
from recurx._models.joint.law import FittedLaw
from recurx._models.joint.part_results import PartResult, RecurrentResult, TransitionResult
from recurx._models.joint.simulation import MAX_EVENTS, simulate_tables
from recurx._models.joint.terms import Terms


class JointResult(Result):
    """A fitted joint dynamic model. Its terms are those of the parts, as ``"marker.x1"``.

    Attributes:
        recurrent: The result of the recurrent part.
        marker: That of the marker part; None if it was left out.
        health: That of the health part; None if it was left out.
        llf: The sum of the parts' log likelihoods.
    """

    def __init__(
        self,
        names: Sequence[str],
        variance: Variance,
        report: Report,
        recurrent: RecurrentResult,
        transitions: Mapping[str, TransitionResult],
        terms: Terms,
        centre: Floats,
    ) -> None:
        parts: dict[str, PartResult] = {"recurrent": recurrent, **transitions}
        facts = dict(recurrent._report.facts)
        for role, result in transitions.items():
            unseen = result._report.facts.get("never seen")
            moves = f"{result.n_events:,}" + (f" ({unseen} never seen)" if unseen else "")
            facts[f"{role} moves"] = moves
        groups: dict[str, list[int]] = {}
        notes, begin = report.notes, 0
        for role, part in parts.items():
            for term, own in part._report.terms.items():
                groups[f"{role}.{term}"] = positions = [begin + j for j in own]
                groups[term] = groups.get(term, []) + positions
            notes, begin = notes + part._report.notes, begin + len(part._names)
        super().__init__(
            names,
            np.concatenate([part._params for part in parts.values()]),
            variance,
            replace(report, facts=facts, notes=notes, terms=groups),
            converged=all(part.converged for part in parts.values()),
            n_iter=max(part.n_iter for part in parts.values()),
        )
        share = recurrent._exposure.out_of_order
        if self.converged and (note := warn_if_coarse(share, self._params, self._se, names)):
            for each in (self, *parts.values()):
                each._report = replace(each._report, notes=(*each._report.notes, note))
        self.recurrent = recurrent
        self.marker, self.health = transitions.get("marker"), transitions.get("health")
        self.llf = sum(part.llf for part in parts.values())
        self._law = FittedLaw(recurrent, dict(transitions), terms, centre)

    def simulate(
        self,
        subjects: Any,
        *,
        id: str = "id",
        entry: str | None = None,
        exit: str = "exit",
        tail: str = "constant",
        max_events: int = MAX_EVENTS,
        seed: Seed = None,
        n_threads: int | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Draw histories from the fitted model, event by event.

        Args:
            subjects: One row per subject, with the covariates and the starting states.
            id: Its column of ids.
            entry: Its column of the times at which histories start; by default 0.
            exit: Its column of the times at which they end, unless absorbed before.
            tail: As in `forecast`.
            max_events: The most events and changes of one subject, past which it is an error.
            seed: The draws depend on it alone.
            n_threads: By default every available core.

        Returns:
            The tables ``subjects``, ``events`` and ``changes``, for `EventData.from_events`.
        """
        with parallel(n_threads):
            columns, paths, until = self._law.newcomers(subjects, id, entry, exit)
            law = self._law.arrays(tail, 0, max_events)
            labels = self._law.labels
            return simulate_tables(law, labels, columns, paths, until, id, exit, max_events, seed)

    def forecast(
        self,
        history: EventData | Any,
        horizon: Any,
        *,
        at: float | None = None,
        n_draws: int = 1000,
        tail: str = "constant",
        missing: str = "raise",
        after_absorption: str = "raise",
        max_events: int = MAX_EVENTS,
        seed: Seed = None,
        progress: bool | None = None,
        n_threads: int | None = None,
    ) -> Forecast:
        """Simulate each subject's future, given its past, at the fitted parameters.

        Covariates keep their last values. A nonparametric cumulative hazard is joined linearly
        between the ages of its events.

        Args:
            history: An `EventData` of any subjects. Or, for subjects without a past, a frame of
                covariates and starting states.
            horizon: One or more lengths of time after the end of each history.
            at: A time at which to cut the histories. Those not followed then are left out.
            n_draws: The paths simulated for each subject.
            tail: What a nonparametric hazard is past the oldest age at which its type of event was
                seen: ``"constant"``, at the rate of the oldest tenth of the events, or ``"zero"``.
            missing: As in `joint_dynamic`, for the histories.
            after_absorption: Likewise.
            max_events: The most events and changes of one path, past which it is an error.
            seed: The draws depend on it alone.
            progress: Whether to show a bar; by default only in a terminal or a notebook.
            n_threads: By default every available core.
        """
        with parallel(n_threads):
            if isinstance(history, EventData):
                starts = self._law.continuing(history, at, missing, after_absorption)
            else:
                starts = self._law.from_frame(history, at)
            return forecast(self._law, starts, horizon, n_draws, tail, max_events, seed, progress)
