/* xoshiro256++ (Blackman and Vigna), with the few variates that the baselines need. */
#include <math.h>
#include <stdint.h>

typedef struct { uint64_t s[4]; } Rng;

static inline uint64_t rotl(uint64_t x, int k) { return x << k | x >> (64 - k); }

static inline uint64_t next(Rng *r) {
    uint64_t *s = r->s, out = rotl(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3];
    s[2] ^= shifted, s[3] = rotl(s[3], 45);
    return out;
}

static inline Rng seeded(uint64_t seed) {
    Rng r = {{seed, 0x243F6A8885A308D3, 0x13198A2E03707344, 0xA4093822299F31D0}};
    for (int n = 0; n < 32; n++) next(&r);
    return r;
}

static inline float to_float(uint32_t word) { return ((int32_t)(word >> 1) + 0.5f) * 0x1p-31f; }
static inline double uniform(Rng *r) { return ((int64_t)(next(r) >> 11) + 0.5) * 0x1p-53; }

/* An index below n from a 64-bit fraction, which keeps the bits that were not used. */
static inline uint32_t take_index(uint64_t *fraction, uint32_t n) {
    __uint128_t product = (__uint128_t)*fraction * n;
    *fraction = (uint64_t)product;
    return product >> 64;
}

/* Hörmann's transformed rejection; a product of uniforms for small means. */
static inline long poisson(Rng *r, double mean) {
    if (mean < 10) {
        long k = 0;
        for (double p = exp(mean) * uniform(r); p > 1; p *= uniform(r)) k++;
        return k;
    }
    double b = 0.931 + 2.53 * sqrt(mean), a = 0.02483 * b - 0.059;
    for (;;) {
        double u = uniform(r) - 0.5, v = uniform(r), edge = 0.5 - fabs(u);
        double k = floor((2 * a / edge + b) * u + mean + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
        if (k < 0) continue;
        double height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b);
        if (log(height) <= k * log(mean) - mean - lgamma(k + 1)) return k;
    }
}
