"""Running sums by rank, in a Fenwick tree."""

from libc.stdint cimport int64_t


cdef inline double _under(const double[::1] tree, int64_t rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank - 1]
        rank &= rank - 1
    return total


def sweep(
    const int64_t[::1] rank,
    const double[::1] amount,
    const unsigned char[::1] asks,
    double[::1] tree,
    double[:, ::1] out,
    Py_ssize_t begin,
    Py_ssize_t end,
):
    """Add each step's amount at its rank, which is below ``len(tree)``.

    A step that asks first gets the sums so far at lower and at higher ranks, as its row of ``out``.
    """
    cdef Py_ssize_t k
    cdef int64_t node, size = tree.shape[0]
    with nogil:
        for k in range(begin, end):
            if asks[k]:
                out[k, 0] = _under(tree, rank[k])
                out[k, 1] = _under(tree, size) - _under(tree, rank[k] + 1)
            if amount[k] != 0:
                node = rank[k]
                while node < size:
                    tree[node] += amount[k]
                    node |= node + 1
