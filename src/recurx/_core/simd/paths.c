#include "paths.h"

#include <math.h>

#include "vector_math.h"

/* Tables outgrow the cache, so rows are requested this many segments before they are needed. */
#define AHEAD 12
#define EACH_COLUMN(j) \
    for (int64_t line = 0; line < width; line += 8) \
        RX_KEEP_LOOP for (int64_t j = line; j < line + 8; j++)

RX_INLINE void prefetch_row(const double *table, int64_t row, int64_t width) {
    for (int64_t j = 0; j < width; j += 8) RX_PREFETCH(table + row * width + j);
}

RX_INLINE void add_row(double *__restrict out, double factor, const double *a, const double *b,
                       double sign, int64_t width) {
    EACH_COLUMN(j) out[j] += factor * (b ? a[j] + sign * b[j] : a[j]);
}

/* A segment that is in no cell has no risk, which leaves no rounding error in the table. */
RX_INLINE double risk_of(const rx_segments *s, int64_t unit, int64_t i) {
    double risk = s->pattern_risk[s->pattern[i]] * s->unit_risk[unit];
    if (s->weight) risk *= s->weight[i];
    return s->enter && s->enter[i] == s->leave[i] ? 0.0 : risk;
}

RX_INLINE void add_risks(rx_segments s, int64_t width, int64_t begin, int64_t end, double *table) {
    const int64_t final = s.bounds[end] - 1;
    for (int64_t u = begin; u < end; u++)
        for (int64_t i = s.bounds[u]; i < s.bounds[u + 1]; i++) {
            int64_t next = i + AHEAD < final ? i + AHEAD : final;
            const double *own = s.patterns + s.pattern[i] * width, *shared = s.units + u * width;
            double risk = risk_of(&s, u, i);
            prefetch_row(table, s.leave[next], width);
            prefetch_row(s.patterns, s.pattern[next], width);
            RX_PREFETCH(s.pattern_risk + s.pattern[next]);
            if (s.enter) add_row(table + s.enter[i] * width, -risk, own, shared, 1.0, width);
            add_row(table + s.leave[i] * width, risk, own, shared, 1.0, width);
        }
}

void RX_NAME(rx_add_risks)(const rx_segments *s, int64_t begin, int64_t end, double *table) {
    if (s->width == 16) add_risks(*s, 16, begin, end, table);
    else add_risks(*s, s->width, begin, end, table);
}

RX_INLINE void add_expected(rx_segments s, int64_t width, int64_t begin, int64_t end,
                            const double *hazard, const double *drift, double *by_pattern,
                            double *by_unit) {
    const int64_t final = s.bounds[end] - 1;
    for (int64_t u = begin; u < end; u++)
        for (int64_t i = s.bounds[u]; i < s.bounds[u + 1]; i++) {
            int64_t next = i + AHEAD < final ? i + AHEAD : final;
            double risk = risk_of(&s, u, i), *out = by_unit + u * width;
            double expected = risk * (hazard[s.leave[i]] - (s.enter ? hazard[s.enter[i]] : 0.0));
            prefetch_row(s.patterns, s.pattern[next], width);
            RX_PREFETCH(s.pattern_risk + s.pattern[next]);
            RX_PREFETCH(hazard + s.leave[next]);
            by_pattern[s.pattern[i]] += expected;
            add_row(out, expected, s.patterns + s.pattern[i] * width, 0, 0.0, width);
            if (!drift) continue;
            prefetch_row(drift, s.leave[next], width);
            add_row(out, -risk, drift + s.leave[i] * width,
                    drift + (s.enter ? s.enter[i] : 0) * width, -1.0, width);
        }
}

void RX_NAME(rx_add_expected)(const rx_segments *s, int64_t begin, int64_t end,
                              const double *hazard, const double *drift, double *by_pattern,
                              double *by_unit) {
    if (s->width == 16) add_expected(*s, 16, begin, end, hazard, drift, by_pattern, by_unit);
    else add_expected(*s, s->width, begin, end, hazard, drift, by_pattern, by_unit);
}

/* The simulator of Tong, Liu and Pena (2024), section 7.1. One path's steps are a chain of branches
 * that cannot be predicted, so several streams take their steps together, each in a lane. Loops
 * run over whole blocks of 8 lanes, and so no lane's bits depend on its neighbours. */
