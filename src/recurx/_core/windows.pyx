"""Sums under the kernel (1 - x^2)^power, in time that does not depend on the bandwidth.

The windows of all targets within two bandwidths of each other share a point. Each is a run of
sources to the right of that point and a run to its left, and both grow as the target moves away.
So the kernel's moments about that point are only ever added to: nothing cancels when a heavy source
leaves, large times cost no digits, and an empty window is exactly zero.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

cdef extern from "simd/dispatch.h" nogil:
    void RX_PREFETCH(const void*)

cdef enum:
    FEW = 32
    BLOCK = 63
    TOGETHER = 4
    WIDTHS = 10


# One type per degree, so that the loops over moments have a constant length.
cdef struct Degree0:
    double of[1]

cdef struct Degree2:
    double of[3]

cdef struct Degree4:
    double of[5]

cdef struct Degree6:
    double of[7]

ctypedef fused Moments:
    Degree0
    Degree2
    Degree4
    Degree6


cdef struct Job:
    const double* source
    const double* values
    const double* target
    double* out
    int64_t columns
    double reach
    double scale


cdef inline void add(Moments* moments, double term, double x) noexcept nogil:
    cdef double x2 = x * x
    moments.of[0] += term
    if Moments is not Degree0:
        moments.of[1] += term * x
        term *= x2
        moments.of[2] += term
    if Moments is Degree4 or Moments is Degree6:
        moments.of[3] += term * x
        term *= x2
        moments.of[4] += term
    if Moments is Degree6:
        moments.of[5] += term * x
        moments.of[6] += term * x2


cdef inline double once(const double* m, double a, double b) noexcept nogil:
    return a * m[0] + b * m[1] - m[2]


cdef inline double twice(const double* m, double a, double b) noexcept nogil:
    return a * once(m, a, b) + b * once(m + 1, a, b) - once(m + 2, a, b)


cdef inline void read(Moments* moments, double* out, int64_t columns, double s) noexcept nogil:
    """Add to ``out`` the sum of (1 - (x - s)^2)^power = (a + b x - x^2)^power."""
    cdef double a = 1 - s * s, b = 2 * s
    cdef const double* m
    cdef int64_t j
    for j in range(columns):
        m = moments[j].of
        if Moments is Degree0:
            out[j] += m[0]
        elif Moments is Degree2:
            out[j] += once(m, a, b)
        elif Moments is Degree4:
            out[j] += twice(m, a, b)
        else:
            out[j] += a * twice(m, a, b) + b * twice(m + 1, a, b) - twice(m + 2, a, b)


cdef void directly(Job job, int power, int64_t low, int64_t high, int64_t begin,
                   int64_t end) noexcept nogil:
    """The same sums term by term, which is quicker for a few sources, such as one subject's."""
    cdef int64_t k = job.columns, q, i, j
    cdef double t, x, weight
    for q in range(begin, end):
        t = job.target[q]
        while low < high and t - job.source[low] > job.reach:
            low += 1
        i = low
        while i < high and job.source[i] - t <= job.reach:
            x, weight = (job.source[i] - t) * job.scale, 1
            for _ in range(power):
                weight *= 1 - x * x
            for j in range(k):
                job.out[q * k + j] += weight * job.values[i * k + j]
            i += 1


cdef inline void find_places(const double* ahead, int64_t n, const double* target, int64_t step,
                             int64_t count, double reach, int64_t* place) noexcept nogil:
    """How many of n sources each target reaches. Level by level, the searches overlap."""
    cdef double time[BLOCK]
    cdef int64_t size = n + 1, half, i
    for i in range(count):
        time[i], place[i] = step * target[i * step], 0
    while size > 1:
        half = size >> 1
        for i in range(count):
            place[i] += half & -<int64_t>(ahead[place[i] + half - 1] - time[i] <= reach)
        size -= half


