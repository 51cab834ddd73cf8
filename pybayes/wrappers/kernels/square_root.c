/* The square-root filter and smoother; ../_square_root.py explains the method.
 *
 * The means, the outputs and the likelihood are handled as in kalman_forward.h.
 */
#include "square_root.h"

#include "kalman_forward.h"
#include "orthogonal.h"

/* An exact output with under this share of the variance that its terms have is already known. */
#define KNOWN 1e-22
/* Where outputs are exact, a state with under this share has no variance, but only rounding. */
#define PINNED 1e-25

/* The state is m + z S, and the z of the step before is shift + z E + N(0, rest' rest). Only the
 * smoother needs that link. */
typedef struct {
    double *S, *below, *E, *rest, *F;
    double *u, *z;
    Stack v;
    double *link_gains; /* for each output, what its innovation adds to the shift */
} Roots;

PB_INLINE Roots roots_in(Work *w)
{
    double **M = w->matrices, **v = w->vectors;
    return (Roots){M[0], M[1], M[2], M[3], M[4], v[0], v[1], {v[2], v[3]}, w->U};
}

/* A step's link: E, rest, and each column's shift. */
PB_INLINE double *link_at(Size s, const Work *w, double *links, idx t)
{
    return links + t * s.n * (2 * s.n + w->columns);
}

/* Clear the states whose variance is rounding beside its terms, which are in v.top. */
PB_NOINLINE void clear_pinned(Work *w)
{
    const Size s = wide_size(w);
    const Roots x = roots_in(w);
    for (idx b = 0; b < s.n; b++)
        if (variance_of(s, x.S, b) < PINNED * x.v.top[b] && x.v.top[b] < INFINITY)
            for (idx a = 0; a <= b; a++)
                x.S[a * s.stride + b] = 0;
}

/* The same for the root S A' in F, before Q is added. */
PB_NOINLINE void clear_cancelled(Work *w)
{
    const Size s = wide_size(w);
    const Roots x = roots_in(w);
    for (idx b = 0; b < s.n; b++)
        x.v.top[b] = variance_of(s, x.S, b);
    for (idx b = 0; b < s.n; b++) {
        double terms = 0, variance = 0;
        for (idx a = 0; a < s.n; a++) {
            terms += w->A.rows[b * s.stride + a] * x.v.top[a] * w->A.rows[b * s.stride + a];
            variance += x.F[a * s.stride + b] * x.F[a * s.stride + b];
        }
        for (idx a = 0; variance < PINNED * terms && terms < INFINITY && a < s.n; a++)
            x.F[a * s.stride + b] = 0;
    }
}

PB_INLINE void predict_root(Size s, Work *w, Roots x, const pb_job *job, idx group, idx t,
                            bool linked)
{
    const double *Q = part_at(&job->Q, group, t),
                 *b = job->b.values ? part_at(&job->b, group, t) : NULL;
    load_A(s, w, part_at(&job->A, group, t));
    if (Q != w->loaded_Q) {
        load_covariance(s, w->Q, w->loaded_Q = Q);
        factor_in_place(s.n, s.stride, w->Q, x.u);
    }
    for (idx column = 0; column < w->columns; column++) {
        double *m = w->means + column * s.width;
        bool forced = b && column < job->series;
        if (forced)
            copy_row(s, x.u, b);
        apply(s, x.z, &w->A, &w->At, m);
        add_scaled(s, m, forced ? x.u : NULL, 1, x.z);
    }

    product(s, x.F, NULL, 1, plain(s, x.S), w->At.rows, s.n, s.n, WHOLE);
    if (PB_UNLIKELY(w->exact))
        clear_cancelled(w);
    copy_rows(s, x.S, s.stride, x.F, s.stride);
    copy_rows(s, x.below, s.stride, w->Q, s.stride);
    if (linked) {
        set_identity(s, x.E, 1);
        set_identity(s, x.rest, 0);
    }
    triangulate(s, (Stack){x.S, x.below}, true, (Stack){linked ? x.E : NULL, x.rest}, x.v, x.z);

    if (job->predicted_means)
        store_means(s, (Scratch){.means = w->means}, w->columns,
                    job->predicted_means + (group * w->columns * job->steps + t) * s.n,
                    job->steps * s.n);
    if (job->predicted_covs)
        store_square(s, job->predicted_covs + (group * job->steps + t) * s.n * s.n, x.S, x.F);
}