#define LANES RX_STREAMS
#define EACH_LANE(l) \
    for (int64_t block = 0; block < n; block += 8) \
        RX_KEEP_LOOP for (int64_t l = block; l < block + 8; l++)
#define FOREVER rx_from_bits(UINT64_C(0x7ff0000000000000))

/* Processes are the event types, then the marker and health. Only types have an age. */
typedef struct {
    double offset[LANES], by_state[2][LANES], age[LANES], speed[LANES];
    double risk[LANES], wait[LANES];
} process;

typedef struct {
    uint64_t state[2][LANES], increment[2][LANES];
    double now[LANES], until[LANES], steps[LANES], outside[LANES], exit_rate[2][LANES];
    double uniform[LANES], soonest[LANES], winner[LANES], exploded[LANES];
    int64_t stream[LANES], path[LANES];
} lanes;

/* A look-up of `at` among the knots first:first + size. */
typedef struct {
    double at;
    int64_t first, size, lane, type;
} query;

/* For the lanes with a positive `wanted`, the next double of NumPy's PCG64 (O'Neill 2014). */
static void draw(lanes *s, int64_t n, const double *wanted) {
    const uint64_t low = UINT64_C(0x4385df649fccf645), high = UINT64_C(0x2360ed051fc65da4);
    const uint64_t half = 0xffffffffu;
    double mask[LANES];
    EACH_LANE(l) mask[l] = wanted ? wanted[l] : 1.0;
    EACH_LANE(l) {
        const uint64_t a = s->state[0][l], b = s->state[1][l];
        const uint64_t t = (a >> 32) * (low & half) + ((a & half) * (low & half) >> 32);
        const uint64_t u = (a & half) * (low >> 32) + (t & half), x = a * low + s->increment[0][l];
        const uint64_t carry = (a >> 32) * (low >> 32) + (t >> 32) + (u >> 32);
        const uint64_t y = b * low + a * high + carry + s->increment[1][l] + (x < a * low);
        const uint64_t turn = y >> 58, bits = (x ^ y) >> turn | (x ^ y) << ((64 - turn) & 63);
        s->uniform[l] = (rx_from_bits(bits >> 12 | rx_bits(1.0)) - 1.0) +
                        rx_from_bits((0 - (bits >> 11 & 1)) & rx_bits(1.0 / 9007199254740992.0));
        s->state[0][l] = mask[l] > 0 ? x : a, s->state[1][l] = mask[l] > 0 ? y : b;
    }
}

static void raise_to(double *x, int64_t n, double power) {
    EACH_LANE(l) {
        const double y = rx_exp(power * rx_log(x[l]));
        x[l] = x[l] < 0 ? FOREVER : ((x[l] < 1e-307) | !(x[l] < FOREVER)) ? x[l] : y;
    }
}

RX_INLINE int32_t bin_of(double distance, double scale, int64_t n_bins) {
    const double place = sqrt(distance * scale > 0 ? distance * scale : 0);
    return (int32_t)(place < (double)(n_bins - 1) ? place : (double)(n_bins - 1));
}

/* Each age becomes its cumulative baseline, or the inverse. That is level before the first knot,
 * and of the type's rate past the last. The searches go level by level, so their loads overlap. */
static void interpolate(const rx_law *law, query *queries, int64_t count, int inverse) {
    const double *x = inverse ? law->hazards : law->knots, *y = inverse ? law->knots : law->hazards;
    int64_t sizes = 0;
    for (query *c = queries; c < queries + count; c++) {
        const int64_t axis = 2 * c->type + inverse;
        const double distance = c->at - x[law->bounds[c->type]];
        const int64_t bin = bin_of(distance, law->bin_scale[axis], law->n_bins);
        const int64_t *before = law->bin_knots + axis * (law->n_bins + 1) + bin;
        c->first = before[0], c->size = before[1] + 1 - before[0], sizes |= before[1] - before[0];
    }
    for (const query *c = queries; c < queries + count; c++)
        for (int64_t j = 0; j < 3; j++) {
            RX_PREFETCH(x + c->first + (c->size - 1) * j / 2);
            RX_PREFETCH(y + c->first + (c->size - 1) * j / 2);
        }
    for (; sizes; sizes >>= 1)
        for (query *c = queries; c < queries + count; c++) {
            const int64_t half = c->size >> 1;
            c->first += half & -(int64_t)(x[c->first + half] <= c->at), c->size -= half;
        }
    for (query *c = queries; c < queries + count; c++) {
        const int64_t k = c->first;
        const double past = c->at <= x[k] ? 0 : c->at - x[k], rate = law->rate[c->type];
        if (k + 1 < law->bounds[c->type + 1] && x[k] < x[k + 1])
            c->at = y[k] + (y[k + 1] - y[k]) * past / (x[k + 1] - x[k]);
        else c->at = y[k] + (past == 0 ? 0 : inverse ? past / rate : past * rate);
    }
}

