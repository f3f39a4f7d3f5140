/* exp and log without branches or library calls, so that a loop over them vectorises.
 * Both are within 2 units in the last place for normal results. */
#ifndef RX_VECTOR_MATH_H
#define RX_VECTOR_MATH_H

#include <string.h>

#include "dispatch.h"

/* Doubles per register. Sums are kept in this many lanes, because a compiler may not reorder one. */
#if defined(__AVX512F__)
#define RX_LANES 8
#elif defined(__AVX2__)
#define RX_LANES 4
#else
#define RX_LANES 2
#endif

#define RX_LOG2_HIGH 6.93147180369123816490e-01
#define RX_LOG2_LOW 1.90821492927058770002e-10

RX_INLINE uint64_t rx_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

RX_INLINE double rx_from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* exp(x) = 2^k exp(r) with |r| <= log(2)/2. Zero below -708 and infinite above 709. */
RX_INLINE double rx_exp(double x) {
    const double round = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves k in the low bits */
    double shifted = x * 1.4426950408889634 + round, k = shifted - round;
    double r = (x - k * RX_LOG2_HIGH) - k * RX_LOG2_LOW;
    double y = 1.0 / 6227020800.0;
    y = y * r + 1.0 / 479001600.0;
    y = y * r + 1.0 / 39916800.0;
    y = y * r + 1.0 / 3628800.0;
    y = y * r + 1.0 / 362880.0;
    y = y * r + 1.0 / 40320.0;
    y = y * r + 1.0 / 5040.0;
    y = y * r + 1.0 / 720.0;
    y = y * r + 1.0 / 120.0;
    y = y * r + 1.0 / 24.0;
    y = y * r + 1.0 / 6.0;
    y = y * r + 0.5;
    y = y * r + 1.0;
    y = y * r + 1.0;
    y *= rx_from_bits((rx_bits(shifted) + 1023) << 52);
    y = x < -708.0 ? 0.0 : y;
    return x > 709.0 ? rx_from_bits(UINT64_C(0x7ff0000000000000)) : y;
}

/* log(x) = k log(2) + 2 atanh((m - 1)/(m + 1)) with m near 1. For positive, normal x only. */
RX_INLINE double rx_log(double x) {
    const uint64_t one = UINT64_C(0x3ff0000000000000), root_half = UINT64_C(0x3fe6a09e667f3bcd);
    uint64_t exponent = (rx_bits(x) + (one - root_half)) >> 52;
    double m = rx_from_bits(rx_bits(x) - (exponent << 52) + one);
    double k = rx_from_bits(exponent | UINT64_C(0x4330000000000000)) - (4503599627370496.0 + 1023);
    double s = (m - 1.0) / (m + 1.0), z = s * s;
    double y = 2.0 / 21;
    y = y * z + 2.0 / 19;
    y = y * z + 2.0 / 17;
    y = y * z + 2.0 / 15;
    y = y * z + 2.0 / 13;
    y = y * z + 2.0 / 11;
    y = y * z + 2.0 / 9;
    y = y * z + 2.0 / 7;
    y = y * z + 2.0 / 5;
    y = y * z + 2.0 / 3;
    return k * RX_LOG2_HIGH + (2.0 * s + (s * z * y + k * RX_LOG2_LOW));
}

#endif
