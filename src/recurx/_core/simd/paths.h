/* Sums over the segments of observed paths. `segments.py` describes the arrays. */
#ifndef RX_PATHS_H
#define RX_PATHS_H

#include "dispatch.h"

/* Segment i of unit u has the row patterns[pattern[i]] + units[u], and the risk
 * weight[i] * pattern_risk[pattern[i]] * unit_risk[u]. A null weight means 1. Rows are `width`
 * long, a multiple of 8. A table's row leave[i] counts for the segment, and its row enter[i]
 * against it, unless `enter` is null. */
typedef struct {
    int64_t width;
    const int64_t *bounds;
    const int32_t *pattern, *enter, *leave;
    const double *patterns, *units, *weight, *pattern_risk, *unit_risk;
} rx_segments;

/* Add each segment's risk times its row to the table, for the units begin:end. */
RX_KERNEL(rx_add_risks, (const rx_segments *s, int64_t begin, int64_t end, double *table),
          (s, begin, end, table))
/* A segment expects its risk times its share of the table `hazard`. Add that to by_pattern, and
 * that times its pattern to by_unit, less its risk times its share of `drift` if that is given. */
RX_KERNEL(rx_add_expected,
          (const rx_segments *s, int64_t begin, int64_t end, const double *hazard,
           const double *drift, double *by_pattern, double *by_unit),
          (s, begin, end, hazard, drift, by_pattern, by_unit))

#endif
