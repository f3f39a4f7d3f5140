"""Quick routes for many tidy text ids. Each returns None to leave a case to the general code.

Hashing and sorting Python strings chases a pointer at every comparison, so they are packed into
integers once. Rows are matched on a hash of those, and every match is then verified.
"""

import numpy as np
import pandas as pd

from recurx._core.text import pack_strings
from recurx._core.threads import run_chunks
from recurx._core.types import Array, Ints
from recurx._data.columns import Raw, is_text
from recurx._data.ordering import order_words, take

_MAX_WORDS = 8
_BLOCK = 512  # strings that stay in cache between being listed and being read


def _holds_objects(values: Raw | pd.Index) -> bool:
    return values.dtype == object or getattr(values.dtype, "storage", None) == "python"


def _pack(strings: Array, n_words: int = 2) -> Array | None:
    words = np.zeros((len(strings), n_words), np.uint64)
    for a in range(0, len(strings), _BLOCK):
        longest = pack_strings(strings[a : a + _BLOCK].tolist(), words[a : a + _BLOCK])
        if not 0 < longest <= 8 * _MAX_WORDS:
            return None
        if longest > 8 * n_words:
            return _pack(strings, -(-longest // 8))
    return words


def _hash(words: Array) -> Array:
    mixed = np.zeros(len(words), np.uint64)

    def mix(a: int, b: int) -> None:
        part = mixed[a:b]
        for column in words[a:b].T:
            part ^= column
            part ^= part >> np.uint64(32)
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)

    run_chunks(mix, len(words))
    return mixed


def rank_text(raw: Raw) -> tuple[Ints, pd.Index] | None:
    """Each id's position among the sorted distinct ids, and those ids."""
    if not _holds_objects(raw) or (words := _pack(strings := np.asarray(raw))) is None:
        return None
    codes, hashes = pd.factorize(_hash(words))
    example = np.empty(len(hashes), np.int64)
    example[codes] = np.arange(len(codes))
    distinct = words.take(example, axis=0)
    if not len(codes) or not np.array_equal(distinct.take(codes, axis=0), words):
        return None
    order = order_words(distinct)
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return take(rank, codes), pd.Index(strings[example[order]])


def match_text(raw: Raw, ids: pd.Index) -> Ints | None:
    """Each id's position in the distinct ``ids``, if all are there just as written."""
    if not is_text(ids):
        return None
    if not _holds_objects(raw):
        if raw.dtype != ids.dtype:
            return None
        # Arrow strings are packed already, and one hash table serves both columns.
        codes = pd.factorize(pd.concat([pd.Series(ids), raw], ignore_index=True))[0][len(ids) :]
        found = codes.min(initial=0) >= 0 and codes.max(initial=-1) < len(ids)
        return codes.astype(np.int64, copy=False) if found else None
    if (known := _pack(np.asarray(ids))) is None:
        return None
    words, index = _pack(np.asarray(raw), known.shape[1]), pd.Index(_hash(known))
    if words is None or not index.is_unique:
        return None
    codes = index.get_indexer(_hash(words)).astype(np.int64, copy=False)
    return (
        codes if np.array_equal(known.take(codes, axis=0), words) and (codes >= 0).all() else None
    )