/* Write C m + d and (S C')' S C' + R as entry `at` of the reported steps. */
PB_NOINLINE void report_from_root(Work *w, const pb_job *job, idx group, idx at, const double *d)
{
    const Size s = wide_size(w);
    const double *S = roots_in(w).S, *R = w->loaded_R;
    pb_job means_only = *job;
    means_only.observation_covs = NULL;
    report_observation(s, w, scratch(s, false, w, NULL), &means_only, w->columns, group, at, d,
                       false);
    if (!job->observation_covs)
        return;
    double *cov = job->observation_covs + (group * job->reported + at) * s.j * s.j;
    for (idx i = 0; i < s.j; i++) {
        double *u = w->U + i * s.stride;
        for (idx a = 0; a < s.n; a++)
            u[a] = dot(s, S + a * s.stride, w->C + i * s.stride);
        for (idx l = 0; l <= i; l++)
            cov[i * s.j + l] = cov[l * s.j + i] =
                dot(s, u, w->U + l * s.stride) + 0.5 * (R[i * s.j + l] + R[l * s.j + i]);
    }
}

/* For an output without noise: note each variance in v.top, and tell whether it is known already.
 */
PB_NOINLINE bool is_known(Work *w, idx i)
{
    const Size s = wide_size(w);
    const Roots x = roots_in(w);
    const double *c = w->c.rows + i * s.stride, signal = dot(s, x.u, x.u);
    w->spread[i] = 0;
    for (idx a = 0; a < s.n; a++)
        w->spread[i] += c[a] * c[a] * (x.v.top[a] = variance_of(s, x.S, a));
    return signal <= KNOWN * w->spread[i] + NEGLIGIBLE && w->spread[i] < INFINITY;
}

/* Take in output i: rotate the column S c' into sqrt(r), last row first, which keeps a triangle. */
PB_INLINE void update_root(Size s, Work *w, Roots x, idx i, bool linked)
{
    const double *c = w->c.rows + i * s.stride, r = w->r[i];
    double *gain = w->gains + i * s.stride, *link_gain = x.link_gains + i * s.stride;
    for (idx a = 0; a < s.n; a++)
        x.u[a] = dot(s, x.S + a * s.stride, c);
    clear(s, gain);
    clear(s, link_gain);
    if (PB_UNLIKELY(r == 0) && is_known(w, i)) {
        w->precisions[i] = 0;
        return;
    }
    double f = r, norm = sqrt(r);
    for (idx a = s.n - 1; a >= 0; a--) {
        double next = f + x.u[a] * x.u[a];
        if (x.u[a] == 0 || next < NEGLIGIBLE)
            continue;
        const idx skipped = skippable(s, a);
        double longer = sqrt(f = next), cosine = norm / longer, sine = x.u[a] / longer;
        rotate(without(s, skipped), gain + skipped, x.S + a * s.stride + skipped, cosine, sine);
        if (linked)
            rotate(s, link_gain, x.E + a * s.stride, cosine, sine);
        norm = longer;
    }
    divide(s, gain, gain, norm);
    if (linked)
        divide(s, link_gain, link_gain, norm);
    w->precisions[i] = f < INFINITY ? 1 / f : NAN;
    if (PB_UNLIKELY(r == 0)) {
        for (idx a = 0; a < s.n; a++)
            x.v.top[a] += gain[a] * w->spread[i] * gain[a];
        clear_pinned(w);
    }
}

