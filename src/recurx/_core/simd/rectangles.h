/* Double sums of polynomials in (s, t) over rectangles cut by a line; see double_sums.py.
 *
 * A polynomial is its coefficients on T_k(s) T_l(t), Chebyshev polynomials of degree below m. */
#ifndef RX_RECTANGLES_H
#define RX_RECTANGLES_H

#include "dispatch.h"

#define RX_MAX_ORDER 16
/* The kernels take m = 1, 4, 8, 12 or 16. This is the least of them that holds `order` terms. */
#define RX_PADDED_ORDER(order) ((order) == 1 ? 1 : ((order) + 3) / 4 * 4)

/* Masses at sorted times in (low, high], and the sorted ends of the rectangles on that axis. */
typedef struct {
    const double *time, *mass, *end;
    const int64_t *who; /* twice the rectangle, plus 1 at its upper end */
    int64_t n;
    double low, high;
} rx_axis;

/* Rectangle p owns the events span[2p] to span[2p + 1]. A null size means 1. */
typedef struct {
    const double *time, *size;
    const int64_t *span;
    double low, high;
} rx_events;

/* With coef (patterns, m, q, m), a kernel adds to `totals` (n, q); without, to the weighted
 * `moments` (patterns, m, m). A null pattern means that there is only one. */
typedef struct {
    int64_t n, m, q;
    const int64_t *pattern;
    const double *weight, *coef;
    double *moments, *totals;
} rx_sums;

/* Where a sweep has got to. It starts as zeros. */
typedef struct {
    int64_t done, i, j, a, b, both;
    double f[RX_MAX_ORDER], g[RX_MAX_ORDER], h[RX_MAX_ORDER * RX_MAX_ORDER];
    double carried[RX_MAX_ORDER], at_risk;
} rx_place;

/* A pass over step * s + shift < step * t: forwards in time (step 1) or backwards (-1). Each call
 * moves `place` on by about `stride` points, until it is done. Given coef, it adds to `gradient`
 * (points of t, q), and `totals` may be null. `work` starts as (n + (m + 1) q) m zeros, and `open`
 * as 2 n. */
RX_KERNEL(rx_sweep,
          (const rx_axis *s, const rx_axis *t, int step, double shift, const rx_sums *sums,
           double *gradient, double *work, int8_t *open, rx_place *place, int64_t stride),
          (s, t, step, shift, sums, gradient, work, open, place, stride))
/* Over the own pairs of events, with low < t - s <= high, of the rectangles from begin to end. */
RX_KERNEL(rx_own_pairs,
          (const rx_events *s, const rx_events *t, double low, double high, const rx_sums *sums,
           int64_t begin, int64_t end),
          (s, t, low, high, sums, begin, end))

#endif
