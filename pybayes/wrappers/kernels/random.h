/* Random numbers for clouds. A kernel draws rows [first, first + count) of its job from a stream
 * that depends on the key and on `first` alone. It returns 0, or -1 if memory ran out.
 */
#ifndef PB_RANDOM_H
#define PB_RANDOM_H

#include <stdint.h>

#include "densities.h"

typedef struct {
    uint64_t key[2];
    double *out; /* rows of n numbers */
    ptrdiff_t n, m;
    const double *conds, *A, *b, *root; /* rows of m, (n, m), (n,), upper triangular (n, n) */
    const double *locations, *spreads;  /* one for each row */
    double shape;
    int inverse;
} pb_draw_job;

typedef struct {
    pb_rows_kernel uniforms, normals, linear_gauss, scalar_gauss, gamma;
} pb_random_table;

PB_DECLARE(pb_random_table, pb_random);

#endif
