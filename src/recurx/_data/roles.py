"""The columns with a fixed role: ids, status codes, event types and increments."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from recurx._core.threads import run_chunks
from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import EXACT_INTEGERS, as_numbers, is_text, to_column, unusable
from recurx._data.encoding import as_text
from recurx._data.frames import Table
from recurx._data.groups import dense_codes, group_codes
from recurx._data.messages import counted, name_ids, show
from recurx._data.ordering import take
from recurx._data.spells import Column
from recurx._data.text_ids import rank_text
from recurx._errors import DataError, DataWarning, first_few, warn

#: The column of ids, or the several that make one together.
IdName: TypeAlias = str | tuple[str, ...]

_SAS_ZERO = 16.0**-65


def id_name(id: Any) -> IdName:
    """The option ``id`` as one name, or a tuple of several."""
    if not pd.api.types.is_list_like(id):
        return id
    names = tuple(dict.fromkeys(id))
    if not names:
        raise ValueError("id must name at least one column.")
    return names if len(names) > 1 else names[0]


def id_columns(name: IdName) -> tuple[str, ...]:
    """The columns that an id is made of."""
    return name if isinstance(name, tuple) else (name,)


@dataclass(frozen=True)
class Keys:
    """A table's ids as integers that sort as the ids do."""

    name: IdName
    values: Ints
    """The ids themselves, or positions in `labels`."""
    labels: pd.Index | None = None
    absent: Bools | None = None

    def ids(self, rows: Any) -> pd.Index:
        """The ids of some rows."""
        values = self.values[rows]
        if self.labels is None:
            return pd.Index(values, copy=False, name=self.name)
        return self.labels.take(values).rename(self.name)

    def present(self, rows: Bools) -> Bools:
        """Those of the rows that have an id."""
        return rows if self.absent is None else rows & ~self.absent

    def take(self, rows: Ints | None) -> "Keys":
        """The keys of some rows, none of which lacks an id."""
        return Keys(self.name, take(self.values, rows), self.labels)


def read_ids(table: Table, name: IdName) -> Keys:
    """Whole numbers are integers whatever their dtype; text loses the spaces around it."""
    if isinstance(name, tuple):
        return _joined_ids([read_ids(table, each) for each in name], name)
    raw = table.raw(name)
    if (ranked := rank_text(raw)) is not None:
        return Keys(name, *ranked)
    column = to_column(raw)
    absent = unusable(column)
    if not isinstance(column, pd.Categorical):
        values = column if absent is None else np.where(absent, 0, column)
        if values.dtype.kind == "f":
            single = getattr(raw.dtype, "itemsize", 8) == 4
            if np.abs(values).max(initial=0) >= (2**24 if single else EXACT_INTEGERS):
                raise DataError(
                    f"Column {name!r} of {table.place} holds ids as floats too large to tell "
                    f"apart, such as {np.abs(values).max():.0f}. Read them as integers or text."
                )
            integral = (values == np.floor(values)).all()
        else:
            integral = values.dtype != np.uint64 or values.max(initial=0) < 2**63
        if integral:
            return Keys(name, values.astype(np.int64, copy=False), None, absent)
        column = pd.Categorical(values)
    labels, codes = column.categories, column.codes.astype(np.int64)
    in_order = not isinstance(raw.dtype, pd.CategoricalDtype)
    if is_text(labels) and not (stripped := labels.str.strip()).equals(labels):
        labels, in_order = stripped, False
    if not in_order:
        ranks, labels = pd.factorize(labels, sort=True)
        codes = np.append(ranks, -1)[codes].astype(np.int64, copy=False)
    return Keys(name, codes, labels, absent)


def _joined_ids(parts: list[Keys], name: IdName) -> Keys:
    """Number the combinations of several columns. One that lacks any part is missing."""
    gaps = [part.absent for part in parts if part.absent is not None]
    absent = np.any(gaps, axis=0) if gaps else None
    rows = None if absent is None else np.flatnonzero(~absent)
    levels, inner = [], []
    for part in parts:
        ranks, distinct = dense_codes(take(part.values, rows))
        levels.append(pd.Index(distinct) if part.labels is None else part.labels.take(distinct))
        inner.append(ranks)
    codes, labels = group_codes(inner)
    if rows is not None:
        codes, given = np.full(len(parts[0].values), -1), codes
        codes[rows] = given
    return Keys(name, codes, labels.set_levels(levels), absent)


