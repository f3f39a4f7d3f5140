"""One column of any dtype to numbers or labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Bools, Floats, Ints
from recurx._data.encoding import as_text, decoded
from recurx._data.ordering import order_words
from recurx._data.spells import Column
from recurx._errors import DataError

#: A column as read: an array when it holds plain numbers or booleans, and otherwise a Series.
Raw: TypeAlias = Array | pd.Series

#: Floats hold every whole number below this.
EXACT_INTEGERS = 2**53

_NUMBER_LIKE = re.compile(r"\s*[<>≤≥~$€£]?=?\s*[-+]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_THOUSANDS = r"\s*-?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?\s*"
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def to_column(raw: Raw) -> Column:
    """Numbers and booleans as an array, with NaN for missing; anything else as a categorical."""
    if isinstance(raw, np.ndarray):
        dtype = np.float64 if raw.dtype.kind == "f" else raw.dtype.newbyteorder("=")
        return contiguous(raw, dtype)
    if isinstance(raw.dtype, pd.CategoricalDtype):
        return _without_blanks(decoded(raw.array))
    if raw.dtype.kind in "biuf":
        return _from_nullable(raw)
    kind = infer_dtype(raw, skipna=True)
    if kind in _NUMBER_KINDS:
        return _from_objects(raw, kind)
    if kind.startswith("mixed"):
        raw = raw.map(lambda value: str(as_text(value)), na_action="ignore")
    return _as_labels(raw)


def contiguous(values: Array, dtype: Any) -> Array:
    """The values as the kernels take them, copied only if need be."""
    values = np.ascontiguousarray(values, dtype)
    return values if values.flags.aligned else values.copy()


def _from_nullable(raw: pd.Series) -> Column:
    if raw.dtype.kind != "f":
        if not raw.hasnans:
            return np.ascontiguousarray(raw.to_numpy(getattr(raw.dtype, "numpy_dtype", None)))
        if (raw.dropna().astype(np.float64).abs() >= EXACT_INTEGERS).any():
            return _as_labels(raw)
    return np.ascontiguousarray(raw.to_numpy(np.float64, na_value=np.nan))


def _from_objects(raw: pd.Series, kind: str) -> Column:
    absent = raw.isna().to_numpy()
    values = np.full(len(raw), np.nan)
    values[~absent] = raw.to_numpy(object)[~absent].astype(np.float64)
    if kind != "floating" and (np.abs(values[np.isfinite(values)]) >= EXACT_INTEGERS).any():
        return _as_labels(raw.astype(object))
    if kind in ("integer", "boolean") and not absent.any():
        return values.astype(np.int64 if kind == "integer" else np.bool_)
    return values


def _as_labels(raw: pd.Series) -> pd.Categorical:
    codes, labels = pd.factorize(raw)
    order = _label_order(labels)
    rank = np.full(len(labels) + 1, -1)
    rank[order] = np.arange(len(labels))
    codes, labels = rank[codes], labels.take(order)
    if labels.dtype == object:
        labels = labels.infer_objects()
    elif labels.dtype.kind in "iu":
        labels = pd.Index(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None)))
    return _without_blanks(decoded(pd.Categorical.from_codes(codes, labels, validate=False)))


def _label_order(labels: pd.Index) -> Ints:
    """The order of distinct labels. Short ASCII text, as ids are, sorts fastest as integers."""
    if len(labels) > 10_000 and is_text(labels):
        text = labels.to_numpy(object)
        width = max(map(len, text))
        if width <= 64:
            with suppress(UnicodeEncodeError):
                words = text.astype(f"S{-(-width // 8) * 8}").view(">u8").reshape(len(text), -1)
                return order_words(words.astype(np.uint64))
    return labels.argsort()


def _without_blanks(labels: pd.Categorical) -> pd.Categorical:
    """An empty cell is a missing value, whichever reader made the frame."""
    if not is_text(labels.categories):
        return labels
    blank = np.asarray(labels.categories.str.strip() == "", dtype=np.bool_)
    return labels.remove_categories(labels.categories[blank]) if blank.any() else labels


def is_text(labels: pd.Index) -> bool:
    """Whether there are labels, and all are strings."""
    return len(labels) > 0 and labels.inferred_type == "string"


def is_absent(column: Column) -> Bools:
    """Where a value is missing."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else column != column


