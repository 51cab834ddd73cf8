/* Outputs without noise. They make P singular, and where it should have no variance it has
 * rounding errors, which a later output would be scored against. So each step clears them. This is
 * rare, and has no specialised sizes. */
#ifndef PB_KALMAN_EXACT_H
#define PB_KALMAN_EXACT_H

#include "kalman_model.h"

/* _kalman_pieces.py gives the reason for each. */
#define NO_VARIANCE 1e-20
#define RENEWED 1e-6
#define OFFSET_SHARE 1e-6

/* For each variance, what it would be if no terms had cancelled. */
PB_INLINE double *terms_of_P(Work *w) { return w->vectors[3]; }

/* The variance that c x would have if no terms cancelled. */
PB_INLINE double uncancelled(Size s, const double *P, const double *c)
{
    double sum = 0;
    for (idx a = 0; a < s.n; a++)
        sum += c[a] * c[a] * fabs(P[a * s.stride + a]);
    return sum;
}

/* Whether Q alone gives each exact output a variance that the others do not explain. */
PB_NOINLINE bool judge_renewal(Work *w)
{
    const Size s = wide_size(w);
    idx count = 0;
    for (idx i = 0; i < s.j; i++) {
        if (w->loaded_R[i * s.j + i] > 0)
            continue;
        const double *c = w->C + i * s.stride;
        double *u = w->U + count * s.stride;
        combine(s, u, NULL, c, w->Q, NULL, s.n);
        for (idx l = 0; l < count; l++)
            add_scaled(s, u, u, -dot(s, w->U + l * s.stride, c), w->U + l * s.stride);
        const double variance = dot(s, u, c);
        if (!(variance > RENEWED * uncancelled(s, w->Q, c)))
            return false;
        divide(s, u, u, sqrt(variance));
        count++;
    }
    return true;
}

/* If so, and that holds at every step, rounding never stands alone and can stay. */
PB_INLINE bool is_renewed(Work *w, const pb_job *job)
{
    if (job->Q.step_stride || !w->diagonal_R)
        return false;
    if (!w->judged)
        w->renewed = judge_renewal(w), w->judged = true;
    return w->renewed;
}

/* Rebuild P from those of its Cholesky factors that are more than rounding. */
PB_NOINLINE void drop_rounding(Work *w, double *P)
{
    const Size s = wide_size(w);
    const double *terms = terms_of_P(w);
    double *kept = w->matrices[5], *rest = w->matrices[6], *factor = w->vectors[4];
    for (idx a = 0; a < s.n; a++) {
        copy_row(s, rest + a * s.stride, P + a * s.stride);
        clear(s, kept + a * s.stride);
    }
    for (idx rank = 0; rank < s.n; rank++) {
        idx pivot = -1;
        double share = PB_PIVOT * s.n;
        for (idx a = 0; a < s.n; a++)
            if (rest[a * s.stride + a] > share * terms[a])
                pivot = a, share = rest[a * s.stride + a] / terms[a];
        if (pivot < 0)
            break;
        divide(s, factor, rest + pivot * s.stride, sqrt(rest[pivot * s.stride + pivot]));
        for (idx a = 0; a < s.n; a++)
            if (factor[a] != 0) {
                add_scaled(s, rest + a * s.stride, rest + a * s.stride, -factor[a], factor);
                add_scaled(s, kept + a * s.stride, kept + a * s.stride, factor[a], factor);
            }
    }
    /* If P came with older rounding, such as a tiny variance with covariances too large for it,
     * the factors are not its own. It then stays, as it does after overflow. */
    for (idx a = 0; a < s.n; a++) {
        factor[a] = sqrt(terms[a]);
        for (idx b = 0; b <= a; b++)
            if (!(fabs(rest[a * s.stride + b]) <= PB_SUSPECT * factor[a] * factor[b]
                  && terms[a] < INFINITY))
                return;
    }
    copy_rows(s, P, s.stride, kept, s.stride);
    for (idx a = 0; a < s.n; a++)
        if (P[a * s.stride + a] < NO_VARIANCE * terms[a])
            for (idx b = 0; b < s.n; b++)
                P[a * s.stride + b] = P[b * s.stride + a] = 0;
}

/* Replace P by A P A' + Q. */
PB_NOINLINE void predict_exactly(Work *w, double *P)
{
    const Size s = wide_size(w);
    for (idx a = 0; a < s.n; a++)
        terms_of_P(w)[a] = uncancelled(s, P, w->A.rows + a * s.stride) + w->Q[a * s.stride + a];
    product(s, w->matrices[6], NULL, 1, plain(s, P), w->At.rows, s.n, s.n, WHOLE);
    product(s, P, w->Q, 1, plain(s, w->A.rows), w->matrices[6], s.n, s.n, LOWER);
    mirror(s, P);
    drop_rounding(w, P);
}

#endif
