"""Sums of a function of t - s over rectangles of a lattice. `lag_sums` drives them.

The lattice has ``len(a)`` rows s with masses ``a``, and ``len(b)`` columns t with masses ``b``. A
function of the lag holds its value for (s, t) at ``t - s + len(a) - 1``. A pass goes down the rows,
and keeps one of them: ``steps``, the differences along it of the weight of the open rectangles.
"""

from libc.stdint cimport int64_t

from recurx._core.pointers cimport floats


def spread(ends, const double[::1] weight, const double[::1] a, const double[::1] b,
           double[::1] steps, double[::1] out, int64_t begin, int64_t end):
    """Add to ``out``, by lag, the rectangles' weighted mass in the rows ``begin:end``."""
    cdef const int64_t[::1] bounds = ends.bounds, who = ends.who, low = ends.low, high = ends.high
    cdef int64_t s, t, e, n = b.shape[0]
    cdef double w, at_risk, mass
    cdef double* row
    with nogil:
        for s in range(begin, end):
            for e in range(bounds[s], bounds[s + 1]):
                w = (1 - 2 * (who[e] & 1)) * weight[who[e] >> 1]
                steps[low[e]] += w
                steps[high[e]] -= w
            at_risk, mass, row = 0, a[s], &out[a.shape[0] - 1 - s]
            for t in range(n if mass != 0 else 0):
                at_risk += steps[t]
                row[t] += mass * at_risk * b[t]


def gather(ends, const double[::1] weight, const double[::1] a, const double[::1] b,
           const double[::1] values, double[::1] steps, double[::1] corner, double[::1] totals,
           double[::1] by_a, double[::1] by_b, int64_t begin, int64_t end):
    """Add each rectangle's sum of ``values`` to ``totals``, and the derivatives of their weighted
    total to ``by_a`` and ``by_b``. ``corner[t]`` is the sum over the earlier rows and columns.
    The last row to pass is ``len(a)``, where rectangles only close."""
    cdef const int64_t[::1] bounds = ends.bounds, who = ends.who, low = ends.low, high = ends.high
    cdef int64_t s, t, e, n = b.shape[0]
    cdef double sign, at_risk, mass, along, total, value
    cdef const double* row
    with nogil:
        for s in range(begin, end):
            for e in range(bounds[s], bounds[s + 1]):
                sign = 1 - 2 * (who[e] & 1)
                steps[low[e]] += sign * weight[who[e] >> 1]
                steps[high[e]] -= sign * weight[who[e] >> 1]
                totals[who[e] >> 1] -= sign * (corner[high[e]] - corner[low[e]])
            if s == a.shape[0]:
                break
            at_risk, along, total, mass, row = 0, 0, 0, a[s], &values[a.shape[0] - 1 - s]
            for t in range(n):
                at_risk += steps[t]
                value = row[t] * b[t]
                along += value
                total += at_risk * value
                corner[t + 1] += mass * along
                by_b[t] += mass * at_risk * row[t]
            by_a[s] += total


def own_pairs(s, t, const int64_t[::1] pattern, const double[::1] weight, double[:, :, ::1] table,
              double[:, ::1] totals, int64_t begin, int64_t end):
    """Each rectangle's own pairs of events, whose times are whole numbers with a difference that
    is a row of ``table`` (lags, patterns, q). Add those rows to ``totals``; or without ``totals``,
    add the pairs' weights to them."""
    cdef const int64_t[:, ::1] s_span = s.span, t_span = t.span
    cdef const double* s_time = floats(s.time, 0)
    cdef const double* t_time = floats(t.time, 0)
    cdef const double* s_size = floats(s.size, 0)
    cdef const double* t_size = floats(t.size, 0)
    cdef bint counting = totals is None
    cdef int64_t p, i, j, r, lag
    cdef double size
    with nogil:
        for p in range(begin, end):
            for i in range(s_span[p, 0], s_span[p, 1]):
                for j in range(t_span[p, 0], t_span[p, 1]):
                    lag = <int64_t>(t_time[j] - s_time[i])
                    if not 0 <= lag < table.shape[0]:
                        continue
                    size = (s_size[i] if s_size else 1.0) * (t_size[j] if t_size else 1.0)
                    if counting:
                        table[lag, pattern[p], 0] += size * weight[p]
                    else:
                        for r in range(table.shape[2]):
                            totals[p, r] += size * table[lag, pattern[p], r]
