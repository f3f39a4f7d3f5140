#include "cells.h"

#include <math.h>

#define BLOCK 256
#define AHEAD 12
#define SCAN 4

/* A look-up is two cache misses, so a block of them goes through each step together. */
void RX_NAME(rx_locate)(const rx_grid *grid, const double *query, const int64_t *stratum, int64_t n,
                        double relative, double shift, int64_t *out) {
    const double *times = grid->times;
    const int64_t *first = grid->first, *bounds = grid->bounds;
    double edge[BLOCK];
    int64_t low[BLOCK + AHEAD] = {0}, high[BLOCK];
    for (int64_t begin = 0; begin < n; begin += BLOCK) {
        const int64_t size = n - begin < BLOCK ? n - begin : BLOCK;
        for (int64_t k = 0; k < size; k++)
            edge[k] = query[begin + k] + (relative * fabs(query[begin + k]) + shift);
        if (stratum) {
            for (int64_t k = 0; k < size; k++) {
                const int64_t s = stratum[begin + k], cells = bounds[s + 1] - bounds[s];
                const double last = (double)(cells - (cells > 0));
                low[k] = bounds[s] + rx_bucket(edge[k], grid->origin[s], grid->scale[s], last);
                high[k] = low[k] + (cells > 0);
            }
        } else {
            const int64_t any = bounds[1] > 0;
            const double origin = grid->origin[0], scale = grid->scale[0];
            const double last = (double)(bounds[1] - any);
            for (int64_t k = 0; k < size; k++) {
                low[k] = rx_bucket(edge[k], origin, scale, last);
                high[k] = low[k] + any;
            }
        }
        for (int64_t k = 0; k < size; k++) {
            RX_PREFETCH(first + low[k + AHEAD]);
            low[k] = first[low[k]];
            high[k] = first[high[k]];
        }
        for (int64_t k = 0; k < size; k++) {
            int64_t a = low[k], b = high[k], below = 0;
            RX_PREFETCH(times + low[k + AHEAD]);
            RX_PREFETCH(times + low[k + AHEAD] + SCAN - 1);
            while (b - a > SCAN) {
                const int64_t middle = (a + b) >> 1, above = times[middle] < edge[k];
                a = above ? middle + 1 : a;
                b = above ? b : middle;
            }
            RX_KEEP_LOOP
            for (int64_t j = 0; j < SCAN; j++) below += (a + j < b) & (times[a + j] < edge[k]);
            out[begin + k] = a + below;
        }
    }
}
