/* The Kalman recursions on square roots, for the jobs and in the workspace of kalman.h. */
#ifndef PB_SQUARE_ROOT_H
#define PB_SQUARE_ROOT_H

#include "kalman.h"

typedef struct {
    /* `roots` holds each group's upper triangular prior root, in place of the job's prior_cov, and
     * gets its final one. To smooth, `links` is room for steps * n * (2 n + columns) numbers; the
     * job's history must be NULL. A workspace must not serve both this and kalman.h's sweep. */
    int (*sweep)(pb_workspace *, const pb_job *, double *roots, double *links);
} pb_square_root_kernels;

PB_DECLARE(pb_square_root_kernels, pb_square_root);

#endif
