"""Breslow's loss as a function of each row's linear predictor, for Python and for C.

With risk r = w exp(eta), S0 its sum over a risk set, and d the weighted events at that time:

    value    = sum over times of d log S0  -  sum over events of w eta
    gradient = r sum(d / S0) - w event             the sums run over the row's times at risk
    hessian  = r sum(d / S0) - r^2 sum(d / S0^2)

The caller sums over risk sets and over each row's times, in whichever way suits it.
"""

from libc.math cimport isfinite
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
        if events[i] > 0:
            observed += events[i] * (eta[i] - top)
        sound &= isfinite(curvature) != 0
        gradient[i], hessian[i] = expected - events[i], max(curvature, 0.0)
    finite[0] = sound
    return observed


def steps(const double[::1] events, const double[::1] total, double[:, ::1] out):
    """Per time, d / S0 and d / S0^2. There is at least one time."""
    with nogil:
        fill_steps(events.shape[0], &events[0], &total[0], &out[0, 0])


def derivatives(const double[::1] risk, const double[::1] events, const double[:, ::1] integrals,
                const double[::1] eta, double top, double[::1] gradient, double[::1] hessian,
                int64_t begin, int64_t end):
    """From each row's sums of the `steps`. Returns the sum over events of w (eta - top)."""
    cdef double observed
    cdef bint finite
    with nogil:
        observed = fill_derivatives(end - begin, &risk[begin], &events[begin], &integrals[begin, 0],
                                    &eta[begin], top, &gradient[begin], &hessian[begin], &finite)
    return observed
