/* The steps of a Kalman filter, for eight filters at once: one in each lane.
 *
 * Two vectors, rather than one, share the cost of each loop and hide each other's latency. A
 * covariance is n * n of them, of which only the lower triangle is read or written.
 */
#ifndef PB_LANES_STEP_H
#define PB_LANES_STEP_H

#include "vecmath.h"

enum { WIDTH = 2 * LANES };

typedef struct {
    vec low, high;
} wide;

PB_INLINE wide wide_all(double a) { return (wide){vec_all(a), vec_all(a)}; }
PB_INLINE wide wide_load(const double *from)
{
    return (wide){vec_load(from), vec_load(from + LANES)};
}
PB_INLINE void wide_store(double *to, wide a) { vec_store(to, a.low), vec_store(to + LANES, a.high); }

/* GCC copies a struct in pieces narrower than a vector, and the next load then stalls on them. */
PB_INLINE void wide_copy(wide *to, const wide *from) { to->low = from->low, to->high = from->high; }

#define PB_BY_HALVES(op, a, b) ((wide){op(a.low, b.low), op(a.high, b.high)})
PB_INLINE wide wide_add(wide a, wide b) { return PB_BY_HALVES(vec_add, a, b); }
PB_INLINE wide wide_sub(wide a, wide b) { return PB_BY_HALVES(vec_sub, a, b); }
PB_INLINE wide wide_mul(wide a, wide b) { return PB_BY_HALVES(vec_mul, a, b); }
PB_INLINE wide wide_div(wide a, wide b) { return PB_BY_HALVES(vec_div, a, b); }
PB_INLINE wide wide_add_product(wide sum, wide a, wide b) { return wide_add(sum, wide_mul(a, b)); }
PB_INLINE wide wide_sub_product(wide sum, wide a, wide b) { return wide_sub(sum, wide_mul(a, b)); }
PB_INLINE wide wide_log(wide a) { return (wide){vec_log(a.low), vec_log(a.high)}; }

/* a < b ? yes : no */
PB_INLINE wide wide_if_less(wide a, wide b, wide yes, wide no)
{
    return (wide){vec_select(vec_less(a.low, b.low), yes.low, no.low),
                  vec_select(vec_less(a.high, b.high), yes.high, no.high)};
}

/* The lanes of `a` are from[0], from[stride], ...; those from `count` on repeat the last. */
PB_NOINLINE void wide_gather(wide *a, const double *from, ptrdiff_t stride, ptrdiff_t count)
{
    double lanes[WIDTH];
    for (ptrdiff_t i = 0; i < WIDTH; i++)
        lanes[i] = from[(i < count ? i : count - 1) * stride];
    *a = wide_load(lanes);
}

PB_NOINLINE void wide_scatter(const wide *a, double *to, ptrdiff_t stride, ptrdiff_t count)
{
    double lanes[WIDTH];
    wide_store(lanes, *a);
    for (ptrdiff_t i = 0; i < WIDTH && i < count; i++)
        to[i * stride] = lanes[i];
}

/* ---- Sparse rows, whose pattern the lanes share ---- */

typedef struct {
    wide value;
    ptrdiff_t column;
} wide_entry;

typedef struct {
    const wide_entry *entries;
    ptrdiff_t count;
    ptrdiff_t state; /* which row of a transition matrix this is */
} wide_row;

/* Where a covariance keeps its entry (i, j). */
PB_INLINE ptrdiff_t lanes_at(ptrdiff_t n, ptrdiff_t i, ptrdiff_t j)
{
    return i > j ? i * n + j : j * n + i;
}

/* c x */
PB_INLINE wide lanes_dot(const wide_row *c, const wide *x)
{
    wide sum = wide_all(0);
    for (const wide_entry *e = c->entries, *end = e + c->count; e < end; e++)
        sum = wide_add_product(sum, e->value, x[e->column]);
    return sum;
}

/* cross = P c', the covariance of the state with c x. Then c P c' is lanes_dot(c, cross). */
PB_INLINE void lanes_project(ptrdiff_t n, const wide *P, const wide_row *c, wide *cross)
{
    const wide_entry *end = c->entries + c->count;
    ptrdiff_t i = n & 1;
    if (i) {
        wide sum = wide_all(0);
        for (const wide_entry *e = c->entries; e < end; e++)
            sum = wide_add_product(sum, e->value, P[e->column * n]);
        cross[0] = sum;
    }
    for (; i < n; i += 2) {
        wide upper = wide_all(0), lower = upper;
        for (const wide_entry *e = c->entries; e < end; e++) {
            int left = e->column <= i;
            const wide *entry = left ? P + i * n + e->column : P + e->column * n + i;
            upper = wide_add_product(upper, e->value, entry[0]);
            lower = wide_add_product(lower, e->value, entry[left ? n : 1]);
        }
        cross[i] = upper, cross[i + 1] = lower;
    }
}

/* x += factor y */
PB_INLINE void lanes_add_multiple(ptrdiff_t n, wide *x, wide factor, const wide *y)
{
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = wide_add_product(x[i], factor, y[i]);
}

/* P -= precision cross cross'. The mean moves by precision * innovation * cross. */
PB_INLINE void lanes_condition(ptrdiff_t n, wide *P, wide precision, const wide *cross)
{
    ptrdiff_t i = n & 1;
    if (i)
        P[0] = wide_sub_product(P[0], wide_mul(precision, cross[0]), cross[0]);
    for (; i < n; i += 2) {
        wide *upper = P + i * n, *lower = upper + n;
        wide first = wide_mul(precision, cross[i]), second = wide_mul(precision, cross[i + 1]);
        for (ptrdiff_t j = 0; j <= i; j++) {
            wide shared = cross[j];
            upper[j] = wide_sub_product(upper[j], first, shared);
            lower[j] = wide_sub_product(lower[j], second, shared);
        }
        lower[i + 1] = wide_sub_product(lower[i + 1], second, cross[i + 1]);
    }
}

/* x = A x, where A is the identity but for `count` rows. `room` holds `count` values. */
PB_INLINE void lanes_predict_mean(wide *x, const wide_row *A, ptrdiff_t count, wide *room)
{
    for (ptrdiff_t r = 0; r < count; r++)
        room[r] = lanes_dot(A + r, x);
    for (ptrdiff_t r = 0; r < count; r++)
        wide_copy(x + A[r].state, room + r);
}

/* P = A P A', likewise, with the rows in order. `room` holds count * n values. */
PB_INLINE void lanes_predict_cov(ptrdiff_t n, wide *P, const wide_row *A, ptrdiff_t count,
                                 wide *room)
{
    for (ptrdiff_t r = 0; r < count; r++)
        lanes_project(n, P, A + r, room + r * n);
    for (ptrdiff_t r = 0; r < count; r++) {
        const wide *cross = room + r * n;
        ptrdiff_t i = A[r].state;
        if (count < n) {
            for (ptrdiff_t j = 0; j < i; j++)
                wide_copy(P + i * n + j, cross + j);
            for (ptrdiff_t j = i + 1; j < n; j++)
                wide_copy(P + j * n + i, cross + j);
        }
        for (ptrdiff_t s = 0; s <= r; s++)
            P[i * n + A[s].state] = lanes_dot(A + s, cross);
    }
}

#endif
