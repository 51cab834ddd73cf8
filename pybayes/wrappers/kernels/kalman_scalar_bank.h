/* One step of a bank of filters with one state and one output, four filters at a time. */
#ifndef PB_KALMAN_SCALAR_BANK_H
#define PB_KALMAN_SCALAR_BANK_H

#include "kalman_model.h"
#include "vecmath.h"

PB_INLINE vec four_of(const pb_part *part, idx group)
{
    if (!part->values)
        return vec_all(0);
    return part->group_stride ? vec_load(part->values + group) : vec_all(part->values[0]);
}

/* Returns false, leaving the job to the general code, if an output has no usable variance. */
static bool step_scalar_bank(const pb_job *given)
{
    const pb_job job = *given; /* a copy, which the stores below cannot alias */
    const double y = job.ys[0];
    vec check = vec_all(0), least = vec_all(1);
    if (job.groups < LANES)
        return false;
    for (idx next = 0; next < job.groups; next += LANES) {
        const idx at = smaller(next, job.groups - LANES); /* the last four may overlap */
        vec A = four_of(&job.A, at), C = four_of(&job.C, at), R = four_of(&job.R, at);
        vec m = vec_add_product(four_of(&job.b, at), A, vec_load(job.prior_mean + at));
        vec P = vec_add_product(four_of(&job.Q, at), A, vec_mul(A, vec_load(job.prior_cov + at)));
        vec f = vec_all(1), square = vec_all(0);
        if (y == y) {
            vec u = vec_mul(P, C);
            f = vec_add_product(R, C, u);
            vec v = vec_sub(vec_all(y), vec_add_product(four_of(&job.d, at), C, m));
            vec precision = vec_div(vec_all(1), f), weighted = vec_mul(v, precision);
            m = vec_add_product(m, u, weighted);
            P = vec_mul(P, vec_mul(R, precision)); /* nothing cancels */
            square = vec_mul(v, weighted);
            check = vec_add_product(check, vec_add(f, square), vec_all(0));
            least = vec_min(least, f);
        }
        vec_store(job.mean + at, m);
        vec_store(job.cov + at, P);
        vec_store(job.log_norm + at, f);
        vec_store(job.log_likelihood + at, square);
    }
    if (y != y)
        return true;
    /* A loop of their own lets the logarithms of several vectors overlap. */
    const idx whole = job.groups / LANES * LANES;
    for (idx at = 0; at < whole; at += LANES) {
        vec logs =
            vec_add(vec_log_normal(vec_load(job.log_norm + at), vec_all(0)), vec_all(PB_LOG_2PI));
        vec_store(job.log_likelihood + at,
                  vec_mul(vec_all(-0.5), vec_add(logs, vec_load(job.log_likelihood + at))));
    }
    for (idx at = whole; at < job.groups; at++)
        job.log_likelihood[at] =
            -0.5 * (log(job.log_norm[at]) + PB_LOG_2PI + job.log_likelihood[at]);
    bool usable = vec_sum(check) == 0;
    for (int lane = 0; lane < LANES; lane++)
        usable &= vec_lane(least, lane) >= DBL_MIN;
    return usable;
}

#endif
