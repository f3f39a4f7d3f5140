/* Pairs of rows whose residuals are near enough for a smoothed step to differ from a step.
 *
 * A row holds its residual e, its weights at risk and as an event, a radius, and p covariates z.
 * A pair has the bandwidth r^2 = variance * |z_a - z_b|^2 + added[a] + added[b], where `added` may be
 * NULL, and is out of reach when its residuals differ by more than the sum of its radii. `block` is
 * a0, a1, b0, b1: the pairs a < b with a in [a0, a1) and b in [b0, b1), where the rows b are sorted
 * by residual.
 */
#ifndef RX_NEAR_PAIRS_H
#define RX_NEAR_PAIRS_H

#include "dispatch.h"

/* In bandwidths. The normal tail beyond it is 1.3e-12. */
#define RX_PAIR_REACH 7.0
#define RX_PAIR_TILE 64
#define RX_PAIR_SCRATCH(p, n_a) ((3 * (p) + 10) * RX_PAIR_TILE + 16 * (p) * (n_a) + 8)

/* What smoothing adds to the Gehan sums. Each row of out_a and out_b gets p sums of its pairs'
 * terms in the gradient, then p sums m for which the slope is the sum over rows of m z'. */
RX_KERNEL(rx_near_gehan,
          (const double *rows, int64_t p, double variance, const double *added,
           const int64_t *block, double *scratch, double *out_a, double *out_b, double *objective),
          (rows, p, variance, added, block, scratch, out_a, out_b, objective))
/* Into zeroed matrices of a by b: the step less Phi((e_b - e_a) / r), and phi / r. */
RX_KERNEL(rx_near_weights,
          (const double *rows, int64_t p, double variance, const double *added,
           const int64_t *block, double *scratch, double *tail, double *density),
          (rows, p, variance, added, block, scratch, tail, density))

#endif
