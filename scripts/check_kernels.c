/* Every C kernel against a plain scalar loop written from its header, for machines that have no
 * Python: cross_compile.py runs it under qemu. It checks each instruction set that can run. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cells.h"
#include "dense.h"
#include "detect.h"
#include "near_pairs.h"
#include "paths.h"
#include "quadrature.h"
#include "rectangles.h"
#include "scatter.h"
#include "splines.h"

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define N 301 /* more than one block, and no whole number of registers */
#define TOLERANCE 1e-9

static int level, passed, failed;

static double uniform(void) {
    static uint64_t state = 1;
    state = state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return ((double)(state >> 11) + 0.5) / 9007199254740992.0;
}

static int64_t below(int64_t n) { return (int64_t)(uniform() * (double)n); }

/* Nothing is freed: the whole run takes a few megabytes. */
static double *zeros(int64_t n) {
    double *values = calloc((size_t)n + 1, sizeof(double));
    if (!values) abort();
    return values;
}

static double *draws(int64_t n, double low, double high) {
    double *values = zeros(n);
    FOR(i, n) values[i] = low + (high - low) * uniform();
    return values;
}

static double *copy(const double *values, int64_t n) {
    return memcpy(zeros(n), values, (size_t)n * sizeof(double));
}

/* Increasing, in (0, 1), and uneven. */
static double *sorted_draws(int64_t n) {
    double *values = draws(n + 1, 0, 1);
    FOR(i, n) values[i + 1] += values[i];
    FOR(i, n) values[i] /= values[n];
    return values;
}

static void expect(const char *name, const double *got, const double *wanted, int64_t n) {
    FOR(i, n) {
        if (fabs(got[i] - wanted[i]) <= TOLERANCE * (1 + fabs(wanted[i]))) continue;
        printf("%s, level %d: value %d is %.17g, not %.17g\n", name, level, (int)i, got[i],
               wanted[i]);
        failed++;
        return;
    }
    passed++;
}

static void check_exp_and_log(void) {
    double *x = draws(N, -700, 700), *w = draws(N, 0.5, 2), *y = copy(x, N), *ratio = zeros(N);
    double got, wanted = 0;
    rx_weighted_exp(level, y, w, N);
    FOR(i, N) ratio[i] = y[i] / exp(x[i]);
    expect("rx_weighted_exp", ratio, w, N);
    rx_weighted_log_sum(level, y, w, N, &got);
    FOR(i, N) wanted += w[i] * log(y[i]);
    expect("rx_weighted_log_sum", &got, &wanted, 1);
}

static void check_dense(int64_t p) {
    double *x = draws(N * p, -1, 1), *beta = draws(p, -1, 1), *a = draws(N, 0, 2);
    double *b = draws(N, -1, 1), *got = zeros(N), *wanted = copy(a, N);
    rx_linear(level, x, N, p, beta, a, got);
    FOR(i, N) FOR(j, p) wanted[i] += x[i * p + j] * beta[j];
    expect("rx_linear", got, wanted, N);

    got = zeros((p + 1) * p), wanted = zeros((p + 1) * p);
    rx_gram(level, x, N, p, p, a, b, zeros(RX_GRAM_SCRATCH(p)), got);
    FOR(j, p) FOR(k, j) got[k * p + j] = 0;
    FOR(i, N) FOR(j, p) {
        FOR(k, j + 1) wanted[j * p + k] += a[i] * x[i * p + j] * x[i * p + k];
        wanted[p * p + j] += b[i] * x[i * p + j];
    }
    expect("rx_gram", got, wanted, (p + 1) * p);

    got = draws(N * p, -1, 1), wanted = zeros(N * p);
    FOR(i, N * p) wanted[i] = a[i / p] * got[i] + b[i / p] * x[i];
    rx_combine(level, got, N, p, a, b, x, p);
    expect("rx_combine", got, wanted, N * p);
}

