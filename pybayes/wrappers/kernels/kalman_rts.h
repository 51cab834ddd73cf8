/* The Rauch-Tung-Striebel step. It is rarely needed, so it has no specialised sizes. */
#ifndef PB_KALMAN_RTS_H
#define PB_KALMAN_RTS_H

#include "kalman_model.h"

PB_INLINE void general_product(Size s, double *out, const double *base, double sign, Factor L,
                               const double *B)
{
    product(s, out, base, sign, L, B, s.n, s.n, WHOLE);
}

/* X = S^+ X for a covariance S, by elimination that skips pivots without variance. Destroys S. */
static void solve_singular(Size s, double *S, double *X, double *floor)
{
    for (idx a = 0; a < s.n; a++)
        floor[a] = PB_PIVOT * s.n * fabs(S[a * s.stride + a]);
    for (idx a = 0; a < s.n; a++) {
        double *row = S + a * s.stride, *x = X + a * s.stride;
        double pivot = row[a] > floor[a] ? row[a] : INFINITY;
        divide(s, row, row, pivot);
        divide(s, x, x, pivot);
        for (idx b = a + 1; b < s.n; b++) {
            double weight = -S[b * s.stride + a];
            add_scaled(s, S + b * s.stride, S + b * s.stride, weight, row);
            add_scaled(s, X + b * s.stride, X + b * s.stride, weight, x);
        }
    }
    for (idx a = s.n - 2; a >= 0; a--)
        for (idx b = a + 1; b < s.n; b++)
            add_scaled(s, X + a * s.stride, X + a * s.stride, -S[a * s.stride + b],
                       X + b * s.stride);
}

/* The smoothed moments at step t, from the filtered ones there and the smoothed ones at t + 1.
 * Returns the covariance, J P J' + G (Q + V) G' with J = I - G A; the means go to second_means. */
PB_NOINLINE const double *rts_step(Work *w, const pb_job *job, idx group, idx t)
{
    const Size s = wide_size(w);
    const idx onward = t + (job->order == PB_PREDICT_FIRST), square = s.n * s.n;
    const double *cov = job->covs + (group * job->steps + t) * square;
    double *P = w->matrices[4], *V = w->matrices[5], *Gt = w->matrices[6], *F = w->matrices[1];
    double *next = w->vectors[0], *predicted = w->vectors[1];

    load_transition(s, w, job, group, onward);
    load_covariance(s, P, cov);
    general_product(s, Gt, NULL, 1, plain(s, w->A.rows), P);
    general_product(s, V, w->Q, 1, plain(s, Gt), w->At.rows);
    mirror(s, V);
    solve_singular(s, V, Gt, next);

    for (idx column = 0; column < w->columns; column++) {
        const double *mean = job->means + ((group * w->columns + column) * job->steps + t) * s.n;
        const double *b =
            job->b.values && column < job->series ? part_at(&job->b, group, onward) : NULL;
        double *m = w->second_means + column * s.width;
        copy_row(s, m, mean);
        combine(s, predicted, NULL, m, w->At.rows, NULL, s.n);
        for (idx a = 0; a < s.n; a++)
            next[a] = mean[s.n + a] - (predicted[a] + (b ? b[a] : 0));
        combine(s, m, m, next, Gt, NULL, s.n);
    }

    load_covariance(s, V, cov + square);
    for (idx a = 0; a < s.n; a++)
        add_scaled(s, V + a * s.stride, V + a * s.stride, 1, w->Q + a * s.stride);
    general_product(s, F, NULL, 1, plain(s, V), Gt);
    general_product(s, V, NULL, 1, transposed(s, Gt), F);
    double *minus_Jt = F;
    general_product(s, minus_Jt, NULL, 1, plain(s, w->At.rows), Gt);
    for (idx a = 0; a < s.n; a++)
        minus_Jt[a * s.stride + a] -= 1;
    general_product(s, Gt, NULL, 1, plain(s, P), minus_Jt);
    general_product(s, V, V, 1, transposed(s, minus_Jt), Gt);
    symmetrise(s, V, F);
    return V;
}

#endif
