/* Four doubles at a time: one AVX2 register, two of SSE2 or NEON, or plain C.
 *
 * MSVC has no vector extensions, so it gets AVX2 by intrinsics and otherwise plain C.
 * -DPB_PLAIN_C forces plain C.
 */
#ifndef PB_VEC_H
#define PB_VEC_H

#include <stddef.h>
#include <string.h>

/* Forced inlining is what makes the kernels fast, and slow to compile. It is left out of the path
 * that x86 takes only without AVX2, and under a sanitizer, where it would take minutes. */
#if defined(PB_FALLBACK) || defined(__SANITIZE_ADDRESS__)
#define PB_INLINE static inline
#elif defined(__GNUC__) || defined(__clang__)
#define PB_INLINE static inline __attribute__((always_inline))
#elif defined(_MSC_VER)
#define PB_INLINE static __forceinline
#else
#define PB_INLINE static inline
#endif

#if defined(__GNUC__) || defined(__clang__)
#define PB_NOINLINE static __attribute__((noinline, unused))
#define PB_UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#else
#define PB_NOINLINE static
#define PB_UNLIKELY(condition) (condition)
#endif

enum { LANES = 4 };

#if defined(__GNUC__) && !defined(PB_PLAIN_C)
#define PB_VECTOR_EXTENSIONS 1
#endif

#if defined(__AVX2__) && !defined(PB_PLAIN_C)
#define PB_AVX2_INTRINSICS 1
#include <immintrin.h>
#endif

#if defined(PB_AVX2_INTRINSICS) && defined(PB_VECTOR_EXTENSIONS)

typedef double vec __attribute__((vector_size(32)));
typedef double unaligned_vec __attribute__((vector_size(32), aligned(8)));

PB_INLINE vec vec_of(double a, double b, double c, double d) { return (vec){a, b, c, d}; }
PB_INLINE double vec_lane(vec a, int i) { return a[i]; }
PB_INLINE vec vec_load(const double *from) { return *(const unaligned_vec *)from; }
PB_INLINE void vec_store(double *to, vec a) { *(unaligned_vec *)to = a; }
PB_INLINE vec vec_add(vec a, vec b) { return a + b; }
PB_INLINE vec vec_sub(vec a, vec b) { return a - b; }
PB_INLINE vec vec_mul(vec a, vec b) { return a * b; }
PB_INLINE vec vec_div(vec a, vec b) { return a / b; }
PB_INLINE vec vec_add_product(vec sum, vec a, vec b) { return sum + a * b; }

#elif defined(PB_AVX2_INTRINSICS)

typedef __m256d vec;

PB_INLINE vec vec_of(double a, double b, double c, double d) { return _mm256_setr_pd(a, b, c, d); }
PB_INLINE vec vec_load(const double *from) { return _mm256_loadu_pd(from); }
PB_INLINE void vec_store(double *to, vec a) { _mm256_storeu_pd(to, a); }
PB_INLINE vec vec_add(vec a, vec b) { return _mm256_add_pd(a, b); }
PB_INLINE vec vec_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
PB_INLINE vec vec_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
PB_INLINE vec vec_div(vec a, vec b) { return _mm256_div_pd(a, b); }
PB_INLINE vec vec_add_product(vec sum, vec a, vec b) { return _mm256_fmadd_pd(a, b, sum); }

PB_INLINE double vec_lane(vec a, int i)
{
    double lanes[LANES];
    vec_store(lanes, a);
    return lanes[i];
}

#else

/* A vec is made of parts that each fill a register. GCC would keep a wider vector in memory. */
#ifdef PB_VECTOR_EXTENSIONS

typedef double pair __attribute__((vector_size(16)));
typedef double unaligned_pair __attribute__((vector_size(16), aligned(8)));
typedef struct {
    pair part[2];
} vec;

#define PB_PARTS(a, b, c, d) {{{a, b}, {c, d}}}
#define PB_PARTWISE(a, op, b) {{a.part[0] op b.part[0], a.part[1] op b.part[1]}}

PB_INLINE double vec_lane(vec a, int i) { return i < 2 ? a.part[0][i] : a.part[1][i - 2]; }

PB_INLINE vec vec_load(const double *from)
{
    return (vec){{*(const unaligned_pair *)from, *(const unaligned_pair *)(from + 2)}};
}

PB_INLINE void vec_store(double *to, vec a)
{
    *(unaligned_pair *)to = a.part[0];
    *(unaligned_pair *)(to + 2) = a.part[1];
}

#else

typedef struct {
    double part[LANES];
} vec;

#define PB_PARTS(a, b, c, d) {{a, b, c, d}}
#define PB_PARTWISE(a, op, b)                                                                      \
    {{a.part[0] op b.part[0], a.part[1] op b.part[1], a.part[2] op b.part[2],                      \
      a.part[3] op b.part[3]}}

PB_INLINE double vec_lane(vec a, int i) { return a.part[i]; }
PB_INLINE vec vec_load(const double *from) { return (vec){{from[0], from[1], from[2], from[3]}}; }
PB_INLINE void vec_store(double *to, vec a) { memcpy(to, a.part, sizeof a.part); }

#endif

PB_INLINE vec vec_of(double a, double b, double c, double d) { return (vec)PB_PARTS(a, b, c, d); }
PB_INLINE vec vec_add(vec a, vec b) { return (vec)PB_PARTWISE(a, +, b); }
PB_INLINE vec vec_sub(vec a, vec b) { return (vec)PB_PARTWISE(a, -, b); }
PB_INLINE vec vec_mul(vec a, vec b) { return (vec)PB_PARTWISE(a, *, b); }
PB_INLINE vec vec_div(vec a, vec b) { return (vec)PB_PARTWISE(a, /, b); }
PB_INLINE vec vec_add_product(vec sum, vec a, vec b) { return vec_add(sum, vec_mul(a, b)); }

#endif

PB_INLINE vec vec_all(double a) { return vec_of(a, a, a, a); }

PB_INLINE double vec_sum(vec a)
{
    return (vec_lane(a, 0) + vec_lane(a, 2)) + (vec_lane(a, 1) + vec_lane(a, 3));
}

#endif