RX_INLINE void offer(lanes *__restrict s, int64_t n, const double *__restrict wait, int64_t p) {
    EACH_LANE(l) {
        s->winner[l] = wait[l] < s->soonest[l] ? (double)p : s->winner[l];
        s->soonest[l] = wait[l] < s->soonest[l] ? wait[l] : s->soonest[l];
    }
}

/* Each process's `wait` becomes the baseline hazard that it must gather to ring. */
static void draw_clocks(const rx_law *law, lanes *__restrict s, int64_t n, process *__restrict own,
                        const double *__restrict features) {
    const int64_t n_types = law->n_types, width = n_types * law->n_features;
    for (int64_t p = 0; p < n_types + 2; p++, own++) {
        const double *factor = p < n_types ? 0 : s->exit_rate[p - n_types];
        EACH_LANE(l) own->risk[l] = own->offset[l] + own->by_state[0][l] + own->by_state[1][l];
        for (int64_t j = 0; j < width; j++)
            EACH_LANE(l) own->risk[l] += law->count_effect[p * width + j] * features[j * LANES + l];
        EACH_LANE(l) {
            own->risk[l] = rx_exp(own->risk[l]);
            s->exploded[l] = own->risk[l] < FOREVER ? s->exploded[l] : 1;
        }
        if (factor) EACH_LANE(l) own->risk[l] *= factor[l];
        draw(s, n, factor ? own->risk : 0);
        EACH_LANE(l) own->wait[l] = (0 - rx_log(1 - s->uniform[l])) * own->speed[l] / own->risk[l];
    }
}

/* Proposition 7.1, with age running at its own speed. Most clocks with knots cannot gather their
 * hazard before another rings, which the bins show without a search. */
static void find_soonest(const rx_law *law, lanes *__restrict s, int64_t n,
                         process *__restrict all, query *__restrict queries) {
    const int64_t n_types = law->n_types, n_bins = law->n_bins;
    int64_t count = 0;
    EACH_LANE(l) s->soonest[l] = FOREVER, s->winner[l] = -1;
    for (int64_t p = n_types; p < n_types + 2; p++) offer(s, n, all[p].wait, p);
    for (int64_t p = 0; p < n_types; p++) {
        process *own = all + p;
        const double rate = law->rate[p], shape = law->shape[p];
        if (law->bounds[p] == law->bounds[p + 1]) {
            double x[LANES];
            if (shape != 1) {
                EACH_LANE(l) x[l] = rate * own->age[l];
                raise_to(x, n, shape);
                EACH_LANE(l) x[l] += own->wait[l];
                raise_to(x, n, 1 / shape);
                EACH_LANE(l) x[l] = (x[l] / rate - own->age[l]) / own->speed[l];
            } else EACH_LANE(l) x[l] = own->wait[l] / rate / own->speed[l];
            offer(s, n, x, p);
            continue;
        }
        const double first = law->knots[law->bounds[p]], last = law->knots[law->bounds[p + 1] - 1];
        const double scale = law->bin_scale[2 * p], *bins = law->bin_hazards + 2 * p * n_bins;
        int32_t low[LANES], high[LANES];
        double most[LANES];
        EACH_LANE(l) {
            const double a = own->age[l], b = a + own->speed[l] * s->soonest[l];
            low[l] = bin_of(a - first, scale, n_bins);
            high[l] = bin_of(b - first, scale, n_bins);
            most[l] = b > last ? rate * (b - (a > last ? a : last)) : 0;
        }
        EACH_LANE(l) most[l] += bins[2 * high[l] + 1] - bins[2 * low[l]];
        int32_t listed[LANES], m = 0;
        for (int32_t l = 0; l < n; l++) listed[m] = l, m += !(own->wait[l] > most[l]);
        for (int32_t k = 0; k < m; k++) {
            query *c = queries + count++;
            c->at = own->age[listed[k]], c->lane = listed[k], c->type = p;
        }
    }
    interpolate(law, queries, count, 0);
    for (query *c = queries; c < queries + count; c++) c->at += all[c->type].wait[c->lane];
    interpolate(law, queries, count, 1);
    for (const query *c = queries; c < queries + count; c++) {
        const int64_t l = c->lane;
        const double wait = (c->at - all[c->type].age[l]) / all[c->type].speed[l];
        const double winner[] = {s->winner[l], (double)c->type};
        s->winner[l] = winner[wait < s->soonest[l]];
        s->soonest[l] = wait < s->soonest[l] ? wait : s->soonest[l];
    }
}

