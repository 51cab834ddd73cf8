/* Taking in one observation: first the covariance, which gives the gains, then each mean. */
#ifndef PB_KALMAN_UPDATE_H
#define PB_KALMAN_UPDATE_H

#include "kalman_exact.h"

/* An update that shrinks no variance by more than this loses under three digits in its plain
 * form, P - k u'. Any other takes Joseph's form. */
#define MILD 1e3

/* P = (I - k c) P (I - k c)' + k r k' for output i, one factor at a time, given u = P c'. */
PB_INLINE void joseph(Size s, Work *w, Scratch x, idx i)
{
    double r = w->r[i], noise = r == 0 ? PB_PIVOT * s.n : 0;
    subtract_outer(s, x.P, x.u, x.k);
    row_times(s, x.z, NULL, &w->c, i, x.P);
    add_scaled(s, x.z, x.z, -r, x.k);
    subtract_outer(s, x.P, x.k, x.z);
    symmetrise(s, x.P, x.F);
    /* What an exact output pins down has no variance left, rather than rounding noise. Older
     * rounding, even if negative, must stay: clearing its row would undo P c' = 0, and errors grow.
     */
    for (idx a = 0; a < s.n; a++)
        if (PB_UNLIKELY(fabs(x.P[a * s.stride + a]) < noise * x.k[a] * x.u[a])) {
            for (idx b = 0; b < s.n; b++)
                x.P[a * s.stride + b] = x.P[b * s.stride + a] = 0;
        }
}

PB_NOINLINE void wide_joseph(Work *w, double *P, idx i)
{
    Scratch x = scratch(wide_size(w), false, w, NULL);
    x.P = P;
    joseph(wide_size(w), w, x, i);
}

/* Update P by output i alone. It is left symmetric only to rounding, unless tiny. */
PB_INLINE void update_by_one(Size s, Work *w, Scratch x, idx i)
{
    const double *c = w->c.rows + i * s.stride, r = w->r[i];
    double *gain = w->gains + i * s.stride;
    row_times(s, x.u, NULL, &w->c, i, x.P);
    double signal = dot(s, x.u, c), f = signal + r;
    if (!PB_UNLIKELY(!(signal >= 0 && f < MILD * r))) {
        divide(s, x.k, x.u, f);
        subtract_outer(s, x.P, x.k, x.u);
        if (s.form == TINY)
            mirror(s, x.P);
    } else {
        /* If rounding has left a variance well below zero, the plain formula is what mends it. */
        f = (signal < -2 * r ? signal : larger(0, signal)) + r;
        if (r == 0 && f <= PB_PIVOT * s.n * (w->spread[i] = uncancelled(s, x.P, c))
            && f < INFINITY) {
            add_scaled(s, gain, NULL, 0, c);
            w->precisions[i] = 0;
            return;
        }
        divide(s, x.k, x.u, f);
        if (s.form != WIDE && s.width <= 2 * LANES) /* an ARMA model comes here at each step */
            joseph(s, w, x, i);
        else
            wide_joseph(w, x.P, i);
        f = fabs(f);
    }
    add_scaled(s, gain, NULL, 1, x.k);
    w->precisions[i] = f < INFINITY ? 1 / f : NAN;
}

/* Update P by all outputs in two matrix products, if that is mild. The gains are the same as
 * one at a time, but P is read twice rather than 2 j times. */
PB_INLINE bool update_by_all(Size s, Work *w, double *P)
{
    if (is_sparse(s, &w->c))
        for (idx i = 0; i < s.j; i++)
            row_times(s, w->U + i * s.stride, NULL, &w->c, i, P);
    else
        product(s, w->U, NULL, 1, plain(s, w->c.rows), P, s.j, s.n, WHOLE);
    for (idx i = 0; i < s.j; i++) {
        double signal = dot(s, w->U + i * s.stride, w->c.rows + i * s.stride);
        if (!(signal >= 0 && signal + w->r[i] < MILD * w->r[i]))
            return false;
    }
    for (idx i = 0; i < s.j; i++) {
        double *u = w->U + i * s.stride;
        const double *c = w->c.rows + i * s.stride;
        for (idx l = 0; l < i; l++)
            w->weights[l] = -dot(s, w->U + l * s.stride, c);
        combine(s, u, u, w->weights, w->gains, NULL, i);
        w->precisions[i] = 1 / (larger(0, dot(s, u, c)) + w->r[i]);
        add_scaled(s, w->gains + i * s.stride, NULL, w->precisions[i], u);
    }
    product(s, P, P, -1, transposed(s, w->gains), w->U, s.n, s.j, LOWER);
    mirror(s, P);
    return true;
}

