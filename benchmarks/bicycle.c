/* The bundled bicycle's closed loop, written by hand: one run, and 64 runs at a time in vector lanes.
 * The plant's coefficients and the operating bounds are macros, so that the compiler sees them as constants. */

#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES 64

INLINE int32_t saturated(int32_t x) {
    x = x < -32768 ? -32768 : x;
    return x > 32767 ? 32767 : x;
}

/* A reading outside [-1, 1] counts as an overflow. */
INLINE int32_t read_word(double y, int32_t *overflows) {
    *overflows += fabs(y) > 1;
    return saturated((int32_t)(y * 16384 + (0.5 + 65536)) - 65536);
}

INLINE int32_t control(int32_t y, int32_t *x0, int32_t *x1, int32_t *c0, int32_t *c1, int32_t *overflows) {
    const int32_t u = (((*x0 * -24783 + 1) >> 1) + *x1 * -51646 + 16384) >> 15;
    const int32_t sum0 =
        *x0 * 32768 + ((*x0 * -20305 + 8) >> 4) + ((*x1 * -6289 + 1) >> 1) + *c0 + ((y * 13841 + 16) >> 5);
    const int32_t sum1 = ((*x0 * -15261 + 2) >> 2) + *x1 * 47672 + *c1 + ((y * 26765 + 2) >> 2);
    const int32_t next0 = (sum0 + 16384) >> 15, next1 = (sum1 + 32768) >> 16;
    *c0 = sum0 - next0 * 32768;
    *c1 = sum1 - next1 * 65536;
    *x0 = saturated(next0);
    *x1 = next1;
    *overflows += (*x0 != next0) + (saturated(u) != u);
    return saturated(u);
}

int32_t run(int64_t steps, double p0, double p1, const double *restrict noise, double *restrict ys,
            int16_t *restrict read, int16_t *restrict given) {
    int32_t x0 = 0, x1 = 0, c0 = 0, c1 = 0, overflows = 0;
    for (int64_t k = 0; k < steps; k++) {
        const double y = ys[k] = C0 * p0 + C1 * p1;
        const int32_t word = read[k] = read_word(y + noise[k], &overflows);
        const double u = given[k] = control(word, &x0, &x1, &c0, &c1, &overflows);
        const double next = A00 * p0 + A01 * p1 + B0 / 2048 * u;
        p1 = A10 * p0 + A11 * p1 + B1 / 2048 * u;
        p0 = next;
    }
    return overflows;
}

/* Each run has bitloop's own stream of random numbers, so that the results can be compared bit for bit. */
static uint64_t mixed(uint64_t z) {
    z += 0x9e3779b97f4a7c15u;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return z ^ (z >> 31);
}

INLINE double uniform(uint32_t g[4][LANES], int i, double bound) {
    const uint32_t a = g[0][i], b = g[1][i], c = g[2][i] ^ a, d = g[3][i] ^ b, drawn = a + g[3][i];
    g[0][i] = a ^ d;
    g[1][i] = b ^ c;
    g[2][i] = c ^ b << 9;
    g[3][i] = d << 11 | d >> 21;
    return bound * 0x1p-31 * (int32_t)drawn;
}

/* `runs` is a multiple of LANES. largest[0] is for the first nine tenths of the steps, and largest[1] for the rest. */
int64_t monte_carlo(int64_t runs, int64_t steps, double *largest) {
    int64_t total = 0;
    for (int64_t first = 0; first < runs; first += LANES) {
        _Alignas(64) uint32_t g[4][LANES];
        _Alignas(64) double p0[LANES], p1[LANES];
        _Alignas(64) int32_t x0[LANES] = {0}, x1[LANES] = {0}, c0[LANES] = {0}, c1[LANES] = {0}, overflows[LANES] = {0};
        for (int i = 0; i < LANES; i++) {
            const uint64_t low = mixed(mixed(0) + first + i), high = mixed(low);
            g[0][i] = low, g[1][i] = low >> 32, g[2][i] = high, g[3][i] = high >> 32;
            p0[i] = uniform(g, i, START);
            p1[i] = uniform(g, i, START);
        }
        for (int part = 0; part < 2; part++) {
            _Alignas(64) double peak[LANES] = {0};
            for (int64_t k = part ? steps / 10 : steps - steps / 10; k; k--)
                for (int i = 0; i < LANES; i++) {
                    const double w = uniform(g, i, DISTURBANCE), v = uniform(g, i, NOISE);
                    const double y = C0 * p0[i] + C1 * p1[i];
                    const double u = control(read_word(y + v, overflows + i), x0 + i, x1 + i, c0 + i, c1 + i, overflows + i);
                    const double next = A00 * p0[i] + A01 * p1[i] + B0 * w + B0 / 2048 * u;
                    p1[i] = A10 * p0[i] + A11 * p1[i] + B1 * w + B1 / 2048 * u;
                    p0[i] = next;
                    peak[i] = fabs(y) > peak[i] ? fabs(y) : peak[i];
                }
            for (int i = 0; i < LANES; i++) largest[part] = fmax(largest[part], peak[i]);
        }
        for (int i = 0; i < LANES; i++) total += overflows[i];
    }
    return total;
}
