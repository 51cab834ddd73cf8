/* Vectors and matrices of the state's size n.
 *
 * Rows are padded with zeros to whole vectors, and matrices with rows of zeros to a multiple of
 * four, so no loop has a ragged end. Every function is inlined into a caller whose Size may be
 * constant: that is all there is to the specialised sizes.
 */
#ifndef PB_MATRIX_H
#define PB_MATRIX_H

#include <stdbool.h>

#include "kalman.h"
#include "vec.h"

/* For loops of a constant count up to 4, whose arrays must become registers. Clang would obey
 * GCC's hint before inlining has made the count known, which multiplies the code. */
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLLED_FOR _Pragma("clang loop unroll(full)") for
#elif defined(__GNUC__)
#define UNROLLED_FOR _Pragma("GCC unroll 4") for
#else
#define UNROLLED_FOR for
#endif

typedef ptrdiff_t idx;

typedef enum {
    TINY,   /* n is a small constant, so scalars in registers beat vectors in memory */
    NARROW, /* the width is a constant up to 16 */
    WIDE    /* any size; the only form that calls BLAS */
} Form;

/* Never pass one by value to a function that is not inlined: Clang then keeps it in memory, and
 * specialises nothing. */
typedef struct {
    Form form;
    idx n, j;
    idx width, stride; /* n padded, and the distance between rows */
    pb_dgemm *dgemm;   /* NULL unless BLAS pays at this size */
    bool avx512;       /* whether the processor has it, and it pays at this size */
} Size;

/* The left factor of a product: entry (i, k) is at[i * row + k * column]. */
typedef struct {
    const double *at;
    idx row, column;
} Factor;

PB_INLINE Factor plain(Size s, const double *matrix) { return (Factor){matrix, s.stride, 1}; }
PB_INLINE Factor transposed(Size s, const double *matrix) { return (Factor){matrix, 1, s.stride}; }
PB_INLINE idx padded(idx count) { return (count + LANES - 1) / LANES * LANES; }
PB_INLINE idx smaller(idx a, idx b) { return a < b ? a : b; }
PB_INLINE double larger(double a, double b) { return a > b ? a : b; } /* b if either is NaN */

PB_INLINE Size tiny_size(idx n, idx j) { return (Size){TINY, n, j, LANES, LANES, NULL}; }

PB_INLINE Size narrow_size(idx n, idx j, idx width)
{
    return (Size){NARROW, n, j, width, width, NULL};
}

/* Where a row is one vector, a call costs as much as the work, so nearly everything is inlined.
 * Larger sizes share one copy of whatever is not in every step, which saves compile time. */
PB_INLINE bool is_small(Size s) { return s.form != WIDE && s.width == LANES; }

/* A small size again, from which the compiler can drop the code for others before inlining. */
PB_INLINE Size known_small(Size s)
{
    return (Size){s.form == TINY ? TINY : NARROW, s.n, s.j, LANES, LANES, NULL};
}

/* Copy exactly n numbers: between a padded row and a caller's array. */
PB_INLINE void copy_row(Size s, double *to, const double *from)
{
    if (s.form == TINY || (s.width <= LANES && s.n < LANES)) {
        for (idx a = 0; a < s.n; a++)
            to[a] = from[a];
        return;
    }
    for (idx a = 0; a < s.width - LANES; a += LANES)
        vec_store(to + a, vec_load(from + a));
    vec_store(to + s.n - LANES, vec_load(from + s.n - LANES));
}

PB_NOINLINE void copy_wide_rows(idx n, double *to, idx to_stride, const double *from,
                                idx from_stride)
{
    const Size s = {.form = WIDE, .n = n, .width = padded(n)};
    for (idx a = 0; a < n; a++)
        copy_row(s, to + a * to_stride, from + a * from_stride);
}

PB_INLINE void copy_rows(Size s, double *to, idx to_stride, const double *from, idx from_stride)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            copy_row(s, to + a * to_stride, from + a * from_stride);
    } else if (s.form == NARROW) {
        for (idx a = 0; a < s.n; a++)
            copy_row(s, to + a * to_stride, from + a * from_stride);
    } else {
        copy_wide_rows(s.n, to, to_stride, from, from_stride);
    }
}

