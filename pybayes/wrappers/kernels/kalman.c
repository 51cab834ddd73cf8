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

PB_INLINE Size tiny_size(idx n, idx j) { return (Size){TINY, n, j, LANES, LANES, NULL}; }

PB_INLINE Size narrow_size(idx n, idx j, idx width)
{
    return (Size){NARROW, n, j, width, width, NULL};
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

PB_INLINE int sweep_groups(Size s, bool simple, Work *w, const pb_job *job)
{
    const pb_job copy = simple ? known_simple(job) : *job;
    const idx columns = simple ? 1 : w->columns;
    for (idx group = 0; group < job->groups; group++) {
        if (simple && s.n == 1) {
            Outcome outcome = sweep_scalar_series(w, &copy, group);
            if (outcome == INTERRUPTED)
                return 1;
            if (outcome == DONE)
                continue;
        }
        if (group > 0 && (s.form != TINY || job->history || w->exact))
            restore_padding(w);
        if (forward(s, columns, simple, w, simple ? &copy : job, group)
            || (job->history && backward(s, columns, simple, w, job, group)))
            return 1;
    }
    return 0;
}

/* A function of its own for each case, in which the compiler knows the given sizes. */
#define SPECIALISE(name, size, simple)                                                             \
    PB_NOINLINE int name(Work *w, const pb_job *job) { return sweep_groups(size, simple, w, job); }

SPECIALISE(sweep_1_by_1, tiny_size(1, 1), true)
SPECIALISE(sweep_2_by_1, tiny_size(2, 1), true)
SPECIALISE(sweep_4_by_2, narrow_size(4, 2, 4), true)
SPECIALISE(sweep_1, tiny_size(1, w->size.j), false)
SPECIALISE(sweep_2, tiny_size(2, w->size.j), false)
SPECIALISE(sweep_3, tiny_size(3, w->size.j), false)
SPECIALISE(sweep_4, narrow_size(4, w->size.j, 4), false)
SPECIALISE(sweep_any, wide_size(w), false)
#ifdef __AVX2__
SPECIALISE(sweep_to_8, narrow_size(w->size.n, w->size.j, 8), false)
SPECIALISE(sweep_to_12, narrow_size(w->size.n, w->size.j, 12), false)
SPECIALISE(sweep_to_16, narrow_size(w->size.n, w->size.j, 16), false)
#endif

static int sweep(Work *w, const pb_job *job)
{
    const idx j = is_simple(w, job) ? w->size.j : 0;
    switch (w->size.n) {
    case 1: return j == 1 ? sweep_1_by_1(w, job) : sweep_1(w, job);
    case 2: return j == 1 ? sweep_2_by_1(w, job) : sweep_2(w, job);
    case 3: return sweep_3(w, job);
    case 4: return j == 2 ? sweep_4_by_2(w, job) : sweep_4(w, job);
    }
#ifdef __AVX2__
    switch (w->size.width) {
    case 8: return sweep_to_8(w, job);
    case 12: return sweep_to_12(w, job);
    case 16: return sweep_to_16(w, job);
    }
#endif
    return sweep_any(w, job);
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
