"""From the segments to the equations of the three parts."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from recurx._core.segments import SegmentLikelihood, SegmentRows
from recurx._core.types import Ints
from recurx._data.messages import name_ids, show
from recurx._data.ordering import take
from recurx._errors import DataError, DataWarning, warn
from recurx._models.joint.ages import AgeScales, risk_sets
from recurx._models.joint.equation import PartEquation
from recurx._models.joint.exposure import Exposure
from recurx._models.joint.histories import Histories
from recurx._models.joint.processes import ProcessLikelihood, WeibullLikelihood
from recurx._models.joint.states import Space
from recurx._models.joint.terms import DynamicTerms


def recurrent_part(
    exposure: Exposure,
    terms: DynamicTerms,
    x: SegmentRows,
    scales: AgeScales,
    typed: Collection[int],
) -> PartEquation:
    """A process for each event type, with a coefficient of its own for the columns ``typed``.

    It fills in the spans and the grids of ``scales``.
    """
    types, form = scales.types, scales.form
    kinds, columns = range(len(types)), range(len(terms.names))
    counts = terms.spans["counts"]
    slots = [(j, kind) for kind in kinds for j in counts]
    slots += [(j, k) for j in columns[len(counts) :] for k in (kinds if j in typed else [-1])]
    slots += [(-1, kind) for kind in kinds if form == "weibull"]
    position = {slot: k for k, slot in enumerate(slots)}
    column = np.array([j for j, _ in slots], np.int64)
    centres = np.append(terms.centre, 0.0)[column]

    processes: list[ProcessLikelihood] = []
    every = np.arange(len(columns) + 1, dtype=np.int64)  # the last is log(age)
    for kind, line in enumerate(scales.lines):
        rows, slope = line.calendar.event_spell, line.slope
        size = exposure.weighted(exposure.event_size[exposure.event_type == kind], rows)
        if not size.any():
            raise DataError(
                f"There are no events (of positive weight) of type {types[kind]!r}, so its "
                "baseline cannot be estimated."
            )
        timeline = line.timeline()
        scales.spans.append((timeline.start.min(), timeline.stop.max()))
        weight = exposure.weight if slope is None else exposure.weighted(1 / slope)
        index = [position[j, kind if j in typed else -1] for j in columns]
        if form == "nonparametric":
            grid, enter, leave = risk_sets(timeline)
            scales.grids.append(grid)
            likelihood = SegmentLikelihood(x, len(grid), enter, leave, weight, rows, size)
        else:
            weight = exposure.person_time if form == "constant" else weight
            leave = np.ones(len(timeline.start), np.int32)
            likelihood = SegmentLikelihood(x, 1, None, leave, weight, rows, size)
        if form != "weibull":
            processes.append(ProcessLikelihood(likelihood, np.array(index, np.int64), every[:-1]))
            del timeline
            continue
        if (bad := timeline.start < 0).any():
            ids = name_ids(exposure.ids[exposure.subject[bad]])
            raise DataError(f"A Weibull baseline needs times that are not negative: {ids}.")
        index.append(position[-1, kind])
        centres[index[-1]] = middle = np.log(timeline.event_time.mean())
        processes.append(
            WeibullLikelihood(likelihood, np.array(index, np.int64), every, timeline, middle)
        )

    names = [
        (terms.names[j] if j >= 0 else "log(effective age)")
        + (f"[{types[kind]}]" if kind >= 0 and len(types) > 1 else "")
        for j, kind in slots
    ]
    n_events = int(exposure.event_size.sum())
    return PartEquation(
        "recurrent", exposure, n_events, processes, names, column, centres, terms, scales
    )


@dataclass(frozen=True)
class Moves:
    """The changes of state that were seen."""

    space: Space
    kind: Ints
    """Per move, its position among the space's `transitions`."""

    @property
    def n_unseen(self) -> int:
        return len(self.space.transitions[0]) - len(np.unique(self.kind))


def transition_part(
    histories: Histories,
    exposure: Exposure,
    terms: DynamicTerms,
    x: SegmentRows,
    role: str,
    scales: AgeScales,
) -> tuple[PartEquation, Moves]:
    """One process, whose baseline has a cell for each state."""
    space, ends = histories.spaces[role], histories.moves[role]
    state, rows = take(histories.states[role], histories.at_risk), exposure.move_rows[role]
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
    column = np.array([j for j in range(len(terms.names)) if j not in terms.spans[role]], np.int64)
    likelihood = SegmentLikelihood(x, len(space), None, state + 1, exposure.person_time, rows, size)
    process = ProcessLikelihood(likelihood, np.arange(len(column), dtype=np.int64), column)
    names = [terms.names[j] for j in column]
    centre = terms.centre[column]
    part = PartEquation(role, exposure, len(rows), [process], names, column, centre, terms, scales)
    number = np.zeros((len(space), len(space)), np.int64)
    number[space.transitions] = range(len(space.transitions[0]))
    return part, Moves(space, number[state[rows], target])
