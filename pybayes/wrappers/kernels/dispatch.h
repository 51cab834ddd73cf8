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

#ifdef PB_HAVE_AVX2
static inline int pb_capped_at(const char *path)
{
    const char *cap = getenv("PYBAYES_SIMD");
    return cap && strcmp(cap, path) == 0;
}

static inline int pb_use_avx2(void)
{
    return !pb_capped_at("generic") && __builtin_cpu_supports("avx2")
           && __builtin_cpu_supports("fma");
}

/* Only large matrix products gain from AVX-512, so they are a part of the AVX2 path. */
static inline int pb_use_avx512(void)
{
    return pb_use_avx2() && !pb_capped_at("avx2") && __builtin_cpu_supports("avx512f");
}
#define PB_SELECT(name) (pb_use_avx2() ? &name##_avx2 : &name##_generic)
#else
static inline int pb_use_avx2(void) { return 0; }
static inline int pb_use_avx512(void) { return 0; }
#define PB_SELECT(name) (&name##_generic)
#endif

#endif
