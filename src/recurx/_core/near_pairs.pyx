"""One block of near pairs, laid out as simd/near_pairs.h says. `gehan_exact` drives these."""

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from recurx._core.cpu cimport level

cdef extern from "simd/near_pairs.h" nogil:
    void rx_near_gehan(int, const double*, int64_t, double, const double*, const int64_t*, double*,
                       double*, double*, double*)
    void rx_near_weights(int, const double*, int64_t, double, const double*, const int64_t*,
                         double*, double*, double*)

REACH = RX_PAIR_REACH


cdef double* _scratch(int64_t p, int64_t n_a) except NULL:
    cdef double* scratch = <double*>malloc(RX_PAIR_SCRATCH(p, n_a) * sizeof(double))
    if scratch == NULL:
        raise MemoryError
    return scratch


cdef double gehan_block(const double* rows, int64_t p, double variance, const int64_t* block,
                        double* scratch, double* out_a, double* out_b) noexcept nogil:
    cdef double objective
    rx_near_gehan(level(), rows, p, variance, NULL, block, scratch, out_a, out_b, &objective)
    return objective


def gehan(const double[:, ::1] rows, double variance, const int64_t[::1] block,
          double[:, ::1] out_a, double[:, ::1] out_b, const double[::1] added=None):
    """Fill the rows' parts of the gradient and the slope, and return the objective's part."""
    cdef int64_t p = rows.shape[1] - 4
    cdef const double* extra = NULL
    if added is not None:
        extra = &added[0]
    cdef double objective
    cdef double* scratch = _scratch(p, out_a.shape[0])
    with nogil:
        rx_near_gehan(level(), &rows[0, 0], p, variance, extra, &block[0], scratch, &out_a[0, 0],
                      &out_b[0, 0], &objective)
    free(scratch)
    return objective


def weights(const double[:, ::1] rows, double variance, const int64_t[::1] block,
            double[:, ::1] tail, double[:, ::1] density, const double[::1] added=None):
    """Fill zeroed matrices with each pair's signed normal tail and its density."""
    cdef int64_t p = rows.shape[1] - 4
    cdef const double* extra = NULL
    if added is not None:
        extra = &added[0]
    cdef double* scratch = _scratch(p, 0)
    with nogil:
        rx_near_weights(level(), &rows[0, 0], p, variance, extra, &block[0], scratch, &tail[0, 0],
                        &density[0, 0])
    free(scratch)
