from libc.stdint cimport int64_t


cdef void add_rows_to_ranges(const int64_t* enter, const int64_t* leave, int64_t n,
                             const double* values, int64_t k, int64_t cells,
                             double* nodes) noexcept nogil
cdef void sum_rows_over_ranges(const int64_t* enter, const int64_t* leave, int64_t n,
                               double* nodes, int64_t k, int64_t cells, double* out) noexcept nogil
