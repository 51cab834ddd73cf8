/* Log densities of clouds. Each kernel does rows [first, first + count) of its job, and returns 0,
 * or -1 if memory ran out. A `step` is the distance between rows: 0 repeats a single one.
 */
#ifndef PB_DENSITIES_H
#define PB_DENSITIES_H

#include <stddef.h>

#include "dispatch.h"

typedef int (*pb_rows_kernel)(const void *job, ptrdiff_t first, ptrdiff_t count);

typedef struct {
    double *out;
    const double *xs, *conds;
    ptrdiff_t x_step, cond_step;
    const double *A, *b, *root; /* (n, m), (n,), upper triangular (n, n) */
    ptrdiff_t n, m;
} pb_linear_job;

/* A family whose parameters come with each row. */
typedef struct {
    double *out;
    const double *xs, *locations, *spreads;
    ptrdiff_t x_step, parameter_step, n;
    double shape, log_constant;
    int inverse;
} pb_family_job;

typedef struct {
    pb_rows_kernel affine, linear_gauss_log; /* of a pb_linear_job; root has no zero pivot */
    pb_rows_kernel exp, log, scalar_gauss_log, gamma_log; /* of a pb_family_job */
    int (*all_above)(const double *values, ptrdiff_t count, double bound);
} pb_densities_table;

PB_DECLARE(pb_densities_table, pb_densities);

#endif
