#include "splines.h"

#include "widths.h"

/* The four weights, times `weight`. Returns the first node. */
RX_INLINE int64_t basis(double position, double weight, double *b) {
    int64_t node = (int64_t)position;
    double u = position - (double)node, v = 1.0 - u, sixth = weight * (1.0 / 6);
    b[0] = sixth * v * v * v;
    b[1] = sixth * (4.0 + u * u * (3.0 * u - 6.0));
    b[2] = sixth * (4.0 + v * v * (3.0 * v - 6.0));
    b[3] = sixth * u * u * u;
    return node - 1;
}

RX_INLINE void deposit(const int64_t *offsets, int64_t n, const double *position,
                       const double *weight, const double *__restrict values, int64_t width,
                       double *__restrict grid) {
    for (int64_t i = 0; i < n; i++, values += width)
        for (int64_t a = offsets[i]; a < offsets[i + 1]; a++) {
            double b[4], *nodes = grid + width * basis(position[a], weight[a], b);
            for (int j = 0; j < 4; j++)
                for (int64_t k = 0; k < width; k++) nodes[j * width + k] += b[j] * values[k];
        }
}

void RX_NAME(rx_deposit)(const int64_t *offsets, int64_t n, const double *position,
                         const double *weight, const double *values, int64_t width, double *grid) {
#define CALL(w) deposit(offsets, n, position, weight, values, w, grid)
    RX_BY_WIDTH(width, CALL)
#undef CALL
}

RX_INLINE void collect(const int64_t *offsets, int64_t n, const double *position,
                       const double *weight, const double *__restrict grid, int64_t width,
                       double *__restrict out) {
    for (int64_t i = 0; i < n; i++, out += width)
        for (int64_t a = offsets[i]; a < offsets[i + 1]; a++) {
            double b[4];
            const double *nodes = grid + width * basis(position[a], weight[a], b);
            for (int64_t k = 0; k < width; k++)
                out[k] += b[0] * nodes[k] + b[1] * nodes[width + k] + b[2] * nodes[2 * width + k] +
                          b[3] * nodes[3 * width + k];
        }
}

void RX_NAME(rx_collect)(const int64_t *offsets, int64_t n, const double *position,
                         const double *weight, const double *grid, int64_t width, double *out) {
#define CALL(w) collect(offsets, n, position, weight, grid, w, out)
    RX_BY_WIDTH(width, CALL)
#undef CALL
}