cdef void one_side(Moments* moments, Job job, double first, int64_t step, int64_t i, int64_t limit,
                   int64_t q, int64_t stop) noexcept nogil:
    """Add the sources from i towards ``limit`` to the targets from q towards ``stop``.

    Merging the two would mispredict a branch at every turn. So the running moments of a block of
    sources are written down, and each target finds its place among them without a branch.
    """
    cdef Moments running[BLOCK + 1][TOGETHER]
    cdef Moments total
    cdef double ahead[BLOCK]
    cdef int64_t k = job.columns, n, end, column, columns, j, m, r, count
    cdef int64_t place[BLOCK]
    cdef double sign = step, farthest = sign * job.target[stop - step]
    memset(moments, 0, k * sizeof(Moments))
    while q != stop:
        n, end = 0, stop
        while n < BLOCK and i != limit and sign * job.source[i] - farthest <= job.reach:
            ahead[n], n, i = sign * job.source[i], n + 1, i + step
        if n == BLOCK and i != limit:
            end = q
            while end != stop and sign * (job.source[i] - job.target[end]) > job.reach:
                end += step
        column = 0
        while column < k:
            columns = min(k - column, <int64_t>TOGETHER)
            for j in range(columns):
                total = moments[column + j]
                running[0][j] = total
                for m in range(n):
                    add(&total, job.values[(i + (m - n) * step) * k + column + j],
                        (sign * ahead[m] - first) * job.scale - 1)
                    running[m + 1][j] = total
                moments[column + j] = total
            r = q
            while r != end:
                count = min((end - r) * step, <int64_t>BLOCK)
                find_places(ahead, n, job.target + r, step, count, job.reach, place)
                for m in range(count):
                    read(&running[place[m]][0], job.out + r * k + column, columns,
                         (job.target[r] - first) * job.scale - 1)
                    r += step
            column += columns
        q = end


cdef inline int64_t past(const double* times, int64_t low, int64_t high, double origin,
                         double reach) noexcept nogil:
    """The first of the times ``low:high`` that is more than ``reach`` after ``origin``."""
    cdef int64_t jump = 1
    while jump:
        if low + jump <= high and times[low + jump - 1] - origin <= reach:
            low, jump = low + jump, 2 * jump
        else:
            high, jump = min(high, low + jump - 1), jump // 2
    return low


cdef void sweep(Moments* moments, Job job, int64_t low, int64_t high, int64_t begin,
                int64_t end) noexcept nogil:
    """The targets ``begin:end`` against the sources ``low:high``."""
    cdef int64_t pivot = low, stop
    cdef double first
    while begin < end:
        first = job.target[begin]
        pivot = past(job.source, pivot, high, first, job.reach)
        stop = past(job.target, begin + 1, end, first, 1.99 * job.reach)
        one_side(moments, job, first, 1, pivot, high, begin, stop)
        one_side(moments, job, first, -1, pivot - 1, low - 1, stop - 1, begin - 1)
        begin = stop


cdef inline double reach_of(double bandwidth, int power) noexcept nogil:
    """The uniform kernel's window is closed, and keeps a source that rounding puts just outside."""
    return bandwidth * (1 + 1e-10 if power == 0 else 1 - 1e-14)


cdef void add_window_sums(const double* source, int64_t low, int64_t high, const double* values,
                          int64_t columns, const double* target, int64_t begin, int64_t end,
                          double bandwidth, int power, void* moments, double* out) noexcept nogil:
    """One group's sums. ``moments`` has room for MAX_MOMENTS doubles a column."""
    cdef Job job = Job(source, values, target, out, columns, reach_of(bandwidth, power),
                       1 / bandwidth)
    if begin == end or high - low <= FEW:
        directly(job, power, low, high, begin, end)
    elif power == 0:
        sweep(<Degree0*>moments, job, low, high, begin, end)
    elif power == 1:
        sweep(<Degree2*>moments, job, low, high, begin, end)
    elif power == 2:
        sweep(<Degree4*>moments, job, low, high, begin, end)
    else:
        sweep(<Degree6*>moments, job, low, high, begin, end)


def add_sums(const double[::1] source, const int64_t[::1] source_bounds,
             const double[:, ::1] values, const double[::1] target,
             const int64_t[::1] target_bounds, double bandwidth, int power, double[:, ::1] out,
             int64_t group, int64_t begin, int64_t end):
    """Add to the rows ``begin:end`` of ``out``, the first of which is in ``group``."""
    if not 0 <= power <= 3:
        raise ValueError("The power is from 0 to 3.")
    if source.shape[0] == 0 or values.shape[1] == 0 or begin >= end:
        return
    cdef void* moments = malloc(values.shape[1] * MAX_MOMENTS * sizeof(double))
    if moments == NULL:
        raise MemoryError
    cdef int64_t low, high, stop
    with nogil:
        while begin < end:
            low, high = source_bounds[group], source_bounds[group + 1]
            stop = min(end, target_bounds[group + 1])
            add_window_sums(&source[0], low, high, &values[0, 0], values.shape[1], &target[0],
                            begin, stop, bandwidth, power, moments, &out[0, 0])
            begin, group = stop, group + 1
    free(moments)


