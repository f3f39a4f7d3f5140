#include "rectangles.h"

#include <math.h>

#define SQUARE (RX_MAX_ORDER * RX_MAX_ORDER)
#define BLOCK 64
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

/* With y = T_2(x), T_k(x) is a polynomial in y, times x if k is odd. Row d holds the terms in y^d.
 * Horner's rule then makes all k at once, where the recurrence would store them one by one and
 * stall the vector load that follows. */
static const double IN_Y[RX_MAX_ORDER / 2][RX_MAX_ORDER] = {
    {1, 1, 0, -1, -1, -1, 0, 1, 1, 1, 0, -1, -1, -1, 0, 1},
    {0, 0, 1, 2, 0, -2, -3, -4, 0, 4, 5, 6, 0, -6, -7, -8},
    {0, 0, 0, 0, 2, 4, 0, -4, -8, -12, 0, 12, 18, 24, 0, -24},
    {0, 0, 0, 0, 0, 0, 4, 8, 0, -8, -20, -32, 0, 32, 56, 80},
    {0, 0, 0, 0, 0, 0, 0, 0, 8, 16, 0, -16, -48, -80, 0, 80},
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 32, 0, -32, -112, -192},
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32, 64, 0, -64},
    {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 64, 128},
};
static const double ODD[RX_MAX_ORDER + 1] = {0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0};

