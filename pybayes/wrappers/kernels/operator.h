/* Transition and observation matrices, which are often sparse, applied to padded matrices. */
#ifndef PB_OPERATOR_H
#define PB_OPERATOR_H

#include "product.h"

/* Rows first ... stop - 1 of a matrix, each all zeros but for a 1 in column row + offset. Most of a
 * seasonal, autoregressive or regression transition is like this. */
typedef struct {
    idx first, stop, offset;
} Shift;

/* A matrix of n columns that multiplies from the left, and its nonzeros if they are few. */
typedef struct {
    double *rows;
    bool sparse;
    double *values; /* those of row i are starts[i] ... starts[i + 1] - 1 */
    int *columns;
    idx *starts;
    Shift shift; /* the longest */
} Operator;

/* Up to this width a row is so few vectors that skipping zeros costs more than it saves. */
#ifdef __AVX2__
enum { DENSE_WIDTH = 12 };
#else
enum { DENSE_WIDTH = LANES };
#endif

PB_INLINE bool may_be_sparse(Size s) { return s.width > DENSE_WIDTH; }
PB_INLINE bool is_sparse(Size s, const Operator *op) { return may_be_sparse(s) && op->sparse; }

PB_INLINE Shift longest_shift(const Operator *op, idx count)
{
    Shift longest = {0, 0, 0}, run = longest;
    for (idx i = 0; i < count; i++) {
        const idx k = op->starts[i];
        if (op->starts[i + 1] != k + 1 || op->values[k] != 1)
            continue;
        if (run.stop != i || run.offset != op->columns[k] - i)
            run = (Shift){i, i, op->columns[k] - i};
        run.stop++;
        if (run.stop - run.first > longest.stop - longest.first)
            longest = run;
    }
    return longest;
}

/* For each row i < end that is not in the shift. */
#define FOR_UNSHIFTED(i, shift, end)                                                               \
    for (idx i = shift.first ? 0 : shift.stop; i < (end);                                          \
         i = i + 1 == shift.first ? shift.stop : i + 1)

/* List the nonzeros of op's `count` rows, giving up if they are over a quarter of the entries. */
PB_NOINLINE void find_nonzeros(const Size *size, Operator *op, idx count)
{
    const Size s = *size;
    idx found = 0;
    op->sparse = false;
    for (idx i = 0; i < count; i++) {
        for (idx k = 0; k < s.n; k++)
            if (op->rows[i * s.stride + k] != 0) {
                if (found == count * s.n / 4)
                    return;
                op->values[found] = op->rows[i * s.stride + k];
                op->columns[found++] = (int)k;
            }
        op->starts[i + 1] = found;
    }
    op->sparse = true;
    op->shift = longest_shift(op, count);
}

PB_INLINE void sparse_row_times(Size s, double *out, const double *base, const Operator *op, idx i,
                                const double *B)
{
    idx first = op->starts[i], count = op->starts[i + 1] - first;
    if (count == 1)
        add_scaled(s, out, base, op->values[first], B + op->columns[first] * s.stride);
    else
        combine(s, out, base, op->values + first, B, op->columns + first, count);
}

/* out = base + (row i of op) B */
PB_INLINE void row_times(Size s, double *out, const double *base, const Operator *op, idx i,
                         const double *B)
{
    if (is_sparse(s, op))
        sparse_row_times(s, out, base, op, i, B);
    else
        combine(s, out, base, op->rows + i * s.stride, B, NULL, s.n);
}

/* (row i of op) x. A full row is quicker by vectors than by its list. */
PB_INLINE double sparse_dot(Size s, const Operator *op, idx i, const double *x)
{
    const idx first = op->starts[i], stop = op->starts[i + 1];
    if ((stop - first) * LANES > s.width)
        return dot(s, op->rows + i * s.stride, x);
    double sum = 0;
    for (idx k = first; k < stop; k++)
        sum += op->values[k] * x[op->columns[k]];
    return sum;
}

