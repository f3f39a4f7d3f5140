"""From the segments to the equations of the three parts."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recurx._core.grid import Grid
from recurx._core.risk_sets import Timeline
from recurx._core.types import Floats, Ints
from recurx._data.groups import dense_codes
from recurx._data.messages import counted, name_ids, show, tally
from recurx._data.ordering import take
from recurx._errors import DataError, DataWarning, warn
from recurx._rates.coarse_times import share_out_of_order
from recurx._models.joint.ages import Age, age_line, on_age_scale, risk_sets
from recurx._models.joint.equation import Block, Part, StateBlock, WeibullBlock, state_sets
from recurx._models.joint.histories import Histories
from recurx._models.joint.states import Space
from recurx._models.joint.terms import Terms
from recurx._rates.partial_likelihood import PartialLikelihood as Equation


@dataclass(frozen=True)
class Exposure:
    """The segments that are time at risk: the rows of every part."""

    segments: Ints
    start: Floats
    stop: Floats
    subject: Ints
    ids: pd.Index
    cluster: Ints
    clusters: pd.Index
    weight: Floats | None
    notes: tuple[str, ...]
    dropped: dict[str, int]
    out_of_order: float
    """The share of events and moves whose order rounding has lost."""

    @classmethod
    def of(cls, histories: Histories) -> "Exposure":
        sample, dropped = histories.sample, dict(histories.dropped)
        segments = np.flatnonzero(histories.stop > histories.start)
        if not len(histories.event_segment):
            raise DataError("There are no events, so there is nothing to estimate.")
        spell = take(histories.spell, take(histories.source, segments))
        subject, subjects = dense_codes(take(histories.subject, segments))
        cluster, clusters = subject, histories.ids[subjects]
        if sample.cluster is not sample.spells.subject:
            cluster, used = dense_codes(take(sample.cluster, spell))
            clusters = sample.clusters[used]
        for role, state in histories.states.items():
            differs = np.diff(state) != 0
            differs[histories.last[:-1]] = False
            unseen = np.count_nonzero(differs) - len(histories.moves[role])
            tally(dropped, f"{role} moves during gaps in follow-up", unseen)

        dies = np.zeros(0, np.bool_)
        if sample.spells.terminal is not None:
            last = histories.last
            dies = sample.spells.terminal[histories.spell[histories.source[last]]]
            if "health" in histories.spaces:
                dies &= ~histories.spaces["health"].absorbs[histories.states["health"][last]]
        note = (
            f"{counted(dies.sum(), 'death is', 'deaths are')} no move to an absorbing state, "
            "and treated as censoring."
        )
        start, stop = take(histories.start, segments), take(histories.stop, segments)
        moves = list(histories.moves.values())
        ends = np.zeros(len(histories.stop), np.bool_)
        ends[np.concatenate([histories.event_segment, *moves])] = True
        rows = np.flatnonzero(ends[segments])
        sizes = np.append(histories.event_size, np.ones(sum(map(len, moves))))
        return cls(
            segments,
            start,
            stop,
            subject,
            histories.ids[subjects],
            cluster,
            clusters,
            take(sample.weight, spell),
            (note,) if dies.any() else (),
            dropped,
            share_out_of_order(Timeline(start, stop, rows, stop[rows]), sizes),
        )

    @property
    def person_time(self) -> Floats:
        """Per row, its length times its weight."""
        return self.weighted(self.stop - self.start)

    def rows(self, segments: Ints) -> Ints:
        """The rows of some segments."""
        return self.segments.searchsorted(segments)

    def weighted(self, values: Floats, rows: Ints | None = None) -> Floats:
        return values if self.weight is None else values * take(self.weight, rows)


@dataclass(frozen=True)
class Baselines:
    """What the event types' baselines are defined on."""

    form: str
    types: Sequence[object]
    ages: Sequence[Age]
    timelines: list[Timeline]
    """Per type, the rows on its age scale."""
    grids: list[Grid]
    """Per type, where the form is nonparametric."""


