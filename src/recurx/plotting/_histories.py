"""Event histories: a line for each subject."""

from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Array, Floats, Ints
from recurx._data.event_data import EventData, study_of
from recurx._data.ordering import after
from recurx._data.sample import Names, as_names
from recurx._data.spells import Spells
from recurx._errors import DataError, check_count, first_few
from recurx._inference.resampling import Seed
from recurx.plotting._canvas import COLOURS, MARKERS, PALE, Axes, Canvas, describe, with_unit
from recurx.plotting._kinds import draws

_MAX_LABELS, _MAX_STATES, _MAX_EVENTS = 50, 10, 20_000
#: A scale from light to dark for each column of states.
_SHADES = ("Blues", "Oranges", "Purples")


@draws(EventData, usual=True)
def histories(
    data: EventData,
    /,
    *,
    ids: Any = None,
    n_subjects: int = 25,
    states: Names = None,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Each subject's time at risk as a line, with marks for its events and its death.

    Args:
        data: The events.
        ids: The subjects to show, from the top down. By default a sample, by entry and then exit.
        n_subjects: The size of that sample.
        states: Up to three columns with few values, such as a joint model's marker and health.
            Each colours a lane of the line, and a square marks a change at exit.
        seed: For the sample.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, with a row for each subject.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> ax = rx.plotting.histories(data, n_subjects=10)
        >>> ax.get_title("right")
        'a random 10 of 200 subjects'
    """
    names, rng = as_names(states), np.random.default_rng(seed)
    if len(names) > len(_SHADES):
        raise ValueError(f"states takes at most {len(_SHADES)} columns; got {len(names)}.")
    chosen, spells = _choose(data, ids, n_subjects, rng), study_of(data).unmerged(names)
    place = np.full(data.n_subjects, -1)
    place[chosen] = np.arange(len(chosen))
    rows = np.flatnonzero(place[spells.subject] >= 0)
    entry, end = np.full(len(chosen), np.inf), np.full(len(chosen), -np.inf)
    np.minimum.at(entry, place[spells.subject[rows]], spells.start[rows])
    np.maximum.at(end, place[spells.subject[rows]], spells.stop[rows])
    if ids is None:
        order = np.lexsort((-end, entry))
        chosen, end = chosen[order], end[order]
        place[chosen] = np.arange(len(chosen))
    y = place[spells.subject]

    canvas = Canvas(ax, height=float(np.clip(1.2 + (0.26 if names else 0.15) * len(chosen), 3, 9)))
    ax = canvas.ax
    if len(chosen) < data.n_subjects:
        how = "a random " if ids is None else ""
        canvas.notes.append(f"{how}{len(chosen):,} of {data.n_subjects:,} subjects")
    ax.hlines(y[rows], spells.start[rows], spells.stop[rows], color=PALE, zorder=1)
    _draw_events(canvas, data, spells, y, rng, plain=bool(names))
    if (death := study_of(data).death) is not None and len(dead := chosen[death[chosen] < np.inf]):
        ax.plot(death[dead], place[dead], "x", color="black", label="death")
    for lane, name in enumerate(names):
        width = 0.66 / len(names)
        shift = width * (lane + 0.5) - 0.33
        _draw_states(canvas, data, spells, name, rows, place, end, shift, width, _SHADES[lane])
    labelled = chosen if len(chosen) <= _MAX_LABELS else chosen[:0]
    ax.set_yticks(range(len(labelled)), map(canvas.text, data.ids[labelled]), fontsize="x-small")
    ax.set_ylim(len(chosen) - 0.3, -0.7)
    ax.tick_params(axis="y", length=0)
    return canvas.finish(with_unit("Time", study_of(data).unit), "Subject", crowded=True)


def _choose(data: EventData, ids: Any, n_subjects: int, rng: np.random.Generator) -> Ints:
    if ids is None:
        check_count("n_subjects", n_subjects, 1)
        return np.sort(rng.choice(data.n_subjects, min(n_subjects, data.n_subjects), replace=False))
    if not len(asked := pd.Index(as_names(ids))):
        raise ValueError("ids is empty.")
    if ((chosen := data.ids.get_indexer(asked)) < 0).any():
        raise DataError(f"The data have no subject {first_few(map(repr, asked[chosen < 0]))}.")
    return chosen


def _draw_events(
    canvas: Canvas, data: EventData, spells: Spells, y: Ints, rng: np.random.Generator, plain: bool
) -> None:
    """``plain`` marks leave colour to the states."""
    events = np.flatnonzero(y[spells.event_spell] >= 0)
    if len(events) > _MAX_EVENTS:
        canvas.notes.append(f"a random {_MAX_EVENTS:,} of their {len(events):,} events")
        events = rng.choice(events, _MAX_EVENTS, replace=False)
    row, time = spells.event_spell[events], spells.event_time[events]
    kind = np.zeros_like(row) if spells.event_type is None else spells.event_type[row]
    labels = [describe({study_of(data).type_name: each}) for each in data.event_types] or ["event"]
    if len(labels) > len(MARKERS):
        labels[len(MARKERS) - 1 :] = ["other types"]
        kind = np.minimum(kind, len(labels) - 1)
    for k, label in enumerate(labels):
        face, edge = ("white", "black") if plain else (COLOURS[k], COLOURS[k])
        style: dict[str, Any] = {"mfc": face, "mec": edge, "mew": 0.8, "ms": 4.5, "zorder": 3}
        own = kind == k
        canvas.ax.plot(time[own], y[row[own]], MARKERS[k], label=canvas.text(label), **style)


def _draw_states(
    canvas: Canvas,
    data: EventData,
    spells: Spells,
    name: str,
    rows: Ints,
    place: Ints,
    end: Floats,
    shift: float,
    width: float,
    shades: str,
) -> None:
    from matplotlib import colormaps

    exit_y, at_exit = _changes_at_exit(data, name, place, end)
    values = pd.concat(
        [pd.Series(spells.columns[name][rows]), pd.Series(at_exit)][: 1 + bool(len(at_exit))]
    )
    code, levels = pd.factorize(values, sort=True)
    if len(levels) > _MAX_STATES:
        raise DataError(
            f"Column {name!r} has {len(levels):,} values in these subjects; states can show "
            f"{_MAX_STATES}. Group them."
        )
    y = place[spells.subject[rows]] + shift
    colours = colormaps[shades](np.linspace(0.25, 0.95, len(levels)))
    for k, (level, colour) in enumerate(zip(levels, colours, strict=True)):
        own, last = code[: len(rows)] == k, exit_y[code[len(rows) :] == k]
        start, stop = spells.start[rows[own]], spells.stop[rows[own]]
        low, high = y[own] - width / 2, y[own] + width / 2
        corners = np.array([[start, low], [stop, low], [stop, high], [start, high]])
        _add_boxes(canvas, corners.transpose(2, 0, 1), colour, describe({name: level}))
        canvas.ax.plot(end[last], last + shift, "s", color=colour, mec="white", ms=7)


def _add_boxes(canvas: Canvas, corners: Floats, colour: Any, label: str) -> None:
    from matplotlib.collections import PolyCollection

    style: dict[str, Any] = {"facecolor": colour, "linewidth": 0, "antialiased": False}
    canvas.ax.add_collection(PolyCollection(list(corners), label=canvas.text(label), **style))


def _changes_at_exit(data: EventData, name: str, place: Ints, end: Floats) -> tuple[Ints, Array]:
    """States that begin as follow-up ends, such as absorbing ones: no row holds them."""
    changes = study_of(data).changes
    if changes is None or name not in changes.columns:
        return place[:0], end[:0]
    own = np.flatnonzero(place[changes.subject] >= 0)
    y, time = place[changes.subject[own]], changes.time[own]
    last = ~after(end[y], time) & ~after(time, end[y])
    return y[last], changes.columns[name][own[last]]