def unusable(column: Column) -> Bools | None:
    """Where a value is missing or infinite; None if nowhere."""
    if isinstance(column, pd.Categorical):
        usable = column.codes >= 0
    elif column.dtype.kind == "f":
        if all(run_chunks(lambda a, b: np.isfinite(column[a:b]).all(), len(column))):
            return None
        usable = np.isfinite(column)
    else:
        return None
    return None if usable.all() else ~usable


def declared(column: pd.Categorical, name: object) -> pd.Categorical:
    """A column that came as a categorical, whose levels are labels even if they are digits.

    Such levels carry the column's name, which stays with them in every subset of the rows. Many
    of them are measurements that a file reader made a categorical, and get no such mark.
    """
    levels = column.categories.rename(None)
    if looks_numeric(levels):
        limit = 12 if levels.str.contains(r"\d[.,]\d").any() else 100
        mark = name if column.ordered or len(levels) <= limit else None
        return pd.Categorical.from_codes(column.codes, levels.rename(mark), column.ordered)
    return column


def looks_numeric(labels: pd.Index) -> bool:
    """Whether labels are text, not `declared`, and at least half of them read as numbers."""
    if labels.name is not None or not is_text(labels):
        return False
    sample = labels[:: max(1, len(labels) // 500)].tolist()
    return 2 * sum(_NUMBER_LIKE.fullmatch(label) is not None for label in sample) >= len(sample)


def text_error(name: object, labels: pd.Index, advice: str = "") -> DataError:
    """The error for labels where numbers belong, showing a value that is no plain number."""
    text = pd.Series(labels.astype(str))
    odd = pd.to_numeric(text, errors="coerce").isna() | (text != text.str.strip())
    example = text[odd].iloc[0] if odd.any() else text.iloc[0]
    # 1,153 may be either, and the wrong advice would change it a thousandfold.
    commas = text[text.str.contains(",", regex=False)]
    ways = []
    if "," in example and not commas.str.contains(r",\d+[.,]").any():
        ways.append('for decimal commas, read the file with decimal=","')
    if "," in example and commas.str.fullmatch(_THOUSANDS).all():
        ways.append('for commas between thousands, read the file with thousands=","')
    comma = f" ({'; '.join(ways)})" if ways else ""
    return DataError(
        f"Column {name!r} holds text where numbers are expected, such as {example!r}. "
        f"Convert it to numbers{comma}{advice}."
    )


def as_numbers(column: Column, name: object) -> Floats:
    """A column that must be numeric, such as weights, as float64."""
    if not isinstance(column, pd.Categorical):
        return np.asarray(column, np.float64)
    if len(column.categories) and column.categories.inferred_type not in _NUMBER_KINDS:
        raise text_error(name, column.categories)
    return np.append(column.categories.to_numpy(np.float64), np.nan)[column.codes]


def concatenate(parts: Sequence[Column], name: object) -> Column:
    """Join the values of one column from several tables."""
    labelled = [part for part in parts if isinstance(part, pd.Categorical)]
    if not labelled:
        return np.concatenate(parts)
    levels = labelled[0].categories
    parts = [pd.Categorical(part) for part in parts]
    ascending = all(part.categories.is_monotonic_increasing for part in labelled)
    for part in parts:
        if len(part.categories) and len(levels) and is_text(part.categories) != is_text(levels):
            text = levels if is_text(levels) else part.categories
            raise text_error(name, text, ", or to text in every table")
        if len(new := part.categories.difference(levels, sort=False)):
            levels = levels.append(new).rename(levels.name) if len(levels) else new
    if ascending:
        levels = levels.sort_values()
    codes = [np.append(levels.get_indexer(part.categories), -1)[part.codes] for part in parts]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, validate=False)