/* Update every column's mean with the gains in the workspace, score it, and note its shift. */
PB_INLINE void update_columns(Size s, Work *w, Roots x, const pb_job *job, idx group, idx t,
                              const double *y, const double *d, double log_norm, double *shifts)
{
    for (idx column = 0; column < w->columns; column++) {
        const bool forced = column < job->series;
        double squares = update_mean(s, w, w->means + column * s.width,
                                     forced ? y + column * job->steps * s.j : NULL, d);
        w->squares[column] += squares;
        if (job->log_likelihoods && forced)
            job->log_likelihoods[(group * job->series + column) * job->steps + t] =
                log_norm - 0.5 * squares;
        for (idx i = 0; job->innovations && i < s.j; i++)
            job->innovations[((group * w->columns + column) * job->steps + t) * s.j + i] =
                w->seen[i] ? w->weights[i] * sqrt(w->precisions[i]) : 0;
        if (shifts) {
            combine(s, x.z, NULL, w->weights, x.link_gains, NULL, s.j);
            copy_row(s, shifts + column * s.n, x.z);
        }
    }
}

PB_INLINE bool filter_roots(Size s, Work *w, const pb_job *job, idx group, double *root,
                            double *links)
{
    const Roots x = roots_in(w);
    const idx steps = job->steps, columns = w->columns, unreported = steps - job->reported;
    /* The transition that leads up to step t is number t - lag. */
    const idx lag = job->order == PB_PREDICT_FIRST  ? 0
                    : job->order == PB_PREDICT_LAST ? 1
                                                    : steps + 1;
    const double *y = job->ys + group * job->ys_group_stride;
    double log_norm = 0;

    copy_rows(s, x.S, s.stride, root, s.n);
    for (idx column = 0; column < columns; column++) {
        copy_row(s, w->means + column * s.width,
                 job->prior_mean + (group * columns + column) * s.n);
        w->squares[column] = 0;
    }
    if (steps > 0)
        load_observation(s, w, job, group, 0);
    /* With the transition last, one more turn of the loop makes the final prediction. */
    for (idx t = 0; t < steps + (lag == 1); t++, y += s.j) {
        double *link = links && 0 < t && t < steps ? link_at(s, w, links, t) : NULL;
        if (t >= lag)
            predict_root(s, w, x, job, group, t - lag, link);
        if (t == steps)
            break;

        const double *d = job->d.values ? part_at(&job->d, group, t) : NULL;
        double *shifts = link ? link + 2 * s.n * s.n : NULL;
        const idx seen = count_seen(s, y);
        load_observation(s, w, job, group, t);
        if (t >= unreported)
            report_from_root(w, job, group, t - unreported, d);
        if (seen) {
            LogSum normalisers = {0, 1};
            decorrelate(s, w, y, seen);
            for (idx i = 0; i < s.j; i++)
                update_root(s, w, x, i, link);
            add_normalisers(s, w, &normalisers);
            update_columns(s, w, x, job, group, t, y, d, half_of(normalisers), shifts);
            log_norm += half_of(normalisers);
        } else {
            skip_observation(s, job, columns, group, t);
            if (shifts)
                memset(shifts, 0, columns * s.n * sizeof(double));
        }

        if (link) {
            copy_rows(s, link, s.n, x.E, s.stride);
            copy_rows(s, link + s.n * s.n, s.n, x.rest, s.stride);
        }
        if (job->means)
            store_means(s, (Scratch){.means = w->means}, columns,
                        job->means + (group * columns * steps + t) * s.n, steps * s.n);
        if (links) /* the root waits there for the smoother */
            copy_rows(s, job->covs + (group * steps + t) * s.n * s.n, s.n, x.S, s.stride);
        else if (job->covs)
            store_square(s, job->covs + (group * steps + t) * s.n * s.n, x.S, x.F);
        if (interrupted(w, job))
            return true;
    }

    copy_rows(s, root, s.n, x.S, s.stride);
    store_means(s, (Scratch){.means = w->means}, columns, job->mean + group * columns * s.n, s.n);
    store_square(s, job->cov + group * s.n * s.n, x.S, x.F);
    job->log_norm[group] = log_norm;
    for (idx column = 0; column < job->series; column++)
        job->log_likelihood[group * job->series + column] = log_norm - 0.5 * w->squares[column];
    return false;
}