def recurrent_part(
    histories: Histories,
    exposure: Exposure,
    terms: Terms,
    x: Floats,
    centre: Floats,
    types: Sequence[object],
    ages: Sequence[Age],
    typed: Collection[int],
    form: str,
) -> tuple[Part, Baselines]:
    """A block for each event type, with a coefficient of its own for the columns ``typed``."""
    kinds, columns = range(len(types)), range(len(terms.names))
    counts = terms.spans["counts"]
    slots = [(j, kind) for kind in kinds for j in counts]
    slots += [(j, k) for j in columns[len(counts) :] for k in (kinds if j in typed else [-1])]
    slots += [(-1, kind) for kind in kinds if form == "weibull"]
    position = {slot: k for k, slot in enumerate(slots)}
    column = np.array([j for j, _ in slots], np.int64)
    centres = np.append(centre, 0.0)[column]

    blocks: list[Block] = []
    baselines = Baselines(form, types, ages, [], [])
    for kind, age in enumerate(ages):
        own = histories.event_type == kind
        rows = exposure.rows(histories.event_segment[own])
        size = exposure.weighted(histories.event_size[own], rows)
        if not size.any():
            raise DataError(
                f"There are no events (of positive weight) of type {types[kind]!r}, so its "
                "baseline cannot be estimated."
            )
        origin, slope = age_line(histories, age, kind, exposure.segments)
        timeline = Timeline(exposure.start, exposure.stop, rows, exposure.stop[rows])
        timeline = on_age_scale(timeline, age, origin, slope)
        baselines.timelines.append(timeline)
        weight = exposure.weight if slope is None else exposure.weighted(1 / slope)
        index = [position[j, kind if j in typed else -1] for j in columns]
        if form == "nonparametric":
            grid, sets = risk_sets(timeline)
            baselines.grids.append(grid)
        else:
            sets = state_sets(np.zeros(len(x), np.int64), 1, rows)
        if form == "constant":
            weight = exposure.person_time
        equation = Equation(sets, x, None, weight, size)
        if form != "weibull":
            blocks.append(Block(equation, np.array(index, np.int64)))
            continue
        if (bad := timeline.start < 0).any():
            ids = name_ids(exposure.ids[exposure.subject[bad]])
            raise DataError(f"A Weibull baseline needs times that are not negative: {ids}.")
        index.append(position[-1, kind])
        centres[index[-1]] = middle = np.log(timeline.event_time.mean())
        blocks.append(WeibullBlock(equation, np.array(index, np.int64), timeline, middle))

    names = [
        (terms.names[j] if j >= 0 else "log(effective age)")
        + (f"[{types[kind]}]" if kind >= 0 and len(types) > 1 else "")
        for j, kind in slots
    ]
    return Part(blocks, names, column, centres), baselines


@dataclass(frozen=True)
class Moves:
    """The changes of state that were seen."""

    space: Space
    state: Ints
    """Per row."""
    target: Ints
    """Per move, the state entered."""


def transition_part(
    histories: Histories, exposure: Exposure, terms: Terms, x: Floats, centre: Floats, role: str
) -> tuple[Part, Moves]:
    """One block, whose baseline has a cell for each state."""
    space, ends = histories.spaces[role], histories.moves[role]
    state, rows = take(histories.states[role], exposure.segments), exposure.rows(ends)
    size = exposure.weighted(np.ones(len(rows)), rows)
    if not size.any():
        raise DataError(
            f"Column {space.column!r} never changes during follow-up (of positive weight), so the "
            f"{role} part has nothing to estimate. Leave {role}= out, and put it in the formula."
        )
    target = histories.states[role][ends + 1]
    held, reached = (np.bincount(each, minlength=len(space)) > 0 for each in (state, target))
    if (dead_end := reached & ~held & ~space.absorbs).any():
        warn(
            f"Nobody is followed in state {show(space.labels[dead_end])} of column "
            f"{space.column!r}, so the rates out of it are unknown."
            + " If it ends follow-up, list it in absorbing=."
            * (role == "health"),
            DataWarning,
        )
    column = np.array([j for j in range(len(centre)) if j not in terms.spans[role]], np.int64)
    equation = Equation(state_sets(state, len(space), rows), x, None, exposure.person_time, size)
    block = StateBlock(equation, np.arange(len(column)), column)
    part = Part([block], [terms.names[j] for j in column], column, centre[column])
    return part, Moves(space, state, target)
