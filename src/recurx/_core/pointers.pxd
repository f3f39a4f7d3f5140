# Addresses of arrays that may be None or empty, for C kernels where null means "not given".

from libc.stdint cimport int64_t


cdef inline const double* floats(const double[::1] values, int64_t begin) noexcept nogil:
    if values is None or begin >= values.shape[0]:
        return NULL
    return &values[begin]


cdef inline const int64_t* ints(const int64_t[::1] values, int64_t begin) noexcept nogil:
    if values is None or begin >= values.shape[0]:
        return NULL
    return &values[begin]


cdef inline const double* rows(const double[:, :] values, int64_t begin) noexcept nogil:
    if values is None or begin >= values.shape[0] or values.shape[1] == 0:
        return NULL
    return &values[begin, 0]


cdef inline int64_t row_stride(const double[:, :] values) noexcept nogil:
    return 0 if values is None else values.strides[0] // <int64_t>sizeof(double)
