/* Sums by index, and running sums, over rows of p doubles. A null weight means 1. */
#ifndef RX_SCATTER_H
#define RX_SCATTER_H

#include "dispatch.h"

/* out[target[i]] += sign * weight[i] * x[source[i]] for the targets in [low, high).
 * A null source means i. With `totals`, rows of out are p + 1 long and start with the weight. */
RX_KERNEL(rx_scatter,
          (const int64_t *target, const int64_t *source, const double *weight, double sign,
           int64_t n, const double *x, int64_t p, int64_t stride, int totals, int64_t low,
           int64_t high, double *out),
          (target, source, weight, sign, n, x, p, stride, totals, low, high, out))
/* out[target[i]] += weight[i] * x[source[i]], for rows of one cache line that are in cache. */
#define RX_STRIP 8
RX_KERNEL(rx_scatter_strip,
          (const int32_t *target, const int32_t *source, const double *weight, int64_t n,
           const double *x, double *out),
          (target, source, weight, n, x, out))
/* out[i] = table[last[i]] - table[before[i]], where the index -1 reads as zero. */
RX_KERNEL(rx_differences,
          (const int64_t *last, const int64_t *before, int64_t n, const double *table, int64_t p,
           double *out),
          (last, before, n, table, p, out))
/* Running sums of weight * x, restarted at each of the runs' bounds. `out` may be `x`. */
RX_KERNEL(rx_running_sums,
          (const int64_t *bounds, int64_t runs, const double *weight, const double *x, int64_t p,
           int64_t stride, double *out),
          (bounds, runs, weight, x, p, stride, out))
/* In place, backward running sums of rows of p + 1 within each run. The first column also goes to
 * `totals`; with `means`, the others are divided by it. *shrink falls to the smallest ratio of a
 * total to the largest total summed before it. `scratch` holds p + 1 doubles. */
RX_KERNEL(rx_sweep_back,
          (const int64_t *bounds, int64_t runs, double *table, int64_t p, int means,
           double *scratch, double *totals, double *shrink),
          (bounds, runs, table, p, means, scratch, totals, shrink))

#endif
