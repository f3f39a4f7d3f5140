"""The result of `joint_dynamic`."""

from typing import Any

import pandas as pd

from recurx._core.threads import parallel
from recurx._data.event_data import EventData
from recurx._inference.fitted import FittedModel
from recurx._inference.resampling import Seed
from recurx._models.joint.forecast import Forecast, forecast
from recurx._models.joint.law import FittedLaw
from recurx._models.joint.part_results import JointFit, RecurrentResult, TransitionResult
from recurx._models.joint.simulation import MAX_EVENTS, simulate_tables
from recurx._storage.values import stored


@stored("joint_result")
class JointResult(JointFit):
    """A fitted joint dynamic model. Its terms are those of the parts, as ``"marker.x1"``.

    Attributes:
        recurrent: The result of the recurrent part.
        marker: That of the marker part; None if it was left out.
        health: That of the health part; None if it was left out.
    """

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        parts = model.details["parts"]
        self.recurrent = RecurrentResult(parts["recurrent"])
        self.marker = TransitionResult(parts["marker"]) if "marker" in parts else None
        self.health = TransitionResult(parts["health"]) if "health" in parts else None

    @property
    def _law(self) -> FittedLaw:
        return self._ready(self._model.curves)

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

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
            >>> new = {"id": [1], "exit": [2.0], "x1": [0], "w": [1], "v": [1]}
            >>> list(fit.simulate(new, seed=0))
            ['subjects', 'events', 'changes']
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

        Returns:
            A `Forecast`, with tables by subject and horizon.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
            >>> ahead = fit.forecast(data, horizon=[1, 2], at=1, n_draws=10, seed=0)
        """
        with parallel(n_threads):
            if isinstance(history, EventData):
                starts = self._law.continuing(history, at, missing, after_absorption)
            else:
                starts = self._law.from_frame(history, at)
            return forecast(self._law, starts, horizon, n_draws, tail, max_events, seed, progress)
