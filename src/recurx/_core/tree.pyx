"""Sums over ranges of cells that never subtract: the slow, safe twins of the prefix sums.

``nodes`` is a binary tree over the cells, with twice as many rows: cell g is row ``cells + g``,
and row k is the parent of 2k and 2k + 1. A range is the union of O(log cells) nodes.
"""

from libc.stdint cimport int64_t


cdef inline void add_row(double* out, const double* row, int64_t k) noexcept nogil:
    cdef int64_t j
    for j in range(k):
        out[j] += row[j]


cdef void add_rows_to_ranges(const int64_t* enter, const int64_t* leave, int64_t n,
                             const double* values, int64_t k, int64_t cells,
                             double* nodes) noexcept nogil:
    cdef int64_t i, low, high
    for i in range(n):
        low, high = enter[i] + cells, leave[i] + cells
        while low < high:
            if low & 1:
                add_row(nodes + low * k, values + i * k, k)
            if high & 1:
                add_row(nodes + (high - 1) * k, values + i * k, k)
            low, high = (low + 1) >> 1, high >> 1
    for i in range(2, 2 * cells):
        add_row(nodes + i * k, nodes + (i >> 1) * k, k)


cdef void sum_rows_over_ranges(const int64_t* enter, const int64_t* leave, int64_t n,
                               double* nodes, int64_t k, int64_t cells, double* out) noexcept nogil:
    cdef int64_t i, low, high
    for i in range(2 * cells - 1, 1, -1):
        add_row(nodes + (i >> 1) * k, nodes + i * k, k)
    for i in range(n):
        low, high = enter[i] + cells, leave[i] + cells
        while low < high:
            if low & 1:
                add_row(out + i * k, nodes + low * k, k)
            if high & 1:
                add_row(out + i * k, nodes + (high - 1) * k, k)
            low, high = (low + 1) >> 1, high >> 1


def add_to_ranges(const int64_t[::1] enter, const int64_t[::1] leave, const double[:, ::1] values,
                  double[:, ::1] nodes):
    """Add row i of ``values`` to the cells ``enter[i]:leave[i]``; ``nodes`` starts as zeros."""
    if enter.shape[0] and nodes.shape[0] and nodes.shape[1]:
        with nogil:
            add_rows_to_ranges(&enter[0], &leave[0], enter.shape[0], &values[0, 0], nodes.shape[1],
                               nodes.shape[0] // 2, &nodes[0, 0])


def sum_over_ranges(const int64_t[::1] enter, const int64_t[::1] leave, double[:, ::1] nodes,
                    double[:, ::1] out):
    """Add the cells ``enter[i]:leave[i]`` to row i of ``out``; inner nodes start as zeros."""
    if enter.shape[0] and nodes.shape[0] and nodes.shape[1]:
        with nogil:
            sum_rows_over_ranges(&enter[0], &leave[0], enter.shape[0], &nodes[0, 0], nodes.shape[1],
                                 nodes.shape[0] // 2, &out[0, 0])
