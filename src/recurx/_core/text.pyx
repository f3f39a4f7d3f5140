"""Strings to rows of integers, and a hash table of such rows."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

cdef extern from "simd/dispatch.h" nogil:
    void RX_PREFETCH(const void*)

cdef enum:
    BATCH = 32


def pack_strings(list strings, uint64_t[:, ::1] words):
    """Write each string's UTF-8 into a row of zeroed ``words``, so that rows sort as strings do.

    Returns the longest length in bytes; longer strings than fit are left out. Returns -1 on meeting
    anything but a non-empty string without NULs and without spaces around it.
    """
    try:
        return pack_each(strings, words)
    except UnicodeError:
        return -1


cdef pack_each(list strings, uint64_t[:, ::1] words):
    cdef int64_t i, j, longest = 0
    cdef uint64_t word = 0
    cdef Py_ssize_t size
    cdef const unsigned char *utf8
    cdef str text
    cdef Py_UCS4 first, last
    for i in range(len(strings)):
        item = strings[i]
        if type(item) is not str:
            return -1
        text = <str>item
        utf8 = <const unsigned char *>PyUnicode_AsUTF8AndSize(text, &size)
        if size == 0:
            return -1
        # Under the stable ABI, each look at a character is a call. Plain ASCII needs none.
        if not (32 < utf8[0] < 128 and 32 < utf8[size - 1] < 128):
            first, last = text[0], text[len(text) - 1]
            if first.isspace() or last.isspace():
                return -1
        longest = max(longest, size)
        if size > 8 * words.shape[1]:
            continue
        for j in range(size):
            if utf8[j] == 0:
                return -1
            word = word << 8 | utf8[j]
            if j & 7 == 7:
                words[i, j >> 3] = word
        if size & 7:
            words[i, size >> 3] = word << (64 - 8 * (size & 7))
    return longest


def pack_bytes(const int64_t[::1] bounds, const uint8_t[::1] data, uint64_t[:, ::1] words,
               int64_t begin, int64_t end):
    """`pack_strings` for Arrow's layout, where all fit. Returns whether all are tidy, which here
    means that they also begin and end in ASCII."""
    cdef int64_t i, j, first, size
    cdef uint64_t word = 0
    cdef bint tidy = True
    with nogil:
        for i in range(begin, end):
            first, size = bounds[i], bounds[i + 1] - bounds[i]
            if size == 0 or not (32 < data[first] < 128 and 32 < data[first + size - 1] < 128):
                tidy = False
                break
            for j in range(size):
                tidy &= data[first + j] != 0
                word = word << 8 | data[first + j]
                if j & 7 == 7:
                    words[i, j >> 3] = word
            if size & 7:
                words[i, size >> 3] = word << (64 - 8 * (size & 7))
    return tidy


cdef inline uint64_t mixed(const uint64_t* row, int64_t width) noexcept nogil:
    cdef uint64_t state = 0
    cdef int64_t j
    for j in range(width):
        state ^= row[j]
        state = (state ^ state >> 32) * 0x9E3779B97F4A7C15ULL
        state = (state ^ state >> 29) * 0xBF58476D1CE4E5B9ULL
    return state ^ state >> 32


cdef inline bint equal(const uint64_t* a, const uint64_t* b, int64_t width) noexcept nogil:
    cdef uint64_t difference = 0
    cdef int64_t j
    for j in range(width):
        difference |= a[j] ^ b[j]
    return difference == 0


def look_up(const uint64_t[:, ::1] known, int32_t[::1] slots, bint insert,
            const uint64_t[:, ::1] words, int64_t[::1] out, int64_t begin, int64_t end):
    """For each row of ``words``, the first equal row of ``known``, or -1.

    ``slots`` is the hash table of ``known``: a power of two long, never full, and -1 where empty.
    To fill it, ``insert`` with ``known`` as the ``words``.
    """
    cdef int64_t i, slot, batch, first, last, width = words.shape[1], mask = slots.shape[0] - 1
    with nogil:
        for batch in range((end - begin + BATCH - 1) // BATCH):
            # A batch's slots and then its rows are fetched together, so that the waits overlap.
            first = begin + batch * BATCH
            last = min(first + BATCH, end)
            for i in range(first, last):
                out[i] = mixed(&words[i, 0], width) & mask
                RX_PREFETCH(&slots[out[i]])
            for i in range(first, last):
                RX_PREFETCH(&known[max(slots[out[i]], 0), 0])
            for i in range(first, last):
                slot = out[i]
                while slots[slot] >= 0 and not equal(&known[slots[slot], 0], &words[i, 0], width):
                    slot = (slot + 1) & mask
                if insert and slots[slot] < 0:
                    slots[slot] = <int32_t>i
                out[i] = slots[slot]