/* out = op x, where `other` is op's transpose */
PB_INLINE void apply(Size s, double *out, const Operator *op, const Operator *other,
                     const double *x)
{
    if (!is_sparse(s, op)) {
        combine(s, out, NULL, x, other->rows, NULL, s.n);
        return;
    }
    const Shift shift = op->shift;
    const idx length = shift.stop - shift.first;
    const Size run = {.form = WIDE, .n = length, .width = padded(length)};
    copy_row(run, out + shift.first, x + shift.first + shift.offset);
    FOR_UNSHIFTED (i, shift, s.n)
        out[i] = sparse_dot(s, op, i, x);
}

/* An operator that is nearly all a shift moves a block of P diagonally. */
PB_INLINE void shift_sandwich(Size s, double *P, const double *base, const Operator *op, double *F)
{
    const Shift shift = op->shift;
    FOR_UNSHIFTED (i, shift, s.n)
        sparse_row_times(s, F + i * s.stride, NULL, op, i, P);

    /* The block's lower triangle, in the order that reads each row before it is overwritten. Whole
     * vectors reach up to three numbers to either side, where the workspace always has memory;
     * what they bring is replaced below. */
    const idx move = shift.offset * (s.stride + 1), left = shift.first / LANES * LANES;
    for (idx done = 0; done < shift.stop - shift.first; done++) {
        const idx a = shift.offset > 0 ? shift.first + done : shift.stop - 1 - done;
        for (idx at = a * s.stride + left; at <= a * s.stride + a; at += LANES) {
            vec moved = vec_load(P + at + move);
            vec_store(P + at, base ? vec_add(vec_load(base + at), moved) : moved);
        }
    }

    FOR_UNSHIFTED (i, shift, s.n) {
        const double *row = F + i * s.stride;
        const idx step = i < shift.first ? s.stride : 1, start = i < shift.first ? i : i * s.stride;
        for (idx b = shift.first, at = start + b * step; b < shift.stop; b++, at += step)
            P[at] = (base ? base[at] : 0) + row[b + shift.offset];
        FOR_UNSHIFTED (b, shift, i + 1)
            P[i * s.stride + b] = (base ? base[i * s.stride + b] : 0) + sparse_dot(s, op, b, row);
    }
}

/* The lower triangle of `sandwich` for a sparse operator. */
PB_INLINE void sparse_sandwich(Size s, double *P, const double *base, const Operator *op, double *F,
                               double *band)
{
    const idx unshifted = s.n - (op->shift.stop - op->shift.first);
    if (unshifted * unshifted <= 4 * s.n) {
        shift_sandwich(s, P, base, op, F);
        return;
    }
    /* F = (op P)', through a band of four rows that stays in the nearest cache. */
    for (idx a = 0; a < s.n; a += LANES) {
        for (idx i = 0; i < LANES; i++)
            if (a + i < s.n)
                sparse_row_times(s, band + i * s.stride, NULL, op, a + i, P);
            else
                memset(band + i * s.stride, 0, s.width * sizeof(double));
        for (idx b = 0; b < s.width; b += LANES)
            flip_block(s, F + b * s.stride + a, band + b, false);
    }
    for (idx a = 0; a < s.n; a++) {
        Size lower = s;
        lower.width = padded(a + 1);
        sparse_row_times(lower, P + a * s.stride, base ? base + a * s.stride : NULL, op, a, F);
    }
}

PB_NOINLINE void wide_sparse_sandwich(idx n, idx stride, double *P, const double *base,
                                      const Operator *op, double *F, double *band)
{
    if (stride == 16) /* a trend and twelve seasons */
        sparse_sandwich(narrow_size(n, 0, 16), P, base, op, F, band);
    else
        sparse_sandwich((Size){WIDE, n, 0, padded(n), stride}, P, base, op, F, band);
}

/* P = base + op P op' for a symmetric P, where `other` is op's transpose. F is scratch. */
PB_INLINE void sandwich(Size s, double *P, const double *base, const Operator *op,
                        const Operator *other, double *F, double *band)
{
    if (is_sparse(s, op)) {
        wide_sparse_sandwich(s.n, s.stride, P, base, op, F, band);
    } else {
        product(s, F, NULL, 1, plain(s, P), other->rows, s.n, s.n, WHOLE);
        product(s, P, base, 1, plain(s, op->rows), F, s.n, s.n, LOWER);
    }
    mirror(s, P);
}

#endif