PB_INLINE double dot(Size s, const double *x, const double *y)
{
    if (s.form == TINY) {
        double sum = x[0] * y[0];
        UNROLLED_FOR (idx a = 1; a < s.n; a++)
            sum += x[a] * y[a];
        return sum;
    }
    vec sum = vec_mul(vec_load(x), vec_load(y));
    for (idx a = LANES; a < s.width; a += LANES)
        sum = vec_add_product(sum, vec_load(x + a), vec_load(y + a));
    return vec_sum(sum);
}

/* out = base + weight x. Here and below a NULL base is zero, and out may be base. */
PB_INLINE void add_scaled(Size s, double *out, const double *base, double weight, const double *x)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            out[a] = base ? base[a] + weight * x[a] : weight * x[a];
        return;
    }
    for (idx a = 0; a < s.width; a += LANES) {
        vec w = vec_all(weight), v = vec_load(x + a);
        vec_store(out + a, base ? vec_add_product(vec_load(base + a), w, v) : vec_mul(w, v));
    }
}

/* out = x / divisor; unlike a reciprocal, this gives exactly 1 where the two are equal. */
PB_INLINE void divide(Size s, double *out, const double *x, double divisor)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            out[a] = x[a] / divisor;
        return;
    }
    for (idx a = 0; a < s.width; a += LANES)
        vec_store(out + a, vec_div(vec_load(x + a), vec_all(divisor)));
}

/* out = x y, entry by entry */
PB_INLINE void multiply(Size s, double *out, const double *x, const double *y)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            out[a] = x[a] * y[a];
        return;
    }
    for (idx a = 0; a < s.width; a += LANES)
        vec_store(out + a, vec_mul(vec_load(x + a), vec_load(y + a)));
}

PB_INLINE void clear(Size s, double *x)
{
    for (idx a = 0; a < (s.form == TINY ? s.n : s.width); a++)
        x[a] = 0;
}

/* M -= x y' */
PB_INLINE void subtract_outer(Size s, double *M, const double *x, const double *y)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            add_scaled(s, M + a * s.stride, M + a * s.stride, -x[a], y);
        return;
    }
    for (idx a = 0; a < s.n; a += 2) {
        double *first = M + a * s.stride, *second = first + s.stride;
        vec p = vec_all(-x[a]), q = vec_all(-x[a + 1]);
        for (idx b = 0; b < s.width; b += LANES) {
            vec v = vec_load(y + b);
            vec_store(first + b, vec_add_product(vec_load(first + b), p, v));
            vec_store(second + b, vec_add_product(vec_load(second + b), q, v));
        }
    }
}

/* M -= x y' + y x' */
PB_INLINE void subtract_outer_pair(Size s, double *M, const double *x, const double *y)
{
    if (s.form == TINY) {
        subtract_outer(s, M, x, y);
        subtract_outer(s, M, y, x);
        return;
    }
    for (idx a = 0; a < s.n; a += 2) {
        double *first = M + a * s.stride, *second = first + s.stride;
        vec p = vec_all(-x[a]), q = vec_all(-x[a + 1]), p2 = vec_all(-y[a]),
            q2 = vec_all(-y[a + 1]);
        for (idx b = 0; b < s.width; b += LANES) {
            vec u = vec_load(x + b), v = vec_load(y + b);
            vec_store(first + b,
                      vec_add_product(vec_add_product(vec_load(first + b), p, v), p2, u));
            vec_store(second + b,
                      vec_add_product(vec_add_product(vec_load(second + b), q, v), q2, u));
        }
    }
}

