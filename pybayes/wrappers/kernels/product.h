/* Matrix products, dense and sparse, on the padded matrices of matrix.h. */
#ifndef PB_PRODUCT_H
#define PB_PRODUCT_H

#include "matrix.h"

typedef enum { WHOLE, LOWER } Extent; /* LOWER: only the lower triangle need be right */

/* Without AVX2 a vector takes two registers, and only a narrower tile fits in them. */
#ifdef __AVX2__
enum { TILE = 3 };
#else
enum { TILE = 1 };
#endif

/* Four rows by up to TILE vectors of a product, held in registers throughout. */
PB_INLINE void tile(Size s, idx vectors, double *out, const double *base, double sign, Factor L,
                    const double *B, idx inner)
{
    vec sum[4][3];
    UNROLLED_FOR (idx i = 0; i < 4; i++)
        UNROLLED_FOR (idx v = 0; v < vectors; v++)
            sum[i][v] = vec_all(0);
    for (idx k = 0; k < inner; k++) {
        vec right[3];
        UNROLLED_FOR (idx v = 0; v < vectors; v++)
            right[v] = vec_load(B + k * s.stride + v * LANES);
        UNROLLED_FOR (idx i = 0; i < 4; i++) {
            vec left = vec_all(L.at[i * L.row + k * L.column]);
            UNROLLED_FOR (idx v = 0; v < vectors; v++)
                sum[i][v] = vec_add_product(sum[i][v], left, right[v]);
        }
    }
    UNROLLED_FOR (idx i = 0; i < 4; i++)
        UNROLLED_FOR (idx v = 0; v < vectors; v++) {
            idx at = i * s.stride + v * LANES;
            vec entry = sum[i][v];
            vec_store(out + at,
                      base ? vec_add_product(vec_load(base + at), vec_all(sign), entry) : entry);
        }
}

PB_NOINLINE void tiled_product(Size s, double *out, const double *base, double sign, Factor L,
                               const double *B, idx rows, idx inner, Extent extent)
{
    for (idx b = 0; b < s.width; b += TILE * LANES)
        for (idx a = extent == LOWER ? b : 0; a < rows; a += 4) {
            idx vectors = ((extent == LOWER ? a + 4 : s.width) - b) / LANES, at = a * s.stride + b;
            Factor some = {L.at + a * L.row, L.row, L.column};
            const double *start = base ? base + at : NULL;
            if (vectors >= TILE)
                tile(s, TILE, out + at, start, sign, some, B + b, inner);
            else if (vectors == 2)
                tile(s, 2, out + at, start, sign, some, B + b, inner);
            else
                tile(s, 1, out + at, start, sign, some, B + b, inner);
        }
}

/* BLAS is column-major, so it computes out' = B' L', in bands that skip most of a triangle. */
PB_NOINLINE void blas_product(Size s, double *out, const double *base, double sign, Factor L,
                              const double *B, idx rows, idx inner, Extent extent)
{
    idx band = extent == LOWER ? 64 : rows;
    int depth = (int)inner, stride = (int)s.stride;
    double keep = base != NULL;
    if (base && base != out)
        memcpy(out, base, rows * s.stride * sizeof(double));
    for (idx a = 0; a < rows; a += band) {
        int height = (int)smaller(band, rows - a);
        int width = (int)(extent == LOWER ? a + height : s.n);
        s.dgemm("N", L.column == 1 ? "N" : "T", &width, &height, &depth, &sign, (double *)B,
                &stride, (double *)L.at + a * L.row, &stride, &keep, out + a * s.stride, &stride);
    }
}

/* out = base + sign L B, or L B without a base; L is rows x inner. out may be base. */
PB_INLINE void product(Size s, double *out, const double *base, double sign, Factor L,
                       const double *B, idx rows, idx inner, Extent extent)
{
    if (s.form == TINY) {
        UNROLLED_FOR (idx a = 0; a < rows; a++)
            UNROLLED_FOR (idx k = 0; k < inner; k++) {
                double *row = out + a * s.stride;
                const double *start = k ? row : base ? base + a * s.stride : NULL;
                add_scaled(s, row, start, sign * L.at[a * L.row + k * L.column], B + k * s.stride);
            }
    } else if (s.form == NARROW && s.width == LANES && rows <= 4) {
        tile(s, 1, out, base, sign, L, B, inner);
    } else if (s.dgemm) {
        blas_product(s, out, base, sign, L, B, rows, inner, extent);
    } else {
        tiled_product(s, out, base, sign, L, B, rows, inner, extent);
    }
}

/* A matrix of n columns that multiplies from the left, with a list of its nonzeros if they are few.
 */
typedef struct {
    double *rows;
    bool sparse;
    double *values; /* those of row i are starts[i] ... starts[i + 1] - 1 */
    int *columns;
    idx *starts;
} Operator;

/* Narrower matrices take so few vectors that skipping zeros costs more than it saves. */
PB_INLINE bool may_be_sparse(Size s) { return s.form == WIDE; }
PB_INLINE bool is_sparse(Size s, const Operator *op) { return may_be_sparse(s) && op->sparse; }

/* List the nonzeros of op's `count` rows, giving up if they are over a quarter of the entries. */
PB_NOINLINE void find_nonzeros(Size s, Operator *op, idx count)
{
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
}

PB_INLINE void sparse_row_times(Size s, double *out, const double *base, const Operator *op, idx i,
                                const double *B)
{
    idx first = op->starts[i], count = op->starts[i + 1] - first;
    if (count == 1) /* a shift, as in most rows of a seasonal or autoregressive transition */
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

/* out = op x, where `other` is op's transpose */
PB_INLINE void apply(Size s, double *out, const Operator *op, const Operator *other,
                     const double *x)
{
    if (!is_sparse(s, op)) {
        combine(s, out, NULL, x, other->rows, NULL, s.n);
        return;
    }
    for (idx i = 0; i < s.n; i++) {
        double sum = 0;
        for (idx k = op->starts[i]; k < op->starts[i + 1]; k++)
            sum += op->values[k] * x[op->columns[k]];
        out[i] = sum;
    }
}

/* P = base + op P op' for a symmetric P, where `other` is op's transpose. F is scratch. */
PB_INLINE void sandwich(Size s, double *P, const double *base, const Operator *op,
                        const Operator *other, double *F, double *band)
{
    if (!is_sparse(s, op)) {
        product(s, F, NULL, 1, plain(s, P), other->rows, s.n, s.n, WHOLE);
        product(s, P, base, 1, plain(s, op->rows), F, s.n, s.n, LOWER);
        mirror(s, P);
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
    mirror(s, P);
}

#endif
