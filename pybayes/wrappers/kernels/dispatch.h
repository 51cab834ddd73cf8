/* Picking vector instructions at run time.
 *
 * The build compiles each kernels/x.c once per vector path, with PB_PATH set to the path's name.
 * The file exports one table of functions, PB_EXPORT(pb_x); its twin calls through PB_SELECT(pb_x).
 */
#ifndef PB_DISPATCH_H
#define PB_DISPATCH_H

#include <stdlib.h>
#include <string.h>

#define PB_JOIN_(name, path) name##_##path
#define PB_JOIN(name, path) PB_JOIN_(name, path)
#define PB_EXPORT(name) PB_JOIN(name, PB_PATH)
#define PB_DECLARE(type, name) extern const type name##_generic, name##_avx2

/* A universal macOS build compiles this for ARM too. */
#if defined(PB_HAVE_AVX2) && (defined(__x86_64__) || defined(_M_X64))
#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>

static inline int pb_has_avx2(void)
{
    enum { FMA = 1 << 12, OSXSAVE = 1 << 27, AVX2 = 1 << 5, SAVES_YMM = 6 };
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    return (basic[2] & FMA) && (basic[2] & OSXSAVE) && (extended[1] & AVX2)
           && (_xgetbv(0) & SAVES_YMM) == SAVES_YMM;
}

static inline int pb_has_avx512(void) { return 0; }
#else
static inline int pb_has_avx2(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

static inline int pb_has_avx512(void) { return __builtin_cpu_supports("avx512f"); }
#endif

static inline int pb_capped_at(const char *path)
{
    const char *cap = getenv("PYBAYES_SIMD");
    return cap && strcmp(cap, path) == 0;
}

static inline int pb_use_avx2(void) { return !pb_capped_at("generic") && pb_has_avx2(); }

/* Only large matrix products gain from AVX-512, so they are a part of the AVX2 path. */
static inline int pb_use_avx512(void)
{
    return pb_use_avx2() && !pb_capped_at("avx2") && pb_has_avx512();
}
#define PB_SELECT(name) (pb_use_avx2() ? &name##_avx2 : &name##_generic)
#else
static inline int pb_use_avx2(void) { return 0; }
static inline int pb_use_avx512(void) { return 0; }
#define PB_SELECT(name) (&name##_generic)
#endif

#endif