def read_status(table: Table, name: str, value: Any, option: str) -> tuple[Bools, Bools | None]:
    """Where a status column marks the event, and where it is missing.

    ``value`` is the code, or a list of them; None asks for booleans or 0/1.
    """
    column = table.column(name)
    absent = unusable(column)
    if value is None:
        marked, known = np.empty(len(column), np.bool_), np.empty(len(column), np.bool_)

        def compare(a: int, b: int) -> None:
            marked[a:b] = _is_in(column[a:b], [1])
            known[a:b] = marked[a:b] | _is_in(column[a:b], [0])

        run_chunks(compare, len(column))
        if not (known if absent is None else known | absent).all():
            dated = option == "terminal_value" and re.search(r"\d{4}-\d\d-|date\(", _codes(column))
            if _is_in(column, [_SAS_ZERO]).any():
                raise DataError(
                    f"Column {name!r} holds {_SAS_ZERO:.1e}, which is how pandas.read_sas reads a "
                    "0 in an .xpt file. Mend every column with frame.replace(16.0**-65, 0)."
                )
            raise DataError(
                f"Column {name!r} holds the codes {_codes(column)}, not 0/1 or True/False. "
                f"Say which one counts with {option}=."
                + (" Dates of death go in death= of from_events." if dated else "")
            )
        return marked, absent
    wanted = [as_text(each) for each in (value if pd.api.types.is_list_like(value) else [value])]
    marked = _is_in(column, wanted)
    if isinstance(column, pd.Categorical):
        folded = {each.strip().casefold() for each in wanted if isinstance(each, str)}
        for label in column.remove_unused_categories().categories:
            if (
                isinstance(label, str)
                and label not in wanted
                and label.strip().casefold() in folded
            ):
                raise DataError(
                    f"Column {name!r} holds {label!r}, which differs from {option}={value!r} only "
                    f"in case or spaces. Mend it, or list every spelling in {option}=."
                )
    if len(marked) and not marked.any():
        warn(
            f"{option}={value!r} is not among the codes of {name!r}: {_codes(column)}.", DataWarning
        )
    return marked, absent


def _is_in(column: Column, wanted: list[Any]) -> Bools:
    if isinstance(column, pd.Categorical):
        return np.array([*(label in wanted for label in column.categories), False])[column.codes]
    matches = [column == each for each in wanted if not isinstance(each, str)]
    return matches[0] if len(matches) == 1 else np.any([np.zeros(len(column), bool), *matches], 0)


def _codes(column: Column) -> str:
    return show(pd.Categorical(column).remove_unused_categories().categories)


def type_codes(column: Column, name: str) -> tuple[Ints, tuple[object, ...]]:
    """Number the event types of a complete column."""
    codes, labels = group_codes([column])
    if labels.dtype.kind == "f" and (labels == np.floor(labels)).all():
        labels = labels.astype(np.int64)
    warn_of_lookalikes(labels, name)
    return codes, tuple(labels.tolist())


def warn_of_lookalikes(labels: pd.Index, name: str) -> None:
    """Warn of labels that differ only in case or spaces, a final full stop, or their encoding."""
    if not is_text(labels):
        return
    seen: dict[str, str] = {}
    for label in labels.tolist():
        plain = unicodedata.normalize("NFKC", label)
        other = seen.setdefault("".join(plain.split()).casefold().rstrip("."), label)
        if other != label:
            how = f"case or spaces, or a final full stop, such as {other!r} and {label!r}"
            if unicodedata.normalize("NFKC", other) == plain:
                how = f"the encoding of letters or spaces, such as {other!a} and {label!a}"
            warn(
                f"Column {name!r} has labels that differ only in {how}. They count as different.",
                DataWarning,
            )
            return


def read_increments(
    table: Table, name: str, keys: Keys, is_event: Bools | None = None
) -> tuple[Floats, Bools | None]:
    """The events' sizes, and where one is missing. Rows without an event are not looked at."""
    size = as_numbers(table.column(name), name)
    if is_event is not None:
        size = np.where(is_event, size, 0.0)
    negative = keys.present(size < 0)
    if negative.any():
        raise DataError(
            f"Column {name!r} gives {counted(negative.sum(), 'event')} a negative increment: "
            f"{name_ids(keys.ids(negative))}."
        )
    return size, unusable(size)


def incomplete_rows(
    table: Table, keys: Keys, gaps: Mapping[str, Bools | None], missing: str
) -> Bools | None:
    """The rows that lack an id or a value in ``gaps``, to be dropped; None if there are none."""
    found = [
        (name, gap) for name, gap in [(keys.name, keys.absent), *gaps.items()] if gap is not None
    ]
    if not found:
        return None
    if missing == "drop":
        return np.any([gap for _, gap in found], axis=0)
    name, gap = found[0]
    if keys.absent is None:
        where = name_ids(keys.ids(gap))
    else:
        where = f"positions {first_few(np.flatnonzero(gap))}"
    raise DataError(
        f"Column {name!r} of {table.place} is missing or infinite in {counted(gap.sum(), 'row')}: "
        f'{where}. Pass missing="drop" to leave such rows out.'
    )
