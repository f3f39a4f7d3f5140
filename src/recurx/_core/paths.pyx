"""Paths of the model of Tong, Liu and Peña (2024).

`dynamics` drives the simulator of section 7.1, and `segments` the sums over observed paths.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t

from recurx._core.cpu cimport level
from recurx._core.pointers cimport floats, ints, rows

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

    ctypedef struct rx_chain:
        int64_t n_states
        const double* rates
        const double* exit_rate
        const double* effect
    ctypedef struct rx_law:
        int64_t n_types, n_features, n_bins, max_steps
        double tolerance
        const double* shape
        const double* rate
        const double* youngest
        const double* oldest
        const double* knots
        const double* hazards
        const double* features
        const double* count_effect
        const double* bin_scale
        const double* bin_hazards
        const int64_t* bounds
        const int64_t* bin_knots
        const uint8_t* resets
        const uint8_t* absorbing
        rx_chain chains[2]
    ctypedef struct rx_paths:
        double* time
        double* age
        const double* until
        const double* speed
        const double* offset
        int64_t* counts
        int64_t* steps
        int64_t* state[2]
        uint8_t* outside
    ctypedef struct rx_stream:
        pass
    ctypedef struct rx_steps:
        double* time
        int64_t* rows
        int64_t used, exploded
    int64_t RX_STREAMS
    int64_t RX_ADVANCE_SCRATCH(int64_t, int64_t)
    void rx_advance(int, const rx_law*, const rx_paths*, rx_stream*, int64_t, int64_t, double*,
                    rx_steps*)


cdef double* doubles(array) except? NULL:
    """The start of a C-contiguous array of any shape, which the caller keeps alive."""
    cdef const double[::1] flat = flattened(array)
    return <double*>floats(flat, 0)


cdef int64_t* integers(array) except? NULL:
    cdef const int64_t[::1] flat = flattened(array)
    return <int64_t*>ints(flat, 0)


cdef uint8_t* flags(array) except? NULL:
    cdef const uint8_t[::1] flat = flattened(array)
    return <uint8_t*>&flat[0]


cdef flattened(array):
    if not array.flags.c_contiguous:
        raise ValueError("ndarray is not C-contiguous")
    return array.reshape(-1)


def scratch_size(int64_t n_types, int64_t n_features):
    return RX_ADVANCE_SCRATCH(n_types, n_features)


def advance(law, guide, paths, until, int64_t max_events, double tolerance, scratch, streams,
            int64_t room, times, records):
    """Take at most ``room`` steps, and write them to ``times`` and ``records`` if those are given.

    Returns the number written, and the path that exploded or -1.
    """
    cdef rx_law own
    own.n_types, own.n_features = law.count_effect.shape[1:]
    own.n_bins, own.max_steps, own.tolerance = guide.hazards.shape[1], max_events, tolerance
    own.shape, own.rate = doubles(law.shape), doubles(law.rate)
    own.youngest, own.oldest = doubles(law.youngest), doubles(law.oldest)
    own.knots, own.hazards = doubles(law.knots), doubles(law.hazards)
    own.features, own.count_effect = doubles(law.features), doubles(law.count_effect)
    own.bin_scale, own.bin_hazards = doubles(guide.bin_scale), doubles(guide.hazards)
    own.bounds, own.bin_knots = integers(law.bounds), integers(guide.knots)
    own.resets, own.absorbing = flags(law.resets), flags(law.absorbing)
    own.chains[0] = rx_chain(len(law.marker_rates), doubles(law.marker_rates),
                             doubles(guide.marker_exit), doubles(law.marker_effect))
    own.chains[1] = rx_chain(len(law.health_rates), doubles(law.health_rates),
                             doubles(guide.health_exit), doubles(law.health_effect))
    cdef rx_paths moving
    moving.time, moving.age, moving.until = doubles(paths.time), doubles(paths.age), doubles(until)
    moving.speed, moving.offset = doubles(paths.speed), doubles(paths.offset)
    moving.counts, moving.steps = integers(paths.counts), integers(paths.steps)
    moving.state[0], moving.state[1] = integers(paths.marker), integers(paths.health)
    moving.outside = flags(paths.outside)
    cdef rx_steps steps = rx_steps(NULL, NULL, 0, -1)
    if times is not None:
        steps.time, steps.rows = doubles(times), integers(records)
    cdef rx_stream* first = <rx_stream*>integers(streams)
    cdef int64_t n_streams = len(streams)
    cdef double* work = doubles(scratch)
    with nogil:
        rx_advance(level(), &own, &moving, first, n_streams, room // RX_STREAMS, work, &steps)
    return steps.used, steps.exploded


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
