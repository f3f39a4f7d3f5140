"""Double sums over rectangles. `double_sums` drives them; rectangles.h defines them."""

import numpy as np

from recurx._core.threads import checkpoint

from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, int8_t, int32_t, int64_t
from libc.string cimport memset

from recurx._core.cpu cimport level
from recurx._core.pointers cimport floats, ints

cdef extern from "simd/rectangles.h" nogil:
    ctypedef struct rx_place:
        int64_t done
    void rx_sweep(int, const rx_axis*, const rx_axis*, int, double, const rx_sums*, double*,
                  double*, int8_t*, rx_place*, int64_t)
    void rx_own_pairs(int, const rx_events*, const rx_events*, double, double, const rx_sums*,
                      int64_t, int64_t)


cdef void sweep_forwards(const rx_axis* s, const rx_axis* t, double shift, const rx_sums* sums,
                         double* gradient, double* work, int8_t* is_open) noexcept nogil:
    cdef rx_place place
    memset(&place, 0, sizeof(place))
    rx_sweep(level(), s, t, 1, shift, sums, gradient, work, is_open, &place, INT64_MAX)


cdef rx_axis read_axis(axis) except *:
    return rx_axis(floats(axis.time, 0), floats(axis.mass, 0), floats(axis.ends.time, 0),
                   ints(axis.ends.who, 0), len(axis.time), axis.low, axis.high)


cdef rx_events read_events(events) except *:
    cdef const int64_t[:, ::1] span = events.span
    return rx_events(floats(events.time, 0), floats(events.size, 0), &span[0, 0], events.low,
                     events.high)


cdef rx_sums read_sums(const int64_t[::1] pattern, const double[::1] weight,
                       const double[:, :, :, ::1] coef, double[:, :, ::1] moments,
                       double[:, ::1] totals) except *:
    cdef rx_sums sums = rx_sums(pattern.shape[0], 0, 0, ints(pattern, 0), floats(weight, 0), NULL,
                                NULL, NULL)
    if coef is None:
        sums.m, sums.moments = moments.shape[1], &moments[0, 0, 0]
    else:
        sums.m, sums.q, sums.coef = coef.shape[1], coef.shape[2], &coef[0, 0, 0, 0]
    if (moments.shape[0] if coef is None else coef.shape[0]) == 1:
        sums.pattern = NULL
    if totals is not None:
        sums.totals = &totals[0, 0]
    if not 0 < sums.m <= RX_MAX_ORDER or sums.m != RX_PADDED_ORDER(sums.m):
        raise ValueError(f"The order must be 1 or a multiple of 4 to {RX_MAX_ORDER}; got {sums.m}.")
    return sums


def sweep(s, t, int step, double shift, pattern, weight, coef, moments, totals,
          double[:, ::1] gradient, int64_t stride):
    if not (len(s.time) and len(t.time) and len(pattern)):
        return
    cdef rx_axis first = read_axis(s), second = read_axis(t)
    cdef rx_sums sums = read_sums(pattern, weight, coef, moments, totals)
    cdef double* by_mass = NULL if gradient is None else &gradient[0, 0]
    cdef double[::1] work = np.zeros((sums.n + (sums.m + 1) * sums.q) * sums.m)
    cdef int8_t[::1] is_open = np.zeros(2 * sums.n, np.int8)
    cdef rx_place place
    memset(&place, 0, sizeof(place))
    while not place.done:
        checkpoint()
        with nogil:
            rx_sweep(level(), &first, &second, step, shift, &sums, by_mass, &work[0], &is_open[0],
                     &place, stride)


def own_pairs(s, t, double low, double high, pattern, weight, coef, moments, totals,
              int64_t begin, int64_t end):
    if begin == end:
        return
    cdef rx_events first = read_events(s), second = read_events(t)
    cdef rx_sums sums = read_sums(pattern, weight, coef, moments, totals)
    with nogil:
        rx_own_pairs(level(), &first, &second, low, high, &sums, begin, end)


def merge(const double[::1] a, double shift, const double[::1] b, double[::1] out):
    """The ascending arrays ``a + shift`` and ``b`` as one."""
    cdef int64_t i = 0, j = 0, n = a.shape[0], m = b.shape[0]
    cdef bint first
    with nogil:
        while i < n and j < m:
            first = a[i] + shift <= b[j]
            out[i + j] = min(a[i] + shift, b[j])
            i, j = i + first, j + 1 - first
        for i in range(i, n):
            out[i + m] = a[i] + shift
        for j in range(j, m):
            out[n + j] = b[j]


