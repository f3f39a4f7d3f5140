/* Finding times in a grid. Each stratum's range is cut into as many equal buckets as it has cells,
 * and `first` holds the first cell at or after each bucket. `times` is padded with 4 values. */
#ifndef RX_CELLS_H
#define RX_CELLS_H

#include "dispatch.h"

typedef struct {
    const double *times, *origin, *scale;
    const int64_t *bounds, *first;
} rx_grid;

static inline int64_t rx_bucket(double t, double origin, double scale, double last) {
    double position = (t - origin) * scale;
    position = position > 0.0 ? position : 0.0;
    return (int64_t)(position < last ? position : last);
}

/* The first cell of each query's stratum (0 if null) that is not below t + relative |t| + shift. */
RX_KERNEL(rx_locate,
          (const rx_grid *grid, const double *query, const int64_t *stratum, int64_t n,
           double relative, double shift, int64_t *out),
          (grid, query, stratum, n, relative, shift, out))

#endif
