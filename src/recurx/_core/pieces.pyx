"""Sums of polynomials that each hold on a range of nodes, and their transpose.

Each polynomial is written about a pivot within its range, which many share. On either side of a
pivot they only join the sum as the sweep comes closer, so nothing is subtracted, and the large
coefficients of a short piece meet only small distances.

A side is given as rows ``order``, sorted by pivot and then from the farthest end to the nearest.
Row r holds on the nodes from ``far[r]`` to ``pivot[r] + near``, which is the direction ``step``.
"""

from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np


def gather(const double[::1] times, const int64_t[::1] pivot, const double[:, ::1] coefficients,
           const int64_t[::1] far, int64_t near, int64_t step, const double[:, ::1] values,
           double[:, ::1] out, const int64_t[::1] order):
    """Add, at each node, the rows' polynomials times their ``values``."""
    cdef int64_t k = values.shape[1], size = coefficients.shape[1], n = order.shape[0]
    cdef double[:, ::1] sums = np.zeros((k, size))
    cdef int64_t i = 0, centre, node, r, j, m
    cdef double x, total
    with nogil:
        while i < n:
            centre, node = pivot[order[i]], far[order[i]]
            memset(&sums[0, 0], 0, k * size * sizeof(double))
            while node != centre + near + step:
                while i < n and far[order[i]] == node and pivot[order[i]] == centre:
                    r = order[i]
                    for j in range(k):
                        for m in range(size):
                            sums[j, m] += coefficients[r, m] * values[r, j]
                    i += 1
                x = times[node] - times[centre]
                for j in range(k):
                    total = 0
                    for m in range(size - 1, -1, -1):
                        total = total * x + sums[j, m]
                    out[node, j] += total
                node += step


def spread(const double[::1] times, const int64_t[::1] pivot, const double[:, ::1] coefficients,
           const int64_t[::1] far, int64_t near, int64_t step, const double[:, ::1] values,
           double[:, ::1] out, const int64_t[::1] order):
    """Add, for each row, its polynomial times the nodes' ``values``."""
    cdef int64_t k = values.shape[1], size = coefficients.shape[1]
    cdef double[:, ::1] sums = np.zeros((k, size))
    cdef int64_t i, centre = -1, node = 0, r, j, m
    cdef double x, term
    with nogil:
        for i in range(order.shape[0] - 1, -1, -1):
            r = order[i]
            if pivot[r] != centre:
                centre, node = pivot[r], pivot[r] + near
                memset(&sums[0, 0], 0, k * size * sizeof(double))
            while node != far[r] - step:
                x = times[node] - times[centre]
                for j in range(k):
                    term = values[node, j]
                    for m in range(size):
                        sums[j, m] += term
                        term *= x
                node -= step
            for j in range(k):
                term = 0
                for m in range(size):
                    term += coefficients[r, m] * sums[j, m]
                out[r, j] += term
