"""Coordinate descent on a quadratic plus ``lasso |x| + ridge x^2 / 2``.

Each kernel moves ``x`` in place, and returns whether a whole sweep changed no coordinate's
derivative by more than ``tol``.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t


cdef inline double shrunk(double pull, double lasso, double curvature) noexcept nogil:
    if fabs(pull) <= lasso or curvature <= 0:
        return 0.0
    return (pull - lasso if pull > 0 else pull + lasso) / curvature


cdef void add_scaled(double* out, const double* row, double by, int64_t k) noexcept nogil:
    cdef int64_t i = 0
    cdef double a, b, c, d
    while i + 4 <= k:
        a, b = out[i] + by * row[i], out[i + 1] + by * row[i + 1]
        c, d = out[i + 2] + by * row[i + 2], out[i + 3] + by * row[i + 3]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
        i += 4
    while i < k:
        out[i] += by * row[i]
        i += 1


def on_matrix(const double[:, ::1] a, double[::1] gradient, const double[::1] lasso,
              const double[::1] ridge, double[::1] x, double tol, int sweeps):
    """The quadratic has the Hessian ``a``, and at ``x`` the ``gradient``, which moves with it."""
    cdef int64_t j, k = x.shape[0]
    cdef double new, step, most = 0
    with nogil:
        for _ in range(sweeps):
            most = 0
            for j in range(k):
                new = shrunk(a[j, j] * x[j] - gradient[j], lasso[j], a[j, j] + ridge[j])
                step = new - x[j]
                if step != 0:
                    x[j] = new
                    add_scaled(&gradient[0], &a[j, 0], step, k)
                    most = max(most, fabs(step) * (a[j, j] + ridge[j]))
            if most <= tol:
                break
    return most <= tol


def on_columns(const int64_t[::1] bounds, const int32_t[::1] row, const double[::1] value,
               const double[::1] weight, const double[::1] mean, const double[::1] own,
               const double[::1] gradient, const double[::1] lasso, const double[::1] ridge,
               double[::1] x, double[::1] moved, double tol, int sweeps):
    """The Hessian is X' diag(weight) X - mean mean', with the diagonal ``own``; it is not formed.

    ``moved`` is a zero for each row of X.
    """
    cdef int64_t j, e
    cdef double new, step, slope, shift = 0, most = 0
    with nogil:
        for _ in range(sweeps):
            most = 0
            for j in range(x.shape[0]):
                slope = gradient[j] - mean[j] * shift
                for e in range(bounds[j], bounds[j + 1]):
                    slope += value[e] * moved[row[e]]
                new = shrunk(own[j] * x[j] - slope, lasso[j], own[j] + ridge[j])
                step = new - x[j]
                if step != 0:
                    x[j] = new
                    shift += mean[j] * step
                    for e in range(bounds[j], bounds[j + 1]):
                        moved[row[e]] += step * value[e] * weight[row[e]]
                    most = max(most, fabs(step) * (own[j] + ridge[j]))
            if most <= tol:
                break
    return most <= tol


def add_products(const int64_t[::1] bounds, const int32_t[::1] column, const double[::1] value,
                 const double[::1] weight, double[:, ::1] out):
    """Add to ``out`` a matrix that with its transpose sums to X' diag(weight) X; X is by rows."""
    cdef int64_t i, e, f
    cdef double by
    cdef double* line
    with nogil:
        for i in range(weight.shape[0]):
            if weight[i] == 0:
                continue
            for e in range(bounds[i], bounds[i + 1]):
                by, line = weight[i] * value[e], &out[column[e], 0]
                line[column[e]] += by * value[e] / 2
                for f in range(e + 1, bounds[i + 1]):
                    line[column[f]] += by * value[f]
