"""Sums over ranges of cells that never subtract: the slow, safe twins of the prefix sums.

``nodes`` is a binary tree over the cells, with twice as many rows: cell g is row ``cells + g``,
and row k is the parent of 2k and 2k + 1. A range is the union of O(log cells) nodes.
"""

from libc.stdint cimport int64_t


cdef inline void add_row(double[:, ::1] out, int64_t to, const double[:, ::1] values,
                         int64_t source) noexcept nogil:
    cdef int64_t j
    for j in range(out.shape[1]):
        out[to, j] += values[source, j]


def add_to_ranges(const int64_t[::1] enter, const int64_t[::1] leave, const double[:, ::1] values,
                  double[:, ::1] nodes):
    """Add row i of ``values`` to the cells ``enter[i]:leave[i]``; ``nodes`` starts as zeros."""
    cdef int64_t cells = nodes.shape[0] // 2, i, low, high
    with nogil:
        for i in range(enter.shape[0]):
            low, high = enter[i] + cells, leave[i] + cells
            while low < high:
                if low & 1:
                    add_row(nodes, low, values, i)
                if high & 1:
                    add_row(nodes, high - 1, values, i)
                low, high = (low + 1) >> 1, high >> 1
        for i in range(2, 2 * cells):
            add_row(nodes, i, nodes, i >> 1)


def sum_over_ranges(const int64_t[::1] enter, const int64_t[::1] leave, double[:, ::1] nodes,
                    double[:, ::1] out):
    """Add the cells ``enter[i]:leave[i]`` to row i of ``out``; inner nodes start as zeros."""
    cdef int64_t cells = nodes.shape[0] // 2, i, low, high
    with nogil:
        for i in range(2 * cells - 1, 1, -1):
            add_row(nodes, i >> 1, nodes, i)
        for i in range(enter.shape[0]):
            low, high = enter[i] + cells, leave[i] + cells
            while low < high:
                if low & 1:
                    add_row(out, i, nodes, low)
                if high & 1:
                    add_row(out, i, nodes, high - 1)
                low, high = (low + 1) >> 1, high >> 1
