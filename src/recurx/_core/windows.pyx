"""Sums under the kernel (1 - x^2)^power, in time that does not depend on the bandwidth.

The windows of all targets within two bandwidths of each other share a point. Each is a run of
sources to the right of that point and a run to its left, and both grow as the target moves away.
So the kernel's moments about that point are only ever added to: nothing cancels when a heavy source
leaves, large times cost no digits, and an empty window is exactly zero.
"""

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

cdef enum:
    FEW = 32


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


cdef inline void add(Moments* moments, const double* values, int64_t columns,
                     double x) noexcept nogil:
    cdef int64_t j
    cdef double x2 = x * x, term
    cdef double* sums
    for j in range(columns):
        sums, term = moments[j].of, values[j]
        sums[0] += term
        if Moments is not Degree0:
            sums[1] += term * x
            term *= x2
            sums[2] += term
        if Moments is Degree4 or Moments is Degree6:
            sums[3] += term * x
            term *= x2
            sums[4] += term
        if Moments is Degree6:
            sums[5] += term * x
            sums[6] += term * x2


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


cdef void sweep(Moments* moments, Job job, int64_t low, int64_t high, int64_t begin,
                int64_t end) noexcept nogil:
    """The targets ``begin:end`` against the sources ``low:high``."""
    cdef int64_t k = job.columns, pivot = low, above = high, stop, i, q
    cdef double first, t
    while pivot < above:
        i = (pivot + above) // 2
        if job.source[i] - job.target[begin] <= job.reach:
            pivot = i + 1
        else:
            above = i
    while begin < end:
        first, stop = job.target[begin], begin
        while pivot < high and job.source[pivot] - first <= job.reach:
            pivot += 1
        memset(moments, 0, k * sizeof(Moments))
        i = pivot
        while stop < end and job.target[stop] - first <= 1.99 * job.reach:
            t = job.target[stop]
            while i < high and job.source[i] - t <= job.reach:
                add(moments, job.values + i * k, k, (job.source[i] - first) * job.scale - 1)
                i += 1
            if i > pivot:
                read(moments, job.out + stop * k, k, (t - first) * job.scale - 1)
            stop += 1
        memset(moments, 0, k * sizeof(Moments))
        i = pivot - 1
        for q in range(stop - 1, begin - 1, -1):
            t = job.target[q]
            while i >= low and t - job.source[i] <= job.reach:
                add(moments, job.values + i * k, k, (job.source[i] - first) * job.scale - 1)
                i -= 1
            read(moments, job.out + q * k, k, (t - first) * job.scale - 1)
        begin = max(stop, begin + 1)


cdef void add_window_sums(const double* source, int64_t low, int64_t high, const double* values,
                          int64_t columns, const double* target, int64_t begin, int64_t end,
                          double bandwidth, int power, void* moments, double* out) noexcept nogil:
    """One group's sums. ``moments`` has room for MAX_MOMENTS doubles a column."""
    # The uniform kernel's window is closed, and keeps a source that rounding has put just outside.
    cdef double reach = bandwidth * (1 + 1e-10 if power == 0 else 1 - 1e-14)
    cdef Job job = Job(source, values, target, out, columns, reach, 1 / bandwidth)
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


def left_out_loss(const double[:, ::1] values, const double[:, ::1] own,
                  const double[:, ::1] everyone, const int64_t[::1] place):
    """The weighted squared error of predicting each row by ``everyone[place]`` less ``own``.

    Column 0 of each matrix holds weights, and the others weighted values. Where nothing is left,
    the prediction is zero.
    """
    cdef int64_t i, j, row
    cdef double loss = 0, mass, share, squares, error
    with nogil:
        for i in range(place.shape[0]):
            row = place[i]
            mass = everyone[row, 0] - own[i, 0]
            share = values[i, 0] / mass if mass > 1e-9 * (own[i, 0] + values[i, 0]) else 0
            squares = 0
            for j in range(1, values.shape[1]):
                error = values[i, j] - share * (everyone[row, j] - own[i, j])
                squares += error * error
            if values[i, 0] > 0:
                loss += squares / values[i, 0]
    return loss
