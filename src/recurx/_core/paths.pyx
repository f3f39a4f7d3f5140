"""Paths of the model of Tong, Liu and Peña (2024).

`dynamics` drives the simulator of section 7.1, and `segments` the sums over observed paths.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, exp, fabs, log, pow
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

from recurx._core.cpu cimport level
from recurx._core.pointers cimport floats, rows

cdef extern from "simd/paths.h" nogil:
    ctypedef struct rx_segments:
        int64_t width
        const int64_t* bounds
        const int32_t* pattern
        const int32_t* enter
        const int32_t* leave
        const double* patterns
        const double* units
        const double* weight
        const double* pattern_risk
        const double* unit_risk
    void rx_add_risks(int, const rx_segments*, int64_t, int64_t, double*)
    void rx_add_expected(int, const rx_segments*, int64_t, int64_t, const double*, const double*,
                         double*, double*)


# The layout that NumPy documents for the capsule of a BitGenerator.
cdef struct Bits:
    void* state
    uint64_t (*next_uint64)(void*) noexcept nogil
    uint32_t (*next_uint32)(void*) noexcept nogil
    double (*next_double)(void*) noexcept nogil


cdef inline int64_t bin_of(double place, int64_t n_bins) noexcept nogil:
    return 0 if not place > 0 else <int64_t>place if place < n_bins else n_bins - 1


cdef inline double interpolate(const double* x, const double* y, int64_t n, double at,
                               double tail) noexcept nogil:
    """The line through n points: level before the first, and of slope ``tail`` past the last."""
    cdef int64_t low = 0, half
    if at <= x[0]:
        return y[0]
    if at >= x[n - 1]:
        return y[n - 1] + tail * (at - x[n - 1])
    while n > 1:
        half = n >> 1
        low += half if x[low + half] <= at else 0
        n -= half
    return y[low] + (y[low + 1] - y[low]) * (at - x[low]) / (x[low + 1] - x[low])


cdef inline int64_t draw_state(Bits* bits, const double* rates, int64_t n,
                               double total) noexcept nogil:
    cdef double left = total * bits.next_double(bits.state)
    cdef int64_t j, chosen = 0
    for j in range(n):
        if rates[j] > 0 and left >= 0:
            chosen = j
            left -= rates[j]
    return chosen


def advance(law, guide, paths, const double[::1] until, generator, int64_t max_events,
            double tolerance, double[:, ::1] scratch, double[::1] times, int64_t[:, ::1] records,
            int64_t begin, int64_t end):
    """Move paths ``begin:end`` on to ``until``, or to absorption, in place.

    Each step draws every clock anew, so a path may stop and resume anywhere. If ``times`` is given,
    each step is written to it and to ``records`` (path, process, marker, health), until they are
    full. Returns the first unfinished path, the number of records, and whether that path exploded.
    """
    cdef const double[::1] shape = law.shape, rate = law.rate
    cdef const double[::1] youngest = law.youngest, oldest = law.oldest
    cdef const double[::1] knots = law.knots, hazards = law.hazards
    cdef const int64_t[::1] bounds = law.bounds
    cdef const uint8_t[:, ::1] resets = law.resets
    cdef const uint8_t[::1] absorbing = law.absorbing
    cdef const double[:, ::1] features = law.features
    cdef const double[:, :, ::1] count_effect = law.count_effect
    cdef const double[:, ::1] marker_ratio = guide.marker_ratio, health_ratio = guide.health_ratio
    cdef const double[::1] bins_per_age = guide.bins_per_age
    cdef const int64_t[:, :, ::1] bin_knots = guide.knots
    cdef const double[:, :, ::1] bin_hazards = guide.hazards
    cdef const double[:, ::1] marker_rates = law.marker_rates, health_rates = law.health_rates
    cdef const double[::1] marker_exit = law.marker_rates.sum(axis=1)
    cdef const double[::1] health_exit = law.health_rates.sum(axis=1)
    cdef const double[:, ::1] offset = paths.offset, speed = paths.speed
    cdef double[::1] now = paths.time
    cdef double[:, ::1] age = paths.age
    cdef int64_t[:, ::1] counts = paths.counts
    cdef int64_t[::1] marker = paths.marker, health = paths.health, steps = paths.steps
    cdef uint8_t[::1] outside = paths.outside
    cdef Bits* bits = <Bits*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")

    cdef int64_t n_types = shape.shape[0], i = begin, used = 0, first, size, winner, p, q, j
    cdef int64_t k, low, high, n_bins = bin_knots.shape[1]
    cdef bint recording = times is not None, stale = True, exploded = False, last
    cdef double wait, soonest, risk, target, a, b, most, linear
    cdef double* factor = &scratch[0, 0]
    cdef double* uniform = &scratch[1, 0]
    with nogil:
        while i < end and not (recording and used == times.shape[0]):
            if absorbing[health[i]] or not now[i] < until[i]:
                i, stale = i + 1, True
                continue
            if stale:  # the factor of each intensity that the states leave alone
                for p in range(n_types + 2):
                    linear = offset[i, p]
                    for q in range(n_types):
                        for j in range(features.shape[1]):
                            linear += count_effect[p, q, j] * features[counts[i, q], j]
                    factor[p] = exp(linear)
                stale = False

            for p in range(n_types):
                uniform[p] = bits.next_double(bits.state)
            # A clock rings once its hazard reaches -log(1 - u), which is at least u. Most clocks
            # cannot gather even that before the soonest so far, and need no logarithm or search.
            soonest, winner = INFINITY, -1
            for k in range(n_types + 2):
                p = n_types + k if k < 2 else k - 2
                risk = factor[p] * marker_ratio[p, marker[i]] * health_ratio[p, health[i]]
                exploded |= not risk < INFINITY
                if p >= n_types:
                    risk *= marker_exit[marker[i]] if p == n_types else health_exit[health[i]]
                    if not risk > 0:
                        continue
                    uniform[p] = bits.next_double(bits.state)
                    if uniform[p] > risk * soonest:
                        continue
                    wait = -log(1.0 - uniform[p]) / risk
                else:  # Proposition 7.1, with age running at its own speed
                    a, first, size = age[i, p], bounds[p], bounds[p + 1] - bounds[p]
                    if size:
                        b = a + speed[i, p] * soonest
                        low = bin_of((a - knots[first]) * bins_per_age[p], n_bins)
                        high = bin_of((b - knots[first]) * bins_per_age[p], n_bins)
                        most = bin_hazards[p, high, 1] - bin_hazards[p, low, 0]
                        if b > knots[first + size - 1]:
                            most += rate[p] * (b - max(a, knots[first + size - 1]))
                        if uniform[p] * speed[i, p] > most * risk:
                            continue
                    target = -log(1.0 - uniform[p]) * speed[i, p] / risk
                    if size:
                        if target > most:
                            continue
                        first = bin_knots[p, low, 0]
                        size = bin_knots[p, low, 1] + 1 - first
                        target += interpolate(&knots[first], &hazards[first], size, a, rate[p])
                        size = bin_knots[p, high, 1] + 1 - first
                        if target > bin_hazards[p, high, 1] and first + size < bounds[p + 1]:
                            continue
                        wait = interpolate(&hazards[first], &knots[first], size, target,
                                           1.0 / rate[p]) - a
                    elif shape[p] == 1:
                        wait = target / rate[p]
                    else:
                        wait = pow(pow(rate[p] * a, shape[p]) + target, 1 / shape[p]) / rate[p] - a
                    wait /= speed[i, p]
                if wait < soonest:
                    soonest, winner = wait, p

            # Steps stay further apart than rounding error, or the data layer would read a tie.
            soonest = max(soonest, 2 * tolerance * fabs(now[i]), 1e-300)
            last = not now[i] + soonest <= until[i]
            exploded |= not last and steps[i] >= max_events
            if exploded:
                break
            if last:
                soonest = until[i] - now[i]
            now[i] = until[i] if last else now[i] + soonest
            for q in range(n_types):
                outside[i] |= age[i, q] < youngest[q]
                age[i, q] += speed[i, q] * soonest
                outside[i] |= age[i, q] > oldest[q]
                if not last and resets[q, min(winner, n_types)]:
                    age[i, q] = 0
            if last:
                continue

            steps[i] += 1
            if winner < n_types:
                counts[i, winner] += 1
                stale = True
            elif winner == n_types:
                marker[i] = draw_state(bits, &marker_rates[marker[i], 0], marker_rates.shape[1],
                                       marker_exit[marker[i]])
            else:
                health[i] = draw_state(bits, &health_rates[health[i], 0], health_rates.shape[1],
                                       health_exit[health[i]])
            if recording:
                times[used] = now[i]
                records[used, 0], records[used, 1] = i, winner
                records[used, 2], records[used, 3] = marker[i], health[i]
                used += 1
    return i, used, exploded


cdef rx_segments segments_of(own, const double[::1] pattern_risk,
                             const double[::1] unit_risk) except *:
    """The caller's references keep the arrays alive."""
    cdef const int64_t[::1] bounds = own.x.bounds
    cdef const int32_t[::1] pattern = own.x.pattern, enter = own.enter, leave = own.leave
    cdef const double[:, ::1] patterns = own.x.patterns, units = own.x.units
    cdef const int32_t* entered = NULL
    if enter is not None:
        entered = &enter[0]
    return rx_segments(units.shape[1], &bounds[0], &pattern[0], entered, &leave[0], &patterns[0, 0],
                       &units[0, 0], floats(own.weight, 0), &pattern_risk[0], &unit_risk[0])


def add_risks(own, pattern_risk, unit_risk, double[:, ::1] table, int64_t begin, int64_t end):
    cdef rx_segments segments = segments_of(own, pattern_risk, unit_risk)
    with nogil:
        rx_add_risks(level(), &segments, begin, end, &table[0, 0])


def add_expected(own, pattern_risk, unit_risk, const double[::1] hazard, const double[:, :] drift,
                 double[:, ::1] by_unit, double[:, ::1] by_pattern, int64_t begin, int64_t end):
    cdef rx_segments segments = segments_of(own, pattern_risk, unit_risk)
    with nogil:
        rx_add_expected(level(), &segments, begin, end, &hazard[0], rows(drift, 0),
                        &by_pattern[0, 0], &by_unit[0, 0])
