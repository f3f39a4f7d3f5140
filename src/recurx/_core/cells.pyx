"""Building a time grid and finding times in it. `grid` and `risk_sets` drive these."""

from libc.float cimport DBL_MIN
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t

from recurx._core.cpu cimport level
from recurx._core.pointers cimport ints

cdef extern from "simd/cells.h" nogil:
    ctypedef struct rx_grid:
        const double* times
        const double* origin
        const double* scale
        const int64_t* bounds
        const int64_t* first
    int64_t rx_bucket(double, double, double, double)
    void rx_locate(int, const rx_grid*, const double*, const int64_t*, int64_t, double, double,
                   int64_t*)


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
                first[bounds[s] + rx_bucket(times[g], origin[s], scale[s], size - 1) + 1] += 1
        for g in range(1, first.shape[0]):
            first[g] += first[g - 1]


def locate(const double[::1] times, const int64_t[::1] bounds, const double[::1] origin,
           const double[::1] scale, const int64_t[::1] first, double tolerance, double slack,
           const double[::1] query, const int64_t[::1] stratum, bint inclusive, int64_t[::1] out,
           int64_t begin, int64_t end):
    """The first cell of the stratum after each query (or at it, unless ``inclusive``)."""
    if begin == end:
        return
    cdef rx_grid grid = rx_grid(&times[0], &origin[0], &scale[0], &bounds[0], &first[0])
    # At time zero the tolerance is nil, and DBL_MIN is what moves the edge past it.
    cdef double shift = slack + DBL_MIN if inclusive else -slack
    with nogil:
        rx_locate(level(), &grid, &query[begin], ints(stratum, begin), end - begin,
                  tolerance if inclusive else -tolerance, shift, &out[begin])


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
            if enter[i] < leave[i] and reach[enter[i]] < leave[i]:
                reach[enter[i]] = leave[i]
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
