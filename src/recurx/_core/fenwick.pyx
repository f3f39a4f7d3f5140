"""Sums over the earlier items of lower rank, by a Fenwick tree."""

from libc.stdint cimport int64_t


def lower_before(const int64_t[::1] time, const int64_t[::1] rank, const double[::1] weight,
                 const int64_t[::1] asked_time, const int64_t[::1] asked_rank, double[::1] nodes,
                 double[:, ::1] out):
    """Per question, the weight of earlier items: of lower rank (an equal one counts half), and all.

    Both lists are in order of time. ``nodes`` is a zero for each rank, and one more.
    """
    cdef int64_t q, k, i = 0
    cdef double total = 0, lower
    with nogil:
        for q in range(asked_time.shape[0]):
            while i < time.shape[0] and time[i] < asked_time[q]:
                total += weight[i]
                k = rank[i] + 1
                while k < nodes.shape[0]:
                    nodes[k] += weight[i]
                    k += k & -k
                i += 1
            lower, k = 0, asked_rank[q]
            while k:
                lower += nodes[k]
                k &= k - 1
            k = asked_rank[q] + 1
            while k:
                lower += nodes[k]
                k &= k - 1
            out[q, 0], out[q, 1] = lower / 2, total
