#include "near_pairs.h"

#include <math.h>

#include "vector_math.h"

#define TILE RX_PAIR_TILE
/* Partial sums per row, whatever the width of a register. */
#define LANES 8
#define EACH(j) RX_KEEP_LOOP for (int j = 0; j < TILE; j++)
/* Added to every squared bandwidth, so that equal covariates give a step, and 1/2 at a tie. */
#define FLOOR 1e-22

enum { RESIDUAL, AT_RISK, EVENT, RADIUS, COVARIATES };

/* 1 / sqrt(x). With wide registers, Newton's steps from a guess in the bits beat the divider. */
RX_INLINE double inverse_root(double x) {
#if RX_LANES > 2
    double y = rx_from_bits(UINT64_C(0x5fe6eb50c7b537a9) - (rx_bits(x) >> 1)), half = 0.5 * x;
    y *= 1.5 - half * y * y;
    y *= 1.5 - half * y * y;
    y *= 1.5 - half * y * y;
    return y * (1.5 - half * y * y);
#else
    return 1.0 / sqrt(x);
#endif
}

/* Phi(-t) / phi(t) on [0, 7]: a least-squares polynomial, within 1e-14 once multiplied by phi. */
RX_INLINE double mills_ratio(double t) {
    double u = 4.0 / (4.0 + t);
    double y = 0.027367777624355896;
    y = y * u - 0.2713768684597383;
    y = y * u + 1.1713825441507675;
    y = y * u - 2.845491408773841;
    y = y * u + 4.2652086770091735;
    y = y * u - 4.309154765095762;
    y = y * u + 3.333437866034985;
    y = y * u - 1.5793019518651399;
    y = y * u + 0.8852431570967084;
    y = y * u + 0.043972844467788506;
    y = y * u + 0.28592493288686543;
    y = y * u + 0.2458849341733198;
    y = y * u + 0.00021639806602136158;
    return y;
}

/* One row against a tile. Each stage is a short loop of its own, which keeps the pipelines full. */
typedef struct {
    double added[TILE];   /* what the tile's rows add to r^2 */
    double square[TILE];  /* r^2 */
    double inverse[TILE]; /* 1 / r */
    double t[TILE];       /* |e_b - e_a| / r */
    double density[TILE]; /* phi(t), or 0 for a pair that is out of reach or not after a */
    double tail[TILE];    /* Phi(-t), with the sign of e_b - e_a */
} Pairs;

RX_INLINE void weigh(const double *__restrict row, const double *__restrict tile, int64_t p,
                     double variance, double added, int64_t skip, Pairs *__restrict s) {
    const double e = row[RESIDUAL];
    EACH(j) s->square[j] = (row[COVARIATES] - tile[COVARIATES * TILE + j]) *
                           (row[COVARIATES] - tile[COVARIATES * TILE + j]);
    for (int64_t k = COVARIATES + 1; k < COVARIATES + p; k++) {
        const double z = row[k], *column = tile + k * TILE;
        EACH(j) s->square[j] += (z - column[j]) * (z - column[j]);
    }
    EACH(j) {
        s->square[j] = s->square[j] * variance + (s->added[j] + added);
        s->inverse[j] = inverse_root(s->square[j]);
        double t = fabs(tile[j] - e) * s->inverse[j];
        s->t[j] = t < RX_PAIR_REACH ? t : RX_PAIR_REACH;
    }
    EACH(j) {
        double density = 0.3989422804014327 * rx_exp(-0.5 * s->t[j] * s->t[j]);
        s->density[j] = s->t[j] < RX_PAIR_REACH ? density : 0.0;
    }
    for (int64_t j = 0; j < skip; j++) s->density[j] = 0.0;
    EACH(j) {
        double tail = s->density[j] * mills_ratio(s->t[j]);
        s->tail[j] = tile[j] >= e ? tail : -tail;
    }
}

/* Copy rows into columns of TILE values, padded with weight 0. Returns the largest radius. */
RX_INLINE double load_tile(const double *rows, int64_t size, int64_t width, double *tile) {
    double radius = 0.0;
    for (int64_t j = 0; j < TILE; j++) {
        const double *row = rows + (j < size ? j : size - 1) * width;
        for (int64_t k = 0; k < width; k++) tile[k * TILE + j] = row[k];
        if (j >= size) tile[AT_RISK * TILE + j] = tile[EVENT * TILE + j] = 0.0;
        radius = row[RADIUS] > radius ? row[RADIUS] : radius;
    }
    return radius;
}

RX_INLINE void load_added(const double *added, int64_t b, int64_t size, Pairs *s) {
    for (int64_t j = 0; j < TILE; j++) s->added[j] = FLOOR + (added && j < size ? added[b + j] : 0.0);
}

RX_INLINE int out_of_reach(const double *row, const double *tile, double radius) {
    double reach = row[RADIUS] + radius;
    return row[RESIDUAL] + reach < tile[0] || row[RESIDUAL] - reach > tile[TILE - 1];
}

