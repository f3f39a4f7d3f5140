from libc.stdint cimport int64_t


cdef enum:
    MAX_MOMENTS = 7


cdef void add_window_sums(const double* source, int64_t low, int64_t high, const double* values,
                          int64_t columns, const double* target, int64_t begin, int64_t end,
                          double bandwidth, int power, void* moments, double* out) noexcept nogil
