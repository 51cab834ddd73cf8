/* Triangular square roots, and the orthogonal transformations that keep them so. */
#ifndef PB_ORTHOGONAL_H
#define PB_ORTHOGONAL_H

#include <math.h>

#include "product.h"
#include "tolerances.h"

/* A sum of squares under this has lost digits to underflow, and counts as zero. */
#define NEGLIGIBLE 1e-300

/* Two n x n blocks, one above the other. */
typedef struct {
    double *top, *bottom;
} Stack;

PB_INLINE double *row_of(Size s, Stack stack, idx i)
{
    return i < s.n ? stack.top + i * s.stride : stack.bottom + (i - s.n) * s.stride;
}

/* Rows of a triangle are zero before their diagonal, so whole vectors there can be skipped. */
PB_INLINE idx skippable(Size s, idx column) { return s.form == WIDE ? column / LANES * LANES : 0; }

PB_INLINE Size without(Size s, idx skipped)
{
    s.width -= skipped;
    return s;
}

PB_INLINE void set_identity(Size s, double *M, double diagonal)
{
    for (idx a = 0; a < s.n; a++) {
        clear(s, M + a * s.stride);
        M[a * s.stride + a] = diagonal;
    }
}

/* The variance of coordinate b under the root S. */
PB_INLINE double variance_of(Size s, const double *S, idx b)
{
    double sum = 0;
    for (idx a = 0; a <= b; a++)
        sum += S[a * s.stride + b] * S[a * s.stride + b];
    return sum;
}

/* The variance of the terms of coordinate a's regression on those before it. */
PB_INLINE double regression_terms(Size s, const double *S, idx a, double *mix)
{
    double terms = 0;
    for (idx b = a - 1; b >= 0; b--) {
        const double *row = S + b * s.stride;
        mix[b] = row[a];
        for (idx k = b + 1; k < a; k++)
            mix[b] -= row[k] * mix[k];
        mix[b] = row[b] > 0 ? mix[b] / row[b] : 0;
        terms += mix[b] * mix[b] * variance_of(s, S, b);
    }
    return terms;
}

/* Replace a covariance by its root. A coordinate that earlier ones determine gets a row of zeros.
 */
PB_NOINLINE void factor_in_place(idx n, idx stride, double *M, double *weights)
{
    const Size s = {.form = WIDE, .n = n, .width = padded(n), .stride = stride};
    for (idx a = 0; a < s.n; a++) {
        double *row = M + a * s.stride, variance = fabs(row[a]), floor = PB_PIVOT * s.n * variance;
        for (idx b = 0; b < a; b++)
            weights[b] = -M[b * s.stride + a];
        combine(s, row, row, weights, M, NULL, a);
        if (floor < row[a] && row[a] < PB_SUSPECT * variance)
            floor += PB_PIVOT * regression_terms(s, M, a, weights);
        divide(s, row, row, row[a] > floor ? sqrt(row[a]) : INFINITY);
        for (idx b = 0; b < a; b++)
            row[b] = 0;
    }
}

/* Move row `from`, times `sign`, to row k, and row k to its place. */
PB_INLINE void exchange(Size s, Stack stack, idx k, idx from, double sign, double *spare)
{
    double *first = stack.top + k * s.stride, *second = row_of(s, stack, from);
    add_scaled(s, spare, NULL, sign, second);
    add_scaled(s, second, NULL, 1, first);
    add_scaled(s, first, NULL, 1, spare);
}

/* Multiply the top's rows from k on and the bottom's first `depth` by I - weight v v'. */
PB_INLINE void reflect(Size s, Stack stack, idx skipped, idx k, idx depth, Stack v, double weight,
                       double *z)
{
    const Size part = without(s, skipped);
    double *top = stack.top + skipped, *bottom = stack.bottom + skipped;
    combine(part, z, NULL, v.top + k, top + k * s.stride, NULL, s.n - k);
    combine(part, z, z, v.bottom, bottom, NULL, depth);
    add_scaled(part, z, NULL, -weight, z);
    for (idx a = k; a < s.n; a++)
        add_scaled(part, top + a * s.stride, top + a * s.stride, v.top[a], z);
    for (idx a = 0; a < depth; a++)
        add_scaled(part, bottom + a * s.stride, bottom + a * s.stride, v.bottom[a], z);
}

/* Householder's QR: leave a triangle on top and zeros below, and do the same to the rows of
 * `carried`, if it has any. `v` holds two spare vectors and `z` one. Each column's largest entry
 * is its pivot, which keeps a row's rounding error in proportion to that row (Powell and Reid). */
PB_INLINE void triangulate(Size s, Stack stack, bool triangle_below, Stack carried, Stack v,
                           double *z)
{
    for (idx k = 0; k < s.n; k++) {
        const idx depth = triangle_below ? k + 1 : s.n;
        idx pivot = k;
        double squares = 0, largest = 0;
        for (idx i = k; i < s.n + depth; i++) {
            double entry = row_of(s, stack, i)[k];
            squares += entry * entry;
            pivot = fabs(entry) > largest ? i : pivot;
            largest = larger(fabs(entry), largest);
        }
        double norm = squares < NEGLIGIBLE ? 0 : sqrt(squares);
        if (norm != 0) {
            /* A negative pivot reflects to a positive diagonal without cancelling. */
            double sign = row_of(s, stack, pivot)[k] > 0 ? -1 : 1,
                   weight = 1 / (norm * (norm + largest));
            exchange(s, stack, k, pivot, sign, z);
            for (idx a = k; a < s.n; a++)
                v.top[a] = stack.top[a * s.stride + k];
            for (idx a = 0; a < depth; a++)
                v.bottom[a] = stack.bottom[a * s.stride + k];
            v.top[k] -= norm;
            if (k < s.n - 1)
                reflect(s, stack, skippable(s, k + 1), k, depth, v, weight, z);
            if (carried.top) {
                exchange(s, carried, k, pivot, sign, z);
                reflect(s, carried, 0, k, depth, v, weight, z);
            }
        }
        for (idx i = k + 1; i < s.n + depth; i++)
            row_of(s, stack, i)[k] = 0;
        stack.top[k * s.stride + k] = norm;
    }
}

/* (x, y) = (cosine x + sine y, cosine y - sine x) */
PB_INLINE void rotate(Size s, double *x, double *y, double cosine, double sine)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++) {
            double first = x[a], second = y[a];
            x[a] = cosine * first + sine * second;
            y[a] = cosine * second - sine * first;
        }
        return;
    }
    for (idx a = 0; a < s.width; a += LANES) {
        vec first = vec_load(x + a), second = vec_load(y + a), c = vec_all(cosine);
        vec_store(x + a, vec_add_product(vec_mul(c, first), vec_all(sine), second));
        vec_store(y + a, vec_add_product(vec_mul(c, second), vec_all(-sine), first));
    }
}

/* Write S' S to a caller's array. */
PB_INLINE void store_square(Size s, double *to, const double *S, double *spare)
{
    product(s, spare, NULL, 1, transposed(s, S), S, s.n, s.n, LOWER);
    mirror(s, spare);
    copy_rows(s, to, s.n, spare, s.stride);
}

#endif
