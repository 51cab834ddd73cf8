/* Least squares for the coefficients of k diffuse directions, lane by lane.
 *
 * A row holds the innovations of the k free columns and then those of the series. Gentleman's
 * rotations, which need no square root, keep the rows so far as D^1/2 U, with U unit triangular.
 */
#ifndef PB_LANES_DIFFUSE_H
#define PB_LANES_DIFFUSE_H

#include "lanes_step.h"

/* _lanes.py gives the reason for each. */
#define PB_DEPENDENT 1e-22
#define PB_INFLATION 1e5

typedef struct {
    ptrdiff_t k, width; /* k is 0 once the estimate has joined the state; width is k + series */
    wide *pivots;       /* D, (k) */
    wide *lengths;      /* each free column's sum of squares, (k) */
    wide *U;            /* (k, width) */
} regression;

PB_INLINE wide wide_inverse_or_zero(wide a)
{
    wide zero = wide_all(0);
    return wide_if_less(zero, a, wide_div(wide_all(1), a), zero);
}

/* Take in a row, which is overwritten, and add its residuals to the series' `squares`. */
PB_NOINLINE void regression_add(regression *r, wide *row, const wide *precision, wide *squares)
{
    wide zero = wide_all(0), weight = *precision;
    for (ptrdiff_t j = 0; j < r->k; j++)
        r->lengths[j] = wide_add_product(r->lengths[j], wide_mul(weight, row[j]), row[j]);
    for (ptrdiff_t j = 0; j < r->k; j++) {
        wide x = row[j], old = r->pivots[j], *U = r->U + j * r->width;
        wide size = wide_add_product(old, wide_mul(*precision, x), x);
        wide rounding = wide_if_less(zero, old, zero, wide_all(PB_DEPENDENT));
        x = wide_if_less(size, wide_mul(rounding, r->lengths[j]), zero, x);
        wide weighted = wide_mul(weight, x), pivot = wide_add_product(old, weighted, x);
        wide inverse = wide_inverse_or_zero(pivot), taken = wide_mul(weighted, inverse);
        wide kept = wide_if_less(zero, pivot, wide_mul(old, inverse), wide_all(1));
        r->pivots[j] = pivot;
        weight = wide_mul(weight, kept);
        for (ptrdiff_t l = j + 1; l < r->width; l++) {
            wide entry = row[l];
            row[l] = wide_sub_product(entry, x, U[l]);
            U[l] = wide_add_product(wide_mul(kept, U[l]), taken, entry);
        }
    }
    for (ptrdiff_t l = r->k; l < r->width; l++, squares++)
        *squares = wide_add_product(*squares, wide_mul(weight, row[l]), row[l]);
}

/* Turn the series' entries of a row into their residuals under the estimate so far, and add the
 * estimate's share to their variance. */
PB_NOINLINE void regression_predict(const regression *r, wide *row, wide *variance)
{
    wide zero = wide_all(0), noise = *variance;
    for (ptrdiff_t j = 0; j < r->k; j++) {
        wide square = wide_mul(row[j], row[j]);
        wide rounding = wide_mul(wide_all(PB_DEPENDENT), wide_mul(noise, r->lengths[j]));
        wide unknown = wide_if_less(rounding, square, wide_all(INFINITY), zero);
        wide share = wide_if_less(zero, r->pivots[j], wide_div(square, r->pivots[j]), unknown);
        *variance = wide_add(*variance, share);
        const wide *U = r->U + j * r->width;
        lanes_add_multiple(r->width - j - 1, row + j + 1, wide_sub(zero, row[j]), U + j + 1);
    }
}

/* Whether every coefficient is well determined in every lane that has not failed. */
PB_NOINLINE int regression_is_settled(const regression *r, wide *room)
{
    ptrdiff_t k = r->k;
    wide zero = wide_all(0), unsettled = zero, *inverses = room, *row = room + k;
    for (ptrdiff_t j = 0; j < k; j++) {
        inverses[j] = wide_inverse_or_zero(r->pivots[j]);
        unsettled = wide_if_less(r->pivots[j], wide_all(DBL_MIN), wide_all(1), unsettled);
    }
    for (ptrdiff_t i = 0; i < k; i++) { /* row i of the inverse of U */
        wide variance = zero;
        for (ptrdiff_t j = i; j < k; j++)
            row[j] = wide_all(j == i);
        for (ptrdiff_t j = i; j < k; j++) {
            variance = wide_add_product(variance, wide_mul(row[j], inverses[j]), row[j]);
            const wide *U = r->U + j * r->width;
            lanes_add_multiple(k - j - 1, row + j + 1, wide_sub(zero, row[j]), U + j + 1);
        }
        wide inflation = wide_mul(variance, r->lengths[i]);
        unsettled = wide_if_less(wide_all(PB_INFLATION), inflation, wide_all(1), unsettled);
    }
    return vec_sum(vec_add(unsettled.low, unsettled.high)) == 0;
}

/* Put the estimate into the state: `columns` (width, n) and P. */
PB_NOINLINE void regression_collapse(regression *r, ptrdiff_t n, wide *columns, wide *P)
{
    wide zero = wide_all(0);
    for (ptrdiff_t j = 0; j < r->k; j++) {
        const wide *column = columns + j * n, *U = r->U + j * r->width;
        for (ptrdiff_t l = j + 1; l < r->width; l++)
            lanes_add_multiple(n, columns + l * n, wide_sub(zero, U[l]), column);
        lanes_condition(n, P, wide_sub(zero, wide_inverse_or_zero(r->pivots[j])), column);
    }
    r->k = 0;
}

#endif
