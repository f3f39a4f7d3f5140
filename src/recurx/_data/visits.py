"""Values recorded at points in time: visits, and changes of step covariates."""

from dataclasses import dataclass

from recurx._core.types import Bools, Floats, Ints
from recurx._data.spells import Column


@dataclass(frozen=True)
class Visits:
    """Records sorted by subject and time, one for each, those outside follow-up included.

    A time within rounding of the subject's entry, exit or event equals it exactly.
    """

    subject: Ints
    """Per record, a position in the data's ids."""
    time: Floats
    columns: dict[str, Column]
    """Per record, the values; missing where the record does not give that column."""
    at_event: Bools
    """Per record, whether the subject has an event, of any type, at its time."""
