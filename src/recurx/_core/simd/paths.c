#include "paths.h"

/* Tables outgrow the cache, so rows are requested this many segments before they are needed. */
#define AHEAD 12
#define EACH_COLUMN(j) \
    for (int64_t line = 0; line < width; line += 8) RX_KEEP_LOOP for (int64_t j = line; j < line + 8; j++)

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
