/* Elementary functions and bit patterns, four lanes at a time.
 *
 * vec_exp and vec_log are good to 2 units in the last place, and treat zero, subnormals,
 * infinities and NaN as the C library does.
 */
#ifndef PB_VECMATH_H
#define PB_VECMATH_H

#include <float.h>
#include <math.h>
#include <stdint.h>

#include "vec.h"

/* ---- Four 64-bit words ---- */

#ifdef PB_AVX2_INTRINSICS

typedef __m256i bits;

PB_INLINE bits bits_of(uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
    return _mm256_setr_epi64x(a, b, c, d);
}
PB_INLINE bits bits_add(bits a, bits b) { return _mm256_add_epi64(a, b); }
PB_INLINE bits bits_sub(bits a, bits b) { return _mm256_sub_epi64(a, b); }
PB_INLINE bits bits_and(bits a, bits b) { return _mm256_and_si256(a, b); }
PB_INLINE bits bits_or(bits a, bits b) { return _mm256_or_si256(a, b); }
PB_INLINE bits bits_xor(bits a, bits b) { return _mm256_xor_si256(a, b); }
PB_INLINE bits bits_left(bits a, int places) { return _mm256_slli_epi64(a, places); }
PB_INLINE bits bits_right(bits a, int places) { return _mm256_srli_epi64(a, places); }
PB_INLINE bits vec_as_bits(vec a) { return _mm256_castpd_si256(a); }
PB_INLINE vec bits_as_vec(bits a) { return _mm256_castsi256_pd(a); }

#else

#ifdef PB_VECTOR_EXTENSIONS
typedef uint64_t words __attribute__((vector_size(16)));
#else
typedef uint64_t words;
#endif

typedef struct {
    words part[sizeof(vec) / sizeof(words)];
} bits;

PB_INLINE bits bits_of(uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
    return (bits)PB_PARTS(a, b, c, d);
}

PB_INLINE bits bits_add(bits a, bits b) { return (bits)PB_PARTWISE(a, +, b); }
PB_INLINE bits bits_sub(bits a, bits b) { return (bits)PB_PARTWISE(a, -, b); }
PB_INLINE bits bits_and(bits a, bits b) { return (bits)PB_PARTWISE(a, &, b); }
PB_INLINE bits bits_or(bits a, bits b) { return (bits)PB_PARTWISE(a, |, b); }
PB_INLINE bits bits_xor(bits a, bits b) { return (bits)PB_PARTWISE(a, ^, b); }

PB_INLINE bits bits_left(bits a, int places)
{
    const bits by = bits_of(places, places, places, places);
    return (bits)PB_PARTWISE(a, <<, by);
}

PB_INLINE bits bits_right(bits a, int places)
{
    const bits by = bits_of(places, places, places, places);
    return (bits)PB_PARTWISE(a, >>, by);
}

PB_INLINE bits vec_as_bits(vec a)
{
    bits pattern;
    memcpy(&pattern, &a, sizeof pattern);
    return pattern;
}

PB_INLINE vec bits_as_vec(bits a)
{
    vec value;
    memcpy(&value, &a, sizeof value);
    return value;
}

#endif

PB_INLINE bits bits_all(uint64_t a) { return bits_of(a, a, a, a); }

/* ---- Comparing and choosing. A mask has all of a lane's bits set, or none. ---- */

#ifdef PB_AVX2_INTRINSICS

PB_INLINE bits vec_less(vec a, vec b) { return vec_as_bits(_mm256_cmp_pd(a, b, _CMP_LT_OQ)); }
PB_INLINE vec vec_select(bits mask, vec yes, vec no)
{
    return _mm256_blendv_pd(no, yes, bits_as_vec(mask));
}
PB_INLINE vec vec_max(vec a, vec b) { return _mm256_max_pd(a, b); }
PB_INLINE vec vec_min(vec a, vec b) { return _mm256_min_pd(a, b); }
PB_INLINE vec vec_sqrt(vec a) { return _mm256_sqrt_pd(a); }

#else

#ifdef PB_VECTOR_EXTENSIONS

/* False where either is NaN. */
PB_INLINE bits vec_less(vec a, vec b)
{
    return (bits){{(words)(a.part[0] < b.part[0]), (words)(a.part[1] < b.part[1])}};
}

#else

PB_INLINE uint64_t lane_less(vec a, vec b, int i)
{
    return vec_lane(a, i) < vec_lane(b, i) ? UINT64_MAX : 0;
}

PB_INLINE bits vec_less(vec a, vec b)
{
    return bits_of(lane_less(a, b, 0), lane_less(a, b, 1), lane_less(a, b, 2), lane_less(a, b, 3));
}

#endif

PB_INLINE vec vec_select(bits mask, vec yes, vec no)
{
    bits difference = bits_xor(vec_as_bits(yes), vec_as_bits(no));
    return bits_as_vec(bits_xor(vec_as_bits(no), bits_and(mask, difference)));
}