/* The winner becomes -1 where the path ends first, or explodes; then its time stands still. */
static void pass_time(const rx_law *law, lanes *__restrict s, int64_t n, process *__restrict own) {
    const int64_t n_types = law->n_types;
    const double most = (double)law->max_steps, tolerance = law->tolerance;
    EACH_LANE(l) {
        /* Steps stay further apart than rounding error, or the data layer would read a tie. */
        const double now = s->now[l], least = 2 * tolerance * (now < 0 ? -now : now) + 1e-300;
        const double wait = s->soonest[l] > least ? s->soonest[l] : least, until = s->until[l];
        const double exploded =
            ((now + wait <= until) & (s->steps[l] >= most)) ? 1 : s->exploded[l];
        const double end = exploded > 0 ? now : until;
        s->exploded[l] = exploded;
        s->winner[l] = now + wait <= end ? s->winner[l] : -1;
        s->soonest[l] = now + wait <= end ? wait : end - now;
        s->now[l] = now + wait <= end ? now + wait : end;
        s->steps[l] += now + wait <= end ? 1.0 : 0.0;
    }
    for (int64_t q = 0; q < n_types; q++, own++) {
        const double youngest = law->youngest[q], oldest = law->oldest[q];
        EACH_LANE(l) {
            const double age = own->age[l] + own->speed[l] * s->soonest[l];
            s->outside[l] = ((own->age[l] < youngest) | (age > oldest)) ? 1 : s->outside[l];
            own->age[l] = age;
        }
        for (int64_t p = 0; p < n_types + 2; p++)
            if (law->resets[q * (n_types + 1) + (p < n_types ? p : n_types)])
                EACH_LANE(l) own->age[l] = s->winner[l] == (double)p ? 0 : own->age[l];
    }
}

RX_INLINE void set_state(const rx_law *law, lanes *s, process *all, int64_t l, int role,
                         int64_t state) {
    const rx_chain *chain = law->chains + role;
    s->exit_rate[role][l] = chain->exit_rate[state];
    for (int64_t p = 0; p < law->n_types + 2; p++)
        all[p].by_state[role][l] = chain->effect[p * chain->n_states + state];
}

RX_INLINE void set_count(const rx_law *law, double *features, int64_t l, int64_t q, int64_t count) {
    const int64_t d = law->n_features;
    for (int64_t j = 0; j < d; j++)
        features[(q * d + j) * LANES + l] = law->features[count * d + j];
}

/* Do what each lane's winner calls for. The lanes are first sorted by that, without a branch. */
static void jump(const rx_law *law, const rx_paths *paths, lanes *s, int64_t n, process *all,
                 double *features) {
    const int64_t n_types = law->n_types;
    int32_t listed[4][LANES], count[4] = {0};
    double moves[LANES] = {0};
    EACH_LANE(l) moves[l] = s->winner[l] + 1 - (double)n_types;
    draw(s, n, moves);
    for (int32_t l = 0; l < n; l++) {
        const int32_t list = (int32_t)(moves[l] > 0 ? moves[l] : 0) + (s->winner[l] >= 0);
        listed[list][count[list]++] = l;
    }
    for (int32_t k = 0; k < count[1]; k++) {
        const int64_t l = listed[1][k], q = (int64_t)s->winner[l];
        set_count(law, features, l, q, ++paths->counts[s->path[l] * n_types + q]);
    }
    for (int role = 0; role < 2; role++)
        for (int32_t k = 0; k < count[2 + role]; k++) {
            const int64_t l = listed[2 + role][k], n_states = law->chains[role].n_states;
            int64_t *state = paths->state[role] + s->path[l], chosen = 0;
            const double *rates = law->chains[role].rates + *state * n_states;
            double left = s->exit_rate[role][l] * s->uniform[l];
            for (int64_t j = 0; j < n_states; left -= rates[j++])
                chosen += (j - chosen) & -(int64_t)((rates[j] > 0) & (left >= 0));
            set_state(law, s, all, l, role, *state = chosen);
        }
}

