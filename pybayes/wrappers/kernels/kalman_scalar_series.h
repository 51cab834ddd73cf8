/* A series with one state, one output and constant matrices.
 *
 * Such a step is so short that its time is that of its longest chain of operations, plus a
 * mispredicted branch at each gap. This form has one division in the chain, no branch on the data,
 * and no variance that cancels: an observation divides P by 1 + P c^2 / r.
 */
#ifndef PB_KALMAN_SCALAR_SERIES_H
#define PB_KALMAN_SCALAR_SERIES_H

#include "kalman_model.h"
#include "vecmath.h"

#define PB_2PI 6.283185307179586

/* Steps that are scored together: so few that the processor overlaps this with the next ones. */
enum { SCALAR_BLOCK = 2 * LANES };

/* UNSUITED leaves the group to the general code: its noise is zero, or its numbers extreme. */
typedef enum { DONE, INTERRUPTED, UNSUITED } Outcome;

/* The arrays are indexed by whether the step was observed. */
typedef struct {
    double a, q, c_over_r;
    double c[2], information[2] /* c^2 / r */, norm[2] /* 2 pi r, or 1 */;
} ScalarModel;

PB_INLINE double offset_at(const pb_part *part, idx group, idx t)
{
    return part->values ? *part_at(part, group, t) : 0;
}

/* Score `count` steps from their innovations v and 2 pi times their variances f, and add to the
 * sums of log f and of the whitened squares. An f that overflowed makes the latter NaN. */
PB_INLINE void score_scalars(double *v, double *f, idx count, double *scores, vec *logs,
                             vec *squares)
{
    for (idx t = count; t < padded(count); t++)
        v[t] = 0, f[t] = 1;
    for (idx t = 0; t < count; t += LANES) {
        vec innovation = vec_load(v + t), variance = vec_load(f + t);
        vec log = vec_log_normal(variance, vec_all(0));
        vec square = vec_mul(vec_div(innovation, variance), vec_mul(innovation, vec_all(PB_2PI)));
        *logs = vec_add(*logs, log);
        *squares = vec_add_product(vec_add(*squares, square), variance, vec_all(0));
        vec_store(f + t, vec_add_product(vec_all(0), vec_all(-0.5), vec_add(log, square)));
    }
    if (scores && count == SCALAR_BLOCK)
        memcpy(scores, f, SCALAR_BLOCK * sizeof(double)); /* a constant size is inlined */
    else if (scores)
        memcpy(scores, f, count * sizeof(double));
}

/* Later data give each state the information J, and move its mean by P times `pull`. */
PB_INLINE Outcome smooth_scalars(Work *w, const pb_job *job, idx group, const ScalarModel *model)
{
    const double *y = job->ys + group * job->ys_group_stride, a = model->a;
    double *means = job->means + group * job->steps, *covs = job->covs + group * job->steps;
    double J = 0, pull = 0;
    for (idx t = job->steps - 1; t > 0; t--) {
        const double v = job->history[2 * t], shrink = job->history[2 * t + 1], P = covs[t - 1];
        pull = (pull + model->c_over_r * v) * (a / shrink);
        J += model->information[y[t] == y[t]];
        J = a * a * J / (1 + model->q * J);
        means[t - 1] += P * pull;
        covs[t - 1] = P / (1 + P * J);
        if (interrupted(w, job))
            return INTERRUPTED;
    }
    return isfinite(J + pull) ? DONE : UNSUITED;
}

PB_INLINE Outcome sweep_scalar_series(Work *w, const pb_job *job, idx group)
{
    const idx steps = job->steps, lag = job->order == PB_PREDICT_FIRST ? 0 : 1;
    if (steps == 0 || (job->order == PB_PREDICT_NEVER && steps > 1))
        return UNSUITED;
    const double a = *part_at(&job->A, group, 0), q = *part_at(&job->Q, group, 0);
    const double c = *part_at(&job->C, group, 0), r = *part_at(&job->R, group, 0);
    const ScalarModel model = {a, q, c / r, {0, c}, {0, c * (c / r)}, {1, PB_2PI * r}};
    double m = job->prior_mean[group], P = job->prior_cov[group];
    if (!(r >= DBL_MIN && q >= 0 && P >= 0 && (a == 0 || isnormal(a * a))
          && (c == 0 || isnormal(model.information[1]))))
        return UNSUITED;

    const double *y = job->ys + group * job->ys_group_stride;
    double *means = job->means ? job->means + group * steps : NULL;
    double *covs = job->covs ? job->covs + group * steps : NULL;
    double *scores = job->log_likelihoods ? job->log_likelihoods + group * steps : NULL;
    double predicted_m = m, predicted_P = P, v[SCALAR_BLOCK], f[SCALAR_BLOCK];
    vec logs = vec_all(0), squares = vec_all(0);
    for (idx start = 0; start < steps; start += SCALAR_BLOCK) {
        const idx count = smaller(SCALAR_BLOCK, steps - start);
        for (idx i = 0, t = start; i < count; i++, t++) {
            if (t >= lag) {
                predicted_m = a * m + offset_at(&job->b, group, t - lag);
                predicted_P = a * a * P + q;
            }
            const int seen = y[t] == y[t];
            const double target[2] = {0, y[t] - offset_at(&job->d, group, t)};
            const double shrink = 1 + model.information[seen] * predicted_P;
            v[i] = target[seen] - model.c[seen] * predicted_m;
            f[i] = model.norm[seen] * shrink;
            P = predicted_P / shrink;
            m = predicted_m + P * model.c_over_r * v[i];
            if (means)
                means[t] = m;
            if (covs)
                covs[t] = P;
            if (job->history)
                job->history[2 * t] = v[i], job->history[2 * t + 1] = shrink;
        }
        score_scalars(v, f, count, scores ? scores + start : NULL, &logs, &squares);
        w->until_poll -= count - 1;
        if (interrupted(w, job))
            return INTERRUPTED;
    }
    if (!isfinite(vec_sum(squares) + m + P))
        return UNSUITED;

    const bool predicts_last = job->order == PB_PREDICT_LAST;
    job->mean[group] = predicts_last ? a * m + offset_at(&job->b, group, steps - 1) : m;
    job->cov[group] = predicts_last ? a * a * P + q : P;
    job->log_norm[group] = 0 - 0.5 * vec_sum(logs);
    job->log_likelihood[group] = job->log_norm[group] - 0.5 * vec_sum(squares);
    if (job->reported && job->observation_means)
        job->observation_means[group] = c * predicted_m + offset_at(&job->d, group, steps - 1);
    if (job->reported && job->observation_covs)
        job->observation_covs[group] = c * predicted_P * c + r;
    return job->history ? smooth_scalars(w, job, group, &model) : DONE;
}

#endif
