#include "rectangles.h"

#include <math.h>
#include <string.h>

#define SQUARE (RX_MAX_ORDER * RX_MAX_ORDER)
#define LANES(l, m) RX_KEEP_LOOP for (int64_t l = 0; l < (m); l++)
#define TERMS(k, m) RX_UNROLL for (int64_t k = 0; k < (m); k++)
#define BY_ORDER(m, CALL)         \
    switch (m) {                  \
        case 1: CALL(1); break;   \
        case 4: CALL(4); break;   \
        case 8: CALL(8); break;   \
        case 12: CALL(12); break; \
        default: CALL(16);        \
    }

/* T_k = 2 T_2 T_(k-2) - T_(k-4): two chains that run side by side. */
RX_INLINE void chebyshev(double x, int64_t m, double *__restrict out) {
    out[0] = 1;
    if (m == 1) return;
    const double twice = 4 * x * x - 2;
    out[1] = x, out[2] = 0.5 * twice, out[3] = (twice - 1) * x;
    for (int64_t k = 4; k < m; k++) out[k] = twice * out[k - 2] - out[k - 4];
}

RX_INLINE void add(double *__restrict out, double a, const double *__restrict x, int64_t m) {
    LANES(l, m) out[l] += a * x[l];
}

/* A sum by halves, which the compiler may vectorise without reordering. It overwrites x. */
RX_INLINE double total(double *x, int64_t m) {
    if (m == 1) return x[0];
    for (int64_t k = 4; k < m; k += 4) LANES(l, 4) x[l] += x[k + l];
    return (x[0] + x[2]) + (x[1] + x[3]);
}

/* Credit rectangle p with a * h + b * x y'. */
RX_INLINE void credit_inline(const rx_sums *sums, int64_t p, double a, const double *__restrict h,
                             double b, const double *__restrict x, const double *__restrict y,
                             int64_t m, int64_t q) {
    if (!q) {
        double *__restrict out = sums->moments + sums->pattern[p] * m * m;
        a *= sums->weight[p], b *= sums->weight[p];
        for (int64_t k = 0; k < m; k++)
            LANES(l, m) out[k * m + l] += a * h[k * m + l] + b * x[k] * y[l];
        return;
    }
    const double *__restrict c = sums->coef + sums->pattern[p] * m * q * m;
    for (int64_t r = 0; r < q; r++) {
        double sum[RX_MAX_ORDER];
        LANES(l, m) {
            double with_h = 0, with_x = 0;
            TERMS(k, m) {
                with_h += c[(k * q + r) * m + l] * h[k * m + l];
                with_x += c[(k * q + r) * m + l] * x[k];
            }
            sum[l] = a * with_h + b * y[l] * with_x;
        }
        sums->totals[p * q + r] += total(sum, m);
    }
}

/* linear += a * c, and constant += b * x'c. */
RX_INLINE void update_inline(double *__restrict linear, double *__restrict constant, double a,
                             double b, const double *__restrict x, const double *__restrict c,
                             int64_t m, int64_t q) {
    if (a != 0) add(linear, a, c, m * q * m);
    if (b == 0) return;
    for (int64_t r = 0; r < q; r++)
        LANES(l, m) {
            double sum = 0;
            TERMS(k, m) sum += x[k] * c[(k * q + r) * m + l];
            constant[r * m + l] += b * sum;
        }
}

/* At the two highest orders these steps far outweigh a call, so all their uses share one copy. */
RX_APART void credit_wide(const rx_sums *sums, int64_t p, double a, const double *__restrict h,
                          double b, const double *__restrict x, const double *__restrict y) {
    if (sums->m == 12) credit_inline(sums, p, a, h, b, x, y, 12, sums->q);
    else credit_inline(sums, p, a, h, b, x, y, 16, sums->q);
}

RX_APART void update_wide(double *__restrict linear, double *__restrict constant, double a,
                          double b, const double *__restrict x, const double *__restrict c,
                          int64_t m, int64_t q) {
    if (m == 12) update_inline(linear, constant, a, b, x, c, 12, q);
    else update_inline(linear, constant, a, b, x, c, 16, q);
}

#define CREDIT(...) \
    (m > 8 ? credit_wide(given, __VA_ARGS__) : credit_inline(&sums, __VA_ARGS__, m, q))
#define UPDATE(...) (m > 8 ? update_wide(__VA_ARGS__, m, q) : update_inline(__VA_ARGS__, m, q))

/* f and g are the running sums of mass times the basis on each axis, and h that of f dg'. While a
 * rectangle is open on both axes it gains dh + offset dg', where offset comes from f at its ends so
 * far; so it needs work only at its four ends. The gradient at t is basis(t)'(constant + f'linear),
 * both summed over the rectangles that are open there. */
