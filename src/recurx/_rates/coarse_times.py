"""Whether times are too coarse for a model.

Within a unit of rounded time the order of a subject's records is lost, and the later ones are
fitted to a past that lacks the earlier. That moves a coefficient by a share of itself, which does
not shrink with the sample as its standard error does. Exits rounded up do the same to absolute
rates, since the unit in which follow-up ends counts in full.
"""

from collections.abc import Sequence

import numpy as np

from recurx._core.risk_sets import Timeline, ratio
from recurx._core.types import Floats
from recurx._data.sample import Cells, Sample
from recurx._errors import caution

#: A bias, in standard errors, is about half the share of records out of order times the largest
#: z-score. From this product on, intervals can cover less than 0.93.
_HARMFUL = 0.7
#: The same limit for a bias that is known, in standard errors.
_NOTICEABLE = 0.4
_PROBED = 20_000


def share_out_of_order(records: Timeline, of_one_kind: Floats | None) -> float:
    """The share of records that fall in one unit of time with another of their subject.

    It is the larger of two estimates. One is the chance of that if subjects were alike, from the
    ties between subjects. The other counts repeats of one kind, and so sees bursts. Records of
    different kinds that are made together by design count in neither. On exact times it is 0.

    Args:
        records: Follow-up on the scale on which it was recorded, with an event for each instant at
            which a subject has records.
        of_one_kind: For each kind, subject and instant with records, their number; None for ones.
    """
    if not _are_tied(records.event_time):
        return 0.0
    sets = records.at_event_times()[1]
    count, at_risk = sets.events_by_cell(None), sets.sums(None).total
    chance = count @ ((count - 1) / np.maximum(at_risk - 1, 1)) / count.sum()
    repeats = 0.0 if of_one_kind is None else of_one_kind @ (of_one_kind > 1) / of_one_kind.sum()
    return float(max(chance, repeats))


def caution_if_coarse(share: float, params: Floats, se: Floats, names: Sequence[str]) -> None:
    """Warn if that share can bias a coefficient noticeably."""
    z = _z_scores(params, se)
    if not share * z.max(initial=0.0) > _HARMFUL:
        return
    caution(
        f"The times are coarse for a model of each subject's past: about {100 * share:.2g}% of the "
        "records share a rounded time with another of their subject, and their order is lost. "
        f"Coefficients such as that of {names[int(z.argmax())]} may be biased by more than "
        "their errors allow for. Use finer times, or the marginal rates of proportional_rates on "
        "total time, which need no order."
    )


def caution_if_past_is_coarse(
    sample: Sample, params: Floats, se: Floats, names: Sequence[str]
) -> None:
    """`caution_if_coarse` for a fit with event strata or a gap clock."""
    spells = sample.spells
    recorded = Timeline(spells.start, spells.stop, spells.event_spell, spells.event_time)
    caution_if_coarse(share_out_of_order(recorded, spells.event_count), params, se, names)


def share_unseen(sample: Sample, cells: Cells) -> float:
    """The events that the censored lack in their last cell, as a share of all; 0 if by chance."""
    if not _are_tied((spells := sample.spells).event_time):
        return 0.0
    sets, last = sample.index(cells)[1], np.diff(spells.subject, append=-1) != 0
    if spells.event_type is not None:
        last |= np.diff(spells.event_type, append=-1) != 0
    if spells.terminal is not None:
        last &= ~spells.terminal
    last &= sets.leave > sets.enter
    count = np.ones(len(sets.event_cell)) if spells.event_count is None else spells.event_count
    expected = ratio(sets.events_by_cell(count), sets.sums(None).total)[sets.leave[last] - 1].sum()
    seen = count @ (sets.event_cell == np.where(last, sets.leave - 1, -1).take(sets.event_spell))
    lacking = expected - seen
    return float(lacking / count.sum()) if lacking > 4 * np.sqrt(expected) else 0.0


def caution_if_exits_are_coarse(share: float, estimate: Floats, se: Floats) -> None:
    """Warn if that share lowers absolute rates noticeably."""
    if share * _z_scores(estimate, se).max(initial=0.0) > _NOTICEABLE:
        caution(
            "The censored have too few events in their last unit of time, as when exits are "
            f"rounded up. Absolute rates are then too low by about {100 * share:.2g}%, which their "
            "errors do not allow for. End each follow-up at its last complete unit."
        )


def _are_tied(times: Floats) -> bool:
    """Whether most of some thousands of these times are shared."""
    probed = times[:: len(times) // _PROBED + 1]
    return 0 < 2 * len(np.unique(probed)) <= len(probed)


def _z_scores(estimate: Floats, se: Floats) -> Floats:
    return np.divide(np.abs(estimate), se, out=np.zeros(len(se)), where=se > 0)
