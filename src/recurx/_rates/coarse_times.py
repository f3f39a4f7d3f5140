"""Whether times are too coarse for a model that conditions on a subject's past.

Within a unit of rounded time the order of a subject's records is lost, and the later ones are
fitted to a past that lacks the earlier. That moves a coefficient by a share of itself, which does
not shrink with the sample as its standard error does.
"""

from collections.abc import Sequence

import numpy as np

from recurx._core.risk_sets import Timeline
from recurx._core.types import Floats
from recurx._errors import caution

#: A bias, in standard errors, is about half the share of records out of order times the largest
#: z-score. From this product on, intervals can cover less than 0.93.
_HARMFUL = 0.7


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
    if 2 * len(np.unique(records.event_time)) > len(records.event_time):
        return 0.0
    sets = records.at_event_times()[1]
    count, at_risk = sets.events_by_cell(None), sets.sums(None).total
    chance = count @ ((count - 1) / np.maximum(at_risk - 1, 1)) / count.sum()
    repeats = 0.0 if of_one_kind is None else of_one_kind @ (of_one_kind > 1) / of_one_kind.sum()
    return float(max(chance, repeats))


def caution_if_coarse(share: float, params: Floats, se: Floats, names: Sequence[str]) -> None:
    """Warn if that share can bias a coefficient noticeably."""
    z = np.divide(np.abs(params), se, out=np.zeros(len(se)), where=se > 0)
    if not share * z.max(initial=0.0) > _HARMFUL:
        return
    caution(
        f"The times are coarse for a model of each subject's past: about {100 * share:.2g}% of the "
        "records share a rounded time with another of their subject, and their order is lost. "
        f"Coefficients such as that of {names[int(z.argmax())]} may be biased by more than "
        "their errors allow for. Use finer times, or the marginal rates of proportional_rates on "
        "total time, which need no order."
    )
