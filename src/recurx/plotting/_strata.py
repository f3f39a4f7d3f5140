"""A fit's curve in each stratum: which strata to draw, at which times, and under what names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.queries import read_times
from recurx._data.sample import Outline
from recurx._data.strata import Strata
from recurx._errors import DataError, check_option
from recurx._inference.curve import LiveCurve
from recurx._inference.fitted import FittedModel
from recurx._inference.result import Fit, fitted_model
from recurx._rates.means import Means
from recurx._rates.time_varying.curves import VaryingMeans
from recurx.plotting._canvas import Axes, Canvas, describe, with_unit

Where = Mapping[str, object] | None

MAX_TIMES = 500
#: For curves in which each time costs a pass over the data.
_COSTLY_TIMES, _LARGE_COSTLY_TIMES, _LARGE = 50, 12, 50_000
_AXES = {"total": "Time", "gap": "Gap time", "effective age": "Effective age"}


def outline_of(fit: Fit) -> Outline:
    outline = fitted_model(fit).outline
    assert outline is not None
    return outline


def _jumps(model: FittedModel) -> tuple[Floats, bool]:
    """The times at which a fit's curves may jump or bend, and whether they are level between."""
    if "jump_times" in model.details:
        return model.details["jump_times"], model.details["steps"]
    if isinstance(model.curves, VaryingMeans):
        return model.curves.cells.times, model.curves.rate.is_positive
    source = model.curves.source if isinstance(model.curves, Means) else model.curves
    if isinstance(source, LiveCurve):
        level = source.knots is None
        return (source.knots() if source.knots else source.through(None).grid).times, level
    return source.times, source.thirds is None


def _most_times(model: FittedModel) -> int:
    costly = isinstance(model.curves, Means) and model.curves.default_times is not None
    if not (costly or (isinstance(model.curves, VaryingMeans) and not model.curves.curves)):
        return MAX_TIMES
    return _LARGE_COSTLY_TIMES if model.report.n_subjects > _LARGE else _COSTLY_TIMES


def draw_strata(
    fit: Fit,
    read: Callable[..., pd.DataFrame],
    name: str,
    times: Any,
    where: Where,
    alpha: float,
    label: str | None,
    ax: Axes | None,
    rows: Sequence[str] = (),
    notes: Sequence[str] = (),
    words: Mapping[str, str] | None = None,
) -> Axes:
    """Draw ``read(times)``: a block of times for each stratum, or for each of some named rows."""
    model, span = fitted_model(fit), outline_of(fit)
    strata, chosen = span.strata, chosen_strata(span.strata, where)
    first, last, thinned = span.first[chosen].min(), span.last[chosen].max(), False
    if times is not None:
        at, steps = given_times(times), False
    else:
        (jumps, steps), limit = _jumps(model), _most_times(model)
        at, grid = pd.unique(jumps), np.linspace(first, last, limit)
        if thinned := len(at) > limit:
            at, steps = grid, False
        elif steps:
            at = np.unique(np.concatenate([at, span.first[chosen], span.last[chosen]]))
        else:  # a curve that moves between events, and may jump at them
            at = np.unique(np.concatenate([grid, at, at - 1e-6 * (last - first)]))
    table = read(at, alpha=alpha)
    heads = table.iloc[:: len(at), : list(table).index("time")]
    stratum = np.zeros(len(heads), np.int64)
    if strata.labels:
        keys = pd.MultiIndex.from_frame(heads.iloc[:, -len(strata.labels) :])
        stratum = pd.MultiIndex.from_arrays(list(strata.labels.values())).get_indexer(keys)
    if not len(blocks := np.flatnonzero(np.isin(stratum, chosen))):
        raise DataError("No row of newdata is in the strata that where= chooses.")

    canvas = Canvas(ax)
    canvas.notes += notes
    for block in blocks[: canvas.first_curves(len(blocks), "choose with where=")]:
        own, s = table.iloc[block * len(at) : (block + 1) * len(at)], stratum[block]
        own = own[(span.first[s] <= at) & (at <= span.last[s])]
        lead = joined(label, rows[heads.iloc[block, 0]] if rows else None)
        style = "steps-post" if steps else "default"
        entry = stratum_label(strata, s, lead, words)
        canvas.band(own["time"].to_numpy(), own, entry, drawstyle=style)
    canvas.note_level(alpha, table)
    if thinned:
        canvas.notes.append(f"read at {len(at)} times")
    canvas.note_failure(fit)
    return canvas.finish(with_unit(_AXES[span.clock], span.unit), name)


def chosen_strata(strata: Strata, where: Where) -> np.ndarray:
    """The positions of the strata that have the values asked for."""
    kept = np.ones(len(strata), np.bool_)
    for name, values in (where or {}).items():
        if not strata.labels:
            raise ValueError("where chooses among strata, groups or event types; there are none.")
        check_option("A key of where", name, list(strata.labels))
        kept &= strata.labels[name].isin(values if pd.api.types.is_list_like(values) else [values])
    if not kept.any():
        raise DataError(f"No curve has {describe(where or {})}.")
    return np.flatnonzero(kept)


def stratum_label(
    strata: Strata, stratum: int, lead: str | None = None, words: Mapping[str, str] | None = None
) -> str:
    return describe({name: labels[stratum] for name, labels in strata.labels.items()}, lead, words)


def given_times(times: Any) -> Floats:
    if not len(at := np.unique(read_times(times))):
        raise ValueError("times is empty.")
    return at


def joined(*parts: str | None) -> str:
    return ", ".join(filter(None, parts))
