"""The kernels for Cython code. cython_api.pxd declares and describes them."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, exp, fabs, isfinite, isnan, log, sqrt
from libc.stdint cimport int8_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free, qsort
from libc.string cimport memcpy, memset

from recurx._core.near_pairs cimport RX_PAIR_REACH, RX_PAIR_SCRATCH, gehan_block
from recurx._core.rectangles cimport RX_MAX_ORDER, RX_PADDED_ORDER, rx_axis, rx_sums, sweep_forwards
from recurx._core.row_loss cimport fill_derivatives, fill_steps
from recurx._core.tree cimport add_rows_to_ranges, sum_rows_over_ranges
from recurx._core.windows cimport MAX_MOMENTS, add_window_sums

cdef enum:
    BLOCK = 256


cdef struct End:
    double time
    int64_t who


cdef inline bint sized(int64_t n, int64_t k) noexcept nogil:
    """Whether n rows of k could exist, so that no size worked out from them overflows."""
    return n >= 0 and k >= 1 and (n + 1.0) * k < 1e14


cdef inline double* zeros(int64_t n) noexcept nogil:
    return <double*>calloc(n + 1, sizeof(double))


cdef bint ascending(const double* times, int64_t n) noexcept nogil:
    cdef int64_t i
    for i in range(n):
        if not isfinite(times[i]) or (i and times[i] < times[i - 1]):
            return False
    return True


cdef bint valid(Ranges ranges, int64_t k) noexcept nogil:
    cdef int64_t i
    if not (sized(ranges.n_rows, k) and sized(ranges.n_times, k) and ranges.enter and ranges.leave):
        return False
    for i in range(ranges.n_rows):
        if not 0 <= ranges.enter[i] <= ranges.leave[i] <= ranges.n_times:
            return False
    return True


cdef Status risk_set_sums(Ranges ranges, const double* values, int64_t k,
                          double* out) noexcept nogil:
    if not (values and out and valid(ranges, k)):
        return INVALID
    cdef int64_t size = ranges.n_times * k
    cdef double* nodes = zeros(2 * size)
    if nodes == NULL:
        return NO_MEMORY
    add_rows_to_ranges(ranges.enter, ranges.leave, ranges.n_rows, values, k, ranges.n_times, nodes)
    memcpy(out, nodes + size, size * sizeof(double))
    free(nodes)
    return OK


cdef Status risk_set_integrals(Ranges ranges, const double* values, int64_t k,
                               double* out) noexcept nogil:
    if not (values and out and valid(ranges, k)):
        return INVALID
    cdef int64_t size = ranges.n_times * k
    cdef double* nodes = zeros(2 * size)
    if nodes == NULL:
        return NO_MEMORY
    memcpy(nodes + size, values, size * sizeof(double))
    memset(out, 0, ranges.n_rows * k * sizeof(double))
    sum_rows_over_ranges(ranges.enter, ranges.leave, ranges.n_rows, nodes, k, ranges.n_times, out)
    free(nodes)
    return OK


cdef Status risk_set_loss(Ranges ranges, const uint8_t* event, const double* weights,
                          const double* eta, double* value, double* gradient,
                          double* hessian) noexcept nogil:
    if not (event and eta and value and gradient and hessian and valid(ranges, 2)):
        return INVALID
    cdef int64_t n = ranges.n_rows, cells = ranges.n_times, i, g
    cdef double top = -INFINITY, loss = 0, w
    cdef bint finite
    for i in range(n):
        w = weights[i] if weights else 1
        if not w >= 0 or (event[i] and w > 0 and ranges.enter[i] == ranges.leave[i]):
            return INVALID
        top = max(top, eta[i])
    cdef double* totals = zeros(7 * cells + 2 * n)
    if totals == NULL:
        return NO_MEMORY
    cdef double* nodes = totals + 2 * cells
    cdef double* events = nodes + 4 * cells
    cdef double* integrals = events + cells
    for i in range(n):  # the outputs hold each row's risk and events until they are filled
        w = weights[i] if weights else 1
        hessian[i], gradient[i] = w * exp(eta[i] - top), 0
        if event[i] and w > 0:
            gradient[i] = w
            events[ranges.leave[i] - 1] += w
    add_rows_to_ranges(ranges.enter, ranges.leave, n, hessian, 1, cells, totals)
    for g in range(cells):
        if events[g] > 0:
            loss += events[g] * log(totals[cells + g])
    fill_steps(cells, events, totals + cells, nodes + 2 * cells)
    sum_rows_over_ranges(ranges.enter, ranges.leave, n, nodes, 2, cells, integrals)
    loss -= fill_derivatives(n, hessian, gradient, integrals, eta, top, gradient, hessian, &finite)
    value[0] = loss
    free(totals)
    return OK if finite and isfinite(loss) else NOT_FINITE


cdef Status smoothed_sums(int64_t n, const double* times, const double* values, int64_t k,
                          int64_t m, const double* at, double bandwidth, int power,
                          double* out) noexcept nogil:
    if not (times and values and at and out and sized(n, k) and sized(m, k) and 0 <= power <= 3
            and 0 < bandwidth < INFINITY and ascending(times, n) and ascending(at, m)):
        return INVALID
    cdef double* moments = zeros(k * MAX_MOMENTS)
    if moments == NULL:
        return NO_MEMORY
    memset(out, 0, m * k * sizeof(double))
    if m:
        add_window_sums(times, 0, n, values, k, at, 0, m, bandwidth, power, moments, out)
    free(moments)
    cdef int64_t i
    cdef double area = 2 * bandwidth
    for i in range(1, power + 1):
        area *= 2.0 * i / (2 * i + 1)
    for i in range(m * k):
        out[i] /= area
    return OK


cdef Status gehan_loss(int64_t n, const double* residuals, const uint8_t* event, const double* x,
                       int64_t k, const double* weights, double bandwidth, double* value,
                       double* gradient, double* hessian) noexcept nogil:
    if not (residuals and event and x and value and gradient and hessian and sized(n, k)
            and sized(k, k) and 0 < bandwidth < INFINITY and ascending(residuals, n)):
        return INVALID
    cdef int64_t width = 4 + k, a, j
    cdef double* rows = zeros(n * width + 4 * BLOCK * k + RX_PAIR_SCRATCH(k, BLOCK))
    if rows == NULL:
        return NO_MEMORY
    cdef double* row
    cdef double mean, widest = 0
    for j in range(k):
        mean = 0
        for a in range(n):
            mean += x[a * k + j] / n
        for a in range(n):
            rows[a * width + 4 + j] = x[a * k + j] - mean
            rows[a * width + 3] += rows[a * width + 4 + j] * rows[a * width + 4 + j]
    for a in range(n):
        row = rows + a * width
        row[0], row[1] = residuals[a], weights[a] if weights else 1
        row[2] = row[1] if event[a] else 0
        row[3] = RX_PAIR_REACH * (bandwidth * sqrt(row[3]) + 1e-11)
        if not (row[1] >= 0 and isfinite(row[3])):
            free(rows)
            return INVALID
        widest = max(widest, row[3])
    memset(gradient, 0, k * sizeof(double))
    memset(hessian, 0, k * k * sizeof(double))
    value[0] = add_steps(rows, n, k, gradient)
    value[0] += add_smoothing(rows, n, k, bandwidth, widest, rows + n * width, gradient, hessian)
    free(rows)
    return OK if isfinite(value[0]) else NOT_FINITE


cdef double add_steps(const double* rows, int64_t n, int64_t k, double* gradient) noexcept nogil:
    """The unsmoothed sums, over rows laid out as in near_pairs.h."""
    cdef int64_t width = 4 + k, a, j
    cdef double above = 0, below = 0, value = 0
    cdef const double* row
    for a in range(n):
        above += rows[a * width + 1]
    for a in range(n):
        row = rows + a * width
        if a:
            value += (row[0] - row[-width]) * below * above
        above -= row[1]
        for j in range(k):
            gradient[j] += row[4 + j] * (row[2] * above - row[1] * below)
        below += row[2]
    return value


cdef double add_smoothing(const double* rows, int64_t n, int64_t k, double bandwidth, double widest,
                          double* work, double* gradient, double* hessian) noexcept nogil:
    """What smoothing adds, from the blocks that hold near pairs."""
    cdef int64_t width = 4 + k, a = 0, b, i, j, side
    cdef int64_t block[4]
    cdef double value = 0, reach, both
    cdef const double* z
    cdef const double* sums
    while a < n:
        block[0], block[1], reach = a, min(a + BLOCK, n), -INFINITY
        for i in range(a, block[1]):
            reach = max(reach, rows[i * width] + rows[i * width + 3] + widest)
        b = a
        while b < n and rows[b * width] <= reach:
            block[2], block[3] = b, min(b + BLOCK, n)
            value += gehan_block(rows, k, bandwidth * bandwidth, block, work + 4 * BLOCK * k, work,
                                 work + 2 * BLOCK * k)
            for side in range(2):
                for b in range(block[2 * side], block[2 * side + 1]):
                    z = rows + b * width + 4
                    sums = work + 2 * k * (side * BLOCK + b - block[2 * side])
                    for i in range(k):
                        gradient[i] += sums[i] / 2
                        for j in range(k):
                            hessian[i * k + j] += sums[k + i] * z[j]
            b = block[3]
        a = block[1]
    for i in range(k):
        for j in range(i):
            both = (hessian[i * k + j] + hessian[j * k + i]) / 2
            hessian[i * k + j] = hessian[j * k + i] = both
    return value


cdef Status pair_integrals(int64_t n, Margin s, Margin t, const double* coef, int64_t order,
                           double lag, double* out) noexcept nogil:
    if not (coef and out and sized(n, order) and order <= RX_MAX_ORDER and not isnan(lag)
            and valid_margin(s, n) and valid_margin(t, n)):
        return INVALID
    memset(out, 0, n * sizeof(double))
    if not (n and s.n_points and t.n_points):
        return OK
    cdef int64_t m = RX_PADDED_ORDER(order)
    cdef double* padded = zeros(m * m)
    cdef double* ones = zeros(5 * n + t.n_points + (n + m + 1) * m)
    cdef int64_t* pattern = <int64_t*>calloc(5 * n, sizeof(int64_t))
    cdef End* ends = <End*>calloc(2 * n, sizeof(End))
    cdef int8_t* is_open = <int8_t*>calloc(n, 2)
    cdef rx_axis first, second
    cdef rx_sums sums = rx_sums(n, m, 1, pattern, ones, padded, NULL, out)
    cdef Status status = OK if padded and ones and pattern and ends and is_open else NO_MEMORY
    cdef int64_t i
    if status == OK:
        for i in range(order):
            memcpy(padded + i * m, coef + i * order, order * sizeof(double))
        for i in range(n):
            ones[i] = 1
        first = axis(s, n, ends, ones + n, pattern + n)
        second = axis(t, n, ends, ones + 3 * n, pattern + 3 * n)
        sweep_forwards(&first, &second, lag, &sums, ones + 5 * n, ones + 5 * n + t.n_points,
                       is_open)
    free(padded)
    free(ones)
    free(pattern)
    free(ends)
    free(is_open)
    return status


cdef bint valid_margin(Margin margin, int64_t n) noexcept nogil:
    cdef int64_t i, last = margin.n_points - 1
    if not (margin.times and margin.masses and margin.start and margin.stop
            and sized(margin.n_points, 1) and 0 < margin.high - margin.low < INFINITY
            and ascending(margin.times, margin.n_points)):
        return False
    for i in range(n):
        if not -INFINITY < margin.start[i] <= margin.stop[i] < INFINITY:
            return False
    return last < 0 or (margin.low <= margin.times[0] and margin.times[last] <= margin.high)


cdef rx_axis axis(Margin margin, int64_t n, End* ends, double* time, int64_t* who) noexcept nogil:
    """Sort the rectangles' ends into ``time`` and ``who``, as `double_sums.Ends` does."""
    cdef int64_t i
    for i in range(n):
        ends[2 * i], ends[2 * i + 1] = End(margin.start[i], 2 * i), End(margin.stop[i], 2 * i + 1)
    qsort(ends, 2 * n, sizeof(End), compare)
    for i in range(2 * n):
        time[i] = ends[i].time + (4 * DBL_EPSILON * fabs(ends[i].time) + DBL_MIN)
        who[i] = ends[i].who
    return rx_axis(margin.times, margin.masses, time, who, margin.n_points, margin.low, margin.high)


cdef int compare(const void* first, const void* second) noexcept nogil:
    cdef End a = (<const End*>first)[0], b = (<const End*>second)[0]
    if a.time != b.time:
        return -1 if a.time < b.time else 1
    return (a.who > b.who) - (a.who < b.who)
