/* The workspace, and the present step's matrices in the form that the recursions want. */
#ifndef PB_KALMAN_MODEL_H
#define PB_KALMAN_MODEL_H

#include <math.h>
#include <stdint.h>

#include "operator.h"
#include "tolerances.h"

enum { PENDING = 256 }; /* steps whose logarithms are taken together */

/* Rows are padded as in matrix.h unless a shape is given. */
struct pb_workspace {
    Size size;
    idx columns;
    idx poll_interval, until_poll; /* in steps */

    const double *loaded_A, *loaded_Q, *loaded_C, *loaded_R;
    Operator A, At;
    double *Q, *C;

    /* The outputs marked in `seen`, made independent: R = L diag(r) L' and c = L^-1 C. A missing
     * output has a row of zeros and r = 1, so taking it in changes nothing. */
    bool decorrelated, diagonal_R;
    bool *seen;
    idx seen_count;
    double *L /* j x j */, *r /* j */, *unmixed /* j */;
    Operator c;

    /* Whether R is singular; and, once judged, whether Q makes up for that (kalman_exact.h). */
    bool exact, judged, renewed;

    /* What taking in each output did to the covariance. A precision of 0 marks an output that
     * had no variance; `spread` is then the size of the terms that cancelled. */
    double *gains, *precisions /* j */, *spread /* j */;

    double *means, *squares /* columns */, *surprise /* columns */, *second_means;
    double *matrices[7], *vectors[5], *band, *U, *weights /* j */;
    size_t scratch_bytes; /* of the padded rows that a sweep computes, from U on */
    double pending[PENDING];
};

typedef struct pb_workspace Work;

PB_INLINE Size wide_size(const Work *w)
{
    Size s = w->size;
    s.form = WIDE; /* as it was, but now the compiler knows */
    return s;
}

/* The moments and their scratch, apart from Work so that tiny sizes can keep them in registers. */
typedef struct {
    double *means, *P, *F, *u, *k, *z;
} Scratch;

typedef struct {
    double mean[4], P[16], F[16], u[4], k[4], z[4];
} TinyScratch;

/* `lone` says that there is just one column of means. */
PB_INLINE Scratch scratch(Size s, bool lone, Work *w, TinyScratch *tiny)
{
    if (s.form == TINY)
        return (Scratch){lone ? tiny->mean : w->means, tiny->P, tiny->F, tiny->u, tiny->k, tiny->z};
    return (Scratch){w->means,      w->matrices[0], w->matrices[1],
                     w->vectors[0], w->vectors[1],  w->vectors[2]};
}

/* P for a function that is not inlined. A tiny one is copied, so that it can stay in registers. */
PB_INLINE double *lend_P(Size s, Work *w, Scratch x)
{
    if (s.form == TINY)
        copy_rows(s, w->matrices[0], s.stride, x.P, s.stride);
    return w->matrices[0];
}

PB_INLINE void take_back_P(Size s, Work *w, Scratch x)
{
    if (s.form == TINY)
        copy_rows(s, x.P, s.stride, w->matrices[0], s.stride);
}

PB_INLINE bool varies(const pb_job *job)
{
    return job->A.step_stride || job->Q.step_stride || job->C.step_stride || job->R.step_stride;
}

PB_INLINE const double *part_at(const pb_part *part, idx group, idx t)
{
    return part->values + group * part->group_stride
           + (part->index ? part->index[t] : t) * part->step_stride;
}

/* Count a step, and now and then ask whether the user has had enough. */
PB_INLINE bool interrupted(Work *w, const pb_job *job)
{
    if (!PB_UNLIKELY(--w->until_poll <= 0))
        return false;
    w->until_poll = w->poll_interval;
    return job->interrupted && job->interrupted();
}

PB_INLINE void read_A(Size s, Work *w)
{
    copy_rows(s, w->A.rows, s.stride, w->loaded_A, s.n);
    transpose(s, w->At.rows, w->A.rows);
}

