/* The smoother: one group's pass back in time, over the filter's results and history.
 *
 * The smoothed moments are m + P r and P - P N P (Bryson and Frazier). That inverts nothing, so
 * singular models are safe, but it cancels where P is far wider than the result. There the
 * Rauch-Tung-Striebel step, which fails on other models, is taken if it agrees to within the
 * rounding error of the first.
 */
#ifndef PB_KALMAN_BACKWARD_H
#define PB_KALMAN_BACKWARD_H

#include "kalman_forward.h"
#include "kalman_rts.h"

/* A smoothed variance whose rounding error may exceed this share of it gets a second opinion. */
#define DOUBT 1e-11

/* Overwrite step t with the results of rts_step, wherever they are within the rounding `error`. */
PB_NOINLINE void accept_if_close(Work *w, const pb_job *job, idx group, idx t, const double *V,
                                 const double *error)
{
    const Size s = wide_size(w);
    const double *P = w->matrices[4]; /* the filtered covariance, as rts_step left it */
    double *cov = job->covs + (group * job->steps + t) * s.n * s.n;
    /* Where P magnifies rounding in N, it has magnified that in the gains before. */
    double growth = 0;
    for (idx a = 0; a < s.n; a++)
        if (P[a * s.stride + a] > 0)
            growth = larger(error[a] / (DBL_EPSILON * P[a * s.stride + a]), growth);
    const double share = DBL_EPSILON * (1 + growth) * (1 + growth);
    for (idx a = 0; a < s.n; a++)
        if (!(fabs(V[a * s.stride + a] - cov[a * s.n + a]) <= 64 * share * P[a * s.stride + a]))
            return;
    store_covariance(s, cov, V);
    for (idx column = 0; column < w->columns; column++) {
        double *mean = job->means + ((group * w->columns + column) * job->steps + t) * s.n;
        const double *second = w->second_means + column * s.width;
        bool close = true;
        for (idx a = 0; a < s.n; a++) {
            double rounding = share * sqrt(P[a * s.stride + a] * w->surprise[column]);
            close &= fabs(second[a] - mean[a]) <= 64 * (rounding + DBL_EPSILON * fabs(mean[a]));
        }
        if (close)
            copy_row(s, mean, second);
    }
}

/* N has rounding errors in proportion to the largest that it has been, however small it is now. */
PB_INLINE void note_largest(Size s, double *largest_N, const double *N)
{
    for (idx a = 0; a < s.n; a++)
        largest_N[a] = larger(N[a * s.stride + a], largest_N[a]);
}

/* Estimate the rounding error in each variance of V = P - P N P; tell whether any is in doubt. */
PB_INLINE bool in_doubt(Size s, const double *P, const double *V, const double *largest_N,
                        double *error, double *scaled)
{
    bool doubt = false;
    for (idx a = 0; a < s.n; a++) {
        multiply(s, scaled, P + a * s.stride, largest_N);
        error[a] = DBL_EPSILON * dot(s, scaled, P + a * s.stride);
        doubt |= error[a] > DOUBT * V[a * s.stride + a];
    }
    return doubt;
}

/* Carry r (in x.means) and N (in x.P) back through output i of step t. */
PB_INLINE void absorb(Size s, Work *w, Scratch x, const pb_job *job, idx columns, idx t, idx i)
{
    const double *entry = history_at(s, job, columns, t, i), *c = w->c.rows + i * s.stride;
    const double precision = entry[s.n];
    double *N = x.P;
    copy_row(s, x.k, entry);
    for (idx column = 0; column < columns; column++) {
        double *r = x.means + column * s.width, v = entry[s.n + 1 + column];
        w->surprise[column] = larger(v * v * precision, w->surprise[column]);
        add_scaled(s, r, r, v * precision - dot(s, r, x.k), c);
    }
    /* N = (I - k c)' N (I - k c) + c' precision c = N - c' z - z' c */
    combine(s, x.z, NULL, x.k, N, NULL, s.n);
    add_scaled(s, x.z, x.z, -0.5 * (dot(s, x.z, x.k) + precision), c);
    subtract_outer_pair(s, N, c, x.z);
}

PB_INLINE bool backward(Size s, idx columns, bool lone, Work *w, const pb_job *job, idx group)
{
    TinyScratch tiny;
    double tiny_P[16], tiny_V[16], tiny_largest[4];
    const Scratch x = scratch(s, lone, w, &tiny);
    double *N = x.P, *error = w->vectors[3],
           *largest_N = s.form == TINY ? tiny_largest : w->vectors[4];
    double *P = s.form == TINY ? tiny_P : w->matrices[2],
           *V = s.form == TINY ? tiny_V : w->matrices[3];
    const idx steps = job->steps, lead = job->order == PB_PREDICT_FIRST;

    clear(s, largest_N);
    for (idx a = 0; a < s.n; a++)
        clear(s, N + a * s.stride);
    for (idx column = 0; column < columns; column++) {
        clear(s, x.means + column * s.width);
        w->surprise[column] = 1;
    }

    for (idx t = steps - 2; t >= 0; t--) {
        const double *y = job->ys + group * job->ys_group_stride + (t + 1) * s.j;
        idx seen = count_seen(s, y);
        if (seen) {
            if (job->C.step_stride || job->R.step_stride)
                load_observation(s, w, job, group, t + 1);
            decorrelate(s, w, y, seen);
            for (idx i = s.j - 1; i >= 0; i--)
                if (s.j == 1 || w->seen[i]) {
                    absorb(s, w, x, job, columns, t + 1, i);
                    if (i > 0)
                        note_largest(s, largest_N, N);
                }
        }
        if (job->A.step_stride)
            load_A(s, w, part_at(&job->A, group, t + lead));
        sandwich(s, N, NULL, &w->At, &w->A, x.F, w->band);
        note_largest(s, largest_N, N);

        double *cov = job->covs + (group * steps + t) * s.n * s.n;
        copy_rows(s, P, s.stride, cov, s.n);
        product(s, x.F, NULL, 1, plain(s, N), P, s.n, s.n, WHOLE);
        product(s, V, P, -1, plain(s, P), x.F, s.n, s.n, LOWER);
        mirror(s, V);
        const double *second = NULL;
        if (PB_UNLIKELY(in_doubt(s, P, V, largest_N, error, x.u)))
            second = rts_step(w, job, group, t);

        store_covariance(s, cov, V);
        for (idx column = 0; column < columns; column++) {
            double *r = x.means + column * s.width;
            double *mean = job->means + ((group * columns + column) * steps + t) * s.n;
            apply(s, x.z, &w->At, &w->A, r);
            add_scaled(s, r, NULL, 1, x.z);
            copy_row(s, x.u, mean);
            combine(s, x.u, x.u, x.z, P, NULL, s.n);
            copy_row(s, mean, x.u);
        }
        if (PB_UNLIKELY(second))
            accept_if_close(w, job, group, t, second, error);
        if (interrupted(w, job))
            return true;
    }
    return false;
}

#endif