RX_INLINE void sweep(const rx_axis s, const rx_axis t, const int64_t step, double shift,
                     const rx_sums *given, double *__restrict gradient, double *__restrict offsets,
                     int8_t *__restrict open, rx_place *place, int64_t stride, const int64_t m,
                     const int64_t q) {
    const rx_sums sums = *given;
    const int credited = sums.moments || sums.totals;
    const int64_t ends = 2 * sums.n, back = step < 0;
    const int64_t s_first = back * (s.n - 1), t_first = back * (t.n - 1), first = back * (ends - 1);
    const double s_centre = (s.low + s.high) / 2, s_scale = 2 / (s.high - s.low);
    const double t_centre = (t.low + t.high) / 2, t_scale = 2 / (t.high - t.low);
    const double sign = (double)step;
    double *linear = offsets + sums.n * m, *constant = linear + m * q * m;
    int64_t i = place->i, j = place->j, a = place->a, b = place->b, both = place->both;
    double f[RX_MAX_ORDER], g[RX_MAX_ORDER], h[SQUARE];
    memcpy(f, place->f, sizeof f), memcpy(g, place->g, sizeof g), memcpy(h, place->h, sizeof h);
    /* Each basis is made one point ahead: a vector load would stall on its fresh scalar stores. */
    double s_basis[RX_MAX_ORDER] = {0}, basis[RX_MAX_ORDER] = {0};
    if (i < s.n) chebyshev((s.time[s_first + step * i] - s_centre) * s_scale, m, s_basis);
    if (j < t.n) chebyshev((t.time[t_first + step * j] - t_centre) * t_scale, m, basis);
    place->done = 1;
    for (; stride; stride--) {
        const int64_t at_s = s_first + step * i, at_t = t_first + step * j;
        const double next_s = i < s.n ? sign * s.time[at_s] : INFINITY;
        const double next_t = j < t.n ? sign * t.time[at_t] : INFINITY;
        if (j == t.n && !credited) return;
        for (; a < ends && sign * s.end[first + step * a] <= next_s; a++) {
            const int64_t who = s.who[first + step * a], p = who >> 1;
            const int64_t opens = step * (1 - 2 * (who & 1)), change = opens * open[2 * p + 1];
            open[2 * p] += (int8_t)opens;
            if (i) add(offsets + p * m, (double)-opens, f, m);
            if (!change) continue;
            both += change;
            if (q && j < t.n) {
                const double w = change * sums.weight[p];
                UPDATE(linear, constant, w, i ? -w : 0, f, sums.coef + sums.pattern[p] * m * q * m);
            }
            if (credited && j) CREDIT(p, (double)-change, h, (double)change, f, g);
        }
        if (i < s.n && next_s + shift < next_t) {
            add(f, s.mass[at_s], s_basis, m);
            if (++i < s.n) chebyshev((s.time[at_s + step] - s_centre) * s_scale, m, s_basis);
            continue;
        }
        for (; b < ends && sign * t.end[first + step * b] <= next_t; b++) {
            const int64_t who = t.who[first + step * b], p = who >> 1;
            const int64_t opens = step * (1 - 2 * (who & 1)), change = opens * open[2 * p];
            open[2 * p + 1] += (int8_t)opens;
            both += change;
            if (q && j < t.n)
                UPDATE(linear, constant, change * sums.weight[p], i ? opens * sums.weight[p] : 0,
                       offsets + p * m, sums.coef + sums.pattern[p] * m * q * m);
            if (credited && j) CREDIT(p, (double)-change, h, (double)-opens, offsets + p * m, g);
        }
        if (j == t.n) return;
        for (int64_t r = 0; r < q; r++) {
            double row[RX_MAX_ORDER];
            if (both)
                LANES(l, m) {
                    double sum = constant[r * m + l];
                    TERMS(k, m) sum += f[k] * linear[(k * q + r) * m + l];
                    row[l] = sum * basis[l];
                }
            else
                LANES(l, m) row[l] = constant[r * m + l] * basis[l];
            gradient[at_t * q + r] += total(row, m);
        }
        if (credited) {
            add(g, t.mass[at_t], basis, m);
            if (both)
                for (int64_t k = 0; k < m; k++) add(h + k * m, t.mass[at_t] * f[k], basis, m);
        }
        if (++j < t.n) chebyshev((t.time[at_t + step] - t_centre) * t_scale, m, basis);
    }
    place->done = 0, place->i = i, place->j = j, place->a = a, place->b = b, place->both = both;
    memcpy(place->f, f, sizeof f), memcpy(place->g, g, sizeof g), memcpy(place->h, h, sizeof h);
}

/* A function for each copy: the compiler's time grows faster than a function's length. */
#define SWEEP(name, m, q)                                                                     \
    RX_APART void name(const rx_axis *s, const rx_axis *t, int step, double shift,            \
                       const rx_sums *sums, double *gradient, double *work, int8_t *open,     \
                       rx_place *place, int64_t stride) {                                     \
        sweep(*s, *t, step, shift, sums, gradient, work, open, place, stride, m, q);          \
    }
