/* One step of a bank of filters with one state and one output, four filters at a time. */
#ifndef PB_KALMAN_SCALARS_H
#define PB_KALMAN_SCALARS_H

#include "kalman_model.h"
#include "vecmath.h"

PB_INLINE vec four_of(const pb_part *part, idx group)
{
    if (!part->values)
        return vec_all(0);
    return part->group_stride ? vec_load(part->values + group) : vec_all(part->values[0]);
}

/* Returns false, leaving the job to the general code, if y is missing or has no usable variance. */
static bool step_scalar_bank(const pb_job *job)
{
    vec check = vec_all(0);
    if (job->groups < LANES)
        return false;
    for (idx next = 0; next < job->groups; next += LANES) {
        const idx at = smaller(next, job->groups - LANES); /* the last four may overlap */
        vec A = four_of(&job->A, at), C = four_of(&job->C, at), R = four_of(&job->R, at);
        vec m = vec_add_product(four_of(&job->b, at), A, vec_load(job->prior_mean + at));
        vec P = vec_add_product(four_of(&job->Q, at), A, vec_mul(A, vec_load(job->prior_cov + at)));
        vec u = vec_mul(P, C), f = vec_add_product(R, C, u), precision = vec_div(vec_all(1), f);
        vec v = vec_sub(vec_all(job->ys[0]), vec_add_product(four_of(&job->d, at), C, m));
        vec weighted = vec_mul(v, precision);
        vec log_norm = vec_mul(vec_all(-0.5), vec_add(vec_log(f), vec_all(PB_LOG_2PI)));
        vec score = vec_add_product(log_norm, vec_all(-0.5), vec_mul(v, weighted));
        vec_store(job->mean + at, vec_add_product(m, u, weighted));
        vec_store(job->cov + at, vec_mul(P, vec_mul(R, precision))); /* nothing cancels */
        vec_store(job->log_norm + at, log_norm);
        vec_store(job->log_likelihood + at, score);
        check = vec_add_product(check, score, vec_all(0));
    }
    return vec_sum(check) == 0;
}

#endif
