"""Effective ages: Tong, Liu and Peña (2024), section 3.2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.grid import Grid
from recurx._core.risk_sets import Timeline
from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._data.selection import since
from recurx._errors import DataError, check_option, first_few
from recurx._models.joint.exposure import Exposure
from recurx._models.joint.histories import Histories
from recurx._storage.values import stored

NAMES = ("same_type", "any_type", "any_change", "calendar")


@stored("effective_age")
@dataclass(frozen=True)
class EffectiveAge:
    """A piecewise-linear effective age of the user's own: ``slope * (t - origin)`` at time t.

    Args:
        origin: A column of step values: the time at which the present piece would have been zero.
        slope: A column of positive step values; by default 1.
        future: What resets the age in simulations and forecasts, where no column can tell:
            ``"same_type"``, ``"any_type"``, ``"any_change"``, or ``"calendar"`` for nothing.

    Examples:
        >>> tables = rx.simulate.joint_cohort(100, seed=1)
        >>> tables["subjects"]["installed"] = -2.0  # two units old at time 0
        >>> data = rx.EventData.from_events(**tables, event_type="type")
        >>> age = rx.EffectiveAge("installed", future="calendar")
        >>> fit = rx.joint_dynamic(data, "x1", effective_age=age)
    """

    origin: str
    slope: str | None = None
    future: str | None = None

    def __post_init__(self) -> None:
        check_option("future", self.future, (*NAMES, None))


Age = str | EffectiveAge


def read_ages(option: Any, types: Sequence[object]) -> list[Age]:
    """One age for each event type."""
    if isinstance(option, Mapping):
        if set(option) != set(types):
            raise ValueError(f"effective_age needs one entry for each of {first_few(types, 20)}.")
        ages = [option[kind] for kind in types]
    else:
        ages = [option] * len(types)
    for age in ages:
        if not isinstance(age, EffectiveAge):
            check_option("effective_age, unless a recurx.EffectiveAge,", age, NAMES)
    return ages


def age_columns(ages: Sequence[Age]) -> list[str]:
    own = [age for age in ages if isinstance(age, EffectiveAge)]
    return [name for age in own for name in (age.origin, age.slope) if name is not None]


def reset_flags(ages: Sequence[Age]) -> Array:
    """(Q, Q + 1): whether each age restarts at each type of event, and at a change of state."""
    flags = np.zeros((len(ages), len(ages) + 1), np.uint8)
    for kind, age in enumerate(ages):
        name = age.future if isinstance(age, EffectiveAge) else age
        if name is None:
            raise ValueError(
                "The data cannot tell how an effective age of your own goes on. "
                "Fit with EffectiveAge(..., future=) to simulate or forecast."
            )
        causes: dict[str, int | slice] = {
            "same_type": kind,
            "any_type": slice(-1),
            "any_change": slice(None),
        }
        flags[kind, causes.get(name, slice(0))] = 1
    return flags


def age_line(
    histories: Histories, age: Age, kind: int, segments: Ints
) -> tuple[Floats, Floats | None]:
    """The origin and the slope of one type's age during some segments. None stands for ones."""
    if isinstance(age, EffectiveAge):
        origin = as_numbers(histories.column(age.origin, segments), age.origin)
        if (bad := after(origin, histories.start[segments])).any():
            raise DataError(
                f"Column {age.origin!r} lies in the future, so the effective age is negative: "
                f"{name_ids(histories.ids_of(segments[bad]))}."
            )
        if age.slope is None:
            return origin, None
        slope = as_numbers(histories.column(age.slope, segments), age.slope)
        if (bad := slope <= 0).any():
            raise DataError(
                f"Column {age.slope!r} is the slope of an effective age, and must be positive: "
                f"{name_ids(histories.ids_of(segments[bad]))}."
            )
        return origin, slope
    if age == "calendar":
        return np.zeros(len(segments)), None
    ends = [histories.event_segment]
    if age == "same_type":
        ends = [histories.event_segment[histories.event_type == kind]]
    elif age == "any_change":
        ends += histories.moves.values()
    return histories.last_reset(ends, segments), None


@dataclass(frozen=True)
class AgeLine:
    """Makes the rows on one type's age scale again, from an origin for each run of them."""

    calendar: Timeline
    age: Age
    origins: Floats
    lengths: Ints
    slope: Floats | None

    @classmethod
    def of(cls, histories: Histories, exposure: Exposure, age: Age, kind: int) -> "AgeLine":
        rows = exposure.event_row[exposure.event_type == kind]
        calendar = Timeline(exposure.start, exposure.stop, rows, exposure.stop[rows])
        origin, slope = age_line(histories, age, kind, histories.at_risk)
        first = np.flatnonzero(np.append(True, origin[1:] != origin[:-1]))
        return cls(calendar, age, origin[first], np.diff(first, append=len(origin)), slope)

    def timeline(self) -> Timeline:
        return _on_age_scale(self.calendar, self.age, self.origins.repeat(self.lengths), self.slope)


@dataclass(frozen=True)
class AgeScales:
    """What the event types' baselines are defined on."""

    form: str
    types: Sequence[object]
    ages: Sequence[Age]
    lines: list[AgeLine]
    spans: list[tuple[float, float]]
    """Per type, the youngest and the oldest age."""
    grids: list[Grid]
    """Per type, where the form is nonparametric."""


def _on_age_scale(timeline: Timeline, age: Age, origin: Floats, slope: Floats | None) -> Timeline:
    if age == "calendar":
        return timeline
    aged = since(timeline, origin)
    np.maximum(aged.start, 0.0, out=aged.start)
    if slope is None:
        return aged
    return aged._replace(
        start=aged.start * slope,
        stop=aged.stop * slope,
        event_time=aged.event_time * slope[aged.event_spell],
        slack=aged.slack * float(slope.max()),
    )


def risk_sets(ages: Timeline) -> tuple[Grid, Array, Array]:
    """One cell for each distinct age at an event, and where each segment enters and leaves them.

    Under a falling hazard a large cohort has real gaps no longer than the rounding error of its
    times. Such an event keeps its own segment, and all that start at age zero, in its risk set.
    """
    grid = Grid([ages.event_time], [None], 1, ages.slack)
    enter, leave = np.empty(len(ages.stop), np.int32), np.empty(len(ages.stop), np.int32)

    def locate(a: int, b: int) -> None:
        start, stop = ages.start[a:b], ages.stop[a:b]
        leave[a:b] = grid.after(stop)
        enter[a + 1 : b] = leave[a : b - 1]  # most segments start where the one before stops
        jumps = np.flatnonzero(np.append(True, start[1:] != stop[:-1]))
        at_zero = (start[jumps] == 0) & (grid.times[0] > 0)
        enter[a + jumps] = np.where(at_zero, 0, grid.after(start[jumps]))

    run_chunks(locate, len(leave))
    enter[ages.event_spell] = np.minimum(enter[ages.event_spell], leave[ages.event_spell] - 1)
    return grid, enter, leave
