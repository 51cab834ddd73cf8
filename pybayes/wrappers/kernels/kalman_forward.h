/* The filter: one group's pass forward in time. */
#ifndef PB_KALMAN_FORWARD_H
#define PB_KALMAN_FORWARD_H

#include "kalman_score.h"
#include "kalman_update.h"

/* With constant matrices and no gaps the covariance converges, and the gains can then be reused.
 * It counts as steady when it has moved by under one rounding error a step for PATIENCE steps,
 * and then for one more, which rules out a cycle. */
enum { PATIENCE = 16 };

typedef struct {
    int wait;
    bool confirming, steady;
} Watch;

/* Compare P with the one noted earlier, and note it. */
PB_NOINLINE bool has_settled(Work *w, const double *P)
{
    const Size s = wide_size(w);
    double *earlier = w->matrices[2];
    bool same = true;
    for (idx a = 0; same && a < s.n; a++)
        for (idx b = 0; same && b <= a; b++)
            same = fabs(P[a * s.stride + b] - earlier[a * s.stride + b])
                   <= PATIENCE * DBL_EPSILON * sqrt(P[a * s.stride + a]) * sqrt(P[b * s.stride + b]);
    copy_rows(s, earlier, s.stride, P, s.stride);
    return same;
}

PB_INLINE void watch_covariance(Size s, Work *w, Scratch x, Watch *watch)
{
    if (!PB_UNLIKELY(--watch->wait == 0))
        return;
    const bool same = has_settled(w, lend_P(s, w, x));
    watch->steady = same && watch->confirming;
    watch->confirming = same;
    watch->wait = same ? 1 : PATIENCE;
}

PB_INLINE void store_means(Size s, Scratch x, idx columns, double *to, idx column_stride)
{
    for (idx column = 0; column < columns; column++)
        copy_row(s, to + column * column_stride, x.means + column * s.width);
}

PB_INLINE void predict(Size s, Work *w, Scratch x, const pb_job *job, idx columns, idx group, idx t,
                       bool steady)
{
    const double *b = job->b.values ? part_at(&job->b, group, t) : NULL;
    for (idx column = 0; column < columns; column++) {
        double *m = x.means + column * s.width;
        apply(s, x.z, &w->A, &w->At, m);
        if (b && column < job->series) {
            copy_row(s, x.u, b);
            add_scaled(s, m, x.z, 1, x.u);
        } else {
            add_scaled(s, m, NULL, 1, x.z);
        }
    }
    if (!steady && PB_UNLIKELY(w->exact) && !is_renewed(w, job)) {
        predict_exactly(w, lend_P(s, w, x));
        take_back_P(s, w, x);
    } else if (!steady) {
        sandwich(s, x.P, w->Q, &w->A, &w->At, x.F, w->band);
    }

    if (PB_UNLIKELY(job->predicted_means))
        store_means(s, x, columns, job->predicted_means + (group * columns * job->steps + t) * s.n,
                    job->steps * s.n);
    if (PB_UNLIKELY(job->predicted_covs)) {
        double *to = job->predicted_covs + (group * job->steps + t) * s.n * s.n;
        if (steady)
            memcpy(to, to - s.n * s.n, s.n * s.n * sizeof(double));
        else
            store_covariance(s, to, x.P);
    }
}

/* Write C m + d and C P C' + R as entry `at` of the reported steps. */
PB_INLINE void report_observation(Size s, Work *w, Scratch x, const pb_job *job, idx columns,
                                  idx group, idx at, const double *d, bool steady)
{
    for (idx column = 0; job->observation_means && column < columns; column++) {
        double *to =
            job->observation_means + ((group * columns + column) * job->reported + at) * s.j;
        for (idx i = 0; i < s.j; i++)
            to[i] = dot(s, w->C + i * s.stride, x.means + column * s.width)
                    + (d && column < job->series ? d[i] : 0);
    }
    if (!job->observation_covs)
        return;
    double *S = job->observation_covs + (group * job->reported + at) * s.j * s.j;
    const double *R = w->loaded_R;
    if (steady) {
        memcpy(S, S - s.j * s.j, s.j * s.j * sizeof(double));
        return;
    }
    for (idx i = 0; i < s.j; i++) {
        combine(s, x.u, NULL, w->C + i * s.stride, x.P, NULL, s.n);
        for (idx l = 0; l < i; l++)
            S[i * s.j + l] = S[l * s.j + i] =
                dot(s, x.u, w->C + l * s.stride) + 0.5 * (R[i * s.j + l] + R[l * s.j + i]);
        S[i * s.j + i] = larger(0, dot(s, x.u, w->C + i * s.stride) + R[i * s.j + i]);
    }
}

/* A step's history holds, for each output: its gain, its precision and each column's innovation. */
PB_INLINE double *history_at(Size s, const pb_job *job, idx columns, idx t, idx i)
{
    return job->history + (t * s.j + i) * (s.n + 1 + columns);
}

