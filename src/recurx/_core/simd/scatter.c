#include "scatter.h"

#include "widths.h"

#define BLOCK 1024
/* Tables outgrow the cache, so rows are requested this many steps before they are needed. */
#define AHEAD(width) ((width) <= 2 ? 96 : 16)
#define NARROW 12

RX_INLINE void prefetch_row(const double *row, int64_t width) {
    for (int64_t j = 0; j < width; j += 8) RX_PREFETCH(row + j);
    if (width > 2) RX_PREFETCH(row + width - 1);
}

/* List the items whose targets are in range, without a branch, and count them. */
RX_INLINE int64_t in_range(const int64_t *target, int64_t begin, int64_t end, int64_t low,
                           int64_t high, int64_t *__restrict mine) {
    int64_t count = 0;
    for (int64_t i = begin; i < end; i++) {
        mine[count] = i;
        count += (uint64_t)(target[i] - low) < (uint64_t)(high - low);
    }
    return count;
}

RX_INLINE void scatter(const int64_t *target, const int64_t *source, const double *weight,
                       double sign, int64_t n, const double *__restrict x, int64_t p,
                       int64_t stride, int totals, int64_t low, int64_t high,
                       double *__restrict out) {
    const int64_t width = p + totals;
    const int64_t ahead = AHEAD(width);
    int64_t mine[BLOCK];
    for (int64_t begin = 0; begin < n; begin += BLOCK) {
        const int64_t end = n - begin < BLOCK ? n : begin + BLOCK;
        const int64_t count = in_range(target, begin, end, low, high, mine);
        for (int64_t k = 0; k < count; k++) {
            int64_t i = mine[k], next = mine[k + ahead < count ? k + ahead : k];
            double w = weight ? sign * weight[i] : sign, *row = out + target[i] * width;
            int64_t from = (source ? source[i] : i) * stride;
            prefetch_row(out + target[next] * width, width);
            if (p) prefetch_row(x + (source ? source[next] : next) * stride, p);
            if (totals) row[0] += w;
            for (int64_t j = 0; j < p; j++) row[totals + j] += w * x[from + j];
        }
    }
}

/* With weights alone the loop is so short that the processor looks far enough ahead by itself. */
RX_INLINE void scatter_weights(const int64_t *target, const double *weight, double sign, int64_t n,
                               int64_t low, int64_t high, double *__restrict out) {
    int64_t mine[BLOCK];
    for (int64_t begin = 0; begin < n; begin += BLOCK) {
        const int64_t end = n - begin < BLOCK ? n : begin + BLOCK;
        int64_t count = 0;
        for (int64_t i = begin; i < end; i++)
            count += (uint64_t)(target[i] - low) < (uint64_t)(high - low);
        if (count > (end - begin) * 15 / 16) { /* a branch that is seldom wrong */
            for (int64_t i = begin; i < end; i++)
                if ((uint64_t)(target[i] - low) < (uint64_t)(high - low))
                    out[target[i]] += weight ? sign * weight[i] : sign;
        } else if (count) {
            count = in_range(target, begin, end, low, high, mine);
            for (int64_t k = 0; k < count; k++)
                out[target[mine[k]]] += weight ? sign * weight[mine[k]] : sign;
        }
    }
}

void RX_NAME(rx_scatter)(const int64_t *target, const int64_t *source, const double *weight,
                         double sign, int64_t n, const double *x, int64_t p, int64_t stride,
                         int totals, int64_t low, int64_t high, double *out) {
    if (!p) {
        if (totals) scatter_weights(target, weight, sign, n, low, high, out);
        return;
    }
#define CALL(width)                                                                       \
    if (totals) scatter(target, source, weight, sign, n, x, width, stride, 1, low, high, out); \
    else scatter(target, source, weight, sign, n, x, width, stride, 0, low, high, out)
    RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
}

