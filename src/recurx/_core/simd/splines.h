/* Cubic B-spline binning. Group i owns the points offsets[i] to offsets[i + 1]. A point at
 * position x, in nodes, touches the four nodes from floor(x) - 1, which must be on the grid. */
#ifndef RX_SPLINES_H
#define RX_SPLINES_H

#include "dispatch.h"

/* grid[node] += weight * B(node - position) * values[group] */
RX_KERNEL(rx_deposit,
          (const int64_t *offsets, int64_t n, const double *position, const double *weight,
           const double *values, int64_t width, double *grid),
          (offsets, n, position, weight, values, width, grid))
/* out[group] += weight * B(node - position) * grid[node] */
RX_KERNEL(rx_collect,
          (const int64_t *offsets, int64_t n, const double *position, const double *weight,
           const double *grid, int64_t width, double *out),
          (offsets, n, position, weight, grid, width, out))

#endif