#define SWEEPS(m) SWEEP(moments_##m, m, 0) SWEEP(totals_##m, m, sums->q)
SWEEPS(1) SWEEP(totals_1_by_1, 1, 1) SWEEP(totals_1_by_4, 1, 4)
SWEEPS(4) SWEEP(totals_4_by_1, 4, 1)
SWEEPS(8) SWEEP(totals_8_by_1, 8, 1) SWEEP(totals_8_by_2, 8, 2)
SWEEPS(12)
SWEEPS(16)

void RX_NAME(rx_sweep)(const rx_axis *s, const rx_axis *t, int step, double shift,
                       const rx_sums *sums, double *gradient, double *work, int8_t *open,
                       rx_place *place, int64_t stride) {
#define RUN(name) name(s, t, step, shift, sums, gradient, work, open, place, stride)
#define CALL(m) RUN((sums->q ? totals_##m : moments_##m))
    if (sums->m == 1 && sums->q == 1) RUN(totals_1_by_1);
    else if (sums->m == 1 && sums->q == 4) RUN(totals_1_by_4);
    else if (sums->m == 4 && sums->q == 1) RUN(totals_4_by_1);
    else if (sums->m == 8 && sums->q == 1) RUN(totals_8_by_1);
    else if (sums->m == 8 && sums->q == 2) RUN(totals_8_by_2);
    else BY_ORDER(sums->m, CALL)
#undef CALL
}

/* The sum of size times the basis over one rectangle's events in the box. */
RX_INLINE void event_sums(const rx_events e, int64_t p, int64_t m, double *__restrict out) {
    const double centre = (e.low + e.high) / 2, scale = 2 / (e.high - e.low);
    double basis[RX_MAX_ORDER];
    LANES(l, m) out[l] = 0;
    RX_KEEP_LOOP for (int64_t i = e.span[2 * p]; i < e.span[2 * p + 1]; i++) {
        const int inside = (e.low < e.time[i]) & (e.time[i] <= e.high);
        if (m > 1 && !inside) continue;
        chebyshev((e.time[i] - centre) * scale, m, basis);
        add(out, e.size ? inside * e.size[i] : inside, basis, m);
    }
}

/* A window slides over the first events, so the cost is linear in events and not in pairs. */
RX_INLINE void own_pairs(const rx_events s, const rx_events t, double low, double high,
                         const rx_sums *given, int64_t begin, int64_t end, const int64_t m) {
    const rx_sums sums = *given;
    const int64_t q = sums.q;
    const double s_centre = (s.low + s.high) / 2, s_scale = 2 / (s.high - s.low);
    const double t_centre = (t.low + t.high) / 2, t_scale = 2 / (t.high - t.low);
    double f[RX_MAX_ORDER], basis[RX_MAX_ORDER] = {0}, own[SQUARE] = {0};
    for (int64_t p = begin; p < end; p++) {
        if (low == -INFINITY && high == INFINITY) {
            event_sums(s, p, m, f);
            if (f[0] == 0 && !s.size) continue;
            event_sums(t, p, m, basis);
            CREDIT(p, 0, own, 1, f, basis);
            continue;
        }
        int64_t head = s.span[2 * p], last = s.span[2 * p + 1], found = 0;
        while (head < last && s.time[head] <= s.low) head++;
        while (head < last && s.time[last - 1] > s.high) last--;
        if (head == last) continue;
        int64_t tail = head;
        LANES(l, m) f[l] = 0;
        for (int64_t j = t.span[2 * p]; j < t.span[2 * p + 1]; j++) {
            const double time = t.time[j];
            if (!(t.low < time && time <= t.high)) continue;
            for (; head < last && s.time[head] + low < time; head++) {
                chebyshev((s.time[head] - s_centre) * s_scale, m, basis);
                add(f, s.size ? s.size[head] : 1, basis, m);
            }
            for (; tail < head && s.time[tail] + high < time; tail++) {
                chebyshev((s.time[tail] - s_centre) * s_scale, m, basis);
                add(f, s.size ? -s.size[tail] : -1, basis, m);
            }
            if (tail == head) continue;
            chebyshev((time - t_centre) * t_scale, m, basis);
            const double size = t.size ? t.size[j] : 1, kept = (double)found;
            for (int64_t k = 0; k < m; k++)
                LANES(l, m) own[k * m + l] = kept * own[k * m + l] + size * f[k] * basis[l];
            found = 1;
        }
        if (found) CREDIT(p, 1, own, 0, f, basis);
    }
}

#define OWN_PAIRS(m)                                                                             \
    RX_APART void own_pairs_##m(const rx_events *s, const rx_events *t, double low, double high, \
                                const rx_sums *sums, int64_t begin, int64_t end) {               \
        own_pairs(*s, *t, low, high, sums, begin, end, m);                                       \
    }
OWN_PAIRS(1) OWN_PAIRS(4) OWN_PAIRS(8) OWN_PAIRS(12) OWN_PAIRS(16)

void RX_NAME(rx_own_pairs)(const rx_events *s, const rx_events *t, double low, double high,
                           const rx_sums *sums, int64_t begin, int64_t end) {
#define CALL(m) own_pairs_##m(s, t, low, high, sums, begin, end)
    BY_ORDER(sums->m, CALL)
#undef CALL
}
