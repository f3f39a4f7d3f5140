"""Text that arrives as bytes, as it does from SAS files."""

import re
from typing import Any

import numpy as np
import pandas as pd

from recurx._errors import DataWarning, warn

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def as_text(value: Any) -> Any:
    """Bytes as UTF-8, or failing that as Latin-1, which keeps all apart. The rest is unchanged."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def decoded(column: pd.Categorical) -> pd.Categorical:
    """The column with its bytes as text. Binary keys, such as hashes, are no text and stay."""
    if not len(column.categories) or not isinstance(column.categories[0], bytes):
        return column
    labels = column.categories.tolist()
    joined = b" ".join(each for each in labels if isinstance(each, bytes))
    if _CONTROL.search(joined):
        return column
    text = [as_text(each) for each in labels]
    if as_text(joined).encode() != joined:
        pairs = zip(labels, text, strict=True)
        given, read = next((a, b) for a, b in pairs if isinstance(a, bytes) and b.encode() != a)
        warn(
            f"Text that is not UTF-8 is read as Latin-1: {given!r} as {read!r}. If that is wrong, "
            "read the file with its own encoding=.",
            DataWarning,
        )
    ranks, distinct = pd.factorize(pd.Index(text))
    return pd.Categorical.from_codes(np.append(ranks, -1)[column.codes], distinct, column.ordered)
