/* Dense matrix products on the padded matrices of matrix.h. */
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

/* sum + a b, fused as AVX-512's is whatever the optimisation level. */
PB_INLINE vec accumulate(vec sum, vec a, vec b)
{
#if defined(PB_AVX2_INTRINSICS) && defined(__FMA__)
    return _mm256_fmadd_pd(a, b, sum);
#else
    return vec_add_product(sum, a, b);
#endif
}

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
                sum[i][v] = accumulate(sum[i][v], left, right[v]);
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

PB_NOINLINE void tiled_product(idx width, idx stride, double *out, const double *base, double sign,
                               Factor L, const double *B, idx rows, idx inner, Extent extent)
{
    const Size s = {.width = width, .stride = stride};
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

#if defined(PB_AVX2_INTRINSICS) && defined(PB_VECTOR_EXTENSIONS)
#define PB_AVX512 __attribute__((target("avx512f")))
enum { DOUBLE_LANES = 2 * LANES, DOUBLE_TILE = 4 };

/* `tile` in vectors of eight, of which the last has only the `last` lanes. It gives the same bits.
 */
PB_INLINE PB_AVX512 void double_tile(Size s, idx vectors, __mmask8 last, double *out,
                                     const double *base, double sign, Factor L, const double *B,
                                     idx inner)
{
    __m512d sum[4][DOUBLE_TILE];
    __mmask8 lanes[DOUBLE_TILE];
    UNROLLED_FOR (idx v = 0; v < vectors; v++) {
        lanes[v] = v == vectors - 1 ? last : 0xff;
        UNROLLED_FOR (idx i = 0; i < 4; i++)
            sum[i][v] = _mm512_setzero_pd();
    }
    for (idx k = 0; k < inner; k++) {
        __m512d right[DOUBLE_TILE];
        UNROLLED_FOR (idx v = 0; v < vectors; v++)
            right[v] = _mm512_maskz_loadu_pd(lanes[v], B + k * s.stride + v * DOUBLE_LANES);
        UNROLLED_FOR (idx i = 0; i < 4; i++) {
            __m512d left = _mm512_set1_pd(L.at[i * L.row + k * L.column]);
            UNROLLED_FOR (idx v = 0; v < vectors; v++)
                sum[i][v] = _mm512_fmadd_pd(left, right[v], sum[i][v]);
        }
    }
    UNROLLED_FOR (idx i = 0; i < 4; i++)
        UNROLLED_FOR (idx v = 0; v < vectors; v++) {
            idx at = i * s.stride + v * DOUBLE_LANES;
            __m512d entry = sum[i][v];
            if (base)
                entry = _mm512_fmadd_pd(_mm512_set1_pd(sign), entry,
                                        _mm512_maskz_loadu_pd(lanes[v], base + at));
            _mm512_mask_storeu_pd(out + at, lanes[v], entry);
        }
}

PB_NOINLINE PB_AVX512 void avx512_product(idx width, idx stride, double *out, const double *base,
                                          double sign, Factor L, const double *B, idx rows,
                                          idx inner, Extent extent)
{
    const Size s = {.width = width, .stride = stride};
    for (idx b = 0; b < s.width; b += DOUBLE_TILE * DOUBLE_LANES)
        for (idx a = extent == LOWER ? b : 0; a < rows; a += 4) {
            idx at = a * s.stride + b;
            idx span = smaller((extent == LOWER ? a + 4 : width) - b, DOUBLE_TILE * DOUBLE_LANES);
            __mmask8 last = span % DOUBLE_LANES ? 0x0f : 0xff;
            Factor some = {L.at + a * L.row, L.row, L.column};
            const double *start = base ? base + at : NULL;
            switch ((span + LANES) / DOUBLE_LANES) {
            case 1: double_tile(s, 1, last, out + at, start, sign, some, B + b, inner); break;
            case 2: double_tile(s, 2, last, out + at, start, sign, some, B + b, inner); break;
            case 3: double_tile(s, 3, last, out + at, start, sign, some, B + b, inner); break;
            default: double_tile(s, 4, last, out + at, start, sign, some, B + b, inner);
            }
        }
}
#endif

/* BLAS is column-major, so it computes out' = B' L', in bands that skip most of a triangle. */
PB_NOINLINE void blas_product(pb_dgemm *dgemm, idx n, int stride, double *out, const double *base,
                              double sign, Factor L, const double *B, idx rows, idx inner,
                              Extent extent)
{
    idx band = extent == LOWER ? 64 : rows;
    int depth = (int)inner;
    double keep = base != NULL;
    if (base && base != out)
        memcpy(out, base, rows * stride * sizeof(double));
    for (idx a = 0; a < rows; a += band) {
        int height = (int)smaller(band, rows - a);
        int width = (int)(extent == LOWER ? a + height : n);
        dgemm("N", L.column == 1 ? "N" : "T", &width, &height, &depth, &sign, (double *)B, &stride,
              (double *)L.at + a * L.row, &stride, &keep, out + a * stride, &stride);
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
        blas_product(s.dgemm, s.n, (int)s.stride, out, base, sign, L, B, rows, inner, extent);
#ifdef PB_AVX512
    } else if (s.avx512) {
        avx512_product(s.width, s.stride, out, base, sign, L, B, rows, inner, extent);
#endif
    } else {
        tiled_product(s.width, s.stride, out, base, sign, L, B, rows, inner, extent);
    }
}

#endif
