"""Breslow's loss as a function of each row's linear predictor, for Python and for C.

With risk r = w exp(eta), S0 its sum over a risk set, and d the weighted events at that time:

    value    = sum over times of d log S0  -  sum over events of w eta
    gradient = r sum(d / S0) - w event             the sums run over the row's times at risk
    hessian  = r sum(d / S0) - r^2 sum(d / S0^2)

The caller sums over risk sets and over each row's times, in whichever way suits it.
"""

from libc.math cimport isfinite, log
from libc.stdint cimport int64_t


cdef void fill_steps(int64_t n, const double* events, const double* total,
                     double* steps) noexcept nogil:
    cdef int64_t g
    for g in range(n):
        steps[2 * g] = steps[2 * g + 1] = 0
        if events[g] > 0:
            steps[2 * g] = events[g] / total[g]
            steps[2 * g + 1] = steps[2 * g] / total[g]


cdef double fill_derivatives(int64_t n, const double* risk, const double* events,
                             const double* integrals, const double* eta, double top,
                             double* gradient, double* hessian, bint* finite) noexcept nogil:
    """``gradient`` may be ``events``, and ``hessian`` may be ``risk``."""
    cdef int64_t i
    cdef double observed = 0, expected, curvature
    cdef bint sound = True
    for i in range(n):
        expected = risk[i] * integrals[2 * i]
        curvature = expected - risk[i] * (risk[i] * integrals[2 * i + 1])
        # Which rows have events cannot be predicted, but a shift that is not finite can.
        observed += events[i] * (eta[i] - top) if isfinite(eta[i] - top) or events[i] > 0 else 0
        sound &= isfinite(curvature) != 0
        gradient[i], hessian[i] = expected - events[i], max(curvature, 0.0)
    finite[0] = sound
    return observed


def steps(const double[::1] events, const double[::1] total, double[:, ::1] out):
    """Per time, d / S0 and d / S0^2. There is at least one time."""
    with nogil:
        fill_steps(events.shape[0], &events[0], &total[0], &out[0, 0])


def derivatives(const double[::1] risk, const double[::1] events, const double[:, ::1] integrals,
                const double[::1] eta, double top, double[::1] gradient, double[::1] hessian):
    """From each row's sums of the `steps`. Returns the sum over events of w (eta - top)."""
    cdef double observed
    cdef bint finite
    with nogil:
        observed = fill_derivatives(risk.shape[0], &risk[0], &events[0], &integrals[0, 0], &eta[0],
                                    top, &gradient[0], &hessian[0], &finite)
    return observed


def efron_moments(const double[::1] count, const double[:] share, double[:, ::1] out,
                  int64_t begin, int64_t end):
    """The rows of ``out`` get the mean and variance of u, and the mean of log(1 - f s), of
    `efron`, for the tied cells ``begin:end``."""
    cdef int64_t j, k
    cdef double d, s, left, u, first, second, product, logs
    with nogil:
        for j in range(begin, end):
            d, s = count[j], min(share[j], 1.0)
            first = second = logs = 0
            product = 1
            for k in range(1, <int64_t>d):
                left = d - k * s
                u = k / left
                first, second, product = first + u, second + u * u, product * (left * (1 / d))
                if product < 1e-200:
                    logs, product = logs + log(product), 1
            out[0, j], out[1, j] = first / d, second / d - (first / d) * (first / d)
            out[2, j] = (logs + log(product)) / d