/* Put the stream's first unfinished path in lane l, if it has one. */
static int load(const rx_law *law, const rx_paths *paths, rx_stream *stream, lanes *s, int64_t l,
                process *all, double *features) {
    const int64_t n_types = law->n_types;
    for (int64_t i; (i = stream->next) < stream->end; stream->next++) {
        if (law->absorbing[paths->state[1][i]] || !(paths->time[i] < paths->until[i])) continue;
        s->path[l] = i, s->now[l] = paths->time[i], s->until[l] = paths->until[i];
        s->steps[l] = (double)paths->steps[i], s->outside[l] = paths->outside[i];
        s->exploded[l] = 0;
        for (int k = 0; k < 2; k++) {
            s->state[k][l] = stream->state[k], s->increment[k][l] = stream->increment[k];
            set_state(law, s, all, l, k, paths->state[k][i]);
        }
        for (int64_t p = 0; p < n_types + 2; p++) {
            all[p].offset[l] = paths->offset[i * (n_types + 2) + p];
            all[p].speed[l] = p < n_types ? paths->speed[i * n_types + p] : 1;
            if (p >= n_types) continue;
            all[p].age[l] = paths->age[i * n_types + p];
            set_count(law, features, l, p, paths->counts[i * n_types + p]);
        }
        return 1;
    }
    return 0;
}

static void store(int64_t n_types, const rx_paths *paths, rx_stream *streams, const lanes *s,
                  int64_t l, const process *all) {
    const int64_t i = s->path[l];
    for (int k = 0; k < 2; k++) streams[s->stream[l]].state[k] = s->state[k][l];
    paths->time[i] = s->now[l], paths->steps[i] = (int64_t)s->steps[l];
    paths->outside[i] = s->outside[l] > 0;
    for (int64_t q = 0; q < n_types; q++) paths->age[i * n_types + q] = all[q].age[l];
}

void RX_NAME(rx_advance)(const rx_law *law, const rx_paths *paths, rx_stream *streams,
                         int64_t n_streams, int64_t rounds, double *scratch, rx_steps *steps) {
    const int64_t n_types = law->n_types;
    lanes *s = (lanes *)(scratch + (0 - (uintptr_t)scratch) % 64 / sizeof(double));
    process *all = (process *)(s + 1);
    query *queries = (query *)(all + n_types + 2);
    double *features = (double *)(queries + n_types * LANES);
    for (int64_t n = 0, changed = 1; changed && rounds;) {
        n = changed = 0;
        for (int64_t k = 0; k < n_streams && n < LANES; k++)
            if (load(law, paths, streams + k, s, n, all, features)) s->stream[n++] = k;
        for (; n && rounds && !changed; rounds--) {
            draw_clocks(law, s, n, all, features);
            find_soonest(law, s, n, all, queries);
            pass_time(law, s, n, all);
            jump(law, paths, s, n, all, features);
            for (int64_t l = 0; l < n; l++) {
                const int64_t i = s->path[l], health = paths->state[1][i];
                if (steps->time && s->winner[l] >= 0) {
                    int64_t *row = steps->rows + 4 * steps->used;
                    row[0] = i, row[1] = (int64_t)s->winner[l], row[2] = paths->state[0][i];
                    row[3] = health, steps->time[steps->used++] = s->now[l];
                }
                if (s->exploded[l] > 0) {
                    if (steps->exploded < 0 || i < steps->exploded) steps->exploded = i;
                    for (int64_t k = s->stream[l]; k < n_streams; k++) streams[k].end = 0;
                    changed = 1;
                } else if (law->absorbing[health] | !(s->now[l] < s->until[l])) {
                    store(n_types, paths, streams, s, l, all);
                    changed |= !load(law, paths, streams + s->stream[l], s, l, all, features);
                }
            }
        }
        for (int64_t l = 0; l < n; l++) store(n_types, paths, streams, s, l, all);
    }
}
