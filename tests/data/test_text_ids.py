"""The quick routes for text ids give what sorting and a dict give, or decline."""

import numpy as np
import pandas as pd
import pytest

from recurx._data.text_ids import match_text, rank_text

DTYPES = [object, "string[python]", "string[pyarrow]"]


def column(values, dtype):
    """In several chunks, of which the first does not begin at its buffer's start."""
    if dtype == "string[pyarrow]":
        pytest.importorskip("pyarrow")
    parts = ["pad", *values[:3]], [], values[3:]
    return pd.concat([pd.Series(part, dtype=dtype) for part in parts]).iloc[1:]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("prefix", ["", "P0000", "a-long-prefix-\u00e9-of-three-words"])
def test_ranks_and_matches(dtype, prefix):
    rng = np.random.default_rng(0)
    values = [f"{prefix}{k}" for k in rng.integers(0, 10 ** rng.integers(1, 18, 3000))]
    ranks, ids = rank_text(column(values, dtype))
    assert list(ids) == sorted(set(values)) and list(ids[ranks]) == values
    for other in DTYPES:
        assert list(match_text(column(values[::-1], other), ids)) == list(ranks[::-1])
        for stranger in (f"{prefix}x", max(values, key=len) + "0" * 8):
            assert match_text(column([*values, stranger], other), ids) is None


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("odd", ["", " a", "a\t", "a\u00a0", "\u2003a", "a\0b", None, "a" * 65])
def test_untidy_ids_are_left_to_the_general_code(dtype, odd):
    assert rank_text(column(["a", "b", "c", odd], dtype)) is None
