"""Building a time grid and finding times in it. `grid` and `risk_sets` drive these."""

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t

cdef extern from "simd/dispatch.h" nogil:
    void RX_PREFETCH(const void*)

cdef enum:
    BLOCK = 64


def partition(const double[::1] times, const int64_t[::1] stratum, int64_t[::1] cursor,
              double[::1] out):
    """Copy each time to its stratum's cursor, and advance that cursor."""
    cdef int64_t i
    with nogil:
        for i in range(times.shape[0]):
            out[cursor[stratum[i]]] = times[i]
            cursor[stratum[i]] += 1


def keep_distinct(double[::1] times, int64_t[::1] bounds, double tolerance, double slack):
    """Compact sorted times in place, keeping the first of each near tie, and update the bounds.

    Returns whether any times that were not exactly equal became one.
    """
    cdef int64_t s, i, begin = 0, end, kept = 0
    cdef double t, last
    cdef bint merged = False, new
    with nogil:
        for s in range(bounds.shape[0] - 1):
            end = bounds[s + 1]
            if begin < end:
                last = times[kept] = times[begin]
                kept += 1
                for i in range(begin + 1, end):
                    t = times[i]
                    new = last < t - (tolerance * fabs(t) + slack)
                    merged |= (not new) & (t != last)
                    times[kept] = t
                    last = t if new else last
                    kept += new
            begin, bounds[s + 1] = end, kept
    return merged


cdef inline int64_t bucket(double t, double origin, double scale, int64_t last) noexcept nogil:
    cdef double position = (t - origin) * scale
    position = position if position > 0 else 0
    return <int64_t>(position if position < last else last)


def fill_buckets(const double[::1] times, const int64_t[::1] bounds, double[::1] origin,
                 double[::1] scale, int64_t[::1] first):
    """Cut each stratum's range into as many equal buckets as it has cells.

    ``first`` starts as zeros, and ends as the first cell at or after each bucket.
    """
    cdef int64_t s, g, size
    with nogil:
        for s in range(bounds.shape[0] - 1):
            size = bounds[s + 1] - bounds[s]
            if size == 0:
                continue
            origin[s] = times[bounds[s]]
            scale[s] = size / (times[bounds[s + 1] - 1] - origin[s]) if size > 1 else 0
            for g in range(bounds[s], bounds[s + 1]):
                first[bounds[s] + bucket(times[g], origin[s], scale[s], size - 1) + 1] += 1
        for g in range(1, first.shape[0]):
            first[g] += first[g - 1]


def locate(const double[::1] times, const int64_t[::1] bounds, const double[::1] origin,
           const double[::1] scale, const int64_t[::1] first, double tolerance, double slack,
           const double[::1] query, const int64_t[::1] stratum, bint inclusive, int64_t[::1] out,
           int64_t begin, int64_t end):
    """The first cell of the stratum after each query (or at it, unless ``inclusive``).

    A look-up is two cache misses, so a block of them goes through each step together.
    ``times`` is padded with 3 values past its last cell.
    """
    cdef double edge[BLOCK]
    cdef int64_t low[BLOCK]
    cdef int64_t high[BLOCK]
    cdef int64_t k, size, s = 0, a, b, middle, count, j
    cdef double t, side = 1.0 if inclusive else -1.0
    cdef bint stratified = stratum is not None
    with nogil:
        while begin < end:
            size = min(<int64_t>BLOCK, end - begin)
            for k in range(size):
                if stratified:
                    s = stratum[begin + k]
                t = query[begin + k]
                edge[k] = t + side * (tolerance * fabs(t) + slack)
                count = bounds[s + 1] - bounds[s]
                low[k] = bounds[s] + bucket(edge[k], origin[s], scale[s], count - (count > 0))
                high[k] = low[k] + (count > 0)
                RX_PREFETCH(&first[low[k]])
            for k in range(size):
                low[k], high[k] = first[low[k]], first[high[k]]
                RX_PREFETCH(&times[low[k]])
                RX_PREFETCH(&times[low[k] + 2])
            for k in range(size):
                a, b, t = low[k], high[k], edge[k]
                while b - a > 3:
                    middle = (a + b) >> 1
                    if times[middle] <= t if inclusive else times[middle] < t:
                        a = middle + 1
                    else:
                        b = middle
                count = 0
                for j in range(3):
                    count += (a + j < b) & (times[a + j] <= t if inclusive else times[a + j] < t)
                out[begin + k] = a + count
            begin += size


def find_runs(const int64_t[::1] enter, const int64_t[::1] leave, int64_t[::1] reach,
              uint8_t[::1] starts, int64_t[::1] last, int64_t[::1] before):
    """Mark the cells that no spell enters from the cell before, and index spells for the sweeps.

    ``last`` is a spell's last cell and ``before`` the cell before its first, each -1 where a sweep
    needs none. ``reach`` starts as zeros. Returns whether any spell has a ``before``.
    """
    cdef int64_t i, g, furthest = 0
    cdef bint late = False
    with nogil:
        for i in range(enter.shape[0]):
            if enter[i] < leave[i]:
                reach[enter[i]] = max(reach[enter[i]], leave[i])
        for g in range(starts.shape[0]):
            starts[g] = furthest <= g
            furthest = max(furthest, reach[g])
        for i in range(enter.shape[0]):
            last[i] = before[i] = -1
            if enter[i] < leave[i]:
                last[i] = leave[i] - 1
                if not starts[enter[i]]:
                    before[i] = enter[i] - 1
                    late = True
    return late
