"""Streaming passes over rows ``begin:end`` of a matrix. `matrices` drives them."""

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from recurx._core.cpu cimport level
from recurx._core.pointers cimport floats, row_stride, rows

cdef extern from "simd/dense.h" nogil:
    int64_t RX_GRAM_SCRATCH(int64_t)
    void rx_linear(int, const double*, int64_t, int64_t, const double*, const double*, double*)
    void rx_weighted_exp(int, double*, const double*, int64_t)
    void rx_weighted_log_sum(int, const double*, const double*, int64_t, double*)
    void rx_gram(int, const double*, int64_t, int64_t, int64_t, const double*, const double*,
                 double*, double*)
    void rx_combine(int, double*, int64_t, int64_t, const double*, const double*, const double*,
                    int64_t)


def linear(const double[:, :] x, const double[::1] beta, const double[::1] offset,
           const double[::1] weight, bint exponentiate, double[::1] out,
           int64_t begin, int64_t end):
    """``out = offset + x @ beta``, or ``weight * exp`` of that. ``x`` is C-contiguous."""
    if begin == end:
        return
    with nogil:
        rx_linear(level(), rows(x, begin), end - begin, x.shape[1], floats(beta, 0),
                  floats(offset, begin), &out[begin])
        if exponentiate:
            rx_weighted_exp(level(), &out[begin], floats(weight, begin), end - begin)


def weighted_log_sum(const double[::1] values, const double[::1] weight,
                     int64_t begin, int64_t end):
    cdef double total
    with nogil:
        rx_weighted_log_sum(level(), floats(values, begin), floats(weight, begin), end - begin,
                            &total)
    return total


def ratio(const double[:] numerator, const double[:] total, double[::1] out,
          int64_t begin, int64_t end):
    cdef int64_t i
    with nogil:
        for i in range(begin, end):
            out[i] = numerator[i] / total[i] if total[i] > 0 else 0


def gram(const double[:, :] x, const double[::1] weight, const double[::1] vector,
         double[:, ::1] out, int64_t begin, int64_t end):
    """Add ``x' diag(weight) x`` to the lower triangle of ``out``, ``x' vector`` to its last row."""
    cdef int64_t p = x.shape[1]
    if p == 0:
        return
    cdef double* scratch = <double*>malloc(RX_GRAM_SCRATCH(p) * sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        rx_gram(level(), rows(x, begin), end - begin, p, row_stride(x), floats(weight, begin),
                floats(vector, begin), scratch, &out[0, 0])
    free(scratch)


def mirror(double[:, ::1] matrix):
    """Copy the lower triangle of a square matrix to the upper."""
    cdef int64_t j, k
    for j in range(matrix.shape[0]):
        for k in range(j):
            matrix[k, j] = matrix[j, k]


def combine(double[:, ::1] out, const double[::1] a, const double[::1] b, const double[:, :] x,
            int64_t begin, int64_t end):
    """Row by row, ``out = a * out + b * x``."""
    if begin == end or out.shape[1] == 0:
        return
    with nogil:
        rx_combine(level(), &out[begin, 0], end - begin, out.shape[1], floats(a, begin),
                   floats(b, begin), rows(x, begin), row_stride(x))
