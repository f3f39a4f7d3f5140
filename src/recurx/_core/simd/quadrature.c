#include "quadrature.h"

#include <math.h>

#include "vector_math.h"

#define BLOCK 8
#define SUMS 17

/* The peak of c z - b e^z - h e^(a z), which is concave, and the curvature there. */
RX_INLINE double peak(double c, double b, double h, double a, double reach, double *curvature) {
    double z = log((c > 0.01 ? c : 0.01) / b);
    if (a > 0 && h > 0 && a * h * rx_exp(a * z) > c) z = log(c / (a * h)) / a;
    for (int j = 0; j < 200; j++) {
        double u = b * rx_exp(z), v = a * h * rx_exp(a * z), step;
        *curvature = u + a * v;
        step = (c - u - v) / *curvature;
        z += step > reach ? reach : step < -reach ? -reach : step;
        if (!(step * step * *curvature > 1e-4)) break;
    }
    return z;
}

void RX_NAME(rx_frailty_integrals)(int64_t n, const double *count, const double *expected,
                                   const double *dead, const double *hazard, double k, double a,
                                   const double *node, const double *width, int64_t stride,
                                   double *out) {
    const double reach = fabs(a) > 1 ? 1 / fabs(a) : 1.0;
    for (int64_t i = 0; i < n; i++) {
        const double d = dead[i], h = hazard[i], c = k + count[i] + a * d, b = k + expected[i];
        double curvature, sum[SUMS][BLOCK] = {{0}}, m[SUMS], w[BLOCK];
        const double mode = peak(c, b, h, a, reach, &curvature);
        const double top = c * mode - b * rx_exp(mode) - h * rx_exp(a * mode);
        /* The trapezoid rule's error falls exponentially with the peak's width, and with that of
         * the strip in which the integrand is analytic, over the step. */
        const double step = 1 / sqrt(2 * curvature + 6 / (reach * reach));
        for (int side = -1; side < 2; side += 2) {
            int first = RX_NODES / 2 - (side < 0) * BLOCK;
            for (; first >= 0 && first < RX_NODES; first += side * BLOCK) {
                RX_KEEP_LOOP
                for (int j = 0; j < BLOCK; j++) {
                    double z = mode + step * node[first + j], az = a * z;
                    double u = rx_exp(z), v = rx_exp(az > 100 ? 100 : az);
                    double p = width[first + j] * rx_exp(c * z - b * u - h * v - top);
                    double q = (d - h * v) * z, r = z - u + 1;
                    double pu = p * u, pv = p * v, pq = p * q, pr = p * r;
                    w[j] = p;
                    sum[0][j] += p;
                    sum[1][j] += pu, sum[2][j] += pv, sum[3][j] += pr, sum[4][j] += pq;
                    sum[5][j] += pu * u, sum[6][j] += pu * v, sum[7][j] += pu * r;
                    sum[8][j] += pu * q, sum[9][j] += pv * v, sum[10][j] += pv * r;
                    sum[11][j] += pv * q, sum[12][j] += pr * r, sum[13][j] += pr * q;
                    sum[14][j] += pq * q, sum[15][j] += pv * z, sum[16][j] += pv * z * z;
                }
                if (!(w[side < 0 ? 0 : BLOCK - 1] > 1e-14)) break;
            }
        }
        for (int s = 0; s < SUMS; s++)
            m[s] = ((sum[s][0] + sum[s][4]) + (sum[s][1] + sum[s][5])) +
                   ((sum[s][2] + sum[s][6]) + (sum[s][3] + sum[s][7]));
        const double share = 1 / m[0], sign[4] = {-1, -1, 1, 1};
        double *o = out + i;
        o[0] = top + log(step * m[0]);
        for (int s = 1; s < SUMS; s++) m[s] *= share;
        for (int x = 0, s = 5; x < 4; x++) {
            o[(1 + x) * stride] = sign[x] * m[1 + x];
            for (int y = x; y < 4; y++, s++)
                o[s * stride] = sign[x] * sign[y] * (m[s] - m[1 + x] * m[1 + y]);
        }
        o[11 * stride] -= m[15];
        o[14 * stride] -= h * m[16];
    }
}