PB_NOINLINE void read_wide_A(Work *w)
{
    read_A(wide_size(w), w);
    if (may_be_sparse(w->size)) {
        find_nonzeros(&w->size, &w->A, w->size.n);
        find_nonzeros(&w->size, &w->At, w->size.n);
    }
}

PB_INLINE void load_A(Size s, Work *w, const double *A)
{
    if (A == w->loaded_A)
        return;
    w->loaded_A = A;
    if (is_small(s))
        read_A(known_small(s), w);
    else
        read_wide_A(w);
}

PB_INLINE void load_transition(Size s, Work *w, const pb_job *job, idx group, idx t)
{
    const double *Q = part_at(&job->Q, group, t);
    load_A(s, w, part_at(&job->A, group, t));
    if (Q != w->loaded_Q) {
        load_covariance(s, w->Q, w->loaded_Q = Q);
        w->judged = false;
    }
}

PB_INLINE void load_observation(Size s, Work *w, const pb_job *job, idx group, idx t)
{
    const double *C = part_at(&job->C, group, t), *R = part_at(&job->R, group, t);
    if (C != w->loaded_C) {
        w->loaded_C = C;
        w->decorrelated = w->judged = false;
        for (idx i = 0; i < s.j; i++)
            copy_row(s, w->C + i * s.stride, C + i * s.n);
    }
    if (R != w->loaded_R) {
        w->loaded_R = R;
        w->decorrelated = w->judged = w->exact = false;
        w->diagonal_R = true;
        for (idx i = 0; i < s.j; i++) {
            w->exact |= R[i * s.j + i] <= 0;
            for (idx l = 0; l < i; l++)
                w->diagonal_R &= R[i * s.j + l] == 0 && R[l * s.j + i] == 0;
        }
    }
}

/* Output i has little noise of its own. If that is rounding, then the output repeats the noise of
 * others, and where it repeats their row of C too it must not leave a row of rounding errors. */
PB_NOINLINE void clear_repeated(Work *w, idx i)
{
    const idx j = w->size.j, stride = w->size.stride;
    const double *R = w->loaded_R;
    double *mix = w->unmixed, *c = w->c.rows + i * stride, terms = j * fabs(R[i * j + i]);
    for (idx l = i - 1; l >= 0; l--) {
        mix[l] = w->L[i * j + l];
        for (idx k = l + 1; k < i; k++)
            mix[l] -= mix[k] == 0 ? 0 : mix[k] * w->L[k * j + l];
        terms += mix[l] * mix[l] * R[l * j + l];
    }
    if (w->r[i] > PB_PIVOT * terms)
        return;
    w->r[i] = 0;
    w->exact = true;
    for (idx a = 0; a < w->size.n; a++) {
        double size = 0;
        for (idx l = 0; l < i; l++)
            size += fabs(mix[l] * w->C[l * stride + a]);
        if (fabs(c[a]) <= PB_SUSPECT * size)
            c[a] = 0;
    }
}

/* Take the earlier outputs' noise out of output i: row i of L, r[i] and row i of c. */
PB_INLINE void unmix_output(Size s, Work *w, idx i)
{
    const double *R = w->loaded_R;
    double *L = w->L + i * s.j, *c = w->c.rows + i * s.stride, *shared = w->unmixed;
    for (idx l = 0; l < i; l++) {
        shared[l] = 0.5 * (R[i * s.j + l] + R[l * s.j + i]);
        for (idx k = 0; k < l; k++)
            shared[l] -= shared[k] * w->L[l * s.j + k];
        L[l] = w->seen[l] && w->r[l] > 0 ? shared[l] / w->r[l] : 0;
        w->r[i] -= L[l] * shared[l];
        add_scaled(s, c, c, -L[l], w->c.rows + l * s.stride);
    }
    if (PB_UNLIKELY(!(w->r[i] > PB_SUSPECT * fabs(R[i * s.j + i]))))
        clear_repeated(w, i);
}

PB_INLINE idx count_seen(Size s, const double *y)
{
    idx count = 0;
    for (idx i = 0; i < s.j; i++)
        count += y[i] == y[i];
    return count;
}

