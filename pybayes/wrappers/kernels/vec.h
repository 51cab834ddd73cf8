/* Four doubles at a time: one AVX2 register, two of SSE2 or NEON, or plain C.
 *
 * Compilers without vector extensions get the plain form; -DPB_PLAIN_C forces it.
 */
#ifndef PB_VEC_H
#define PB_VEC_H

#include <stddef.h>
#include <string.h>

/* With a sanitizer's checks in them, the inlined kernels would take many minutes to compile. */
#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
#define PB_INLINE static inline __attribute__((always_inline))
#define PB_NOINLINE static __attribute__((noinline, unused))
#define PB_UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#else
#define PB_INLINE static inline
#define PB_NOINLINE static inline
#define PB_UNLIKELY(condition) (condition)
#endif

enum { LANES = 4 };

#if defined(__GNUC__) && !defined(PB_PLAIN_C)
#define PB_VECTOR_EXTENSIONS 1
#ifdef __AVX2__
#define PB_AVX2_INTRINSICS 1
#include <immintrin.h>
#endif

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

#else

typedef struct {
    double lane[LANES];
} vec;

PB_INLINE vec vec_of(double a, double b, double c, double d) { return (vec){{a, b, c, d}}; }
PB_INLINE double vec_lane(vec a, int i) { return a.lane[i]; }
PB_INLINE vec vec_load(const double *from) { return vec_of(from[0], from[1], from[2], from[3]); }
PB_INLINE void vec_store(double *to, vec a) { memcpy(to, a.lane, sizeof a.lane); }

#define PB_LANEWISE(a, op, b)                                                                      \
    vec_of(a.lane[0] op b.lane[0], a.lane[1] op b.lane[1], a.lane[2] op b.lane[2],                 \
           a.lane[3] op b.lane[3])
PB_INLINE vec vec_add(vec a, vec b) { return PB_LANEWISE(a, +, b); }
PB_INLINE vec vec_sub(vec a, vec b) { return PB_LANEWISE(a, -, b); }
PB_INLINE vec vec_mul(vec a, vec b) { return PB_LANEWISE(a, *, b); }
PB_INLINE vec vec_div(vec a, vec b) { return PB_LANEWISE(a, /, b); }
PB_INLINE vec vec_add_product(vec sum, vec a, vec b) { return vec_add(sum, vec_mul(a, b)); }

#endif

PB_INLINE vec vec_all(double a) { return vec_of(a, a, a, a); }

PB_INLINE double vec_sum(vec a)
{
    return (vec_lane(a, 0) + vec_lane(a, 2)) + (vec_lane(a, 1) + vec_lane(a, 3));
}

#endif
