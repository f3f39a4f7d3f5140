"""Sums by index and running sums. `sums` and `risk_sets` drive them; scatter.h defines them."""

from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc

from recurx._core.cpu cimport level
from recurx._core.pointers cimport floats, ints, row_stride, rows

cdef extern from "simd/scatter.h" nogil:
    void rx_scatter(int, const int64_t*, const int64_t*, const double*, double, int64_t,
                    const double*, int64_t, int64_t, int, int64_t, int64_t, double*)
    enum: RX_STRIP
    void rx_scatter_strip(int, const int32_t*, const int32_t*, const double*, int64_t,
                          const double*, double*)
    void rx_differences(int, const int64_t*, const int64_t*, int64_t, const double*, int64_t,
                        double*)
    void rx_running_sums(int, const int64_t*, int64_t, const double*, const double*, int64_t,
                         int64_t, double*)
    void rx_sweep_back(int, const int64_t*, int64_t, double*, int64_t, int, double*, double*,
                       double*)

STRIP = RX_STRIP


def add(const int64_t[::1] target, const int64_t[::1] source, const double[::1] weight,
        double sign, const double[:, :] x, double[:, ::1] out,
        int64_t low, int64_t high, int64_t begin, int64_t end):
    """Add items ``begin:end`` to the rows ``low:high`` of ``out``.

    Where ``out`` has one column more than ``x``, that first column sums the weights.
    """
    cdef int64_t p = 0 if x is None else x.shape[1]
    if begin == end or low == high or out.shape[1] == 0:
        return
    cdef const double* first = rows(x, begin if source is None else 0)
    with nogil:
        rx_scatter(level(), &target[begin], ints(source, begin), floats(weight, begin), sign,
                   end - begin, first, p, row_stride(x), out.shape[1] > p, low, high, &out[0, 0])


def add_strip(const int32_t[::1] target, const int32_t[::1] source, const double[::1] weight,
              const double[:, ::1] x, double[:, ::1] out, int64_t begin, int64_t end):
    """`add` for tables of `STRIP` columns."""
    if begin == end:
        return
    with nogil:
        rx_scatter_strip(level(), &target[begin], &source[begin], &weight[begin], end - begin,
                         &x[0, 0], &out[0, 0])


def differences(const int64_t[::1] last, const int64_t[::1] before, const double[:, :] table,
                double[:, ::1] out, int64_t begin, int64_t end):
    if begin == end or out.shape[1] == 0:
        return
    with nogil:
        rx_differences(level(), &last[begin], ints(before, begin), end - begin, rows(table, 0),
                       out.shape[1], &out[begin, 0])


def running_sums(const double[::1] weight, const double[:, :] x, double[:, ::1] out,
                 const int64_t[::1] bounds):
    if out.shape[0] == 0 or out.shape[1] == 0:
        return
    with nogil:
        rx_running_sums(level(), &bounds[0], bounds.shape[0] - 1, floats(weight, 0), rows(x, 0),
                        x.shape[1], row_stride(x), &out[0, 0])


def sweep_back(double[:, ::1] table, bint means, double[::1] totals, const int64_t[::1] bounds):
    """Sweep the runs, and return how far a total fell below its peak, as a ratio."""
    cdef double shrink = 1.0
    if table.shape[0] == 0:
        return shrink
    cdef double* scratch = <double*>malloc(table.shape[1] * sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        rx_sweep_back(level(), &bounds[0], bounds.shape[0] - 1, &table[0, 0], table.shape[1] - 1,
                      means, scratch, &totals[0], &shrink)
    free(scratch)
    return shrink
