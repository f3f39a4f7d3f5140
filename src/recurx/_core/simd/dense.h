/* Streaming passes over row-major matrices. `stride` is the distance between rows, in doubles.
 * A null weight means 1 and a null offset 0. */
#ifndef RX_DENSE_H
#define RX_DENSE_H

#include "dispatch.h"

/* Columns of 128 values lie this far apart, so that they do not share cache sets. */
#define RX_GRAM_PITCH 136
#define RX_GRAM_SCRATCH(p) (2 * ((p) + 4) * RX_GRAM_PITCH + 8)

/* out = offset + x beta */
RX_KERNEL(rx_linear,
          (const double *x, int64_t n, int64_t p, const double *beta, const double *offset,
           double *out),
          (x, n, p, beta, offset, out))
/* values = weight * exp(values) */
RX_KERNEL(rx_weighted_exp, (double *values, const double *weight, int64_t n), (values, weight, n))
/* *out = sum of weight * log(values) where weight != 0; NaN if such a value has no logarithm */
RX_KERNEL(rx_weighted_log_sum, (const double *values, const double *weight, int64_t n, double *out),
          (values, weight, n, out))
/* out is (p + 1) by p. Its lower triangle gains x' diag(weight) x, and its last row x' vector. */
RX_KERNEL(rx_gram,
          (const double *x, int64_t n, int64_t p, int64_t stride, const double *weight,
           const double *vector, double *scratch, double *out),
          (x, n, p, stride, weight, vector, scratch, out))
/* Row by row, out = a * out + b * x. With stride 0, x is one row. */
RX_KERNEL(rx_combine,
          (double *out, int64_t n, int64_t p, const double *a, const double *b, const double *x,
           int64_t stride),
          (out, n, p, a, b, x, stride))

#endif
