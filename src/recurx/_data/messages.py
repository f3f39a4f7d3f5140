"""Wording shared by the errors of the data layer."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import pandas as pd

from recurx._errors import DataError, first_few

#: The way out where follow-up has not ended, in `from_events` and in `from_intervals`.
STUDY_END = "If these subjects are still followed, say until when with study_end=."
LAST_STOP = (
    "If these subjects are still followed, stop their rows at the end of the study, as study_end= "
    "does in from_events."
)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """``1 row``, ``1,204 rows``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def per_unit(rate: str, unit: str | None) -> str:
    """A rate's name, with its unit where the data have one."""
    return f"{rate} (per {unit.removesuffix('s')})" if unit else rate


def name_ids(ids: Any) -> str:
    """``ids 17, 204, 311``, each once."""
    distinct = pd.Index(ids).unique()
    return f"{'id' if len(distinct) == 1 else 'ids'} {first_few(distinct)}"


def show(values: Any) -> str:
    """The first values as Python would write them."""
    return first_few(map(repr, pd.Index(values[:6]).tolist()))


def unknown_column(name: object, known: Iterable[object], place: str = "the data") -> DataError:
    """The error for a column that is not there, with the nearest names."""
    names = [str(each) for each in known]
    folded = {each.strip().casefold(): each for each in names}
    near = get_close_matches(str(name).strip().casefold(), folded, n=3, cutoff=0.65)
    if len(names) == 1 and any(mark in names[0] for mark in ";\t"):
        hint = f"Its only column is {names[0]!r}: read the file with its own separator (sep=)."
    elif names[:1] == ["sep="] or (not near and names[1:2] == ["Unnamed: 1"]):
        hint = f"The first line, {names[0]!r}, is not the header: read the file with skiprows=."
    else:
        hint = f"The columns are {first_few(map(repr, names), 12) or 'none'}."
        if near:
            hint = f"Did you mean {' or '.join(repr(folded[each]) for each in near)}? {hint}"
    return DataError(f"There is no column {name!r} in {place}. {hint}")


def list_dropped(dropped: Mapping[str, int]) -> str:
    """The record of what was left out, on one line."""
    return "; ".join(f"{what}: {number:,}" for what, number in dropped.items())


def tally(dropped: dict[str, int], what: str, number: Any) -> None:
    """Add to the record of what was left out."""
    if number:
        dropped[what] = dropped.get(what, 0) + int(number)