cdef void at_all_widths(const double* time, const double* values, int64_t n, int64_t k,
                        const double* at, const double* scale, const double* reach, int power,
                        double* out) noexcept nogil:
    """(k, WIDTHS): a few sources' sums at one target for each bandwidth. The loops vectorise."""
    cdef double base[WIDTHS]
    cdef double weight[WIDTHS]
    cdef int64_t i, j, c
    cdef double x
    memset(out, 0, k * WIDTHS * sizeof(double))
    for i in range(n):
        if power == 0:
            for c in range(WIDTHS):
                weight[c] = fabs(time[i] - at[c]) <= reach[c]
        else:
            for c in range(WIDTHS):
                x = (time[i] - at[c]) * scale[c]
                x = 1 - x * x
                weight[c] = base[c] = (x + fabs(x)) / 2
        for _ in range(1, power):
            for c in range(WIDTHS):
                weight[c] *= base[c]
        for j in range(k):
            x = values[i * k + j]
            for c in range(WIDTHS):
                out[j * WIDTHS + c] += weight[c] * x


cdef inline double left_out(const double* values, int64_t k, const double* everyone,
                            const double* own, int64_t step) noexcept nogil:
    """The squared error of a row's weighted values. Where nothing is left, the prediction is 0."""
    cdef double mass = everyone[0] - own[0], squares = 0, error
    cdef double share = values[0] / mass if mass > 1e-9 * (own[0] + values[0]) else 0
    cdef int64_t j
    for j in range(1, k):
        error = values[j] - share * (everyone[j] - own[j * step])
        squares += error * error
    return squares


def add_left_out_losses(const double[::1] bandwidths, int power, const double[:, ::1] at,
                        const double[:, :, ::1] everyone, const double[::1] time,
                        const double[:, ::1] values, const int64_t[::1] place,
                        const int64_t[::1] bounds, double[::1] room, double[::1] losses):
    """Per bandwidth, the weighted squared error of predicting each group's rows from the others'.

    Column 0 of ``values`` holds weights, and the others weighted values. Under bandwidth c, row i
    is predicted at ``at[place[i], c]``, where all the groups sum to ``everyone[place[i], c]``.
    ``room`` holds 10 (k + 1) (n + 2) numbers, for k columns and a largest group of n.
    """
    cdef int64_t k = values.shape[1], n_widths = bandwidths.shape[0], group, low, n, i, c, r
    if n_widths > WIDTHS:
        raise ValueError("There are too many bandwidths.")
    cdef double target[WIDTHS]
    cdef double scale[WIDTHS]
    cdef double reach[WIDTHS]
    cdef double inverse
    cdef double* own = &room[MAX_MOMENTS * k]
    with nogil:
        for c in range(WIDTHS):
            target[c], scale[c], reach[c] = 0, 0, 0
        for c in range(n_widths):
            scale[c], reach[c] = 1 / bandwidths[c], reach_of(bandwidths[c], power)
        for group in range(bounds.shape[0] - 1):
            low, n = bounds[group], bounds[group + 1] - bounds[group]
            for c in range(n_widths if n > FEW else 0):
                for i in range(n):
                    own[n_widths * n * k + i] = at[place[low + i], c]
                memset(own + c * n * k, 0, n * k * sizeof(double))
                add_window_sums(&time[low], 0, n, &values[low, 0], k, own + n_widths * n * k, 0, n,
                                bandwidths[c], power, &room[0], own + c * n * k)
            for i in range(low, low + n):
                r = place[min(i + 4, place.shape[0] - 1)]
                for c in range(0, n_widths, 4):
                    RX_PREFETCH(&at[r, c])
                    RX_PREFETCH(&everyone[r, c, 0])
                if not values[i, 0] > 0:
                    continue
                if n <= FEW:
                    for c in range(n_widths):
                        target[c] = at[place[i], c]
                    at_all_widths(&time[low], &values[low, 0], n, k, target, scale, reach, power,
                                  own)
                inverse = 1 / values[i, 0]
                for c in range(n_widths):
                    losses[c] += inverse * left_out(
                        &values[i, 0], k, &everyone[place[i], c, 0],
                        own + (c if n <= FEW else (c * n + i - low) * k), WIDTHS if n <= FEW else 1)
