"""The sum over clusters of a squared cumulative process, at every cell.

A cluster's process jumps at its events, and while a spell is open it falls by that spell's
loadings times the cell's increments. Between two such moves it is ``level - loading . Q``, with Q
the cumulated increments, so its square is a quadratic form in (1, -Q) whose coefficients add over
clusters. The cost is O(moves + cells), and no array of clusters by cells is held.

The fast way measures Q from the stratum's start and keeps running sums of the coefficients. Where
that cancels, the exact way files each piece in a binary tree, measuring Q from each node's start.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc, qsort

import numpy as np

cdef extern from "simd/dispatch.h" nogil:
    void RX_PREFETCH(const void*)

cdef enum:
    AHEAD = 3
    MAX_BASIS = 4
    MAX_MOMENTS = 15  # the lower triangle of a square of side MAX_BASIS + 1
    LEAVE = 0
    ENTER = 1
    EVENT = 2


cdef struct Move:
    int64_t key  # 4 * cell + kind, so that a spell leaves before the next one enters
    int64_t item


cdef struct Piece:
    # State from some cell on: vector[0] is the level, the rest minus the open spells' loadings.
    double vector[MAX_BASIS + 1]
    double lost[MAX_BASIS + 1]  # the rounding errors of the loadings' sums
    int64_t open


cdef int by_key(const void* a, const void* b) noexcept nogil:
    cdef const Move* x = <const Move*>a
    cdef const Move* y = <const Move*>b
    if x.key != y.key:
        return 1 if x.key > y.key else -1
    return (x.item > y.item) - (x.item < y.item)


cdef inline void add_outer(double* moments, const double* v, int64_t size,
                           double sign) noexcept nogil:
    cdef int64_t a, b
    for a in range(size):
        for b in range(a + 1):
            moments[a * (a + 1) // 2 + b] += sign * v[a] * v[b]


cdef inline void shift(double* moments, const double* q, int64_t size) noexcept nogil:
    """The moments after level += loading . q."""
    cdef int64_t a, b
    cdef double gain
    for a in range(1, size):
        gain = 0
        for b in range(1, size):
            gain += q[b - 1] * moments[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
        moments[0] += q[a - 1] * (2 * moments[a * (a + 1) // 2] + gain)
        moments[a * (a + 1) // 2] += gain


cdef inline void change_loading(Piece* piece, const double* loading, int64_t size,
                                int sign) noexcept nogil:
    cdef int64_t k
    cdef double step, total, part
    piece.open += sign
    for k in range(1, size):
        step = -sign * loading[k - 1]
        total = piece.vector[k] + step
        part = total - piece.vector[k]
        piece.lost[k] += (piece.vector[k] - (total - part)) + (step - part)
        piece.vector[k] = total + piece.lost[k]
        piece.lost[k] -= piece.vector[k] - total
        if piece.open == 0:
            piece.vector[k] = piece.lost[k] = 0


@cython.final
cdef class _Squares:
    cdef const int64_t[::1] bounds
    cdef const double[:, ::1] basis  # cumulated increments, or by_tree their sums by node
    cdef double[:, ::1] moments
    cdef int64_t size, leaves
    cdef bint by_tree

    cdef inline void file_in_node(self, Piece* piece, int64_t node) noexcept nogil:
        cdef int64_t k
        add_outer(&self.moments[node, 0], piece.vector, self.size, 1)
        for k in range(1, self.size):
            piece.vector[0] += piece.vector[k] * self.basis[node, k - 1]

    cdef void file(self, Piece* piece, int64_t low, int64_t high, int64_t stratum) noexcept nogil:
        """Record a piece over the cells ``low:high``, and move its level to their end."""
        cdef int64_t right[64]
        cdef int64_t k, count = 0
        if self.by_tree:
            low, high = low + self.leaves, high + self.leaves
            while low < high:
                if low & 1:
                    self.file_in_node(piece, low)
                if high & 1:
                    right[count] = high - 1
                    count += 1
                low, high = (low + 1) >> 1, high >> 1
            for k in range(count - 1, -1, -1):
                self.file_in_node(piece, right[k])
            return
        if low > self.bounds[stratum]:
            for k in range(1, self.size):
                piece.vector[0] -= piece.vector[k] * self.basis[low - 1, k - 1]
        add_outer(&self.moments[low, 0], piece.vector, self.size, 1)
        if high < self.bounds[stratum + 1]:
            add_outer(&self.moments[high, 0], piece.vector, self.size, -1)
        for k in range(1, self.size):
            piece.vector[0] += piece.vector[k] * self.basis[high - 1, k - 1]

    cdef void walk(self, Move* moves, int64_t count, int64_t stratum,
                   const double[:, ::1] loading, const double[::1] event_term) noexcept nogil:
        cdef Piece piece
        cdef int64_t m, kind, following
        for m in range(1, count):
            if moves[m].key < moves[m - 1].key:
                qsort(moves, count, sizeof(Move), by_key)
                break
        piece.open = 0
        for m in range(self.size):
            piece.vector[m] = piece.lost[m] = 0
        for m in range(count):
            kind = moves[m].key & 3
            if kind == EVENT:
                piece.vector[0] += event_term[moves[m].item]
            else:
                change_loading(&piece, &loading[moves[m].item, 0], self.size,
                               1 if kind == ENTER else -1)
            following = moves[m + 1].key >> 2 if m + 1 < count else self.bounds[stratum + 1]
            if following > moves[m].key >> 2:
                self.file(&piece, moves[m].key >> 2, following, stratum)

    cdef bint read_running(self, double[::1] out) noexcept nogil:
        """Evaluate the fast form. Returns whether about 7 digits survived at every cell."""
        cdef double sums[MAX_MOMENTS]
        cdef double here[MAX_MOMENTS]
        cdef double peak[MAX_BASIS + 1]
        cdef int64_t s, g, k
        cdef double magnitude
        for s in range(self.bounds.shape[0] - 1):
            for k in range(self.moments.shape[1]):
                sums[k] = 0
            for k in range(self.size):
                peak[k] = 0
            for g in range(self.bounds[s], self.bounds[s + 1]):
                for k in range(self.moments.shape[1]):
                    sums[k] += self.moments[g, k]
                    here[k] = sums[k]
                shift(here, &self.basis[g, 0], self.size)
                magnitude = 0
                for k in range(self.size):
                    peak[k] = max(peak[k], fabs(sums[k * (k + 3) // 2]))
                    magnitude += peak[k] * (self.basis[g, k - 1] ** 2 if k else 1.0)
                if not here[0] >= 1e-9 * magnitude:
                    return False
                out[g] = here[0]
        return True

    cdef void read_tree(self, double[::1] out) noexcept nogil:
        cdef int64_t node, k
        for node in range(1, self.leaves):
            for k in range(self.moments.shape[1]):
                self.moments[2 * node, k] += self.moments[node, k]
            shift(&self.moments[node, 0], &self.basis[2 * node, 0], self.size)
            for k in range(self.moments.shape[1]):
                self.moments[2 * node + 1, k] += self.moments[node, k]
        for node in range(self.leaves, self.leaves + out.shape[0]):
            shift(&self.moments[node, 0], &self.basis[node, 0], self.size)
            out[node - self.leaves] = max(self.moments[node, 0], 0.0)


def sum_of_squares(const int64_t[::1] order, const int64_t[::1] unit_bounds,
                   const int64_t[::1] unit_stratum, const int64_t[::1] enter,
                   const int64_t[::1] leave, const double[:, ::1] loading,
                   const int64_t[::1] first_event, const int64_t[::1] event_cell,
                   const double[::1] event_term, const int64_t[::1] bounds,
                   const double[:, ::1] basis, bint by_tree, double[::1] out):
    """Fill ``out`` and return True, or return False if the fast way cancelled.

    A unit is a cluster within a stratum, and owns the spells ``order[unit_bounds[u]:...]``.
    Spell i owns the events ``first_event[i]:first_event[i + 1]``. ``basis`` holds the increments
    cumulated within strata, or if ``by_tree`` their sums by node in a tree of 2^k leaves.
    """
    if not 1 <= loading.shape[1] <= MAX_BASIS:
        raise ValueError(f"A process has from 1 to {MAX_BASIS} loadings.")
    cdef _Squares squares = _Squares()
    squares.bounds, squares.basis, squares.by_tree = bounds, basis, by_tree
    squares.size, squares.leaves = loading.shape[1] + 1, basis.shape[0] // 2
    squares.moments = np.zeros((basis.shape[0], squares.size * (squares.size + 1) // 2))
    cdef Move* moves = <Move*>malloc((2 * enter.shape[0] + event_cell.shape[0] + 1) * sizeof(Move))
    if moves == NULL:
        raise MemoryError
    cdef int64_t u, position, i, e, cell, count
    cdef bint sound = True
    with nogil:
        for u in range(unit_stratum.shape[0]):
            count = 0
            for position in range(unit_bounds[u], unit_bounds[u + 1]):
                i = order[position]
                if enter[i] >= leave[i]:
                    continue
                moves[count].key, moves[count].item = 4 * enter[i] + ENTER, i
                count += 1
                for e in range(first_event[i], first_event[i + 1]):
                    moves[count].key, moves[count].item = 4 * event_cell[e] + EVENT, e
                    count += 1
                moves[count].key, moves[count].item = 4 * leave[i] + LEAVE, i
                count += 1
            # Cells are met in random order, so those of a later unit are requested now.
            i = order[min(unit_bounds[u] + AHEAD, order.shape[0] - 1)]
            for e in range(first_event[i], first_event[i + 1] + 1):
                cell = event_cell[e] if e < first_event[i + 1] else leave[i]
                if 0 < cell < basis.shape[0]:
                    RX_PREFETCH(&basis[cell - 1, 0])
                    RX_PREFETCH(&squares.moments[cell, 0])
                    RX_PREFETCH(&squares.moments[cell, squares.moments.shape[1] - 1])
            squares.walk(moves, count, unit_stratum[u], loading, event_term)
        if by_tree:
            squares.read_tree(out)
        else:
            sound = squares.read_running(out)
    free(moves)
    return sound