PB_INLINE void unmix_outputs(Size s, Work *w, const double *y)
{
    for (idx i = 0; i < s.j; i++) {
        bool seen = w->seen[i] = y[i] == y[i];
        w->r[i] = seen ? larger(0, w->loaded_R[i * s.j + i]) : 1;
        add_scaled(s, w->c.rows + i * s.stride, NULL, seen, w->C + i * s.stride);
        if (seen && i > 0 && !w->diagonal_R)
            unmix_output(s, w, i);
    }
}

PB_NOINLINE void unmix_wide_outputs(Work *w, const double *y)
{
    unmix_outputs(wide_size(w), w, y);
    if (may_be_sparse(w->size))
        find_nonzeros(&w->size, &w->c, w->size.j);
}

/* Make the `count` outputs that y has independent, unless that is already done. */
PB_INLINE void decorrelate(Size s, Work *w, const double *y, idx count)
{
    bool ready = w->decorrelated && count == w->seen_count;
    for (idx i = 0; ready && count < s.j && i < s.j; i++)
        ready = w->seen[i] == (y[i] == y[i]);
    if (!PB_UNLIKELY(!ready))
        return;
    if (is_small(s))
        unmix_outputs(known_small(s), w, y);
    else
        unmix_wide_outputs(w, y);
    w->seen_count = count;
    w->decorrelated = true;
}

/* Hands out zeroed, cache-aligned pieces of one allocation; with no memory it only counts. */
typedef struct {
    char *memory;
    size_t used;
} Arena;

static void *take(Arena *arena, idx count, size_t item)
{
    void *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (count * item + 63) / 64 * 64;
    return piece;
}

static double *take_numbers(Arena *arena, idx count) { return take(arena, count, sizeof(double)); }

static void take_operator(Arena *arena, Operator *op, Size s, idx rows)
{
    op->rows = take_numbers(arena, padded(rows) * s.stride);
    op->values = take_numbers(arena, rows * s.n / 4);
    op->columns = take(arena, rows * s.n / 4, sizeof(int));
    op->starts = take(arena, rows + 1, sizeof(idx));
}

static void lay_out(Arena *arena, Work *w, Size s, idx columns)
{
    idx square = s.width * s.stride, tall = padded(s.j) * s.stride;
    w->size = s;
    w->columns = columns;
    w->until_poll = w->poll_interval =
        (idx)(1 + 2e8 / (200 + (double)(s.n + s.j) * (s.n + s.j) * (s.n + s.j + columns)));
    take_operator(arena, &w->A, s, s.n);
    take_operator(arena, &w->At, s, s.n);
    take_operator(arena, &w->c, s, s.j);
    w->Q = take_numbers(arena, square);
    w->C = take_numbers(arena, tall);
    w->seen = take(arena, s.j, sizeof(bool));
    w->L = take_numbers(arena, s.j * s.j);
    w->r = take_numbers(arena, s.j);
    w->unmixed = take_numbers(arena, s.j);
    w->precisions = take_numbers(arena, s.j);
    w->spread = take_numbers(arena, s.j);
    w->weights = take_numbers(arena, s.j);
    w->squares = take_numbers(arena, columns);
    w->surprise = take_numbers(arena, columns);

    const size_t fixed = arena->used;
    w->U = take_numbers(arena, tall);
    w->gains = take_numbers(arena, tall);
    w->band = take_numbers(arena, LANES * s.stride);
    w->means = take_numbers(arena, columns * s.width);
    w->second_means = take_numbers(arena, columns * s.width);
    for (size_t i = 0; i < sizeof w->matrices / sizeof *w->matrices; i++)
        w->matrices[i] = take_numbers(arena, square);
    for (size_t i = 0; i < sizeof w->vectors / sizeof *w->vectors; i++)
        w->vectors[i] = take_numbers(arena, s.width);
    w->scratch_bytes = arena->used - fixed;
}

/* A group that overflows leaves NaN in the padding, which must not reach the next. */
PB_INLINE void restore_padding(Work *w) { memset(w->U, 0, w->scratch_bytes); }

#endif
