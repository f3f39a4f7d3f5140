/* Paths of the joint dynamic model: sums over the segments of observed ones, whose arrays
 * `segments.py` describes, and the simulator, whose arrays `dynamics.py` describes. */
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

/* The marker, or health. */
typedef struct {
    int64_t n_states;
    const double *rates, *exit_rate, *effect;
} rx_chain;

typedef struct {
    int64_t n_types, n_features, n_bins, max_steps;
    double tolerance;
    const double *shape, *rate, *youngest, *oldest, *knots, *hazards, *features, *count_effect;
    const double *bin_scale, *bin_hazards;
    const int64_t *bounds, *bin_knots;
    const uint8_t *resets, *absorbing;
    rx_chain chains[2];
} rx_law;

typedef struct {
    double *time, *age;
    const double *until, *speed, *offset;
    int64_t *counts, *steps, *state[2];
    uint8_t *outside;
} rx_paths;

/* The paths next:end draw, one after the other, from a PCG64 generator. Low words come first. */
typedef struct {
    int64_t next, end;
    uint64_t state[2], increment[2];
} rx_stream;

/* Unless `time` is null, each step's time and (path, process, marker, health) are appended.
 * `exploded` becomes the path that passed max_steps or overflowed; no later path goes on. */
typedef struct {
    double *time;
    int64_t *rows, used, exploded;
} rx_steps;

#define RX_STREAMS 64
#define RX_ADVANCE_SCRATCH(n_types, n_features) (RX_STREAMS * ((n_types) + 3) * (12 + (n_features)))

/* Take up to `rounds` steps in each of up to RX_STREAMS streams at a time, exactly. A step draws
 * every clock anew, so a path may stop and resume anywhere. `scratch` starts as zeros. */
RX_KERNEL(rx_advance,
          (const rx_law *law, const rx_paths *paths, rx_stream *streams, int64_t n_streams,
           int64_t rounds, double *scratch, rx_steps *steps),
          (law, paths, streams, n_streams, rounds, scratch, steps))

#endif
