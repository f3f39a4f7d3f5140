"""Quick routes for many tidy text ids. Each returns None to leave a case to the general code.

Hashing and sorting Python strings chases a pointer at every comparison, so they are packed into
integers once, as are Arrow's, and then matched on every thread.
"""

from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from recurx._core.text import look_up, pack_bytes, pack_strings
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Array, Ints
from recurx._data.columns import Raw, is_text
from recurx._data.ordering import order_words, take

_MAX_WORDS = 8
_BLOCK = 512  # strings that stay in cache between being listed and being read


def _pack(values: Raw | pd.Index, n_words: int = 1) -> Array | None:
    """A row of at least ``n_words`` for each string."""
    storage = getattr(values.dtype, "storage", None)
    if not 0 < len(values) < 2**31 or isinstance(values, np.ndarray):
        return None
    if values.dtype == object or storage == "python":
        return _pack_objects(np.asarray(values), n_words)
    return _pack_arrow(values.array.__arrow_array__(), n_words) if storage == "pyarrow" else None


def _pack_arrow(strings: Any, n_words: int) -> Array | None:
    if strings.null_count or str(strings.type) not in ("string", "large_string"):
        return None
    pieces = []
    for chunk in filter(len, strings.cast("large_string").chunks):
        _, bounds, data = chunk.buffers()
        bounds = np.frombuffer(bounds, np.int64, len(chunk) + 1, 8 * chunk.offset)
        pieces.append((np.require(bounds, None, "A"), np.frombuffer(data or b"", np.uint8)))
    longest = max(int(np.diff(bounds).max()) for bounds, _ in pieces)
    if longest > 8 * _MAX_WORDS:
        return None
    words = rest = np.zeros((len(strings), max(n_words, -(-longest // 8))), np.uint64)
    for bounds, data in pieces:
        if not all(run_chunks(partial(pack_bytes, bounds, data, rest), len(bounds) - 1)):
            return None
        rest = rest[len(bounds) - 1 :]
    return words


def _pack_objects(strings: Array, n_words: int) -> Array | None:
    words = np.zeros((len(strings), n_words), np.uint64)
    for a in range(0, len(strings), _BLOCK):
        longest = pack_strings(strings[a : a + _BLOCK].tolist(), words[a : a + _BLOCK])
        if not 0 < longest <= 8 * _MAX_WORDS:
            return None
        if longest > 8 * n_words:
            return _pack_objects(strings, -(-longest // 8))
    return words


def _hash_table(words: Array) -> tuple[Array, Ints]:
    """The table, and for each row the first that equals it."""
    slots = np.full(2 << len(words).bit_length(), -1, np.int32)
    first = np.empty(len(words), np.int64)
    for begin in range(0, len(words), 16 * CHUNK):
        look_up(words, slots, True, words, first, begin, min(begin + 16 * CHUNK, len(words)))
    return slots, first


def rank_text(raw: Raw) -> tuple[Ints, pd.Index] | None:
    """Each id's position among the sorted distinct ids, and those ids."""
    if isinstance(raw, np.ndarray) or (words := _pack(raw)) is None:
        return None
    first = _hash_table(words)[1]
    distinct = np.flatnonzero(first == np.arange(len(first)))
    distinct = take(distinct, order_words(words.take(distinct, axis=0)))
    rank = np.empty(len(first), np.int64)
    rank[distinct] = np.arange(len(distinct))
    in_arrow = getattr(raw.dtype, "storage", None) == "pyarrow"
    return take(rank, first), pd.Index((raw.array if in_arrow else np.asarray(raw)).take(distinct))


def hash_text(values: Raw | pd.Index, *, tidy: bool) -> Array | None:
    """A number for each string, whatever its neighbours. None unless all are ``tidy``, if asked."""
    if (words := _pack(values)) is None:
        if tidy:
            return None
        text = [each.encode(errors="replace") for each in values]
        width = 8 * min(max(map(len, text)) // 8 + 1, _MAX_WORDS)
        words = np.array(text, f"S{width}").view(">u8").reshape(len(text), -1).astype(np.uint64)
        words[:, 0] += np.array([crc32(each[width:]) for each in text], np.uint64)
    # Zeros stay zeros, so the padding adds nothing.
    total = np.zeros(len(words), np.uint64)
    for word in words.T[::-1]:
        total = (total ^ total >> 29) * np.uint64(0x9E3779B97F4A7C15) + word
    return total


def match_text(raw: Raw, ids: pd.Index) -> Ints | None:
    """Each id's position in the distinct ``ids``, if all are there just as written."""
    if not is_text(ids) or (known := _pack(ids)) is None:
        return None
    if (words := _pack(raw, known.shape[1])) is None or words.shape[1] > known.shape[1]:
        return None
    found = np.empty(len(words), np.int64)
    run_chunks(partial(look_up, known, _hash_table(known)[0], False, words, found), len(found))
    return found if found.min() >= 0 else None
