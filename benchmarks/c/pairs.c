/* The pair process by Reduced Rejection, as kacjax does it: the same table, list and resets. */
#include <stdlib.h>

#include "rng.h"

#define DIGITS 5

typedef struct {
    int n, limit, size, *entries, *members, *places, starts[DIGITS], bounds[DIGITS + 1];
    float *p, *q, *excess, bound;
    double p_total, q_total, excess_total;
} Sampler;

static void reset(Sampler *s) {
    double total = 0;
    for (int i = 0; i < s->n; i++) total += s->p[i];
    float unit = total / (256.0 * s->n);
    int *units = s->places, end = 0;
    for (int i = 0; i < s->n; i++) units[i] = s->p[i] / unit + 1, s->q[i] = units[i] * unit;
    for (int d = 0; d < DIGITS; d++) {
        int shift = 2 * (DIGITS - 1 - d);
        s->starts[d] = end;
        for (int i = 0; i < s->n; i++) {
            int count = d ? units[i] >> shift & 3 : units[i] >> shift;
            s->entries[end] = s->entries[end + 1] = s->entries[end + 2] = i;
            for (int c = 3; c < count; c++) s->entries[end + c] = i;
            end += count;
        }
        s->bounds[d + 1] = s->bounds[d] + ((end - s->starts[d]) << shift);
    }
    s->p_total = total, s->q_total = (double)unit * s->bounds[DIGITS];
    s->size = s->excess_total = s->bound = 0;
}

static inline void update(Sampler *s, int i, float p) {
    float old = fmaxf(s->p[i] - s->q[i], 0), new = fmaxf(p - s->q[i], 0);
    s->p_total += (double)p - s->p[i], s->excess_total += (double)new - old, s->p[i] = p;
    if (new > 0) {
        if (old == 0) s->members[s->places[i] = s->size++] = i;
        s->excess[s->places[i]] = new, s->bound = fmaxf(s->bound, new);
    } else if (old > 0) {
        int place = s->places[i], last = --s->size;
        s->excess[place] = s->excess[last], s->members[place] = s->members[last];
        s->places[s->members[place]] = place;
    }
    if (old == s->bound && new < old) {
        float bound = 0;
        for (int m = 0; m < s->size; m++) bound = fmaxf(bound, s->excess[m]);
        s->bound = bound;
    }
    if (s->size > s->limit || s->q_total > 4 * s->p_total) reset(s);
}

static inline int draw(const Sampler *s, Rng *r) {
    double deficit = s->q_total - s->p_total;
    for (;;) {
        uint64_t bits = next(r), more = next(r);
        if (s->size && to_float(more) * s->p_total < -deficit) break;
        int unit = take_index(&bits, s->bounds[DIGITS]), d = 0;
        while (unit >= s->bounds[d + 1]) d++;
        int i = s->entries[s->starts[d] + ((unit - s->bounds[d]) >> 2 * (DIGITS - 1 - d))];
        float over = to_float(more >> 32) * s->q[i] - s->p[i];
        if (over < 0) return i;
        if (s->size && over * (deficit + s->excess_total) < s->excess_total * (s->q[i] - s->p[i])) break;
    }
    for (;;) {
        uint64_t bits = next(r);
        int place = take_index(&bits, s->size);
        if (to_float(bits >> 32) * s->bound < s->excess[place]) return s->members[place];
    }
}

/* Returns the event average of the sum of x; `out` takes the other averages. */
double pairs(int n, long events, double alpha, int limit, double *out) {
    Rng r = seeded(1);
    float *x = malloc(4 * n), power = -alpha;
    Sampler s = {.n = n, .limit = limit, .entries = malloc(4 * (14 * n + 3))};
    s.members = malloc(4 * n), s.places = malloc(4 * n);
    s.p = malloc(4 * n), s.q = malloc(4 * n), s.excess = malloc(4 * n);
    double sum = 0, squares = 0, by_event[2] = {0}, by_time[2] = {0}, clock = 0;
    for (int i = 0; i < n; i++) {
        x[i] = to_float(next(&r)), s.p[i] = powf(x[i], power);
        sum += x[i], squares += x[i] * x[i];
    }
    reset(&s);
    for (long event = 0; event < events;) {
        double dt = -logf(to_float(next(&r))) / (s.p_total * s.p_total);
        clock += dt, by_time[0] += sum * dt, by_time[1] += squares * dt;
        int pair[2] = {draw(&s, &r), draw(&s, &r)};
        if (pair[0] == pair[1]) continue;
        uint64_t bits = next(&r);
        for (int m = 0; m < 2; m++) {
            float old = x[pair[m]], new = x[pair[m]] = to_float(bits >> 32 * m);
            sum += new - old, squares += new * new - old * old;
            update(&s, pair[m], powf(new, power));
        }
        event++, by_event[0] += sum, by_event[1] += squares;
    }
    out[0] = by_event[1] / events, out[1] = by_time[0] / clock, out[2] = by_time[1] / clock;
    free(x), free(s.entries), free(s.members), free(s.places), free(s.p), free(s.q), free(s.excess);
    return by_event[0] / events;
}