void RX_NAME(rx_scatter_strip)(const int32_t *target, const int32_t *source, const double *weight,
                               int64_t n, const double *__restrict x, double *__restrict out) {
    for (int64_t i = 0; i < n; i++) {
        const double *from = x + (int64_t)source[i] * RX_STRIP, w = weight[i];
        double *row = out + (int64_t)target[i] * RX_STRIP;
        RX_KEEP_LOOP
        for (int j = 0; j < RX_STRIP; j++) row[j] += w * from[j];
    }
}

RX_INLINE void differences(const int64_t *last, const int64_t *before, int64_t n,
                           const double *__restrict table, int64_t p, double *__restrict out) {
    for (int64_t i = 0; i < n; i++, out += p) {
        int64_t next = i + AHEAD(p) < n ? i + AHEAD(p) : i;
        if (last[next] >= 0) prefetch_row(table + last[next] * p, p);
        if (last[i] >= 0)
            for (int64_t j = 0; j < p; j++) out[j] = table[last[i] * p + j];
        else
            for (int64_t j = 0; j < p; j++) out[j] = 0.0;
        if (!before) continue;
        if (before[next] >= 0) prefetch_row(table + before[next] * p, p);
        if (before[i] >= 0)
            for (int64_t j = 0; j < p; j++) out[j] -= table[before[i] * p + j];
    }
}

void RX_NAME(rx_differences)(const int64_t *last, const int64_t *before, int64_t n,
                             const double *table, int64_t p, double *out) {
#define CALL(width) differences(last, before, n, table, width, out)
    RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
}

RX_INLINE void running_sums(int64_t begin, int64_t end, const double *weight,
                            const double *x, int64_t p, int64_t stride, double *out) {
    double sums[NARROW] = {0.0};
    for (int64_t g = begin; g < end; g++) {
        double w = weight ? weight[g] : 1.0;
        if (p <= NARROW)
            for (int64_t j = 0; j < p; j++) out[g * p + j] = sums[j] += w * x[g * stride + j];
        else if (g == begin)
            for (int64_t j = 0; j < p; j++) out[g * p + j] = w * x[g * stride + j];
        else
            for (int64_t j = 0; j < p; j++) out[g * p + j] = out[(g - 1) * p + j] + w * x[g * stride + j];
    }
}

void RX_NAME(rx_running_sums)(const int64_t *bounds, int64_t runs, const double *weight,
                              const double *x, int64_t p, int64_t stride, double *out) {
    for (int64_t run = 0; run < runs; run++) {
#define CALL(width) running_sums(bounds[run], bounds[run + 1], weight, x, width, stride, out)
        RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
    }
}

RX_INLINE void sweep_back(int64_t begin, int64_t end, double *__restrict table, int64_t p,
                          int means, double *__restrict scratch, double *__restrict totals,
                          double *shrink) {
    double narrow[NARROW], *sums = p <= NARROW ? narrow : scratch;
    double total = 0.0, peak = 0.0, least = *shrink;
    for (int64_t j = 0; j < p; j++) sums[j] = 0.0;
    for (int64_t g = end - 1; g >= begin; g--) {
        double *row = table + g * (p + 1), factor;
        totals[g] = row[0] = total += row[0];
        peak = total > peak ? total : peak;
        if (total < least * peak) least = total / peak;
        factor = !means ? 1.0 : total > 0.0 ? 1.0 / total : 0.0;
        for (int64_t j = 0; j < p; j++) row[1 + j] = factor * (sums[j] += row[1 + j]);
    }
    *shrink = least;
}

void RX_NAME(rx_sweep_back)(const int64_t *bounds, int64_t runs, double *table, int64_t p,
                            int means, double *scratch, double *totals, double *shrink) {
    for (int64_t run = 0; run < runs; run++) {
#define CALL(width) \
    sweep_back(bounds[run], bounds[run + 1], table, width, means, scratch, totals, shrink)
        RX_BY_WIDTH_TO_12(p, CALL)
#undef CALL
    }
}
