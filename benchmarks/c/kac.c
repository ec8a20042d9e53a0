/* C baselines for the Kac model. Each returns the mean of v^4 over its replicas, and over the
   first `observed` particles if it takes that. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>

#include "rng.h"

#define TURN 6.2831853f
#define BLOCK 256

/* One event at a time: one generator call a collision, no division, libm's float functions. */
double kac_scalar(long replicas, int n, double collisions, int exact, int observed, uint64_t seed) {
    Rng r = seeded(seed);
    float *v = malloc((n + 1) * sizeof *v);
    double sum = 0;
    for (long replica = 0; replica < replicas; replica++) {
        for (int i = 0; i < n; i += 2) {
            uint64_t a = next(&r), b = next(&r);
            float shared = logf(to_float(a)), s, c;
            sincosf(TURN * to_float(a >> 32), &s, &c);
            v[i] = copysignf(sqrtf(-logf(to_float(b)) - shared * c * c), c);
            v[i + 1] = copysignf(sqrtf(-logf(to_float(b >> 32)) - shared * s * s), s);
        }
        for (long k = exact ? poisson(&r, collisions) : ceil(collisions); k > 0; k--) {
            uint64_t bits = next(&r);
            uint32_t i = take_index(&bits, n), j = take_index(&bits, n - 1);
            j += j >= i;
            float s, c, vi = v[i], vj = v[j];
            sincosf(TURN * to_float(bits >> 32), &s, &c);
            v[i] = vi * c + vj * s, v[j] = vj * c - vi * s;
        }
        for (int i = 0; i < observed; i++) sum += v[i] * v[i] * v[i] * v[i];
    }
    free(v);
    return sum / replicas / observed;
}

/* The same in blocks, so that the compiler calls libm's AVX2 logarithm, sine and cosine. */
double kac_blocked(long replicas, int n, double collisions, int exact, int observed, uint64_t seed) {
    Rng r = seeded(seed);
    float *v = malloc((n + 2 * BLOCK) * sizeof *v), s[BLOCK], c[BLOCK];
    uint32_t w[4][BLOCK];
    double sum = 0;
    for (long replica = 0; replica < replicas; replica++) {
        for (int at = 0; at < n; at += 2 * BLOCK) {
            int m = n - at >= 2 * BLOCK ? BLOCK : (n - at + 15) / 16 * 8;
            for (int k = 0; k < m; k++) {
                uint64_t a = next(&r), b = next(&r);
                w[0][k] = a, w[1][k] = a >> 32, w[2][k] = b, w[3][k] = b >> 32;
            }
            for (int k = 0; k < m; k++) s[k] = sinf(TURN * to_float(w[0][k]));
            for (int k = 0; k < m; k++) c[k] = cosf(TURN * to_float(w[0][k]));
            for (int k = 0; k < m; k++) {
                float shared = logf(to_float(w[1][k]));
                v[at + k] = copysignf(sqrtf(-logf(to_float(w[2][k])) - shared * c[k] * c[k]), c[k]);
                v[at + m + k] =
                    copysignf(sqrtf(-logf(to_float(w[3][k])) - shared * s[k] * s[k]), s[k]);
            }
        }
        for (long left = exact ? poisson(&r, collisions) : ceil(collisions); left > 0; left -= BLOCK) {
            int m = left < BLOCK ? left : BLOCK, padded = (m + 7) / 8 * 8;
            for (int k = 0; k < m; k++) {
                uint64_t bits = next(&r);
                uint32_t i = take_index(&bits, n), j = take_index(&bits, n - 1);
                w[0][k] = i, w[1][k] = j + (j >= i), w[2][k] = bits >> 32;
            }
            for (int k = 0; k < padded; k++) s[k] = sinf(TURN * to_float(w[2][k]));
            for (int k = 0; k < padded; k++) c[k] = cosf(TURN * to_float(w[2][k]));
            for (int k = 0; k < m; k++) {
                float vi = v[w[0][k]], vj = v[w[1][k]];
                v[w[0][k]] = vi * c[k] + vj * s[k], v[w[1][k]] = vj * c[k] - vi * s[k];
            }
        }
        for (int i = 0; i < observed; i++) sum += v[i] * v[i] * v[i] * v[i];
    }
    free(v);
    return sum / replicas / observed;
}

static int coupled(int n, int width, double (*x)[width], double eps) {
    for (int a = 0; a < n; a++)
        for (int b = 0; b < a; b++) {
            double d = 0;
            for (int i = 0; i < n; i++) d += (x[i][a] - x[i][b]) * (x[i][a] - x[i][b]);
            if (d >= eps * eps) return 0;
        }
    return 1;
}

/* The paper's doubling scheme in float64: restart all N corners from twice as far back.
   x[i][k] is coordinate i of corner k, so a step vectorises over the corners. */
double kac_doubling(long replicas, int n, double eps, uint64_t seed) {
    typedef struct { uint32_t i, j; } Step;
    Rng r = seeded(seed);
    int width = (n + 3) / 4 * 4;
    double (*x)[width] = aligned_alloc(32, n * sizeof *x), sum = 0;
    Step *past = malloc((1 << 22) * sizeof *past);
    double *sines = malloc((1 << 22) * sizeof *sines);
    for (long replica = 0; replica < replicas; replica++) {
        for (int drawn = 0, back = 1;; back *= 2) {
            for (int t = drawn; t < back; t++) {
                uint64_t bits = next(&r);
                uint32_t i = take_index(&bits, n), j = take_index(&bits, n - 1);
                past[t].i = i, past[t].j = j + (j >= i), sines[t] = M_PI_2 * uniform(&r);
            }
            for (; drawn < back; drawn++) sines[drawn] = sin(sines[drawn]);
            memset(x, 0, n * sizeof *x);
            for (int i = 0; i < n; i++) x[i][i] = sqrt(1.5 * n);
            for (int t = back - 1; t >= 0; t--) {
                double *restrict a = x[past[t].i], *restrict b = x[past[t].j];
                double s = sines[t], c = sqrt(1 - s * s);
                for (int k = 0; k < width; k++) {
                    double radius = sqrt(a[k] * a[k] + b[k] * b[k]);
                    a[k] = radius * s, b[k] = radius * c;
                }
            }
            if (coupled(n, width, x, eps)) break;
        }
        for (int i = 0; i < n; i++) sum += x[i][0] * x[i][0] * x[i][0] * x[i][0] / n;
    }
    free(x), free(past), free(sines);
    return sum / replicas;
}
