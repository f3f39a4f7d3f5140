"""What a model may ask of a sample when it takes each subject's history as a whole."""

import numpy as np

from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._data.sample import Sample
from recurx._errors import DataError, first_few


def check_unbroken(
    sample: Sample, *, gaps: str, changes: str | None, late: str, origin: float | None = None
) -> None:
    """Refuse gaps in follow-up, columns that change, and late entry, each with its advice.

    With ``changes=None`` columns may change. Each event type is followed apart. Entry is late
    after ``origin``, which by default is the first.
    """
    spells = sample.spells
    opens = np.diff(spells.subject, prepend=-1) != 0
    if spells.event_type is not None:
        opens |= np.diff(spells.event_type, prepend=-1) != 0
    first, later = np.flatnonzero(opens), np.flatnonzero(~opens)
    origin = spells.start.min() if origin is None else origin

    def refuse(fault: str, where: np.ndarray, advice: str) -> None:
        if len(where):
            raise DataError(f"{fault}: {name_ids(sample.ids_of(where))}. {advice}")

    resumed = later[after(spells.start[later], spells.stop[later - 1])]
    refuse("Follow-up has gaps or dropped rows", resumed, gaps)
    if changes is not None and len(later):
        names = [repr(k) for k, v in spells.columns.items() if (v[later] != v[later - 1]).any()]
        refuse(f"Column {first_few(names)} changes during follow-up", later, changes)
    delayed = first[after(spells.start[first], np.full(len(first), origin))]
    refuse(f"Late entry, after time {origin:g}", delayed, late)


def check_for_frailty(sample: Sample, weights: str | None) -> None:
    """Refuse increments, and a column of weights that changes within a subject."""
    if sample.counts.sized:
        raise DataError(
            "A frailty model is for counts of events; build the data without increment=."
        )
    if sample.weight is not None:
        same = np.diff(sample.spells.subject) == 0
        if len(changes := np.flatnonzero(same & (np.diff(sample.weight) != 0))):
            raise DataError(
                f"Column {weights!r} changes within subjects: {name_ids(sample.ids_of(changes))}. "
                "A frailty model weights whole subjects."
            )
