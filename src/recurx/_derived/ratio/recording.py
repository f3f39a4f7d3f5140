"""How two margins were recorded: on one time scale or not, and in whole units or not."""

from dataclasses import replace

import numpy as np

from recurx._core.types import TIME_TOLERANCE, Floats, Ints
from recurx._data.messages import counted, show
from recurx._data.ordering import take
from recurx._data.sample import Sample
from recurx._data.spells import Spells
from recurx._derived.ratio.lattice import Lattice
from recurx._errors import DataError

CUT = "events in units that an entry or exit cuts"
#: Below this share of all units at risk, those that are cut move rho by about 0.3% or less.
_FEW_CUT = 0.01
#: Hours in a day; days in a week, month and year; weeks and months in a year.
_UNIT_RATIOS = np.array([24, 7, 365.25 / 12, 365.25, 365.25 / 7, 12])


def compare_scales(a: Sample, b: Sample, place: Ints) -> str | None:
    """Refuse named units that differ; a doubt where follow-up shows another unit or origin.

    ``place`` is where each subject of ``a`` is among those of ``b``, or -1.
    """
    units = [a.unit, b.unit]
    if None not in units and units[0] != units[1]:
        raise DataError(f"The margins measure time in different units: {show(units)}.")
    shared = np.flatnonzero(place >= 0)
    if not len(shared := shared[:: len(shared) // 2000 + 1]):
        return None
    (start, stop), (other_start, other_stop) = _follow_up(a, shared), _follow_up(b, place[shared])
    length, other_length = stop - start, other_stop - other_start
    factor = float(np.median(other_length / length))
    in_step = (np.abs(other_length / length / factor - 1) < 1e-4).mean() > 0.5
    varied = (np.abs(length / np.median(length) - 1) > 0.01).mean() > 0.5
    times = max(factor, 1 / factor)
    named = (np.abs(times / _UNIT_RATIOS - 1) < 0.02).any()
    if (in_step and times > 1.5 and (varied or named)) or (times > 5 and named):
        return (
            f"The margins seem to measure time in different units: a subject's follow-up in fit_b "
            f"is {factor:.4g} times as long as in fit_a. Build both with the same unit=."
        )
    shift = other_start - start
    moved = (np.abs(shift) > 1e-6 * length).mean() > 0.5
    # Periods that follow one another, as before and after a treatment, are a design.
    gap = np.maximum(other_start - stop, start - other_stop) / length
    adjacent = (np.abs(gap) < 1e-6).mean() > 0.5
    if moved and not adjacent and ((in_step and times < 1.0001) or (gap > 0).mean() > 0.5):
        return (
            "The margins seem to count time from different origins: a subject's follow-up in "
            f"fit_b is typically shifted by {np.median(np.abs(shift)):.4g} from that in fit_a. "
            "Lags then mean nothing. Build both with the same origin=."
        )
    return None


def _follow_up(sample: Sample, subjects: Ints) -> tuple[Floats, Floats]:
    spells = sample.spells
    first, end = (spells.subject.searchsorted(each) for each in (subjects, subjects + 1))
    return spells.start[first], spells.stop[end - 1]


def in_whole_units(sample: Sample, lattice: Lattice) -> Sample:
    """The sample without noise in its times, and without the units that entries and exits cut.

    Such a unit is only partly at risk in both margins, which looks like association. Events may
    have been rounded up, down or to the nearest point, so the point next to the cut is left out.
    Where nothing changes, ``sample`` itself is returned.
    """
    spells = sample.spells
    given = spells.start, spells.stop, spells.event_time
    start, stop, time = map(lattice.snap, given)
    opens = np.append(True, (np.diff(spells.subject) != 0) | (start[1:] > stop[:-1]))
    entries, exits = start[opens], stop[np.append(opens[1:], True)]
    n_units, run = (stop - start).sum() / lattice.unit, opens.cumsum() - 1
    low = _inwards(lattice, entries, n_units, 0)[run]
    high = _inwards(lattice, exits, n_units, -2)[run]
    if len(exits) > _FEW_CUT * n_units and _last_is_short(lattice, entries, exits, run, spells):
        earlier = lattice.points[lattice.nearest(exits) - 1]
        high = np.where(lattice.holds(exits)[run], earlier[run], high)
    start = np.minimum(np.maximum(start, low), stop)
    stop = np.maximum(np.minimum(stop, high), start)
    changes = zip(given, (start, stop, time), strict=True)
    if all((np.abs(new - old) <= TIME_TOLERANCE * np.abs(old)).all() for old, new in changes):
        return sample
    inside = (start[spells.event_spell] < time) & (time <= stop[spells.event_spell])
    if not len(kept := np.flatnonzero(inside)):
        raise DataError(
            f"Events are rounded to units of {lattice.unit:.4g}, and none lies in a unit that is "
            "wholly at risk. Pass resolution=None to use them all."
        )
    count = np.ones(len(time)) if spells.event_count is None else spells.event_count
    lost = int(count[~inside].sum())
    spell, time = spells.event_spell[kept], time[kept]
    whole = replace(
        spells,
        start=start,
        stop=stop,
        event_spell=spell,
        event_time=time,
        event_size=take(spells.event_size, kept),
        event_count=take(spells.event_count, kept),
        dropped=spells.dropped | ({CUT: lost} if lost else {}),
    )
    timeline = sample.timeline._replace(start=start, stop=stop, event_spell=spell, event_time=time)
    return sample.retimed(whole, timeline)


def _inwards(lattice: Lattice, edges: Floats, n_units: float, step: int) -> Floats:
    """Move each edge between two points to the later of them, or ``step`` points from that."""
    cuts = ~lattice.holds(edges)
    if cuts.sum() <= _FEW_CUT * n_units:
        return edges
    later = lattice.points.searchsorted(edges)
    # Edges that all lie alike are the units' own bounds, as when events are put at mid-month.
    phase = (lattice.points[later] - edges)[cuts] / lattice.unit
    if (np.abs(phase - np.median(phase)) < 0.05).mean() > 0.9:
        return edges
    return np.where(cuts, lattice.points[later + step], edges)


def _last_is_short(
    lattice: Lattice, entries: Floats, exits: Floats, run: Ints, spells: Spells
) -> bool:
    """Whether a subject's last unit has far fewer events than the one before, for their times, as
    when exits were rounded up. ``run`` gives each spell's place in ``entries`` and ``exits``."""
    size, point = len(lattice.points), lattice.nearest(spells.event_time)
    first, last = lattice.nearest(entries) + 1, lattice.nearest(exits)
    at_risk = (np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)).cumsum()
    rate = np.bincount(point, minlength=size) / np.maximum(at_risk, 1)
    used, own = lattice.holds(exits) & (first < last), run[spells.event_spell]
    observed = [np.count_nonzero(used[own] & (point == last[own] - back)) for back in (0, 1)]
    expected = [rate[last[used] - back].sum() for back in (0, 1)]
    if not all(expected):
        return False
    due = sum(observed) * expected[0] / sum(expected)
    error = np.sqrt(due * expected[1] / sum(expected))
    return bool(due - observed[0] > max(4 * error, 0.05 * due))


def cut_note(samples: list[Sample]) -> str | None:
    """What `in_whole_units` left out."""
    if not (lost := sum(sample.spells.dropped.get(CUT, 0) for sample in samples)):
        return None
    return (
        "Events are rounded, and entries or exits fall inside their units. Units only partly at "
        f"risk would inflate rho, so they are left out, with {counted(lost, 'event')}, and the "
        "margins are fitted again. resolution=None keeps them."
    )
