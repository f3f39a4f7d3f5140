from libc.stdint cimport int64_t


cdef extern from "simd/near_pairs.h" nogil:
    double RX_PAIR_REACH
    int64_t RX_PAIR_SCRATCH(int64_t, int64_t)


cdef double gehan_block(const double* rows, int64_t p, double variance, const int64_t* block,
                        double* scratch, double* out_a, double* out_b) noexcept nogil