static void check_scatter(int64_t p) {
    const int64_t bounds[] = {0, 100, N}, width = p + 1;
    int64_t target[N], source[N];
    double *x = draws(N * width, 0.1, 1), *w = draws(N, 0, 2);
    double *got = zeros(N * width), *wanted = zeros(N * width), *totals = zeros(N), shrink = 1;
    FOR(i, N) target[i] = below(N + 1) - 1, source[i] = below(N);
    rx_scatter(level, target, source, w, -1, N, x, p, p, 1, 0, 200, got);
    FOR(i, N) FOR(j, width) {
        if (target[i] < 0 || target[i] >= 200) continue;
        wanted[target[i] * width + j] -= w[i] * (j ? x[source[i] * p + j - 1] : 1);
    }
    expect("rx_scatter", got, wanted, N * width);

    rx_differences(level, source, target, N, x, p, got);
    FOR(i, N) FOR(j, p)
        wanted[i * p + j] = x[source[i] * p + j] - (target[i] < 0 ? 0 : x[target[i] * p + j]);
    expect("rx_differences", got, wanted, N * p);

    wanted = zeros(N * p);
    rx_running_sums(level, bounds, 2, w, x, p, p, got);
    FOR(i, N) FOR(k, i + 1) FOR(j, p)
        if ((i < 100) == (k < 100)) wanted[i * p + j] += w[k] * x[k * p + j];
    expect("rx_running_sums", got, wanted, N * p);

    got = copy(x, N * width), wanted = zeros(N * width);
    rx_sweep_back(level, bounds, 2, got, p, 1, zeros(width), totals, &shrink);
    FOR(k, N) FOR(i, k + 1) FOR(j, width)
        if ((i < 100) == (k < 100)) wanted[i * width + j] += x[k * width + j];
    FOR(i, N) FOR(j, p) wanted[i * width + 1 + j] /= wanted[i * width];
    expect("rx_sweep_back", got, wanted, N * width);
}

static void check_strip(void) {
    int32_t target[N], source[N];
    double *x = draws(N * RX_STRIP, -1, 1), *w = draws(N, 0, 2), *got = draws(N * RX_STRIP, -1, 1);
    double *wanted = copy(got, N * RX_STRIP);
    FOR(i, N) target[i] = (int32_t)below(N / 4), source[i] = (int32_t)below(N);
    rx_scatter_strip(level, target, source, w, N, x, got);
    FOR(i, N) FOR(j, RX_STRIP)
        wanted[target[i] * RX_STRIP + j] += w[i] * x[source[i] * RX_STRIP + j];
    expect("rx_scatter_strip", got, wanted, N * RX_STRIP);
}

/* The log and its first derivatives, against a much finer rule on a fixed range. */
static void check_frailty_integrals(double power) {
    const double count[] = {0, 2, 9}, expected[] = {0.3, 2.5, 6}, dead[] = {0, 1, 1};
    const double hazard[] = {0.2, 0.5, 1.5}, k = 3, step = 0.01;
    double *node = zeros(RX_NODES), *width = zeros(RX_NODES), *got = zeros(3 * RX_MOMENTS);
    double wanted[5][3] = {{0}};
    FOR(g, RX_NODES) node[g] = (double)(g - RX_NODES / 2), width[g] = 1;
    rx_frailty_integrals(level, 3, count, expected, dead, hazard, k, power, node, width, 3, got);
    FOR(i, 3) {
        FOR(g, 2000) {
            const double z = step * (double)g - 15, u = exp(z), v = exp(power * z);
            const double factors[] = {1, -u, -v, z - u + 1, (dead[i] - hazard[i] * v) * z};
            const double density = exp((k + count[i] + power * dead[i]) * z -
                                       (k + expected[i]) * u - hazard[i] * v);
            FOR(j, 5) wanted[j][i] += step * density * factors[j];
        }
        FOR(j, 4) wanted[1 + j][i] /= wanted[0][i];
        wanted[0][i] = log(wanted[0][i]);
    }
    FOR(j, 5) expect("rx_frailty_integrals", got + 3 * j, wanted[j], 3);
}

static void check_locate(void) {
    const int64_t bounds[] = {0, N};
    int64_t first[N + 1] = {0}, stratum[N] = {0}, cell[N];
    double *times = zeros(N + 4), *query = draws(N, -0.1, 1.1), *even = sorted_draws(N);
    double got[N], *wanted = zeros(N), origin = 0, scale = N;
    const rx_grid grid = {times, &origin, &scale, bounds, first};
    FOR(g, N) times[g] = pow(even[g], 4); /* crowded buckets, and empty ones */
    FOR(b, N + 1) FOR(g, N) first[b] += rx_bucket(times[g], origin, scale, N - 1) < b;
    FOR(i, 50) query[i] = times[below(N)];
    FOR(i, N) FOR(g, N) wanted[i] += times[g] < query[i];
    FOR(stratified, 2) {
        rx_locate(level, &grid, query, stratified ? stratum : NULL, N, 0, 0, cell);
        FOR(i, N) got[i] = (double)cell[i];
        expect("rx_locate", got, wanted, N);
    }
}