/* Up to four vectors of `combine`. Even and odd terms are summed apart to halve the latency. */
PB_INLINE void combine_block(Size s, idx vectors, double *out, const double *base,
                             const double *weights, const double *rows, const int *picks, idx count)
{
    vec even[4], odd[4];
    UNROLLED_FOR (idx v = 0; v < vectors; v++) {
        even[v] = base ? vec_load(base + v * LANES) : vec_all(0);
        odd[v] = vec_all(0);
    }
    idx k = 0;
    for (; k + 1 < count; k += 2) {
        const double *first = rows + (picks ? picks[k] : k) * s.stride;
        const double *second = rows + (picks ? picks[k + 1] : k + 1) * s.stride;
        UNROLLED_FOR (idx v = 0; v < vectors; v++) {
            even[v] = vec_add_product(even[v], vec_all(weights[k]), vec_load(first + v * LANES));
            odd[v] = vec_add_product(odd[v], vec_all(weights[k + 1]), vec_load(second + v * LANES));
        }
    }
    if (k < count) {
        const double *last = rows + (picks ? picks[k] : k) * s.stride;
        UNROLLED_FOR (idx v = 0; v < vectors; v++)
            even[v] = vec_add_product(even[v], vec_all(weights[k]), vec_load(last + v * LANES));
    }
    UNROLLED_FOR (idx v = 0; v < vectors; v++)
        vec_store(out + v * LANES, vec_add(even[v], odd[v]));
}

PB_INLINE void combine_blocks(Size s, double *out, const double *base, const double *weights,
                              const double *rows, const int *picks, idx count)
{
    idx a = 0;
    for (; a + 4 * LANES <= s.width; a += 4 * LANES)
        combine_block(s, 4, out + a, base ? base + a : NULL, weights, rows + a, picks, count);
    base = base ? base + a : NULL;
    if (s.width - a == 3 * LANES)
        combine_block(s, 3, out + a, base, weights, rows + a, picks, count);
    else if (s.width - a == 2 * LANES)
        combine_block(s, 2, out + a, base, weights, rows + a, picks, count);
    else if (s.width - a == LANES)
        combine_block(s, 1, out + a, base, weights, rows + a, picks, count);
}

PB_NOINLINE void combine_wide(idx width, idx stride, double *out, const double *base,
                              const double *weights, const double *rows, const int *picks,
                              idx count)
{
    Size s = {.width = width, .stride = stride};
    if (picks)
        combine_blocks(s, out, base, weights, rows, picks, count);
    else
        combine_blocks(s, out, base, weights, rows, NULL, count);
}

/* out = base + the sum over k < count of weights[k] * rows[picks ? picks[k] : k] */
PB_INLINE void combine(Size s, double *out, const double *base, const double *weights,
                       const double *rows, const int *picks, idx count)
{
    if (s.form == TINY)
        for (idx k = 0; k < count; k++)
            add_scaled(s, out, k ? out : base, weights[k], rows + k * s.stride);
    else if (s.form == NARROW)
        combine_blocks(s, out, base, weights, rows, picks, count);
    else
        combine_wide(s.width, s.stride, out, base, weights, rows, picks, count);
}

/* Write the transpose of a 4 x 4 block. On the diagonal, to == from and the lower half is kept. */
PB_INLINE void flip_block(Size s, double *to, const double *from, bool diagonal)
{
#ifdef PB_AVX2_INTRINSICS
    /* Pairs are loaded by halves, which leaves no shuffle to cross the middle of a register. */
    const double *r0 = from, *r1 = r0 + s.stride, *r2 = r1 + s.stride, *r3 = r2 + s.stride;
    vec a = _mm256_loadu2_m128d(r2, r0), b = _mm256_loadu2_m128d(r3, r1);
    vec c = _mm256_loadu2_m128d(r2 + 2, r0 + 2), d = _mm256_loadu2_m128d(r3 + 2, r1 + 2);
    vec columns[LANES] = {_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b),
                          _mm256_unpacklo_pd(c, d), _mm256_unpackhi_pd(c, d)};
    if (diagonal) {
        columns[1] = _mm256_blend_pd(columns[1], vec_load(r1), 0x1);
        columns[2] = _mm256_blend_pd(columns[2], vec_load(r2), 0x3);
        columns[3] = vec_load(r3);
    }
    UNROLLED_FOR (idx i = 0; i < LANES; i++)
        vec_store(to + i * s.stride, columns[i]);