/* Update P, and leave no rounding where it has no variance. */
PB_NOINLINE void update_exactly(Work *w, double *P)
{
    const Size s = wide_size(w);
    Scratch x = scratch(s, false, w, NULL);
    double *terms = terms_of_P(w);
    x.P = P;
    for (idx i = 0; i < s.j; i++) {
        if (!w->seen[i])
            continue;
        const double spread = uncancelled(s, x.P, w->c.rows + i * s.stride),
                     *gain = w->gains + i * s.stride;
        for (idx a = 0; a < s.n; a++)
            terms[a] = fabs(x.P[a * s.stride + a]);
        update_by_one(s, w, x, i);
        for (idx a = 0; a < s.n; a++)
            terms[a] += gain[a] * spread * gain[a];
        if (w->precisions[i] == 0)
            continue;
        /* A noisy output leaves the variance k r k', however precise it is. */
        for (idx a = 0; w->r[i] > 0 && a < s.n; a++)
            terms[a] = fmin(terms[a], 1 / PB_SUSPECT * fabs(x.P[a * s.stride + a]));
        drop_rounding(w, P);
    }
}

/* Returns whether P is left exactly symmetric. `predicted` tells that P has just gained Q. */
PB_INLINE bool update_covariance(Size s, Work *w, Scratch x, const pb_job *job, bool predicted)
{
    if (PB_UNLIKELY(w->exact) && !(predicted && is_renewed(w, job))) {
        update_exactly(w, lend_P(s, w, x));
        take_back_P(s, w, x);
        return true;
    }
    if (s.form != TINY && s.j >= 3 && s.j <= s.n && update_by_all(s, w, x.P))
        return true;
    for (idx i = 0; i < s.j; i++)
        if (s.j == 1 || w->seen[i])
            update_by_one(s, w, x, i);
    return s.form == TINY;
}

/* Whether innovation v of an output without variance is more than rounding. `largest` is the
 * greatest size in the mean. */
PB_NOINLINE bool contradicts(const Work *w, idx i, double largest, const double *d, double y,
                             double v)
{
    const Size s = w->size;
    double weight = 0, size = sqrt(w->spread[i]) + fabs(y);
    for (idx a = 0; a < s.n; a++)
        weight += fabs(w->c.rows[i * s.stride + a]);
    for (idx l = 0; !w->diagonal_R && l < i; l++)
        size += fabs(w->L[i * s.j + l] * w->unmixed[l]);
    for (idx l = 0; d && l < s.j; l++)
        size += OFFSET_SHARE * fabs(d[l]);
    return fabs(v) > PB_ON_SUPPORT * (weight * largest + size);
}

/* Update mean m by y - d, or by zeros if y is NULL. Leaves the innovations in w->weights, and
 * returns the sum of their whitened squares. */
PB_INLINE double update_mean(Size s, Work *w, double *m, const double *y, const double *d)
{
    double squares = 0;
    for (idx i = 0; i < s.j; i++) {
        if (s.j > 1 && !w->seen[i]) {
            w->unmixed[i] = w->weights[i] = 0;
            continue;
        }
        double given = !y ? 0 : d ? y[i] - d[i] : y[i], value = given;
        if (s.j > 1 && !w->diagonal_R) {
            for (idx l = 0; l < i; l++)
                value -= w->L[i * s.j + l] * w->unmixed[l];
            w->unmixed[i] = value;
        }
        double v = value - dot(s, w->c.rows + i * s.stride, m);
        if (PB_UNLIKELY(w->precisions[i] == 0)) {
            double largest = 0;
            for (idx a = 0; a < s.n; a++)
                largest = larger(largest, fabs(m[a]));
            squares += contradicts(w, i, largest, y ? d : NULL, given, v) ? INFINITY : 0;
            v = 0;
        }
        add_scaled(s, m, m, v, w->gains + i * s.stride);
        squares += v * w->precisions[i] * v;
        w->weights[i] = v;
    }
    return squares;
}

#endif
