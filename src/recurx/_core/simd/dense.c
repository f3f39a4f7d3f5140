#include "dense.h"

#include <float.h>
#include <math.h>

#include "vector_math.h"
#include "widths.h"

#define BLOCK 128
#define PITCH RX_GRAM_PITCH
#define NARROW 12
/* A tile of the cross-product is 4 by TILE sums, as many as the registers hold. */
#define TILE (RX_LANES == 8 ? 4 : 2)

RX_INLINE void linear(const double *__restrict x, int64_t n, int64_t p,
                      const double *__restrict beta, double *__restrict out) {
    for (int64_t i = 0; i < n; i++, x += p) {
        double sum = 0.0;
        int64_t j = 0;
        if (p >= 2 * RX_LANES + 4) {
            double lanes[RX_LANES] = {0.0};
            for (; j + RX_LANES <= p; j += RX_LANES)
                for (int l = 0; l < RX_LANES; l++) lanes[l] += x[j + l] * beta[j + l];
            for (int l = 0; l < RX_LANES; l++) sum += lanes[l];
        }
        for (; j < p; j++) sum += x[j] * beta[j];
        out[i] = sum;
    }
}

void RX_NAME(rx_linear)(const double *x, int64_t n, int64_t p, const double *beta,
                        const double *offset, double *out) {
#define CALL(width) linear(x, n, width, beta, out)
    RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
    if (offset)
        for (int64_t i = 0; i < n; i++) out[i] += offset[i];
}

void RX_NAME(rx_weighted_exp)(double *values, const double *weight, int64_t n) {
    for (int64_t i = 0; i < n; i++) values[i] = rx_exp(values[i]);
    if (weight)
        for (int64_t i = 0; i < n; i++) values[i] *= weight[i];
}

void RX_NAME(rx_weighted_log_sum)(const double *values, const double *weight, int64_t n,
                                  double *out) {
    double terms[BLOCK] = {0.0}, total = 0.0;
    for (int64_t begin = 0; begin < n; begin += BLOCK) {
        int64_t size = n - begin < BLOCK ? n - begin : BLOCK;
        for (int64_t i = 0; i < size; i++) {
            double x = values[begin + i], w = weight[begin + i], term = w * rx_log(x);
            term = x >= DBL_MIN ? term : NAN;
            term = x <= DBL_MAX ? term : NAN;
            terms[i] += w != 0.0 ? term : 0.0;
        }
    }
    for (int i = 0; i < BLOCK; i++) total += terms[i];
    *out = total;
}

RX_INLINE void transpose(const double *__restrict x, int64_t size, int64_t p, int64_t stride,
                         double *__restrict columns) {
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j < p; j++) columns[j * PITCH + i] = x[i * stride + j];
}

/* sums[a][b] = left[a] . right[b] over one block */
static void tile_products(const double *__restrict left, const double *__restrict right,
                          double sums[4][TILE]) {
    double lanes[4][TILE][RX_LANES] = {{{0.0}}};
    for (int i = 0; i < BLOCK; i += RX_LANES)
        RX_KEEP_LOOP
        for (int l = 0; l < RX_LANES; l++)
            for (int a = 0; a < 4; a++)
                for (int b = 0; b < TILE; b++)
                    lanes[a][b][l] += left[a * PITCH + i + l] * right[b * PITCH + i + l];
    for (int a = 0; a < 4; a++)
        for (int b = 0; b < TILE; b++) {
            double *v = lanes[a][b];
            for (int half = RX_LANES / 2; half > 0; half /= 2)
                for (int l = 0; l < half; l++) v[l] += v[l + half];
            sums[a][b] = v[0];
        }
}

/* A few columns need no transposing: each row is read as whole registers, running over into the
 * next row, and the lanes past p are ignored. The caller keeps that overrun inside the matrix. */