/* Carry z's smoothed mean (in the workspace's means) and its root Z back through the links. */
PB_INLINE bool smooth_roots(Size s, Work *w, const pb_job *job, idx group, double *links)
{
    const Roots x = roots_in(w);
    double *Z = x.rest;
    set_identity(s, Z, 1);
    for (idx column = 0; column < w->columns; column++)
        clear(s, w->means + column * s.width);

    for (idx t = job->steps - 1; t >= 0; t--) {
        double *cov = job->covs + (group * job->steps + t) * s.n * s.n;
        const double *link = link_at(s, w, links, t);
        copy_rows(s, x.S, s.stride, cov, s.n);
        product(s, x.below, NULL, 1, plain(s, Z), x.S, s.n, s.n, WHOLE);
        store_square(s, cov, x.below, x.F);
        if (t > 0)
            copy_rows(s, x.E, s.stride, link, s.n);
        for (idx column = 0; column < w->columns; column++) {
            double *z = w->means + column * s.width;
            double *mean = job->means + ((group * w->columns + column) * job->steps + t) * s.n;
            copy_row(s, x.u, mean);
            combine(s, x.u, x.u, z, x.S, NULL, s.n);
            copy_row(s, mean, x.u);
            if (t > 0) {
                copy_row(s, x.u, link + (2 * s.n + column) * s.n);
                combine(s, x.u, x.u, z, x.E, NULL, s.n);
                copy_row(s, z, x.u);
            }
        }
        if (t > 0) {
            product(s, x.below, NULL, 1, plain(s, Z), x.E, s.n, s.n, WHOLE);
            copy_rows(s, Z, s.stride, link + s.n * s.n, s.n);
            triangulate(s, (Stack){Z, x.below}, false, (Stack){NULL, NULL}, x.v, x.z);
        }
        if (interrupted(w, job))
            return true;
    }
    return false;
}

/* One group's pass, with a function for each case, in which the compiler knows the given sizes.
 * It returns whether it was interrupted. */
typedef struct {
    bool (*filter)(Work *, const pb_job *, idx group, double *root, double *links);
    bool (*smooth)(Work *, const pb_job *, idx group, double *links);
} Passes;

#define SPECIALISE(name, size)                                                                     \
    static bool filter_##name(Work *w, const pb_job *job, idx group, double *root, double *links)  \
    {                                                                                              \
        return filter_roots(size, w, job, group, root, links);                                     \
    }                                                                                              \
    static bool smooth_##name(Work *w, const pb_job *job, idx group, double *links)                \
    {                                                                                              \
        return smooth_roots(size, w, job, group, links);                                           \
    }                                                                                              \
    static const Passes name = {filter_##name, smooth_##name};

SPECIALISE(size_1, tiny_size(1, w->size.j))
SPECIALISE(size_2, tiny_size(2, w->size.j))
SPECIALISE(up_to_4, narrow_size(w->size.n, w->size.j, LANES))
SPECIALISE(any_size, wide_size(w))

static int sweep(Work *w, const pb_job *job, double *roots, double *links)
{
    const idx n = w->size.n;
    const Passes passes = n == 1 ? size_1 : n == 2 ? size_2 : n <= 4 ? up_to_4 : any_size;
    (void)lay_out; /* kalman.c lays the workspace out */
    for (idx group = 0; group < job->groups; group++) {
        if (group > 0 && (n > 2 || w->exact))
            restore_padding(w);
        if (passes.filter(w, job, group, roots + group * n * n, links)
            || (links && passes.smooth(w, job, group, links)))
            return 1;
    }
    return 0;
}

const pb_square_root_kernels PB_EXPORT(pb_square_root) = {sweep};
