"""The pairs of a subject's event times, before any form is chosen for the rate ratio."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData, study_of
from recurx._data.ordering import group_offsets
from recurx._derived.ratio.result import RateRatioResult
from recurx._errors import DataError, check_count
from recurx._inference.resampling import Seed
from recurx._inference.result import fitted_model
from recurx._rates.result import RatesResult
from recurx.plotting._canvas import GREY, Axes, Canvas, with_unit
from recurx.plotting._kinds import draws


class _EventTimes(NamedTuple):
    """Event times, sorted by subject and time."""

    ids: pd.Index
    offsets: Ints
    time: Floats
    name: str
    unit: str | None


@draws(EventData, RatesResult, RateRatioResult)
def event_pairs(
    first: EventData | RatesResult | RateRatioResult,
    /,
    second: EventData | RatesResult | None = None,
    *,
    n_pairs: int = 5000,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """A point (s, t) for each pair of one subject's events. Short lags lie along the diagonal.

    Args:
        first: The events at s: data, or a rates fit, of one event type. Or a fitted rate ratio,
            which gives both.
        second: The events at t, matched on id. Without it, the pairs s < t of ``first``.
        n_pairs: The most points to draw. Beyond it, every pair has the same chance.
        seed: For that sample.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with the points and the diagonal.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> ax = rx.plotting.event_pairs(data)
        >>> ax.get_xlabel()
        's: time of earlier event'
    """
    check_count("n_pairs", n_pairs, 1)
    sources: list[Any] = [first] if second is None else [first, second]
    if isinstance(first, RateRatioResult):
        if second is not None:
            raise ValueError("A rate ratio holds both processes; leave second out.")
        samples = fitted_model(first).trained().equation.pairs.samples
        processes = [_process(each.spells, each.unit) for each in samples]
    else:
        processes = [_read(source) for source in sources]
    s, t, total = _sample(processes, n_pairs, np.random.default_rng(seed))

    canvas = Canvas(ax)
    style: dict[str, Any] = {"ms": 3, "mew": 0, "alpha": 0.7 if len(s) < 500 else 0.35}
    canvas.curve(s, t, linestyle="", marker="o", **style)
    if len(s):
        ends = [max(s.min(), t.min()), min(s.max(), t.max())]
        canvas.ax.plot(ends, ends, color=GREY, linewidth=0.8)
    canvas.notes.append(f"a random {len(s):,} of " * (len(s) < total) + f"{total:,} pairs")
    a, b = processes[0], processes[-1]
    names = ("earlier event", "later event") if a is b else (a.name, b.name)
    return canvas.finish(
        with_unit(f"s: time of {names[0] or 'the first process'}", a.unit),
        with_unit(f"t: time of {names[1] or 'the second process'}", b.unit),
    )


def _read(source: object) -> _EventTimes:
    if isinstance(source, EventData):
        return _process(study_of(source).spells([]), study_of(source).unit)
    if isinstance(source, RatesResult):
        sample = fitted_model(source).trained().equation.sample
        return _process(sample.spells, sample.unit)
    raise TypeError(f"second is an EventData or a rates fit; got {type(source).__name__}.")


def _process(spells: Any, unit: str | None) -> _EventTimes:
    if len(spells.event_types) > 1:
        raise DataError("Pairs need one event type on each axis; use data.select(type).")
    offsets = group_offsets(spells.subject[spells.event_spell], len(spells.ids))
    name = "".join(f"event {label}" for label in spells.event_types)
    return _EventTimes(spells.ids, offsets, spells.event_time, name, unit)


def _sample(
    processes: list[_EventTimes], n_pairs: int, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """Number the pairs without forming them, and draw some. Returns s, t and how many there are."""
    a, b = processes[0], processes[-1]
    if a is b:  # an event's partners are its subject's earlier ones
        begin = np.repeat(a.offsets[:-1], np.diff(a.offsets))
        count = np.arange(len(begin)) - begin
    else:
        match = np.repeat(a.ids.get_indexer(b.ids), np.diff(b.offsets))
        begin, count = a.offsets[match], np.where(match < 0, 0, np.diff(a.offsets)[match])
    ends, total = count.cumsum(), int(count.sum())
    pair = rng.choice(total, n_pairs, replace=False) if total > n_pairs else np.arange(total)
    event = ends.searchsorted(pair, "right")
    return a.time[begin[event] + pair - ends[event] + count[event]], b.time[event], total