RX_INLINE void chebyshev(double x, int64_t m, double *__restrict out) {
    const double y = 2 * x * x - 1;
    const int64_t degree = (m - 1) / 2;
    if (m == 1) {
        out[0] = 1;
        return;
    }
    LANES(l, m) {
        double sum = IN_Y[degree][l];
        TERMS(d, degree) sum = sum * y + IN_Y[degree - 1 - d][l];
        out[l] = sum * (ODD[l] * x + ODD[l + 1]);
    }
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

RX_INLINE const double *coef_of(const rx_sums *sums, int64_t p, int64_t m, int64_t q) {
    return sums->coef + (sums->pattern ? sums->pattern[p] : 0) * m * q * m;
}

/* Credit rectangle p with a * h + b * x y'. */
RX_INLINE void credit_inline(const rx_sums *sums, int64_t p, double a, const double *__restrict h,
                             double b, const double *__restrict x, const double *__restrict y,
                             int64_t m, int64_t q) {
    if (!q) {
        double *__restrict out = sums->moments + (sums->pattern ? sums->pattern[p] : 0) * m * m;
        a *= sums->weight[p], b *= sums->weight[p];
        LANES(l, m) {
            const double gain = b * y[l];
            TERMS(k, m) out[k * m + l] += a * h[k * m + l] + x[k] * gain;
        }
        return;
    }
    const double *__restrict c = coef_of(sums, p, m, q);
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

/* How many of some ascending times, which end in four infinities, are below `bound` when shifted.
 * The first k are. Four at a time, since a branch for each would be wrong half the time. */
RX_INLINE int64_t count_below(const double *time, int64_t k, double shift, double bound) {
    int64_t more;
    do {
        more = 0;
        TERMS(l, 4) more += time[k + l] + shift < bound;
        k += more;
    } while (more == 4);
    return k;
}

/* From the point `at`, the signed times of `size` points, and the running sums after the first. */
RX_INLINE void sum_block(const rx_axis *s, int64_t at, int64_t step, int64_t size, double centre,
                         double scale, int64_t m, double *__restrict times,
                         double *__restrict prefix) {
    double f[RX_MAX_ORDER], basis[RX_MAX_ORDER];
    LANES(l, m) f[l] = prefix[l];
    for (int64_t k = 0; k < size; k++, at += step) {
        times[k] = (double)step * s->time[at];
        chebyshev((s->time[at] - centre) * scale, m, basis);
        LANES(l, m) prefix[(k + 1) * m + l] = f[l] += s->mass[at] * basis[l];
    }
    TERMS(l, 4) times[size + l] = INFINITY;
}

/* f and g are the running sums of mass times the basis on each axis, and h that of f dg'. While a
 * rectangle is open on both axes it gains dh + offset dg', where offset comes from f at its ends so
 * far; so it needs work only at its four ends. The gradient at t is basis(t)'(constant + f'linear),
 * both summed over the rectangles that are open there.
 *
 * With one pattern its coefficients factor out, and an end costs m in place of m^2: the weighted
 * masses of s that meet a point of t have the sums `met` = at_risk f + carried. The gradient is then
 * met'coef basis(t), and the moments are the sum of met dg'.
 *
 * The points of s are summed a block ahead, so that the loop turns only for those of t. */
RX_INLINE void sweep(const rx_axis s, const rx_axis t, const int64_t step, double shift,
                     const rx_sums *given, double *__restrict gradient, double *__restrict offsets,
                     int8_t *__restrict open, rx_place *place, int64_t stride, const int64_t m,
                     const int64_t q) {
    const rx_sums sums = *given;
    const int single = !sums.pattern, credited = q ? sums.totals != 0 : !single;
    const int64_t ends = 2 * sums.n, back = step < 0;
    const int64_t s_first = back * (s.n - 1), t_first = back * (t.n - 1), first = back * (ends - 1);
    const double s_centre = (s.low + s.high) / 2, s_scale = 2 / (s.high - s.low);
    const double t_centre = (t.low + t.high) / 2, t_scale = 2 / (t.high - t.low);
    const double sign = (double)step;
    double *linear = offsets + sums.n * m, *constant = linear + m * q * m;
    int64_t j = place->j, a = place->a, b = place->b, both = place->both;
    /* The block is the `size` points from `base`, of which i are passed; `beyond` is the next. */
    int64_t base = place->i, size = 0, i = 0;
    double times[BLOCK + 4], prefix[(BLOCK + 1) * RX_MAX_ORDER], beyond = INFINITY;
    double g[RX_MAX_ORDER], h[SQUARE], carried[RX_MAX_ORDER], at_risk = place->at_risk;
    LANES(l, m) prefix[l] = place->f[l], g[l] = place->g[l], carried[l] = place->carried[l];
    LANES(l, m * m) h[l] = place->h[l];
    TERMS(l, 4) times[l] = INFINITY;
    for (; stride > 0; stride--) {
        if ((place->done = j == t.n && !credited)) break;
        if (i == size && base + size < s.n) {
            LANES(l, m) prefix[l] = prefix[size * m + l];
            base += size, i = 0, size = s.n - base < BLOCK ? s.n - base : BLOCK, stride -= size;
            sum_block(&s, s_first + step * base, step, size, s_centre, s_scale, m, times, prefix);
            beyond = base + size < s.n ? sign * s.time[s_first + step * (base + size)] : INFINITY;
        }
        const int64_t at_t = t_first + step * j;
        const double next_t = j < t.n ? sign * t.time[at_t] : INFINITY;
        int64_t before = i;
        i = count_below(times, i, shift, next_t);
        const double next_s = times[i] < beyond ? times[i] : beyond;
        for (; a < ends && sign * s.end[first + step * a] <= next_s; a++) {
            before = count_below(times, before, 0, sign * s.end[first + step * a]);
            const double *f = prefix + before * m;
            const int64_t who = s.who[first + step * a], p = who >> 1;
            const int64_t opens = step * (1 - 2 * (who & 1)), change = opens * open[2 * p + 1];
            open[2 * p] += (int8_t)opens;
            if (base + before) add(offsets + p * m, (double)-opens, f, m);
            if (!change) continue;
            both += change;
            const double w = change * sums.weight[p];
            if (single) at_risk += w, add(carried, -w, f, m);
            else if (q && j < t.n)
                UPDATE(linear, constant, w, base + before ? -w : 0, f, coef_of(&sums, p, m, q));
            if (credited && j) CREDIT(p, (double)-change, h, (double)change, f, g);
        }
        if (i == size && base + size < s.n) continue;
        for (; b < ends && sign * t.end[first + step * b] <= next_t; b++) {
            const int64_t who = t.who[first + step * b], p = who >> 1;
            const int64_t opens = step * (1 - 2 * (who & 1)), change = opens * open[2 * p];
            const double w = change * sums.weight[p], part = base + i ? opens * sums.weight[p] : 0;
            open[2 * p + 1] += (int8_t)opens;
            both += change;
            if (single) {
                at_risk += w;
                if (base + i) add(carried, part, offsets + p * m, m);
            } else if (q && j < t.n)
                UPDATE(linear, constant, w, part, offsets + p * m, coef_of(&sums, p, m, q));
            if (credited && j) CREDIT(p, (double)-change, h, (double)-opens, offsets + p * m, g);
        }
        if ((place->done = j == t.n)) break;
        const double *f = prefix + i * m, *matrix = single ? sums.coef : linear;
        const double mass = t.mass[at_t], scale = !both ? 0 : single ? at_risk : 1;
        double basis[RX_MAX_ORDER], met[RX_MAX_ORDER];
        chebyshev((t.time[at_t] - t_centre) * t_scale, m, basis);
        LANES(l, m) met[l] = scale * f[l] + carried[l];
        for (int64_t r = 0; r < q; r++) {
            double row[RX_MAX_ORDER];
            LANES(l, m) {
                double sum = constant[r * m + l];
                TERMS(k, m) sum += met[k] * matrix[(k * q + r) * m + l];
                row[l] = sum * basis[l];
            }
            gradient[at_t * q + r] += total(row, m);
        }
        if (credited) add(g, mass, basis, m);
        if (credited ? both : !q) {
            const double *left = credited ? f : met;
            LANES(l, m) {
                const double gain = mass * basis[l];
                TERMS(k, m) h[k * m + l] += left[k] * gain;
            }
        }
        j++;
    }
    if (place->done && !q && single) add(sums.moments, 1, h, m * m);
    place->i = base + i, place->j = j, place->a = a, place->b = b, place->both = both;
    LANES(l, m) place->f[l] = prefix[i * m + l], place->g[l] = g[l], place->carried[l] = carried[l];
    LANES(l, m * m) place->h[l] = h[l];
    place->at_risk = at_risk;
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
            LANES(l, m) {
                const double gain = size * basis[l];
                TERMS(k, m) own[k * m + l] = kept * own[k * m + l] + f[k] * gain;
            }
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