/* Update every column's mean with the gains in the workspace, and score it. */
PB_INLINE void update_means(Size s, Work *w, Scratch x, const pb_job *job, idx columns, idx group,
                            idx t, const double *y, const double *d, double log_norm)
{
    for (idx column = 0; column < columns; column++) {
        bool forced = columns == 1 || column < job->series;
        double squares = update_mean(s, w, x.means + column * s.width,
                                     forced ? y + column * job->steps * s.j : NULL, d);
        w->squares[column] += squares;
        if (job->log_likelihoods && forced)
            job->log_likelihoods[(group * job->series + column) * job->steps + t] =
                log_norm - 0.5 * squares;
        if (job->history)
            for (idx i = 0; i < s.j; i++)
                history_at(s, job, columns, t, i)[s.n + 1 + column] = w->weights[i];
        if (PB_UNLIKELY(job->innovations))
            for (idx i = 0; i < s.j; i++)
                job->innovations[((group * columns + column) * job->steps + t) * s.j + i] =
                    w->seen[i] ? w->weights[i] * sqrt(w->precisions[i]) : 0;
    }
    if (job->history)
        for (idx i = 0; i < s.j; i++) {
            double *entry = history_at(s, job, columns, t, i);
            copy_row(s, entry, w->gains + i * s.stride);
            entry[s.n] = w->precisions[i];
        }
}

PB_INLINE void skip_observation(Size s, const pb_job *job, idx columns, idx group, idx t)
{
    for (idx column = 0; column < columns; column++) {
        if (job->log_likelihoods && column < job->series)
            job->log_likelihoods[(group * job->series + column) * job->steps + t] = 0;
        if (PB_UNLIKELY(job->innovations))
            for (idx i = 0; i < s.j; i++)
                job->innovations[((group * columns + column) * job->steps + t) * s.j + i] = 0;
    }
}

/* Free columns die away, and would end as subnormal numbers, on which arithmetic is slow. */
PB_NOINLINE void clear_faded(double *values, idx count)
{
    for (idx a = 0; a < count; a++)
        if (fabs(values[a]) < 1e-140)
            values[a] = 0;
}

PB_INLINE bool forward(Size s, idx columns, bool lone, Work *w, const pb_job *job, idx group)
{
    TinyScratch tiny;
    const Scratch x = scratch(s, lone, w, &tiny);
    const idx steps = job->steps, unreported = steps - job->reported;
    const bool varying = varies(job);
    /* The transition that leads up to step t is number t - lag. */
    const idx lag = job->order == PB_PREDICT_FIRST  ? 0
                    : job->order == PB_PREDICT_LAST ? 1
                                                    : steps + 1;
    const double *y = job->ys + group * job->ys_group_stride;
    double *scores =
        job->log_likelihoods ? job->log_likelihoods + group * job->series * steps : NULL;
    LogSum normalisers = {0, 1};
    Watch watch = {PATIENCE, false, false};

    load_covariance(s, x.P, job->prior_cov + group * s.n * s.n);
    for (idx column = 0; column < columns; column++) {
        copy_row(s, x.means + column * s.width, job->prior_mean + (group * columns + column) * s.n);
        w->squares[column] = 0;
    }
    if (steps > 0) {
        load_transition(s, w, job, group, 0);
        load_observation(s, w, job, group, 0);
    }

    /* With the transition last, one more turn of the loop makes the final prediction. */
    for (idx t = 0; t < steps + (lag == 1); t++, y += s.j) {
        idx seen = t < steps ? count_seen(s, y) : 0;
        if (seen < s.j || t == unreported)
            watch = (Watch){PATIENCE, false, false};
        if (t >= lag) {
            if (varying)
                load_transition(s, w, job, group, t - lag);
            predict(s, w, x, job, columns, group, t - lag, watch.steady);
        }
        if (t == steps)
            break;

        const double *d = job->d.values ? part_at(&job->d, group, t) : NULL;
        bool symmetric = true;
        if (varying)
            load_observation(s, w, job, group, t);
        if (PB_UNLIKELY(t >= unreported))
            report_observation(s, w, x, job, columns, group, t - unreported, d, watch.steady);
        LogSum step = {0, 1};
        if (seen == 0) {
            skip_observation(s, job, columns, group, t);
        } else {
            if (!watch.steady) {
                decorrelate(s, w, y, seen);
                symmetric = update_covariance(s, w, x, job, t >= lag);
                if (!varying)
                    watch_covariance(s, w, x, &watch);
            }
            add_normalisers(s, w, &step);
            update_means(s, w, x, job, columns, group, t, y, d, 0.5 * step.sum);
            normalisers.sum += step.sum;
        }
        if (scores) {
            idx waiting = (size_t)t % PENDING;
            w->pending[waiting] = step.product;
            if (PB_UNLIKELY(waiting == PENDING - 1 || t == steps - 1))
                normalisers.sum +=
                    settle_scores(w, scores + t - waiting, waiting + 1, job->series, steps);
        } else {
            add_log(&normalisers, step.product);
        }

        if ((!symmetric && job->covs) || t == steps - 1)
            mirror(s, x.P);
        if (job->means)
            store_means(s, x, columns, job->means + (group * columns * steps + t) * s.n,
                        steps * s.n);
        if (job->covs)
            store_covariance(s, job->covs + (group * steps + t) * s.n * s.n, x.P);
        if (PB_UNLIKELY(columns > job->series && t % 64 == 63))
            clear_faded(w->means + job->series * s.width, (columns - job->series) * s.width);
        if (interrupted(w, job))
            return true;
    }

    store_means(s, x, columns, job->mean + group * columns * s.n, s.n);
    store_covariance(s, job->cov + group * s.n * s.n, x.P);
    job->log_norm[group] = half_of(normalisers);
    for (idx column = 0; column < job->series; column++)
        job->log_likelihood[group * job->series + column] =
            job->log_norm[group] - 0.5 * w->squares[column];
    return false;
}

#endif
