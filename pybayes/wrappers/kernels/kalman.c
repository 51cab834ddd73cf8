/* The Kalman kernel's entry points, and the sizes for which it is specialised. */
#include "kalman_backward.h"
#include "kalman_scalar_bank.h"
#include "kalman_scalar_series.h"

/* From this many states on, BLAS multiplies faster than the tiles of product.h. */
#ifdef __AVX2__
enum { BLAS_SIZE = 256 };
#else
enum { BLAS_SIZE = 24 };
#endif

/* Below this, AVX-512 gains less than some processors lose by slowing down for it. */
enum { AVX512_SIZE = 21 };

static Size general_size(idx n, idx j, pb_multipliers offered)
{
    const bool avx512 = offered.avx512 && n >= AVX512_SIZE;
    /* Its vectors are whole cache lines, so rows then start on one. */
    const idx step = avx512 ? 2 * LANES : LANES, aligned = (n + step - 1) / step * step;
    /* Rows a multiple of 256 bytes apart would crowd into a few sets of the cache. */
    const idx stride = aligned % 32 ? aligned : aligned + step;
    return (Size){WIDE, n, j, padded(n), stride, n >= BLAS_SIZE ? offered.dgemm : NULL, avx512};
}

/* Whether the job is of the commonest kind: one series to a group, constant matrices, and no
 * results but those of the state and the score. */
static bool is_simple(const Work *w, const pb_job *job)
{
    return w->columns == 1 && !varies(job) && job->reported <= 1 && !job->innovations
           && !job->predicted_means && !job->predicted_covs;
}

/* A simple job again, with what makes it so as constants for the compiler. */
PB_INLINE pb_job known_simple(const pb_job *given)
{
    pb_job job = *given;
    job.series = 1;
    job.A.step_stride = job.Q.step_stride = job.C.step_stride = job.R.step_stride = 0;
    job.innovations = job.predicted_means = job.predicted_covs = NULL;
    return job;
}

/* One group's pass, with a function for each case, in which the compiler knows the given sizes.
 * It returns whether it was interrupted. */
typedef bool Pass(Work *, const pb_job *, idx group);

typedef struct {
    Pass *forward, *backward;
} Passes;

#define SPECIALISE(name, size, simple)                                                             \
    PB_NOINLINE bool forward_##name(Work *w, const pb_job *job, idx group)                         \
    {                                                                                              \
        const pb_job copy = known_simple(job);                                                     \
        return forward(size, simple ? 1 : w->columns, simple, w, simple ? &copy : job, group);     \
    }                                                                                              \
    PB_NOINLINE bool backward_##name(Work *w, const pb_job *job, idx group)                        \
    {                                                                                              \
        const pb_job copy = known_simple(job);                                                     \
        return backward(size, simple ? 1 : w->columns, simple, w, simple ? &copy : job, group);    \
    }                                                                                              \
    static const Passes name = {forward_##name, backward_##name};

SPECIALISE(size_2_by_1, tiny_size(2, 1), true)
SPECIALISE(size_4_by_2, narrow_size(4, 2, 4), true)
SPECIALISE(size_1, tiny_size(1, w->size.j), false)
SPECIALISE(size_2, tiny_size(2, w->size.j), false)
SPECIALISE(size_3, tiny_size(3, w->size.j), false)
SPECIALISE(size_4, narrow_size(4, w->size.j, 4), false)
SPECIALISE(any_size, wide_size(w), false)
#ifdef __AVX2__
SPECIALISE(up_to_8, narrow_size(w->size.n, w->size.j, 8), false)
SPECIALISE(up_to_12, narrow_size(w->size.n, w->size.j, 12), false)
SPECIALISE(up_to_16, narrow_size(w->size.n, w->size.j, 16), false)
#endif

static Passes passes_for(const Work *w, bool simple)
{
    switch (w->size.n) {
    case 1: return size_1;
    case 2: return simple && w->size.j == 1 ? size_2_by_1 : size_2;
    case 3: return size_3;
    case 4: return simple && w->size.j == 2 ? size_4_by_2 : size_4;
    }
#ifdef __AVX2__
    switch (w->size.width) {
    case 8: return up_to_8;
    case 12: return up_to_12;
    case 16: return up_to_16;
    }
#endif
    return any_size;
}

PB_NOINLINE Outcome sweep_scalars(Work *w, const pb_job *job, idx group)
{
    const pb_job copy = known_simple(job);
    return sweep_scalar_series(w, &copy, group);
}

static int sweep(Work *w, const pb_job *job)
{
    const bool simple = is_simple(w, job), scalar = simple && w->size.n == 1 && w->size.j == 1;
    const Passes passes = passes_for(w, simple);
    for (idx group = 0; group < job->groups; group++) {
        const Outcome outcome = scalar ? sweep_scalars(w, job, group) : UNSUITED;
        if (outcome == INTERRUPTED)
            return 1;
        if (outcome == DONE)
            continue;
        if (group > 0 && (w->size.n >= LANES || job->history || w->exact))
            restore_padding(w);
        if (passes.forward(w, job, group) || (job->history && passes.backward(w, job, group)))
            return 1;
    }
    return 0;
}

static int step_bank(Work *w, const pb_job *job)
{
    return w->size.n == 1 && w->size.j == 1 && step_scalar_bank(job) ? 0 : sweep(w, job);
}

static int smooth_filtered(Work *w, const pb_job *job)
{
    const Size s = wide_size(w);
    for (idx group = 0; group < job->groups; group++) {
        restore_padding(w);
        for (idx t = job->steps - 2; t >= 0; t--) {
            const double *V = rts_step(w, job, group, t);
            store_covariance(s, job->covs + (group * job->steps + t) * s.n * s.n, V);
            for (idx column = 0; column < w->columns; column++)
                copy_row(s, job->means + ((group * w->columns + column) * job->steps + t) * s.n,
                         w->second_means + column * s.width);
            if (interrupted(w, job))
                return 1;
        }
    }
    return 0;
}

static size_t workspace_bytes(idx n, idx j, idx columns, pb_multipliers offered)
{
    Work counted;
    Arena arena = {NULL, 0};
    take(&arena, 1, sizeof(Work));
    lay_out(&arena, &counted, general_size(n, j, offered), columns);
    return arena.used + 64;
}

static Work *workspace(void *memory, idx n, idx j, idx columns, pb_multipliers offered)
{
    Arena arena = {(char *)memory + 64 - (uintptr_t)memory % 64, 0};
    Work *w = take(&arena, 1, sizeof(Work));
    lay_out(&arena, w, general_size(n, j, offered), columns);
    return w;
}

static void forget(Work *w, const double *matrix)
{
    const double **loaded[] = {&w->loaded_A, &w->loaded_Q, &w->loaded_C, &w->loaded_R};
    for (int i = 0; i < 4; i++)
        if (*loaded[i] == matrix)
            *loaded[i] = NULL;
}

const pb_kalman_kernels PB_EXPORT(pb_kalman) = {workspace_bytes, workspace, forget,
                                                sweep,           step_bank, smooth_filtered};