RX_INLINE void narrow_gram(const double *__restrict x, int64_t n, int64_t p, int64_t stride,
                           const double *__restrict weight, const double *__restrict vector,
                           int64_t k, double *__restrict out) {
    double sums[NARROW][RX_LANES] = {{0.0}}, last[RX_LANES] = {0.0};
    for (int64_t i = 0; i < n; i++, x += stride) {
        const double w = weight[i], v = vector[i];
        RX_KEEP_LOOP
        for (int l = 0; l < RX_LANES; l++) {
            const double weighted = w * x[k + l];
            last[l] += v * x[k + l];
            sums[0][l] += x[0] * weighted;
            if (p > 1) sums[1][l] += x[1] * weighted;
            if (p > 2) sums[2][l] += x[2] * weighted;
            if (p > 3) sums[3][l] += x[3] * weighted;
            if (p > 4) sums[4][l] += x[4] * weighted;
            if (p > 5) sums[5][l] += x[5] * weighted;
            if (p > 6) sums[6][l] += x[6] * weighted;
            if (p > 7) sums[7][l] += x[7] * weighted;
            if (p > 8) sums[8][l] += x[8] * weighted;
            if (p > 9) sums[9][l] += x[9] * weighted;
            if (p > 10) sums[10][l] += x[10] * weighted;
            if (p > 11) sums[11][l] += x[11] * weighted;
        }
    }
    for (int l = 0; l < RX_LANES && k + l < p; l++) {
        for (int64_t j = 0; j < p; j++) out[j * p + k + l] += sums[j][l];
        out[p * p + k + l] += last[l];
    }
}

static void narrow_rows(const double *x, int64_t n, int64_t p, int64_t stride, const double *weight,
                        const double *vector, double *out) {
    double ones[BLOCK];
    for (int i = 0; i < BLOCK; i++) ones[i] = 1.0;
    for (int64_t begin = 0; begin < n; begin += BLOCK) {
        int64_t size = n - begin < BLOCK ? n - begin : BLOCK;
        const double *w = weight ? weight + begin : ones, *v = vector ? vector + begin : ones;
        for (int64_t k = 0; k < p; k += RX_LANES) {
#define CALL(width) narrow_gram(x + begin * stride, size, width, stride, w, v, k, out)
            RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
        }
    }
}

void RX_NAME(rx_gram)(const double *x, int64_t n, int64_t p, int64_t stride, const double *weight,
                      const double *vector, double *scratch, double *out) {
    double *plain = scratch + (8 - (uintptr_t)scratch / 8 % 8) % 8;
    double *weighted = plain + (p + 4) * PITCH, sums[4][TILE];
    int64_t done = p <= NARROW && stride > 0 && n > 8 ? n - 8 : 0;
    narrow_rows(x, done, p, stride, weight, vector, out);
    for (int64_t begin = done; begin < n; begin += BLOCK) {
        int64_t size = n - begin < BLOCK ? n - begin : BLOCK;
        if (begin == done || size < BLOCK) memset(plain, 0, 2 * (p + 4) * PITCH * sizeof(double));
#define CALL(width) transpose(x + begin * stride, size, width, stride, plain)
        RX_BY_WIDTH(p, CALL)
#undef CALL
        for (int64_t j = 0; j < p; j++)
            for (int64_t i = 0; i < size; i++)
                weighted[j * PITCH + i] = plain[j * PITCH + i] * (weight ? weight[begin + i] : 1.0);
        for (int64_t i = 0; i < size; i++) weighted[p * PITCH + i] = vector ? vector[begin + i] : 1.0;
        for (int64_t j = 0; j <= p; j += 4)
            for (int64_t k = 0; k < j + 4 && k < p; k += TILE) {
                tile_products(weighted + j * PITCH, plain + k * PITCH, sums);
                for (int a = 0; a < 4 && j + a <= p; a++)
                    for (int b = 0; b < TILE && k + b < p; b++) out[(j + a) * p + k + b] += sums[a][b];
            }
    }
}

RX_INLINE void combine(double *__restrict out, int64_t n, int64_t p, const double *a,
                       const double *b, const double *__restrict x, int64_t stride) {
    /* A test for null inside the loop becomes a masked load from null, which is very slow. */
    const double one = 1.0, *keeps = a ? a : &one, *adds = b ? b : &one;
    for (int64_t i = 0; i < n; i++, keeps += a != 0, adds += b != 0) {
        const double keep = *keeps, add = *adds;
        for (int64_t j = 0; j < p; j++) out[i * p + j] = keep * out[i * p + j] + add * x[i * stride + j];
    }
}

void RX_NAME(rx_combine)(double *out, int64_t n, int64_t p, const double *a, const double *b,
                         const double *x, int64_t stride) {
#define CALL(width) combine(out, n, width, a, b, x, stride)
    RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
}
