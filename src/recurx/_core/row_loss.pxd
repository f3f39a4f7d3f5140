from libc.stdint cimport int64_t


cdef void fill_steps(int64_t n, const double* events, const double* total,
                     double* steps) noexcept nogil
cdef double fill_derivatives(int64_t n, const double* risk, const double* events,
                             const double* integrals, const double* eta, double top,
                             double* gradient, double* hessian, bint* finite) noexcept nogil
