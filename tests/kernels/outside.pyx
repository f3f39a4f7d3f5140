# Another package's extension. Each function returns the kernel's status.

from libc.stdint cimport int64_t, uint8_t

from recurx.kernels cimport cython_api as rx

STATUS = {"ok": rx.OK, "invalid": rx.INVALID, "not finite": rx.NOT_FINITE}
ctypedef const double* Floats


cdef size_t address(array):
    return 0 if array is None else array.ctypes.data


cdef rx.Ranges ranges(enter, leave, n_times):
    return rx.Ranges(len(enter), n_times, <int64_t*>address(enter), <int64_t*>address(leave))


cdef rx.Margin margin(m, low, high):
    return rx.Margin(len(m.times), <Floats>address(m.times), <Floats>address(m.masses),
                     <Floats>address(m.start), <Floats>address(m.stop), low, high)


def sums(enter, leave, n_times, values, out, bint transposed):
    cdef rx.Ranges sets = ranges(enter, leave, n_times)
    cdef size_t v = address(values), o = address(out)
    cdef int64_t k = values.shape[1]
    with nogil:
        if transposed:
            status = rx.risk_set_integrals(sets, <Floats>v, k, <double*>o)
        else:
            status = rx.risk_set_sums(sets, <Floats>v, k, <double*>o)
    return status


def loss(enter, leave, n_times, event, weights, eta, out):
    cdef rx.Ranges sets = ranges(enter, leave, n_times)
    cdef size_t d = address(event), w = address(weights), e = address(eta)
    cdef double* o = <double*>address(out)
    with nogil:
        status = rx.risk_set_loss(sets, <uint8_t*>d, <Floats>w, <Floats>e, o, o + 1,
                                  o + 1 + sets.n_rows)
    return status


def smoothed(times, values, at, double bandwidth, int power, out):
    cdef size_t t = address(times), v = address(values), a = address(at), o = address(out)
    cdef int64_t n = len(times), k = values.shape[1], m = len(at)
    with nogil:
        status = rx.smoothed_sums(n, <Floats>t, <Floats>v, k, m, <Floats>a, bandwidth, power,
                                  <double*>o)
    return status


def gehan(residuals, event, x, weights, double bandwidth, out):
    cdef size_t e = address(residuals), d = address(event), z = address(x), w = address(weights)
    cdef int64_t n = len(x), k = x.shape[1]
    cdef double* o = <double*>address(out)
    with nogil:
        status = rx.gehan_loss(n, <Floats>e, <uint8_t*>d, <Floats>z, k, <Floats>w, bandwidth, o,
                               o + 1, o + 1 + k)
    return status


def pairs(s, t, low, high, coef, double lag, out):
    cdef rx.Margin first = margin(s, low, high), second = margin(t, low, high)
    cdef size_t c = address(coef), o = address(out)
    cdef int64_t n = len(out), order = len(coef)
    with nogil:
        status = rx.pair_integrals(n, first, second, <Floats>c, order, lag, <double*>o)
    return status
