from libc.stdint cimport int8_t, int64_t


cdef extern from "simd/rectangles.h" nogil:
    enum:
        RX_MAX_ORDER
    int64_t RX_PADDED_ORDER(int64_t)
    ctypedef struct rx_axis:
        const double* time
        const double* mass
        const double* end
        const int64_t* who
        int64_t n
        double low, high
    ctypedef struct rx_events:
        const double* time
        const double* size
        const int64_t* span
        double low, high
    ctypedef struct rx_sums:
        int64_t n, m, q
        const int64_t* pattern
        const double* weight
        const double* coef
        double* moments
        double* totals


cdef void sweep_forwards(const rx_axis* s, const rx_axis* t, double shift, const rx_sums* sums,
                         double* gradient, double* work, int8_t* is_open) noexcept nogil
