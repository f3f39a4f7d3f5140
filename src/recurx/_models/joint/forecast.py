"""Forecasts from the joint dynamic model, by simulating each subject's future."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.dynamics import Law, Paths
from recurx._core.types import Array, Floats
from recurx._data.messages import list_dropped
from recurx._data.queries import check_size, read_times
from recurx._errors import check_count
from recurx._inference.progress import progress_bar
from recurx._inference.resampling import Seed
from recurx._inference.summary import Summary
from recurx._models.joint.law import FittedLaw, Starts
from recurx._models.joint.simulation import run_paths
from recurx._plottable import Plottable

_PATHS_PER_BATCH = 1 << 15


@dataclass(frozen=True, repr=False)
class Forecast(Plottable):
    """What is to come, by subject and horizon.

    Each table has the columns ``estimate`` and ``mc_error``, the standard error of the simulation.
    The error of the fitted parameters is not in it.

    Attributes:
        absorption: The chance of being absorbed by the horizon.
        events: By event type, the expected number of events between the origin and the horizon.
        marker: By state, the chance of being in it and not absorbed; None without a marker.
        health: By state, the chance of being in it; None without health.
        extrapolated: The share of paths in which some effective age left the range that the fit
            saw, so that its baseline was assumed.
        origin: By subject, the time that the horizons are measured from.
        n_draws: The paths simulated for each subject.
        dropped: Who was left out, as counts by reason.
    """

    absorption: pd.DataFrame
    events: pd.DataFrame
    marker: pd.DataFrame | None
    health: pd.DataFrame | None
    extrapolated: pd.DataFrame
    origin: pd.Series
    n_draws: int
    dropped: Mapping[str, int]
    _assumption: str

    def summary(self) -> Summary:
        """By horizon, the subjects' mean chance of absorption and expected events.

        Returns:
            Text to print, with the figures in its ``table``.

        Examples:
            >>> tables = rx.simulate.joint_cohort(100, seed=1)
            >>> data = rx.EventData.from_events(**tables, event_type="type")
            >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
            >>> fit.forecast(data, [1, 2], at=1, n_draws=10, seed=0).summary().table.shape
            (2, 6)
        """
        means = {"absorbed": self.absorption["estimate"].groupby(level=1).mean()}
        for kind, own in self.events["estimate"].groupby(level=2, sort=False):
            means[f"events[{kind}]"] = own.groupby(level=1).mean()
        means["extrapolated"] = self.extrapolated["estimate"].groupby(level=1).mean()
        facts: dict[str, object] = {"subjects": len(self.origin), "paths each": self.n_draws}
        facts["largest Monte Carlo error"] = (
            f"{self.absorption['mc_error'].max():.2g} in a subject's chance of absorption, "
            f"{self.events['mc_error'].max():.2g} in its events"
        )
        if self.dropped:
            facts["dropped"] = list_dropped(self.dropped)
        return Summary(
            "Forecast, mean of the subjects", pd.DataFrame(means), facts, (self._assumption,)
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast(
    fitted: FittedLaw,
    beginnings: Starts,
    horizon: Any,
    n_draws: int,
    tail: str,
    max_events: int,
    seed: Seed,
    progress: bool | None,
) -> Forecast:
    """The work of `JointResult.forecast`."""
    check_count("n_draws", n_draws, 2)
    horizons = np.unique(read_times(horizon))
    if not len(horizons) or horizons[0] < 0:
        raise ValueError(f"horizon is one or more lengths of time, none negative; got {horizon!r}.")
    ids, starts, dropped = beginnings
    law = fitted.arrays(tail, int(starts.counts.max(initial=0)), max_events)
    labels = fitted.labels
    inner = {
        "absorption": [],
        "extrapolated": [],
        "events": [labels.types.rename(labels.type_name)],
    }
    inner |= {role: [space.labels.rename(space.column)] for role, space in labels.spaces.items()}
    widths = {name: len(levels[0]) if levels else 1 for name, levels in inner.items()}
    check_size(4 * len(ids) * len(horizons) * sum(widths.values()), "The forecast")
    check_size(n_draws * (4 * len(labels.types) + 8), "One subject's paths")

    moments = {name: np.empty((len(ids), len(horizons), n, 2)) for name, n in widths.items()}
    rng, step = np.random.default_rng(seed), max(_PATHS_PER_BATCH // n_draws, 1)
    with progress_bar(len(ids), "forecast", progress) as bar:
        for begin in range(0, len(ids), step):
            subject = np.arange(begin, min(begin + step, len(ids))).repeat(n_draws)
            paths, origin = starts.take(subject), starts.take(subject)
            for j, length in enumerate(horizons):
                run_paths(
                    law, paths, origin.time + length, rng, max_events, ids[subject].__getitem__
                )
                for name, column, values in _outcomes(law, paths, origin, widths):
                    moments[name][begin : begin + step, j, column] = _moments(values, n_draws)
            bar.update(len(subject) // n_draws)

    keys = [ids, pd.Index(horizons, name="horizon")]
    tables = {
        name: pd.DataFrame(
            values.reshape(-1, 2),
            pd.MultiIndex.from_product([*keys, *inner[name]]),
            ["estimate", "mc_error"],
        )
        for name, values in moments.items()
    }
    return Forecast(
        tables["absorption"],
        tables["events"],
        tables.get("marker"),
        tables.get("health"),
        tables["extrapolated"],
        pd.Series(starts.time, ids, name="origin"),
        n_draws,
        dropped,
        _assumption(fitted.form, tail),
    )


def _outcomes(
    law: Law, paths: Paths, origin: Paths, widths: Mapping[str, int]
) -> Iterator[tuple[str, int, Array]]:
    """Each table's columns, with a value for every path."""
    absorbed = law.absorbing[paths.health] > 0
    yield "absorption", 0, absorbed
    yield "extrapolated", 0, paths.outside
    for kind in range(widths["events"]):
        yield "events", kind, paths.counts[:, kind] - origin.counts[:, kind]
    for state in range(widths.get("marker", 0)):
        yield "marker", state, (paths.marker == state) & ~absorbed
    for state in range(widths.get("health", 0)):
        yield "health", state, paths.health == state


def _moments(values: Array, n_draws: int) -> Floats:
    """Per subject, the mean of its draws and the standard error of that."""
    draws = values.reshape(-1, n_draws)
    return np.column_stack([draws.mean(axis=1), draws.std(axis=1, ddof=1) / np.sqrt(n_draws)])


def _assumption(form: str, tail: str) -> str:
    if form != "nonparametric":
        rule = f"keeps its {form} form"
    elif tail == "constant":
        rule = "stays at the rate of its oldest tenth of events"
    else:
        rule = "is zero"
    return (
        f"Past the last observed effective age a baseline hazard {rule}; 'extrapolated' is the "
        "share of paths that left the observed ages. Covariates keep their last values, and the "
        "parameters are taken as known."
    )
