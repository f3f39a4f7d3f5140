"""The forecasts of the joint dynamic model."""

import numpy as np
import pandas as pd

from recurx._errors import DataError, check_option
from recurx._inference.intervals import critical_value
from recurx._models.joint.forecast import Forecast
from recurx.plotting._canvas import MARKERS, Axes, Canvas, describe
from recurx.plotting._kinds import draws

_AXES = {
    "events": "Expected events",
    "absorption": "Probability of absorption",
    "marker": "Probability of the state, not absorbed",
    "health": "Probability of the state",
}


@draws(Forecast, usual=True)
def forecast(
    future: Forecast,
    /,
    outcome: str = "events",
    *,
    id: object = None,
    alpha: float = 0.05,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A forecast against its horizon.

    Args:
        future: A result of a joint model's ``forecast``.
        outcome: ``"events"``, ``"absorption"``, ``"marker"`` or ``"health"``.
        id: A subject. By default the mean of all.
        alpha: The level of the bands, which hold the simulation's error alone.
        label: Text to lead each entry of the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a curve for each event type or state.

    Examples:
        >>> tables = rx.simulate.joint_cohort(100, seed=1)
        >>> data = rx.EventData.from_events(**tables, event_type="type")
        >>> fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
        >>> future = fit.forecast(data, [1, 2], at=4, n_draws=10, seed=0)
        >>> ax = rx.plotting.forecast(future)
        >>> ax.get_ylabel()
        'Expected events'
    """
    check_option("outcome", outcome, [name for name in _AXES if getattr(future, name) is not None])
    table, ids, z = getattr(future, outcome), future.origin.index, critical_value(alpha)
    index = table.index[: len(table) // len(ids)]
    horizon = index.get_level_values(1).unique().to_numpy()
    names = [{}] if index.nlevels < 3 else [{index.names[2]: k} for k in index.unique(2)]
    values = table[["estimate", "mc_error"]].to_numpy().reshape(len(ids), len(horizon), -1, 2)
    if id is not None:
        if id not in ids:
            raise DataError(f"The forecast has no subject {id!r}.")
        values = values[[ids.get_loc(id)]]
    mean, error = values[..., 0].mean(axis=0), np.linalg.norm(values[..., 1], axis=0) / len(values)

    canvas = Canvas(ax)
    canvas.notes.append(f"mean of {len(ids):,} subjects" if id is None else f"subject {id}")
    for k in range(canvas.first_curves(len(names), "the table has them all")):
        upper = np.minimum(mean[:, k] + z * error[:, k], np.inf if outcome == "events" else 1.0)
        lower = np.maximum(mean[:, k] - z * error[:, k], 0.0)
        own = pd.DataFrame({"estimate": mean[:, k], "lower": lower, "upper": upper})
        canvas.band(horizon, own, describe(names[k], label), marker=MARKERS[k], markersize=4)
    canvas.notes.append(f"{100 * (1 - alpha):g}% bands of Monte Carlo error only")
    return canvas.finish("Horizon", _AXES[outcome])