static double b_spline(double x) {
    x = fabs(x);
    return (pow(fmax(2 - x, 0), 3) - 4 * pow(fmax(1 - x, 0), 3)) / 6;
}

static void check_splines(int64_t p) {
    const int64_t offsets[] = {0, 100, N}, nodes = 20;
    double *at = draws(N, 1, 17), *w = draws(N, 0, 2), *values = draws(2 * p, -1, 1);
    double *grid = zeros(nodes * p), *wanted = zeros(nodes * p), *got = zeros(2 * p);
    rx_deposit(level, offsets, 2, at, w, values, p, grid);
    FOR(i, N) FOR(g, nodes) FOR(j, p)
        wanted[g * p + j] += w[i] * b_spline((double)g - at[i]) * values[(i >= 100) * p + j];
    expect("rx_deposit", grid, wanted, nodes * p);

    wanted = zeros(2 * p);
    rx_collect(level, offsets, 2, at, w, grid, p, got);
    FOR(i, N) FOR(g, nodes) FOR(j, p)
        wanted[(i >= 100) * p + j] += w[i] * b_spline((double)g - at[i]) * grid[g * p + j];
    expect("rx_collect", got, wanted, 2 * p);
}

static void check_near_pairs(int64_t p) {
    const int64_t n = 150, width = 4 + p, block[] = {0, n, 0, n};
    const double variance = 1e-3;
    double *rows = draws(n * width, 0, 1), *residual = sorted_draws(n), got_loss, loss = 0;
    double *scratch = zeros(RX_PAIR_SCRATCH(p, n)), *tail = zeros(n * n), *density = zeros(n * n);
    double *got_tail = zeros(n * n), *got_density = zeros(n * n);
    double *got_a = zeros(2 * n * p), *got_b = zeros(2 * n * p);
    double *sums_a = zeros(2 * n * p), *sums_b = zeros(2 * n * p);
    FOR(i, n) {
        rows[i * width] = residual[i];
        rows[i * width + 3] = RX_PAIR_REACH * sqrt(variance * (double)p) / 2;
    }
    FOR(b, n) FOR(a, b) {
        const double *u = rows + a * width, *v = rows + b * width;
        const double both = u[2] * v[1] + u[1] * v[2];
        double square = 0;
        FOR(k, p) square += variance * pow(u[4 + k] - v[4 + k], 2);
        const double r = sqrt(square), t = (v[0] - u[0]) / r;
        const double phi = exp(-t * t / 2) / sqrt(8 * atan(1)), beyond = erfc(t / sqrt(2)) / 2;
        if (t >= RX_PAIR_REACH) continue;
        tail[a * n + b] = beyond, density[a * n + b] = phi / r;
        loss += both * r * (phi - t * beyond);
        FOR(k, p) {
            const double weighted = both * (u[4 + k] - v[4 + k]);
            sums_a[2 * a * p + k] -= weighted * beyond;
            sums_b[2 * b * p + k] -= weighted * beyond;
            sums_a[(2 * a + 1) * p + k] += weighted * phi / r;
            sums_b[(2 * b + 1) * p + k] -= weighted * phi / r;
        }
    }
    rx_near_weights(level, rows, p, variance, NULL, block, scratch, got_tail, got_density);
    expect("rx_near_weights, tail", got_tail, tail, n * n);
    expect("rx_near_weights, density", got_density, density, n * n);
    rx_near_gehan(level, rows, p, variance, NULL, block, scratch, got_a, got_b, &got_loss);
    expect("rx_near_gehan, objective", &got_loss, &loss, 1);
    expect("rx_near_gehan, first rows", got_a, sums_a, 2 * n * p);
    expect("rx_near_gehan, second rows", got_b, sums_b, 2 * n * p);
}

