"""Two fits as the margins of a rate ratio: what is refused, and what gets a warning."""

import numpy as np

from recurx._core.threads import run
from recurx._data.resolution import find_resolution
from recurx._derived.ratio.lattice import Lattice, Resolution, find_lattices, is_crowded
from recurx._derived.ratio.margins import FittedMargin, read_margin, read_training
from recurx._derived.ratio.matching import Margins, label_positions
from recurx._derived.ratio.recording import compare_scales, cut_note
from recurx._errors import DataError, caution

_DEATHS = (
    "Death is treated as censoring. If it is related to either process, rho differs from 1 even "
    "where the processes are independent."
)
_NO_UNIT = (
    "The event times are heavily tied, yet not whole units apart, as when months are counted in "
    "days from each entry. That can overstate rho at the shortest lags: round them to one unit."
)
#: The standard errors lose about 1e-17 times the product of the margins' imbalances.
_MAX_IMBALANCE = 1e10


def read_margins(fit_a: object, fit_b: object, resolution: Resolution) -> Margins:
    """The two margins; the same one twice for a process and its own past."""
    fits = {"fit_a": fit_a} | ({} if fit_b is None else {"fit_b": fit_b})
    trained = [read_training(fit, name) for name, fit in fits.items()]
    samples, notes = [each.equation.sample for each in trained], []
    if fit_b is not None:
        first, second = (sample.spells for sample in samples)
        if samples[0].study is samples[1].study or (
            first.event_types == second.event_types
            and first.ids.equals(second.ids)
            and np.array_equal(first.event_time, second.event_time)
            and np.array_equal(first.subject[first.event_spell], second.subject[second.event_spell])
        ):
            raise DataError(
                "Both fits are of the same events, so each event would be paired with itself. "
                "For a process and its own past, pass one fit alone."
            )
        notes.append(compare_scales(samples[0], samples[1], label_positions(first.ids, second.ids)))
    every = [sample.spells for sample in samples]
    span = min(each.start.min() for each in every), max(each.stop.max() for each in every)
    lattices = find_lattices([each.event_time for each in every], span, resolution)
    margins = run(lambda given: read_margin(*given), list(zip(trained, lattices, strict=True)))
    a, b = margins[0], margins[-1]
    if a.imbalance() * b.imbalance() > _MAX_IMBALANCE:
        raise DataError(
            "Some spell's fitted rate is so far above all others that the double sums would lose "
            "their digits. Look for an outlying covariate or offset in the margins."
        )
    if resolution is not None and any(map(_lacks_unit, margins, lattices)):
        notes.append(_NO_UNIT)
    notes.append(cut_note([margin.sample for margin in margins]))
    if any(sample.counts.deaths for sample in samples):
        notes.append(_DEATHS)
    for note in filter(None, notes):
        caution(note)
    return Margins((a, b), (lattices[0], lattices[-1]))


def _lacks_unit(margin: FittedMargin, lattice: Lattice | None) -> bool:
    times = margin.sample.spells.event_time
    if lattice is not None or not is_crowded(times):
        return False
    return margin.drift is not None or find_resolution(times) is not None