/* Both give b where either is NaN. */
PB_INLINE vec vec_max(vec a, vec b) { return vec_select(vec_less(b, a), a, b); }
PB_INLINE vec vec_min(vec a, vec b) { return vec_select(vec_less(a, b), a, b); }

PB_INLINE vec vec_sqrt(vec a)
{
    return vec_of(sqrt(vec_lane(a, 0)), sqrt(vec_lane(a, 1)), sqrt(vec_lane(a, 2)),
                  sqrt(vec_lane(a, 3)));
}

#endif

/* ---- exp and log ---- */

/* log 2 in two parts; the first times any exponent is exact. */
#define PB_LOG2_HEAD 0x1.62e42feep-1
#define PB_LOG2_TAIL 0x1.a39ef35793c76p-33
/* Adding this rounds a small number to an integer, which then sits in the lowest bits. */
#define PB_ROUNDER 0x1.8p52

/* c[0] + c[1] x + ... + c[count - 1] x^(count - 1), for an even count. Even and odd terms are
 * summed apart, which halves the chain of dependent operations. */
PB_INLINE vec vec_polynomial(vec x, const double *c, int count)
{
    vec square = vec_mul(x, x), even = vec_all(c[count - 2]), odd = vec_all(c[count - 1]);
    for (int i = count - 4; i >= 0; i -= 2) {
        even = vec_add_product(vec_all(c[i]), even, square);
        odd = vec_add_product(vec_all(c[i + 1]), odd, square);
    }
    return vec_add_product(even, odd, x);
}

PB_INLINE vec vec_nearest_product(vec x, double factor)
{
    vec rounder = vec_all(PB_ROUNDER);
    return vec_sub(vec_add_product(rounder, x, vec_all(factor)), rounder);
}

/* 2^k for whole k in [-1022, 1023]. */
PB_INLINE vec vec_power_of_two(vec k)
{
    return bits_as_vec(bits_left(vec_as_bits(vec_add(k, vec_all(PB_ROUNDER + 1023))), 52));
}

/* exp x = 2^k exp r with |r| <= log(2) / 2, and exp r by its Taylor series. */
PB_INLINE vec vec_exp(vec x)
{
    static const double series[] = {
        1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800,
    };
    /* Lanes that round to zero work on 0 instead, because underflow is slow on many CPUs. */
    bits vanishes = vec_less(x, vec_all(-745.2));
    x = vec_min(vec_all(710), vec_select(vanishes, vec_all(0), x));
    vec k = vec_nearest_product(x, 1.4426950408889634);
    vec r = vec_add_product(x, k, vec_all(-PB_LOG2_HEAD));
    r = vec_add_product(r, k, vec_all(-PB_LOG2_TAIL));
    vec y = vec_add(vec_all(1), vec_add_product(r, vec_mul(r, r), vec_polynomial(r, series, 12)));
    /* Two factors, since 2^k alone cannot reach the subnormals or the largest numbers. */
    vec half = vec_nearest_product(k, 0.5);
    y = vec_mul(vec_mul(y, vec_power_of_two(half)), vec_power_of_two(vec_sub(k, half)));
    return vec_select(vanishes, vec_all(0), y);
}

/* log(2^shift x), for finite x >= DBL_MIN only.
 * With x = 2^k (1 + f), 1 + f within a factor sqrt 2 of 1: log(1 + f) = 2 atanh(f / (2 + f)). */
PB_INLINE vec vec_log_normal(vec x, vec shift)
{
    static const double series[] = {
        2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21,
    };
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    bits moved = bits_add(vec_as_bits(x), bits_all(one - root_half));
    vec biased = bits_as_vec(bits_or(bits_right(moved, 52), vec_as_bits(vec_all(0x1p52))));
    vec k = vec_sub(biased, vec_sub(vec_all(0x1p52 + 1023), shift));
    bits fraction = bits_add(bits_and(moved, bits_all(0x000fffffffffffff)), bits_all(root_half));
    vec f = vec_sub(bits_as_vec(fraction), vec_all(1));
    vec s = vec_div(f, vec_add(f, vec_all(2))), z = vec_mul(s, s);
    vec correction = vec_mul(s, vec_sub(vec_mul(z, vec_polynomial(z, series, 10)), f));
    vec small = vec_add(f, vec_add_product(correction, k, vec_all(PB_LOG2_TAIL)));
    return vec_add_product(small, k, vec_all(PB_LOG2_HEAD));
}

PB_INLINE vec vec_log(vec x)
{
    vec zero = vec_all(0);
    bits tiny = vec_less(x, vec_all(DBL_MIN));
    vec scaled = vec_mul(x, vec_select(tiny, vec_all(0x1p54), vec_all(1)));
    vec y = vec_log_normal(scaled, vec_select(tiny, vec_all(-54), zero));
    y = vec_select(vec_less(zero, x), y, vec_all(-INFINITY));
    y = vec_select(vec_less(x, zero), vec_all(NAN), y);
    return vec_select(vec_less(x, vec_all(INFINITY)), y, x);
}

#endif
