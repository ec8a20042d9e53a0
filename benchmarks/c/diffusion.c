/* C baselines for analog walks. Each returns the mean density at the absorbing wall. */
#define _GNU_SOURCE
#include "rng.h"

#define TURN 6.2831853f
#define ROOT_PI 1.7724538509055160
#define BLOCK 256

/* One flight at a time: one generator call a flight, both of Box-Muller's velocities, libm. */
double diffusion_scalar(long walks, double gap, uint64_t seed) {
    Rng r = seeded(seed);
    float l = gap;
    double sum = 0;
    for (long walk = 0; walk < walks; walk++) {
        uint64_t a = next(&r), b;
        float v = sqrtf(-logf(to_float(a))), z = -v * logf(to_float(a >> 32)), s, c;
        while (z > 0 && z <= l) {
            a = next(&r), b = next(&r);
            float radius = sqrtf(-logf(to_float(a)));
            sincosf(TURN * to_float(a >> 32), &s, &c);
            v = radius * c, z -= v * logf(to_float(b));
            if (z <= 0 || z > l) break;
            v = radius * s, z -= v * logf(to_float(b >> 32));
        }
        if (z > l) sum += 1 / v;
    }
    return sum / ROOT_PI / walks;
}

/* Fill v and step with a block of flights, through libm's AVX2 logarithm, sine and cosine. */
static void draw_flights(Rng *r, float *restrict v, float *restrict step) {
    uint32_t w[2][BLOCK];
    float radius[BLOCK / 2];
    for (int k = 0; k < BLOCK; k++) {
        uint64_t a = next(r);
        w[0][k] = a, w[1][k] = a >> 32;
    }
    const uint32_t *angle = w[0] + BLOCK / 2;
    for (int k = 0; k < BLOCK / 2; k++) radius[k] = sqrtf(-logf(to_float(w[0][k])));
    for (int k = 0; k < BLOCK / 2; k++) v[k] = radius[k] * cosf(TURN * to_float(angle[k]));
    for (int k = 0; k < BLOCK / 2; k++)
        v[BLOCK / 2 + k] = radius[k] * sinf(TURN * to_float(angle[k]));
    for (int k = 0; k < BLOCK; k++) step[k] = -v[k] * logf(to_float(w[1][k]));
}

static void draw_births(Rng *r, float *restrict v, float *restrict z) {
    uint32_t w[2][BLOCK];
    for (int k = 0; k < BLOCK; k++) {
        uint64_t a = next(r);
        w[0][k] = a, w[1][k] = a >> 32;
    }
    for (int k = 0; k < BLOCK; k++) v[k] = sqrtf(-logf(to_float(w[0][k])));
    for (int k = 0; k < BLOCK; k++) z[k] = -v[k] * logf(to_float(w[1][k]));
}

/* The same with variates drawn in blocks that successive walks share, so none is wasted. */
double diffusion_blocked(long walks, double gap, uint64_t seed) {
    Rng r = seeded(seed);
    float l = gap, v[BLOCK], step[BLOCK], born_v[BLOCK], born_z[BLOCK];
    double sum = 0;
    int used = BLOCK;
    for (long walk = 0; walk < walks; walk++) {
        if (walk % BLOCK == 0) draw_births(&r, born_v, born_z);
        float last = born_v[walk % BLOCK], z = born_z[walk % BLOCK];
        while (z > 0 && z <= l) {
            if (used == BLOCK) draw_flights(&r, v, step), used = 0;
            last = v[used], z += step[used++];
        }
        if (z > l) sum += 1 / last;
    }
    return sum / ROOT_PI / walks;
}