RX_INLINE double *aligned(double *scratch) {
    return scratch + (8 - (uintptr_t)scratch / sizeof(double) % 8) % 8;
}

/* For one covariate, add tail and density times (z - column) to each row of the tile, and their sums
 * to the lanes of the one row. The inner loop is unrolled, so those sums stay in registers. */
RX_INLINE void spread(double z, const double *__restrict column, const Pairs *__restrict s,
                      double *__restrict others, double *__restrict own) {
    RX_KEEP_LOOP for (int l = 0; l < LANES; l++) {
        double tail = own[l], density = own[LANES + l];
        for (int j = 0; j < TILE; j += LANES) {
            const double difference = z - column[j + l];
            others[j + l] += s->tail[j + l] * difference;
            tail += s->tail[j + l] * difference;
            others[TILE + j + l] += s->density[j + l] * difference;
            density += s->density[j + l] * difference;
        }
        own[l] = tail, own[LANES + l] = density;
    }
}

void RX_NAME(rx_near_gehan)(const double *rows, int64_t p, double variance, const double *added,
                            const int64_t *block, double *scratch, double *out_a, double *out_b,
                            double *objective) {
    const int64_t width = COVARIATES + p, a0 = block[0], a1 = block[1], b0 = block[2], b1 = block[3];
    Pairs *s = (Pairs *)aligned(scratch);
    double *tile = (double *)(s + 1), *others = tile + width * TILE, *own = others + 2 * p * TILE;
    double loss[TILE] = {0.0};
    memset(own, 0, (size_t)((a1 - a0) * 2 * p * LANES) * sizeof(double));
    for (int64_t b = b0; b < b1; b += TILE) {
        const int64_t size = b1 - b < TILE ? b1 - b : TILE;
        const double radius = load_tile(rows + b * width, size, width, tile);
        load_added(added, b, size, s);
        memset(others, 0, (size_t)(2 * p * TILE) * sizeof(double));
        for (int64_t a = a0; a < a1 && a + 1 < b + size; a++) {
            const double *row = rows + a * width, at_risk = row[AT_RISK], event = row[EVENT];
            if (out_of_reach(row, tile, radius)) continue;
            weigh(row, tile, p, variance, added ? added[a] : 0.0, a + 1 - b, s);
            EACH(j) {
                double both = event * tile[AT_RISK * TILE + j] + at_risk * tile[EVENT * TILE + j];
                double over_r = both * s->inverse[j];
                loss[j] += over_r * s->square[j] * (s->density[j] - s->t[j] * fabs(s->tail[j]));
                s->tail[j] *= -both;
                s->density[j] *= over_r;
            }
            for (int64_t k = 0; k < p; k++)
                spread(row[COVARIATES + k], tile + (COVARIATES + k) * TILE, s,
                       others + 2 * k * TILE, own + 2 * ((a - a0) * p + k) * LANES);
        }
        for (int64_t j = 0; j < size; j++) {
            double *out = out_b + (b - b0 + j) * 2 * p;
            for (int64_t k = 0; k < p; k++)
                out[k] = others[2 * k * TILE + j], out[p + k] = -others[(2 * k + 1) * TILE + j];
        }
    }
    for (int64_t i = 0; i < a1 - a0; i++) {
        for (int64_t k = 0; k < 2 * p; k++) {
            double sum = 0.0;
            for (int l = 0; l < LANES; l++) sum += own[(i * 2 * p + k) * LANES + l];
            out_a[i * 2 * p + k % 2 * p + k / 2] = sum;
        }
    }
    *objective = 0.0;
    for (int j = 0; j < TILE; j++) *objective += loss[j];
}

void RX_NAME(rx_near_weights)(const double *rows, int64_t p, double variance, const double *added,
                              const int64_t *block, double *scratch, double *tail, double *density) {
    const int64_t width = COVARIATES + p, a0 = block[0], a1 = block[1], b0 = block[2], b1 = block[3];
    Pairs *s = (Pairs *)aligned(scratch);
    double *tile = (double *)(s + 1);
    for (int64_t b = b0; b < b1; b += TILE) {
        const int64_t size = b1 - b < TILE ? b1 - b : TILE;
        const double radius = load_tile(rows + b * width, size, width, tile);
        load_added(added, b, size, s);
        for (int64_t a = a0; a < a1 && a + 1 < b + size; a++) {
            if (out_of_reach(rows + a * width, tile, radius)) continue;
            weigh(rows + a * width, tile, p, variance, added ? added[a] : 0.0, a + 1 - b, s);
            /* Where the covariates all but agree, 1 / r would only magnify rounding errors. */
            EACH(j) s->density[j] *= s->square[j] > 1e4 * FLOOR ? s->inverse[j] : 0.0;
            const int64_t at = (a - a0) * (b1 - b0) + b - b0;
            memcpy(tail + at, s->tail, (size_t)size * sizeof(double));
            memcpy(density + at, s->density, (size_t)size * sizeof(double));
        }
    }
}
