# recurx's kernels for Cython code, callable without the GIL:
#
#     from recurx.kernels cimport cython_api as rx
#
# Nothing needs linking. Matrices are row-major. The caller owns every array, and outputs are
# overwritten and may not overlap inputs. Calls use one thread and keep no state. Sizes, indices and
# order are checked; the lengths behind the pointers cannot be.

from libc.stdint cimport int64_t, uint8_t


cdef enum Status:
    OK = 0
    INVALID = 1  # a size, an index, a null pointer or the order of the times
    NO_MEMORY = 2
    NOT_FINITE = 3  # the loss is NaN or has overflowed


# Row i is at risk at the times enter[i] to leave[i] - 1, as `RiskSets.ranges` gives them.
cdef struct Ranges:
    int64_t n_rows
    int64_t n_times
    const int64_t* enter
    const int64_t* leave


# Masses at ascending times within [low, high], and each rectangle's side (start, stop].
cdef struct Margin:
    int64_t n_points
    const double* times
    const double* masses
    const double* start
    const double* stop
    double low
    double high


# out (n_times, k): the sums of values (n_rows, k) over the rows at risk.
cdef Status risk_set_sums(Ranges ranges, const double* values, int64_t k,
                          double* out) noexcept nogil

# out (n_rows, k): the sums of values (n_times, k) over each row's times at risk.
cdef Status risk_set_integrals(Ranges ranges, const double* values, int64_t k,
                               double* out) noexcept nogil

# As `RiskSets.loss`. A row's event is at its last time at risk. `weights` may be NULL.
cdef Status risk_set_loss(Ranges ranges, const uint8_t* event, const double* weights,
                          const double* eta, double* value, double* gradient,
                          double* hessian) noexcept nogil

# As `smoothed_sums`, for ascending `times` (n) and `at` (m), values (n, k) and out (m, k).
# `power` is 0 for the uniform kernel, 1 for Epanechnikov's, 2 for biweight and 3 for triweight.
cdef Status smoothed_sums(int64_t n, const double* times, const double* values, int64_t k,
                          int64_t m, const double* at, double bandwidth, int power,
                          double* out) noexcept nogil

# As `gehan_loss` with per_pair=True, for rows in ascending order of residual. x is (n, k),
# gradient (k) and hessian (k, k). `weights` may be NULL.
cdef Status gehan_loss(int64_t n, const double* residuals, const uint8_t* event, const double* x,
                       int64_t k, const double* weights, double bandwidth, double* value,
                       double* gradient, double* hessian) noexcept nogil

# As `pair_integrals` over the pairs with s + lag < t (all, if lag is -INFINITY), into out (n).
# The function is the sum of coef[i, j] T_i(s) T_j(t) for i, j below `order`, which is 1 to 16, and
# the Chebyshev polynomials T of each margin's [low, high].
cdef Status pair_integrals(int64_t n, Margin s, Margin t, const double* coef, int64_t order,
                           double lag, double* out) noexcept nogil
