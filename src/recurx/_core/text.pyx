"""Python strings to fixed-width integers. Reading them needs the GIL, so call it on chunks."""

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int64_t, uint64_t


def pack_strings(list strings, uint64_t[:, ::1] words):
    """Write each string's UTF-8 into a row of zeroed ``words``, so that rows sort as strings do.

    Returns the longest length in bytes; longer strings than fit are left out. Returns -1 on meeting
    anything but a non-empty string without NULs and without spaces around it.
    """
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
        if len(text) == 0:
            return -1
        first, last = text[0], text[len(text) - 1]
        if first.isspace() or last.isspace():
            return -1
        try:
            utf8 = <const unsigned char *>PyUnicode_AsUTF8AndSize(text, &size)
        except UnicodeError:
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