static void check_segments(int64_t width, int spans) {
    const int64_t bounds[] = {0, 100, N}, cells = 20, size = cells * width;
    int32_t pattern[N], enter[N], leave[N];
    const double *patterns = draws(5 * width, -1, 1), *units = draws(2 * width, -1, 1);
    const double *w = draws(N, 0, 2), *risks = draws(7, 0, 2), *hazard = draws(cells, 0, 1);
    const rx_segments s = {width, bounds, pattern, spans ? enter : NULL, leave,
                           patterns, units, w, risks, risks + 5};
    double *drift = draws(size, -1, 1), *got = zeros(size), *wanted = zeros(size);
    double *by_unit = zeros(2 * width), *unit_sums = zeros(2 * width);
    double by_pattern[5] = {0}, pattern_sums[5] = {0};
    FOR(i, N) {
        pattern[i] = (int32_t)below(5), leave[i] = (int32_t)below(cells);
        enter[i] = spans ? (int32_t)below(leave[i] + 1) : 0;
        const int64_t u = i >= 100, in = enter[i] * width, out = leave[i] * width;
        const double risk = w[i] * risks[pattern[i]] * risks[5 + u];
        const double expected = risk * (hazard[leave[i]] - spans * hazard[enter[i]]);
        pattern_sums[pattern[i]] += expected;
        FOR(j, width) {
            const double own = patterns[pattern[i] * width + j], z = own + units[u * width + j];
            wanted[out + j] += risk * z, wanted[in + j] -= spans * risk * z;
            unit_sums[u * width + j] += expected * own - risk * (drift[out + j] - drift[in + j]);
        }
    }
    rx_add_risks(level, &s, 0, 2, got);
    expect("rx_add_risks", got, wanted, size);
    rx_add_expected(level, &s, 0, 2, hazard, drift, by_pattern, by_unit);
    expect("rx_add_expected, by pattern", by_pattern, pattern_sums, 5);
    expect("rx_add_expected, by unit", by_unit, unit_sums, 2 * width);
}

/* PCG64 by long multiplication, with an increment of 1. */
static double next_double(uint64_t *state) {
    const uint64_t factor[] = {0x9fccf645, 0x4385df64, 0x1fc65da4, 0x2360ed05}, half = 0xffffffff;
    uint64_t digit[4] = {1};
    FOR(i, 4) {
        uint64_t carry = 0;
        FOR(j, 4 - i) {
            carry += digit[i + j] + (state[i / 2] >> 32 * (i % 2) & half) * factor[j];
            digit[i + j] = carry & half, carry >>= 32;
        }
    }
    FOR(i, 2) state[i] = digit[2 * i] | digit[2 * i + 1] << 32;
    const uint64_t bits = state[0] ^ state[1], turn = state[1] >> 58;
    return (double)((bits >> turn | bits << (64 - turn) % 64) >> 11) / 9007199254740992.0;
}

/* Two types that each renew their own age, a Weibull and one with knots, and no changes of state. */
static void check_simulator(void) {
    const double shape[] = {2, 1}, rate[] = {1, 2}, knots[] = {0, 0.5}, hazards[] = {0, 1};
    const double *zero = zeros(4 * N), *offset = draws(4 * N, -1, 1), *until = draws(N, 1, 3);
    const double *one = draws(2 * N, 1, 1), bin_hazards[] = {0, 0, 0, 1};
    const int64_t bounds[] = {0, 0, 2}, bin_knots[] = {0, 0, 0, 0, 0, 1, 0, 1};
    const uint8_t resets[] = {1, 0, 0, 0, 1, 0}, absorbing = 0;
    const rx_chain still = {1, zero, zero, zero};
    const rx_law law = {2, 0, 1, 1000, 0, shape, rate, zero, zero, knots, hazards, zero, zero, zero,
                        bin_hazards, bounds, bin_knots, resets, &absorbing, {still, still}};
    int64_t counts[2 * N] = {0}, taken[N] = {0}, state[N] = {0};
    uint8_t outside[N] = {0};
    const rx_paths paths = {zeros(N), zeros(2 * N), until, one, offset, counts, taken,
                            {state, state}, outside};
    rx_stream streams[N];
    rx_steps steps = {NULL, NULL, 0, -1};
    double *wanted = zeros(2 * N);
    FOR(i, N) {
        uint64_t bits[] = {(uint64_t)below(INT64_MAX / 2), (uint64_t)below(INT64_MAX / 2)};
        streams[i] = (rx_stream){i, i + 1, {bits[0], bits[1]}, {1, 0}};
        for (double left = until[i], wait[2], *age = wanted + 2 * i; left > 0;) {
            FOR(q, 2) wait[q] = -log(1 - next_double(bits)) / exp(offset[4 * i + q]);
            wait[0] = sqrt(age[0] * age[0] + wait[0]) - age[0], wait[1] /= 2;
            const double step = fmin(left, fmin(wait[0], wait[1]));
            FOR(q, 2) age[q] = wait[q] == step ? 0 : age[q] + step;
            left -= step;
        }
    }
    rx_advance(level, &law, &paths, streams, N, 100000, zeros(RX_ADVANCE_SCRATCH(2, 0)), &steps);
    expect("rx_advance", paths.age, wanted, 2 * N);
}

