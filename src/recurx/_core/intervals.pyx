"""Streaming passes that check, order and match rows grouped by subject."""

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t


cpdef enum:
    NEW_SUBJECT = 1
    NEW_RUN = 2  # not back-to-back with the row before, in one subject and type
    UNSORTED = 4
    OVERLAP = 8
    NEAR = 16  # starts within the tolerance of the stop before, but not exactly on it
    EMPTY = 32
    REVERSED = 64


cdef inline bint after(double b, double a, double tolerance) noexcept nogil:
    return b > a + tolerance * fabs(a)


cdef inline int disjoint(double start, double stop, double then, double tolerance) noexcept nogil:
    """The flag of a row that starts at ``then``, where the one before does not stop."""
    if then < start:
        return UNSORTED
    if after(then, stop, tolerance):
        return NEW_RUN
    return OVERLAP if after(stop, then, tolerance) else NEAR


def scan_rows(
    const int64_t[::1] key,
    const int64_t[::1] kind,
    const double[::1] start,
    const double[::1] stop,
    double tolerance,
    uint8_t[::1] flags,
    int64_t begin,
    int64_t end,
):
    """Flag each row against itself and the row before; return the union of the flags.

    ``kind`` holds the event types, or is None.
    """
    cdef int64_t i
    cdef int flag, seen = 0, new_subject, new_run, joined
    cdef bint typed = kind is not None
    with nogil:
        for i in range(begin, end):
            if i == 0:
                flag = NEW_SUBJECT | NEW_RUN
            else:
                # Where subjects change cannot be predicted, so the usual cases take no branch.
                new_subject = new_run = key[i] != key[i - 1]
                flag = UNSORTED * (key[i] < key[i - 1])
                if typed:
                    new_run |= kind[i] != kind[i - 1]
                    flag |= UNSORTED * ((1 - new_subject) & (kind[i] < kind[i - 1]))
                flag |= NEW_SUBJECT * new_subject + NEW_RUN * new_run
                joined = start[i] == stop[i - 1]
                if new_run + joined == 0:
                    flag = disjoint(start[i - 1], stop[i - 1], start[i], tolerance)
            if not after(stop[i], start[i], tolerance):
                flag |= REVERSED if after(start[i], stop[i], tolerance) else EMPTY
            flags[i] = <uint8_t>flag
            seen |= flag
    return seen


def deal(const int64_t[::1] group, int64_t[::1] cursor, int64_t[::1] place):
    """Each row's place in a counting sort. ``cursor`` holds each group's first place, and moves."""
    cdef int64_t i
    with nogil:
        for i in range(group.shape[0]):
            place[i] = cursor[group[i]]
            cursor[group[i]] = place[i] + 1


def invert(const int64_t[::1] place, int64_t[::1] order, int64_t begin, int64_t end):
    """Invert a permutation. Apart from `deal`, so that neither's cache misses wait on the other."""
    cdef int64_t i
    with nogil:
        for i in range(begin, end):
            order[place[i]] = i


def sort_small_groups(
    const int64_t[::1] offsets,
    double[::1] time,
    int64_t[::1] order,
    int64_t largest,
    int64_t begin,
    int64_t end,
):
    """Insertion-sort ``time`` and ``order`` in each group of at most ``largest`` rows."""
    cdef int64_t g, i, j, first, row
    cdef double value
    with nogil:
        for g in range(begin, end):
            first = offsets[g]
            if offsets[g + 1] - first > largest:
                continue
            for i in range(first + 1, offsets[g + 1]):
                value, row, j = time[i], order[i], i
                while j > first and time[j - 1] > value:
                    time[j], order[j] = time[j - 1], order[j - 1]
                    j -= 1
                time[j], order[j] = value, row


def locate(const int64_t[::1] borders, const int64_t[::1] rows, int64_t[::1] out, int64_t first):
    """For ascending ``rows``, the last border at or before each, looking on from ``first``."""
    cdef int64_t i, k = first, last = borders.shape[0] - 1
    with nogil:
        for i in range(rows.shape[0]):
            # One step without a branch settles nearly every row.
            if k < last:
                k += borders[k + 1] <= rows[i]
            while k < last and borders[k + 1] <= rows[i]:
                k += 1
            out[i] = k


def search_groups(
    const int64_t[::1] offsets,
    const double[::1] anchors,
    const int64_t[::1] group,
    const double[::1] time,
    double tolerance,
    int64_t[::1] out,
):
    """For each time, the first of its group's ascending anchors that it is not after."""
    cdef int64_t i, low, high, middle
    with nogil:
        for i in range(group.shape[0]):
            low, high = offsets[group[i]], offsets[group[i] + 1]
            while low < high:
                middle = (low + high) >> 1
                if after(time[i], anchors[middle], tolerance):
                    low = middle + 1
                else:
                    high = middle
            out[i] = low


def are_after(const double[:] later, const double[:] earlier, double tolerance, uint8_t[::1] out,
              int64_t begin, int64_t end):
    cdef int64_t i
    with nogil:
        for i in range(begin, end):
            out[i] = after(later[i], earlier[i], tolerance)


def snap(double[::1] time, const int64_t[::1] group, const double[:] border, double tolerance,
         int64_t begin, int64_t end):
    """Set each time to its group's border, where neither is after the other."""
    cdef int64_t i
    cdef double near
    with nogil:
        for i in range(begin, end):
            near = border[group[i]]
            if not (after(time[i], near, tolerance) | after(near, time[i], tolerance)):
                time[i] = near


def span_changes(const double[::1] entry, const double[:, :] exit, const int64_t[::1] offsets,
                 const double[::1] changes, double tolerance, int64_t[:, ::1] latest,
                 int64_t[:, ::1] lengths, int64_t begin, int64_t end):
    """Per subject and type, the last change at or before entry (the one before the subject's own,
    if none), and the rows into which later changes cut its follow-up."""
    cdef int64_t i, k, first, last
    with nogil:
        for i in range(begin, end):
            first = offsets[i]
            while first < offsets[i + 1] and after(entry[i], changes[first], tolerance):
                first += 1
            if first == offsets[i + 1] or after(changes[first], entry[i], tolerance):
                first -= 1
            for k in range(exit.shape[1]):
                last = first + 1
                while last < offsets[i + 1] and after(exit[i, k], changes[last], tolerance):
                    last += 1
                latest[i, k] = first
                lengths[i, k] = (last - first) * after(exit[i, k], entry[i], tolerance)


def cut_at_changes(const double[::1] entry, const double[:, :] exit, const double[::1] changes,
                   const int64_t[:, ::1] first_change, const int64_t[::1] offsets,
                   double[::1] start, double[::1] stop, uint8_t[::1] opens, int64_t[::1] subject,
                   int64_t[::1] kind, int64_t[::1] latest, int64_t begin, int64_t end):
    """Write the rows of `span_changes`, which begin at ``offsets``, a type after a type."""
    cdef int64_t i, k, row, first, last, change, width = exit.shape[1]
    cdef double time
    with nogil:
        for i in range(begin, end):
            for k in range(width):
                first, last = offsets[i * width + k], offsets[i * width + k + 1]
                time, change = entry[i], first_change[i, k]
                for row in range(first, last):
                    subject[row], kind[row], latest[row] = i, k, change
                    start[row], opens[row] = time, row == first
                    change += 1
                    time = stop[row] = changes[change] if row + 1 < last else exit[i, k]