def step_points(steps, double[:, ::1] out, const double[:, ::1] by_mass, double[:, ::1] by_jump,
                double[:, ::1] by_drift):
    """Count the points of `double_sums.Steps`, and write their times and masses in the two rows of
    ``out``. Or else add the derivatives in those masses to the ones in the jumps and the drift."""
    cdef const double[::1] knots = steps.knots, places = steps.places, times = steps.times
    cdef const double[::1] jump = steps.jump, drift = steps.drift
    cdef int64_t n = 0, g = 0, k, j, r, last = times.shape[0] - 1
    cdef bint forwards = by_mass is None
    cdef double shift = steps.shift, low = steps.low, high = min(steps.high, steps.times[last])
    cdef double begin = 0, middle, width = 0, end = min(max(knots[0] - shift, low), high)
    cdef double least = 4 * np.spacing(max(abs(low), abs(high))), share = 1.0 / places.shape[0]
    with nogil:
        for k in range(1, knots.shape[0] + 1):
            middle = INFINITY
            if k < knots.shape[0]:
                begin, end = end, min(max(knots[k] - shift, low), high)
                if end - begin <= least:
                    continue
                middle, width = begin + (end - begin) / 2, (end - begin) * share
            while g <= last and times[g] < middle:
                if jump[g] != 0 and times[g] <= high:
                    if forwards:
                        out[0, n], out[1, n] = times[g], jump[g]
                    else:
                        for r in range(by_mass.shape[1]):
                            by_jump[g, r] += by_mass[n, r]
                    n += 1
                g += 1
            if g > last:
                break
            for j in range(places.shape[0]):
                if forwards:
                    out[0, n], out[1, n] = begin + (end - begin) * places[j], drift[g] * width
                else:
                    for r in range(by_mass.shape[1]):
                        by_drift[g, r] += by_mass[n, r] * width
                n += 1
    return n


def strip_integrals(const double[::1] times, const double[::1] jump, const double[::1] drift,
                    double low, double high, int64_t first, cells, edges):
    """A measure's integrals over the parts of some intervals that lie in ``(low, high]``.

    Its cells there are numbered from ``first``, as in `double_sums.Steps`; ``drift`` may be None.
    ``edges`` are the starts and the stops, and ``cells`` the first cell after each.

    Returns the integrals; for each edge, how many of the cells come wholly before it; and if there
    is a drift, the time by which the edge reaches into the next, negative for a start.
    """
    cdef int64_t i, g, side, n = len(cells[0]), size = times.shape[0]
    cdef int64_t passed = np.searchsorted(times, high, "right")
    cdef bint drifts = drift is not None and size > 0
    cdef double total = 0, sign, reach
    cdef double[::1] running = np.empty(size + 1)
    found = np.zeros(n), np.empty((2, n), np.int64), np.empty((2 * drifts, n))
    cdef double[::1] out = found[0]
    cdef int64_t[:, ::1] place = found[1]
    cdef double[:, ::1] beyond = found[2]
    cdef const int64_t[::1] cell
    cdef const double[::1] edge
    with nogil:
        running[0] = 0
        for g in range(size):
            reach = times[g] - (times[g - 1] if g else low)
            total += jump[g] + (drift[g] * reach if drifts else 0)
            running[g + 1] = total
    for side in range(2):
        cell, edge, sign = cells[side], edges[side], 2 * side - 1
        with nogil:
            for i in range(n):
                place[side, i] = g = min(max(cell[i] - first, 0), passed)
                total = running[g]
                if drifts:
                    reach = min(max(edge[i], low), high) - (times[g - 1] if g else low)
                    beyond[side, i] = sign * reach
                    total += reach * drift[min(g, size - 1)]
                out[i] += sign * total
    return found


def subtract_spells(const int64_t[::1] enter, const int64_t[::1] leave, const int64_t[::1] target,
                    const double[::1] size, int64_t low, const double[:, ::1] running,
                    double[:, ::1] out):
    """Take ``size`` times the gain of ``running`` over each spell off ``out[target]``.

    Row k of ``running`` sums the cells ``low:low + k``.
    """
    cdef int64_t i, r, first, last, n = running.shape[0] - 1, q = out.shape[1]
    cdef const double* table = &running[0, 0]
    cdef double* row
    with nogil:
        for i in range(enter.shape[0]):
            first, last = min(max(enter[i] - low, 0), n), min(max(leave[i] - low, 0), n)
            row = &out[target[i], 0]
            for r in range(q):
                row[r] -= size[i] * (table[last * q + r] - table[first * q + r])


def add_outer(entries, const int64_t[::1] row, const double[::1] weight,
              const double[:, ::1] values, double[:, ::1] out):
    """``out += entries[row]' diag(weight) values``, for compressed rows."""
    cdef const int64_t[::1] bounds = entries.bounds
    cdef const int32_t[::1] column = entries.column
    cdef const double[::1] value = entries.value
    cdef int64_t i, e, r, q = out.shape[1]
    cdef const double* given
    cdef double* line
    cdef double size
    with nogil:
        for i in range(row.shape[0]):
            if weight[i] == 0:
                continue
            given = &values[i, 0]
            for e in range(bounds[row[i]], bounds[row[i] + 1]):
                size, line = weight[i] * value[e], &out[column[e], 0]
                for r in range(q):
                    line[r] += size * given[r]