#else
    UNROLLED_FOR (idx a = 0; a < LANES; a++)
        for (idx b = 0; b < (diagonal ? a : LANES); b++)
            to[b * s.stride + a] = from[a * s.stride + b];
#endif
}

PB_INLINE void transpose(Size s, double *to, const double *from)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < s.n; a++)
            UNROLLED_FOR (idx b = 0; b < s.n; b++)
                to[b * s.stride + a] = from[a * s.stride + b];
        return;
    }
    for (idx a = 0; a < s.width; a += LANES)
        for (idx b = 0; b < s.width; b += LANES)
            flip_block(s, to + b * s.stride + a, from + a * s.stride + b, false);
}

PB_INLINE void mirror_blocks(Size s, double *M)
{
    for (idx a = 0; a < s.width; a += LANES) {
        for (idx b = 0; b < a; b += LANES)
            flip_block(s, M + b * s.stride + a, M + a * s.stride + b, false);
        flip_block(s, M + a * s.stride + a, M + a * s.stride + a, true);
    }
}

PB_NOINLINE void mirror_wide(idx width, idx stride, double *M)
{
    switch (stride) {
    case 8: mirror_blocks(narrow_size(0, 0, 8), M); break;
    case 12: mirror_blocks(narrow_size(0, 0, 12), M); break;
    case 16: mirror_blocks(narrow_size(0, 0, 16), M); break;
    default: mirror_blocks((Size){.width = width, .stride = stride}, M);
    }
}

/* Make M exactly symmetric, from its lower triangle. */
PB_INLINE void mirror(Size s, double *M)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 1; a < s.n; a++)
            UNROLLED_FOR (idx b = 0; b < a; b++)
                M[b * s.stride + a] = M[a * s.stride + b];
    } else if (is_small(s)) {
        flip_block(s, M, M, true);
    } else {
        mirror_wide(s.width, s.stride, M);
    }
}

/* Make M exactly symmetric, as the mean of M and M'. Unlike mirror, this keeps every c M c', which
 * matters where the asymmetry is rounding from far larger numbers. */
PB_INLINE void symmetrise(Size s, double *M, double *spare)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 1; a < s.n; a++)
            UNROLLED_FOR (idx b = 0; b < a; b++)
                M[b * s.stride + a] = M[a * s.stride + b] =
                    0.5 * (M[a * s.stride + b] + M[b * s.stride + a]);
        return;
    }
    transpose(s, spare, M);
    for (idx a = 0; a < s.n; a++)
        for (idx at = a * s.stride; at < a * s.stride + s.width; at += LANES)
            vec_store(M + at,
                      vec_mul(vec_all(0.5), vec_add(vec_load(M + at), vec_load(spare + at))));
}

PB_INLINE void average_covariance(idx n, idx stride, double *M, const double *from)
{
    for (idx a = 0; a < n; a++) {
        M[a * stride + a] = from[a * n + a];
        for (idx b = 0; b < a; b++)
            M[a * stride + b] = M[b * stride + a] = 0.5 * (from[a * n + b] + from[b * n + a]);
    }
}

PB_NOINLINE void load_wide_covariance(idx n, idx stride, double *M, const double *from)
{
    average_covariance(n, stride, M, from);
}

/* Read a caller's covariance, averaging away what asymmetry it was allowed. */
PB_INLINE void load_covariance(Size s, double *M, const double *from)
{
    if (is_small(s))
        average_covariance(s.n, LANES, M, from);
    else
        load_wide_covariance(s.n, s.stride, M, from);
}

/* Write a symmetric M to a caller's array, with no variance below zero. */
PB_INLINE void store_covariance(Size s, double *to, const double *M)
{
    copy_rows(s, to, s.n, M, s.stride);
    for (idx a = 0; a < s.n; a++)
        if (PB_UNLIKELY(M[a * s.stride + a] < 0))
            to[a * s.n + a] = 0;
}

#endif
