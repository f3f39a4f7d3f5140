"""Cubic B-spline binning of the groups ``begin:end``. `gehan_fast` drives it."""

from libc.stdint cimport int64_t

from recurx._core.cpu cimport level

cdef extern from "simd/splines.h" nogil:
    void rx_deposit(int, const int64_t*, int64_t, const double*, const double*, const double*,
                    int64_t, double*)
    void rx_collect(int, const int64_t*, int64_t, const double*, const double*, const double*,
                    int64_t, double*)


def deposit(const int64_t[::1] offsets, const double[::1] position, const double[::1] weight,
            const double[:, ::1] values, double[:, ::1] grid, int64_t begin, int64_t end):
    """Spread each point's weight times its group's values over the nodes around it."""
    with nogil:
        rx_deposit(level(), &offsets[begin], end - begin, &position[0], &weight[0],
                   &values[begin, 0], grid.shape[1], &grid[0, 0])


def collect(const int64_t[::1] offsets, const double[::1] position, const double[::1] weight,
            const double[:, ::1] grid, double[:, ::1] out, int64_t begin, int64_t end):
    """Add to each group the grid's values at its points, times their weights."""
    with nogil:
        rx_collect(level(), &offsets[begin], end - begin, &position[0], &weight[0], &grid[0, 0],
                   grid.shape[1], &out[begin, 0])
