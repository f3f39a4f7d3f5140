"""Gaps between rounded times: where each really ends, and how widely it is spread.

An event recorded at t lies in ``(t - unit, t]``. Tied gaps would pin a rank estimate at zero, so
each is spread over its unit, in expectation: its log is normal, with the variance of the rounding
and a mean that keeps the gap's own mean. Noise of mean zero leaves the order of two gaps fair.
"""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.gehan import RankRows, Spreads
from recurx._core.types import Floats, Ints
from recurx._data.ordering import group_offsets
from recurx._data.resolution import find_resolution
from recurx._data.spells import Spells
from recurx._models.gap_time.gaps import Gaps

#: In units, the deviation of a difference of two rounded times. Any less leaves the lattice's
#: ripple in the slope, so gaps with one rounded end get it too.
_DEVIATION = 6**-0.5
#: The spreads that gaps share: none, then rungs a factor of sqrt(2) apart.
_LADDER = np.append(0.0, _DEVIATION * 2.0 ** (np.arange(-28, 3) / 2))
#: In units, the length that stands for a gap of zero.
_SHORTEST = 0.25
#: With fewer observations than this, entry and exit are taken as exact.
_FEWEST = 30


@dataclass(frozen=True)
class Rounding:
    """The unit of the events' times, and how entry and exit stand to it."""

    unit: float
    first_excess: float
    """In units, how much too long a first gap is recorded: 1/2 after an exact entry, 0 if entry
    is rounded as events are, and -1/2 if events are rounded down."""
    exit_excess: Floats
    """Per subject, in units, how long before its exit events cease to be recorded."""

    @classmethod
    def of(cls, spells: Spells, resolution: float | str) -> "Rounding | None":
        """From one spell per subject. None if ``"auto"`` finds the times continuous."""
        ends = group_offsets(spells.event_spell, len(spells.ids))
        unit = _find_unit(spells) if isinstance(resolution, str) else float(resolution)
        if unit is None:
            return None
        return cls(unit, _first_excess(spells, ends, unit), _exit_excess(spells, unit))

    def rows(self, gaps: Gaps, z: Floats, offset: Floats | None) -> tuple[RankRows, Floats]:
        """The rows with their spreads, and half of each gap's unit as a share of its length."""
        length, half = gaps.length / self.unit, np.full(len(gaps.event), 0.5)
        first, last = gaps.offsets[:-1], gaps.offsets[1:] - 1
        censored = ~gaps.event[last]
        length[first] -= self.first_excess
        length[last[censored]] += 0.5 - self.exit_excess[censored]
        half[last[censored & (first == last) & (self.exit_excess == 0)]] = 0.0
        # A unit that reaches back past the start of its gap is cut there.
        short = np.flatnonzero(length < half + 1e-9)
        length[short] = np.maximum((length[short] + half[short]) / 2, _SHORTEST)
        half = np.minimum(half / length, 1.0)
        with np.errstate(divide="ignore"):
            rung = np.round(2 * np.log2(2 * half)) + np.searchsorted(_LADDER, _DEVIATION)
        rung = np.clip(rung, 0, len(_LADDER) - 1).astype(np.int64)
        # The bandwidth alone covers a lattice this fine.
        rung[rung < np.searchsorted(_LADDER, 1.2 / np.sqrt(len(z)))] = 0
        length *= (self.unit * np.exp(-(_LADDER**2) / 2))[rung]
        rows = replace(gaps, length=length).rows(z, offset)
        return replace(rows, spreads=Spreads.of(_LADDER, rung)), half


def _find_unit(spells: Spells) -> float | None:
    """The lattice may start at time zero, at entry, or anywhere for each subject."""
    owner, time = spells.event_spell, spells.event_time
    if not len(time):
        return None
    opens = np.diff(owner, prepend=-1) > 0
    # Follow-up may cut a subject's last unit short.
    inner = time < spells.stop[owner]
    inner |= 2 * inner.sum() < len(time)
    since_first = time - time[opens][np.cumsum(opens) - 1]
    clocks = [time[inner], since_first[inner & ~opens]]
    if np.ptp(spells.start) > 0:
        clocks.insert(1, (time - spells.start[owner])[inner])
    units, between = [], np.diff(time)[~opens[1:]]
    for times in clocks:
        if unit := find_resolution(times):
            units.append(unit)
            # Where many gaps last one unit, no other clock has a coarser lattice.
            if np.count_nonzero(abs(between - unit) < 0.01 * unit) > 0.05 * len(time):
                break
    return next((unit for unit in units if unit > 0.8 * max(units)), None)


def _first_excess(spells: Spells, ends: Ints, unit: float) -> float:
    """Under the model a subject's complete gaps are exchangeable, so the first shows its excess."""
    time, count = spells.event_time, spells.event_count
    total = np.diff(ends if count is None else np.append(0, np.cumsum(count))[ends])
    who = np.flatnonzero(total > 1)
    if len(who) < _FEWEST:
        return 0.5
    first, last = time[ends[who]], time[ends[who + 1] - 1]
    excess = (first - spells.start[who] - (last - first) / (total[who] - 1)) / unit
    mean, error = excess.mean(), excess.std() / np.sqrt(len(who))
    nearest = float(np.clip(np.round(2 * mean) / 2, -0.5, 0.5))
    return nearest if abs(mean - nearest) < 0.25 + error and 0.5 - mean > 3 * error else 0.5


def _exit_excess(spells: Spells, unit: float) -> Floats:
    """An exit that is itself rounded up has half the usual events in its last unit."""
    owner, followed = spells.event_spell, (spells.stop - spells.start) / unit
    before = ((spells.stop[owner] - spells.event_time) / unit)[followed[owner] > 1.9]
    before = before[before < 2.5]
    inner = before[before > 0]
    on_lattice = (abs(inner - inner.round()) < 0.12).sum() >= 0.7 * len(inner)
    last, previous = np.histogram(before, np.array([-1, 1, 2]) - 0.5 * on_lattice)[0]
    if last + previous < _FEWEST:
        return np.zeros(len(followed))
    if last > 2.5 * previous:
        # Events end follow-up, so exits are recorded as events are, but for a common last day.
        return np.where(followed < followed.max() - 0.5, 0.5, 0.0)
    covered = np.round(2 * last / previous) / 2 - 0.5 * (not on_lattice)
    return np.full(len(followed), np.clip(1 - covered, 0.0, 1.0))