/* The polynomial with coefficients c on the unit square. */
static double polynomial(const double *c, int64_t m, double s, double t) {
    double value = 0, basis[RX_MAX_ORDER];
    FOR(l, m) basis[l] = cos((double)l * acos(2 * t - 1));
    FOR(k, m) {
        const double factor = cos((double)k * acos(2 * s - 1));
        FOR(l, m) value += c[k * m + l] * factor * basis[l];
    }
    return value;
}

static void check_rectangles(int64_t m) {
    /* Two overlapping rectangles; the first holds the second on the second axis. */
    const int64_t n = 30, pattern[] = {0, 0}, span[] = {0, 12, 12, 30};
    const int64_t s_who[] = {0, 2, 1, 3}, t_who[] = {0, 2, 3, 1};
    const double s_ends[] = {0.1, 0.3, 0.6, 0.9}, t_ends[] = {0.2, 0.4, 0.7, 0.95};
    const double weight[] = {0.5, 2}, shift = 0.05, *c = draws(m * m, -1, 1);
    const rx_axis s = {sorted_draws(n), draws(n, 0, 1), s_ends, s_who, n, 0, 1};
    const rx_axis t = {sorted_draws(n), draws(n, 0, 1), t_ends, t_who, n, 0, 1};
    const rx_events first = {s.time, s.mass, span, 0, 1}, second = {t.time, t.mass, span, 0, 1};
    double totals[2] = {0}, wanted[2] = {0}, own[2] = {0}, *gradient = zeros(n), *slope = zeros(n);
    const rx_sums sums = {2, m, 1, pattern, weight, c, NULL, totals};
    int8_t open[4] = {0};
    FOR(i, n) FOR(j, n) {
        const double a = s.time[i], b = t.time[j], term = s.mass[i] * polynomial(c, m, a, b);
        FOR(r, 2) {
            const int inside = s_ends[r] < a && a <= s_ends[r + 2] && t_ends[r] < b &&
                               b <= t_ends[3 - r] && a + shift < b;
            if (inside) wanted[r] += term * t.mass[j], slope[j] += weight[r] * term;
        }
        if ((i < 12) == (j < 12) && -0.1 < b - a && b - a <= 0.3) own[i >= 12] += term * t.mass[j];
    }
    double *work = zeros((3 + m) * m);
    for (rx_place place = {0}; !place.done;)
        rx_sweep(level, &s, &t, 1, shift, &sums, gradient, work, open, &place, 7);
    expect("rx_sweep, totals", totals, wanted, 2);
    expect("rx_sweep, gradient", gradient, slope, n);
    totals[0] = totals[1] = 0;
    rx_own_pairs(level, &first, &second, -0.1, 0.3, &sums, 0, 2);
    expect("rx_own_pairs", totals, own, 2);
}

int main(void) {
    const int64_t widths[] = {1, 2, 3, 4, 5, 6, 7, 21}, orders[] = {1, 4, 8, 12, 16};
    for (level = 0; level <= rx_best_level(); level++) {
        check_exp_and_log();
        check_locate();
        check_strip();
        check_frailty_integrals(-0.5);
        check_frailty_integrals(1.5);
        check_simulator();
        FOR(i, 8) {
            check_dense(widths[i]);
            check_scatter(widths[i]);
            check_splines(widths[i]);
        }
        FOR(p, 3) check_near_pairs(p + 1);
        FOR(i, 5) check_rectangles(orders[i]);
        FOR(i, 6) check_segments(8 * (i / 2 + 1), i % 2);
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed > 0;
}
